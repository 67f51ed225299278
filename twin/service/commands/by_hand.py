"""What valve settings that an operator has chosen would do, and the moves that lead to them."""

import math
from collections.abc import Mapping
from datetime import datetime, timedelta

from pydantic import BaseModel, Field

from twin.advice.control.transition import moves_towards
from twin.advice.live_request import expiry
from twin.advice.operation.data_quality import caveats_of
from twin.advice.operator_actions import site_in_force
from twin.advice.prediction.outlook import Outlook
from twin.advice.preview import foresee
from twin.advice.result import ValveMove
from twin.advice.valves.variables import Settings
from twin.errors import TwinError, did_you_mean, quote
from twin.hydraulics.solver import NodalSolver
from twin.service.commands.sending import unit_of
from twin.service.reports.advice import Move, OutlookReport, Pressures, outlook_report, pressures
from twin.service.reports.cycle_output import CycleOutput
from twin.site.model import Site
from twin.site.valves.binding import Valve

_NOTICED = 0.1  # m of pressure, or of a tank's level
_MOST_MOVES = 2000


class SettingsPreview(BaseModel):
    time: datetime = Field(description="Of the estimate that it was made from")
    moves: list[Move] = Field(description="In a safe order. A valve may come more than once")
    before: Pressures
    after: Pressures
    outlook: OutlookReport = Field(description="For `hold_hours`, with nobody touching the valves")
    risks: list[str] = Field(description="If there are any, sending needs `accept_risk`")


def valve_named(valves: Mapping[str, Valve], link: str) -> Valve:
    if link not in valves:
        raise TwinError(
            f"the site has no adjustable valve {quote(link)}{did_you_mean(link, valves)}"
        )
    return valves[link]


def range_of(valve: Valve) -> tuple[float, float]:
    """Return the lowest and the highest setting that the site file allows."""
    return valve.lowest, valve.highest if math.isfinite(valve.highest) else 1000.0


def check_setting(valve: Valve, setting: float) -> float:
    lowest, highest = range_of(valve)
    if not lowest <= setting <= highest:
        allowed = f"from {lowest:g} to {highest:g} {unit_of(valve)}"
        raise TwinError(f"valve {quote(valve.id)} may be set {allowed}, not to {setting:g}")
    return setting


def preview_settings(
    site: Site, solver: NodalSolver, last: CycleOutput, settings: Settings
) -> tuple[SettingsPreview, tuple[ValveMove, ...]]:
    """Return the preview, and its moves. Raises `SolveError`."""
    assessment, state = last.result.assessment, last.state.advice
    site, time = site_in_force(site, state.operators), assessment.time
    now, present, limits = (
        assessment.estimate.solution,
        assessment.settings,
        site.pressure_limits(time),
    )
    if (
        sum(abs(to - present[valve]) / valve.max_step for valve, to in settings.items())
        > _MOST_MOVES
    ):
        raise TwinError(f"that would take more than {_MOST_MOVES} moves of `max_step`")
    moves = moves_towards(site, solver, now, present, settings, limits)
    span = max(timedelta(hours=site.settings.advice.hold_hours), expiry(site, time) - time)
    untouched, changed = (foresee(site, solver, assessment, s, span, state) for s in ({}, settings))
    after = moves[-1] if moves else now
    risks = _risks(site, untouched, changed)
    if (over := (after.pressure > limits[1]) & (after.pressure > now.pressure + _NOTICED)).any():
        node = quote(site.network.nodes.ids[over.argmax()])
        risks.append(f"Node {node} would be above its maximum pressure.")
    if any(move.end < move.start for move in moves):
        risks += caveats_of(site, assessment, limits[0], state.needed_pumps)
    listed = [
        Move(
            link=move.valve.id,
            present=move.start,
            advised=move.end,
            unit=unit_of(move.valve),
            after=pressures(site, move),
        )
        for move in moves
    ]
    preview = SettingsPreview(
        time=time,
        moves=listed,
        before=pressures(site, now),
        after=pressures(site, after),
        outlook=outlook_report(site, changed),
        risks=risks,
    )
    return preview, moves


def _risks(site: Site, untouched: Outlook, changed: Outlook) -> list[str]:
    """Return a sentence for each limit that would fail, and fail worse than it would anyway."""
    risks, ids = [], site.network.nodes.ids
    worse = (changed.spare < -_NOTICED) & (changed.spare < untouched.spare - _NOTICED)
    if worse.any():
        step = int(worse.argmax())
        node, clock = ids[changed.spare_nodes[step]], changed.times[step].astimezone(site.zone)
        chance = "is likely to" if changed.shortfall else "may"
        risks.append(
            f"Node {quote(node)} {chance} fall below its minimum pressure, from {clock:%a %H:%M}."
        )
    anyway = {low.tank: low.level for low in untouched.tanks}
    risks += [
        f"Tank {quote(ids[low.tank.node])} would fall below its reserve."
        for low in changed.tanks
        if low.level < min(low.reserve, anyway.get(low.tank, math.inf) - _NOTICED)
    ]
    return risks
