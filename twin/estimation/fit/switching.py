"""What may have switched unseen: a controlled link, or a tank that has shut or opened its pipes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from twin.estimation.fit.boundary_conditions import BoundaryConditions
from twin.estimation.fit.gauss_newton import MapFit
from twin.estimation.fit.robust_weights import inverse_among
from twin.hydraulics.conditions import Conditions
from twin.network.controls import Action
from twin.network.kinds import Status

_MOST_LINKS, _MOST_TANKS = 3, 3
_NEAR_ITS_LIMIT = 0.25  # m
_JUST_INSIDE = 0.002  # m


def switched(first: MapFit, situation: BoundaryConditions) -> Iterator[Conditions]:
    """The situation's conditions with one thing switched, the likeliest first."""
    conditions, links = situation.conditions, first.point.solution.network.links
    yield from _with_tanks_switched(first, conditions)
    for link in _by_likelihood(first, situation.unseen_switches)[:_MOST_LINKS]:
        running = Status.ACTIVE if links.status[link] == Status.ACTIVE else Status.OPEN
        status = running if conditions.status[link] == Status.CLOSED else Status.CLOSED
        yield conditions.after([Action(link, status)], links)


def _with_tanks_switched(first: MapFit, conditions: Conditions) -> Iterator[Conditions]:
    """A level's noise hides whether a tank is quite full, or quite empty."""
    network, near = first.point.solution.network, []
    for tank in network.tanks:
        source, floor = tank.node - network.nodes.junction_count, network.nodes.elevation[tank.node]
        for level, inwards in ((tank.min_level, 1), (tank.max_level, -1)):
            room = (conditions.source_head[source] - floor - level) * inwards
            if room < _NEAR_ITS_LIMIT:
                is_shut = room < _JUST_INSIDE / 10
                near.append(
                    (abs(room), source, floor + level + inwards * _JUST_INSIDE * is_shut, is_shut)
                )
    trials = [{source: head} for _, source, head, _ in sorted(near)[:_MOST_TANKS]]
    # Shutting only one of several sends its water to the rest, and so explains nothing.
    if len(all_shut := {source: head for _, source, head, is_shut in near if not is_shut}) > 1:
        trials.append(all_shut)
    for trial in trials:
        heads = conditions.source_head.copy()
        heads[list(trial)] = list(trial.values())
        yield replace(conditions, source_head=heads)


def _by_likelihood(first: MapFit, links: list[int]) -> list[int]:
    """Either way, a switch acts as a flow taken out at one end and put in at the other."""
    if len(links) <= 1:
        return links
    tangent, weights, network = first.tangent, first.weights, first.point.solution.network
    start, end = network.links.start[links], network.links.end[links]
    signatures = np.hstack([g.demand[start] - g.demand[end] for _, g in tangent.slopes.gradients()])
    signatures += first.prior.instruments.flow_weights.tocsr()[links].toarray()
    covariance = tangent.covariance()
    noise = np.diag(first.noise + 1e-10 * covariance.diagonal())
    along = signatures @ inverse_among(covariance + noise, weights.is_used)
    pull = along @ np.nan_to_num(first.innovation)
    scores = pull**2 / (np.einsum("ij,ij->i", along, signatures) + 1e-30)
    # A shut link that cuts nodes off has no slope to show, and only a trial can tell.
    is_dry = np.isnan(first.point.solution.head[[start, end]])
    scores[is_dry.any(axis=0)] = np.inf
    return [links[at] for at in np.argsort(-scores, kind="stable").tolist()]
