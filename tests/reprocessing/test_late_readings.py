"""Late readings count once, at their own time. The same readings on time are the reference."""

from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from tests.support.loggers import HOUR, arrival, by_arrival, logged_estate, measured, run_cycles
from tests.support.towns.estates import START
from twin.cycle import CycleState, Engine, run_cycle, with_feedback
from twin.errors import TwinError
from twin.estimation.step import assess
from twin.estimation.update.feedback import Feedback
from twin.reprocessing import snapshot, timing
from twin.reprocessing.timing import MOST_CHECKPOINTS, MOST_STEPS, LateTiming
from twin.site.sensors.kinds import Reading

BURST, END = 50, 66  # hours


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return logged_estate(tmp_path_factory.mktemp("estate"))


@pytest.fixture(scope="module")
def readings(site):
    return measured(site, END, BURST)


@pytest.fixture(scope="module")
def on_time(site, readings):
    return run_cycles(site, by_arrival(readings, lambda reading: reading.time), 0, END)


@pytest.fixture(scope="module")
def before_the_burst(site, readings):
    return run_cycles(site, by_arrival(readings), 0, 48)


def heads(result):
    return result.estimate.solution.head


def told(results, kind):
    return [(r.time, event) for r in results for event in r.events if event.kind == kind]


def open_leaks(result):
    findings = result.assessment.findings
    return [f for f in findings if f.kind == "leak" and f.state in ("confirmed", "growing")]


def test_after_an_upload_the_present_and_the_past_are_as_if_nothing_was_late(
    on_time, before_the_burst
):
    state, results = before_the_burst
    reference = {result.time: result for result in on_time[1]}
    revised = [past for result in results for past in result.revised]
    assert len(revised) > 8 * 22
    for found in (*revised, results[-1].assessment):
        true = reference[found.time].estimate
        assert found.estimate.solution.head == pytest.approx(true.solution.head, abs=0.02)
    assert results[-1].estimate.head_sd == pytest.approx(true.head_sd, rel=0.2, abs=0.002)
    assert len(state.late.checkpoints) <= MOST_CHECKPOINTS
    assert told(results, "sensor_fault") == []


def test_a_large_sites_checkpoints_hold_two_calibrations_at_most(
    site, readings, on_time, monkeypatch
):
    monkeypatch.setattr(timing, "_SIZE_OF_ALL", 1)
    state, results = run_cycles(site, by_arrival(readings), 0, 24)
    assert (
        len({id(point.memory.knowledge) for point in state.late.checkpoints if point.memory}) <= 2
    )
    assert heads(results[-1]) == pytest.approx(heads(on_time[1][len(results) - 1]), abs=0.02)


def test_the_band_widens_as_the_readings_age(before_the_burst):
    fresh, aged = (before_the_burst[1][at].estimate.head_sd for at in (-25, -2))
    assert aged.mean() > 1.2 * fresh.mean()


def test_readings_on_time_are_never_run_again(on_time):
    assert not any(result.revised or result.too_late for result in on_time[1])
    assert not any(result.awaited for result in on_time[1][1:])


def test_a_burst_is_told_once_and_keeps_its_id_through_uploads_in_turn(
    site, readings, before_the_burst
):
    batches = by_arrival(
        [r for r in readings if r.time > START + 48 * HOUR], partial(arrival, in_turn=True)
    )
    _, results = run_cycles(site, batches, 48.25, END, before_the_burst[0])
    leaks = told(results, "leak")
    assert START + BURST * HOUR <= leaks[0][0] <= START + (BURST + 9) * HOUR
    assert leaks[-1][1].element in ("B2", "B3", "B4", "B5")
    elements = [event.element for _, event in leaks]
    assert all(one != following for one, following in pairwise(elements))
    assert len({leak.id for result in results[-24:] for leak in open_leaks(result)}) == 1
    assert told(results, "sensor_fault") == []


def test_feedback_outlives_reprocessing(site, readings, before_the_burst):
    batches, engine = by_arrival(readings), Engine(site, advises=False)
    state, results = run_cycles(site, batches, 48.25, 60, before_the_burst[0])
    (leak,) = open_leaks(results[-1])
    with pytest.raises(TwinError, match="no finding 'other'"):
        with_feedback(engine.layout, state, Feedback("other", "found", results[-1].time, "B4"))
    repaired = with_feedback(engine.layout, state, Feedback(leak.id, "repaired", results[-1].time))
    correction = next(r for r in readings if r.tag == "Q" and r.time == START + 58 * HOUR)
    batches[START + 60.5 * HOUR].append(correction._replace(value=correction.value + 0.01))
    for start, is_open in ((state, True), (repaired, False)):
        result = run_cycles(site, batches, 60.25, 60.5, start)[1][-1]
        assert result.revised
        assert (leak.id in [each.id for each in open_leaks(result)]) == is_open


def test_an_upload_that_is_sent_again_changes_nothing(site, readings, before_the_burst):
    state, again = before_the_burst[0], by_arrival(readings)[START + 48 * HOUR]
    time, engine = START + 48.25 * HOUR, Engine(site, advises=False)
    plain, repeated = (run_cycle(engine, state, each, time)[1] for each in ([], again))
    assert repeated.revised == ()
    assert heads(repeated) == pytest.approx(heads(plain), abs=1e-4)


def test_a_logger_that_stops_uploading_is_blamed_after_three_missed_uploads(site, before_the_burst):
    readings = [r for r in measured(site, 78) if r.tag != "P A5" or r.time <= START + 48 * HOUR]
    _, results = run_cycles(site, by_arrival(readings), 48.25, 78, before_the_burst[0])
    ((time, event),) = told(results, "sensor_fault")
    assert event.element == "P A5"
    assert time > START + 64 * HOUR


def test_a_day_from_every_logger_is_spread_over_cycles_and_all_of_it_is_used(site, readings):
    batches = by_arrival(readings, partial(arrival, every=24 * HOUR))
    state, results = run_cycles(site, batches, 0, 25)
    counts = [len(result.revised) for result in results]
    assert max(counts) == MOST_STEPS < 96 <= sum(counts)
    assert not state.late.is_behind


@pytest.mark.parametrize(("hours", "is_used"), [(1.9, True), (2.1, False)])
def test_the_limit_of_lateness_is_a_setting(tmp_path, readings, hours, is_used):
    site = logged_estate(tmp_path, "[history]\nlate_hours = 2\n")
    batches = by_arrival([r for r in readings if r.tag == "Q"])
    batches[START + 3 * HOUR].append(Reading("P A5", START + (3 - hours) * HOUR, 60.0))
    result = run_cycles(site, batches, 0, 3)[1][-1]
    assert (bool(result.revised), result.too_late) == (is_used, 0 if is_used else 1)


@pytest.mark.parametrize(("minutes", "budget", "count"), [(1, 6.1, 5), (15, 6.1, 1), (1, 0.1, 2)])
def test_a_large_site_takes_few_steps_in_a_cycle_but_always_gains(site, minutes, budget, count):
    timing = replace(LateTiming.of(site), period=60.0, budget=budget)
    steps = [START + timedelta(minutes=minutes * n) for n in range(1, 99)]
    assert timing.share_of(steps, START.timestamp()) == steps[:count]


def test_short_cycles_are_run_again_at_each_minute(site, readings):
    quick = replace(site, settings=site.settings.model_copy(update={"cycle_seconds": 2.0}))
    engine, state, revised = Engine(quick, advises=False), CycleState(), []
    upload = [r for r in readings if r.time <= START + 6 * HOUR]
    for step in range(5):
        time = START + 6 * HOUR + timedelta(seconds=604 + 2 * step)
        state, result = run_cycle(engine, state, upload * (step == 1), time)
        revised += [past.time for past in result.revised]
    assert revised == sorted({reading.time for reading in upload})
    assert len(result.estimate.fits) == len(site.sensors)
    assert np.isfinite(heads(result)).all()


def test_a_fault_in_a_past_cycle_is_told_once_and_stops_no_live_cycle(site, readings, monkeypatch):
    def faulty(*arguments, **options):
        if arguments[5] < START + HOUR:
            raise np.linalg.LinAlgError("singular")
        return assess(*arguments, **options)

    monkeypatch.setattr(snapshot, "assess", faulty)
    upload = {START + 2 * HOUR: [r for r in readings if r.time <= START + 2 * HOUR]}
    state, results = run_cycles(site, upload, 2, 2.25)
    assert len(results[0].revised) == 4
    assert len(told(results, "reprocessing_failed")) == 1
    assert not state.late.is_behind


def test_a_source_that_is_always_late_costs_at_most_six_times_the_live_work(site, readings):
    _, results = run_cycles(site, by_arrival(readings, lambda r: r.time + 3 * HOUR), 0, 12)
    assert 3 * 36 < sum(len(result.revised) for result in results) <= 6 * 36 + 2 * 16
