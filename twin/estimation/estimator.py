"""The most probable unknowns, by Gauss-Newton in measurement space.

With whitened unknowns z, Jacobian J and noise variances R, each step solves one
sensors-by-sensors system: z = Jᵀ (J Jᵀ + R)⁻¹ (residual + J z).
"""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats
from twin.errors import SolveError
from twin.estimation.measurements import Measurements
from twin.estimation.prior import Prior
from twin.hydraulics.sensitivity import Change, Linearisation
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.site.sensors import Sensor

_MOST_STEPS = 15
_SETTLED = 0.02  # standard deviations of the prior
_LONGEST_STEP = 4.0
_SURPRISE = 3.5  # standard deviations; a reading further than this from the rest loses its vote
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


def estimate(solver: NodalSolver, prior: Prior, measurements: Measurements) -> Estimate:
    """Raises `SolveError` only if the prior itself has no steady state."""
    unknowns = np.zeros(prior.size)
    solution = solver.solve(prior.conditions(unknowns))
    for steps in range(_MOST_STEPS + 1):
        linearisation = solver.linearise(solution)
        gradient = linearisation.gradient(measurements.head_weights, measurements.flow_weights)
        jacobian = prior.jacobian(gradient)
        innovation = measurements.residuals(solution) + jacobian @ unknowns
        variance, precision = _weigh(jacobian @ jacobian.T, measurements.variance, innovation)
        step = jacobian.T @ (precision @ innovation) - unknowns
        if np.abs(step).max() < _SETTLED or steps == _MOST_STEPS:
            break
        better = _descend(solver, prior, measurements, variance, unknowns, step, solution)
        if better is None:
            break
        unknowns, solution = better
    spread = prior.change(_posterior_columns(jacobian, variance, precision))
    head_sd, flow_sd = deviations(linearisation, spread)
    head_sd[np.isnan(solution.head)] = np.nan
    is_outvoted = variance > 10 * measurements.variance
    fits = map(
        Fit,
        measurements.sensors,
        measurements.values.tolist(),
        measurements.expected(solution).tolist(),
        is_outvoted.tolist(),
    )
    return Estimate(solution, head_sd, flow_sd, spread, tuple(fits))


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
    solver: NodalSolver,
    prior: Prior,
    measurements: Measurements,
    variance: Floats,
    unknowns: Floats,
    step: Floats,
    solution: Solution,
) -> tuple[Floats, Solution] | None:
    """The longest part of the step that makes the state more probable, if any does."""

    def cost(at: Floats, solved: Solution) -> float:
        return float(at @ at + np.sum(measurements.residuals(solved) ** 2 / variance))

    present = cost(unknowns, solution)
    step = step * min(1.0, _LONGEST_STEP / np.abs(step).max())
    for reach in (1.0, 0.5, 0.2, 0.05):
        trial = unknowns + reach * step
        try:
            solved = solver.solve(prior.conditions(trial))
        except SolveError:
            solver.start_from(solution)
            continue
        if cost(trial, solved) < present:
            return trial, solved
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
