"""Advice that holds, and the warning of low pressure ahead, in towns that EPANET computes."""

import asyncio
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from benchmarks.operating.operators import Day, nobody
from benchmarks.operating.towns import DAY, Town, with_advice
from tests.support.cycles import cycle
from tests.support.sites import REMOTE_PRV, small_site
from tests.support.towns.peaky import tell
from twin.advice.live import advise_live
from twin.advice.operator_actions import SentCommand
from twin.advice.planning.explanation import shortfall_message
from twin.advice.preview import foresee
from twin.advice.state import AdviceState
from twin.advice.valves.timetable import Period
from twin.cycle import CycleState, Engine, run_cycle
from twin.network.units import M3H
from twin.service.queries.look_ahead import LookAhead
from twin.service.reports.advice import advice_report
from twin.service.reports.cycle_output import CycleOutput
from twin.site.limits import Fire
from twin.site.loading import load_site
from twin.site.planned_work import PlannedWork, WorkSchedule
from twin_simulators.plant import Character

HOUR = timedelta(hours=1)
NIGHT_SETTINGS = {"1": 6.0, "2": 6.0}
DISTRICT = {
    "junctions": "A 0|B 0|C 10 20 day",
    "reservoirs": "R 80",
    "pipes": "P R A 500 400 120|Q B C 700 200 120",
    "valves": "V A B 200 PRV 65",
    "patterns": "day 0.3 1.6 1.0 1.0 1.5 0.6",
    "times": "PATTERN TIMESTEP 4:00",
}


def names(advice):
    return {step.valve.id for step in advice.steps}


@pytest.fixture
def district(tmp_path):
    """A district behind a pressure valve, at 03:00, with no history."""
    sensors = "G,pressure,C,m,0.05\nF,flow,Q,L/s,0.1\nS,setpoint,V,m,0.02"
    town = Town(load_site(small_site(tmp_path, REMOTE_PRV, sensors, **DISTRICT)), Character(), 0)
    with closing(town.plant()) as plant:
        yield Day(town, plant, CycleState())


def test_one_approval_at_night_holds_through_the_peaks(district):
    result = district.cycle()
    report = advice_report(district.town.site, result.advice, result.time, result.advice_expires)
    assert report.settings["V"] < 55
    assert report.holds_until == result.time + DAY
    assert "not yet seen a whole day" in report.caveats[0]
    district.approve(result)
    nobody(district)
    assert district.spare > 0


def test_a_quarter_hour_of_holding_does_not(district):
    district.engine = Engine(with_advice(district.town.site, hold_hours=0.25))
    district.approve(district.cycle())
    nobody(district)
    assert district.spare < -2


def test_advice_that_holds_for_longer_is_more_open(district):
    assessment, site = district.cycle(advises=False).assessment, district.town.site
    settings = [
        advise_live(
            with_advice(site, hold_hours=hours),
            district.engine.solver,
            assessment,
            AdviceState(),
            True,
        )[1].settings[site.valves[0]]
        for hours in (0.25, 0.75, 24)
    ]
    assert settings[0] <= settings[1] < settings[2] - 3


def test_with_no_history_block_9_is_left_as_it_was_found(block9, plant):
    advice = cycle(block9, plant.readings()).advice
    assert (advice.verdict, advice.shortfall) == ("hold", None)
    assert "margin is very wide" in advice.reason


def test_settings_made_by_hand_are_warned_of_and_the_named_move_prevents_it(day):
    site = day.town.site
    day.plant.set_valves(NIGHT_SETTINGS)
    advice = day.cycle().advice
    assert day.town.spare(day.plant.truth) > 2
    assert day.start <= advice.safe_until <= advice.shortfall.time < day.start + 3 * HOUR
    assert "To prevent it, set valve" in shortfall_message(site, advice)
    day.set_valves(advice.prevention)
    nobody(day)
    assert day.spare > -0.5


def test_the_foreseen_time_comes_shortly_before_the_real_one(day):
    day.plant.set_valves(NIGHT_SETTINGS)
    day.engine = Engine(with_advice(day.town.site, hold_hours=0.25))
    advice = day.cycle().advice
    failed = next(time for time, _ in day.steps() if day.spare < 0)
    assert failed - 1.5 * HOUR <= advice.shortfall.time <= failed
    assert advice.prevention


def foreseen_and_true_spare(day):
    site, result = day.town.site, day.cycle(advises=False)
    outlook = foresee(site, day.engine.solver, result.assessment, {}, DAY, day.state.advice)
    true = np.array(
        [day.town.spare(day.plant.truth) for time, _ in day.steps() if time in outlook.times]
    )
    return outlook, true


def test_the_outlook_agrees_with_a_regular_town(regular_day):
    outlook, true = foreseen_and_true_spare(regular_day)
    assert np.abs(outlook.lowest_pressure - outlook.minimum - true).max() < 1.5
    assert np.all(outlook.spare < true)
    assert outlook.shortfall is None


def test_the_margin_of_the_outlook_covers_an_unusual_day_to_within_a_metre(day):
    outlook, true = foreseen_and_true_spare(day)
    assert np.max(outlook.spare - true) < 1
    assert np.mean(outlook.spare < true) > 0.85


def test_the_forecast_of_metered_transfers_follows_their_own_day(regular_day):
    """They are most of block 9's flow, and the model gives them no pattern."""
    day, site = regular_day, regular_day.town.site
    result, ahead = day.cycle(advises=False), LookAhead(site, asyncio.Event())
    last = CycleOutput.of(day.engine, day.state, result, None)
    forecast = ahead._demand(last, None, 23)
    drawn = {time: day.plant.truth.demand.clip(0).sum() / M3H for time, _ in day.steps()}
    true = np.array([drawn[time] for time in forecast.time])
    assert true.max() > 4 * true[0]
    assert np.abs(forecast.mean_m3h - true).max() < 0.15 * true.max()


def test_advice_is_given_if_moves_are_free(district):
    district.engine = Engine(with_advice(district.town.site, move_cost=0))
    assert district.cycle().advice.verdict == "move"


def test_a_plan_in_force_is_judged_in_place_of_the_present_settings(day):
    day.plant.set_valves(NIGHT_SETTINGS)
    normal = day.town.site.stated_settings
    tell(day, timetable=(Period(day.start, {}), Period(day.start + HOUR / 2, normal)))
    advice = day.cycle().advice
    assert (advice.verdict, advice.shortfall) == ("hold", None)


def test_advice_that_nobody_approved_is_not_a_stuck_valve(day):
    day.plant.set_valves({"1": 5.0, "2": 5.0})
    for _, passed in day.steps():
        advice = day.cycle().advice
        assert "1" in names(advice)
        assert "did not follow" not in advice.reason
        if passed >= HOUR / 2:
            break


def test_a_valve_that_ignores_a_command_is_named_but_still_asked_for_if_only_it_helps(day):
    day.plant.set_valves({"1": 5.0, "2": 5.0})
    day.cycle(advises=False)
    tell(day, sent={"1": SentCommand(50.0, day.start)})
    day.plant.advance_to(day.start + HOUR / 4)
    advice = day.cycle().advice
    assert "Valve '1' did not follow its command" in advice.reason
    assert "1" in names(advice)


def test_a_rejected_saving_is_not_offered_again_and_a_locked_valve_is_never_moved(district):
    assert names(district.cycle().advice) == {"V"}
    tell(district, rejected={"V": district.start})
    district.plant.advance_to(district.start + HOUR / 2)
    assert not district.cycle().advice.steps
    district.plant.set_valves({"V": 25.0})
    assert names(district.cycle().advice) == {"V"}  # the pressure fails, so it is asked for
    tell(district, locked_out=frozenset("V"))
    assert not district.cycle().advice.steps


def test_a_gain_of_next_to_nothing_is_not_offered(district):
    best = district.cycle().advice.settings[district.town.site.valves[0]]
    verdicts = []
    for above in (0.15, 4.0):
        district.state = CycleState()
        district.plant.set_valves({"V": best + above})
        district.engine = Engine(with_advice(district.town.site, min_gain_m=0.8))
        verdicts.append(district.cycle().advice.verdict)
    assert verdicts == ["hold", "move"]


def test_nothing_is_throttled_where_the_model_does_not_fit(district):
    site, assessment = district.town.site, district.cycle(advises=False).assessment
    doubted = replace(assessment, misfit_nodes=(site.network.nodes.index["C"],))
    for hours in (0.25, 24):
        own = with_advice(site, hold_hours=hours)
        assert not advise_live(own, district.engine.solver, doubted, AdviceState(), True)[1].steps


@pytest.mark.parametrize("hours", [0.25, 24])
def test_the_margin_covers_a_rival_explanation(district, hours):
    site = with_advice(district.town.site, hold_hours=hours)
    assessment, node = district.cycle(advises=False).assessment, site.network.nodes.index["C"]

    def setting(doubt):
        band = doubt * (np.arange(len(site.network.nodes)) == node)
        doubted = replace(assessment, estimate=assessment.estimate.with_doubt(band, band))
        advice = advise_live(site, district.engine.solver, doubted, AdviceState(), True)[1]
        return advice.settings[site.valves[0]]

    assert setting(6.0) > setting(0.01) + 3


def test_planned_work_is_foreseen(day):
    site, assessment = day.town.site, day.cycle(advises=False).assessment
    job = PlannedWork(
        id="j", title="Main", closed=("4",), start=day.start + 3 * HOUR, end=day.start + 6 * HOUR
    )
    state = replace(day.state.advice, work=WorkSchedule((job,)))
    shortfall = foresee(site, day.engine.solver, assessment, {}, DAY, state).shortfall
    assert job.start - HOUR <= shortfall.time < job.end


def test_fire_mode_from_the_control_room_stops_savings(district):
    tell(district, fire=Fire(district.town.site.network.nodes.index["C"], 0.01, 14.0))
    advice = district.cycle().advice
    assert (advice.verdict, advice.modes) == ("hold", ("fire",))


def test_a_trunk_valve_closes_in_steps_and_opens_at_once(block9):
    trunk, branch = block9.valves[0], block9.valves[1]
    assert [trunk.reach(at) for at in (85, 30)] == [(60, np.inf), (15, np.inf)]
    assert branch.is_within_reach(70, 5)
    with closing(Town(block9, Character(), 0).plant()) as plant:
        site = with_advice(block9, hold_hours=0.25)
        advice = cycle(site, plant.readings(), plant.truth.time).advice
    assert advice.present[trunk] - 25 <= advice.settings[trunk] < advice.present[trunk]


@pytest.mark.parametrize("hours", [0.25, 24])
def test_no_valve_is_throttled_for_a_tank_that_runs_empty_either_way(tmp_path, hours):
    """The tank stands above the source, so no setting can refill it."""
    model = {
        "junctions": "A 0 20 flat|B 0 0|C 0 2 flat",
        "reservoirs": "R 50",
        "tanks": "T 50 3 0 5 8 0",
        "pipes": "U T A 100 200 120|S R A 3000 200 120|P A B 10 100 120|Q B C 300 100 120",
        "patterns": "flat 1",
    }
    toml = f'[advice]\nhold_hours = {hours}\nmin_gain_m = 50\n[[valves]]\nlink = "P"\n'
    site = load_site(small_site(tmp_path, toml, "L,level,T,m\nG,pressure,C,m", **model))
    with closing(Town(site, Character(), 0).plant()) as plant:
        advice = cycle(site, plant.readings(), plant.truth.time).advice
    assert advice.verdict == "hold"
    assert "Tank 'T' would fall below its reserve" in advice.reason


def throttled_district(folder, gauge, opening=100):
    """The district behind a butterfly valve. Only a gauge at C sees what that does."""
    folder.mkdir()
    model = {**DISTRICT, "valves": "", "pipes": DISTRICT["pipes"] + "|V A B 10 200 120"}
    toml = f'[[valves]]\nlink = "V"\nkind = "butterfly"\nsetting = {opening}\nmin = 2'
    sensors = f"G,pressure,{gauge},m,0.05\nF,flow,Q,L/s,0.1\nO,opening,V,%,0.5"
    return Town(load_site(small_site(folder, toml, sensors, **model)), Character(), 0)


def test_a_valve_that_no_gauge_watches_is_throttled_less(tmp_path):
    advised = {}
    for gauge in "CA":
        town = throttled_district(tmp_path / gauge, gauge)
        with closing(town.plant()) as plant:
            day = Day(town, plant, CycleState())
            day.approve(result := day.cycle())
            (advised[gauge],) = result.advice.settings.values()
            nobody(day)
            assert day.spare > 0
    assert advised["C"] < advised["A"] < 30


def test_the_noise_of_one_reading_of_a_valve_does_not_change_the_outlook(tmp_path):
    """Taken at their word, the two last readings would be 3 m apart at the peak."""
    town, lowest = throttled_district(tmp_path / "town", "A", opening=22), []
    for error in (-1.0, 1.0):
        engine, state = Engine(town.site), CycleState()
        with closing(town.plant()) as plant:
            for minutes in range(31):
                time = plant.advance_to(town.start + timedelta(minutes=minutes)).time
                value = 22 + error * (minutes == 30)
                readings = [
                    r._replace(value=value) if r.tag == "O" else r for r in plant.readings()
                ]
                state, result = run_cycle(engine, state, readings, time)
        lowest.append(result.advice.outlook.lowest_pressure.min())
    assert abs(lowest[1] - lowest[0]) < 0.5
