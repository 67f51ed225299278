"""Advice in towns whose pumps fill a tank, and do not always run as the model has them."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.cycles import cycle
from tests.support.networks import TOWN
from tests.support.sites import small_site
from twin.cycle import CycleState, Engine, run_cycle
from twin.site.loading import load_site
from twin.site.sensors.kinds import Reading

NIGHT = datetime(2026, 1, 5, 3, tzinfo=UTC)
BY_THE_CLOCK = TOWN | {
    "junctions": "A 0|B 5 12 day|C 2|D 2 6 day",
    "pipes": TOWN["pipes"] + "|W C D 900 150 120",
    "tanks": "T 40 4 0.5 8 30",
    "valves": "V B C 100 PRV 40",
    "controls": "LINK U OPEN AT CLOCKTIME 10 PM|LINK U CLOSED AT CLOCKTIME 6 AM",
}


@pytest.fixture
def site(tmp_path):
    toml = '[pressure]\nmin_m = 10\n[[valves]]\nlink = "V"\nkind = "pressure"\n'
    sensors = "L,level,T,m\nS,status,U,\nG,pressure,C,m"
    return load_site(small_site(tmp_path, toml, sensors, **BY_THE_CLOCK))


def readings(time, **values):
    return [Reading(tag, time, value) for tag, value in values.items()]


def test_a_pump_that_is_off_against_its_hours_stops_savings_only_if_a_tank_runs_low(site):
    full, low = (cycle(site, readings(NIGHT, L=at, S=0, G=40), NIGHT) for at in (7.0, 2.2))
    assert full.assets.stopped_pumps == low.assets.stopped_pumps != frozenset()
    assert full.advice.settings[site.valves[0]] < 30
    assert low.advice.verdict == "withheld"
    assert "Pump 'U' has failed, and a tank is running low." in low.advice.caveats


def test_the_hours_ahead_do_not_count_on_it_until_it_has_run_again(site):
    engine, state, rises = Engine(site), CycleState(), []
    for hours, status in ((0, 0), (4, 0), (5, 1)):  # its hours end after the first
        time = NIGHT + timedelta(hours=hours)
        state, result = run_cycle(engine, state, readings(time, L=7.0, S=status, G=40), time)
        (levels,) = result.advice.outlook.tank_levels.values()
        rises.append(bool(levels[-1] > levels.min() + 0.05))
    assert rises == [False, False, True]


@pytest.mark.parametrize(("hours", "verdict"), [(0, "move"), (24, "hold")])
def test_no_saving_is_offered_that_the_pump_will_undo(tmp_path, hours, verdict):
    """Throttling lowers the pressure while the tank feeds the town, and raises it as it fills."""
    toml = f'[advice]\nhold_hours = 0.25\nlook_ahead_hours = {hours}\n[[valves]]\nlink = "P"\n'
    model = {
        "junctions": "A 0 10 flat|B 0",
        "reservoirs": "R 10",
        "tanks": "T 40 4 0.5 8 20",
        "pipes": "P A T 50 200 120|Q A B 5000 200 120",
        "pumps": "U R A HEAD c",
        "curves": "c 20 50",
        "patterns": "flat 1",
        "controls": "LINK U OPEN IF NODE T BELOW 4|LINK U CLOSED IF NODE T ABOVE 7",
    }
    site = load_site(
        small_site(tmp_path, toml, "L,level,T,m\nS,status,U,\nG,pressure,A,m", **model)
    )
    assert cycle(site, readings(NIGHT, L=4.2, S=0, G=44.16), NIGHT).advice.verdict == verdict
