"""Fits a cycle's readings, and tries other stories when many of them surprise it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from twin.arrays import Codes, Floats
from twin.errors import SolveError
from twin.estimation.fitting import Fitted, fit
from twin.estimation.instruments import Observed
from twin.estimation.prior import Prior
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.network.controls import Action
from twin.network.kinds import Status

_PRICE_OF_A_STORY = 10.0  # squared standard deviations
_WIDER = 3.0
_MOST_PUMPS_TRIED = 4


def best_fit(
    solver: NodalSolver,
    prior: Prior,
    observed: Observed,
    last: Solution | None,
    strikes: Floats,
    doubtful_pumps: list[int],
) -> Fitted:
    """`strikes` are how many times in a row each instrument has been outvoted."""
    solver.start_from(last)
    best = fit(solver, prior, observed)
    is_lost = observed.is_used & ~best.weights.is_used  # on a node that is taken to be cut off
    is_against = (best.weights.is_outvoted | is_lost) & observed.is_fresh
    is_sudden = np.count_nonzero(is_against & (strikes == 0)) >= 2 or is_lost.any()
    # One odd reading is a spike. One that comes again deserves a hearing, and now and then more.
    is_insistent = np.any(is_against & ((strikes % 8 == 1) | (last is None)))
    stories: list[tuple[Prior, bool]] = []
    if is_sudden or is_insistent:
        tracked = prior.tracked
        wider = replace(tracked, deviation=_WIDER * tracked.usual)
        stories.append((replace(prior, tracked=wider), True))
        before = last.details.conditions.status if last else prior.nominal.status
        stories += [
            (other, False) for other in _with_pumps_switched(solver, prior, doubtful_pumps, before)
        ]
    bar = best.improbability - _PRICE_OF_A_STORY
    for story, believes_all_first in stories:
        with suppress(SolveError):
            other = fit(solver, story, observed, believes_all_first)
            if other.improbability < bar:
                best, bar = other, other.improbability
    return best


def _with_pumps_switched(
    solver: NodalSolver, prior: Prior, pumps: list[int], before: Codes
) -> Iterator[Prior]:
    """Those that have only just been taken to start or stop are the most doubtful."""
    nominal = prior.nominal
    for pump in sorted(pumps, key=lambda p: bool(nominal.status[p] == before[p]))[
        :_MOST_PUMPS_TRIED
    ]:
        status = Status.OPEN if nominal.status[pump] == Status.CLOSED else Status.CLOSED
        yield replace(prior, nominal=nominal.after([Action(pump, status)], solver.network.links))
