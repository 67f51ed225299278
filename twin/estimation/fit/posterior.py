"""A cycle's estimate, and how sure it is."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twin.arrays import Floats
from twin.estimation.fit.gauss_newton import MapFit
from twin.estimation.measurements.instruments import Observed
from twin.estimation.unknowns.information_filter import DRAWS, fixed_signs
from twin.hydraulics.derivatives.sensitivity import Linearisation, SolutionChange
from twin.hydraulics.solution import Solution
from twin.site.sensors.kinds import Sensor

_MOST_EXACT_UNKNOWNS = 300
_DRAWS_AT_ONCE = DRAWS // 3  # in a large network
# Ratios of variances. A head's sd follows its gauge's noise, which so may change it by 7 %. The
# meters' noise and the tracked unknowns vary from cycle to cycle, but move the sd far less.
# Among a large network's hundreds of gauges, one always varies as much.
_NEAR_FOR_GAUGES, _NEAR = 1.15, 1.5
_BY_CHANCE = 2


@dataclass(frozen=True)
class SensorFit:
    sensor: Sensor
    measured: float
    estimated: float  # what it should read, with its learned error
    is_outlier: bool


@dataclass(frozen=True, eq=False)
class Estimate:
    """The uncertainties cost more than the estimate, so they are worked out when asked for."""

    fitted: MapFit
    observed: Observed
    doubt: Floats | None = None  # by node: the sd of its head that rival explanations add
    alike: "Estimate | None" = None  # an earlier one, whose linearised uncertainty serves for it
    doubt_below: Floats | None = None  # the part of `doubt` that could lower the head

    @staticmethod
    def after(last: "Estimate | None", fitted: MapFit, observed: Observed) -> "Estimate":
        alike = last and (last.alike or last)
        return Estimate(fitted, observed, None, alike if alike and alike._serves(fitted) else None)

    def _serves(self, other: MapFit) -> bool:
        """Whether a fit has the same slopes, and is about as sure of each reading and unknown."""
        own = self.fitted
        is_gauge = own.prior.instruments.is_head & (not own.prior.is_large)
        then, now = (_variances_that_count(fitted) for fitted in (own, other))
        return (
            other.tangent.slopes is own.tangent.slopes
            and np.array_equal(other.weights.is_used, is_used := own.weights.is_used)
            and _is_near(
                then[is_used],
                now[is_used],
                np.where(is_gauge, _NEAR_FOR_GAUGES, _NEAR)[is_used],
            )
            and _is_near(own.tracked_variance, other.tracked_variance, _NEAR)
        )

    def with_doubt(self, doubt: Floats, below: Floats) -> "Estimate":
        if not doubt.any():
            return self
        return replace(self, doubt=doubt, doubt_below=below, alike=self.alike or self)

    @property
    def solution(self) -> Solution:
        return self.fitted.point.solution

    @cached_property
    def fits(self) -> tuple[SensorFit, ...]:
        """Of the pressures and flows in use."""
        fitted, sensors = self.fitted, self.fitted.prior.instruments.sensors
        columns = self.observed.values, fitted.point.expected, fitted.weights.is_outlier
        every = map(SensorFit, sensors, *(column.tolist() for column in columns))
        return tuple(fit for fit, used in zip(every, self.observed.is_used, strict=True) if used)

    @cached_property
    def spread(self) -> SolutionChange:
        """Its columns, summed in quadrature, make the remaining uncertainty.

        A large network's has only a third of the draws that give `head_sd`, in single precision.
        """
        if self.alike:
            return self.alike.spread
        if not self.fitted.prior.is_large:
            return self._change(self.posterior_columns())
        columns = self.posterior_columns(slice(_DRAWS_AT_ONCE))
        columns *= (DRAWS / _DRAWS_AT_ONCE) ** 0.5
        parts = vars(self._change(columns)).items()
        return SolutionChange(**{n: own.astype(np.float32) for n, own in parts if own is not None})

    @cached_property
    def head_sd(self) -> Floats:
        return self.published_sd(self.linear_head_sd)

    @property
    def head_sd_below(self) -> Floats:
        """In m: `head_sd`, without the explanations that could only raise the head."""
        if self.doubt_below is None:
            return self.head_sd
        return np.asarray(np.minimum(self.head_sd, np.hypot(self.linear_head_sd, self.doubt_below)))

    @property
    def linear_head_sd(self) -> Floats:
        """In m, if the explanation that was fitted is the right one."""
        return np.where(np.isnan(self.solution.head), np.nan, self._deviations[0])

    def published_sd(self, linear: Floats) -> Floats:
        """Return the heads' sd with the rival explanations, and within what is possible.

        A head lies between the ground and the highest head, whatever a tangent at a nearly shut
        valve may say.
        """
        solution = self.solution
        widest = np.maximum(np.nanmax(solution.head) - solution.network.nodes.elevation, 10.0) / 2
        return np.asarray(
            np.minimum(linear if self.doubt is None else np.hypot(linear, self.doubt), widest)
        )

    @property
    def flow_sd(self) -> Floats:
        return self._deviations[1]

    @cached_property
    def demand_sd(self) -> Floats:
        """At a source, of its inflow."""
        return self._deviations[2]

    @cached_property
    def _deviations(self) -> tuple[Floats, Floats, Floats]:
        if self.alike:
            return self.alike._deviations
        variances = self._variances(self.spread)
        if self.fitted.prior.is_large:
            variances *= _DRAWS_AT_ONCE / DRAWS
            for first in range(_DRAWS_AT_ONCE, DRAWS, _DRAWS_AT_ONCE):
                group = slice(first, first + _DRAWS_AT_ONCE)
                variances += self._variances(self._change(self.posterior_columns(group)))
        count = len(self.solution.head)
        head, demand, flow = np.split(np.sqrt(variances), [count, 2 * count])
        return head, flow, demand

    def _variances(self, spread: SolutionChange) -> Floats:
        """Return those of the heads, the outflows and the flows, one after the other."""
        response = self.fitted.tangent.linearisation.respond(spread)
        outflow = np.asarray(self.solution.network.outflow @ response.flow)
        return np.concatenate([_squares(own) for own in (response.head, outflow, response.flow)])

    def _change(self, columns: Floats) -> SolutionChange:
        return self.fitted.prior.change(
            columns, self.fitted.point.unknowns, self.fitted.point.given
        )

    def posterior_columns(self, draws: slice = slice(None)) -> Floats:
        """Return columns C with C Cᵀ the unknowns' covariance: exactly if few, else on average."""
        prior, tangent, weights = self.fitted.prior, self.fitted.tangent, self.fitted.weights
        slow, count = prior.parts[3], len(weights.variance)
        if prior.size <= _MOST_EXACT_UNKNOWNS:
            unknowns, noise = np.split(np.eye(prior.size + count), [prior.size])
            removed = prior.knowledge.narrowing(unknowns[slow])
        else:
            signs = fixed_signs(slow.start, 1), fixed_signs(prior.parameters.size, 0)
            unknowns = np.vstack([own[:, draws] for own in signs]) * DRAWS**-0.5
            noise = fixed_signs(count, 2)[:, draws] * DRAWS**-0.5
            removed = prior.knowledge.narrowing_of_draws[:, draws]
        heard = tangent.effect(unknowns) - tangent.slopes.along.T @ removed
        heard += np.sqrt(weights.variance)[:, None] * noise
        unknowns -= tangent.spread(weights.precision @ heard, removed)
        return unknowns


def deviations(linearisation: Linearisation, spread: SolutionChange) -> tuple[Floats, Floats]:
    """The standard deviations of every head and flow."""
    response = linearisation.respond(spread)
    return np.sqrt(_squares(response.head)), np.sqrt(_squares(response.flow))


def _squares(columns: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", columns, columns))


def _variances_that_count(fitted: MapFit) -> Floats:
    """Of a large network's hundreds of readings, one or two are often outliers by chance."""
    is_chance = fitted.prior.is_large and np.count_nonzero(fitted.weights.is_outlier) <= _BY_CHANCE
    return fitted.noise if is_chance else fitted.weights.variance


def _is_near(then: Floats, now: Floats, ratio: Floats | float) -> bool:
    return bool(np.all((now <= ratio * then) & (then <= ratio * now)))
