"""Day plans, carried out with nobody correcting them, in towns that EPANET computes."""

import csv
import json
from contextlib import closing
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pytest

from benchmarks.operating.operators import Day, nobody
from benchmarks.operating.towns import DAY, Town, with_advice
from tests.support.networks import copy_block9
from tests.support.servers import run_twin
from tests.support.sites import refusal, small_site
from tests.support.towns.peaky import second_day, tell
from twin.advice.day_plan.planner import fallback_settings, plan_day
from twin.advice.day_plan.switching_times import best_division
from twin.advice.valves.timetable import settings_at
from twin.cycle import CycleState, Engine
from twin.service.reports.day_plan import plan_report
from twin.site.loading import load_site
from twin_simulators.plant import Character


def planned(day, site=None, **options):
    assessment = day.cycle(advises=False).assessment
    return plan_day(
        site or day.town.site, day.engine.solver, assessment, day.state.advice, **options
    )


def carry_out(day, plan):
    for time, _ in day.steps():
        day.set_valves(settings_at(plan.periods, time))


def test_on_an_unusual_day_a_plan_leaves_nobody_a_metre_short(day):
    carry_out(day, planned(day))
    assert day.spare > -1


def test_a_plan_lowers_the_pressure_and_leaves_nobody_short(regular_day):
    plan = planned(day := regular_day)
    carry_out(day, plan)
    with second_day(is_regular=True) as idle:
        idle.set_valves(plan.fallback)
        nobody(idle)
    assert min(day.spare, idle.spare) > 0
    gain = np.mean(idle.means) - np.mean(day.means)
    assert gain > 1.5
    assert plan.gain == pytest.approx(gain, rel=0.25)
    report = plan_report(day.town.site, plan).model_dump(mode="json")
    assert 4 <= len(report["periods"]) <= 8
    assert (plan.start, plan.end) == (day.start, day.start + DAY)
    assert all(set(period["settings"]) == set(report["fallback"]) for period in report["periods"])
    assert report["caveats"][0].startswith("The twin has seen only one day")


def test_locked_valves_stay_and_those_without_a_watchdog_keep_one_setting(day):
    site = with_advice(day.town.site, plan_periods=3)
    site = replace(site, valves=tuple(replace(v, has_watchdog=v.id == "1") for v in site.valves))
    day.engine = Engine(site)
    tell(day, locked_out=frozenset({"10"}))
    plan = planned(day, site, needs_watchdog=True)
    assert 2 <= len(plan.periods) <= 3
    for valve, fallback in plan.fallback.items():
        assert ({period.settings[valve] for period in plan.periods} == {fallback}) != (
            valve.id == "1"
        )
        assert valve.id != "10" or fallback == plan.present[valve]


def test_the_fallback_is_the_normal_setting_opened_as_far_as_the_day_needs(day):
    site = day.town.site
    day.set_valves({site.valves[0]: 6.0})
    tight = replace(site, valves=(replace(site.valves[0], setting=6.0), *site.valves[1:]))
    day.engine = Engine(tight)
    assessment = day.cycle(advises=False).assessment
    fallback = fallback_settings(tight, day.engine.solver, assessment, day.state.advice)
    assert all(at >= valve.setting for valve, at in fallback.items())
    day.set_valves(fallback)
    nobody(day)
    assert day.spare > 0


def test_a_plan_keeps_water_in_a_tank(tmp_path):
    """The valve could be all but shut for some hours, since the tank would hold the pressure up."""
    toml = '[[valves]]\nlink = "P"\n[[tanks]]\nnode = "T"\nmin_level_m = 2\n'
    sensors = "L,level,T,m\nG,pressure,B,m\nF,flow,P,L/s\nV,opening,P,%,0.1"
    model = {
        "junctions": "A 0 0|B 0 20 day",
        "reservoirs": "R 60",
        "tanks": "T 35 4 0 5 12 0",
        "pipes": "P R A 100 200 120|Q A B 3000 200 120|U B T 200 200 120",
        "patterns": "day 0.5 0.8 1.2 1.6 1.2 0.7",
        "times": "PATTERN TIMESTEP 4:00",
    }
    town = Town(load_site(small_site(tmp_path, toml, sensors, **model)), Character(bias=0.02), 0)
    with closing(town.plant()) as plant:
        day = Day(town, plant, CycleState())
        plan = planned(day)
        carry_out(day, plan)
    assert plan.gain > 3
    assert min(levels.min() for levels in plan.outlook.tank_levels.values()) > 1.85
    assert day.lowest_tank > 1.5 / 5
    assert day.spare > 0


@pytest.mark.parametrize("seed", range(3))
def test_the_division_of_the_day_is_the_best_of_all(seed):
    count, price = 8, 0.3
    gains = np.random.default_rng(seed).random((count + 1, count + 1))
    gains[np.tril_indices(count + 1)] = -np.inf

    def worth(starts):
        return sum(gains[a, b] - price for a, b in pairwise([*starts, count]))

    every = [[0, *cuts] for size in range(4) for cuts in combinations(range(1, count), size)]
    assert best_division(gains, 4, price) == max(every, key=worth)


def test_the_timetable_ends_with_the_fallback(tmp_path):
    site = copy_block9(tmp_path, ("site.toml", "setting = 85", "setting = 85\nfallback = 95"))
    done = run_twin("plan", site, "--json", "--out", tmp_path / "plan.csv")
    assert done.returncode == 0, done.stderr
    assert "no journal" in done.stderr
    plan = json.loads(done.stdout)
    with (tmp_path / "plan.csv").open() as file:
        last = [row for row in csv.DictReader(file) if row["kind"] == "fallback"]
    assert {row["link"]: float(row["setting"]) for row in last} == plan["fallback"]
    assert plan["fallback"]["1"] == 95


def test_a_fallback_outside_the_range_of_its_valve_is_refused(tmp_path):
    site = small_site(tmp_path, '[[valves]]\nlink = "P"\nmin = 20\nfallback = 10\n')
    assert "10 is outside the valve's min and max" in refusal(site)[0]
