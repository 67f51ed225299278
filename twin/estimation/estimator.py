"""The most probable unknowns, by Gauss-Newton in measurement space.

With whitened unknowns z, Jacobian J and noise variances R, each step solves one
sensors-by-sensors system: z = Jᵀ (J Jᵀ + R)⁻¹ (residual + J z).
"""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Flags, Floats
from twin.errors import SolveError
from twin.estimation.measurements import Measurements
from twin.estimation.prior import Prior
from twin.hydraulics.sensitivity import Change, Linearisation
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.site.sensors import Sensor

_MOST_STEPS = 20
_SETTLED = 0.05  # standard deviations
_LONGEST_STEP = 4.0
_SURPRISE = 3.5  # standard deviations; a reading further than this from the rest loses its vote
_PRICE_OF_A_LIE = 25.0  # squared standard deviations
_MOST_EXACT_UNKNOWNS = 400
_DRAWS = 128  # gives a standard deviation to about 6 %


@dataclass(frozen=True)
class Fit:
    sensor: Sensor
    measured: float
    estimated: float  # NaN for a gauge on a cut-off node
    is_outvoted: bool


@dataclass(frozen=True, eq=False)
class Estimate:
    solution: Solution
    head_sd: Floats
    flow_sd: Floats
    spread: Change  # its columns, summed in quadrature, make the remaining uncertainty
    fits: tuple[Fit, ...]


@dataclass(frozen=True, eq=False)
class _Iterate:
    unknowns: Floats
    solution: Solution
    linearisation: Linearisation
    jacobian: Floats
    variance: Floats
    precision: Floats


def estimate(solver: NodalSolver, prior: Prior, measurements: Measurements) -> Estimate:
    """Raises `SolveError` only if the prior itself has no steady state."""

    def is_outvoted(fitted: _Iterate) -> Flags:
        return np.asarray(fitted.variance > 10 * measurements.variance)

    def improbability(fitted: _Iterate) -> float:
        misfit = measurements.residuals(fitted.solution) ** 2 / measurements.variance
        return float(fitted.unknowns @ fitted.unknowns + np.minimum(misfit, _PRICE_OF_A_LIE).sum())

    best = _fit(solver, prior, measurements, np.zeros(prior.size), is_wary=True)
    if is_outvoted(best).any():
        # Far from the prior the network is so curved that a true reading can look like a lie.
        # So also try believing them all first, and keep whichever story is more probable.
        trusting = _fit(solver, prior, measurements, best.unknowns, is_wary=False)
        other = _fit(solver, prior, measurements, trusting.unknowns, is_wary=True)
        best = min(best, other, key=improbability)
    spread = prior.change(_posterior_columns(best.jacobian, best.variance, best.precision))
    head_sd, flow_sd = deviations(best.linearisation, spread)
    head_sd[np.isnan(best.solution.head)] = np.nan
    fits = map(
        Fit,
        measurements.sensors,
        measurements.values.tolist(),
        measurements.expected(best.solution).tolist(),
        is_outvoted(best).tolist(),
    )
    return Estimate(best.solution, head_sd, flow_sd, spread, tuple(fits))


def _fit(
    solver: NodalSolver, prior: Prior, measurements: Measurements, unknowns: Floats, is_wary: bool
) -> _Iterate:
    solution = solver.solve(prior.conditions(unknowns))
    for steps in range(_MOST_STEPS + 1):
        linearisation = solver.linearise(solution)
        gradient = linearisation.gradient(measurements.head_weights, measurements.flow_weights)
        jacobian = prior.jacobian(gradient)
        innovation = measurements.residuals(solution) + jacobian @ unknowns
        judged = innovation if is_wary else np.zeros(len(innovation))
        variance, precision = _weigh(jacobian @ jacobian.T, measurements.variance, judged)
        step = jacobian.T @ (precision @ innovation) - unknowns
        at = _Iterate(unknowns, solution, linearisation, jacobian, variance, precision)
        # A step that is small beside the prior can still be large beside an exact sensor.
        moved = np.concatenate([step, jacobian @ step / np.sqrt(variance)])
        if np.abs(moved).max() < _SETTLED or steps == _MOST_STEPS:
            break
        better = _descend(solver, prior, measurements, at, step)
        if better is None:
            break
        unknowns, solution = better
    return at


def deviations(linearisation: Linearisation, spread: Change) -> tuple[Floats, Floats]:
    """The standard deviations of every head and flow."""
    response = linearisation.respond(spread)
    return np.linalg.norm(response.head, axis=1), np.linalg.norm(response.flow, axis=1)


def _weigh(explained: Floats, noise: Floats, innovation: Floats) -> tuple[Floats, Floats]:
    """Heavy-tailed noise: returns each reading's variance, and the inverse of their covariance.

    A reading is judged against what the prior and all the others predict for it, because the
    model can bend far enough to hide a liar's own residual. The worst goes first, since one
    liar makes its neighbours look wrong too.
    """
    # The floor keeps two very exact sensors on one element from making the system singular.
    variance = noise + 1e-10 * np.diag(explained)
    is_judged = np.zeros(len(noise), bool)
    while True:
        scale = 1 / np.sqrt(np.diag(explained) + variance)
        both = np.outer(scale, scale)
        precision = np.linalg.inv((explained + np.diag(variance)) * both) * both
        surprise = np.where(is_judged, 0.0, (precision @ innovation) ** 2 / np.diag(precision))
        if surprise.max(initial=0.0) <= _SURPRISE**2:
            return variance, precision
        worst = np.argmax(surprise)
        variance[worst] += (
            surprise[worst] * (surprise[worst] / _SURPRISE**2 - 1) / precision[worst, worst]
        )
        is_judged[worst] = True


def _descend(
    solver: NodalSolver, prior: Prior, measurements: Measurements, at: _Iterate, step: Floats
) -> tuple[Floats, Solution] | None:
    """The longest part of the step that makes the state more probable, if any does."""

    def cost(unknowns: Floats, solved: Solution) -> float:
        misfit = measurements.residuals(solved) ** 2 / at.variance
        return float(unknowns @ unknowns + misfit.sum())

    present, residuals = cost(at.unknowns, at.solution), measurements.residuals(at.solution)
    step = step * min(1.0, _LONGEST_STEP / np.abs(step).max())
    for reach in (1.0, 0.4, 0.15, 0.04):
        trial, promised = at.unknowns + reach * step, residuals - reach * at.jacobian @ step
        for _ in range(3):
            try:
                solved = solver.solve(prior.conditions(trial))
            except SolveError:
                solver.start_from(at.solution)
                break
            if cost(trial, solved) < present:
                return trial, solved
            # Exact sensors make a narrow, curved valley. Step back into it before giving up.
            back = at.jacobian.T @ (at.precision @ (measurements.residuals(solved) - promised))
            if np.abs(back).max() > reach * np.abs(step).max():
                break
            trial = trial + back
    return None


def _posterior_columns(jacobian: Floats, variance: Floats, precision: Floats) -> Floats:
    """Columns C with C Cᵀ the posterior covariance: exactly if it is small, else on average."""
    count, size = jacobian.shape
    if size <= _MOST_EXACT_UNKNOWNS:
        unknowns, noise = np.split(np.eye(size + count), [size])
    else:
        # Fixed seeds make a replay repeat, and keep the bands from flickering between cycles.
        unknowns, noise = (
            np.random.default_rng(seed).choice([-1.0, 1.0], (rows, _DRAWS)) / np.sqrt(_DRAWS)
            for seed, rows in enumerate((size, count))
        )
    heard = jacobian @ unknowns + np.sqrt(variance)[:, None] * noise
    return np.asarray(unknowns - jacobian.T @ (precision @ heard))
