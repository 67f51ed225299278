"""Improves a day plan as a whole: the switching times and the settings of all its periods.

The cost is the day's mean pressure plus the price of all its moves. This is block coordinate
descent on that cost. Each trial changes one or two periods, and the tanks are carried through all
the later ones before it is judged.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise
from typing import NamedTuple

from twin.advice.day_plan.periods import PeriodRules, PlannedPeriod, mean_pressure
from twin.advice.operation.move_tracking import move_price
from twin.advice.request import AdviceRequest
from twin.advice.valves.variables import Settings

_MOST_SOLVES, _MOST_SOLVED_NODES = 20_000, 10_000_000
_LEAST_GAIN = 0.001  # m
_SHORT_BY = 0.05  # m of margin that a trial may lack
_LEAST_PRICE = 0.05  # of a move's, for changing a setting that the valve is sent to anyway


class _Draft(NamedTuple):
    first: int  # step
    settings: Settings
    is_searched: bool = False  # for better settings, starting from these


def improved(
    rules: PeriodRules, periods: Sequence[PlannedPeriod], request: AdviceRequest
) -> list[PlannedPeriod]:
    """Return the periods once no trial lowers their cost, or the work allowed is done."""
    search, predictor = _JointSearch(rules, periods, request), rules.predictor
    nodes = len(predictor.site.network.nodes)
    last_solve = predictor.solves + min(_MOST_SOLVES, _MOST_SOLVED_NODES // nodes)
    waiting = list(range(len(periods)))
    while waiting and predictor.solves < last_solve:
        at = waiting.pop(0)
        if at < len(search.periods) and any(map(search.accepts, search.trials(at))):
            near = (at, at + 1, at - 1)
            waiting += [own for own in near if own >= 0 and own not in waiting]
    return search.periods


class _JointSearch:
    def __init__(
        self, rules: PeriodRules, periods: Sequence[PlannedPeriod], request: AdviceRequest
    ) -> None:
        self._rules, self.periods, self._site = rules, list(periods), rules.predictor.site
        self._request = replace(request, effort=replace(request.effort, is_local=True))
        self._end = rules.fallback.span.last

    def trials(self, at: int) -> Iterator[list[_Draft]]:
        """Yield the plans in which a period starts earlier or later, or has other settings."""
        drafts = [_Draft(period.span.first, period.settings) for period in self.periods]
        own, before, after = drafts[at], drafts[:at], drafts[at + 1 :]
        for first in (own.first - 1, own.first + 1):
            if before and before[-1].first < first < self.periods[at].span.last:
                earlier = before[-1]._replace(is_searched=True)
                yield [*before[:-1], earlier, _Draft(first, own.settings, True), *after]
        yield [*before, own._replace(is_searched=True), *after]
        if self._rules.has_tanks and before:  # what it takes from a tank may cost more later
            yield [*before, *after]

    def accepts(self, drafts: Sequence[_Draft]) -> bool:
        """Take the plan, and return True, if it is safe and costs less."""
        periods: list[PlannedPeriod] = []
        for at in range(len(drafts)):
            if (period := self._period(drafts, at, periods)) is None:
                return False
            periods.append(period)
        if self._cost(periods) > self._cost(self.periods) - _LEAST_GAIN:
            return False
        changed = (period for period in periods if not any(period is p for p in self.periods))
        if self._rules.has_tanks and not all(map(self._rules.with_fallback_after, changed)):
            return False
        self.periods = periods
        return True

    def _period(
        self, drafts: Sequence[_Draft], at: int, earlier: Sequence[PlannedPeriod]
    ) -> PlannedPeriod | None:
        """Return a draft's period, after the `earlier` ones, or None if it is not safe."""
        rules, draft = self._rules, drafts[at]
        last = drafts[at + 1].first if at + 1 < len(drafts) else self._end
        start = earlier[-1].scan.starts[-1] if earlier else rules.predictor.now
        known = next((p for p in self.periods if p.span.steps == range(draft.first, last)), None)
        is_same = known and (known.span.start is start or not rules.has_tanks)
        if is_same and not draft.is_searched:
            return known
        span = rules.span(draft.first, last, start)
        if draft.is_searched:
            neighbours = [earlier[-1].settings if earlier else rules.fallback.settings]
            neighbours += [following.settings for following in drafts[at + 1 : at + 2]]
            price = move_price(self._site, timedelta(seconds=span.durations.sum()))
            prices = {
                valve: price * max(sum(own[valve] == to for own in neighbours), _LEAST_PRICE)
                for valve, to in draft.settings.items()
            }
            period = rules.best(span, draft.settings, replace(self._request, move_prices=prices))
        else:
            period = PlannedPeriod.of(span, draft.settings)
        keeps_tanks = all(low.violation <= 0 for low in span.lows(period.scan))
        return period if period.is_solved and period.spare >= -_SHORT_BY and keeps_tanks else None

    def _cost(self, periods: Sequence[PlannedPeriod]) -> float:
        every = self._rules.fallback.settings, *(period.settings for period in periods)
        moves = sum(a[valve] != b[valve] for a, b in pairwise(every) for valve in b)
        day = timedelta(seconds=self._rules.fallback.span.durations.sum())
        return mean_pressure(periods) + moves * move_price(self._site, day)
