"""Which links may be unlike the model, and how likely that is for each before any reading."""

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from twin.arrays import Floats
from twin.estimation.faults import MONTH, SHARES, Cause, log_prior
from twin.network.kinds import LinkKind, Status
from twin.network.model import Network
from twin.site.model import Site
from twin.site.sensors.kinds import HEAD_KINDS, SensorKind

# Log odds against the same link being shut. Of 20 wrong valves about one is left part open, but the
# inlet of a district has both a meter and a regulator. Of the valves in its chamber, the regulator
# is the likeliest to have a gauge at its outlet.
_THROTTLED, _METERED_VALVE, _METERED_PIPE, _GAUGED = -3.0, 3.5, 1.5, 1.0


class LinkPriors:
    def __init__(self, site: Site, excluded: Collection[int] = ()) -> None:
        """The `excluded` links are known to be as they are."""
        links = self._links = site.network.links
        self.false_alarms = site.settings.detection.false_alarms_per_month
        is_pump = links.kind == LinkKind.PUMP
        is_valve = (links.kind >= LinkKind.PRV) | ((links.status == Status.CLOSED) & ~is_pump)
        self.is_pipe, self.is_metered = ~is_valve & ~is_pump, np.zeros(len(links), bool)
        self.is_metered[[s.element for s in site.sensors.values() if s.kind is SensorKind.FLOW]] = 1
        self.is_pump, self.is_valve = is_pump, is_valve
        self._gauged = {s.element for s in site.sensors.values() if s.kind in HEAD_KINDS}
        self.is_free = links.kind != LinkKind.GPV
        self.is_free[
            [*excluded, *(valve.link for valve in site.valves if not valve.is_advised)]
        ] = 0
        self._monthly = np.zeros(len(links))
        has_valve = is_valve | (self.is_metered & ~is_pump)  # a meter is fitted between valves
        for kind, own in (("pump", is_pump), ("valve", has_valve), ("pipe", ~has_valve & ~is_pump)):
            self._monthly[own] = log_prior(kind, int(own.sum()), MONTH, self.false_alarms)

    def of_status(self, seconds: float) -> Floats:
        """Return each link's log prior odds of being shut or opened within `seconds`."""
        return self._monthly + math.log(seconds / MONTH)

    def of(self, cause: Cause, link: int, seconds: float) -> float:
        odds = self._monthly.item(link) + math.log(seconds / MONTH)
        if cause is Cause.THROTTLED:
            odds += _THROTTLED
            if self.is_metered[link] and not self.is_pump[link]:
                odds += _METERED_PIPE if self.is_pipe[link] else _METERED_VALVE
            odds += _GAUGED * (self.is_valve.item(link) and self._links.end[link] in self._gauged)
        return odds

    def of_set(self, links: Mapping[int, Cause], seconds: float) -> float:
        """Return the log prior odds of several at once.

        The more valves a model has wrong, the likelier it is to have another wrong, and so for its
        pipes. Each one found adds one to the number expected (Laplace's rule of succession).
        """
        odds = sum(self.of(cause, link, seconds) for link, cause in links.items())
        if seconds <= MONTH:  # faults that arise within hours of each other have no common cause
            return odds
        pipes = int(self.is_pipe[list(links)].sum())
        for kind, count in (("pipe", pipes), ("valve", len(links) - pipes)):
            expected = self.false_alarms * SHARES[kind] * seconds / MONTH
            odds += sum(math.log1p(found / expected) for found in range(count))
        return odds

    def open_status(self, link: int) -> Status:
        return Status.ACTIVE if self._links.kind_of(link).is_valve else Status.OPEN


def links_in_line(network: Network, link: int) -> list[int]:
    """Return the links in series with one, the nearest first."""
    found = [step for side in lines_from(network, link) for step in enumerate(k for _, k in side)]
    return list(dict.fromkeys(other for _, other in sorted(found)))


def lines_from(network: Network, link: int) -> Iterator[list[tuple[int, int]]]:
    """Yield for each end of a link the nodes and the links behind them, until a main branches."""
    links, by_node = network.links, network.outflow.tocsr()
    for node in (links.start.item(link), links.end.item(link)):
        last, line = link, []
        while len(own := by_node.indices[by_node.indptr[node] : by_node.indptr[node + 1]]) == 2:
            if (last := int(own.sum()) - last) == link:
                break
            line.append((node, last))
            node = links.start.item(last) + links.end.item(last) - node
        yield line
