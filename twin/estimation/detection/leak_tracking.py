"""Raises a leak and follows it: when it began, where it is, and how its flow changes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from twin.arrays import Floats
from twin.estimation.detection.hypotheses import LEAK_SIZE, WindowTest
from twin.estimation.detection.innovations import (
    EvidencePeriod,
    Periods,
    ScoreStatistics,
    ramp_profile,
    step_profile,
)
from twin.estimation.detection.regression import LeakRegression
from twin.estimation.detection.signatures import FaultSignatures
from twin.estimation.faults import Fault
from twin.network.model import Network
from twin.network.units import DAY, M3H

NEAR = 300.0  # m along the pipes, within which BattLeDIM counts a leak as found
LIKELY = 0.5  # of the probability, near one junction: with less, a crew is not sent there

_MOST_PLACES = 60
_SCORE_ERROR, _FLOW_ERROR = 0.04, 0.2  # shares: the pipes around it are not known exactly
_WORTH_A_MOVE = 0.15  # of probability: a crew is not sent elsewhere for less
_GROWTH_SPAN, _LEAST_GROWTH = 4 * DAY, 0.25  # of its flow, within that span


def likeliest_onset(
    regression: LeakRegression, test: WindowTest, signature: Floats, shortest_ramp: float
) -> tuple[float, bool]:
    """Return when a cause with this signature most likely began, and whether it has grown since."""
    periods = regression.periods
    earliest = periods[-1].end - 3 * test.window.seconds
    options = []
    for onset in (period.start for period in periods if period.end > earliest):
        for is_ramp in (False, True)[: 1 + (periods[-1].end - onset > shortest_ramp)]:
            along = regression.along((ramp_profile if is_ramp else step_profile)(periods, onset))
            score = (
                along.with_added_covariance(test.lasting).statistics(signature[None]).score.item()
            )
            options.append((score, onset, is_ramp))
    return max(options)[1:]


def located(
    leak: Fault, statistics: ScoreStatistics, variance: float, network: Network
) -> tuple[Fault, float]:
    """Return the leak at the junction with most probability near it, and that probability."""
    score = np.maximum(statistics.score, 0.0) / variance**0.5
    doubt = 1 + (_SCORE_ERROR * score.max()) ** 2
    flows = statistics.pull / statistics.weight
    # The flow is integrated out, with a prior under which half of all leaks exceed the usual size.
    of_flow = 1 / np.sqrt(statistics.weight) / (np.abs(flows) + LEAK_SIZE) ** 2
    chance = np.exp((score**2 - score.max() ** 2) / (2 * doubt)) * of_flow * (score > 0)
    if not chance.any():
        return leak, 0.0
    chance /= chance.sum()
    nodes = np.argsort(-chance, kind="stable")[:_MOST_PLACES]
    nodes = nodes[chance[nodes] > 1e-3 * chance.max()]
    if leak.places and leak.element not in nodes:
        nodes = np.append(nodes, leak.element)
    distance = dijkstra(pipe_graph(network), directed=False, indices=nodes, limit=2 * NEAR)
    nearby = np.exp(-((distance[:, : len(chance)] / NEAR) ** 4)) @ chance
    is_fit = chance[nodes] > 0.05 * chance.max()
    stays = (nodes == leak.element) * leak.is_confirmed
    is_fit |= stays & (chance[nodes] > 0.01 * chance.max())
    centre = np.argmax(is_fit * (nearby + _WORTH_A_MOVE * stays))
    if stays.any() and nearby[centre] < LIKELY:
        centre = np.argmax(stays)
    node = int(nodes[centre])
    ranked = [node, *nodes[nodes != node].tolist()]
    spread = chance[nodes] @ ((flows - flows[node]) ** 2 + variance / statistics.weight)[nodes]
    found = replace(
        leak,
        element=node,
        size=flows.item(node),
        size_sd=float(np.sqrt(spread + (_FLOW_ERROR * flows[node]) ** 2)),
        places=tuple((n, chance.item(n)) for n in ranked),
    )
    return found, nearby.item(centre)


def with_flows(leak: Fault, periods: Periods, flows: Floats, deviation: float) -> Fault:
    """Return the leak with the latest of these flows, and their growth if that is significant."""
    now, flow = periods[-1].end, flows.item(-1)
    since = max((leak.since, *leak.steps, now - _GROWTH_SPAN))
    first = next((at for at, period in enumerate(periods) if period.start >= since), -1)
    span, rise = now - (periods[first].start + periods[first].end) / 2, flow - flows.item(first)
    bar = max(_LEAST_GROWTH * flow, 3 * deviation, M3H)
    growth = leak.growth
    if span > (1 if leak.is_gradual else 2.5) * DAY:
        growth = rise / span if rise > (bar / 10 if leak.growth else bar) else 0.0
    return replace(
        leak,
        size=flow,
        size_sd=float(np.hypot(deviation, _FLOW_ERROR * flow)),
        growth=growth,
        is_gradual=leak.is_gradual or growth > 0,
    )


def volume_of(periods: Periods, flows: Floats) -> float:
    return float(flows @ [period.end - period.start for period in periods])


def net_of(
    periods: Periods, signatures: FaultSignatures, old: Fault | None, new: Fault, flows: Floats
) -> Periods:
    """Return the innovations as they would have been with the leak at this place and flows."""
    age = periods[-1].end - new.since
    was, is_now = signatures.leaks_over(age, [(old or new).element, new.element])

    def changed(period: EvidencePeriod, flow: float) -> EvidencePeriod:
        before = period.leak_flows.get(new.id, 0.0)
        if not before and not flow:
            return period
        innovations = period.innovations.plus(was * before - is_now * flow)
        return EvidencePeriod(
            period.start, period.end, innovations, {**period.leak_flows, new.id: flow}
        )

    return tuple(map(changed, periods, flows.tolist()))


def forgetting(periods: Periods, signatures: FaultSignatures, leak: Fault) -> Periods:
    """Return the innovations with an ended leak's lasting errors counted as noise."""
    now = periods[-1].end
    own = signatures.leaks_over(now - leak.since, [leak.element])[0]
    error = 4 * signatures.leak_error(leak, now) + np.outer(own, own)

    def changed(period: EvidencePeriod) -> EvidencePeriod:
        if period.end <= leak.since:
            return period
        flows = dict(period.leak_flows)
        flow = max(flows.pop(leak.id, 0.0), leak.size / 2)
        innovations = period.innovations.with_added_covariance(error * flow**2)
        return EvidencePeriod(period.start, period.end, innovations, flows)

    return tuple(map(changed, periods))


def nearby_leak(network: Network, node: int, known: Sequence[Fault]) -> Fault | None:
    """Return a known leak that a crew would find if it were sent to this junction."""
    metres = dijkstra(pipe_graph(network), directed=False, indices=[node], limit=NEAR / 2)[0]
    return next((leak for leak in known if np.isfinite(metres[leak.element])), None)


@lru_cache(maxsize=4)
def pipe_graph(network: Network) -> "sparse.csr_array[np.float64]":
    """Return the metres between neighbouring nodes."""
    links, size = network.links, len(network.nodes)
    return sparse.coo_array((links.length + 0.1, (links.start, links.end)), (size, size)).tocsr()
