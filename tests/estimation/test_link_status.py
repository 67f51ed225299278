"""Valves, pipes and pumps that are unlike the model, in towns that EPANET computes."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.scoring import run_case, sure_and_wrong
from benchmarks.street_faults import mistakes
from tests.support.towns.grid import SEED
from twin.estimation.detection.model_review import FittedLinks, Support, Verdict
from twin.estimation.faults import Cause, Fault, open_faults
from twin.estimation.update.apply_verdict import with_verdict
from twin.estimation.update.build_prior import applied_links
from twin_simulators.field_case import make_field_case
from twin_simulators.street_faults import make_street_case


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
