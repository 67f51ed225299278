"""The tanks and pumps of one cycle."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from twin.advice.assets.pumps import LastPumps, PumpStatus, not_run_since, pump_statuses
from twin.advice.assets.tanks import TankStatus, forecast_levels, tank_statuses
from twin.estimation.result import Assessment, FindingKind, FindingState
from twin.hydraulics.solver import NodalSolver
from twin.network.units import HOUR
from twin.site.model import Site

_FORECAST_LIFE = timedelta(minutes=30)
_LONGEST_GAP = timedelta(hours=2)  # after it, a stop may have had a cause that has passed
_OFF_COURSE = 0.02  # of a tank's range


@dataclass(frozen=True)
class AssetStatus:
    time: datetime
    tanks: tuple[TankStatus, ...] = ()
    pumps: tuple[PumpStatus, ...] = ()
    stopped_pumps: frozenset[int] = frozenset()  # the links of those that fail to run or deliver
    forecast_time: datetime | None = None
    pumps_left_off: frozenset[int] = frozenset()  # those, and any whose station has not run since

    def needed_pumps(self, site: Site) -> frozenset[int]:
        """Return the stopped pumps if, without them, a tank is at its reserve or soon will be.

        Otherwise they are only left off in the hours ahead. Operators often run pumps at other
        hours and levels than the model has.
        """
        soon = site.settings.alarms.tank_warning_hours * HOUR
        is_needed = any(t.level < t.reserve or t.seconds_until_reserve < soon for t in self.tanks)
        return self.stopped_pumps if is_needed else frozenset()


def asset_status(
    site: Site,
    solver: NodalSolver,
    assessment: Assessment,
    last: AssetStatus | None,
    looks_ahead: bool = True,
    shut: Collection[int] = (),
) -> AssetStatus:
    """Return how tanks and pumps stand. The `shut` links are closed for planned work."""
    time, solution = assessment.time, assessment.estimate.solution
    if not site.network.tanks and not site.network.pumps:
        return AssetStatus(time)
    before, seconds = None, site.model_seconds(time)
    if last and last.time <= time <= last.time + _LONGEST_GAP:
        levels = {tank.node: solution.pressure.item(tank.node) for tank in site.network.tanks}
        levels |= {each.tank.node: each.level for each in last.tanks}
        before = LastPumps(int((time - last.time).total_seconds()), last.pumps, levels)
    pumps = pump_statuses(site, solution, seconds, before, shut)
    stopped = {pump.link for pump in pumps if pump.fault} | _without_flow(site, assessment)
    left_off = stopped | not_run_since(site, pumps, last.pumps_left_off if last else ())
    status = AssetStatus(
        time, tank_statuses(site, solution), pumps, frozenset(stopped), None, frozenset(left_off)
    )
    if not looks_ahead or not status.tanks:
        return status
    if last and (carried := _with_last_forecast(status, last)):
        return carried
    forecasts = forecast_levels(
        site,
        solver,
        solution,
        seconds,
        lambda later: assessment.demand_at(time + timedelta(seconds=later)),
        {*stopped, *shut},
    )
    tanks = tuple(replace(each, forecast=forecasts.get(each.tank.node)) for each in status.tanks)
    return replace(status, tanks=tanks, forecast_time=time)


def _without_flow(site: Site, assessment: Assessment) -> set[int]:
    return {
        site.network.links.index[finding.element]
        for finding in assessment.findings
        if finding.kind is FindingKind.PUMP and finding.state is FindingState.CONFIRMED
    }


def _with_last_forecast(status: AssetStatus, last: AssetStatus) -> AssetStatus | None:
    """Return the status with the last forecast, if that is recent and the tanks are on course."""
    made, age = last.forecast_time, (status.time - last.time).total_seconds()
    if made is None or age < 0 or status.time - made >= _FORECAST_LIFE:
        return None
    running = [[pump.is_running for pump in each.pumps] for each in (status, last)]
    if status.stopped_pumps != last.stopped_pumps or running[0] != running[1]:
        return None
    tanks = []
    for now, before in zip(status.tanks, last.tanks, strict=True):
        if before.forecast is None:
            return None
        if abs(now.level - before.forecast.level_at(age)) > _OFF_COURSE * now.range:
            return None
        tanks.append(replace(now, forecast=before.forecast.later(age)))
    return replace(status, tanks=tuple(tanks), forecast_time=made)
