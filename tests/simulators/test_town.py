"""The simulated town's gateways, and the trouble that the demo can make."""

from contextlib import closing
from datetime import datetime, timedelta

import pytest

from tests.support.cycles import NOON
from tests.support.sites import small_site
from twin.site.loading import load_site
from twin.site.starter.template import write_site
from twin_simulators.gateway import GatewayCommand, ValveGateways
from twin_simulators.mishaps import Mishaps
from twin_simulators.plant import Plant


def at(minutes):
    return NOON + timedelta(minutes=minutes)


def test_a_gateway_goes_to_the_fallback_unless_its_deadline_is_renewed():
    valves = {}
    gateways = ValveGateways(valves.update)
    gateways.obey("V", GatewayCommand(setting=10, fallback=80, deadline=at(15)), at(0))
    renewal = GatewayCommand(setting=10, fallback=70, deadline=at(25), purpose="renewal")
    gateways.obey("V", renewal, at(10))
    gateways.check_deadlines(at(24))
    assert valves == {"V": 10}
    gateways.check_deadlines(at(25))
    assert valves == {"V": 70}

    gateways.obey("V", renewal.model_copy(update={"deadline": at(40)}), at(26))
    with pytest.raises(ValueError, match="expired"):
        gateways.obey("V", GatewayCommand(setting=10, expires=at(26)), at(27))
    assert valves == {"V": 70}
    gateways.obey("V", GatewayCommand(setting=50), at(30))
    gateways.check_deadlines(at(99))
    assert valves == {"V": 50}


@pytest.mark.parametrize(
    "logic",
    [
        {"controls": "LINK U OPEN IF NODE T BELOW 4.9|LINK U CLOSED IF NODE T ABOVE 5.5"},
        {"rules": "RULE 1|IF TANK T LEVEL BELOW 4.9|THEN PUMP U STATUS IS OPEN"},
    ],
)
def test_a_tripped_pump_stays_off_against_its_controls_until_it_is_restarted(tmp_path, logic):
    sections = {
        "junctions": "A 0 0|B 0 10",
        "reservoirs": "R 0",
        "tanks": "T 40 4 0 6 15 0",
        "pumps": "U R A HEAD one",
        "curves": "one 30 50",
        "pipes": "P A T 100 200 120|Q T B 100 200 120",
    }
    site = load_site(small_site(tmp_path, "", **sections, **logic))
    pump = site.network.links.index["U"]
    with closing(Plant(site, NOON)) as plant:
        mishaps = Mishaps([plant], 0)
        assert mishaps.cause("pump_trip") == "Pump 'U' has tripped, and stays off."
        assert plant.advance_to(at(120)).flow[pump] == 0
        mishaps.cause("pump_restart")
        assert plant.advance_to(at(130)).flow[pump] > 0.02


@pytest.mark.parametrize("start_hour", [0, 2, 7, 167])
def test_time_controls_count_from_monday_whenever_the_town_starts(tmp_path, start_hour):
    (tmp_path / "model.inp").write_text(
        "[JUNCTIONS]\nJ 0 5\n[RESERVOIRS]\nR 50\n"
        "[PIPES]\nA R J 500 150 100\nB R J 500 150 100\n"
        "[CONTROLS]\nLINK B OPEN AT TIME 6\nLINK B CLOSED AT TIME 1\n[OPTIONS]\nUNITS LPS\n"
    )
    site = load_site(write_site(tmp_path / "model.inp", tmp_path / "site", gauges=1, valves=0))
    monday = datetime(2026, 1, 5, tzinfo=site.zone)
    with closing(Plant(site, monday + timedelta(hours=start_hour))) as plant:
        for hour in range(start_hour, start_hour + 180):
            flow = plant.advance_to(monday + timedelta(hours=hour)).flow[1]
            assert (flow == 0) == (1 <= hour % 168 < 6), hour
