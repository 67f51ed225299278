"""What advice carries from one cycle to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from twin.advice.operation.move_tracking import MoveTracker
from twin.advice.operator_actions import OperatorActions
from twin.advice.planning.resumable import ResumableWork
from twin.advice.prediction.demand_trend import DemandTrend
from twin.advice.prediction.outlook import Outlook
from twin.advice.prediction.tank_reserves import LowPoint
from twin.advice.result import Advice
from twin.advice.valves.variables import Settings
from twin.site.planned_work import WorkSchedule
from twin.site.valves.binding import Valve


class LastSearch(NamedTuple):
    time: datetime
    spare: float  # m: the customers' mean pressure above what they needed then


@dataclass(frozen=True, eq=False)
class HoldingAdvice:
    """What a review has found for the hours ahead."""

    time: datetime | None = None  # of the estimate that it was found from
    advice: Advice | None = None
    prevention: Settings = field(default_factory=dict)  # the moves against a foreseen shortfall
    safe: Settings = field(default_factory=dict)  # every valve's setting after those
    misfit_nodes: frozenset[int] = frozenset()  # that the advice takes no pressure from


class PendingAdvice(NamedTuple):
    work: ResumableWork[HoldingAdvice]
    solves: int = 0  # that it has been given so far


@dataclass(frozen=True, eq=False)
class Review:
    """The last look at the hours ahead. It is too dear to repeat in every cycle."""

    time: datetime
    basis: tuple[object, ...]  # what else it rested on; a change of that calls for a new one
    outlook: Outlook
    holding: HoldingAdvice = HoldingAdvice()  # while `pending`, an earlier review's or none
    pending: PendingAdvice | None = None
    search: LastSearch | None = None  # for savings that hold


@dataclass(frozen=True)
class AdviceState:
    operators: OperatorActions = field(default_factory=OperatorActions)  # the service sets it
    work: WorkSchedule = field(default_factory=WorkSchedule)
    pumps_left_off: frozenset[int] = frozenset()  # links, which the hours ahead do not count on
    needed_pumps: frozenset[int] = frozenset()  # those of them that a tank cannot do without
    best_found: Mapping[Valve, float] = field(default_factory=dict)
    is_search_done: bool = True
    last_search: datetime | None = None  # for savings, that ended with no move
    lows: tuple[datetime, tuple[LowPoint, ...]] | None = None  # when last foreseen, and as what
    low_gauges: frozenset[str] = frozenset()
    tracker: MoveTracker = field(default_factory=MoveTracker)
    trend: DemandTrend = field(default_factory=DemandTrend)
    review: Review | None = None
