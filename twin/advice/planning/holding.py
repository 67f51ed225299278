"""Advice whose settings hold through a span of hours with nobody touching them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from twin.advice.planning.adviser import advise
from twin.advice.planning.resumable import CountWork
from twin.advice.prediction.demand_envelope import is_large
from twin.advice.prediction.span import HoldSpan
from twin.advice.request import AdviceRequest
from twin.advice.result import Advice, ValveMove
from twin.advice.valves.allowed_settings import with_settings
from twin.advice.valves.position_filter import Position
from twin.advice.valves.variables import Settings, ValveVariables
from twin.arrays import Floats
from twin.errors import SolveError
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site
from twin.site.valves.binding import Valve

# m. Where no setting keeps a minimum, the last few centimetres are not worth opening every valve.
_NOT_WORTH_OPENING = np.array([[0.5], [0.25]])  # at the peak, and at the likely demand
_FEW_MOVES = 12


def attainable(span: HoldSpan, start: Settings, request: AdviceRequest) -> HoldSpan:
    """Return the span without the margins that even wide open valves would not give.

    Until a whole day has been seen, the margin also asks for no more than the site file's settings
    give, since the town has lived with those.
    """
    predictor, scan = span.predictor, span.scan(start)
    has_minimum, now = np.isfinite(span.minimum).any(axis=0), span.spares(scan)
    if span.spare(scan)[has_minimum].min(initial=0.0) >= 0:
        return span
    is_new = predictor.envelope.days_of_history < 1
    if is_new and now[1, has_minimum].min() >= 0 and _are_normal(start, span):
        return span.asking_no_more_than(now)
    bounds = replace(request.valve_bounds, positions={})
    valve_vars = ValveVariables(predictor.valves_at(start), start, bounds)
    widest = span.spares(span.scan(valve_vars.settings(valve_vars.widest)))
    # Settings that fall short are never made worse at the likely demand.
    asked = np.maximum(widest - _NOT_WORTH_OPENING, [np.minimum(now[0], widest[0]), now[1]])
    if is_new:
        normal = {**start, **{valve: valve.normal_setting for valve in valve_vars.valves}}
        usual = now if _are_normal(start, span) else span.spares(span.scan(normal))
        asked[0] = np.minimum(asked[0], usual[0])
    return span.asking_no_more_than(asked)


def _are_normal(settings: Settings, span: HoldSpan) -> bool:
    """Whether they are the site file's settings, as far as the readings of the valves can tell."""
    present, positions = span.predictor.present, span.predictor.uncertainty.positions
    return all(
        positions[valve].may_be_at(valve.normal_setting)
        if valve in positions and at == present[valve]
        else at == valve.normal_setting
        for valve, at in settings.items()
    )


def best_for_span(span: HoldSpan, start: Settings, request: AdviceRequest) -> Advice:
    """Return advice from the settings `start`. Its states are at the peak.

    Flow targets are for the present hour, so a site that has any is searched at the span's start.
    """
    predictor, site, scan = span.predictor, span.predictor.site, span.scan(start)
    state = scan.starts[0] if scan.starts else span.start
    if scan.cases and not site.limits.flows:
        with suppress(SolveError):
            state = predictor.solver.solve(span.critical_cases(scan, 1)[0].conditions)
    positions = request.valve_bounds.positions
    unmoved = {
        valve: at for valve, at in positions.items() if start[valve] == predictor.present[valve]
    }
    request = replace(
        request,
        span=span,
        time=predictor.time_of(span.first),
        valve_bounds=replace(request.valve_bounds, positions=unmoved),
        known_lows=(),
    )
    return advise(site, predictor.solver, state, start, request)


def at_present(
    site: Site,
    solver: NodalSolver,
    now: Solution,
    present: Settings,
    positions: Mapping[Valve, Position],
    advice: Advice,
    floor: Floats,
    count_work: CountWork | None = None,
) -> Advice:
    """Return the advice with its states solved at the present demand. Raises `SolveError`.

    Unless the work is counted, many moves on a large network keep the states between them.
    """
    made, steps, after = dict(present), [], now
    keeps_states = not count_work and is_large(site) and len(advice.steps) > _FEW_MOVES
    solver.start_from(now)
    for step in advice.steps:
        start, made[step.valve], pressure = made[step.valve], step.end, step.pressure
        if count_work:
            count_work(1)
        if step is advice.steps[-1] or not keeps_states:
            conditions = with_settings(site, now.details.conditions, present, positions, made)
            pressure = (after := solver.solve(conditions)).pressure
        steps.append(ValveMove(step.valve, start, step.end, pressure))
    margin = advice.margin
    if margin is not None:  # what each node has to spare stays as it was found
        with np.errstate(invalid="ignore"):
            shift = (after.pressure - floor) - (advice.after.pressure - advice.floor)
        margin = margin + np.nan_to_num(shift, posinf=0.0, neginf=0.0)
    return replace(
        advice,
        present=present,
        settings=made,
        before=now,
        after=after,
        floor=floor,
        margin=margin,
        steps=tuple(steps),
    )
