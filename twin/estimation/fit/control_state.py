"""How the model's controls and rules leave its links, from one cycle to the next."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from twin.arrays import Codes, Floats
from twin.estimation.fit.posterior import Estimate
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.extended_period.schedule import Schedule
from twin.hydraulics.extended_period.stepping import TimeStepper
from twin.hydraulics.solution import Solution
from twin.network.model import Network
from twin.network.units import DAY, HOUR

_LONGEST_UNSEEN = 2 * HOUR


class PreviousCycle(NamedTuple):
    """The last cycle's estimate."""

    time: datetime
    solution: Solution
    setting: Floats  # as the links were set, without the errors that the fit found in that
    status: Codes  # as controls and readings left the links
    estimate: Estimate | None  # if its slopes and its uncertainty may serve again
    unfitted: Mapping[int, float]  # as `unfitted_heads` returns them


def unfitted_heads(estimate: Estimate) -> dict[int, float]:
    """Return, by node, how far a source's gauge reads over a fit that rejects it, or else zero.

    A source with no gauge in use is left out.
    """
    fitted, instruments = estimate.fitted, estimate.fitted.prior.instruments
    own = fitted.weights.is_used & instruments.is_head & ~instruments.is_on_junction
    excess = (estimate.observed.values - fitted.point.expected) * fitted.weights.is_outlier
    return dict(zip(instruments.element[own].tolist(), excess[own].tolist(), strict=True))


def previous_cycle(
    time: datetime, estimate: Estimate, scheduled: Conditions, overridden: Collection[int]
) -> PreviousCycle:
    """Return what the next cycle starts from. The `overridden` links go back to `scheduled`."""
    fitted, solution = estimate.fitted, estimate.solution
    acted = solution.details.conditions.setting  # a control on a pressure acts within the solve
    setting = np.where(acted == fitted.point.given.setting, fitted.prior.nominal.setting, acted)
    status, links = solution.details.conditions.status.copy(), list(overridden)
    status[links], setting[links] = scheduled.status[links], scheduled.setting[links]
    return PreviousCycle(time, solution, setting, status, estimate, unfitted_heads(estimate))


class ControlLogic:
    def __init__(self, network: Network) -> None:
        self.schedule = Schedule(network)

    def conditions_at(
        self, seconds: int, heads: Mapping[int, float], last: tuple[PreviousCycle, int] | None
    ) -> Conditions:
        """`heads` are those measured at sources; `last` comes with its age in seconds."""
        schedule = self.schedule
        if last is None:
            return schedule.at(seconds, schedule.unscheduled(), heads, span=7 * DAY)
        (_, solution, setting, status, *_), age = last
        stepper = TimeStepper(schedule.network, solution.details.conditions)
        # A tank without a reading has gone on filling or draining as it was.
        stepper.tanks.advance(solution.details.source_inflow, min(max(age, 0), _LONGEST_UNSEEN))
        measured = np.full(len(solution.details.source_inflow), np.nan)
        measured[list(heads)] = list(heads.values())
        stepper.tanks.fill_to(measured)
        before = replace(schedule.unscheduled(), status=status, setting=setting)
        conditions = stepper.conditions_at(before, solution, seconds, max(age, 0))
        return replace(
            conditions, source_head=np.where(np.isnan(measured), conditions.source_head, measured)
        )
