"""The advice of one cycle: whether the estimate can carry any, and how cautious it must be."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from twin.advice.adviser import Advice, Settings, advise, withheld
from twin.advice.margin import Doubts
from twin.errors import some_of
from twin.estimation.assessment import Assessment
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site

_LEAST_ADVICE_LIFE = timedelta(minutes=15)  # an operator needs time to act
_POOR_FIT_ALLOWANCE = 5.0  # m


@dataclass(frozen=True)
class AdviceMemory:
    best_settings: Settings | None = None


def expiry(site: Site, time: datetime) -> datetime:
    return time + max(2 * site.period, _LEAST_ADVICE_LIFE)


def advise_live(
    site: Site, solver: NodalSolver, assessment: Assessment, memory: AdviceMemory, is_on: bool
) -> tuple[AdviceMemory, Advice]:
    advice = _advice(site, solver, assessment, memory, is_on)
    return AdviceMemory(advice.best_found), advice


def _advice(
    site: Site, solver: NodalSolver, assessment: Assessment, memory: AdviceMemory, is_on: bool
) -> Advice:
    estimated, present, time = assessment.estimate, assessment.settings, assessment.time
    solution = estimated.solution
    outvoted = [fit.sensor.tag for fit in estimated.fits if fit.is_outvoted]
    if not is_on:
        return withheld(present, solution, "Advice is turned off.")
    if not estimated.fits:
        return withheld(present, solution, "No recent pressure or flow reading has come.")
    is_poor_fit = 3 * len(outvoted) > len(estimated.fits)
    is_anyone_short = not np.all(solution.pressure[site.has_customers] >= site.floor)
    if is_poor_fit and not is_anyone_short:
        return withheld(present, solution, f"The model cannot explain {some_of(outvoted)}.")
    expires = expiry(site, time)
    change = assessment.demand_at(expires) - assessment.demand_at(time)
    doubts = Doubts(estimated.spread, expires - time, change)
    if not is_poor_fit:
        return advise(site, solver, solution, present, doubts, memory.best_settings)
    # Customers seem to be short of water. Opening valves is right even on a poor fit.
    doubts = replace(doubts, allowance=_POOR_FIT_ALLOWANCE)
    advice = advise(site, solver, solution, present, doubts, may_throttle=False)
    caveat = f" The model cannot explain {some_of(outvoted)}, so no valve is throttled."
    return replace(advice, reason=advice.reason + caveat)
