"""Chooses, by cheap approximations, the few changes of links that are worth a full fit."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from twin.arrays import Flags, Floats
from twin.errors import SolveError
from twin.estimation.detection.innovations import Innovations
from twin.estimation.detection.joint_fit import STRAINED, JointFit
from twin.estimation.detection.link_priors import LinkPriors, links_in_line
from twin.estimation.detection.pressure_zones import dividing_links
from twin.estimation.faults import TIE, Cause
from twin.estimation.fit.gauss_newton import MapFit
from twin.estimation.fit.jacobian import Iterate
from twin.estimation.measurements.instruments import Instruments, Observed
from twin.hydraulics.derivatives.sensitivity import Gradient
from twin.hydraulics.solver import NodalSolver
from twin.network.controls import Action
from twin.network.kinds import LinkKind, Status
from twin.network.model import Network

Links = Mapping[int, Cause]

FAR_OFF = 3.0  # m: more than the errors of friction and of a gauge's elevation usually come to

_PROPOSALS = 6  # links of each sort that are fitted in full in one round
_REOPENS = 2.5  # sd by which the readings ask for flow through a link that is taken as shut
_GROSS = 9.0  # m: a gauge that is further off is left out of a fit that would hardly move it
# For `dividing_links`, as multiples of a valve's cost, roughly in the ratio of their log priors.
_METERED_COST, _SOURCE_COST = 0.9, 6.0
_VALVES_SOLVED, _SUPPLY_MAIN = 100, 40.0  # m: a valve whose closing would cost more is not shut
_UNNOTICED = 0.2  # m, at a gauge


def additions(
    joint: JointFit, known: Links, priors: LinkPriors, seconds: float
) -> Iterator[tuple[Links, list[int]]]:
    """Yield the `known` links with each change that promises most, to first order.

    Each comes with the blamed sensors that it would do little to clear.
    """
    last, innovations = joint.fits[-1], joint.unblamed
    instruments, is_shut = last.prior.instruments, last.point.given.status == Status.CLOSED
    signatures = joint.signatures(partial(_of_status, priors.is_pump))
    statistics = innovations.statistics(signatures)
    score = _with_valves_scored(statistics.score, joint, innovations, priors.is_valve & ~is_shut)

    def unmet(link: int) -> list[int]:
        effect = signatures[link] * statistics.pull[link] / statistics.weight[link]
        reach = np.abs(effect).reshape(len(joint.fits), -1).max(axis=0)
        return [
            at
            for at, (cause, excess, _) in joint.sensors.items()
            if reach[at] < abs(excess) / 4 and instruments.element[at] != link
            if priors.is_pipe[link] or abs(excess) > _GROSS or cause is Cause.ONE_WAY
        ]

    for link, cause in known.items():
        if cause is Cause.SHUT and score[link] > _REOPENS:
            yield {k: its for k, its in known.items() if k != link}, unmet(link)
            yield {**known, link: Cause.THROTTLED}, unmet(link)
    promise = np.maximum(score, 0.0) ** 2 / 2 + priors.of_status(seconds)
    # A meter that reads no flow points at its own link, however the fit has bent to it.
    stopped = instruments.element[stopped_meters(last, joint.readings[-1])]
    promise[stopped[~is_shut[stopped]]] = np.inf
    if joint.variance > STRAINED:  # slopes say little of a pump that stops, or a valve that opens
        is_tried = np.where(is_shut, score > 0, priors.is_pump)
        promise[is_tried] = np.maximum(promise[is_tried], 0.0)
    promise[~priors.is_free] = promise[list(known)] = -np.inf
    best = np.argsort(-promise, kind="stable")[:_PROPOSALS]
    most = promise[np.isfinite(promise)].max(initial=0.0)
    for link in best[promise[best] > min(most / 4, most - TIE)].tolist():
        if is_shut[link]:
            yield {**known, link: Cause.OPENED}, unmet(link)
            continue
        if priors.is_pump[link] or any(fitted.point.solution.flow[link] for fitted in joint.fits):
            yield {**known, link: Cause.SHUT}, unmet(link)
        if not priors.is_pipe[link] or link == best[0]:
            yield {**known, link: Cause.THROTTLED}, unmet(link)


def _of_status(is_pump: Flags, fitted: MapFit, picking: Floats, gradient: Gradient) -> Floats:
    """Return the shape of each link's effect on the instruments, if it were shut or opened."""
    solution = fitted.point.solution
    links, is_shut = solution.network.links, fitted.point.given.status == Status.CLOSED
    signatures = gradient.loss * (solution.flow * np.abs(solution.flow))[:, None]
    own = np.flatnonzero(is_shut | is_pump)  # these have no slope by their loss, but a flow
    drop = np.nan_to_num(solution.head[links.start] - solution.head[links.end])
    change = np.where(is_shut, np.sign(drop) * np.sqrt(np.abs(drop)), -solution.flow)[own]
    passed = gradient.demand[links.start[own]] - gradient.demand[links.end[own]]
    passed += fitted.prior.instruments.flow_weights.tocsr()[own] @ picking
    signatures[own] = passed * change[:, None]
    return signatures


def _with_valves_scored(
    score: Floats, joint: JointFit, innovations: Innovations, is_open_valve: Flags
) -> Floats:
    # Meters may hold an open boundary valve's flow near zero. Then only a jump of head shows.
    valves, last = np.flatnonzero(is_open_valve), joint.fits[-1].tangent.slopes
    regulating = next(last.gradients())[1].regulating
    both = joint.signatures(lambda _, __, g: np.vstack([g.loss[valves], g.by_settings(regulating)]))
    jumps, settings = np.split(np.abs(innovations.statistics(both).score), [len(valves)])
    score[valves] = np.maximum(score[valves], jumps)
    score[regulating] = settings
    return score


def stopped_meters(fitted: MapFit, observed: Observed) -> Flags:
    """Mark the meters that read no flow where the prior expects some."""
    is_stopped = fitted.prior.instruments.reads_no_flow(observed.values) & observed.is_used
    is_surprising = np.abs(np.nan_to_num(fitted.innovation)) > 8 * np.sqrt(observed.variance)
    return np.asarray(is_stopped & is_surprising)


def neighbours(network: Network, priors: LinkPriors, is_open: Flags, link: int) -> list[int]:
    """Return the links that are most easily mistaken for one: in line with it, or meeting it."""
    links, is_free = network.links, priors.is_free & is_open
    near = [other for other in links_in_line(network, link) if is_free[other]]
    near.sort(key=lambda other: bool(priors.is_pipe[other]))
    if priors.is_pipe[link] or len(near) < 2:
        ends = [links.start[link], links.end[link]]
        meets = np.isin(links.start, ends) | np.isin(links.end, ends)
        near += np.flatnonzero(is_free & meets).tolist()
    others = (k for k in dict.fromkeys(near) if priors.is_pipe[link] or not priors.is_pipe[k])
    return [other for other in others if other != link][:_PROPOSALS]


def zone_boundaries(
    joint: JointFit,
    known: Links,
    kept: Links,
    priors: LinkPriors,
    gauge_cost: float,
    pipe_cost: float,
) -> tuple[list[int], list[int]]:
    """Return the links that would divide the network as its gauges ask, and the sensors unmet.

    Of the `known` links, those that are `kept` cost nothing.
    """
    prior, observed = joint.fits[-1].prior, joint.readings[-1]
    network, given = joint.fits[-1].point.solution.network, prior.nominal
    gauges = np.flatnonzero(prior.instruments.is_on_junction & observed.is_used)
    cost = np.where(priors.is_pipe, pipe_cost, 1.0)
    cost[priors.is_metered] *= _METERED_COST
    regulates = (given.status == Status.ACTIVE) & (network.links.kind != LinkKind.TCV)
    is_apart = (given.status == Status.CLOSED) | priors.is_pump | regulates | (given.valve_loss > 0)
    is_apart[list(known)] = False
    cost[is_apart | ~priors.is_free] = cost[list(kept)] = 0.0
    sources = np.arange(network.nodes.junction_count, len(network.nodes))
    cut, is_unmet = dividing_links(
        network,
        cost,
        np.concatenate([prior.instruments.element[gauges], sources]),
        np.concatenate([observed.values[gauges], given.source_head]),
        np.repeat([gauge_cost, _SOURCE_COST], [len(gauges), len(sources)]),
    )
    meters = [at for at, verdict in joint.sensors.items() if verdict.cause is Cause.ONE_WAY]
    return cut.tolist(), [*gauges[is_unmet[: len(gauges)]].tolist(), *meters]


def unwatched_valves(
    solver: NodalSolver, point: Iterate, instruments: Instruments, priors: LinkPriors, known: Links
) -> list[int]:
    """Return the open valves whose closing would move some head most, and the gauges least."""
    solution, gauged = point.solution, instruments.element[instruments.is_on_junction]
    is_open = priors.is_valve & priors.is_free & (solution.flow != 0)
    valves = [link for link in np.flatnonzero(is_open).tolist() if link not in known]
    unseen = {}
    for link in sorted(valves, key=lambda link: -abs(solution.flow[link]))[:_VALVES_SOLVED]:
        solver.start_from(solution)
        shut = point.given.after([Action(link, Status.CLOSED)], solution.network.links)
        with suppress(SolveError):
            moved = np.abs(solver.solve(shut).head - solution.head)
            cuts_off = np.isnan(moved).sum() > np.isnan(solution.head).sum()
            if not cuts_off and FAR_OFF / 2 < np.nanmax(moved) < _SUPPLY_MAIN:
                unseen[link] = np.nanmax(moved) / (np.nanmax(moved[gauged], initial=0) + _UNNOTICED)
    return sorted(unseen, key=lambda link: -unseen[link])[:_PROPOSALS]
