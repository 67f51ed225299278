"""Limits on how often each client may ask."""

from time import monotonic

_MOST_CLIENTS = 10_000


class Rate:
    """A token bucket for each client. The least recent are forgotten first."""

    def __init__(self, per_second: float, at_once: int) -> None:
        self._per_second, self._at_once = per_second, at_once
        self._buckets: dict[object, tuple[float, float]] = {}

    def wait_for(self, client: object) -> float:
        """Zero if it may go ahead, which is then counted; or else the seconds until it may."""
        now = monotonic()
        tokens, then = self._buckets.pop(client, (self._at_once, now))
        tokens = min(tokens + (now - then) * self._per_second, self._at_once)
        self._buckets[client] = tokens - (tokens >= 1), now
        if len(self._buckets) > _MOST_CLIENTS:
            del self._buckets[next(iter(self._buckets))]
        return max(1 - tokens, 0.0) / self._per_second

    def forgive(self, client: object) -> None:
        self._buckets.pop(client, None)
