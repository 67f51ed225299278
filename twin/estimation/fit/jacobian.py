"""How the instruments respond to the unknowns, near one state of the network."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.estimation.unknowns.group_jacobian import GroupJacobian, column_groups
from twin.estimation.unknowns.prior import Prior
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.derivatives.sensitivity import Gradient, Outputs
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver

_NEAR = 0.08  # of the flows; losses go with their square
_NEAR_VALVE = 0.25  # of any one valve's loss
_READING_ERROR = 4.0  # standard deviations


class Iterate(NamedTuple):
    unknowns: Floats
    given: Conditions
    solution: Solution
    expected: Floats  # by instrument
    prior_cost: float  # the unknowns' chi-square


class NetworkJacobian:
    """The costly part of a tangent, which later cycles reuse while the network stays near it.

    Each `of_` is the covariance J P Jᵀ that one part of the unknowns gives the readings.
    """

    def __init__(self, solver: NodalSolver, prior: Prior, at: Iterate) -> None:
        instruments, self.knowledge = prior.instruments, prior.knowledge
        self.prior, self.point, self.linearisation = prior, at, solver.linearise(at.solution)
        self._outputs = Outputs(self.linearisation, *instruments.weights)
        self._whole = None if prior.is_large else self._outputs.gradient()
        self.nodes = GroupJacobian(self._outputs, prior.node_map, self._whole)
        self.slow = self.by_parameters(self.knowledge.spread)
        parts = [
            (
                prior.tracked_slopes(gradient),
                prior.valve_slopes(gradient),
                self.nodes.square_along(gradient, mixing),
                self.slow.square_along(gradient, mixing),
            )
            for mixing, gradient in self.gradients()
        ]
        self.tracked, self.valves, of_nodes, of_slow = map(np.hstack, zip(*parts, strict=True))
        self.along = self.slow.effect(self.knowledge.directions).T
        self.known: Floats = self.along * self.knowledge.explained[:, None]
        self.of_nodes: Floats = (of_nodes + of_nodes.T) / 2
        self.of_parameters: Floats = (of_slow + of_slow.T) / 2 - self.along.T @ self.known

    @property
    def gradient(self) -> Gradient:
        """That of all instruments. A large network's is not kept, and `gradients` costs less."""
        return self._whole or self._outputs.gradient()

    def gradients(self) -> Iterator[tuple[Floats, Gradient]]:
        """Yield the gradients of a few instruments at a time, after the columns that pick them."""
        picking = np.eye(self._outputs.count)
        if self._whole:
            yield picking, self._whole
            return
        for group in column_groups(len(picking)):
            yield picking[:, group], self._outputs.gradient(picking[:, group])

    def by_parameters(self, spread: Floats) -> GroupJacobian:
        """Return the slopes by the parameters, in units of `spread`."""
        unknowns = self.prior.parameter_map(spread, self.point.expected)
        return GroupJacobian(self._outputs, unknowns, self._whole)

    def shared_with(self, other: "NetworkJacobian") -> Floats:
        """Return the covariance that the parameters give these readings with another moment's."""
        return self.slow.product(other.slow) - self.known.T @ other.along

    def has_unknowns_of(self, prior: Prior) -> bool:
        return (
            prior.knowledge is self.knowledge
            and prior.tracked.keys == self.prior.tracked.keys
            and np.array_equal(prior.valve_links, self.prior.valve_links)
        )

    def holds_at(self, prior: Prior, at: Iterate) -> bool:
        then, now = self.point, at
        share = np.full(len(then.given.valve_loss), _NEAR_VALVE)
        # New slopes would be no better for a change that the noise of its reading can explain.
        share[prior.valve_links] += _READING_ERROR * prior.valve_spread * ~prior.is_set_point
        return bool(
            self.has_unknowns_of(prior)
            and abs(prior.demand_noise / self.prior.demand_noise - 1) < _NEAR
            and np.array_equal(then.solution.status, now.solution.status)
            and _is_near(then.solution.flow, now.solution.flow, _NEAR)
            and _is_near(then.given.demand, now.given.demand, 2 * _NEAR)
            and np.all(
                np.abs(now.given.valve_loss - then.given.valve_loss)
                <= share * then.given.valve_loss + 1
            )
        )

    def fitting(self, prior: Prior) -> Prior:
        """This prior, with the spreads that these slopes were scaled by."""
        own = self.prior
        return replace(
            prior,
            demand_noise=own.demand_noise,
            node_spread=own.node_spread,
            unlearned_demand=own.unlearned_demand,
        )


class MeasurementJacobian:
    def __init__(self, slopes: NetworkJacobian, prior: Prior, at: Iterate) -> None:
        self.slopes, self.linearisation = slopes, slopes.linearisation
        self.tracked = slopes.tracked * prior.tracked_scale(at.unknowns)[:, None]
        self.valves, self._parts = slopes.valves * prior.valve_spread[:, None], prior.parts
        self._of_fast = slopes.of_nodes + self.valves.T @ self.valves

    def covariance(self, reach: Floats | None = None, with_parameters: bool = True) -> Floats:
        """Return J P Jᵀ, the innovations' covariance without the sensors' noise.

        `reach` multiplies each tracked unknown's standard deviation.
        """
        tracked = self.tracked if reach is None else self.tracked * reach[:, None]
        covariance: Floats = self._of_fast + tracked.T @ tracked
        return covariance + self.slopes.of_parameters if with_parameters else covariance

    def effect(self, unknowns: Floats) -> Floats:
        """Return J times unknowns."""
        if not unknowns.any():  # where each fit starts
            return np.zeros((self.tracked.shape[1], *unknowns.shape[1:]))
        tracked, nodes, valves, slow = (unknowns[part] for part in self._parts)
        effect: Floats = self.tracked.T @ tracked + self.valves.T @ valves
        return effect + self.slopes.nodes.effect(nodes) + self.slopes.slow.effect(slow)

    def spread(self, weights: Floats, coordinates: Floats | float = 0.0) -> Floats:
        """Return P Jᵀ times weights on the instruments, plus parameters of these `coordinates`."""
        slopes = self.slopes
        slow = slopes.slow.times(weights)
        slow += slopes.knowledge.combined(coordinates - slopes.known @ weights)
        parts = self.tracked @ weights, slopes.nodes.times(weights), self.valves @ weights, slow
        return np.concatenate(parts)


def _is_near(then: Floats, now: Floats, share: float) -> bool:
    return bool(np.abs(now - then).sum() <= share * np.abs(then).sum())
