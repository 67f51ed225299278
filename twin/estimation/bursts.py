"""Follows a burst once it is raised: where it is, how large, and whether it has ended."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from twin.arrays import Floats
from twin.errors import some_of
from twin.estimation.assessment import Burst
from twin.estimation.causes import Causes
from twin.estimation.diagnosis import Finding
from twin.estimation.evidence import Residue, Support
from twin.network.model import Network
from twin.network.units import M3H

_OPEN_FOR = timedelta(hours=48)  # after which it is part of how the network is
_MOST_PLACES = 60
_NEAR = 250.0  # m along the pipes
_FIRST_WEIGHT = 0.5  # its first evidence is read off the tangent of a network without it
_KEPT = 0.96  # of the evidence so far, with each block
_ELSEWHERE = 5.0  # standard deviations: it has not ended, but was misplaced
_ENDED = 8.0  # log likelihood


@dataclass(frozen=True, eq=False)
class Leak:
    since: datetime
    node: int
    flow: float
    places: tuple[tuple[int, float], ...]
    support: Support  # by junction
    gone: float = 0.0  # the evidence that it has ended

    def is_open(self, time: datetime) -> bool:
        return time - self.since < _OPEN_FOR

    @property
    def has_ended(self) -> bool:
        return self.gone > _ENDED

    @cached_property
    def flow_sd(self) -> float:
        nodes, chances = map(np.array, zip(*self.places, strict=True))
        pull, weight = (part[nodes] for part in self.support)
        return float(
            np.sqrt(
                chances @ ((pull / weight - self.flow) ** 2 + 1 / weight) + (0.1 * self.flow) ** 2
            )
        )

    @property
    def burst(self) -> Burst:
        return Burst(self.since, self.flow, self.flow_sd, self.places)

    def describe(self, network: Network) -> str:
        names = [network.nodes.ids[node] for node, _ in self.places[:5]]
        size = f"{self.flow / M3H:.1f} ± {2 * self.flow_sd / M3H:.1f} m3/h"
        return f"A leak of {size}. The likeliest places are {some_of(names)}."


def raise_leak(finding: Finding, causes: Causes, network: Network, time: datetime) -> Leak:
    pull, weight = finding.residue.support(causes.leaks)
    share = _FIRST_WEIGHT / finding.scatter
    return _located(Leak(time, -1, 0.0, (), Support(pull * share, weight * share)), network)


def follow(
    leak: Leak, residue: Residue, causes: Causes, scatter: Floats, network: Network, time: datetime
) -> Leak:
    """`residue` is one more block's, from cycles that took the leak to be as it stands."""
    residue = residue.plus(causes.leaks[leak.node] * leak.flow)
    pull, weight = residue.support(causes.leaks)
    usual = max(scatter.item(leak.node), 1.0)
    # Half its flow is the bar, so that a leak that was overrated is corrected and not ended.
    half = leak.flow / 2
    against = half * (half * weight.item(leak.node) / 2 - pull.item(leak.node)) / usual
    leak = replace(leak, gone=max(leak.gone + min(against, 0.6 * _ENDED), 0.0))
    best = np.argmax(pull / np.sqrt(weight))
    if not leak.is_open(time):
        return leak
    if against > 0 and pull[best] / np.sqrt(weight[best] * max(scatter[best], 1.0)) > _ELSEWHERE:
        return _located(
            replace(leak, support=Support(pull / usual, weight / usual), gone=0.0), network
        )
    if leak.gone > 0:
        return leak
    left = residue.without(causes.leaks[best]).support(causes.instruments).score
    share = 1 / max(usual, float(np.mean(left**2)))
    earlier = leak.support
    support = Support(_KEPT * earlier.pull + share * pull, _KEPT * earlier.weight + share * weight)
    return _located(replace(leak, support=support), network)


def _located(leak: Leak, network: Network) -> Leak:
    """Its node is the one with most of the probability near it, which is where to start looking."""
    score = np.maximum(leak.support.score, 0.0)
    chance = np.exp((score**2 - score.max() ** 2) / 2) * (score > 0)
    if not chance.any():
        return leak
    chance /= chance.sum()
    nodes = np.argsort(-chance, kind="stable")[:_MOST_PLACES]
    nodes = nodes[chance[nodes] > 1e-3 * chance.max()]
    links, size = network.links, len(network.nodes)
    pipes = sparse.coo_array((links.length + 0.1, (links.start, links.end)), shape=(size, size))
    distance = dijkstra(pipes.tocsr(), directed=False, indices=nodes, limit=2 * _NEAR)
    nearby = np.exp(-((distance[:, : len(chance)] / _NEAR) ** 2)) @ chance
    nearby *= (chance[nodes] > 0.05 * chance.max()) * np.where(nodes == leak.node, 1.1, 1.0)
    node = int(nodes[np.argmax(nearby)])
    ranked = [node, *nodes[nodes != node].tolist()]
    flow = leak.support.pull.item(node) / leak.support.weight.item(node)
    return replace(leak, node=node, flow=flow, places=tuple((n, chance.item(n)) for n in ranked))
