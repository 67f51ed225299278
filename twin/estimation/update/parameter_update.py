"""Turns the evidence of a calm half hour into knowledge of the model's lasting errors."""

from dataclasses import replace

import numpy as np

from twin.arrays import Floats
from twin.estimation.detection.hypotheses import SHORT_WINDOWS
from twin.estimation.detection.innovations import Innovations
from twin.estimation.fit.jacobian import NetworkJacobian
from twin.estimation.fit.posterior import Estimate
from twin.estimation.state.estimator_state import EstimatorState
from twin.network.units import DAY, HOUR

_SHORTEST_MEMORY, _LONGEST_MEMORY = 2 * HOUR, 28 * DAY
_LONGEST_STEP = 0.25  # beyond it a loss is too curved for one linear step, which then overshoots
_NOISE_LIMITS, _WANDER_LIMITS = (0.1, 1.5), (0.03, 1.5)
_NOISE_PACE, _WANDER_PACE = 0.01, 0.05


def learn(
    state: EstimatorState,
    estimate: Estimate,
    at: NetworkJacobian,
    block: Innovations,
    seconds: float,
) -> EstimatorState:
    """`block` must have been gathered with the knowledge that `state` still holds."""
    prior, noise = estimate.fitted.prior, np.sqrt(estimate.observed.variance)
    own = block.precision.diagonal()
    if not own.any():
        return state
    # Errors that last for hours make each block worth less than it claims.
    lasting = np.maximum(state.variances.sensors[SHORT_WINDOWS - 1] - 1, 0) / np.where(
        own > 0, own, np.inf
    )
    block = block.with_added_covariance(np.diag(lasting))
    squares, mixes = np.linalg.eigh(block.precision * noise * noise[:, None])
    is_kept = squares > 1e-8 * float(squares.max(initial=1.0))
    root, mixes = np.sqrt(squares[is_kept]), mixes[:, is_kept]
    mixing = mixes * root / noise[:, None]
    # The first hours were fitted with a poor model, so they are soon forgotten. Later the memory is
    # long, so that a slow leak stands out before it is absorbed.
    age = state.seconds_learned
    span = min(max(age / 2 * max(age / (2 * DAY), 1.0), _SHORTEST_MEMORY), _LONGEST_MEMORY)
    before = state.knowledge
    surprise = (block.pull * noise) @ mixes / root
    if not prior.is_large:  # there it would cost a solve, and each parameter moves less
        surprise /= max(_step_length(at, block) / _LONGEST_STEP, 1.0)
    kept = np.exp(-seconds / span)
    after = before.updated(
        prior.parameters, at.by_parameters, mixing, surprise, kept, prior.is_large
    )
    return replace(
        state,
        knowledge=after,
        seconds_learned=state.seconds_learned + seconds,
    )


def _step_length(at: NetworkJacobian, block: Innovations) -> float:
    """Return the most that the block would change a log friction, or a demand as a share."""
    pull, known = block.with_added_covariance(at.of_parameters).pull, at.knowledge
    step = at.slow.times(pull) - known.combined(at.known @ pull)
    errors = at.prior.parameters.errors(known.spread * step)
    return float(max(np.abs(errors.log_friction).max(), np.abs(errors.demand).max()))


def better_demand_noise(share: float, estimate: Estimate) -> float:
    weights = estimate.fitted.weights
    excess = _excess(weights.pull, weights.precision, estimate.fitted.tangent.slopes.of_nodes)
    return float(np.clip(share * (1 + _NOISE_PACE * excess), *_NOISE_LIMITS))


def better_demand_wander(share: float, block: Innovations, covariance: Floats) -> float:
    excess = _excess(block.pull, block.precision, covariance)
    return float(np.clip(share * (1 + _WANDER_PACE * excess), *_WANDER_LIMITS))


def _excess(pull: Floats, precision: Floats, covariance: Floats) -> float:
    """By what share the readings vary more, in the way of this covariance, than was expected."""
    found, expected = float(pull @ covariance @ pull), float(np.sum(precision * covariance))
    return min((found - expected) / max(expected, 1.0), 4.0)
