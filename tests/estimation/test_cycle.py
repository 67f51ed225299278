"""Single cycles, against a town that EPANET computes."""

from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

from tests.support.cycles import NOON, changed, cycle, worst_error
from tests.support.sites import small_site
from twin.cycle import CycleState, Engine, run_cycle
from twin.estimation.fit import posterior as estimator
from twin.site.loading import load_site
from twin.site.sensors.kinds import Reading
from twin.site.solving import solver_for, start_conditions
from twin_simulators.plant import Plant


def test_the_bands_are_never_too_narrow_and_come_to_hold_what_they_claim(block9):
    first, later = [], []
    for seed in range(12):
        engine, state = Engine(block9, advises=False), CycleState()
        with closing(Plant(block9, NOON, seed)) as plant:
            for number in range(60):
                truth = plant.advance_to(time := NOON + number * timedelta(minutes=30))
                state, result = run_cycle(engine, state, plant.readings(), time)
                if number == 0 or number > 50:
                    error = result.estimate.solution.head - truth.head
                    (later if number else first).append(error / result.estimate.head_sd)
    assert np.mean(np.abs(first) < 1.96) > 0.95
    assert 0.92 < np.mean(np.abs(later) < 1.96) < 0.995


def test_with_no_readings_it_gives_the_model_with_wide_bands_and_no_advice(block9, plant):
    blind, seeing = cycle(block9, []), cycle(block9, plant.readings())
    model = solver_for(block9).solve(start_conditions(block9))
    assert blind.estimate.solution.head == pytest.approx(model.head)
    assert np.all(blind.estimate.head_sd > 2 * seeing.estimate.head_sd)
    assert (blind.advice.verdict, blind.advice.settings) == ("withheld", block9.stated_settings)


@pytest.mark.parametrize("kinds", ["P", "FQ", "Q", "PV", "V"])
def test_any_subset_of_readings_gives_an_honest_estimate(block9, plant, kinds):
    result = cycle(block9, [r for r in plant.readings() if r.tag[0] in kinds], advises=False)
    error = np.abs(result.estimate.solution.head - plant.truth.head)
    assert np.all(error < 3.5 * result.estimate.head_sd)


def test_an_extra_draw_is_put_at_its_node(block9):
    conditions, node = start_conditions(block9), block9.network.nodes.index["17"]
    demand = conditions.demand.copy()
    demand[node] *= 1.8
    true = solver_for(block9).solve(type(conditions)(**vars(conditions) | {"demand": demand}))
    by_kind = {"pressure": true.head, "flow": true.flow, "demand": true.demand}
    readings = [
        Reading(tag, NOON, s.from_si(by_kind[s.kind][s.element]))
        for tag, s in block9.sensors.items()
        if s.kind in by_kind
    ]
    estimated = cycle(block9, readings, advises=False).estimate.solution.demand
    assert np.argmax(estimated[:28] / conditions.demand[:28]) == node


@pytest.mark.parametrize(
    "lie", [{"P26": 0.0}, {"P22": 28.0}, {"F1": 9e4}, {"P29": 0.0, "P7": 40.0}]
)
def test_a_liar_loses_its_vote(block9, plant, lie):
    result = cycle(block9, changed(plant.readings(), **lie), advises=False)
    believed = {fit.sensor.tag for fit in result.estimate.fits if not fit.is_outlier}
    assert {tag for tag in block9.sensors if tag[0] != "V"} - believed == set(lie)
    assert worst_error(result, plant.truth) < 0.15


def test_stale_and_future_readings_are_not_used_but_valves_stay_as_last_heard(block9, plant):
    plant.set_valves({"10": 40.0})
    assert cycle(block9, plant.readings(), NOON - timedelta(seconds=1)).estimate.fits == ()
    later = cycle(block9, plant.readings(), NOON + timedelta(hours=1))
    assert later.estimate.fits == ()
    assert later.advice.present[block9.valves[4]] == pytest.approx(40, abs=1)


def test_an_impossible_opening_is_not_believed(block9, plant):
    assert cycle(block9, changed(plant.readings(), V1=-999)).advice.present[block9.valves[0]] == 85


def test_a_cycle_depends_on_its_arguments_and_not_on_the_engines_past(block9, plant):
    engine, readings = Engine(block9), plant.readings()
    state, _ = run_cycle(engine, CycleState(), readings, NOON)
    _, first = run_cycle(engine, state, [], NOON + block9.period)
    run_cycle(engine, state, changed(readings, V23=0, V1=9), NOON)
    _, again = run_cycle(engine, state, [], NOON + block9.period)
    assert np.array_equal(first.estimate.solution.head, again.estimate.solution.head)
    assert first.advice.settings == again.advice.settings


def test_sampled_deviations_for_large_networks_match_the_exact_ones(block9, plant, monkeypatch):
    readings = plant.readings()
    exact = cycle(block9, readings, advises=False).estimate.head_sd
    monkeypatch.setattr(estimator, "_MOST_EXACT_UNKNOWNS", 0)
    assert cycle(block9, readings, advises=False).estimate.head_sd == pytest.approx(exact, rel=0.2)


def test_the_loss_across_an_unknown_valve_is_estimated(tmp_path):
    toml = '[[valves]]\nlink = "P"\nkind = "unknown"'
    site = load_site(small_site(tmp_path, toml, "G,pressure,A,m\nF,flow,P,L/s"))
    result = cycle(site, [Reading("G", NOON, 22.0), Reading("F", NOON, 10.0)])
    assert result.estimate.solution.pressure[0] == pytest.approx(22, abs=0.05)
    assert result.advice.settings == {}


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_node_that_nothing_reaches_spoils_no_band(tmp_path):
    town = {"junctions": "A 5 10|B 5 0", "pipes": "P R A 100 200 120|Q A B 100 200 120 0 CLOSED"}
    result = cycle(load_site(small_site(tmp_path, "", "G,pressure,A,m", **town)), [], advises=False)
    assert result.estimate.solution.cut_off == ("B",)
    assert 0 < result.estimate.head_sd[0] < 5


def test_a_spike_on_a_level_gauge_does_not_empty_the_tank(tmp_path):
    model = {"reservoirs": "", "tanks": "R 30 2 0.5 5 10"}
    site = load_site(small_site(tmp_path, "", "L,level,R,m\nG,pressure,A,m,0.1", **model))
    result = cycle(site, [Reading("L", NOON, -9.0), Reading("G", NOON, 28.0)])
    assert result.estimate.solution.pressure[0] == pytest.approx(28, abs=0.1)


def test_noise_on_their_gauges_does_not_reopen_several_full_tanks(tmp_path):
    model = {
        "junctions": "A 0 5|B 0 5",
        "reservoirs": "R 60",
        "tanks": "S 30 5 0 5 10|T 30 5 0 5 10|U 30 5 0 5 10",
        "pipes": "P R A 1000 200 120|Q A B 100 200 120|"
        + "|".join(f"to{tank} B {tank} 50 200 120" for tank in "STU"),
    }
    sensors = "S,level,S,m\nT,level,T,m\nU,level,U,m\nA,pressure,A,m\nB,pressure,B,m\nF,flow,P,L/s"
    site = load_site(small_site(tmp_path, "", sensors, **model))
    engine, state = Engine(site, advises=False), CycleState()
    with closing(Plant(site, NOON)) as plant:
        for number in range(20):
            truth = plant.advance_to(time := NOON + number * timedelta(minutes=5))
            readings = plant.readings()
            if number == 0:
                readings[:3] = [Reading(tag, time, 4.98) for tag in "STU"]
            state, result = run_cycle(engine, state, readings, time)
            assert result.estimate.solution.head == pytest.approx(truth.head, abs=0.3)


HOURLY = [NOON + timedelta(hours=hour) for hour in range(4)]  # from Monday 03:00 in UTC
BYPASS = {"pipes": "P R A 100 200 120|Q R A 100 200 120"}


def bypass_flows(site, readings=((), (), (), ())):
    engine, state, flowing = Engine(site), CycleState(), []
    for time, values in zip(HOURLY, readings, strict=True):
        state, result = run_cycle(engine, state, [Reading("L", time, v) for v in values], time)
        flowing.append(bool(result.estimate.solution.flow[1]))
    return flowing


@pytest.mark.parametrize(
    "operation",
    [
        {"controls": "LINK Q CLOSED AT CLOCKTIME 3:30 AM|LINK Q OPEN AT CLOCKTIME 5:10 AM"},
        {"controls": "LINK Q OPEN AT TIME 1|LINK Q CLOSED AT TIME 3.9|LINK Q OPEN AT TIME 6"},
        {
            "rules": "RULE 1|IF SYSTEM CLOCKTIME > 3:30 AM|AND SYSTEM CLOCKTIME < 5:10 AM|"
            "THEN PIPE Q STATUS IS CLOSED|ELSE PIPE Q STATUS IS OPEN"
        },
    ],
)
def test_the_models_controls_and_rules_last_between_cycles(tmp_path, operation):
    site = load_site(small_site(tmp_path, **BYPASS, **operation))
    assert bypass_flows(site) == [True, False, False, True]


def test_level_controls_keep_their_dead_band(tmp_path):
    controls = "LINK Q CLOSED IF NODE R ABOVE 4|LINK Q OPEN IF NODE R BELOW 1"
    model = BYPASS | {"reservoirs": "", "tanks": "R 30 2 0 5 10", "controls": controls}
    site = load_site(small_site(tmp_path, "", "L,level,R,m", **model))
    assert bypass_flows(site, [[3], [4.2], [3], [0.9]]) == [True, False, False, True]


def test_a_silent_status_ages_and_the_models_controls_act_again(tmp_path):
    model = {
        "reservoirs": "R 40|W 20",
        "pipes": "P R A 1000 125 120",
        "pumps": "U W A HEAD lift",
        "curves": "lift 15 25",
        "controls": "LINK U CLOSED AT CLOCKTIME 2:00|LINK U OPEN AT CLOCKTIME 4:00",
        "status": "U CLOSED",
    }
    site = load_site(small_site(tmp_path, "", "S,status,U,-\nG,pressure,A,m", **model))
    engine, state, heads = Engine(site, advises=False), CycleState(), []
    with closing(Plant(site, NOON)) as plant:
        for number in range(16):
            truth = plant.advance_to(time := NOON + number * timedelta(minutes=15))
            readings = [r for r in plant.readings() if r.tag == "G" or number == 0]
            state, result = run_cycle(engine, state, readings, time)
            heads.append(truth.head[0])
            assert worst_error(result, truth) < 0.5
            assert result.assessment.findings == ()
    assert heads[-1] - heads[0] > 3  # the pump did start
