"""How far above the minimum pressure advice must aim, for that to hold until the next advice."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from twin.advice.prediction.capacity import demand_variance
from twin.advice.valves.position_filter import ACTUATOR_SD, Position
from twin.advice.valves.variables import Settings
from twin.arrays import Floats, Indices
from twin.estimation.fit.boundary_conditions import setting_doubt
from twin.estimation.fit.posterior import Estimate
from twin.hydraulics.derivatives.head_variance import head_variance
from twin.hydraulics.derivatives.sensitivity import Linearisation, SolutionChange
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site
from twin.site.valves.binding import Valve

_OWN_DRIFT = 0.5  # of each demand on its own, as a share of the drift that all have in common
_PAPERS_EXCESS = 0.0015  # of a valve's loss over EPANET's, which takes another value of gravity
_LARGEST_SPREAD, _SAMPLES = 200_000, 32  # nodes by columns; columns
_SAMPLING_ERROR = math.sqrt(2 / _SAMPLES)  # of a variance
_MOST_COLUMNS = 8  # for the positioning of valves
_MOST_UNSEEN = 32  # valves, those whose doubt is the most metres of head
_TRIFLING_DOUBT = 0.1  # m of a valve's head loss
_GAUGE_DOUBT = 0.1  # m: what a gauge's reading may owe to anything but the valves


@dataclass(frozen=True, eq=False)
class Margin:
    """By node, at one set of settings: throttling makes pressure more sensitive to demand."""

    deviations: float  # standard ones, for the confidence
    known: Floats  # the variance of the estimate and of positioning
    hourly: Floats  # the variance that demand adds in an hour
    allowance: Floats

    def over(self, span: timedelta) -> Floats:
        variance = self.known + self.hourly * (span / timedelta(hours=1))
        return np.asarray(self.deviations * np.sqrt(variance) + self.allowance)


class EstimateError:
    """What margins need of an estimate. Once `sample` is taken, the rest of that is let go."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate, self.solution = estimate, estimate.solution
        self.head_sd = estimate.head_sd_below
        # What ties and the model's own errors add, which no column of the spread holds.
        self.unfitted_variance = np.fmax(self.head_sd**2 - estimate.linear_head_sd**2, 0.0)

    @cached_property
    def sample(self) -> tuple[SolutionChange, Floats | None]:
        """The estimate's spread or, if that is large, a few random sums of its columns.

        Those then give only the change of variance, so they come with what they give at present.
        """
        spread, fitted = self._estimate.spread, self._estimate.fitted
        del self._estimate
        parts = {name: part for name, part in vars(spread).items() if part is not None}
        count = next(iter(parts.values())).shape[1]
        if len(self.head_sd) * count <= _LARGEST_SPREAD and not fitted.prior.is_large:
            return spread, None
        if count > _SAMPLES:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, _SAMPLES)) / _SAMPLES**0.5
            spread = SolutionChange(**{name: part @ signs for name, part in parts.items()})
        return spread, _variance(fitted.tangent.linearisation, spread)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    estimate: EstimateError
    drift: float  # of demand from its forecast: a share, per root hour
    confidence: float
    positions: Mapping[Valve, Position]
    allowance: Floats  # m, for what the estimate does not know of
    gauges: Indices  # the nodes whose pressure is read
    position_noise: Mapping[int, float]  # %, of the readings of openings, by link

    def known_variance(
        self, linearisation: Linearisation, solution: Solution, moved: Settings
    ) -> Floats:
        """Return each head's variance in m², from the errors of the estimate and of the valves."""
        known = np.nan_to_num(self.estimate.head_sd) ** 2
        if solution is not self.estimate.solution:
            spread, seen = self.estimate.sample
            parts = [spread, self._positioning(moved, len(solution.flow))] if moved else [spread]
            own = np.sum([_variance(linearisation, part) for part in parts], axis=0)
            if seen is None:
                known = own + self.estimate.unfitted_variance
            else:  # a sample's error is itself allowed for
                known += own - seen + _SAMPLING_ERROR * np.abs(own - seen)
                known = np.maximum(known, own / 4 + self.estimate.unfitted_variance)
        return np.asarray(known)

    def unseen_variance(
        self, linearisation: Linearisation, solution: Solution, moved: Settings
    ) -> Floats | float:
        """Return each head's variance in m², from moves whose effect no gauge will confirm.

        Afterwards only the reading of its opening tells such a valve's loss. That error counts
        double: later reviews ask for a margin against it, and also start from an estimate that has
        it. Settings that left no room for both would be opened again within the hour.
        """
        links, head, doubts = solution.network.links, np.nan_to_num(solution.head), []
        for valve, setting in moved.items():
            if noise := self.position_noise.get(link := valve.link):
                doubt = 2 * setting_doubt(valve, setting, noise)
                metres = doubt * abs(head[links.start[link]] - head[links.end[link]])
                doubts += [(metres, link, doubt)] * int(metres > _TRIFLING_DOUBT)
        if not (doubts := sorted(doubts)[-_MOST_UNSEEN:]):
            return 0.0
        loss = np.zeros((len(links), len(doubts)))
        for column, (_, link, doubt) in enumerate(doubts):
            loss[link, column] = doubt
        effect = linearisation.respond(SolutionChange(log_valve_loss=loss)).head
        seen = effect[self.gauges] / _GAUGE_DOUBT
        left = np.linalg.inv(np.eye(len(doubts)) + seen.T @ seen)
        return np.asarray(np.einsum("ij,ij->i", effect @ left, effect))

    def margin(self, linearisation: Linearisation, solution: Solution, moved: Settings) -> Margin:
        known = self.known_variance(linearisation, solution, moved)
        demand = solution.details.conditions.demand
        common = linearisation.respond(SolutionChange(demand=demand[:, None])).head[:, 0] ** 2
        own = head_variance(linearisation, demand_variance(solution))  # Takakuwa's s, squared
        hourly = self.drift**2 * (common + _OWN_DRIFT**2 * np.maximum(own, 0.0))
        return Margin(float(ndtri(self.confidence)), known, hourly, self.allowance)

    def _positioning(self, moved: Settings, link_count: int) -> SolutionChange:
        """Return the error of each move's length. Many valves share columns."""
        count = min(len(moved), _MOST_COLUMNS)
        set_point, loss = np.zeros((2, link_count, count))
        for i, (valve, setting) in enumerate(moved.items()):
            doubt = setting_doubt(valve, setting, ACTUATOR_SD)
            if start := self.positions.get(valve):
                doubt = math.hypot(doubt, setting_doubt(valve, start.mean, start.variance**0.5))
            (loss if valve.curve else set_point)[valve.link, i % count] = doubt
        return SolutionChange(setting=set_point, log_valve_loss=loss)


def _variance(linearisation: Linearisation, spread: SolutionChange) -> Floats:
    head = linearisation.respond(spread).head
    return np.asarray(np.einsum("ij,ij->i", head, head))


def allowance_for_constants(site: Site, solver: NodalSolver, solution: Solution) -> Floats:
    """Return an exact state's only margin, in m: the minimum must hold by the paper's constants."""
    if site.settings.hydraulics.constants == "paper":
        return np.zeros(len(solution.head))
    more_loss = SolutionChange(log_valve_loss=np.full((len(solution.flow), 1), _PAPERS_EXCESS))
    return np.maximum(-solver.linearise(solution).respond(more_loss).head[:, 0], 0.0)
