"""What the readings leave unexplained, summed over periods that lengthen with their age.

A cycle's innovation e has covariance S from noise, demands and whatever is tracked. Summing
S⁻¹ e and S⁻¹ over cycles loses nothing about a lasting cause, whichever readings were missing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import strmm
from scipy.linalg.lapack import dpstrf

from twin.arrays import Flags, Floats
from twin.estimation.demand.zone_history import Consumption
from twin.estimation.fit.posterior import Estimate
from twin.estimation.fit.robust_weights import inverse_among
from twin.estimation.unknowns.dynamic_states import StateKind
from twin.network.units import DAY

BLOCK_SECONDS = 1800

_KEPT_FOR = 24 * DAY  # the longest test, and a week before it
_RESOLUTION = 0.5  # a period is at most this share of its age long, which leaves about 24 of them
_ROWS_AT_ONCE = 1024  # few enough to stay in the processor's cache
_UNBOUNDED = 30.0  # a tracked unknown soaks up any lasting cause like it, so it is left free
_STORAGE_WEIGHT = 20.0  # puts the error of a tank's gain on the scale of a forecast's, some 7 %
_OUTLIER_NOISE = 0.25  # of its excess: a rejected reading still counts, as 4 sd at most


class ScoreStatistics(NamedTuple):
    """For each cause. Its likeliest size is pull / weight, with variance 1 / weight."""

    pull: Floats
    weight: Floats

    @property
    def score(self) -> Floats:
        """In standard deviations, with the sign of the size."""
        return np.asarray(self.pull / np.sqrt(self.weight))


class Innovations(NamedTuple):
    """S⁻¹ e and S⁻¹. Both are zero for a channel that has not been read."""

    pull: Floats
    precision: Floats

    def with_added_covariance(self, covariance: Floats) -> "Innovations":
        """Return them with a further error of this covariance, the same in every cycle."""
        is_read = self.precision.diagonal() > 0
        known = np.column_stack([self.pull, self.precision])
        both = np.linalg.solve(np.eye(len(self.pull)) + self.precision @ covariance, known)
        both *= is_read[:, None]  # exactly, or rounding would stand for an absent instrument
        return Innovations(both[:, 0].astype(float), (both[:, 1:] + both[:, 1:].T) / 2)

    def plus(self, effect: Floats) -> "Innovations":
        """Return them as if each cycle had also shown this."""
        return Innovations(self.pull + self.precision @ effect, self.precision)

    def without(self, channels: Sequence[int]) -> "Innovations":
        """Return them as if these channels had not been read."""
        at = [channel for channel in channels if self.precision[channel, channel] > 0]
        if not at:
            return self
        gain = self.precision[:, at] @ np.linalg.pinv(self.precision[np.ix_(at, at)], 1e-12)
        pull, precision = (
            self.pull - gain @ self.pull[at],
            self.precision - gain @ self.precision[at],
        )
        pull[at] = precision[at] = precision[:, at] = 0.0
        return Innovations(pull, precision)

    def statistics(self, signatures: Floats) -> ScoreStatistics:
        """Each row of `signatures` is what one unit of a cause adds to the readings."""
        # Rounding leaves crumbs of a cause that is wholly explained away, which must not score.
        precision = self.precision + np.diag(1e-9 * np.abs(self.precision.diagonal()))
        if signatures.dtype == np.float32 and len(signatures) > _ROWS_AT_ONCE and self.pull.any():
            pull, weight = _in_single_precision(signatures, self.pull, precision)
        else:
            pull = signatures @ self.pull
            weight = np.einsum("ij,ij->i", signatures @ precision, signatures)
        return ScoreStatistics(pull, np.maximum(weight, 0.0) + 1e-30)

    def chi_square(self) -> tuple[float, int]:
        """Return eᵀ S⁻¹ e and its degrees of freedom."""
        own = self.precision.diagonal()
        scale = (own > 0) / np.sqrt(np.where(own > 0, own, 1.0))
        system = self.precision * scale * scale[:, None] + 1e-6 * np.eye(len(own))
        pull = self.pull * scale
        return float(pull @ np.linalg.solve(system, pull)), int(np.count_nonzero(scale))


def _in_single_precision(signatures: Floats, pull: Floats, precision: Floats) -> ScoreStatistics:
    """A large network's signatures go through a root of the precision, which keeps their digits."""
    read = np.flatnonzero(precision.diagonal() > 0)
    scale = np.sqrt(precision.diagonal()[read])
    root, pivots, rank, _ = dpstrf(
        precision[np.ix_(read, read)] / scale / scale[:, None], lower=True
    )
    root[:, rank:], order = 0.0, read[pivots - 1]
    root = np.asfortranarray(np.tril(root) * scale[pivots - 1, None], np.float32)
    weight = np.empty(len(signatures))
    for first in range(0, len(signatures), _ROWS_AT_ONCE):
        rows = signatures[first : first + _ROWS_AT_ONCE].take(order, axis=1)
        whitened = strmm(1.0, root, rows.T, lower=True, trans_a=True, overwrite_b=True)
        weight[first : first + _ROWS_AT_ONCE] = np.einsum("ij,ij->j", whitened, whitened)
    return ScoreStatistics((signatures @ pull.astype(np.float32)).astype(float), weight)


@dataclass(frozen=True, eq=False)
class OpenBlock:
    """The cycles since the last half hour."""

    start: float  # in Unix seconds
    readings: Innovations  # by instrument
    zones: Floats  # sums of consumption over the expected, of its size, of its error, and of cycles

    @staticmethod
    def empty(start: float, instruments: int, zones: int) -> "OpenBlock":
        nothing = Innovations(np.zeros(instruments), np.zeros((instruments,) * 2))
        return OpenBlock(start, nothing, np.zeros((4, zones)))

    def zone_excess(self, seconds: float) -> tuple[Floats, Floats]:
        """Return each zone's mean excess, and the size that its errors go with, or infinity."""
        excess, size, volume_sd = self.zones[:-1] / np.maximum(self.zones[-1], 1)
        size = np.hypot(size, _STORAGE_WEIGHT * volume_sd / max(seconds, 1.0))
        return excess, np.where(self.zones[-1] > 0, size, np.inf)

    def with_cycle(
        self,
        estimate: Estimate,
        excess: Floats,
        is_spike: Flags,
        consumption: Consumption,
        is_measured: Flags,
    ) -> "OpenBlock":
        """`is_measured` marks the zones whose every meter was accepted."""
        fitted, observed, zones = estimate.fitted, estimate.observed, estimate.fitted.prior.zones
        tracked = fitted.prior.tracked
        counts = fitted.weights.is_used & observed.is_fresh & ~is_spike
        wild = np.where(fitted.weights.is_outlier, _OUTLIER_NOISE * excess, 0.0)
        reach = _UNBOUNDED * tracked.usual / tracked.deviation
        reach[tracked.places[StateKind.BURST][0]] = 0.0
        covariance = fitted.tangent.covariance(reach, with_parameters=False)
        covariance += np.diag(observed.variance + wild**2 + 1e-12 * covariance.diagonal())
        precision = inverse_among(covariance, counts)
        pull = precision @ np.where(counts, fitted.innovation, 0.0)
        size = consumption.expected + 0.3 * zones.total(zones.base_demand)
        by_zone = [
            consumption.flow - consumption.expected,
            size,
            consumption.volume_sd,
            size * 0 + 1,
        ]
        readings = Innovations(self.readings.pull + pull, self.readings.precision + precision)
        return OpenBlock(self.start, readings, self.zones + np.array(by_zone) * is_measured)


@dataclass(frozen=True, eq=False)
class EvidencePeriod:
    """The innovations of a span of time, over the channels of `FaultSignatures`."""

    start: float
    end: float
    innovations: Innovations
    leak_flows: Mapping[str, float] = field(default_factory=dict)  # they are net of these, by id

    def joined(self, later: "EvidencePeriod") -> "EvidencePeriod":
        share = (self.end - self.start) / (self.end - self.start + later.end - later.start)
        flows = {
            leak: share * self.leak_flows.get(leak, 0) + (1 - share) * later.leak_flows.get(leak, 0)
            for leak in (*self.leak_flows, *later.leak_flows)
        }
        first, second = self.innovations, later.innovations
        both = Innovations(first.pull + second.pull, first.precision + second.precision)
        return EvidencePeriod(self.start, later.end, both, flows)

    def without(self, channels: Sequence[int]) -> "EvidencePeriod":
        return replace(self, innovations=self.innovations.without(channels))


Periods = tuple[EvidencePeriod, ...]  # the newest last


def with_period(periods: Periods, new: EvidencePeriod) -> Periods:
    """Return the series with a new period. Old ones are joined, and the oldest are dropped."""
    kept: list[EvidencePeriod] = []
    for period in (p for p in periods if new.end - _KEPT_FOR < p.end <= new.start):
        if kept and period.end - kept[-1].start <= _RESOLUTION * (new.end - period.end):
            kept[-1] = kept[-1].joined(period)
        else:
            kept.append(period)
    return (*kept, new)


def step_profile(periods: Periods, onset: float) -> Floats:
    """Return the share of each period that lies after `onset`."""
    start, end = np.array([(period.start, period.end) for period in periods]).T
    return np.asarray(np.clip((end - onset) / (end - start), 0.0, 1.0))


def ramp_profile(periods: Periods, onset: float) -> Floats:
    """Return each period's mean of a line that rises from 0 at `onset` to 1 at the series' end."""
    start, end = np.array([(period.start, period.end) for period in periods]).T
    rises = np.maximum(end - onset, 0) ** 2 - np.maximum(start - onset, 0) ** 2
    return np.asarray(rises / (2 * (end - start) * max(end[-1] - onset, 1.0)))
