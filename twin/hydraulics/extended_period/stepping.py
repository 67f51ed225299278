"""From one solution to the conditions of the next: tanks, controls and rules through time.

Simulations, the look-ahead of advice and the estimator all move through time with this.
"""

from functools import lru_cache

import numpy as np

from twin.hydraulics.conditions import Conditions
from twin.hydraulics.extended_period.rules import Moment, RuleBook
from twin.hydraulics.extended_period.schedule import schedule_of
from twin.hydraulics.extended_period.tank_levels import TankLevels
from twin.hydraulics.kernels import controls
from twin.hydraulics.solution import Solution
from twin.network.controls import Action
from twin.network.model import Network


@lru_cache(maxsize=4)
def _rules_of(network: Network) -> RuleBook:
    return RuleBook(network.rules)


class TimeStepper:
    """One run through time. Seconds count from the model's start."""

    def __init__(self, network: Network, start: Conditions | None = None) -> None:
        """The tanks begin at the heads of `start`, or else at the model's initial levels."""
        self.schedule, self._rules = schedule_of(network), _rules_of(network)
        self.tanks = TankLevels(network, None if start is None else start.source_head)
        self._switches = self.schedule.new_switches()

    def advance(
        self, solution: Solution, seconds: int, until: int, shortest: int = 1
    ) -> tuple[int, Conditions]:
        """Returns the time of the next event, or else `until`, and the model's conditions then.

        `solution` is the state at `seconds`. An event is a tank that meets a limit, or a control
        or rule that changes a link. One that comes sooner than `shortest` is taken that late.
        """
        if self._rules:
            return self._advance_with_rules(solution, seconds, until, shortest)
        details, schedule = solution.details, self.schedule
        now = details.conditions
        demand, head = np.empty(len(now.demand)), now.source_head.copy()
        seconds, has_switched = schedule.step_to_event(
            now.kinds, schedule.timetable, self.tanks.arrays, int(seconds), int(until),
            int(shortest), now.status, now.setting, details.gates, details.source_inflow,
            self._switches, demand, head,
        )  # fmt: skip
        switches = self._switches if has_switched else None
        return seconds, schedule.conditions(now, demand, head, switches)

    def _advance_with_rules(
        self, solution: Solution, seconds: int, until: int, shortest: int
    ) -> tuple[int, Conditions]:
        """Rules are checked on the way, at each rule step."""
        details, began = solution.details, seconds
        now, inflow = details.conditions, details.source_inflow
        step = controls.seconds_to_event(
            self.schedule.timetable, self.tanks.arrays, seconds, until - seconds,
            now.status, now.setting, details.gates, inflow,
        )  # fmt: skip
        until = min(seconds + max(step, shortest), until)
        rule_step = max(solution.network.times.rule_step, shortest)
        actions: list[Action] = []
        while seconds < until and not actions:
            last = seconds
            seconds = min(until, last + rule_step - last % rule_step)
            self.tanks.advance(inflow, seconds - last)
            actions = self._rule_actions(solution, seconds, last)
        return seconds, self._conditions(now, seconds, seconds - began, actions)

    def conditions_at(
        self, before: Conditions, solution: Solution, seconds: int, span: int
    ) -> Conditions:
        """Returns the model's conditions, `span` after `solution`, with `tanks` as they stand.

        It is for callers who set the tanks themselves, as from readings.
        """
        actions = self._rule_actions(solution, seconds, seconds - span)
        return self._conditions(before, seconds, span, actions)

    def _rule_actions(self, solution: Solution, seconds: int, last: int) -> list[Action]:
        if not self._rules:
            return []
        return self._rules.actions(Moment(solution, self.tanks, seconds, last))

    def _conditions(
        self, before: Conditions, seconds: int, span: int, actions: list[Action]
    ) -> Conditions:
        if actions:  # a rule acts now, and so after the time controls that were passed on the way
            before = self.schedule.after_time_controls(before, seconds, span)
            before, span = before.after(actions, self.schedule.network.links), 0
        return self.schedule.at(seconds, before, span=span, tanks=self.tanks)
