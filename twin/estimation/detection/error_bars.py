"""What rival explanations, and errors of the model that no gauge sees, add to the error bars."""

from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from twin.arrays import Flags, Floats, Indices
from twin.estimation.detection.leak_tracking import pipe_graph
from twin.estimation.detection.link_priors import lines_from
from twin.estimation.detection.low_readings import DISAGREES, credible_low_gauges
from twin.estimation.faults import (
    BY_FULL_FITS,
    FAIL_TOGETHER,
    SENSOR_CAUSES,
    Cause,
    Faults,
    confirmed,
    open_faults,
)
from twin.estimation.fit.posterior import Estimate
from twin.estimation.fit.robust_weights import SURPRISE
from twin.estimation.measurements.validation import SensorHistory
from twin.network.kinds import Status
from twin.network.roughness import flow_exponent

_NOISY = 2.0  # times a gauge's stated noise; the rest of its scatter is taken for the model's
_UNSEEN = 2.0  # the variance of a pipe's error over that of its correction, which its prior shrinks
_OPEN = 0.5  # m: across a valve or a pump with more, one head says little of the other
_WIDEST_LOSS = 1.2  # sd of its logarithm: a flow that is less sure may reverse, and loses little


class Doubt(NamedTuple):
    """The sd in m that rival explanations add to each head, and the nodes that misfit."""

    either_way: Floats
    downwards: Floats  # without a lone gauge that reads high, which could only raise the heads
    misfit_nodes: tuple[int, ...]


def doubt_of(
    estimate: Estimate, excess: Floats, history: SensorHistory, faults: Faults, now: float
) -> Doubt:
    """`excess` is each reading's over what all the others predict."""
    instruments, weights = estimate.fitted.prior.instruments, estimate.fitted.weights
    is_against = weights.is_outlier & instruments.is_on_junction
    if np.count_nonzero(weights.is_outlier) < 2:  # one odd reading is a spike
        is_against &= np.abs(history.records["strikes"]) > 1
    misfits = [fault.element for fault in open_faults(faults, Cause.MISFIT)]
    if misfits:
        is_against |= instruments.is_on_junction & (
            weights.pull**2 > 4 * weights.precision.diagonal()
        )
    # Full fits have found no link that would make these right. One that reads low is covered below.
    doubted = [f for f in open_faults(faults, *SENSOR_CAUSES) if f.window == BY_FULL_FITS]
    if not misfits and sum(not fault.is_confirmed for fault in doubted) <= FAIL_TOGETHER:
        is_against[[fault.element for fault in doubted]] = False
    sizes = np.where(is_against, np.nan_to_num(excess), 0.0)
    for low in open_faults(faults, Cause.LOW_READING):
        sizes[low.element] = low.size * (low.element in credible_low_gauges(faults, now))
    band = np.zeros(len(estimate.solution.head))
    if sizes.any():
        is_agreed = weights.is_used & estimate.observed.is_fresh & (sizes == 0)
        band = _conflict_band(estimate, sizes, is_agreed)
    is_misfit = band > DISAGREES / 4
    for at in (fault.element for fault in confirmed(faults, Cause.MISFIT)):
        node, zone_of = instruments.element.item(at), estimate.fitted.prior.zones.of_node
        node = estimate.solution.network.links.end.item(node) if instruments.is_flow[at] else node
        is_misfit |= zone_of == zone_of[node]
    ties = _between_valves(estimate, faults)
    for fault in (fault for fault in faults if fault.rival_heads and fault.ended is None):
        nodes, deviations = zip(*fault.rival_heads, strict=True)
        np.maximum.at(ties, list(nodes), deviations)
    is_lone_high = np.count_nonzero(sizes) == 1 and sizes.max() > 0 and not misfits
    bands = np.maximum([band, band * (not is_lone_high)], ties)
    either_way, downwards = np.hypot(bands, _model_error(estimate, excess, history))
    return Doubt(either_way, downwards, tuple(np.flatnonzero(is_misfit).tolist()))


def _between_valves(estimate: Estimate, faults: Faults) -> Floats:
    """Return half of each wrong valve's head loss, at the nodes between it and others in line.

    Without a gauge between them, any of those may be the one. But a regulator has the meter.
    """
    network, head = estimate.solution.network, estimate.solution.head
    links, instruments, band = network.links, estimate.fitted.prior.instruments, np.zeros(len(head))
    gauged = {*instruments.element[instruments.is_head & estimate.fitted.weights.is_used].tolist()}
    metered = {*instruments.element[instruments.is_flow].tolist()}
    for fault in open_faults(faults, Cause.SHUT, Cause.THROTTLED):
        link = fault.element
        is_regulator = fault.cause is Cause.THROTTLED and link in metered
        half = np.nan_to_num(abs(head[links.start[link]] - head[links.end[link]])) / 2
        for line in () if fault.is_verified else lines_from(network, link):
            passed = []
            for node, other in takewhile(lambda step: step[0] not in gauged, line):
                passed.append(node)
                if links.kind_of(other).is_valve and (other in metered or not is_regulator):
                    band[passed] = np.maximum(band[passed], half)
    return band


def _model_error(estimate: Estimate, excess: Floats, history: SensorHistory) -> Floats:
    """Return the sd, in m by node, of errors like those that the model has shown at the gauges.

    Calibration is sure only where they see. So a head is no better known than its nearest gauge's,
    and the pipes on the way from there add to that.
    """
    fitted, head, records = estimate.fitted, estimate.solution.head, history.records
    instruments, first = fitted.prior.instruments, estimate.solution.network.nodes.junction_count
    is_read = instruments.is_on_junction & fitted.weights.is_used
    gauges, noise = instruments.element[is_read], instruments.noise(estimate.observed.values)
    lasting = np.fmin(np.abs(records["excess"]), np.abs(excess))
    scatter = np.maximum(noise * np.sqrt(records["noise_scale"]), lasting) - _NOISY * noise
    scatter = np.maximum(scatter, 0.0) * ~fitted.weights.is_outlier  # `_conflict_band` has those
    # A gauge's learned offset, or a shift of a source's head, may as well be an error of the pipes.
    offsets = (fitted.point.expected[is_read] - head[gauges]) ** 2 / 2
    own = np.zeros(len(head) + 1)
    own[gauges] = offsets + scatter[is_read] ** 2
    shifts = fitted.point.given.source_head - fitted.prior.nominal.source_head
    nearest, variance = _on_the_way(estimate, gauges, shifts)
    variance += own[nearest]
    usual = np.minimum(offsets, DISAGREES).sum() / max(len(gauges), 1)
    variance[:first] = np.maximum(variance[:first], usual)
    return np.sqrt(variance * _variance_factor(estimate))


def _variance_factor(estimate: Estimate) -> float:
    """Return the fit's chi-square for each reading, or 1 if that is less."""
    fitted, observed = estimate.fitted, estimate.observed
    squares = ((observed.values - fitted.point.expected) ** 2 / observed.variance)[
        fitted.weights.is_used
    ]
    chi_square = fitted.point.prior_cost + np.minimum(squares, SURPRISE**2).sum()
    return max(float(chi_square) / max(len(squares), 1), 1.0)


def _on_the_way(estimate: Estimate, gauges: Indices, shifts: Floats) -> tuple[Indices, Floats]:
    """Return each node's nearest gauge or source, or -1, and the variance of the loss between them.

    The fit may have put a correction on the wrong pipe. So all those around one gauge are shared
    among its pipes, by their modelled losses; and none is better than the network's mean. The
    `shifts` of the sources' heads may belong on any pipe between a source and the gauges.
    """
    solution, links = estimate.solution, estimate.solution.network.links
    drop, size = np.abs(solution.head[links.start] - solution.head[links.end]), len(solution.head)
    joins = (solution.status != Status.CLOSED) & (drop < np.where(links.length > 0, np.inf, _OPEN))
    drop, wrong = drop[joins], np.log(estimate.fitted.point.given.friction_scale[joins])
    share = drop / (drop.sum() or 1.0)
    wrong -= share @ wrong / 2  # what all pipes have in common differs by half among them
    modelled, ends = drop * np.exp(-wrong), np.array([links.start[joins], links.end[joins]])
    graph = sparse.csr_array((modelled**2 + 1e-12, (ends[0], ends[1])), (size, size))
    first = size - len(shifts)
    (to_gauge, _, gauge), (to_source, _, source) = (
        dijkstra(graph, False, known, return_predecessors=True, min_only=True)
        for known in (gauges, np.arange(first, size))
    )
    way = np.minimum(to_gauge, to_source)
    nearest = np.maximum(np.where(to_gauge < to_source, gauge, source), -1)
    with np.errstate(invalid="ignore", divide="ignore"):
        reach = np.nan_to_num(1 / (1 + to_source / to_gauge)) * (source >= 0)
    shifted = reach * shifts[np.maximum(source - first, 0)] ** 2 / 2
    corrected, whole = (
        np.bincount(nearest[ends].ravel() + 1, np.tile(part**2, 2), size + 1)[nearest + 1]
        for part in (drop - modelled, modelled)
    )
    per_loss = _UNSEEN * np.maximum(corrected / (whole + 1e-12), share @ wrong**2)
    of_flow = flow_exponent(solution.network) * estimate.flow_sd / (np.abs(solution.flow) + 1e-12)
    skew = drop * _skew(per_loss[ends[0]] + of_flow[joins] ** 2)
    # One customer's demand passes all the pipes of a branch, so their errors add up.
    graph = sparse.csr_array((skew + 1e-12, (ends[0], ends[1])), (size, size))
    skewed = dijkstra(graph, False, np.append(gauges, np.arange(first, size)), min_only=True)
    way, skewed = np.where(nearest >= 0, [way, skewed], 0.0)  # infinite where none is reached
    return nearest, way * per_loss + skewed**2 + shifted


def _skew(variance: Floats) -> Floats:
    """Return the RMS error, as a share of a loss, that a linear error bar leaves out.

    A loss can be many times the estimate, but no less than none. So it is taken as lognormal, and
    this is the `variance` of its logarithm.
    """
    variance = np.minimum(variance, _WIDEST_LOSS**2)
    square = np.expm1(2 * variance) - 2 * np.expm1(variance / 2)
    return np.asarray(np.sqrt(np.maximum(square - variance, 0.0)))


def _conflict_band(estimate: Estimate, excess: Floats, is_agreed: Flags) -> Floats:
    """Return the sd, in m by node, that covers the case that the gauges with an `excess` are right.

    It is half the excess around each such gauge, and falls to nothing towards those that agree.
    """
    instruments, network = estimate.fitted.prior.instruments, estimate.solution.network
    at_node = np.zeros(len(network.nodes))
    np.maximum.at(at_node, instruments.element[excess != 0], np.abs(excess[excess != 0]))
    graph, sources = pipe_graph(network), np.arange(network.nodes.junction_count, len(at_node))
    agreed = np.union1d(instruments.element[is_agreed & instruments.is_on_junction], sources)
    to_conflict, _, nearest = dijkstra(
        graph, False, np.flatnonzero(at_node), return_predecessors=True, min_only=True
    )
    to_agreed = dijkstra(graph, False, agreed, min_only=True)
    with np.errstate(invalid="ignore"):
        nearness = np.nan_to_num(to_agreed / (to_agreed + to_conflict + 1e-3))
    band = at_node[np.maximum(nearest, 0)] * np.clip(4 * nearness - 1.2, 0.0, 1.0) / 2
    return np.asarray(np.maximum(band, at_node / 2))
