"""Which tags are loggers, learned from when their readings arrive."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from twin.network.units import DAY, HOUR
from twin.reprocessing.timing import LateTiming
from twin.site.sensors.kinds import Reading

_UPLOADS_MISSED, _LEAST_WAIT = 3, HOUR  # before a logger's silence counts
_LAG_REMEMBERED = 7 * DAY


@dataclass(frozen=True)
class UploadRecord:
    """The arrivals of a tag that is not known to be live. Times are in Unix seconds."""

    first: float
    last: float
    lag: float = 0.0  # the greatest recent age of a reading on arrival; zero if none was late
    lag_seen: float = 0.0
    on_time_since: float | None = None

    def after(self, now: float, lag: float, timing: LateTiming) -> "UploadRecord | None":
        """Return the record after an arrival, or None once the tag has shown itself to be live."""
        if lag > timing.late_after:
            record = replace(self, last=now, on_time_since=None)
            is_greatest = lag >= self.lag or now - self.lag_seen > _LAG_REMEMBERED
            return replace(record, lag=lag, lag_seen=now) if is_greatest else record
        if self.on_time_since is None or now - self.last > self.lag / 2 > 0:
            return replace(self, last=now, on_time_since=now)
        # A slow upload also ends with a few readings that are on time.
        is_live = not self.lag or now - self.on_time_since > 2 * timing.late_after
        return None if is_live else replace(self, last=now)

    def is_awaited(self, now: float, limit: float) -> bool:
        is_pattern_known = self.lag and now - self.first > limit
        wait = max(_UPLOADS_MISSED * self.lag, _LEAST_WAIT) if is_pattern_known else limit
        return now - self.last < min(wait, limit)


@dataclass(frozen=True)
class Uploads:
    """Any tag may be a logger until it has reported on time in two cycles."""

    live: frozenset[str] = frozenset()
    others: Mapping[str, UploadRecord] = field(default_factory=dict)

    @property
    def has_loggers(self) -> bool:
        """Whether any tag has sent late readings, and has not been live since."""
        return any(record.lag for record in self.others.values())

    def for_tags(self, tags: Iterable[str], now: float) -> "Uploads":
        """Return the records of exactly these tags. One that is new is awaited from now."""
        known, unknown = set(tags), UploadRecord(now, now)
        others = {tag: self.others.get(tag, unknown) for tag in sorted(known - self.live)}
        return Uploads(self.live & known, others)

    def after_stop(self, seconds: float, now: float) -> "Uploads":
        """Return the records after the twin was stopped for so long, which is no logger's fault."""
        others = {
            tag: replace(r, last=min(r.last + seconds, now)) for tag, r in self.others.items()
        }
        return Uploads(self.live, others)

    def after(self, new: Iterable[Reading], now: float, timing: LateTiming) -> "Uploads":
        """Return the records after a cycle to which these readings were new."""
        lags: dict[str, float] = {}
        for tag, time, _ in new:
            lag = now - time.timestamp()
            if lag > timing.late_after or tag not in self.live:
                lags[tag] = max(lag, lags.get(tag, 0.0))
        if not lags:
            return self
        others = dict(self.others)
        for tag, lag in lags.items():
            if record := others.pop(tag, UploadRecord(now, now)).after(now, lag, timing):
                others[tag] = record
        return Uploads(self.live.union(lags).difference(others), others)

    def awaited(self, now: float, limit: float) -> frozenset[str]:
        """Return the tags whose readings up to now may still be uploaded."""
        return frozenset(tag for tag, each in self.others.items() if each.is_awaited(now, limit))
