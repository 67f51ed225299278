"""Decides, once a cycle, what to do with the valves of a grant.

The service and the closed-loop benchmark both call `decide`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import partial
from typing import Literal, Self

from twin.advice.control.dispatch_check import position_sensor, position_tolerance
from twin.advice.control.grant import Grant
from twin.advice.control.live_check import LiveCheck, more_open
from twin.advice.control.transition import moves_towards
from twin.advice.live_request import expiry, predictor_for, with_positions
from twin.advice.operation.data_quality import caveats_of
from twin.advice.operator_actions import site_in_force
from twin.advice.prediction.outlook import outlook_of
from twin.advice.prediction.predictor import Predictor
from twin.advice.result import Advice, ValveMove
from twin.advice.state import AdviceState
from twin.advice.valves.timetable import Period, settings_at
from twin.advice.valves.variables import Settings
from twin.errors import quote
from twin.estimation.result import Assessment
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site
from twin.site.valves.binding import Valve

_PAUSE = timedelta(minutes=15)  # of sound estimates, before the valves leave the fallback again
_STAYS_OPEN = timedelta(hours=1)  # at most, before the plan's own settings are tried again
_TANKS_AHEAD, _TANKS_EVERY = timedelta(hours=3), timedelta(minutes=15)
_TANK_GAIN = 0.05  # m of level
_TOLERANCE = 0.1  # m: valves open at a larger deficit


@dataclass(frozen=True)
class EarlyOpening:
    settings: Settings
    until: datetime
    reason: str


@dataclass(frozen=True)
class ControlState:
    """What one decision leaves for the next."""

    commanded: Settings = field(default_factory=dict)
    paused_until: datetime | None = None
    early: EarlyOpening | None = None
    tanks_checked: datetime | None = None

    def after_sending(self, moves: Iterable[ValveMove]) -> Self:
        return replace(self, commanded={**self.commanded, **{m.valve: m.end for m in moves}})

    def paused(self, time: datetime) -> Self:
        return type(self)(paused_until=time + _PAUSE)


@dataclass(frozen=True)
class Decision:
    action: Literal["keep", "move", "fall_back"]
    fallback: Settings  # where the valves must go now, or else if the twin fails
    reason: str = ""  # for falling back, or for opening early
    moves: tuple[ValveMove, ...] = ()  # in a safe order


def decide(
    site: Site,
    solver: NodalSolver,
    assessment: Assessment,
    advice: Advice,
    advice_state: AdviceState,
    grant: Grant,
    state: ControlState,
) -> tuple[ControlState, Decision]:
    """Return the new state and the decision. Raises `SolveError`.

    Tell the state of the moves that are then sent, with `after_sending`. The cycle that gave
    `advice` and `advice_state` should know of the grant, through `with_grant`.
    """
    site, time = site_in_force(site, advice_state.operators), assessment.time
    advice_state = with_positions(site, assessment, advice_state)
    looking = partial(predictor_for, site, solver, assessment, advice_state)
    check = LiveCheck(looking(expiry(site, time) - time), grant)
    standing = {v: state.commanded.get(v, assessment.settings[v]) for v in grant.ranges}
    cause = _cause_to_fall_back(site, assessment, advice_state, grant)
    if cause or (state.paused_until and time < state.paused_until):
        fallback = check.fallback_for({valve: round(at, 1) for valve, at in standing.items()})
        decision = Decision("fall_back", fallback, cause or "The estimate was in doubt just now.")
        return state.paused(time) if cause else state, decision
    moves: tuple[ValveMove, ...] = ()
    if grant.periods:
        state = _with_tanks_checked(site, looking, grant, state, time)
        state, targets = _planned(site, check, grant, state, time)
        reason = state.early.reason if state.early else ""
    else:
        moves = _granted_moves(advice, grant)
        targets, reason = {**standing, **{move.valve: move.end for move in moves}}, ""
        # Advice keeps its own margin. This is for when its moves are not enough, or not covered.
        if moves and not advice.is_relief and check.likely_deficit(targets) > _TOLERANCE:
            moves, targets = (), standing
        if check.likely_deficit(targets) > _TOLERANCE:
            reason = _short_node(site, check, targets)
            rounded = {valve: round(at, 1) for valve, at in targets.items()}
            moves, targets = (), check.opened(grant.within_ranges(rounded))
        else:
            targets = _with_guarded_valves_open(targets, grant)
    due = {v: to for v, to in targets.items() if _must_move(site, v, to, standing[v], state)}
    if due and not moves:
        now = assessment.estimate.solution
        moves = moves_towards(site, solver, now, standing, due, site.pressure_limits(time))
    fallback = check.fallback_for({valve: round(at, 1) for valve, at in targets.items()})
    return state, Decision("move" if moves else "keep", fallback, reason, moves)


def _cause_to_fall_back(
    site: Site, assessment: Assessment, advice_state: AdviceState, grant: Grant
) -> str:
    if assessment.time >= grant.expires:
        return "Its time is over."
    if site.limits.fire:
        return "Fire mode is on."
    minimum = site.pressure_limits(assessment.time)[0]
    return " ".join(caveats_of(site, assessment, minimum, advice_state.needed_pumps))


def _planned(
    site: Site, check: LiveCheck, grant: Grant, state: ControlState, time: datetime
) -> tuple[ControlState, Settings]:
    """Return the plan's settings for now, opened as far as the live estimate requires."""
    targets = grant.within_ranges(settings_at(grant.periods, max(time, grant.start)))
    if early := state.early if state.early and time < state.early.until else None:
        targets = more_open(targets, early.settings)
    if check.deficit(targets) <= _TOLERANCE:
        return replace(state, early=early), targets
    following = next((period for period in grant.periods if period.start > time), None)
    until = min(time + _STAYS_OPEN, following.start if following else grant.expires)
    if following and following.start <= expiry(site, time):
        # The settings must hold until the watchdogs' deadline, which is in the next period.
        ahead = more_open(targets, grant.within_ranges(following.settings))
        if check.deficit(ahead) <= _TOLERANCE:
            return replace(state, early=EarlyOpening(ahead, until, "")), ahead
    early = EarlyOpening(check.opened(targets), until, _short_node(site, check, targets))
    return replace(state, early=early), early.settings


def _with_tanks_checked(
    site: Site,
    looking: Callable[[timedelta], Predictor],
    grant: Grant,
    state: ControlState,
    time: datetime,
) -> ControlState:
    """Open to the fallback if the plan would take a tank below its reserve and that would help."""
    is_recent = state.tanks_checked and timedelta(0) <= time - state.tanks_checked < _TANKS_EVERY
    if is_recent or not site.network.tanks:
        return state
    state, predictor = replace(state, tanks_checked=time), looking(_TANKS_AHEAD)
    lows = [low for low in outlook_of(predictor, grant.periods).tanks if low.level < low.reserve]
    if not lows:
        return state
    opened = more_open(settings_at(grant.periods, max(time, grant.start)), grant.fallback)
    levels = {low.tank: low.level for low in outlook_of(predictor, [Period(time, opened)]).tanks}
    for low in lows:
        if levels.get(low.tank, low.level) > low.level + _TANK_GAIN:
            tank = quote(site.network.nodes.ids[low.tank.node])
            reason = f"Tank {tank} would fall below its reserve."
            return replace(state, early=EarlyOpening(opened, time + _STAYS_OPEN, reason))
    return state


def _granted_moves(advice: Advice, grant: Grant) -> tuple[ValveMove, ...]:
    """Return the advised moves if the grant covers them all. Some alone might not be safe."""

    def is_covered(move: ValveMove) -> bool:
        if move.valve not in grant.ranges:
            return False
        lowest, highest = grant.ranges[move.valve]  # a valve outside may move towards its range
        return min(lowest, move.start) <= move.end <= max(highest, move.start)

    return advice.steps if all(map(is_covered, advice.steps)) else ()


def _with_guarded_valves_open(targets: Settings, grant: Grant) -> Settings:
    """A valve without a watchdog may have been found tighter than its fallback."""
    return more_open(targets, {v: at for v, at in grant.fallback.items() if not v.has_watchdog})


def _must_move(site: Site, valve: Valve, to: float, stands: float, state: ControlState) -> bool:
    """Before its first command, only a noisy reading tells where a valve stands."""
    sensor = None if valve in state.commanded else position_sensor(site, valve)
    return abs(to - stands) > (position_tolerance(valve, sensor) * 0.75 if sensor else 1e-6)


def _short_node(site: Site, check: LiveCheck, settings: Settings) -> str:
    node = quote(site.network.nodes.ids[check.worst_node(settings)])
    return f"At the present demand, node {node} would not be sure of its minimum pressure."
