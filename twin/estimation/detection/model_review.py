"""Searches for the set of shut, opened and regulating links that best explains the readings.

Large faults bend the network too far for a linear test, and a new model has several at once. So
each set is fitted in full, and the search adds, removes and exchanges links while the odds rise.
Failed sensors and a burst compete on the same scale.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats
from twin.errors import SolveError
from twin.estimation.detection.hypotheses import LEAK_SIZE, log_ratio
from twin.estimation.detection.joint_fit import STRAINED, JointFit, SensorVerdict
from twin.estimation.detection.link_priors import LinkPriors
from twin.estimation.detection.link_proposals import (
    FAR_OFF,
    Links,
    additions,
    neighbours,
    unwatched_valves,
    zone_boundaries,
)
from twin.estimation.faults import FAIL_TOGETHER, TIE, Cause, log_prior
from twin.estimation.fit.gauss_newton import OUTLIER_COST, MapFit, fit, fit_near
from twin.estimation.measurements.instruments import Observed
from twin.estimation.unknowns.dynamic_states import Key, StateEstimate, StateKind
from twin.estimation.unknowns.prior import Prior
from twin.hydraulics.solver import NodalSolver
from twin.network.kinds import Status

# What a gauge and a pipe cost in `zone_boundaries`, against a valve, in each round. The first are
# in the ratio of their log priors. Then pipes are all but ruled out, and at last gauges too.
_COSTS = (1.6, 2.2), (1.6, 20.0), (4.3, 2.2)
_HOPELESS = 40.0  # in chi-square: a set that fits one moment so much worse is fitted no further
_SLIGHT_SPEED = 0.4  # m/s
_WORTH_A_BAND = 0.2  # m


class ReviewedCycle(NamedTuple):
    time: float
    demand: float
    observed: Observed
    prior_of: Callable[[Links, Mapping[int, float]], Prior]  # with these links and further leaks


class FittedLinks(NamedTuple):
    """What is kept of a joint fit, whose slopes are large."""

    links: Links
    log_odds: float
    sensors: Mapping[int, SensorVerdict]
    variance: float
    worst: int  # the instrument that it fits worst
    heads: Floats  # by moment and by node
    beliefs: Mapping[Key, StateEstimate]  # of the links that are estimated, at the last


class Support(NamedTuple):
    """For one link of the best set."""

    log_odds: float  # against the same set without it
    ties: list[tuple[int, Cause]]  # links that serve about as well in its place
    rival_heads: tuple[tuple[int, float], ...]  # by node: the sd that covers those too, in m


class Verdict(NamedTuple):
    best: FittedLinks
    support: Mapping[int, Support]
    is_leak: bool = False  # a burst explains the readings better than any link
    possible: Mapping[int, Support] = MappingProxyType({})  # further links, if they were shut


@dataclass(eq=False)
class ModelReview:
    solver: NodalSolver
    moments: Sequence[ReviewedCycle]  # the newest last
    priors: LinkPriors
    seconds: float  # in which the faults would have arisen
    settled: Links  # those that are confirmed, and so need no further support
    cleared: Collection[int]  # sensors that are not to be blamed
    is_forward_only: Flags
    most_fits: int
    is_thorough: bool = False  # it also tries the valves that no reading points at
    fits: int = 0

    def __post_init__(self) -> None:
        self._trials: dict[frozenset[tuple[int, Cause]], FittedLinks | None] = {}
        self._network, count = self.solver.network, len(self.is_forward_only)
        odds = log_prior("sensor", count, self.seconds, self.priors.false_alarms)
        self._sensor_odds = np.full(count, odds)
        self._sensor_odds[list(self.cleared)] = -np.inf
        # A wrong link shows most at the peak, so that is where a hopeless set is dropped soonest.
        self._order = sorted(range(len(self.moments)), key=lambda at: -self.moments[at].demand)
        self._needed: dict[int, float] = {}  # by link: the log odds that it has been seen to add
        self._tested: set[int] = set()
        self._best: tuple[FittedLinks, JointFit] | None = None

    def run(
        self, links: Links, waiting: Collection[int], doubted: Collection[int], may_be_leak: bool
    ) -> Verdict | None:
        """Return the best explanation; None if the links as they are have no steady state.

        The `waiting` links were supported lately, and are tested again only if the set changes.
        The `doubted` sensors were blamed lately.
        """
        if self._try(links, doubted) is None or self._best is None:
            return None
        blamed = self._best[0].sensors.keys()
        if self._best[0].variance > STRAINED or blamed - doubted:
            self._try(links, doubted, is_bold=True, again=True)
        if len(blamed & doubted) > FAIL_TOGETHER:  # left out, they could never clear themselves
            self._try(links, is_bold=True, again=True)
        first, self._tested = self._best[0], {*waiting, *self.settled}
        leak_odds = self._leak_odds() if may_be_leak else -math.inf
        self._divide()
        while self.fits < self.most_fits:
            before = self._best[0].links
            self._simplify()
            for proposal, unmet in list(
                additions(self._best[1], self._best[0].links, self.priors, self.seconds)
            ):
                self._try(proposal, unmet, is_bold=True)
            if self._best[0].links.keys() - before.keys():
                self._tested = set(self.settled)
            elif self._best[0].links == before:
                self._exchange(waiting)
            if self._best[0].links == before:
                break
        if self._best[0].links and self.is_thorough:
            peak = self._best[1].fits[self._order[0]]
            known, instruments = self._best[0].links, peak.prior.instruments
            for link in unwatched_valves(self.solver, peak.point, instruments, self.priors, known):
                self._try({**self._best[0].links, link: Cause.SHUT}, self._blamed(), is_bold=True)
            self._simplify()
        best = self._best[0]
        if leak_odds > best.log_odds:
            return Verdict(first, {}, True)
        return Verdict(
            best,
            {link: self._support(best, link) for link in best.links if link in self._needed},
            False,
            self._possible(best),
        )

    def _joint(
        self, links: Links, unmet: Collection[int], leaks: Mapping[int, float], is_bold: bool
    ) -> JointFit | float:
        """Return the joint fit; or, if it is hopeless, by how much it is worse in chi-square.

        A bold fit believes every reading first, which a change that is to explain outliers needs.
        """
        fits: dict[int, MapFit] = {}
        worse, best = 0.0, self._best[1] if self._best else None
        known = self._best[0].links.keys() if self._best else set()
        for at in self._order:
            moment, self.fits = self.moments[at], self.fits + 1
            is_used = moment.observed.is_used.copy()
            is_used[list(unmet)] = False
            prior, observed = (
                moment.prior_of(links, leaks),
                replace(moment.observed, is_used=is_used),
            )
            try:
                if best is None or len(links.keys() - known) > 1:
                    self.solver.start_from(None)
                    fits[at] = fit(
                        self.solver,
                        prior,
                        observed,
                        None,
                        bool(best or links) or not self.priors.is_free.all(),
                    )
                    continue
                fits[at] = fit_near(self.solver, prior, observed, best.fits[at], is_bold)
            except SolveError:
                return math.inf
            if (
                worse := worse + _cost(fits[at], moment) - _cost(best.fits[at], moment)
            ) > _HOPELESS + len(is_used) / 2:
                return worse
        readings, times = [m.observed for m in self.moments], [m.time for m in self.moments]
        try:
            in_order = [fits[at] for at in range(len(fits))]
            return JointFit(in_order, readings, times, self._sensor_odds, self.is_forward_only)
        except np.linalg.LinAlgError:
            return math.inf

    def _try(
        self, links: Links, unmet: Collection[int] = (), is_bold: bool = False, again: bool = False
    ) -> FittedLinks | None:
        """Fit one set of links. The `unmet` sensors are left out of the fits, but are scored."""
        key = frozenset(links.items())
        if (key in self._trials and not again) or (self._trials and self.fits >= self.most_fits):
            return self._trials.get(key)
        trial, joint = None, self._joint(links, unmet, {}, is_bold)
        if isinstance(joint, JointFit):
            odds = joint.log_likelihood + self._prior(links)
            last = joint.fits[-1]
            if math.isfinite(odds) and not self._cuts_off_unseen(joint):
                heads = np.array([fitted.point.solution.head for fitted in joint.fits])
                beliefs = _link_beliefs(last)
                trial = FittedLinks(
                    links, odds, joint.sensors, joint.variance, joint.worst, heads, beliefs
                )
                if self._best is None or odds > self._best[0].log_odds:
                    self._best = trial, joint
        elif self._best:
            odds = self._best[0].log_odds - min(joint, 1e3) / (2 * self._best[0].variance)
            trial = self._best[0]._replace(links=links, log_odds=odds)
        self._trials[key] = max(
            filter(None, (trial, self._trials.get(key))), key=lambda t: t.log_odds, default=None
        )
        return self._trials[key]

    def _prior(self, links: Links) -> float:
        """A link that is confirmed stays so, until the odds are clearly against it."""
        kept = [item for item in self.settled.items() if item[0] in links]
        granted = sum(TIE - self.priors.of(cause, link, self.seconds) for link, cause in kept)
        # A rough pipe or a large customer that the model lacks looks much like a shut pipe.
        pipes = sum(
            self.priors.is_pipe[k] and not self.priors.is_metered[k]
            for k in links
            if k not in self.settled
        )
        return self.priors.of_set(links, self.seconds) + granted - TIE * float(pipes)

    def _cuts_off_unseen(self, joint: JointFit) -> bool:
        """Whether customers would newly be without supply, with no gauge among them that is dry."""
        if self._best is None:
            return False
        last = joint.fits[-1]
        is_cut = np.isnan(last.point.solution.head) & ~np.isnan(self._best[0].heads[-1])
        is_seen = np.isnan(last.point.expected) & self.moments[-1].observed.is_dry
        return bool(np.any(is_cut & (last.point.given.demand > 0)) and not is_seen.any())

    def _simplify(self) -> None:
        """Remove each link that is not needed, and change how the rest are explained."""
        assert self._best is not None
        odds = self.priors.of_status(self.seconds)
        for link in sorted(self._best[0].links, key=odds.__getitem__):
            links = self._best[0].links
            rest = {k: cause for k, cause in links.items() if k != link}
            if link in self._tested and not self._is_in_doubt(link):
                continue
            # It may only have led the fit to a better minimum, which then holds without it too.
            fits, without = self.fits, self._try(rest, self._blamed(), again=True)
            if self.fits == fits:
                return
            self._tested.add(link)
            self._needed[link] = self._best[0].log_odds - without.log_odds if without else _HOPELESS
            cause = self._other_cause(link, links[link])
            if (
                link in self._best[0].links
                and cause
                and (cause is not Cause.SHUT or self._is_slight(link))
            ):
                self._try({**rest, link: cause}, self._blamed())

    def _blamed(self) -> list[int]:
        assert self._best is not None
        return list(self._best[0].sensors)

    def _is_in_doubt(self, link: int) -> bool:
        """Whether a link that has been accepted may no longer be as it was."""
        assert self._best is not None
        trial, joint = self._best
        if trial.links[link] is Cause.OPENED:
            return trial.variance > STRAINED or bool(trial.sensors)
        if trial.links[link] is Cause.SHUT:
            return False  # `additions` sees whether it should be opened
        if self.is_thorough and not self.priors.is_metered[link] and self._is_slight(link):
            return True
        ends = [self._network.links.start[link], self._network.links.end[link]]
        drops = [np.ptp(fitted.point.solution.head[ends]) for fitted in joint.fits]
        return bool(len(drops) > 2 and max(drops) < _WORTH_A_BAND)

    def _is_slight(self, link: int) -> bool:
        """Whether a throttled link passes so little that it may be shut."""
        assert self._best is not None
        fastest = max(abs(fitted.point.solution.flow[link]) for fitted in self._best[1].fits)
        return bool(fastest < _SLIGHT_SPEED * np.pi / 4 * self._network.links.diameter[link] ** 2)

    def _other_cause(self, link: int, cause: Cause) -> Cause | None:
        if self._network.links.status[link] == Status.CLOSED and not self.priors.is_pump[link]:
            return Cause.THROTTLED if cause is Cause.OPENED else None
        if cause is Cause.SHUT:
            return None  # `additions` sees whether it passes water
        # A metered valve that passes nothing at night may well be a regulator.
        is_regulator = self.priors.is_metered[link] and not self.priors.is_pipe[link]
        is_short = self.moments[-1].time - self.moments[0].time < 6 * 3600
        return None if is_regulator and is_short and not self.priors.is_pump[link] else Cause.SHUT

    def _exchange(self, waiting: Collection[int]) -> None:
        """Try each link's place for the links that are most easily mistaken for it."""
        assert self._best is not None
        for link in [k for k in self._best[0].links if k not in (*self.settled, *waiting)]:
            trial, joint = self._best
            if trial.links.get(link) in (Cause.SHUT, Cause.THROTTLED):
                is_open = joint.fits[-1].prior.nominal.status != Status.CLOSED
                rest = {k: cause for k, cause in trial.links.items() if k != link}
                for other in neighbours(self._network, self.priors, is_open, link):
                    if other not in rest:
                        self._try({**rest, other: trial.links[link]}, self._blamed(), is_bold=True)
                for other in self._best[0].links.keys() - trial.links.keys():
                    self._needed[other] = self._needed.get(link, 0.0)

    def _divide(self) -> None:
        """Try the links that would divide the network into the pressure zones that gauges show."""
        is_pipe = self.priors.is_pipe
        for attempt, costs in enumerate(_COSTS):
            assert self._best is not None
            trial, joint = self._best
            last = joint.fits[-1]
            is_gauge = last.prior.instruments.is_on_junction & joint.readings[-1].is_used
            off = np.count_nonzero(np.abs(np.nan_to_num(last.innovation[is_gauge])) > FAR_OFF)
            is_fitted = trial.variance < STRAINED and not trial.sensors
            if is_fitted or off < (1 if attempt and trial.links else 2):
                return
            kept = {k: c for k, c in trial.links.items() if k in self.settled or not is_pipe[k]}
            cut, unmet = zone_boundaries(joint, trial.links, kept, self.priors, *costs)
            # A jump of head in a pipe is mostly only its friction, so valves are tried alone first.
            for links in ([link for link in cut if not is_pipe[link]], cut):
                self._try({**dict.fromkeys(links, Cause.THROTTLED), **kept}, unmet, is_bold=True)
                if len(self._best[0].sensors) < 2:
                    break

    def _possible(self, best: FittedLinks) -> dict[int, Support]:
        """Return the further links that were tried as shut, with their odds."""
        found = {}
        for trial in filter(None, self._trials.values()):
            added, odds = trial.links.keys() - best.links.keys(), trial.log_odds - best.log_odds
            heads = _spread([trial], best)
            if (
                len(added) == len(trial.links) - len(best.links) == 1
                and trial.links[link := added.pop()] is Cause.SHUT
            ):
                found[link] = Support(
                    odds, [], heads if any(sd > FAR_OFF / 4 for _, sd in heads) else ()
                )
        return found

    def _leak_odds(self) -> float:
        """Return the log odds of a burst in place of any further link, by a full fit."""
        assert self._best is not None
        joint, innovations = self._best[1], self._best[1].unblamed
        trial, count = self._best[0], self._network.nodes.junction_count
        signatures = joint.signatures(lambda _, __, gradient: gradient.demand[:count])
        statistics = innovations.statistics(signatures)
        odds = np.where(statistics.pull > 0, log_ratio(statistics, 1.0, LEAK_SIZE), -np.inf)
        node = int(np.argmax(odds))
        if odds[node] < TIE:
            return -math.inf
        flow = statistics.pull[node] / statistics.weight[node]
        if not isinstance(leaking := self._joint(trial.links, (), {node: flow}, True), JointFit):
            return -math.inf
        prior = log_prior("leak", count, self.seconds, self.priors.false_alarms)
        prior += float(np.logaddexp.reduce(odds) - odds[node]) - math.log1p(flow / LEAK_SIZE)
        prior += self._prior(trial.links)
        return float(leaking.log_likelihood + prior)

    def _support(self, best: FittedLinks, link: int) -> Support:
        rivals = [t for t in self._trials.values() if t and link not in t.links]
        close = [t for t in rivals if t.log_odds > best.log_odds - TIE]
        ties = dict.fromkeys(k for t in close for k in t.links.items() if k[0] not in best.links)
        return Support(self._needed[link], list(ties), _spread(close, best))


def _spread(rivals: Sequence[FittedLinks], best: FittedLinks) -> tuple[tuple[int, float], ...]:
    return rival_heads([row for trial in rivals for row in trial.heads - best.heads])


def rival_heads(differences: Sequence[Floats]) -> tuple[tuple[int, float], ...]:
    """Return, by node, the standard deviation in m that covers each of these changes of head."""
    widest = np.nan_to_num(np.abs(differences)).max(axis=0, initial=0.0) / 2
    return tuple(
        (node, widest.item(node)) for node in np.flatnonzero(widest > _WORTH_A_BAND).tolist()
    )


def _cost(fitted: MapFit, moment: ReviewedCycle) -> float:
    """Return a fit's chi-square, with each reading's capped, also those that were left out."""
    observed = moment.observed
    squares = np.nan_to_num(
        (observed.values - fitted.point.expected) ** 2 / observed.variance, nan=np.inf
    )
    capped = float(np.minimum(squares, OUTLIER_COST)[observed.is_used].sum())
    return fitted.prior.cost(fitted.point.unknowns) + capped


def _link_beliefs(fitted: MapFit) -> dict[Key, StateEstimate]:
    values = fitted.prior.tracked_values(fitted.point.unknowns).tolist()
    beliefs = zip(fitted.prior.tracked.keys, values, fitted.tracked_variance.tolist(), strict=True)
    kinds = StateKind.LOSS, StateKind.SETTING
    return {
        key: StateEstimate(value, variance) for key, value, variance in beliefs if key[0] in kinds
    }
