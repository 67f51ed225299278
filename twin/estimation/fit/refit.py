"""Fits a cycle's readings, and tries again from other starts and statuses when they surprise it."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.errors import SolveError
from twin.estimation.fit.boundary_conditions import BoundaryConditions
from twin.estimation.fit.control_state import PreviousCycle
from twin.estimation.fit.gauss_newton import MapFit, fit, rough_misfit
from twin.estimation.fit.switching import switched
from twin.estimation.measurements.instruments import Observed
from twin.estimation.unknowns.dynamic_states import StateKind
from twin.estimation.unknowns.prior import Prior
from twin.hydraulics.solver import NodalSolver

_PRICE_OF_A_CHANGE = 10.0  # squared standard deviations: odds of 150 to 1 against a sudden change
_WIDER = 3.0
_HALF_SHUT = (
    5.0  # as `prior.valve_loss` has it. Nearer shut, a valve has too little slope to reopen
)


class Alternatives(NamedTuple):
    """What else could be so."""

    situation: BoundaryConditions
    prior_of: Callable[[BoundaryConditions], Prior]
    strikes: Floats  # how many times in a row each instrument has been rejected as an outlier


def best_fit(
    solver: NodalSolver, observed: Observed, past: PreviousCycle | None, doubts: Alternatives
) -> MapFit:
    solver.start_from(past.solution if past else None)
    earlier = past.estimate.fitted.tangent.slopes if past and past.estimate else None
    first = best = fit(solver, doubts.prior_of(doubts.situation), observed, earlier)
    least = first.cost
    for prior, believes_all_first, price in _other_priors(solver, first, observed, past, doubts):
        with suppress(SolveError):
            solver.start_from(first.point.solution)
            slopes = first.tangent.slopes if believes_all_first and prior.is_large else None
            other = fit(solver, prior, observed, slopes, believes_all_first)
            if other.cost + price < least:
                best, least = other, other.cost + price
            del other  # its slopes are large, and the next fit's are about to be made
    return best


def _other_priors(
    solver: NodalSolver,
    first: MapFit,
    observed: Observed,
    past: PreviousCycle | None,
    doubts: Alternatives,
) -> Iterator[tuple[Prior, bool, float]]:
    """Each with whether to believe all readings first, and by how much it must do better."""
    is_lost = observed.is_used & ~first.weights.is_used  # on a node that is taken to be cut off
    is_against = (first.weights.is_outlier | is_lost) & observed.is_fresh
    is_general = np.count_nonzero(is_against) >= 2 or is_lost.any()
    # One odd reading is a spike. If it comes again, and now and then after that, refit.
    is_insistent = is_against & ((doubts.strikes % 8 == 1) | (past is None))
    is_strained = first.cost > 3 * np.count_nonzero(observed.is_used) + 25 * is_against.sum() + 20
    if is_general or is_insistent.any() or is_strained:
        yield _widened(first.prior), True, _PRICE_OF_A_CHANGE
        # A switch stays as it is left, so it must explain much and not merely a little more.
        for prior in _promising_switches(solver, first, observed, doubts):
            yield prior, False, max(_PRICE_OF_A_CHANGE, first.cost / 3)


def _promising_switches(
    solver: NodalSolver, first: MapFit, observed: Observed, doubts: Alternatives
) -> Iterator[Prior]:
    def misfit(prior: Prior) -> float:
        solver.start_from(first.point.solution)
        try:
            return rough_misfit(solver, prior, observed, first)
        except SolveError:
            return math.inf

    to_beat = misfit(first.prior) - _PRICE_OF_A_CHANGE if first.prior.is_large else None
    for conditions in switched(first, doubts.situation):
        prior = doubts.prior_of(replace(doubts.situation, conditions=conditions))
        if to_beat is None or misfit(prior) < to_beat:
            yield prior


def _widened(prior: Prior) -> Prior:
    tracked, mean = prior.tracked, prior.tracked.mean.copy()
    losses = tracked.places[StateKind.LOSS][0]
    mean[losses] = np.minimum(mean[losses], _HALF_SHUT)
    return replace(prior, tracked=replace(tracked, mean=mean, deviation=_WIDER * tracked.usual))
