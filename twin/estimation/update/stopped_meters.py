"""A meter that reads no flow has failed, or else its link has been shut.

In a loop the gauges often cannot tell which. So the meter is taken out of use, and the shut link
stays as a tie. Calibration then absorbs a closure, so later readings can seldom rule it out.
"""

import math
from dataclasses import replace

import numpy as np

from twin.arrays import Floats
from twin.errors import SolveError
from twin.estimation.detection.low_readings import DISAGREES
from twin.estimation.detection.model_review import rival_heads
from twin.estimation.faults import Cause, Fault, Faults, confirmed, with_fault
from twin.estimation.fit.posterior import Estimate
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.update.decide import in_words
from twin.hydraulics.solver import NodalSolver
from twin.network.controls import Action
from twin.network.kinds import Status


def link_tie(setup: EstimatorSetup, fault: Fault) -> str | None:
    """Return the words for the tie that a fault has if it is a flow meter's."""
    if fault.cause is not Cause.SENSOR or not setup.instruments.is_flow[fault.element]:
        return None
    return in_words(setup, Cause.SHUT, setup.instruments.element.item(fault.element))


def with_link_ties(
    setup: EstimatorSetup, solver: NodalSolver, faults: Faults, estimate: Estimate, now: float
) -> Faults:
    """Return the faults with that tie raised, brought up to date or ruled out."""
    values = estimate.observed.values
    is_stopped = setup.instruments.reads_no_flow(values)
    for fault in confirmed(faults, Cause.SENSOR):
        tie = link_tie(setup, fault)
        if not tie or np.isnan(values[fault.element]):
            continue
        is_new = fault.raised == now and not fault.is_verified
        if not is_new and tie not in fault.ties:
            continue
        ties = tuple(other for other in fault.ties if other != tie)
        heads: tuple[tuple[int, float], ...] = ()
        if is_stopped[fault.element]:
            change, seen = _if_shut(solver, estimate, setup.instruments.element.item(fault.element))
            if seen < (DISAGREES if is_new else math.inf):
                ties, heads = (tie, *ties), rival_heads([change / max(seen / DISAGREES, 1.0)])
        faults = with_fault(faults, replace(fault, ties=ties, rival_heads=heads))
    return faults


def _if_shut(solver: NodalSolver, estimate: Estimate, link: int) -> tuple[Floats, float]:
    """Return the change of the heads in m, and the largest at a gauge: infinite if one goes dry."""
    solution, instruments = estimate.solution, estimate.fitted.prior.instruments
    shut = estimate.fitted.point.given.after([Action(link, Status.CLOSED)], solution.network.links)
    solver.start_from(solution)
    try:
        pressure = np.fmax(solver.solve(shut).pressure, 0.0)  # a node that is cut off has none
    except SolveError:
        return np.zeros(len(solution.head)), math.inf
    finally:
        solver.start_from(solution)
    change = pressure - np.fmax(solution.pressure, 0.0)
    gauges = instruments.element[instruments.is_on_junction & estimate.fitted.weights.is_used]
    seen = np.where(pressure[gauges] > 0, np.abs(change[gauges]), math.inf)
    return change, float(seen.max(initial=0.0))
