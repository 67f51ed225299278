"""Sensors that fail, and gauges that may be right against all the others."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.scoring import run_case
from benchmarks.street_faults import mistakes
from tests.support.towns.grid import GAUGES, HOUR, LEARNED, SEED, STEP, Run, failure
from twin.cycle import CycleState
from twin.estimation.detection.sensor_faults import checked
from twin.estimation.faults import Cause, Fault, confirmed
from twin.estimation.measurements.validation import SensorHistory
from twin.estimation.update.stopped_meters import with_link_ties
from twin_simulators.recordings import Failure
from twin_simulators.street_faults import make_street_case


def test_quiet_days_raise_nothing_and_learning_cuts_the_error(learned, run):
    with closing(Run(learned.site, CycleState(), LEARNED + 19 * HOUR - STEP)) as fresh:
        fresh.go(0.25)
    run.go(19)
    assert learned.events == run.events == []
    assert run.worst_error < 0.35
    after, before = run.result.estimate, fresh.result.estimate
    assert after.linear_head_sd.mean() < 0.7 * before.linear_head_sd.mean()
    assert after.head_sd.mean() < before.head_sd.mean()  # with the errors that no gauge sees


@pytest.mark.parametrize(
    ("fault", "hours", "words"),
    [
        (failure("n4_4", "stuck"), 3, "stuck"),
        (failure("n4_4", "shifted", 2), 2, "high"),
        (failure("n7_7", "shifted", -2), 2, "low"),  # as a leak beside it would make it
        (failure("n2_2", "shifted", -0.5), 3, "low"),
        (failure("n5_7", "drifting", -0.04), 18, "drifting"),
        (failure("n4_0", "zero"), 1, "reads zero"),
        (failure("n4_0", "shifted", 5000), 1, "out of range"),
        (failure("n0_7", "silent"), 4, "nothing has come"),
        (failure("H", "shifted", 3), 3, "high"),
        (failure("S", "zero"), 12, "no flow"),
    ],
    ids=lambda value: f"{value.tag} {value.kind}" if isinstance(value, Failure) else "",
)
def test_a_failed_sensor_is_named_never_called_a_leak_and_taken_back(run, fault, hours, words):
    run.go(hours, fault)
    is_low = fault.kind == "zero" and fault.tag in GAUGES  # it may as well have lost its supply
    assert run.said == [("low_reading", fault.tag)] * is_low + [("sensor_fault", fault.tag)]
    assert words in run.events[-1].message
    run.events.clear()
    assert fault.tag in run.result.assessment.failed
    assert run.worst_error < 0.4
    run.go(5)
    assert run.said == [("low_reading_ended", fault.tag)] * is_low + [
        ("sensor_restored", fault.tag)
    ]


def test_a_dead_meter_in_a_loop_is_tied_with_its_pipe_being_shut_until_it_is_found(run):
    run.go(12, dead := failure("S", "zero"))
    assert "about as well with pipe 'p1_1_0' shut" in run.events[-1].message
    assert "Check the valves on this main" in run.finding("sensor").check
    run.tell(run.finding("sensor"), "found")
    run.go(0.5, dead)
    assert run.finding("sensor").ties == ()


@pytest.mark.parametrize(("meter", "link"), [("S", "p1_1_0"), ("F", "feed")])
def test_the_band_covers_a_stopped_meters_link_unless_gauges_would_be_dry(run, meter, link):
    run.go(8)
    setup, estimate, now = run.engine.layout, run.result.estimate, run.time.timestamp()
    at = setup.instruments.index[meter]
    values = np.where(np.arange(len(setup.instruments)) == at, 0.0, estimate.observed.values)
    estimate = replace(estimate, observed=replace(estimate.observed, values=values))
    blamed = (Fault("f", Cause.SENSOR, at, now, now, True),)
    (fault,) = with_link_ties(setup, run.engine.solver, blamed, estimate, now)
    if meter == "F":
        assert (fault.ties, fault.rival_heads) == ((), ())
        return
    run.plant.isolate(frozenset({run.site.network.links.index[link]}))
    change = np.abs(run.plant.set_valves({}).head - run.truth.head)
    band = np.full(len(change), 0.2)  # a smaller one is left out
    for node, deviation in fault.rival_heads:
        band[node] = deviation
    assert fault.ties == (f"pipe '{link}' shut",)
    assert np.all(change < 2.5 * band), change.max()


def test_a_dead_meter_is_not_taken_back_because_little_flows_at_night(run):
    run.go(12, failure("S", "zero"))
    setup, state = run.engine.layout, run.state.memory
    records, later = state.sensors.records.copy(), state.seconds + 6 * 3600
    records["well_count"], records["excess"] = 24, 0.0  # as after a night with no flow to miss

    def failed():
        faults = checked(setup.screen, SensorHistory(records), state.faults, later)
        return [setup.instruments.tags[fault.element] for fault in confirmed(faults, Cause.SENSOR)]

    assert failed() == ["S"]
    records["zero_count"] = 0
    assert failed() == []


@pytest.mark.parametrize("tag", ["n4_4", "F", "H"])
def test_a_spike_and_a_short_gap_change_nothing(run, tag):
    run.go(0.25, failure(tag, "shifted", 30))
    assert run.worst_error < 0.2
    run.go(1, failure(tag, "silent"))
    run.go(3)
    assert run.events == []


def test_a_lost_link_is_not_blamed_on_each_sensor(run):
    run.go(6, *(failure(tag, "silent") for tag in run.site.sensors))
    run.go(2)
    assert run.events == []


def test_a_gauge_under_the_minimum_is_told_of_and_the_band_covers_it(run):
    node = run.site.network.nodes.index["n7_7"]
    run.go(0.25, fault := failure("n7_7", "shifted", -30))
    assert run.events == []
    assert run.result.estimate.head_sd[node] > 10
    run.go(0.25, fault)
    assert run.said == [("low_reading", "n7_7")]
    assert "No other reading confirms it" in run.events[0].message
    is_misfit = run.result.assessment.is_misfit
    assert is_misfit[node]
    assert not is_misfit[run.site.network.nodes.index["n0_7"]]
    run.go(0.25)
    assert run.said[1:] == [("low_reading_ended", "n7_7")]
    assert run.result.estimate.head_sd.max() < 0.5


def test_two_low_gauges_confirm_each_other_and_neither_is_blamed(run):
    run.go(1.5, failure("n7_7", "zero"), failure("n5_7", "zero"))
    assert sorted(run.said) == [("low_reading", "n5_7"), ("low_reading", "n7_7")]
    assert "also reads low" in run.events[0].message


def test_a_sensor_that_an_operator_has_cleared_is_not_blamed_again(run):
    run.go(3, fault := failure("n4_4", "shifted", 2))
    run.tell(run.finding("sensor"), "false")
    run.go(3, fault)
    assert run.said.count(("sensor_fault", "n4_4")) == 1
    assert run.result.assessment.failed == {}


def test_a_meter_that_reads_only_forwards_is_named_and_is_no_leak(tmp_path):
    case = make_street_case(tmp_path, "one_way_meter", SEED)
    result = run_case(tmp_path)
    assert mistakes(case, result) == []
    assert "only forwards" in result.last.failed["F_IN"]


@pytest.mark.parametrize("reading", [1e4, 300, -300])
def test_no_reading_makes_the_estimate_impossible(run, reading):
    run.go(3, failure("F", "shifted", reading), failure("S", "shifted", reading / 10))
    estimate = run.result.estimate
    assert -10.3 <= estimate.solution.head.min() <= estimate.solution.head.max() < 100
    assert estimate.head_sd.max() < 30
