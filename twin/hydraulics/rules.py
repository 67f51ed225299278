"""Evaluates a model's rules between two solves."""

import math
from dataclasses import dataclass

from twin.hydraulics.solution import Solution
from twin.hydraulics.tanks import Tanks
from twin.network.controls import Action, Premise, Quantity, Relation, Rule, Subject
from twin.network.kinds import LinkKind, Status
from twin.network.units import DAY

_EQUAL_WITHIN = 1e-3  # in the unit of the file


@dataclass(frozen=True)
class Moment:
    """What a rule sees: tank levels as they are now, and the rest as last solved."""

    solution: Solution
    tanks: Tanks
    seconds: int
    last_check: int


def actions_of(rules: list[Rule], moment: Moment) -> list[Action]:
    """The actions that change something. For each link, priority wins, then the earlier rule."""
    chosen: dict[int, tuple[float, Action]] = {}
    for rule in rules:
        for action in rule.then if _holds(rule, moment) else rule.otherwise:
            if action.link not in chosen or rule.priority > chosen[action.link][0]:
                chosen[action.link] = rule.priority, action
    return [action for _, action in chosen.values() if _takes_effect(action, moment.solution)]


def _takes_effect(action: Action, solution: Solution) -> bool:
    conditions = solution.details.conditions
    if action.setting is None and action.status is not Status.CLOSED:
        # OPEN leaves a regulating valve or a slowed pump as it is, and ACTIVE does nothing.
        return action.status is Status.OPEN and conditions.status.item(action.link) == Status.CLOSED
    return conditions.is_changed_by(action, solution.network.links)


def _holds(rule: Rule, moment: Moment) -> bool:
    holds = True
    for premise in rule.premises:
        if premise.is_alternative:
            holds = holds or _is_true(premise, moment)
        elif holds:
            holds = _is_true(premise, moment)
        else:
            return False
    return holds


def _is_true(premise: Premise, moment: Moment) -> bool:
    if premise.quantity in (Quantity.TIME, Quantity.CLOCK_TIME):
        return _is_time(premise, moment)
    excess = (_value(premise, moment) - premise.value) / premise.unit
    match premise.relation:
        case Relation.EQUAL:
            return abs(excess) <= _EQUAL_WITHIN
        case Relation.UNEQUAL:
            return abs(excess) > _EQUAL_WITHIN
        case Relation.BELOW | Relation.AT_MOST:  # BELOW includes equality, so that an empty
            return excess <= _EQUAL_WITHIN  # tank is below its minimum level
        case _:
            return excess >= -_EQUAL_WITHIN


def _is_time(premise: Premise, moment: Moment) -> bool:
    now, since = moment.seconds, moment.seconds - premise.value
    if premise.quantity is Quantity.CLOCK_TIME:
        now = (now + moment.solution.network.times.start_clock) % DAY
        since = (now - premise.value) % DAY
    has_just_passed = 0 <= since < moment.seconds - moment.last_check
    return {
        Relation.EQUAL: has_just_passed,
        Relation.UNEQUAL: not has_just_passed,
        Relation.BELOW: now < premise.value,
        Relation.AT_MOST: now <= premise.value,
        Relation.ABOVE: now > premise.value,
        Relation.AT_LEAST: now >= premise.value,
    }[premise.relation]


def _value(premise: Premise, moment: Moment) -> float:
    """NaN, which makes any comparison false, where the quantity does not exist at present."""
    if premise.element is None:
        demand = moment.solution.details.conditions.demand
        return float(demand[demand > 0].sum())
    if premise.subject is Subject.LINK:
        return _link_value(premise.element, premise.quantity, moment.solution)
    return _node_value(premise.element, premise.quantity, moment)


def _link_value(link: int, quantity: Quantity, solution: Solution) -> float:
    if quantity is Quantity.FLOW:
        return abs(solution.flow.item(link))
    if quantity is Quantity.STATUS:
        return solution.status.item(link)
    conditions = solution.details.conditions
    status, setting = conditions.status.item(link), conditions.setting.item(link)
    if solution.network.links.kind_of(link) is LinkKind.PUMP:
        return setting if status == Status.OPEN else 0.0
    return setting if status == Status.ACTIVE else math.nan


def _node_value(node: int, quantity: Quantity, moment: Moment) -> float:
    nodes = moment.solution.network.nodes
    tank = moment.tanks.by_source.get(node - nodes.junction_count)
    if quantity is Quantity.DEMAND:
        return moment.solution.demand.item(node)
    if quantity is Quantity.FILL_TIME:
        return (tank.full - tank.volume) / tank.inflow if tank and tank.inflow > 0 else math.nan
    if quantity is Quantity.DRAIN_TIME:
        return (tank.empty - tank.volume) / tank.inflow if tank and tank.inflow < 0 else math.nan
    head = tank.head if tank else moment.solution.head.item(node)
    head = -math.inf if math.isnan(head) else head  # a cut-off node is below any pressure
    return head if quantity is Quantity.HEAD else head - nodes.elevation.item(node)
