"""How probable the readings of a few moments are, if some links are unlike the model.

Each moment is fitted in full. The fits share their friction, their demand shares and their gauge
offsets, so the marginal likelihood is that of all the readings together. That is what tells a gauge
that reads 2 m low at all hours from a shut pipe that costs 2 m only at the peak.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from twin.arrays import Flags, Floats
from twin.estimation.detection.innovations import Innovations
from twin.estimation.faults import Cause
from twin.estimation.fit.gauss_newton import MapFit
from twin.estimation.fit.robust_weights import inverse_among
from twin.estimation.measurements.instruments import Observed
from twin.estimation.unknowns.dynamic_states import StateKind
from twin.hydraulics.derivatives.sensitivity import Gradient
from twin.network.units import HOUR

STRAINED = 1.5  # times the stated variances: about twice the error of such an estimate

# Sensor errors, as the sd in metres of a gauge's and as a share of a meter's reading.
_SMALL, _GROSS = (2.0, 0.1), (20.0, 1.0)
_SMALL_ODDS, _SPIKE_ODDS = -3.0, -7.0  # one sensor in 20; one reading in 1,000
_TRACKED_CORRELATION, _TRACKED_SECONDS = 0.8, 8 * HOUR  # of a zone's demand, say, between moments
# How far the pressure behind a regulator is unknown, in m: at the first moment, and then at each
# other, since a night setting is some 5 to 10 m under the day's.
_REGULATED = (15.0, 5.0, 5.0, 5.0)
_TRUST = 30  # degrees of freedom: the stated variances are right to about a quarter


class SensorVerdict(NamedTuple):
    cause: Cause
    excess: float
    log_odds: float


class JointFit:
    """Arrays are by moment and then by instrument, in one axis."""

    def __init__(
        self,
        fits: Sequence[MapFit],
        readings: Sequence[Observed],
        times: Sequence[float],
        sensor_odds: Floats,
        is_forward_only: Flags,
    ) -> None:
        """`sensor_odds` are the log prior odds of each one's fault.

        `is_forward_only` marks the meters that have never read a reverse flow.
        """
        self.fits, self.readings, self.sensors = fits, readings, dict[int, SensorVerdict]()
        instruments = self._instruments = fits[0].prior.instruments
        self._values = np.nan_to_num([observed.values for observed in readings])
        innovation = np.concatenate([fitted.innovation for fitted in fits])
        is_offered = np.concatenate([observed.is_used for observed in readings])
        self._is_used = is_offered & ~np.isnan(innovation)
        self._innovation = np.where(self._is_used, innovation, 0.0)
        covariance = _joint_covariance(fits, times)
        noise = np.concatenate([observed.variance for observed in readings])
        covariance += np.diag(noise + 1e-9 * np.abs(covariance.diagonal()))
        self.precision = inverse_among(covariance, self._is_used)
        used = np.ix_(self._is_used, self._is_used)
        self.log_likelihood = -np.linalg.slogdet(covariance[used])[1] / 2
        self.log_likelihood += sum(map(_regulator_gain, fits, _REGULATED))
        self._rows = np.arange(len(noise)).reshape(len(fits), -1).T  # by instrument
        self._unblamed = self.precision @ self._innovation, self.precision.copy()
        self._explain_sensors(sensor_odds, is_forward_only)
        self.pull = self.precision @ self._innovation
        self.freedom = int(np.count_nonzero(self.precision.diagonal()))
        self.chi_square = max(float(self.pull @ self._innovation), 0.0)
        self.chi_square += sum(fitted.curvature_error for fitted in fits)
        # Student's t, since real errors are often all larger than they are said to be.
        self.log_likelihood -= (self.freedom + _TRUST) / 2 * math.log1p(self.chi_square / _TRUST)
        # A gauge has to be faulty to read a pressure with no supply, or none with a supply.
        expected = np.array([fitted.point.expected for fitted in fits])
        is_lost = (is_offered & ~self._is_used).reshape(expected.shape).any(axis=0)
        is_dry = np.array([observed.is_dry for observed in readings])
        is_dead = (is_dry & (expected > instruments.datum + _SMALL[0])).any(axis=0)
        self.log_likelihood += np.maximum(sensor_odds, -30) @ (2.0 * is_lost + is_dead)
        self.log_likelihood -= math.log(_GROSS[0]) * np.count_nonzero(is_offered & ~self._is_used)

    @property
    def variance(self) -> float:
        """By how much the errors that are left exceed their stated variances."""
        return max((self.chi_square + _TRUST) / (self.freedom + _TRUST), 1.0)

    @property
    def unblamed(self) -> Innovations:
        """The innovations before any is blamed on a sensor."""
        return Innovations(*(part / self.variance for part in self._unblamed))

    @property
    def worst(self) -> int:
        """The instrument whose readings fit worst."""
        pull, precision = self._unblamed
        squares = pull**2 / np.maximum(precision.diagonal(), 1e-300)
        return int(np.argmax(squares[self._rows].sum(axis=1)))

    def signatures(self, of: Callable[[MapFit, Floats, Gradient], Floats]) -> Floats:
        """Return causes by readings. `of` gives them for each of a moment's `gradients`."""
        dtype = np.float32 if self.fits[0].prior.is_large else float
        parts = (of(fit, *some) for fit in self.fits for some in fit.tangent.slopes.gradients())
        whole, first = np.zeros((0, 0)), 0
        for part in parts:
            whole = whole if first else np.empty((len(part), len(self.pull)), dtype)
            whole[:, first : (first := first + part.shape[1])] = part
        return whole

    def _explain_sensors(self, odds: Floats, is_forward_only: Flags) -> None:
        """Give the likeliest sensor error to its sensor, until none is more likely than not."""
        instruments, rows, count = self._instruments, self._rows, len(self.fits)
        predicted = self._values - self._innovation.reshape(count, -1)
        flow = np.maximum(np.abs(self._values), np.abs(predicted)).max(axis=0)
        flow += 5 * instruments.noise(flow)
        small, gross = (
            np.where(instruments.is_head, m, s * flow) ** 2 for m, s in (_SMALL, _GROSS)
        )
        # A meter's error goes with its flow; a failed gauge's is mostly the same at all moments.
        shape = np.where(instruments.is_head, 1.0, self._values / flow).T
        alike = np.where(instruments.is_head, 0.99, 0.5)[:, None, None]
        load = np.sqrt([fitted.tangent.slopes.of_nodes.diagonal() for fitted in self.fits]).T
        load /= np.maximum(load.max(axis=1, keepdims=True), 1e-12)
        errors = [
            gross[:, None, None] * (alike + (1 - alike) * np.eye(count)),
            small[:, None, None] * shape[:, :, None] * shape[:, None, :],
            # A large customer beside it, whom the model lacks, moves a gauge with the hour.
            small[:, None, None] * load[:, :, None] * load[:, None, :] * (1 + np.eye(count)),
            *(gross[:, None, None] * np.diag(one) for one in np.eye(count)),
        ]
        priors = np.array([odds, *np.full((2 + count, len(odds)), _SPIKE_ODDS)])
        priors[1], priors[2] = _SMALL_ODDS, np.where(instruments.is_on_junction, odds, -np.inf)
        is_zero = instruments.reads_no_flow(self._values).T & self._is_used[rows]
        covariances = np.array(errors)
        while len(odds):
            pull = self.precision @ self._innovation
            own, pulls = self.precision[rows[:, :, None], rows[:, None, :]], pull[rows]
            widening = np.eye(count) + own @ covariances
            shrunk = covariances @ np.linalg.inv(widening)
            narrowing = np.linalg.slogdet(widening)[1] / 2
            gains = np.einsum("mi,omij,mj->om", pulls, shrunk, pulls) / 2 - narrowing + priors
            option, at = map(int, np.unravel_index(np.argmax(gains), gains.shape))
            zeros = [
                (self._as_false_zeros(meter, is_zero[meter], pull, is_forward_only[meter]), meter)
                for meter in np.flatnonzero(is_zero.any(axis=1) & np.isfinite(priors[0])).tolist()
            ]
            (gain, rest, cause), meter = max(
                zeros, key=lambda z: z[0][0] + odds[z[1]], default=((-np.inf, 0.0, Cause.SENSOR), 0)
            )
            if gain + odds[meter] > max(gains[option, at], 0.0):
                chosen = rows[meter][is_zero[meter]]
                inverse = np.linalg.pinv(self.precision[np.ix_(chosen, chosen)])
                excess = float(np.mean(inverse @ pull[chosen]))
                self.sensors[meter] = SensorVerdict(cause, excess, gain + odds[meter])
                self.precision -= self.precision[:, chosen] @ inverse @ self.precision[chosen]
                self.precision[chosen] = self.precision[:, chosen] = 0.0
                self.log_likelihood += rest + odds[meter]
                priors[0, meter] = -np.inf
            elif gains[option, at] > 0:
                if option == 0:
                    excess = (shrunk[0, at] @ pulls[at])[self._is_used[rows[at]]][-1]
                    self.sensors[at] = SensorVerdict(Cause.SENSOR, excess, gains[0, at])
                along = self.precision[:, rows[at]]
                self.precision -= along @ shrunk[option, at] @ along.T
                self.log_likelihood += priors[option, at] - narrowing[option, at]
                priors[slice(None) if option == 0 else option, at] = -np.inf
            else:
                return

    def _as_false_zeros(
        self, meter: int, is_zero: Flags, pull: Floats, is_forward_only: bool
    ) -> tuple[float, float, Cause]:
        """Return the log likelihood ratio of a meter that reads zero while water passes.

        Also return the part of it that is not in the chi-square, and the kind of fault.
        """
        chosen = self._rows[meter][is_zero]
        own = self.precision[np.ix_(chosen, chosen)]
        inverse = np.linalg.pinv(own)
        excess, deviation = inverse @ pull[chosen], np.sqrt(np.abs(inverse.diagonal()))
        noise = self._instruments.noise(np.zeros(len(self._rows)))[meter]
        # A sound meter reads about zero only by chance. A faulty one does so for certain.
        rest = float(-np.linalg.slogdet(own * (2 * noise) ** 2)[1] / 2)
        rest = max(rest, 0.0)
        reverse = float(log_ndtr(excess / np.maximum(deviation, 1e-12)).sum())
        is_always = bool(np.array_equal(is_zero, self._is_used[self._rows[meter]]))
        if is_forward_only and (not is_always or reverse > -1):
            return rest + reverse + excess @ pull[chosen] / 2, rest + reverse, Cause.ONE_WAY
        if is_zero[-1] and np.all(np.abs(excess) > 3 * deviation):
            return rest + excess @ pull[chosen] / 2, rest, Cause.SENSOR
        return -np.inf, 0.0, Cause.SENSOR


def _regulator_gain(fitted: MapFit, usual: float) -> float:
    """Return what the log likelihood gains if throttled links keep the heads within `usual` m.

    The prior of a loss coefficient is so wide that it puts a district with one inlet anywhere
    within 100 m. That would count against each boundary that is shut, and for any that leaks.
    """
    prior = fitted.prior
    is_read = prior.instruments.is_on_junction & fitted.weights.is_used & ~fitted.weights.is_outlier
    slopes = fitted.tangent.tracked[prior.tracked.places[StateKind.LOSS][0]][:, is_read]
    if not slopes.size:
        return 0.0
    _, sizes, shapes = np.linalg.svd(slopes, full_matrices=False)
    return float(np.log1p((sizes * np.abs(shapes).max(axis=1) / usual) ** 2).sum() / 2)


def _joint_covariance(fits: Sequence[MapFit], times: Sequence[float]) -> Floats:
    """Return the covariance of all the moments' innovations, without the sensors' noise."""
    count = len(fits[0].innovation)
    blocks = np.zeros((len(fits), count, len(fits), count))
    for a, first in enumerate(fits):
        blocks[a, :, a] = first.tangent.covariance()
        for b, second in enumerate(fits[:a]):
            blocks[a, :, b] = first.tangent.slopes.shared_with(second.tangent.slopes)
            if first.prior.tracked.keys == second.prior.tracked.keys:
                alike = _TRACKED_CORRELATION * math.exp(
                    -abs(times[a] - times[b]) / _TRACKED_SECONDS
                )
                blocks[a, :, b] += alike * first.tangent.tracked.T @ second.tangent.tracked
            blocks[b, :, a] = blocks[a, :, b].T
    return blocks.reshape(len(fits) * count, -1)
