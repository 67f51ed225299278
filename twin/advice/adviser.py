"""Turns a search into advice: settings that valves can take, checked by a full solve."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from twin.advice.levers import Levers
from twin.advice.margin import Doubts
from twin.advice.search import SHORTFALL_PRICE, Goal, search
from twin.arrays import Floats
from twin.errors import SolveError, some_of
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.network.kinds import Status
from twin.site.model import Site
from twin.site.valves import Valve

Settings = Mapping[Valve, float]

_ROUNDS = 6
_CLEARANCE = 0.002  # m above what is required, so that rounding cannot end below it
_WORTH_ADVICE = 0.1  # m of mean pressure
_WORTH_A_VALVE = 0.01
_NO_WORSE = 0.001  # m


@dataclass(frozen=True, eq=False)
class Advice:
    verdict: Literal["move", "hold", "withheld"]
    reason: str
    present: Settings
    settings: Settings  # the present ones, unless the verdict is to move
    before: Solution
    after: Solution
    margin: Floats  # by node, above the floor
    best_found: Settings  # where the next search starts


def withheld(present: Settings, before: Solution, reason: str) -> Advice:
    margin = np.zeros(len(before.head))
    return Advice("withheld", reason, present, present, before, before, margin, present)


def advise(
    site: Site,
    solver: NodalSolver,
    before: Solution,
    present: Settings,
    doubts: Doubts | None = None,
    start: Settings | None = None,
    may_throttle: bool = True,
) -> Advice:
    """Without `doubts`, the state is taken as exact: no margin, and no limit on a step."""
    try:
        adviser = _Adviser(site, solver, before, present, doubts, may_throttle)
        return adviser.advise({**present, **(start or {})})
    except SolveError as error:
        return withheld(present, before, f"The search for settings failed: {error}.")


@dataclass(frozen=True, eq=False)
class _Checked:
    """Settings, with the full solve that they give."""

    settings: Settings
    solution: Solution
    margin: Floats
    shortfall: Floats  # below the floor plus the margin
    cost: float


class _Adviser:
    def __init__(
        self,
        site: Site,
        solver: NodalSolver,
        before: Solution,
        present: Settings,
        doubts: Doubts | None,
        may_throttle: bool,
    ) -> None:
        self.site, self.solver, self.doubts = site, solver, doubts
        self.base = before.details.conditions
        # A valve whose status reads shut, whatever its opening says, is not ours to reopen.
        free = {
            valve: setting
            for valve, setting in present.items()
            if self.base.status[valve.link] != Status.CLOSED or setting == 0
        }
        self.notch = 0.1 if doubts else 0.01  # % or m
        self.levers = Levers(free, self.notch, limit_steps=False, may_throttle=may_throttle)
        self.within_a_step = Levers(free, self.notch, limit_steps=True, may_throttle=may_throttle)
        # A main without customers must still not be drawn into a vacuum.
        is_main = before.pressure >= 0
        is_main[site.network.nodes.junction_count :] = False
        self.floor = np.where(site.has_customers, site.floor, np.where(is_main, 0.0, -np.inf))
        self.now = self._judge(present, before)

    def advise(self, start: Settings) -> Advice:
        now = self.now
        if not self.levers.valves:
            return self._verdict(now, "The site has no valve to advise on.", now)
        best = self._optimise(self.levers, start)
        target = self._without_needless_moves(best)
        is_in_range = all(v.lowest <= at <= v.highest for v, at in now.settings.items())
        is_worthwhile = now.cost - target.cost >= (_WORTH_ADVICE if self.doubts else _WORTH_A_VALVE)
        if target.settings == now.settings or (is_in_range and not is_worthwhile):
            return self._verdict(now, "No move would gain enough to be worth making.", best)
        chosen = self._step_towards(target) if self.doubts else target
        if chosen.settings == now.settings or not self._is_safe(chosen):
            return self._verdict(now, "No safe setting was found that does better.", best)
        if now.shortfall.sum() > target.shortfall.sum() + _NO_WORSE:
            aim = "restore the margin above the floor"
        else:
            aim = "lower the mean pressure" if is_worthwhile else "bring the valves within range"
        if chosen is not target:
            aim = f"are one step towards those that {aim}"
        return self._verdict(chosen, f"These settings {aim}.", best)

    def _step_towards(self, target: _Checked) -> _Checked:
        """The first step may gain nothing itself. If it leaves anyone short, the best in reach."""
        step = {}
        for valve, now in self.now.settings.items():
            reach = math.floor(min(valve.max_step, 1e6) / self.notch + 1e-9) * self.notch
            step[valve] = round(min(max(target.settings[valve], now - reach), now + reach), 6)
        if step == target.settings:
            return target
        straight = self._check(step)
        if straight.shortfall.sum() <= target.shortfall.sum() + _NO_WORSE:
            return straight
        searched = self._without_needless_moves(self._optimise(self.within_a_step, step))
        return searched if searched.cost < straight.cost - _WORTH_ADVICE else straight

    def _optimise(self, levers: Levers, start: Settings) -> _Checked:
        """The margin depends on the settings, so each round searches with the last one's."""
        variables = levers.variables(start)
        best = latest = self._check(levers.settings(variables))
        extra = np.full(len(self.floor), _CLEARANCE)
        for _ in range(_ROUNDS):
            aimed_margin = latest.margin
            goal = Goal(self.site, self.floor + aimed_margin + extra)
            variables = levers.engaged(variables, latest.solution)
            variables, reached = search(self.solver, levers, self.base, goal, variables)
            latest = self._check(levers.settings(variables))
            best = min(best, latest, key=lambda checked: checked.cost)
            missed = np.maximum(latest.shortfall - goal.shortfall(reached), 0.0)
            drift = np.abs(latest.margin - aimed_margin)[self.site.has_customers].max(initial=0.0)
            if missed.max() < _NO_WORSE and drift < 0.1:
                break
            if drift < 0.1:  # rounding, not the margin, is what left some short
                extra = extra + missed
        return best

    def _without_needless_moves(self, best: _Checked) -> _Checked:
        for valve, setting in self.now.settings.items():
            if best.settings[valve] != setting and valve.lowest <= setting <= valve.highest:
                try:
                    trial = self._check({**best.settings, valve: setting})
                except SolveError:
                    continue
                adds_shortfall = trial.shortfall.sum() > best.shortfall.sum() + 1e-6
                if trial.cost < best.cost + _WORTH_A_VALVE and not adds_shortfall:
                    best = trial
        return best

    def _is_safe(self, checked: _Checked) -> bool:
        """Nobody ends below the floor who is above it now, and nobody below it loses more."""
        now, after = (np.nan_to_num(c.solution.pressure, nan=-np.inf) for c in (self.now, checked))
        return bool(np.all(after >= np.minimum(self.floor, now - _NO_WORSE)))

    def _check(self, settings: Settings) -> _Checked:
        settings = {  # less than one notch from where a valve stands is no move
            valve: to if abs((to := settings.get(valve, now)) - now) > 0.99 * self.notch else now
            for valve, now in self.now.settings.items()
        }
        return self._judge(settings, self.solver.solve(self._conditions(settings)))

    def _conditions(self, settings: Settings) -> Conditions:
        """A valve that stays keeps the loss that was estimated for it."""
        moved = {valve: at for valve, at in settings.items() if at != self.now.settings[valve]}
        return self.site.with_valves(self.base, moved)

    def _judge(self, settings: Settings, solution: Solution) -> _Checked:
        margin = np.zeros(len(self.floor))
        if self.doubts:
            margin = self.doubts.margin(self.solver, solution, settings) * self.site.has_customers
        shortfall = Goal(self.site, self.floor + margin).shortfall(solution)
        cost = self.site.mean_pressure(solution.pressure) + SHORTFALL_PRICE * float(shortfall.sum())
        return _Checked(settings, solution, margin, shortfall, cost)

    def _verdict(self, chosen: _Checked, reason: str, best: _Checked) -> Advice:
        now = self.now
        short = np.flatnonzero(np.nan_to_num(chosen.solution.pressure) < self.floor - _NO_WORSE)
        if len(short):
            names = some_of(self.site.network.nodes.ids[node] for node in short)
            reason += f" The floor is not met at {names}."
        advice = Advice(
            "hold", reason, now.settings, chosen.settings, now.solution, chosen.solution,
            chosen.margin, best.settings,
        )  # fmt: skip
        return advice if chosen.settings == now.settings else replace(advice, verdict="move")
