"""Turns the evidence of a calm half hour into knowledge of the model's lasting errors."""

from dataclasses import replace

import numpy as np

from twin.estimation.estimator import Estimate
from twin.estimation.evidence import Block, Residue
from twin.estimation.memory import Memory
from twin.network.units import DAY, HOUR

_SHORTEST_MEMORY, _LONGEST_MEMORY = 2 * HOUR, 14 * DAY
_DEMAND_NOISE_LIMITS = 0.1, 1.5
_DEMAND_NOISE_PACE = 0.01


def learn(memory: Memory, estimate: Estimate, block: Block, seconds: float) -> Memory:
    """`block` must have been gathered with the knowledge that `memory` still holds."""
    prior, noise = estimate.fitted.prior, np.sqrt(estimate.observed.variance)
    own = block.precision.diagonal()
    if not own.any():
        return memory
    # Errors that last for hours make each block worth less than it claims.
    lasting = np.maximum(memory.habits.instruments[-1] - 1, 0) / np.where(own > 0, own, np.inf)
    pull, precision = Residue(block.pull, block.precision).doubting(np.diag(lasting))
    squares, mixes = np.linalg.eigh(precision * noise * noise[:, None])
    is_kept = squares > 1e-8 * float(squares.max(initial=1.0))
    root, mixes = np.sqrt(squares[is_kept]), mixes[:, is_kept]
    jacobian = estimate.fitted.tangent.slow / memory.knowledge.spread[:, None]
    slopes = jacobian @ (mixes * root / noise[:, None])
    # The first lessons were drawn from a poor model, so they are soon forgotten.
    span = min(max(memory.seconds_learned / 2, _SHORTEST_MEMORY), _LONGEST_MEMORY)
    before = memory.knowledge
    after = before.taught(
        prior.parameters, slopes, (pull * noise) @ mixes / root, np.exp(-seconds / span)
    )
    explained = (after.mean - before.mean) @ jacobian
    blocks = tuple(replace(b, pull=b.pull - b.precision @ explained) for b in memory.inquiry.blocks)
    return replace(
        memory,
        knowledge=after,
        inquiry=replace(memory.inquiry, blocks=blocks),
        seconds_learned=memory.seconds_learned + seconds,
    )


def better_demand_noise(share: float, estimate: Estimate) -> float:
    """A small step towards the share that makes this cycle's readings most probable."""
    weights, covariance = estimate.fitted.weights, estimate.fitted.tangent.of_nodes
    found, expected = (
        weights.pull @ covariance @ weights.pull,
        np.sum(weights.precision * covariance),
    )
    excess = min(float(found - expected) / max(float(expected), 1.0), 4.0)
    return float(np.clip(share * (1 + _DEMAND_NOISE_PACE * excess), *_DEMAND_NOISE_LIMITS))
