"""Replays a case whose truth is known, and scores the heads and the events."""

import csv
import gzip
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from twin.arrays import Floats
from twin.network.model import Network

_HOUR = timedelta(hours=1)
_AFTERMATH = _HOUR  # an alarm this soon after a burst's end is still about it


@dataclass(frozen=True)
class Happening:
    start: datetime
    end: datetime
    kind: str
    element: str


@dataclass(frozen=True)
class EventScore:
    raised_after: list[float]  # hours, for each burst; infinite if never
    placed_within: list[float]  # metres along the pipes, six hours on
    named_after: list[float]  # hours, for each failed sensor
    false_alarms: list[str]


def rows_of(path: Path) -> list[dict[str, str]]:
    opener = gzip.open if path.suffix == ".gz" else open
    with opener(path, "rt", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def true_heads(case: Path) -> dict[datetime, dict[str, float]]:
    return {
        datetime.fromisoformat(row.pop("time")): {name: float(v) for name, v in row.items()}
        for row in rows_of(case / "true_heads.csv.gz")
    }


def head_errors(case: Path, out: Path, since: datetime) -> tuple[Floats, Floats]:
    """Each written head less the true one, and its stated deviation."""
    truth, pairs = true_heads(case), []
    for row in rows_of(out / "nodes.csv"):
        time = datetime.fromisoformat(row["time"])
        if time >= since and row["node"] in truth.get(time, ()):
            error = float(row["head_m"] or "nan") - truth[time][row["node"]]
            pairs.append((error, float(row["head_sd_m"] or "nan")))
    errors, deviations = np.array(pairs).T
    return errors, deviations


def score_events(case: Path, out: Path, network: Network) -> EventScore:
    when = datetime.fromisoformat
    true = [
        Happening(when(row["start"]), when(row["end"]), row["kind"], row["element"])
        for row in rows_of(case / "true_events.csv")
    ]
    said = [
        (datetime.fromisoformat(r["time"]), r["kind"], r["element"])
        for r in rows_of(out / "events.csv")
    ]
    links, size = network.links, len(network.nodes)
    pipes = sparse.coo_array(
        (links.length + 1e-3, (links.start, links.end)), shape=(size, size)
    ).tocsr()

    def is_about(event: Happening, time: datetime, kind: str, element: str) -> bool:
        is_during = event.start <= time <= event.end + _AFTERMATH
        return is_during and kind == event.kind and (kind == "leak" or element == event.element)

    score = EventScore([], [], [], [])
    for event in true:
        own = [
            (time, element) for time, kind, element in said if is_about(event, time, kind, element)
        ]
        delay = (own[0][0] - event.start) / _HOUR if own else np.inf
        if event.kind == "sensor_fault":
            score.named_after.append(delay)
        elif event.kind == "leak":
            score.raised_after.append(delay)
            named = [element for time, element in own if time <= event.start + 6 * _HOUR]
            distance = dijkstra(
                pipes, directed=False, indices=[network.nodes.index[event.element]]
            )[0]
            score.placed_within.append(
                distance[network.nodes.index[named[-1]]] if named else np.inf
            )
    score.false_alarms.extend(
        f"{time:%a %d %H:%M} {kind} {element}"
        for time, kind, element in said
        if kind in ("leak", "sensor_fault", "link_changed", "night_flow")
        and not any(is_about(event, time, kind, element) for event in true)
    )
    return score
