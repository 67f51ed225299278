"""What users stored with any release opens whole."""

from pathlib import Path

import pytest

from tests.support.room import EVENING, Room
from tests.support.wire import site_for
from twin.history import backup, schema
from twin.history.learned import load_state

STORES = sorted((Path(__file__).parent / "data" / "stores").glob("format-*.zip"))


def test_there_is_a_store_of_the_present_format():
    assert STORES[-1].name == f"format-{schema.FORMAT_VERSION}.zip"


@pytest.mark.parametrize("store", STORES, ids=lambda path: path.stem)
def test_a_released_store_opens_whole(tmp_path, broker, store):
    room = Room(site_for(tmp_path, broker), broker)
    backup.restore(room.site, store)
    assert load_state(room.site).memory.seconds_learned >= 1500
    room.clock.time = EVENING + 42.5 * room.site.period
    with room:
        olga = room.client("olga")
        assert room.alarms["sensor_fault:P7"] == "acknowledged"
        trail = [entry["action"] for entry in olga.read("audit")]
        assert trail == ["sign_in", "acknowledge", "reject", "sign_in"]
        for measurement, element, field in (
            ("reading", "P4", "value"),
            ("node", "4", "pressure_m"),
        ):
            found = olga.read("history", measurement=measurement, element=element, step=60)
            assert len(found["series"][field]["time"]) >= 41
