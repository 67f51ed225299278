"""Checks each instrument's own record for range, stuck values and silence; and its recovery."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats, Records
from twin.estimation.detection.low_readings import credible_low_gauges
from twin.estimation.faults import (
    SENSOR_CAUSES,
    Cause,
    Fault,
    Faults,
    confirmed,
    dismissed,
    fault_id,
    open_faults,
    with_fault,
)
from twin.estimation.fit.posterior import Estimate
from twin.estimation.measurements.instruments import Instruments
from twin.estimation.measurements.validation import SensorHistory, Validator
from twin.network.units import HOUR
from twin.site.sensors.kinds import Sensor

ONE_WAY_REASON = "it reads only forwards, and shows zero when the flow reverses"

_ODD_READINGS = 3
_WET = 3.0  # m: where the rest show more than this, a gauge cannot truly read zero
_LEAST_REPEATS = 8
_LEAST_SILENCE = 2 * HOUR
_PROBATION, _PROBATION_READINGS = 2 * HOUR, 4
_NOISE_MEMORY = 300  # readings
_NOISIEST, _QUIETEST = 400.0, 0.1  # times its variance; it is never quieter than a stated sigma


class Comparison(NamedTuple):
    """Each reading, against what the prior and all the other readings foretell for it."""

    excess: Floats
    variance: Floats


def compare(estimate: Estimate) -> Comparison:
    fitted, observed = estimate.fitted, estimate.observed
    weights, tangent = fitted.weights, fitted.tangent
    own = np.where(weights.is_used, weights.precision.diagonal(), 1.0)
    excess = np.where(weights.is_used, weights.pull / own, observed.values - fitted.point.expected)
    variance = 1 / own - weights.variance
    unused = ~weights.is_used
    if unused.any():
        shared = tangent.covariance()[unused]
        variance[unused] = shared[:, unused].diagonal() - np.sum(
            shared @ weights.precision * shared, 1
        )
    return Comparison(excess, np.maximum(variance, 0.0) + observed.variance)


def with_cycle(
    screen: Validator, history: SensorHistory, estimate: Estimate, compared: Comparison, now: float
) -> SensorHistory:
    """Return the records with this cycle's readings."""
    observed, weights, instruments = estimate.observed, estimate.fitted.weights, screen.instruments
    records = history.records.copy()
    is_fresh, expected = observed.is_fresh, estimate.fitted.point.expected
    is_heard = is_fresh & ~np.isnan(compared.excess)
    excess = np.nan_to_num(compared.excess)
    squares = excess**2 / compared.variance

    strike = np.sign(excess) * weights.is_outlier
    goes_on = strike * records["strikes"] > 0
    records["strikes"][is_fresh] = (strike + records["strikes"] * goes_on)[is_fresh]
    records["struck_since"][is_fresh & ~goes_on] = now
    records["excess"] += is_heard * 0.4 * (excess - records["excess"])

    is_zero = screen.reads_zero(observed.values)
    is_odd = ~screen.is_possible(observed.values) | (
        is_zero & (expected > instruments.datum + _WET)
    )
    records["odd_count"] = np.where(is_fresh & ~is_odd, 0, records["odd_count"] + is_fresh)
    is_new = records["repeats"] == 0
    for name, extreme in (("least_expected", np.fmin), ("most_expected", np.fmax)):
        records[name] = np.where(is_new, expected, extreme(records[name], expected))

    is_well = ~is_odd & (squares < 3.5**2) & ~_is_stuck(screen, records)
    is_unwell = (is_fresh & ~is_well) | (records["silence"] > _longest_silence(records))
    records["well_count"] = np.where(is_unwell, 0, records["well_count"] + is_fresh)
    records["well_since"][records["well_count"] <= 1] = now

    return SensorHistory(records)


def with_noise_learned(
    instruments: Instruments, history: SensorHistory, estimate: Estimate, compared: Comparison
) -> SensorHistory:
    """Return the records with each one's noise nearer to what this calm cycle shows."""
    observed, records = estimate.observed, history.records.copy()
    is_new = observed.is_fresh & estimate.fitted.weights.is_used
    is_new &= ~(instruments.is_held & (records["repeats"] > 0))
    rate = is_new / np.minimum(records["count"] + 10, _NOISE_MEMORY)
    squares = np.minimum(np.nan_to_num(compared.excess) ** 2 / compared.variance, 9)
    scale = records["noise_scale"] * (
        1 + rate * observed.variance / compared.variance * (squares - 1)
    )
    records["noise_scale"] = np.clip(
        scale, np.where(instruments.has_sigma, 1, _QUIETEST), _NOISIEST
    )
    return SensorHistory(records)


def checked(screen: Validator, history: SensorHistory, faults: Faults, now: float) -> Faults:
    """Return the faults with those that the records alone show, and without those that are over."""
    records, tags = history.records, screen.instruments.tags
    failed = confirmed(faults, *SENSOR_CAUSES)
    for fault in failed:
        record = records[fault.element]
        if fault.cause is Cause.ONE_WAY:
            is_over = record["has_reversed"]
        else:
            is_over = (
                record["well_count"] >= _PROBATION_READINGS
                and now - max(record["well_since"], fault.raised) >= _PROBATION
            )
            # A dead meter agrees with the rest at night, so it must first read a flow again.
            is_nearer = abs(record["excess"]) < 0.4 * abs(fault.size) and not record["zero_count"]
            is_over &= not fault.size or is_nearer
        if is_over and not fault.is_verified:
            faults = with_fault(faults, fault.ending(now))
    spared = {fault.element for fault in failed if fault.cause is Cause.SENSOR} | dismissed(
        faults, Cause.SENSOR
    )
    # A gauge that has lost its supply goes on moving a little. A dead one repeats itself.
    confirmed_low = {
        fault.element for fault in open_faults(faults, Cause.LOW_READING) if fault.evidence
    }
    spared |= {
        at
        for at in credible_low_gauges(faults, now)
        if at in confirmed_low or not records["repeats"][at]
    }
    # A review has just found why these are dry, after their readings were counted as odd.
    spared |= {f.element for f in faults if f.cause is Cause.LOW_READING and f.ended == now}
    for at, reason in _evident_faults(screen, records, now):
        if at not in spared:
            spared.add(at)
            same = [f.id for f in open_faults(faults, *SENSOR_CAUSES) if f.element == at]
            name = same[0] if same else fault_id(Cause.SENSOR, tags[at], now)
            faults = with_fault(
                faults, Fault(name, Cause.SENSOR, at, now, now, True, reason=reason)
            )
    return faults


def describe_excess(sensor: Sensor, record: Records, excess: float, is_drifting: bool) -> str:
    """Return the plainest account of an instrument that the rest contradict."""
    amount = np.format_float_positional(abs(excess) / sensor.scale, 3, fractional=False, trim="-")
    size = f"{amount} {sensor.unit} {'high' if excess > 0 else 'low'}"
    value = float(record["value"])
    if sensor.kind == "flow" and abs(value) < 4 * sensor.noise(0.0):
        reason = f"it reads no flow, which is {size} unless its link has been shut"
    elif record["repeats"] >= 3:
        reason = f"it is stuck at {sensor.from_si(value):.6g} {sensor.unit}, now {size}"
    elif (
        not sensor.datum
        and sensor.kind in ("flow", "demand")
        and abs(excess - 2 * value) < 0.2 * abs(value)
    ):
        reason = "it reads the right size with the wrong sign; is it the other way round?"
    elif is_drifting:
        reason = f"it is drifting, and reads {size} against its neighbours"
    else:
        reason = f"it reads {size} against its neighbours"
    return reason


def _evident_faults(screen: Validator, records: Records, now: float) -> Iterator[tuple[int, str]]:
    sensors = screen.instruments.sensors
    is_silent = (records["count"] > 1) & (records["silence"] > _longest_silence(records))
    for at in np.flatnonzero(is_silent).tolist():
        yield at, f"nothing has come from it for {records['silence'][at] / HOUR:.1f} h"
    for at in np.flatnonzero(records["odd_count"] >= _ODD_READINGS).tolist():
        if screen.reads_zero(records["value"])[at]:
            yield at, "it reads zero where its neighbours show pressure"
        else:
            reading = f"{sensors[at].from_si(records['value'][at]):.6g} {sensors[at].unit}"
            yield at, f"it reads {reading}, which is out of range there"
    for at in np.flatnonzero(_is_stuck(screen, records)).tolist():
        reading = f"{sensors[at].from_si(records['value'][at]):.6g} {sensors[at].unit}"
        hours = (now - records["repeated_since"][at]) / HOUR
        yield at, f"it has been stuck at {reading} for {hours:.1f} h"


def _longest_silence(records: Records) -> Floats:
    return np.asarray(np.maximum(_LEAST_SILENCE, 12 * records["interval"]))


def _is_stuck(screen: Validator, records: Records) -> Flags:
    """A coarse or steady instrument repeats itself too, so its own habit sets the bar."""
    repeats, noise = records["repeats"], screen.instruments.noise(records["value"])
    is_long = (repeats >= _LEAST_REPEATS) & (records["stamp"] - records["repeated_since"] >= HOUR)
    if not is_long.any():
        return np.asarray(is_long)
    is_at_rest = screen.is_at_rest(records["value"])
    has_habit = (records["count"] - repeats) * records["interval"] > 24 * HOUR
    has_habit &= ~screen.instruments.is_held  # one that is recorded on change repeats by design
    is_unlike_it = repeats > 4 * records["most_repeats"]
    should_have_moved = records["most_expected"] - records["least_expected"] > 20 * noise
    return np.asarray(is_long & ~is_at_rest & is_unlike_it & (has_habit | should_have_moved))
