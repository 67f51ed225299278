"""Gauges that read under the minimum pressure. Until one is known to be faulty, it may be right."""

from dataclasses import replace

import numpy as np

from twin.arrays import Flags, Floats
from twin.errors import some_of
from twin.estimation.faults import (
    Cause,
    Fault,
    Faults,
    confirmed,
    fault_id,
    open_faults,
    with_fault,
)
from twin.estimation.fit.posterior import Estimate
from twin.estimation.unknowns.dynamic_states import StateKind
from twin.network.units import HOUR

LOW_READING_HOLD = 2 * HOUR  # for so long, the band covers a low gauge that nothing else confirms

DISAGREES = 2.0  # m: less is no reason for an alarm, whatever the gauge's noise
_UNUSUAL_USE = 3.0  # sd of a zone's use from its forecast


def low_gauges(estimate: Estimate, minimum: Floats) -> Flags:
    """Mark the gauges that read under their node's `minimum` pressure, against the estimate."""
    instruments, fitted = estimate.fitted.prior.instruments, estimate.fitted
    node = np.where(instruments.is_on_junction, instruments.element, 0)
    values, ground = estimate.observed.values, estimate.solution.network.nodes.elevation[node]
    is_rejected = fitted.weights.is_outlier | ~fitted.weights.is_used
    is_low = (values - ground < minimum[node]) & (values < fitted.point.expected - DISAGREES)
    return np.asarray(instruments.is_on_junction & is_rejected & is_low)


def with_low_readings(faults: Faults, estimate: Estimate, is_low: Flags, now: float) -> Faults:
    """Return the faults with each low gauge suspected at its first reading, and then confirmed."""
    instruments, observed = estimate.fitted.prior.instruments, estimate.observed
    known = {fault.element: fault for fault in open_faults(faults, Cause.LOW_READING)}
    failed = {fault.element for fault in confirmed(faults, Cause.SENSOR)}
    is_zero = np.abs(observed.values - instruments.datum) < DISAGREES
    for at, fault in known.items():
        if observed.is_fresh[at] and not is_low[at] and not (at in failed and is_zero[at]):
            faults = with_fault(faults, fault.ending(now))
    for at in np.flatnonzero(is_low & observed.is_fresh).tolist():
        name = fault_id(Cause.LOW_READING, instruments.tags[at], now)
        fault = known.get(at) or Fault(name, Cause.LOW_READING, at, now, now)
        support = "" if at in failed else _corroboration(estimate, is_low, at)
        excess = observed.values.item(at) - estimate.fitted.point.expected.item(at)
        fault = replace(fault, size=excess, evidence=support, is_confirmed=at in known)
        faults = with_fault(faults, fault)
    return faults


def credible_low_gauges(faults: Faults, now: float) -> list[int]:
    """Return those that are new, or that other readings confirm."""
    low = open_faults(faults, Cause.LOW_READING)
    return [f.element for f in low if f.evidence or now - f.since < LOW_READING_HOLD]


def _corroboration(estimate: Estimate, is_low: Flags, at: int) -> str:
    """Return a sentence on what else shows a loss of pressure in the gauge's zone, or nothing."""
    instruments, zones = estimate.fitted.prior.instruments, estimate.fitted.prior.zones
    fitted, observed = estimate.fitted, estimate.observed
    zone = zones.of_node[instruments.element[at]]
    node = np.where(instruments.is_on_junction, instruments.element, 0)
    is_under = fitted.weights.is_outlier & (observed.values < fitted.point.expected - DISAGREES)
    is_other = (is_under | (is_low & observed.is_dry)) & instruments.is_on_junction
    is_other &= zones.of_node[node] == zone
    is_other[at] = False
    if is_other.any():
        return f"{some_of(instruments.tags[k] for k in np.flatnonzero(is_other))} also reads low."
    if zone < 0:
        return ""
    meters = [instruments.index[zones.meters[k]] for k in np.flatnonzero(zones.boundary[zone])]
    if odd := [instruments.tags[k] for k in meters if fitted.weights.is_outlier[k]]:
        return f"The flow at {some_of(odd)} is also unlike the forecast."
    tracked = fitted.prior.tracked
    own = tracked.places[StateKind.ZONE][0][zone]
    share = fitted.prior.tracked_values(fitted.point.unknowns)[own]
    if abs(share) > _UNUSUAL_USE * tracked.usual[own]:
        return f"Its zone is taking {1 + share:.0%} of the forecast flow."
    return ""
