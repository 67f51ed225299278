"""Valves, pipes and pumps that are unlike the model, in towns that EPANET computes."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.scoring import run_case, sure_and_wrong
from benchmarks.street_faults import mistakes
from tests.support.towns.grid import SEED
from twin.estimation.detection.joint_fit import SensorVerdict
from twin.estimation.detection.model_review import FittedLinks, Support, Verdict
from twin.estimation.faults import Cause, Fault, confirmed, open_faults
from twin.estimation.update.apply_verdict import with_verdict
from twin.estimation.update.build_prior import applied_links
from twin_simulators.field_case import make_field_case
from twin_simulators.street_faults import make_street_case
from twin_simulators.zoned_case import make_zoned_case


@pytest.mark.parametrize(
    "kind", ["boundary_opened", "boundary_shut", "pump_dry_metered", "pump_dry", "supply_lost"]
)
def test_the_right_link_is_named_and_nothing_else_is_blamed(tmp_path, kind):
    case = make_street_case(tmp_path, kind, SEED)
    assert mistakes(case, run_case(tmp_path)) == []


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    folder = tmp_path_factory.mktemp("field")
    case = make_field_case(folder, seed=SEED, side=8, days=3, declared=False)
    return case, run_case(folder)


def named(result, kind):
    return {event.element for _, event in result.events if event.kind == kind}


def test_the_mess_of_field_data_is_found_unaided(field):
    case, result = field
    assert named(result, "link_changed") >= {f"inlet{district}" for district in range(6)}
    assert named(result, "sensor_fault") >= set(case.failed_gauges)
    assert np.median(np.abs(result.errors)) < 0.3
    assert sure_and_wrong(result) == []
    assert np.mean(np.abs(result.errors) < 1.96 * result.deviations) > 0.9


def test_nothing_else_is_blamed_for_the_mess_of_field_data(field):
    case, result = field
    assert named(result, "sensor_fault") - {"F ring 2"} == set(case.failed_gauges)
    assert named(result, "leak") == set()


# In town 0 two regulators shut at night. In town 5 no gauge tells a regulator from its gate valve.
@pytest.mark.parametrize("seed", [0, 5])
def test_zones_behind_valve_chambers_are_found_unaided(tmp_path, seed):
    case, result = make_zoned_case(tmp_path, seed), run_case(tmp_path)
    assert named(result, "link_changed") >= {f"BV{number}" for number in range(6)}
    assert named(result, "sensor_fault") == set(case.failed_gauges)
    assert sure_and_wrong(result) == []
    assert np.mean(np.abs(result.errors) < 1.96 * result.deviations) > 0.9


@pytest.mark.parametrize(
    ("errors", "blamed"), [((19.0, 19.1, 18.9), 0), ((19.0, 19.1), 2), ((19.0, -6.0), 2)]
)
def test_gauges_that_share_one_error_point_at_the_model(run, errors, blamed):
    setup, state = run.engine.layout, run.state.memory
    gauges = np.flatnonzero(setup.instruments.is_on_junction).tolist()
    sensors = {
        at: SensorVerdict(Cause.SENSOR, e, 20.0) for at, e in zip(gauges, errors, strict=False)
    }
    verdict = Verdict(FittedLinks({}, 0.0, sensors, 1.0, gauges[0], np.zeros((1, 1)), {}), {})
    for _ in range(2):
        state = with_verdict(setup, state, verdict, state.evidence.snapshots, False, False)
        state = replace(state, seconds=state.seconds + 2 * 3600)
    assert len(confirmed(state.faults, Cause.SENSOR)) == blamed
    assert bool(open_faults(state.faults, Cause.MISFIT)) == (not blamed)


@pytest.mark.parametrize(("hours", "is_reported"), [(14, False), (24, True)])
def test_commissioning_reports_a_tie_after_a_day_whichever_link_has_led(run, hours, is_reported):
    setup, state, link = run.engine.layout, run.state.memory, 5
    led = state.seconds - 7 * 3600
    fault = Fault("tie", Cause.SHUT, link, led, led)
    state = replace(state, seconds_seen=hours * 3600, faults=(fault,))
    best = FittedLinks({link: Cause.SHUT}, 0.0, {}, 1.0, 0, np.zeros((1, 1)), {})
    verdict = Verdict(best, {link: Support(10.0, [(30, Cause.SHUT)], ())})
    after = with_verdict(setup, state, verdict, state.evidence.snapshots, True, True)
    assert [bool(found.ties) for found in confirmed(after.faults, Cause.SHUT)] == [
        True
    ] * is_reported


@pytest.mark.parametrize("is_commissioning", [False, True])
def test_only_commissioning_rules_out_a_valve_that_it_could_not_confirm(run, is_commissioning):
    setup, state, link = run.engine.layout, run.state.memory, 5
    found = state.seconds - state.seconds_seen + 24 * 3600
    state = replace(state, faults=(Fault("tie", Cause.SHUT, link, found, found),))
    without = FittedLinks({}, 0.0, {}, 1.0, 0, np.zeros((1, 1)), {})
    verdict = Verdict(without, {}, possible={link: Support(-14.0, [], ((7, 1.7),))})
    after = with_verdict(setup, state, verdict, state.evidence.snapshots, is_commissioning, False)
    assert applied_links(after) == {}
    doubts = [fault.rival_heads for fault in open_faults(after.faults, Cause.SHUT)]
    assert doubts == ([] if is_commissioning else [((7, 1.7),)])
