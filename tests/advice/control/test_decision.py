"""Plans that are wrong, carried out in a small town that EPANET runs."""

from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest

from tests.support.cycles import NOON
from tests.support.sites import DISTRICT, small_site
from twin.advice.control.decision import ControlState, decide
from twin.advice.control.grant import Grant, with_grant
from twin.advice.control.transition import moves_towards
from twin.advice.valves.timetable import Period
from twin.cycle import CycleState, Engine, run_cycle
from twin.site.loading import load_site
from twin.site.solving import solver_for, start_conditions
from twin_simulators.plant import Plant

PRV = 'cycle_seconds = 900\n[[valves]]\nlink = "V"\nkind = "pressure"\nsetting = 50\n'
PRV_SENSORS = "C,pressure,C,m,0.02,\nQ,flow,P,L/s,0.1,\nV,setpoint,V,m,0.05,\n"


def carry_out(site, hourly, hours):
    """Return each cycle's decision and the true state after it. The plan has one period an hour."""
    (valve,), engine, state, control = site.valves, Engine(site), CycleState(), ControlState()
    periods = [Period(NOON + timedelta(hours=i), {valve: at}) for i, at in enumerate(hourly)]
    grant, cycles = Grant.for_plan(periods, site.stated_settings), []
    operators = with_grant(state.advice.operators, grant)
    state = replace(state, advice=replace(state.advice, operators=operators))
    with closing(Plant(site, NOON, seed=1)) as plant:
        for step in range(timedelta(hours=hours) // site.period):
            time = plant.advance_to(NOON + step * site.period).time
            state, result = run_cycle(engine, state, plant.readings(), time)
            cycle = result.assessment, result.advice, state.advice
            control, decision = decide(site, engine.solver, *cycle, grant, control)
            control = control.after_sending(decision.moves)
            truth = plant.set_valves({move.valve.id: move.end for move in decision.moves})
            cycles.append((decision, plant.settings[valve], truth))
    return cycles


def test_a_step_that_is_too_tight_is_made_only_as_far_as_is_safe(tmp_path):
    site = load_site(small_site(tmp_path, PRV + "watchdog = true", PRV_SENSORS, **DISTRICT))
    cycles = carry_out(site, [40, 25, 38], hours=3)
    settings = [setting for _, setting, _ in cycles]
    assert settings[:4] + settings[8:] == [40] * 4 + [38] * 4
    assert all(30 < setting < 36 for setting in settings[4:8])
    assert "node 'C'" in cycles[4][0].reason
    assert min(truth.pressure[site.has_customers].min() for *_, truth in cycles) >= site.floor


def test_a_valve_without_a_watchdog_stays_at_its_fallback_whatever_the_plan_says(tmp_path):
    site = load_site(small_site(tmp_path, PRV, PRV_SENSORS, **DISTRICT))
    assert {setting for _, setting, _ in carry_out(site, [40], hours=1)} == {50}


def test_a_plan_that_drains_a_tank_gives_way_before_its_minimum_level(tmp_path):
    toml = 'cycle_seconds = 900\n[[tanks]]\nnode = "T"\nmin_level_m = 2\n'
    toml += '[[valves]]\nlink = "P"\nsetting = 80\nwatchdog = true\n'
    sensors = "L,level,T,m,0.01,\nQ,flow,Q,L/s,0.1,\nF,flow,P,L/s,0.1,\nV,opening,P,%,0.1,\n"
    town = {
        "junctions": "A 0 0|B 0 15",
        "reservoirs": "R 48",
        "tanks": "T 40 4 0 5 12 0",
        "pipes": "P R A 1000 200 120|S A T 50 200 120|Q T B 100 200 120",
    }
    site = load_site(small_site(tmp_path, toml, sensors, **town))
    cycles, tank = carry_out(site, [2], hours=8), site.network.nodes.index["T"]
    assert cycles[0][1] == 2
    assert any("Tank 'T' would fall" in decision.reason for decision, *_ in cycles)
    assert min(truth.pressure[tank] for *_, truth in cycles) >= 2


@pytest.mark.parametrize("seed", range(5))
def test_moves_reach_their_targets_in_allowed_steps_and_no_state_between_is_worse(block9, seed):
    solver, random = solver_for(block9), np.random.default_rng(seed)
    ends = [{v: round(random.uniform(12, 100), 1) for v in block9.valves} for _ in range(2)]
    start = solver.solve(block9.with_valves(start_conditions(block9), ends[0]))
    moves = moves_towards(block9, solver, start, *ends, block9.pressure_limits())
    for valve in block9.valves:
        stops = [ends[0][valve], *(move.end for move in moves if move.valve == valve)]
        assert stops[-1] == ends[1][valve]
        assert all(valve.is_within_reach(*step) for step in pairwise(stops))
    least = np.minimum(np.minimum(start.pressure, moves[-1].pressure), block9.floor)
    assert min((move.pressure - least).min() for move in moves) >= -0.05
