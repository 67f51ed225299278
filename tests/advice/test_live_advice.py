"""Live advice for the next quarter of an hour, against a town that EPANET computes."""

from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

from benchmarks.operating.loop import Loop
from benchmarks.operating.towns import with_advice
from tests.support.cycles import NOON, changed, cycle, worst_error
from tests.support.networks import BLOCK9, OPERATIONS, TOWN, copy_block9, inp
from tests.support.sites import small_site
from twin.cycle import CycleState, Engine, run_cycle
from twin.site.loading import load_site
from twin_simulators.plant import Plant

SHORT = "\n[advice]\nhold_hours = 0.25\n"


@pytest.fixture(scope="module")
def block9():
    return with_advice(load_site(BLOCK9 / "site.toml"), hold_hours=0.25)


@pytest.mark.parametrize("seed", range(2))
def test_following_the_advice_through_the_morning_peak(block9, seed):
    with closing(Plant(block9, NOON - timedelta(hours=8), seed)) as plant:
        loop = Loop(plant)
        loop.run(48)
    assert np.min(loop.spare) > -0.5
    assert block9.mean_pressure(plant.truth.pressure) < 25
    assert loop.moves < 60


LIES = dict.fromkeys(("P4", "P10", "P17", "P26"), 0.0) | dict.fromkeys(("P7", "P22", "P29"), 70.0)


def test_advice_is_withheld_when_the_model_cannot_explain_the_readings(block9, plant):
    advice = cycle(block9, changed(plant.readings(), **LIES)).advice
    assert (advice.verdict, advice.caveats[0][:9]) == ("withheld", "The model")


def test_on_such_readings_throttled_valves_are_opened_and_none_is_closed(block9, plant):
    plant.set_valves({"1": 9.0, "2": 9.0})
    advice = cycle(block9, changed(plant.readings(), **LIES)).advice
    assert {**advice.settings, **advice.prevention}[block9.valves[0]] > 12
    assert all(step.end > step.start for step in advice.steps)


def test_a_district_behind_a_shut_valve_is_named_and_the_advice_reopens_it(block9, plant):
    result = cycle(block9, changed(plant.readings(), V23=0.1, P17=0.0))
    node = block9.network.nodes.index["17"]
    assert result.estimate.solution.cut_off == ("17",)
    assert np.isnan(result.estimate.head_sd[node])
    assert [event[:2] for event in result.events] == [("cut_off", "17")]
    assert result.advice.after.pressure[node] > block9.floor


def test_advice_restores_a_failing_pressure(block9, plant):
    assert plant.set_valves({"1": 8.0, "2": 8.0}).pressure[block9.has_customers].min() < 15
    advice = cycle(block9, plant.readings()).advice
    after = plant.set_valves({valve.id: setting for valve, setting in advice.settings.items()})
    assert after.pressure[block9.has_customers].min() >= block9.floor


def test_an_unreachable_floor_is_said_and_the_worst_off_gain(tmp_path, plant):
    site = load_site(copy_block9(tmp_path, ("site.toml", "min_m = 20", "min_m = 29.9")))
    advice = cycle(site, plant.readings()).advice
    assert "minimum pressure is not met" in advice.reason
    before, after = (s.pressure[site.has_customers].min() for s in (advice.before, advice.after))
    assert after > before + 1


def test_limits_of_travel_and_step_are_kept(tmp_path, plant):
    limits = ("site.toml", "setting = 85\nmin = 5", "setting = 85\nmin = 5\nmax_step = 10"), (
        "site.toml", "setting = 70\nmin = 5", "setting = 70\nmin = 30",
    )  # fmt: skip
    site = load_site(copy_block9(tmp_path, *limits, more=SHORT))
    advice = cycle(site, plant.readings()).advice
    assert advice.verdict == "move"
    assert abs(advice.settings[site.valves[0]] - advice.present[site.valves[0]]) <= 10
    assert advice.settings[site.valves[1]] >= 30


@pytest.mark.parametrize("on_pump", ["status,U,", "flow,U,L/s"])
def test_a_pumped_town_with_a_tank_and_a_remote_prv(tmp_path, on_pump):
    sensors = f"L,level,T,m\nS,{on_pump}\nG,pressure,C,m\nF,flow,Q,L/s\nSP,setpoint,V,m"
    toml = '[pressure]\nmin_m = 15\n[[valves]]\nlink = "V"\nkind = "pressure"'
    path = small_site(tmp_path, toml + SHORT, sensors)
    district = {
        "junctions": TOWN["junctions"] + "|D 0 1",
        "pipes": TOWN["pipes"] + "|W C D 900 150 120",
    }
    (tmp_path / "m.inp").write_text(inp(**TOWN | OPERATIONS["levels"] | district))
    site = load_site(path)
    engine, state, running = Engine(site), CycleState(), set()
    with closing(Plant(site, NOON)) as plant:
        for time in (NOON + timedelta(hours=hour) for hour in range(24)):
            truth = plant.advance_to(time)
            state, result = run_cycle(engine, state, plant.readings(), time)
            assert worst_error(result, truth) < 1
            running.add(bool(result.estimate.solution.flow[site.network.links.index["U"]]))
            after = plant.set_valves({step.valve.id: step.end for step in result.advice.steps})
            assert after.pressure[2] >= 15
    assert running == {True, False}
    assert after.pressure[2] < 17


def test_a_valve_beyond_its_range_stays_there_if_the_town_needs_it(tmp_path, plant):
    edit = "site.toml", "setting = 85\nmin = 5", "setting = 85\nmin = 5\nmax = 6"
    site = load_site(copy_block9(tmp_path, edit))
    advice = cycle(site, plant.readings()).advice
    assert advice.settings[site.valves[0]] == advice.present[site.valves[0]]
    assert advice.after.pressure[site.has_customers].min() > site.floor


def test_advice_that_is_not_followed_is_repeated(block9, plant):
    engine, state, given = Engine(block9), CycleState(), []
    for time in (NOON + timedelta(minutes=minute) for minute in range(4)):
        plant.advance_to(time)
        state, result = run_cycle(engine, state, plant.readings(), time)
        given.append([(step.valve.id, step.end) for step in result.advice.steps])
    assert given[0]
    assert set(given[0]) == set(given[-1])


def test_a_valve_that_stands_at_the_jump_of_its_curve_is_throttled_safely(tmp_path):
    toml = '[[valves]]\nlink = "P"\nkind = "butterfly"\nsetting = 12.5'
    sensors = "G,pressure,A,m,0.05\nF,flow,P,L/s,0.05\nV,opening,P,%,0.1"
    model = {"junctions": "A 5 25", "reservoirs": "R 90"}
    site = load_site(small_site(tmp_path, toml + SHORT, sensors, **model))
    with closing(Plant(site, NOON)) as plant:
        advice = cycle(site, changed(plant.readings(), V=12.49)).advice
        after = plant.set_valves({"P": advice.settings[site.valves[0]]})
    assert advice.verdict == "move"
    assert site.floor < advice.after.pressure[0] < after.pressure[0] + 0.5
