"""How the heads would still vary together at some moment, once all a site's sensors had spoken."""

from dataclasses import replace
from datetime import datetime

import numpy as np
from scipy import sparse

from twin.arrays import Floats, Indices
from twin.estimation.faults import is_sound
from twin.estimation.fit.posterior import Estimate
from twin.estimation.fit.robust_weights import weigh
from twin.estimation.state.estimator_state import EstimatorState
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.step import assess
from twin.hydraulics.solver import NodalSolver


class HeadCovariance:
    """It needs no readings: near one state, what a sensor tells does not depend on its value."""

    def __init__(
        self, setup: EstimatorSetup, solver: NodalSolver, state: EstimatorState, time: datetime
    ) -> None:
        """Raises `SolveError` if the model has no steady state then."""
        unread = assess(setup, solver, state, None, {}, time).assessment.estimate
        instruments, tangent, expected = (
            setup.instruments,
            unread.fitted.tangent,
            unread.fitted.point.expected,
        )
        works = is_sound(state.faults, len(instruments))
        weights = weigh(
            tangent.covariance(),
            instruments.noise(expected) ** 2,
            np.zeros(len(instruments)),
            works & np.isfinite(expected),
        )
        self._estimate = Estimate(replace(unread.fitted, weights=weights), unread.observed)
        self.is_supplied = np.isfinite(unread.solution.head)

    def draws(self) -> Floats:
        """Columns C, by node, with C Cᵀ the covariance: exactly if few, else on average."""
        return self._heads(self._estimate.posterior_columns())

    def with_nodes(self, nodes: Indices) -> Floats:
        """The exact covariance of every head with each of these, by one adjoint and one solve."""
        fitted = self._estimate.fitted
        prior, tangent, slopes = fitted.prior, fitted.tangent, self._slopes(nodes)
        slow = prior.parts[3]
        slopes[slow] = prior.knowledge.narrow(prior.knowledge.narrow(slopes[slow]))
        slopes -= tangent.spread(fitted.weights.precision @ tangent.effect(slopes))
        return self._heads(slopes)

    def _slopes(self, nodes: Indices) -> Floats:
        """Of these heads, by the unknowns."""
        fitted, network = self._estimate.fitted, self._estimate.solution.network
        prior, count = fitted.prior, len(nodes)
        chosen = sparse.coo_array(
            (np.ones(count), (nodes, np.arange(count))), shape=(len(network.nodes), count)
        )
        gradient = fitted.tangent.linearisation.gradient(
            chosen, sparse.coo_array((len(network.links), count))
        )
        unread = np.zeros((len(prior.instruments), count))
        parameters = prior.parameter_map(prior.knowledge.spread, fitted.point.expected)
        return np.vstack(
            [
                prior.tracked_slopes(gradient)
                * prior.tracked_scale(fitted.point.unknowns)[:, None],
                prior.node_map.slopes(gradient, unread),
                prior.valve_slopes(gradient) * prior.valve_spread[:, None],
                parameters.slopes(gradient, unread),
            ]
        )

    def _heads(self, unknowns: Floats) -> Floats:
        fitted = self._estimate.fitted
        change = fitted.prior.change(unknowns, fitted.point.unknowns, fitted.point.given)
        return fitted.tangent.linearisation.respond(change).head
