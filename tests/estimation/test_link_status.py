"""Valves, pipes and pumps that are unlike the model, in towns that EPANET computes."""

import numpy as np
import pytest

from benchmarks.scoring import run_case, sure_and_wrong
from benchmarks.street_faults import mistakes
from tests.support.towns.grid import SEED
from twin_simulators.field_case import make_field_case
from twin_simulators.street_faults import make_street_case


@pytest.mark.parametrize(
    "kind", ["boundary_opened", "boundary_shut", "pump_dry_metered", "pump_dry", "supply_lost"]
)
def test_the_right_link_is_named_and_nothing_else_is_blamed(tmp_path, kind):
    case = make_street_case(tmp_path, kind, SEED)
    assert mistakes(case, run_case(tmp_path)) == []


def test_the_mess_of_field_data_is_found_unaided(tmp_path):
    case = make_field_case(tmp_path, seed=SEED, side=8, days=3, declared=False)
    result = run_case(tmp_path)
    named = {
        kind: {event.element for _, event in result.events if event.kind == kind}
        for kind in ("link_changed", "sensor_fault", "leak")
    }
    assert named["link_changed"] >= {f"inlet{district}" for district in range(6)}
    assert named["sensor_fault"] - {"F ring 2"} == set(case.failed_gauges)
    assert named["leak"] == set()
    assert np.median(np.abs(result.errors)) < 0.3
    assert sure_and_wrong(result) == []
    assert np.mean(np.abs(result.errors) < 1.96 * result.deviations) > 0.9
