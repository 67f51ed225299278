"""Derivatives from the factor, against central differences."""

from dataclasses import replace

import numpy as np
import pytest

import twin
from tests.support.networks import PRESSURE_DRIVEN, inp, random_network
from twin.hydraulics.derivatives.sensitivity import Outputs, SolutionChange
from twin.hydraulics.derivatives.sparse_map import SparseMap
from twin.hydraulics.extended_period.schedule import Schedule
from twin.hydraulics.solver import NodalSolver
from twin.site.solving import start_conditions

EXACT = twin.SolverOptions(accuracy=1e-11, head_tolerance=1e-9)
FIELDS = ("demand", "source_head", "setting", "log_valve_loss", "log_friction")


def moved(conditions, field, by):
    if field.startswith("log_"):
        name = "valve_loss" if field == "log_valve_loss" else "friction_scale"
        return replace(conditions, **{name: getattr(conditions, name) * np.exp(by)})
    return replace(conditions, **{field: getattr(conditions, field) + by})


def check_against_differences(network, conditions, random):
    solver = NodalSolver(network, EXACT)
    linearisation = solver.linearise(solver.solve(conditions))
    weights = random.normal(size=len(network.nodes)), 100 * random.normal(size=len(network.links))
    gradient = linearisation.gradient(*(weight[:, None] for weight in weights))
    parts = [weight[:, None] * random.dirichlet(np.ones(3), len(weight)) for weight in weights]
    thirds = Outputs(linearisation, *map(SparseMap.of, parts))
    summed = thirds.gradient(np.ones((3, 1)))
    for field in FIELDS:
        size = np.ones(len(network.links)) if "log" in field else getattr(conditions, field)
        direction = size * random.normal(size=len(size))
        up, down = (solver.solve(moved(conditions, field, s * direction)) for s in (1e-5, -1e-5))
        head, flow = (up.head - down.head) / 2e-5, (up.flow - down.flow) / 2e-5
        response = linearisation.respond(SolutionChange(**{field: direction[:, None]}))
        assert response.head[:, 0] == pytest.approx(head, abs=1e-3 * abs(head).max() + 1e-5), field
        assert response.flow[:, 0] == pytest.approx(flow, abs=1e-3 * abs(flow).max() + 1e-6), field
        by_response = weights[0] @ response.head + weights[1] @ response.flow
        assert direction @ getattr(gradient, field) == pytest.approx(
            by_response, rel=1e-6, abs=1e-6
        )
        by_thirds = thirds.respond(SolutionChange(**{field: direction[:, None]})).sum()
        for own in (by_thirds, direction @ getattr(summed, field)[:, 0]):
            assert own == pytest.approx(by_response.item(), rel=1e-6, abs=1e-6)


def test_on_block9(block9):
    check_against_differences(block9.network, start_conditions(block9), np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(48))
def test_through_every_device(read, seed):
    formula, options = ("H-W", "D-W", "C-M")[seed % 3], PRESSURE_DRIVEN * (seed % 2)
    network, random = (
        read(random_network(seed, True, formula, options)),
        np.random.default_rng(seed),
    )
    valve_loss = np.where(network.links.length > 0, random.choice([0, 50], len(network.links)), 0.0)
    conditions = replace(Schedule(network).at_start(), valve_loss=valve_loss)
    check_against_differences(network, conditions, random)


def test_the_public_derivatives_of_a_single_pipe(read):
    solver = twin.Solver(
        read(inp(junctions="J 0 50", reservoirs="R 40", pipes="P R J 900 250 110"))
    )
    loss = 40 - solver.solve().head[0]
    of_head = solver.head_sensitivity("J")
    assert of_head.demand == pytest.approx([-1.852 * loss / 0.05, 0])
    assert of_head.source_head == pytest.approx([0, 1])
    assert of_head.friction == pytest.approx([-loss])
    assert solver.flow_sensitivity("P").demand == pytest.approx([1, 0])
    with pytest.raises(KeyError, match="did you mean 'J'"):
        solver.head_sensitivity("j")
