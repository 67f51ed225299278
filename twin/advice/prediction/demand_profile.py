"""Each demand group's usual day, from its history, and how far a day may differ from it."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from twin.arrays import Floats, Indices
from twin.estimation.flow_history import SLOT_SECONDS, FlowHistory
from twin.network.units import DAY, HOUR
from twin.text.calendar import Calendar

_SLOTS_A_DAY = DAY // SLOT_SECONDS
_LONGEST_GAP = 5  # slots that are filled in, so that hourly cycles make a whole history
_HALF_LIFE = 7 * _SLOTS_A_DAY  # of a day's weight
_USUAL_SD = 0.06  # of one day's demand from the usual day, as a share, until that is measured
_USUAL_CORRELATION = 0.75  # between two groups
_UNSEEN_SD = 0.3  # at a time of day that has no history
_PRIOR_DAYS = 0.5  # the weight of the usual errors
_OTHER_DAY_SHIFT = 2 * HOUR // SLOT_SECONDS  # between the peaks of working days and of days off
_DAILY_CHANCE = 0.4  # the deviation of a whole day's mean, against that of one moment
# Of the variance of the usual day itself. The rest is covered already, since settings are fitted
# to the highest of several quarter hours, each with its own error.
_PROFILE_ERROR_SHARE = 0.5
_MOST_COLUMNS = 64
# Squared deviations between the two kinds of day, which are 1 by chance. A day has about ten
# independent errors, and chance passes each limit in one group of twenty or fewer.
_ALIKE_ALL_DAY, _ALIKE_AT_WORST = 2.0, 12.0


class _ErrorShape(NamedTuple):
    """Errors grow with the flow, and have two more parts."""

    fixed: float  # one that does not vanish with the flow, against the part at the mean flow
    hours: float  # a rise may come early or late, by this much times the relative deviation


_USUAL_SHAPE = _ErrorShape(0.15, 0.75)
_SHAPES = [_ErrorShape(fixed, hours) for fixed in (0.15, 0.5, 1.5) for hours in (0.0, 1.0, 3.0)]


@dataclass(frozen=True, eq=False)
class DemandProfile:
    """Arrays are by the quarter hours from the open one on, by groups, in m³/s."""

    expected: Floats
    highest: Floats  # on the days of the history
    scale: Floats  # what a relative error of one amounts to
    widening: Floats  # how much wider the errors are for want of history
    errors: Floats  # groups by columns, whose squares sum to the covariance of relative errors
    days: float  # of history behind the least known time of day, averaged over the demand


def demand_profile(history: FlowHistory, modelled: Floats, calendar: Calendar) -> DemandProfile:
    """Return the profile for as many quarter hours as the model's own demand is given for.

    What is learned is the departure from the model, so the model's patterns count where they are
    right. Working days and days off are learned apart, unless they have been seen to be alike.
    """
    flow, past_model = (_without_short_gaps(part) for part in history.series())
    past, ahead = len(flow), len(modelled)
    clock, is_day_off = _local_slots(history.slot - past + 1, past + ahead - 1, calendar)
    departure, weight = flow - past_model, 0.5 ** (np.arange(past)[::-1] / _HALF_LIFE)
    cell = clock + _SLOTS_A_DAY * is_day_off  # the time of day and the kind of day
    if _are_days_alike(flow, departure, cell[:past]):
        cell = clock
    usual, count, highest = _by_cell(departure, cell[:past], weight)

    residual = departure - usual[cell[:past]]
    with np.errstate(invalid="ignore", divide="ignore"):  # one day alone has no residual
        seen = count[cell[:past]]
        residual *= np.sqrt(seen / np.where(seen > 1.1, seen - 1, np.nan))
    shape = _likeliest_shape(residual, flow - np.nan_to_num(residual))
    relative = residual / _scale(flow - np.nan_to_num(residual), shape)
    errors = _error_columns(relative, seen)

    own, other = cell[past - 1 :], (cell[past - 1 :] + _SLOTS_A_DAY) % (2 * _SLOTS_A_DAY)
    is_own, days = count[own] > 0, np.where(count[own] > 0, count[own], count[other])
    # With no day of this kind seen yet, the other kind's peaks may come earlier or later.
    by_kind = np.nan_to_num(usual, nan=-np.inf).reshape(2, _SLOTS_A_DAY, -1)
    shifted = maximum_filter1d(by_kind, 2 * _OTHER_DAY_SHIFT + 1, axis=1, mode="wrap")
    unseen = _mean(departure) * (_mean(departure).sum() > 0)
    expected = modelled + np.where(is_own, usual[own], np.where(days > 0, usual[other], unseen))
    most = modelled + np.where(is_own, highest[own], shifted.reshape(usual.shape)[other])

    scale = _scale(expected, shape)
    deviation = np.linalg.norm(errors, axis=1)
    # A last day that was higher than chance explains, as in hot weather, is taken to go on.
    excess = _mean(relative[-_SLOTS_A_DAY:]) - _DAILY_CHANCE * deviation
    expected += excess.clip(0) * scale.clip(0)
    widening = np.where(
        days > 0,
        np.sqrt(1 + _PROFILE_ERROR_SHARE / days.clip(1)),
        np.maximum(_UNSEEN_SD / deviation, 1),
    )
    share = np.abs(expected).sum(axis=0)
    known = (count[own] + count[other]).min(axis=0) @ share / (share.sum() or 1)
    return DemandProfile(
        expected,
        np.where(days > 0, most, expected),
        scale,
        widening,
        errors,
        float(known) if share.any() else np.inf,
    )


def _are_days_alike(flow: Floats, departure: Floats, cell: Indices) -> bool:
    """Whether days off differ from working days by no more than chance, in every group."""
    usual, count, _ = _by_cell(departure, cell, np.ones(len(cell)))
    is_known = count.any(axis=0)
    if not is_known.any() or count[:, is_known].min() < 1.5:
        return False
    usual, count, residual = (own[:, is_known] for own in (usual, count, departure - usual[cell]))
    clock = cell % _SLOTS_A_DAY
    scale = np.abs(_scale(flow[:, is_known] - np.nan_to_num(residual), _USUAL_SHAPE))
    size = _by_cell(scale, clock, np.ones(len(cell)))[0][:_SLOTS_A_DAY] + 1e-12
    unbiased = residual**2 * count[cell] / (count[cell] - 1)
    variance = _mean(unbiased / size[clock] ** 2) * size**2 + 1e-24
    (working, off), counts = np.split(usual, 2), np.split(count, 2)
    squares = (working - off) ** 2 / (variance * (1 / counts[0] + 1 / counts[1]))
    return bool(squares.mean(axis=0).max() < _ALIKE_ALL_DAY and squares.max() < _ALIKE_AT_WORST)


def _without_short_gaps(series: Floats) -> Floats:
    is_known, slots = ~np.isnan(series), np.arange(len(series))[:, None]
    before = np.maximum.accumulate(np.where(is_known, slots, 0))
    after = np.minimum.accumulate(np.where(is_known, slots, len(series) - 1)[::-1])[::-1]
    first, last = (np.take_along_axis(series, at, axis=0) for at in (before, after))
    between = first + (last - first) * (slots - before) / np.maximum(after - before, 1)
    return np.where(after - before <= _LONGEST_GAP, between, np.nan)


def _local_slots(first: int, count: int, calendar: Calendar) -> tuple[Indices, Indices]:
    """Return each quarter hour's number within the local day, and 1 if that is a day off."""

    def offset(slot: int) -> int:
        local = datetime.fromtimestamp(slot * SLOT_SECONDS, calendar.zone)
        return int((local.utcoffset() or timedelta()).total_seconds()) // SLOT_SECONDS

    slots = first + np.arange(count)
    is_steady = offset(first) == offset(first + count - 1)
    local = slots + (offset(first) if is_steady else np.array([offset(s) for s in slots.tolist()]))
    day, clock = np.divmod(local, _SLOTS_A_DAY)
    dates = (date(1970, 1, 1) + timedelta(number) for number in range(day.min(), day.max() + 1))
    is_off = [own.weekday() in calendar.weekend or calendar.is_holiday(own) for own in dates]
    return clock, np.array(is_off, np.intp)[day - day.min()]


def _by_cell(values: Floats, cell: Indices, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each cell's weighted mean, its effective count of days, and its highest value."""
    weights = weight[:, None] * ~np.isnan(values)
    is_in_cell = (cell == np.arange(2 * _SLOTS_A_DAY)[:, None]).astype(float)
    total, squares = is_in_cell @ weights, is_in_cell @ weights**2
    highest = np.full(total.shape, -np.inf)
    np.fmax.at(highest, cell, values)
    with np.errstate(invalid="ignore"):
        mean = is_in_cell @ (weights * np.nan_to_num(values)) / total
        return mean, np.nan_to_num(total**2 / squares), highest


def _mean(series: Floats) -> Floats:
    return np.asarray(np.nansum(series, axis=0) / np.isfinite(series).sum(axis=0).clip(1))


def _likeliest_shape(residual: Floats, usual: Floats) -> _ErrorShape:
    """Return what the errors go with, by maximum likelihood."""
    if np.count_nonzero(np.isfinite(residual).any(axis=1)) < 2 * _SLOTS_A_DAY:
        return _USUAL_SHAPE
    share = _mean(np.abs(usual))

    def improbability(shape: _ErrorShape) -> float:
        scale = np.where(np.isnan(residual), np.nan, _scale(usual, shape))
        spread = np.log(_mean((residual / scale) ** 2) + 1e-12) + _mean(np.log(scale**2))
        return float(spread @ share)

    return min(_SHAPES, key=improbability)


def _scale(flow: Floats, shape: _ErrorShape) -> Floats:
    """Return what errors are in proportion to. It has the sign of the group's mean flow."""
    mean, slots = _mean(flow), np.arange(len(flow))
    hourly_change = flow[(slots + 2).clip(max=len(flow) - 1)] - flow[(slots - 2).clip(0)]
    level = np.hypot(flow, shape.fixed * _mean(np.abs(flow)) + 1e-9) / np.hypot(1, shape.fixed)
    timing = np.nan_to_num(hourly_change) * shape.hours
    return np.asarray(np.hypot(level, timing) * np.where(mean < 0, -1, 1))


def _error_columns(relative: Floats, days: Floats) -> Floats:
    """Return a factor of the errors' covariance. It is drawn towards the usual errors."""
    is_known, groups = np.isfinite(relative), relative.shape[1]
    weight = np.where(is_known, 1 - 1 / days.clip(1), 0.0) / _SLOTS_A_DAY
    total = np.sqrt(1 + weight.sum(axis=0) / _PRIOR_DAYS)
    measured = (np.nan_to_num(relative) * np.sqrt(weight / _PRIOR_DAYS) / total)[
        is_known.any(axis=1)
    ]
    common = _USUAL_SD * np.sqrt(_USUAL_CORRELATION) / total
    own = _USUAL_SD * np.sqrt(1 - _USUAL_CORRELATION) / total
    if groups <= _MOST_COLUMNS:
        return np.asarray(np.linalg.qr(np.vstack([measured, common, np.diag(own)]), "r")).T
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(measured) + groups, _MOST_COLUMNS))
    sums = measured.T @ signs[groups:] + own[:, None] * signs[:groups]
    return np.column_stack([common, sums / np.sqrt(_MOST_COLUMNS)])
