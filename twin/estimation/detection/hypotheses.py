"""Scores every leak, sensor fault and change of a link against the innovations, by log odds.

This is a generalised likelihood ratio test, with each fault's size integrated out. Real residuals
are neither independent nor normal, so each score is scaled by its own variance on ordinary days.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.estimation.detection.innovations import (
    Innovations,
    ScoreStatistics,
    ramp_profile,
    step_profile,
)
from twin.estimation.detection.link_priors import LinkPriors
from twin.estimation.detection.regression import LeakRegression
from twin.estimation.detection.signatures import FaultSignatures
from twin.estimation.faults import Cause, Fault, log_prior
from twin.hydraulics.solver import NodalSolver
from twin.network.kinds import LinkKind, Status
from twin.network.units import DAY, HOUR, M3H

SUSPICIOUS = -5.0  # log odds: about one standard deviation short of an alarm
FORECAST_SERVES = 8 * HOUR

_UNUSED = 1.0  # (m³/s)², which leaves a channel no weight

# Usual sizes, of which one fault in ten has ten times as much. BattLeDIM's leaks are 3 to 30 m³/h.
LEAK_SIZE, _GAUGE_BIAS, _METER_BIAS, _SET_POINT, _SPEED = 10 * M3H, 1.0, 0.2, 3.0, 0.05
LEAST_LEAK = 0.5 * M3H
_LEAST_BIAS = 3.0  # times an instrument's noise; a smaller one is left to calibration
_DEMAND_SHIFT = 0.05  # in a root day: how far each node's demand moves with no fault at all
_CHANGING_ERROR = 0.3  # the share of a known leak's signature error that changes with the hour
_STATUS_ERROR = 0.3  # of a shut link's effect, which is worked out at one moment only
_LEAST_PEAK = 3.0  # sd: under it no test is suspicious anyway
_PEAK_LASTS = 4 * HOUR  # a customer's unusual demand; over longer windows it averages out
_SECOND_FAULT = 5.0  # sd: about where a first one is accepted
_LINKS_SOLVED = 8
_FIRST_VARIANCE, _FIRST_ZONE_VARIANCE = 4.0, 0.3**2
# In one block, after 12 hours. It doubles in 18 hours, so a fault is found before it is usual.
_FASTEST_RISE, _FREE_BLOCKS = 0.02, 24
_FIRST_WEEK = 7 * 48  # blocks, in which a day may be of a kind that the forecast has never seen
_FIRST_WEEKS_ZONE_ERROR, _LEAST_ZONE_ERROR = 0.08, 0.02
_LEAK_LASTS = 10 * DAY  # until it is repaired, for the prior odds of its end
_FIRST_BLOCKS, _MOST_BLOCKS = 6, 400  # over which the variances are averaged


class Window(NamedTuple):
    seconds: float
    row: int  # of `ScoreVariances`
    is_ramp: bool = False

    def profile(self, regression: LeakRegression) -> Floats:
        onset = regression.periods[-1].end - self.seconds
        return (ramp_profile if self.is_ramp else step_profile)(regression.periods, onset)


SHORT_WINDOWS = 4  # these are tested in each block, and the rest in turn
WINDOWS = (
    *(Window(hours * HOUR, row) for row, hours in enumerate((0.5, 1, 2, 4, 8))),
    *(Window(days * DAY, 5) for days in (1, 2, 4)),
    *(Window(days * DAY, 5, is_ramp=True) for days in (4, 8, 16)),
)
ROWS = 6


@dataclass(frozen=True, eq=False)
class ScoreVariances:
    """The scores' mean squares on ordinary days, with a row for each length of window."""

    leaks: Floats
    sensors: Floats
    zones: Floats  # of a zone's excess over its forecast, as a share
    count: int = 0  # blocks

    @staticmethod
    def new(junctions: int, instruments: int, zones: int) -> "ScoreVariances":
        leaks, own = (np.full((ROWS, size), _FIRST_VARIANCE) for size in (junctions, instruments))
        return ScoreVariances(leaks, own, np.full(zones, _FIRST_ZONE_VARIANCE))

    def blended(self, usual: Floats, squares: Floats, least: float, blocks: int = 1) -> Floats:
        """Return a running mean in which no score counts as over 3 sd, and NaN not at all."""
        rate = min(blocks / min(self.count / 3 + _FIRST_BLOCKS, _MOST_BLOCKS), 0.15 + 0.02 / blocks)
        seen = np.where(np.isnan(squares), usual, np.minimum(squares, 9 * np.maximum(usual, least)))
        rise = _FASTEST_RISE * blocks * np.maximum(usual, least)
        return np.asarray(
            usual + np.minimum(rate * (seen - usual), rise if self.count > _FREE_BLOCKS else np.inf)
        )

    def updated(self, test: "WindowTest", blocks: int) -> "ScoreVariances":
        """Return them with one more test, which stands for so many blocks."""
        leaks, sensors, row = self.leaks.copy(), self.sensors.copy(), test.window.row
        is_read = test.innovations.precision.diagonal()[: sensors.shape[1]] > 0
        if is_read.any():
            leaks[row] = self.blended(leaks[row], test.leaks.score**2, 1.0, blocks)
        squares = np.where(is_read, test.sensors.score**2, np.nan)
        sensors[row] = self.blended(sensors[row], squares, 1.0, blocks)
        return replace(self, leaks=leaks, sensors=sensors)

    def with_zones(self, shares: Floats) -> "ScoreVariances":
        """Return them with one more block, in which the zones were so far over their forecasts."""
        return replace(self, zones=self.blended(self.zones, shares**2, 0.0), count=self.count + 1)

    def zone_variance(self) -> Floats:
        """Return that of a forecast's error, as a share. People surprise it more than is normal."""
        least = _LEAST_ZONE_ERROR if self.count > _FIRST_WEEK else _FIRST_WEEKS_ZONE_ERROR
        return 1.5 * np.maximum(self.zones, least**2)

    def of(self, window: Window) -> tuple[Floats, Floats]:
        """Return those of leaks and of sensors. Too few weeks pass to learn those of long tests.

        Their variance would stay as a day's if days were independent, and grow with their length if
        errors lasted. It is taken to grow with the root of their length.
        """
        longer = math.sqrt(max(window.seconds / DAY / (3 if window.is_ramp else 1), 1.0))
        leaks, sensors = self.leaks[window.row], self.sensors[window.row]
        return np.maximum(leaks, 1.0) * longer, np.maximum(sensors, 1.0) * longer


class Candidate(NamedTuple):
    cause: Cause
    element: int
    log_odds: float  # against nothing being wrong; for a leak, of one anywhere
    size: float = 0.0
    score: float = 0.0  # in standard deviations
    leak: Fault | None = None  # a known one whose flow has changed by `size`


class WindowTest:
    """The evidence of one window, with the scores of all leaks and sensors."""

    def __init__(
        self,
        window: Window,
        innovations: Innovations,
        signatures: FaultSignatures,
        variances: ScoreVariances,
        lasting: Floats,
        wander: float,
    ) -> None:
        """`lasting` is the covariance of further errors that hold through the window.

        `wander` is the standard deviation of the logarithm of each junction's demand.
        """
        self.window, self.signatures, self.lasting = window, signatures, lasting
        shift = _DEMAND_SHIFT**2 * window.seconds / DAY * signatures.means.of_demands
        self.innovations = innovations.with_added_covariance(lasting + shift)
        self.leaks = self.innovations.statistics(self.leak_signatures)
        self.sensors = self.innovations.statistics(signatures.sensors)
        self.leak_variance, self.sensor_variance = variances.of(window)
        self._wander = wander * min(_PEAK_LASTS / window.seconds, 1.0) ** 0.5

    @property
    def leak_signatures(self) -> Floats:
        """They are not kept, since a large network has 20 MB of them for each window."""
        return self.signatures.leaks_over(self.window.seconds)

    @property
    def variance(self) -> float:
        """That of the highest score. Rivals are compared on this one scale."""
        squares = np.concatenate([self.leaks.score, self.sensors.score]) ** 2
        variances = np.concatenate([self.leak_variance, self.sensor_variance])
        return float(variances[np.argmax(squares / variances)])

    def alarm(self, false_alarms: float) -> float:
        """Return the log odds that anything is amiss. Less outflow than expected counts too."""
        either = ScoreStatistics(np.abs(self.leaks.pull), self.leaks.weight)
        leaks, sensors = self._log_odds(
            false_alarms, self.leak_variance, self.sensor_variance, either
        )
        return float(np.logaddexp.reduce(np.concatenate([leaks, sensors]))) - self.peak_gain

    @cached_property
    def peak_gain(self) -> float:
        """What the log likelihood of no fault gains if one customer may draw unusually much.

        Demands are skewed, so a large customer's peak would else be taken for a burst there.
        """
        score = self.leaks.score / self.variance**0.5
        at = np.flatnonzero(score > _LEAST_PEAK)
        flow = self.leaks.pull[at] / self.leaks.weight[at]
        share = np.linspace(0.0, 1.0, 11)[:, None]  # of that flow, which the customer draws
        rarity = np.log1p(share * flow / (self.signatures.demand[at] + 1e-12)) / self._wander
        return float(np.max(score[at] ** 2 * share * (2 - share) - rarity**2, initial=0.0) / 2)

    def candidates(
        self,
        solver: NodalSolver,
        priors: LinkPriors,
        cleared: Collection[int],
        known: Sequence[Fault],
        now: float,
    ) -> list[Candidate]:
        """Return the explanations, the likeliest first. The `cleared` sensors are not blamed."""
        variance = self.variance
        leaks, sensors = self._log_odds(priors.false_alarms, variance, variance)
        sensors[list(cleared)] = -np.inf
        found = [
            *self._links(solver, priors, variance),
            *self._changes(known, priors.false_alarms, variance, now),
        ]
        for cause, odds, statistics in (
            (Cause.LEAK, leaks, self.leaks),
            (Cause.SENSOR, sensors, self.sensors),
        ):
            best = np.argsort(-odds, kind="stable")[: 1 if cause is Cause.LEAK else 3]
            for at in best[np.isfinite(odds[best])].tolist():
                total = np.logaddexp.reduce(odds) if cause is Cause.LEAK else odds[at]
                size, score = statistics.pull[at] / statistics.weight[at], statistics.score[at]
                found.append(Candidate(cause, at, float(total), size, score / variance**0.5))
        chi_square, freedom = self.innovations.chi_square()
        tail = _tail_gain(
            chi_square / variance,
            freedom,
            log_prior("misfit", 1, self.window.seconds, priors.false_alarms),
        )
        # An explanation gains only what it explains beyond "all errors are larger just now".
        found = [self._against_misfit(candidate, tail, variance) for candidate in found]
        return sorted(found, key=lambda candidate: -candidate.log_odds)

    def _against_misfit(
        self, own: Candidate, tail: Callable[[float], float], variance: float
    ) -> Candidate:
        """A sensor may fail just as something else happens. It is then judged beside that."""
        # A peak and larger errors are rivals for the same readings, so their gains do not add up.
        no_fault = max(tail(0.0), self.peak_gain + tail(2 * self.peak_gain))
        alone = own.log_odds - no_fault + tail(own.score**2)
        if own.cause is not Cause.SENSOR or alone > 0 or own.log_odds < self.peak_gain:
            return own._replace(log_odds=alone)

        def best_other(innovations: Innovations) -> float:
            leak = innovations.statistics(self.leak_signatures).score.max(initial=0.0)
            sensors = np.delete(innovations.statistics(self.signatures.sensors).score, own.element)
            return float(max(leak, np.abs(sensors).max(initial=0.0)) ** 2 / variance)

        without, beside = (
            best_other(self.innovations),
            best_other(self.innovations.without([own.element])),
        )
        if beside < _SECOND_FAULT**2:
            return own._replace(log_odds=alone)
        odds = own.log_odds + (beside - without) / 2 - tail(without) + tail(own.score**2 + beside)
        return own._replace(log_odds=max(odds, alone))

    def unexplained(self, explained: float, false_alarms: float) -> float:
        """Return the log odds that the model misfits, once a score of `explained` is taken out."""
        chi_square, freedom = self.innovations.chi_square()
        gain = _wider_gain(chi_square / self.variance - explained**2, freedom)
        return gain + log_prior("misfit", 1, self.window.seconds, false_alarms)

    def _log_odds(
        self,
        false_alarms: float,
        leak_variance: Floats | float,
        sensor_variance: Floats | float,
        leaks: ScoreStatistics | None = None,
    ) -> tuple[Floats, Floats]:
        leaks, sensors, seconds = leaks or self.leaks, self.sensors, self.window.seconds
        instruments, expected = self.signatures.instruments, self.signatures.slopes.point.expected
        of_leaks = log_ratio(leaks, leak_variance, LEAK_SIZE) + math.log(2)  # its sign is known
        of_leaks[leaks.pull < LEAST_LEAK * leaks.weight] = -np.inf
        noise = instruments.noise(expected)
        usual = np.where(
            instruments.is_head, _GAUGE_BIAS, _METER_BIAS * np.abs(expected) + 5 * noise
        )
        of_sensors = log_ratio(sensors, sensor_variance, usual)
        of_sensors[np.abs(sensors.pull) < _LEAST_BIAS * noise * sensors.weight] = -np.inf
        return (
            of_leaks + log_prior("leak", len(of_leaks), seconds, false_alarms),
            of_sensors + log_prior("sensor", len(of_sensors), seconds, false_alarms),
        )

    def _changes(
        self, known: Sequence[Fault], false_alarms: float, variance: float, now: float
    ) -> Iterator[Candidate]:
        """A known leak may have ended, or its flow may have jumped."""
        seconds = self.window.seconds
        for leak in known if not self.window.is_ramp else ():
            pull, weight = (part[[leak.element]] / variance for part in self.leaks)
            size, score = (pull / weight).item(), (pull / np.sqrt(weight)).item()
            odds = log_ratio(ScoreStatistics(pull, weight), 1.0, leak.size).item()
            yield Candidate(
                Cause.LEAK,
                leak.element,
                odds + log_prior("leak", 1, seconds, false_alarms),
                size,
                score,
                leak,
            )
            if size < 0:
                yield self._ended(leak, variance, now)

    def _ended(self, leak: Fault, variance: float, now: float) -> Candidate:
        """The errors of its place and its flow end with it, so they are part of the signature."""
        own = self.signatures.leaks_over(self.window.seconds, [leak.element])[0].astype(float)
        error = self.signatures.leak_error(leak, now) * leak.size**2
        error += np.outer(own, own) * leak.size_sd**2
        pull, precision = (part / variance for part in self.innovations)
        left, widening = pull + precision @ own * leak.size, np.eye(len(own)) + precision @ error
        explained = left @ error @ np.linalg.solve(widening, left) - leak.size * own @ (pull + left)
        odds = (explained - np.linalg.slogdet(widening)[1]) / 2
        odds += math.log(self.window.seconds / _LEAK_LASTS)
        score = -(max(float(explained), 0.0) ** 0.5)
        return Candidate(Cause.LEAK, leak.element, float(odds), -leak.size, score, leak)

    def _links(
        self, solver: NodalSolver, priors: LinkPriors, variance: float
    ) -> Iterator[Candidate]:
        """The links that look likeliest to first order are tested by their whole effect."""
        signatures, seconds = self.signatures, self.window.seconds
        solution, links = signatures.slopes.point.solution, signatures.network.links
        is_shut = signatures.slopes.point.given.status == Status.CLOSED
        drop = np.nan_to_num(solution.head[links.start] - solution.head[links.end])
        direction = np.where(is_shut, np.sign(drop), -np.sign(solution.flow))
        score = np.maximum(self.innovations.statistics(signatures.links).score * direction, 0.0)
        promise = score**2 / (2 * variance) + priors.of_status(seconds)
        promise[(score**2 < 9 * variance) | ~priors.is_free] = -np.inf
        best = np.argsort(-promise, kind="stable")[:_LINKS_SOLVED]
        for link in best[np.isfinite(promise[best])].tolist():
            cause = Cause.OPENED if is_shut[link] else Cause.SHUT
            status = priors.open_status(link) if is_shut[link] else Status.CLOSED
            if (effect := signatures.of_status(solver, link, status)) is None:
                continue
            pull, weight = (
                part.item() / variance for part in self.innovations.statistics(effect[None])
            )
            if pull <= 0:
                continue
            left = ScoreStatistics(np.array([pull - weight]), np.array([weight]))
            whole = pull - weight / 2 + _normal_ratio(left, _STATUS_ERROR).item()
            size, own = pull / weight, pull / weight**0.5
            yield Candidate(cause, link, whole + priors.of(cause, link, seconds), size, own)
            if not is_shut[link] and links.kind[link] != LinkKind.PUMP:
                part = _normal_ratio(ScoreStatistics(np.array([pull]), np.array([weight])), 0.5)
                odds = part.item() + priors.of(Cause.THROTTLED, link, seconds)
                yield Candidate(Cause.THROTTLED, link, odds, size, own)
        is_pump = links.kind == LinkKind.PUMP
        is_set = np.isin(links.kind, (LinkKind.PRV, LinkKind.PSV)) | is_pump
        set_links = np.flatnonzero(is_set & ~is_shut & priors.is_free).tolist()
        statistics = self.innovations.statistics(signatures.settings(set_links))
        ratios = log_ratio(statistics, variance, np.where(is_pump[set_links], _SPEED, _SET_POINT))
        for at, link in enumerate(set_links):
            odds = ratios[at] + priors.of(Cause.THROTTLED, link, seconds)
            yield Candidate(Cause.THROTTLED, link, odds, 0.0, statistics.score[at] / variance**0.5)


def lasting_errors(
    signatures: FaultSignatures, window: Window, of_leaks: Floats, zones: Floats
) -> Floats:
    """Return the covariance of the errors that a window does not average out.

    `of_leaks` is that of the known leaks' effects, and `zones` are the variances of the zones'
    channels. A forecast soon follows a leak, and one night says little, so each serves only
    some tests.
    """
    own = np.concatenate([np.zeros(len(signatures.gain)), zones])
    own[signatures.forecasts] += _UNUSED * (window.seconds > FORECAST_SERVES)
    own[signatures.nights] += _UNUSED * (window.seconds < 2 * DAY)
    return np.asarray(signatures.of_parameters + _CHANGING_ERROR**2 * of_leaks + np.diag(own))


def log_ratio(
    statistics: ScoreStatistics, variance: Floats | float, usual: Floats | float
) -> Floats:
    """Return log likelihood ratios for faults of about the `usual` size, or ten times that."""
    scaled = ScoreStatistics(statistics.pull / variance, statistics.weight / variance)
    small, large = _normal_ratio(scaled, usual), _normal_ratio(scaled, 10 * usual)
    return np.asarray(np.logaddexp(small + math.log(0.9), large + math.log(0.1)))


def _normal_ratio(statistics: ScoreStatistics, deviation: Floats | float) -> Floats:
    widening = 1 + statistics.weight * deviation**2
    return np.asarray((statistics.pull * deviation) ** 2 / (2 * widening) - np.log(widening) / 2)


def _wider_gain(chi_square: float, freedom: int) -> float:
    """Return how much the log likelihood gains if all variances are scaled up to fit."""
    ratio = max(chi_square / max(freedom, 1), 1.0)
    return freedom / 2 * (ratio - 1 - math.log(ratio))


def _tail_gain(chi_square: float, freedom: int, prior: float) -> Callable[[float], float]:
    return lambda explained: float(
        np.logaddexp(0.0, prior + _wider_gain(chi_square - explained, freedom))
    )
