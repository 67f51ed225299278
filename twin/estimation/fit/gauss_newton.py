"""The most probable unknowns, by Gauss-Newton in measurement space.

With prior covariance P, Jacobian J and noise variances R, each step solves one
instruments-by-instruments system: x = P Jᵀ (J P Jᵀ + R)⁻¹ (residual + J x).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twin.arrays import Flags, Floats
from twin.errors import SolveError
from twin.estimation.fit.jacobian import Iterate, MeasurementJacobian, NetworkJacobian
from twin.estimation.fit.robust_weights import RobustWeights, inverse_among, weigh
from twin.estimation.measurements.instruments import Observed
from twin.estimation.unknowns.prior import Prior
from twin.hydraulics.solver import NodalSolver

_MOST_STEPS, _FEW_STEPS = 30, 6
_SETTLED = 0.3  # standard deviations
_LONGEST_STEP = 4.0
_STRAIGHT = 0.3  # the share of a step's effect that its tangent may miss, and still be kept
OUTLIER_COST = 25.0  # in chi-square: a wild reading is about as rare as an error of 5 sd
_BENEFIT_OF_DOUBT = 0.2  # of its residual, as a reading's noise while all are believed


@dataclass(frozen=True, eq=False)
class MapFit:
    prior: Prior
    point: Iterate
    tangent: MeasurementJacobian
    innovation: Floats  # each reading less what the prior foretold for it; NaN without one
    noise: Floats  # each reading's variance, were it believed
    weights: RobustWeights
    cost: float

    @property
    def curvature_error(self) -> float:
        """Return the part of its cost that the linear model misses, as at a bound."""
        weights, point = self.weights, self.point
        innovation = np.where(weights.is_used, self.innovation, 0.0)
        residual = (innovation - self.tangent.effect(point.unknowns))[weights.is_used]
        cost = point.prior_cost + residual**2 @ (1 / weights.variance[weights.is_used])
        precision = inverse_among(
            self.tangent.covariance() + np.diag(weights.variance), weights.is_used
        )
        return max(float(cost - innovation @ precision @ innovation), 0.0)

    @cached_property
    def tracked_variance(self) -> Floats:
        return np.asarray(self.prior.tracked.deviation**2 * self._share_left(self.tangent.tracked))

    @property
    def unconfirmed_valves(self) -> dict[int, float]:
        """By link: the share of a valve's estimated setting that rests on its own reading alone."""
        shares = self._share_left(self.tangent.valves)
        return dict(zip(self.prior.valve_links.tolist(), shares.tolist(), strict=True))

    def _share_left(self, slopes: Floats) -> Floats:
        """Return the share of each unknown's variance that the readings have not removed."""
        explained = np.sum(slopes @ self.weights.precision * slopes, axis=1)
        return np.asarray(np.maximum(1 - explained, 0.0))


def fit(
    solver: NodalSolver,
    prior: Prior,
    observed: Observed,
    earlier: NetworkJacobian | None = None,
    believes_all_first: bool = False,
) -> MapFit:
    """Raises `SolveError` only if the prior itself has no steady state.

    Far from the prior the network is so curved that a true reading can look like a lie, which is
    when believing them all first gives the likelier state.
    """
    at = _evaluate(solver, prior, np.zeros(prior.size))
    holds = earlier is not None and earlier.holds_at(prior, at)
    if earlier and not holds and prior.is_large and earlier.has_unknowns_of(prior):
        at = _rough_step(solver, prior, observed, at, earlier)
        # A valve on the point of opening may be shut in the prior, and open in every fit.
        if holds := earlier.holds_at(prior, at):
            at = _evaluate(solver, earlier.fitting(prior), at.unknowns)
    if earlier and holds:
        prior, slopes = earlier.fitting(prior), earlier
    else:
        slopes = NetworkJacobian(solver, prior, at)
    if believes_all_first:
        trusting = _iterate(solver, prior, observed, at, slopes, rejects_outliers=False)
        at, slopes = trusting.point, trusting.tangent.slopes
    return _iterate(solver, prior, observed, at, slopes, rejects_outliers=True)


def fit_near(
    solver: NodalSolver, prior: Prior, observed: Observed, near: MapFit, believes_all_first: bool
) -> MapFit:
    """Return a fit that starts from another of the same readings, whose prior differs a little.

    It takes only a few steps. One that has not settled by then shows it in its `curvature_error`.
    """
    tracked, first = prior.tracked, len(near.prior.tracked.keys)
    found = near.prior.tracked_values(near.point.unknowns)
    values = dict(zip(near.prior.tracked.keys, found.tolist(), strict=True))
    start = np.array(
        [values.get(key, mean) for key, mean in zip(tracked.keys, tracked.mean, strict=True)]
    )
    unknowns = np.append((start - tracked.mean) / tracked.deviation, near.point.unknowns[first:])
    solver.start_from(near.point.solution)
    at = _evaluate(solver, prior, unknowns)
    slopes = NetworkJacobian(solver, prior, at)
    doubted = near.weights.is_outlier & (not believes_all_first)
    trusted = replace(observed, is_used=observed.is_used & ~doubted)
    trusting = _iterate(solver, prior, trusted, at, slopes, False, 2 * _FEW_STEPS)
    at, slopes = trusting.point, trusting.tangent.slopes
    return _iterate(solver, prior, observed, at, slopes, True, _FEW_STEPS)


def _rough_step(
    solver: NodalSolver, prior: Prior, observed: Observed, at: Iterate, stale: NetworkJacobian
) -> Iterate:
    """Old slopes come near enough that new ones are needed only once, where they end."""
    tangent, innovation = MeasurementJacobian(stale, prior, at), observed.values - at.expected
    is_used = observed.is_used & ~np.isnan(innovation)
    step, weights = _solve_linear(prior, tangent, observed.variance, innovation, is_used, True)
    better = _descend(solver, prior, observed, at, tangent, weights, step)
    return better or _evaluate(solver, prior, at.unknowns)


def rough_misfit(solver: NodalSolver, prior: Prior, observed: Observed, near: MapFit) -> float:
    """How much the readings would surprise this prior, if it had the slopes of another fit."""
    innovation = observed.values - _evaluate(solver, prior, np.zeros(prior.size)).expected
    is_used, tangent = observed.is_used & ~np.isnan(innovation), near.tangent
    weights = weigh(tangent.covariance(), observed.variance, innovation, is_used)
    lies = np.count_nonzero(weights.is_outlier | (observed.is_used & ~is_used))
    return float(weights.pull @ np.nan_to_num(innovation)) + OUTLIER_COST * lies


def slopes_without_noise(solver: NodalSolver, fitted: MapFit) -> NetworkJacobian:
    """Slopes that followed the readings' noise would correlate with it, and bias learning.

    A large network's cost as much as the rest of a cycle, and have seldom followed this one's.
    """
    prior = fitted.prior
    if prior.is_large:
        return fitted.tangent.slopes
    unknowns = np.zeros(prior.size)
    unknowns[prior.parts[0]] = fitted.point.unknowns[prior.parts[0]]
    try:
        solver.start_from(fitted.point.solution)
        return NetworkJacobian(solver, prior, _evaluate(solver, prior, unknowns))
    except SolveError:
        return fitted.tangent.slopes


def _evaluate(solver: NodalSolver, prior: Prior, unknowns: Floats) -> Iterate:
    conditions, errors = prior.realise(unknowns)
    solution = solver.solve(conditions)
    expected = prior.expected(solution, errors)
    return Iterate(unknowns, conditions, solution, expected, prior.cost(unknowns))


def _iterate(
    solver: NodalSolver,
    prior: Prior,
    observed: Observed,
    at: Iterate,
    slopes: NetworkJacobian,
    rejects_outliers: bool,
    most_steps: int = _MOST_STEPS,
) -> MapFit:
    tangent = MeasurementJacobian(slopes, prior, at)
    for steps in range(most_steps + 1):
        residual = observed.values - at.expected
        is_used = observed.is_used & ~np.isnan(residual)
        innovation = residual + tangent.effect(at.unknowns)
        noise = observed.variance
        if not rejects_outliers:
            noise = noise + (_BENEFIT_OF_DOUBT * np.nan_to_num(residual)) ** 2
        target, weights = _solve_linear(
            prior, tangent, noise, innovation, is_used, rejects_outliers
        )
        step = target - at.unknowns
        promised = tangent.effect(step)
        # A step that is small beside the prior can still be large beside an exact instrument.
        moved = np.concatenate([step, promised * is_used / np.sqrt(weights.variance)])
        if np.abs(moved).max() < (_SETTLED if steps else 1e-3) or steps == most_steps:
            break
        better = _descend(solver, prior, observed, at, tangent, weights, step)
        if better is None:
            break
        scale = is_used / np.sqrt(weights.variance)
        missed = np.nan_to_num(better.expected - at.expected - promised) * scale
        at, has_arrived = better, np.array_equal(better.unknowns, at.unknowns + step)
        if has_arrived and np.abs(missed).max(initial=0.0) < _SETTLED:
            residual = observed.values - at.expected
            break
        if np.linalg.norm(missed) > max(_STRAIGHT * np.linalg.norm(promised * scale), 1.0):
            tangent = MeasurementJacobian(NetworkJacobian(solver, prior, at), prior, at)
    # A gauge that reads a pressure where no water reaches is contradicted too.
    misfit = np.nan_to_num(residual**2 / observed.variance, nan=np.inf)[observed.is_used]
    cost = at.prior_cost + np.minimum(misfit, OUTLIER_COST).sum()
    return MapFit(prior, at, tangent, innovation, observed.variance, weights, float(cost))


def _solve_linear(
    prior: Prior,
    tangent: MeasurementJacobian,
    noise: Floats,
    innovation: Floats,
    is_used: Flags,
    rejects_outliers: bool,
) -> tuple[Floats, RobustWeights]:
    """Tracked unknowns that would pass a bound are held at it, and the rest found again."""
    tracked, slopes = prior.tracked, tangent.tracked
    lowest, highest = (
        np.array([tracked.lowest, tracked.highest]) - tracked.mean
    ) / tracked.deviation
    is_free, held = np.ones(len(lowest), bool), np.zeros(len(lowest))
    while True:
        covariance = tangent.covariance(1.0 * is_free)
        weights = weigh(covariance, noise, innovation - held @ slopes, is_used, rejects_outliers)
        wanted = np.where(is_free, slopes @ weights.pull, held)
        is_beyond = (wanted < lowest - 0.02) | (wanted > highest + 0.02)
        if not is_beyond.any():
            break
        held[is_beyond], is_free[is_beyond] = np.clip(wanted, lowest, highest)[is_beyond], False
    target = tangent.spread(weights.pull)
    target[prior.parts[0]] = np.clip(wanted, lowest, highest)
    return target, weights


def _descend(
    solver: NodalSolver,
    prior: Prior,
    observed: Observed,
    at: Iterate,
    tangent: MeasurementJacobian,
    weights: RobustWeights,
    step: Floats,
) -> Iterate | None:
    """The longest part of the step that makes the state more probable, if any does."""

    def cost(point: Iterate) -> float:
        misfit = (observed.values - point.expected) ** 2 / weights.variance
        return point.prior_cost + float(misfit[weights.is_used].sum())

    present = cost(at)
    step = step * min(1.0, _LONGEST_STEP / np.abs(step[prior.parts[0]]).max(initial=1e-9))
    for reach in (1.0, 0.4, 0.15, 0.04):
        trial = at.unknowns + reach * step
        for _ in range(3):
            try:
                point = _evaluate(solver, prior, trial)
            except SolveError:
                solver.start_from(at.solution)
                break
            if cost(point) < present:
                return point
            # Exact instruments make a narrow, curved valley. Step back into it before giving up.
            missed = at.expected + reach * tangent.effect(step) - point.expected
            back = tangent.spread(weights.precision @ np.nan_to_num(missed))
            if np.abs(back).max() > reach * np.abs(step).max():
                break
            trial = trial + back
    return None
