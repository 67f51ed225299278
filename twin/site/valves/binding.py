"""The valves that a site declares, bound to the links of its network."""

import math
from dataclasses import dataclass

import numpy as np

from twin.errors import quote
from twin.network.kinds import LinkKind, Status
from twin.network.model import Links
from twin.site.settings.advice import ValveKind, ValveSettings
from twin.site.settings.toml_file import Key, SettingsFile, is_given
from twin.site.valves.curves import LossCurve, fukuoka_loss, table_of_kv, table_of_losses

_HIGHEST_SET_POINT = 1000  # m
_TRUNK_DIAMETER = 0.35  # m: a larger pipe is a trunk main
_TRUNK_STEP = 25.0  # %
_MOST_STEPS = 5  # that are counted


@dataclass(frozen=True)
class Valve:
    """Its settings are in % open or, for a pressure valve, in metres."""

    id: str
    link: int
    kind: ValveKind
    setting: float
    lowest: float
    highest: float
    max_step: float
    curve: LossCurve | None  # only an electric valve has one
    resolution: float | None = None
    is_locked: bool = False
    has_watchdog: bool = False  # its gateway returns it to the fallback when commands stop
    fallback: float | None = None  # if the site states one
    is_trunk: bool = False  # an electric valve on a trunk main

    def __hash__(self) -> int:
        """Valves are the keys of many mappings, and hashing every field is slow."""
        return self.link

    @property
    def normal_setting(self) -> float:
        """Where it returns to: its stated fallback, or else its setting in the site file."""
        usual = min(max(self.setting, self.lowest), self.highest)
        return usual if self.fallback is None else self.fallback

    def reach(self, setting: float) -> tuple[float, float]:
        """Return the lowest and the highest setting that one step from `setting` may give.

        Without a `max_step`, a trunk valve closes by at most 25 points or half of its opening,
        since a sudden change of flow in a large main causes surge and stirs up deposits.
        """
        if self.is_trunk and math.isinf(self.max_step):
            step = max(min(_TRUNK_STEP, setting / 2), self.resolution or 0.0)
            return setting - step, math.inf
        return setting - self.max_step, setting + self.max_step

    def steps_between(self, start: float, end: float) -> int:
        count = 1
        while not self.is_within_reach(start, end) and count < _MOST_STEPS:
            lowest, highest = self.reach(start)
            start, count = min(max(end, lowest), highest), count + 1
        return count

    def beyond_reach(self, start: float, end: float) -> float:
        """Return by how much this move exceeds one step; negative if it is shorter."""
        lowest, highest = self.reach(start)
        return max(lowest - end, end - highest)

    def is_within_reach(self, start: float, end: float) -> bool:
        return self.beyond_reach(start, end) <= 1e-9

    @property
    def is_advised(self) -> bool:
        return self.kind != "unknown"

    def loss_at(self, opening: float) -> float:
        return 0.0 if self.curve is None else float(self.curve(np.array(opening, float)))


def find_link(name: str, key: Key, links: Links, file: SettingsFile) -> int | None:
    link = links.index.get(name)
    if link is None and is_given(name):
        hint = file.problems.suggest(name, links.ids)
        file.error(key, f"the model has no link {quote(name)}{hint}")
    return link


def bind_valves(entries: list[ValveSettings], links: Links, file: SettingsFile) -> list[Valve]:
    valves: dict[int, Valve] = {}
    for i, entry in enumerate(entries):
        key = ("valves", i)
        link = find_link(entry.link, (*key, "link"), links, file)
        if link in valves:
            file.error((*key, "link"), f"link {quote(entry.link)} already has a valve")
        elif link is not None:
            valves[link] = _bind(entry, link, key, links, file)
    return list(valves.values())


def _bind(entry: ValveSettings, link: int, key: Key, links: Links, file: SettingsFile) -> Valve:
    _check_kind(entry, link, key, links, file)
    is_pressure = entry.kind == "pressure"
    most = math.inf if is_pressure else 100.0
    for name in ("setting", "min", "max", "fallback"):
        value = getattr(entry, name) or 0.0
        if value > most:
            file.error((*key, name), f"an opening is at most 100 %, not {value:g}")
        elif value > _HIGHEST_SET_POINT:
            file.error(
                (*key, name), f"a set point is at most {_HIGHEST_SET_POINT} m, not {value:g}"
            )
    lowest, highest = entry.min or 0.0, most if entry.max is None else entry.max
    if lowest > highest and entry.max is not None:
        file.error((*key, "min"), f"{lowest:g} is above the max, {highest:g}")
    if entry.fallback is not None and not lowest <= entry.fallback <= max(highest, lowest):
        file.error((*key, "fallback"), f"{entry.fallback:g} is outside the valve's min and max")
    if entry.resolution and entry.max_step and entry.resolution > entry.max_step:
        file.error((*key, "resolution"), f"it is coarser than the max_step, {entry.max_step:g}")
    in_model = 0.0 if links.status[link] == Status.CLOSED else 100.0
    in_model = links.setting.item(link) if is_pressure else in_model
    return Valve(
        id=entry.link,
        link=link,
        kind=entry.kind,
        setting=in_model if entry.setting is None else entry.setting,
        lowest=lowest,
        highest=highest,
        max_step=entry.max_step or math.inf,
        curve=_curve(entry, links.diameter.item(link), key, file),
        resolution=entry.resolution,
        is_locked=entry.locked,
        has_watchdog=entry.watchdog,
        fallback=entry.fallback,
        is_trunk=not is_pressure and links.diameter.item(link) > _TRUNK_DIAMETER,
    )


def _check_kind(
    entry: ValveSettings, link: int, key: Key, links: Links, file: SettingsFile
) -> None:
    """Declaring a valve takes its link from the model, which must never come as a surprise."""
    kind, status, at = links.kind_of(link), Status(links.status[link]), (*key, "link")
    named = f"{quote(entry.link)} is a {kind.noun}"
    if entry.kind == "pressure":
        if kind is not LinkKind.PRV:
            file.error(at, f"{named}, and must be a PRV")
        elif entry.setting is None and status is not Status.ACTIVE:
            file.error(at, f"{named} fixed {status.name} in the model; give its setting")
    elif kind in (LinkKind.PUMP, LinkKind.GPV):
        file.error(at, f"{named}, with a curve of its own; name a pipe or another valve")
    elif kind is LinkKind.PRV and "kind" not in entry.model_fields_set:
        file.error(at, f'{named}; give its kind, which is "pressure" for a remote set point')
    elif entry.kind != "unknown" and status is Status.ACTIVE:
        is_throttle = kind in (LinkKind.TCV, LinkKind.PCV)
        if not is_throttle or (entry.setting is None and links.setting[link]):
            file.warn(at, f"{named}, whose setting in the model gives way to this valve's opening")


def _curve(entry: ValveSettings, diameter: float, key: Key, file: SettingsFile) -> LossCurve | None:
    tables = [name for name in ("curve", "kv") if getattr(entry, name) is not None]
    if entry.kind != "curve":
        for name in tables:
            file.error((*key, name), 'only a valve of kind = "curve" takes a table')
        return fukuoka_loss if entry.kind == "butterfly" else None
    if len(tables) != 1:
        file.error(key, "give either curve = [[% open, loss], ...] or kv = [[% open, Kv], ...]")
        return fukuoka_loss
    try:
        return table_of_kv(entry.kv, diameter) if entry.kv else table_of_losses(entry.curve or [])
    except ValueError as cause:
        file.error((*key, tables[0]), str(cause))
        return fukuoka_loss
