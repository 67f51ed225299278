"""How the model's controls and rules leave its links, from one cycle to the next."""

from collections.abc import Mapping
from dataclasses import replace

from twin.hydraulics.conditions import Conditions
from twin.hydraulics.rules import Moment, RuleBook
from twin.hydraulics.schedule import Schedule
from twin.hydraulics.solution import Solution
from twin.hydraulics.tanks import Tanks
from twin.network.model import Network
from twin.network.units import DAY


class Operation:
    def __init__(self, network: Network) -> None:
        self.schedule = Schedule(network)
        self._rules = RuleBook(network.rules)

    def conditions_at(
        self, seconds: int, heads: Mapping[int, float], last: tuple[Solution, int] | None
    ) -> Conditions:
        """`heads` are those measured at sources; `last` is the last estimate, and its age."""
        schedule, links = self.schedule, self.schedule.network.links
        conditions = schedule.unscheduled()
        solution, age = last or (None, 7 * DAY)
        if solution:
            earlier = solution.details.conditions
            conditions = replace(conditions, status=earlier.status, setting=earlier.setting)
        conditions = conditions.after(schedule.timed_actions(seconds, age), links)
        if solution and self._rules:
            moment = Moment(solution, _tanks_now(solution, heads), seconds, seconds - age)
            conditions = conditions.after(self._rules.actions(moment), links)
        return schedule.at(seconds, conditions, heads)


def _tanks_now(solution: Solution, heads: Mapping[int, float]) -> Tanks:
    tanks = Tanks(solution.network)
    tanks.take_inflows(solution.details.source_inflow)
    estimated = solution.details.conditions.source_head
    for source, storage in tanks.by_source.items():
        storage.fill_to(heads.get(source, estimated.item(source)))
    return tanks
