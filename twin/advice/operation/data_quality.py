"""What keeps an estimate from carrying advice to throttle."""

from collections.abc import Collection, Iterator

import numpy as np

from twin.arrays import Floats
from twin.errors import some_of
from twin.estimation.fit.posterior import SensorFit
from twin.estimation.result import Assessment
from twin.site.model import Site
from twin.site.sensors.kinds import FLOW_KINDS, HEAD_KINDS, SensorKind

_POOR_FIT_ALLOWANCE = 5.0  # m
_ENOUGH_DAYS = 4.5


def caveats_of(
    site: Site, assessment: Assessment, floor: Floats, needed_pumps: Collection[int] = ()
) -> Iterator[str]:
    """Yield a sentence for each reason not to throttle now."""
    fits, nodes = assessment.estimate.fits, site.network.nodes
    expected = sum(sensor.kind in HEAD_KINDS + FLOW_KINDS for sensor in site.sensors.values())
    if not fits:
        yield "No recent pressure or flow reading has come."
    elif 2 * len(fits) < expected:
        yield f"Only {len(fits)} of {expected} pressures and flows are recent and in use."
    least_head = floor + nodes.elevation
    low = [fit for fit in low_gauges(assessment) if fit.measured < least_head[fit.sensor.element]]
    if _is_poor_fit(assessment):
        yield f"The model cannot explain {some_of(f.sensor.tag for f in fits if f.is_outlier)}."
    elif is_unexplained(site, assessment):
        yield "The model does not fit the readings in most of the network."
    elif low:
        yield f"Gauge {some_of(f.sensor.tag for f in low)} reads below the minimum pressure."
    if needed_pumps:
        names = (site.network.links.ids[link] for link in sorted(needed_pumps))
        yield f"Pump {some_of(names)} has failed, and a tank is running low."
    if bursts := [burst for burst in assessment.bursts if burst.places]:
        yield f"A burst alarm is active near {some_of(nodes.ids[b.places[0][0]] for b in bursts)}."


def history_caveat(days: float) -> list[str]:
    """Return a sentence if the margin for the hours ahead is wide for want of history."""
    if days < 1:
        return ["The twin has not yet seen a whole day of demand, so its margin is very wide."]
    if days < _ENOUGH_DAYS:
        seen = "one day" if round(days) == 1 else f"{days:.0f} days"
        return [f"The twin has seen only {seen} of demand, so its margin is wide."]
    return []


def is_unexplained(site: Site, assessment: Assessment) -> bool:
    """Whether the model contradicts a third of the readings, or fits under half of the network."""
    is_mostly_misfit = 2 * len(assessment.misfit_nodes) > site.network.nodes.junction_count
    return is_mostly_misfit or _is_poor_fit(assessment)


def _is_poor_fit(assessment: Assessment) -> bool:
    fits = assessment.estimate.fits
    return 3 * sum(fit.is_outlier for fit in fits) > len(fits)


def low_gauges(assessment: Assessment) -> list[SensorFit]:
    """Return the gauges that the fit rejects as outliers for reading too low."""
    return [
        fit
        for fit in assessment.estimate.fits
        if fit.is_outlier
        and fit.sensor.kind in (SensorKind.PRESSURE, SensorKind.HEAD)
        and fit.measured < fit.estimated
    ]


def allowance(assessment: Assessment, floor: Floats, low_before: frozenset[str]) -> Floats:
    """By node, the margin for what the estimate may have got wrong outright.

    A gauge that reads low twice running is taken at its word until it is found faulty: a hydrant
    beside it looks just the same, and wasting pressure does less harm than a dry street.
    """
    is_anyone_short = np.any(np.nan_to_num(assessment.estimate.solution.pressure) < floor)
    metres = np.full(
        len(floor), _POOR_FIT_ALLOWANCE * (is_anyone_short and _is_poor_fit(assessment))
    )
    for fit in low_gauges(assessment):
        if fit.sensor.tag in low_before:
            metres[fit.sensor.element] = max(
                metres[fit.sensor.element], fit.estimated - fit.measured
            )
    return metres
