"""Replays a case whose truth is known, and scores the heads and the events."""

import csv
import gzip
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import dijkstra

from twin.arrays import Floats
from twin.cycle import CycleState, Engine, run_cycle
from twin.errors import Problems
from twin.estimation.detection.leak_tracking import pipe_graph
from twin.estimation.events import Event
from twin.estimation.result import Assessment
from twin.network.model import Network
from twin.site.loading import load_site
from twin.telemetry.files import read_readings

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
    """Return them by time and by node; none if the case has no such file."""
    return {
        datetime.fromisoformat(row.pop("time")): {name: float(v) for name, v in row.items()}
        for file in (case / "true_heads.csv.gz", case / "truth.csv")
        if file.exists()
        for row in rows_of(file)
    }


@dataclass(frozen=True)
class Run:
    """Errors and deviations are in metres, by hour and by junction."""

    network: Network
    nodes: list[str]
    times: list[datetime]
    errors: Floats
    deviations: Floats
    events: list[tuple[datetime, Event]]
    last: Assessment
    leaks_raised: list[tuple[datetime, str]]  # when each was confirmed, and its place a day later


def run_case(case: Path, every: timedelta = _HOUR) -> Run:
    """Run the cycles over a case's readings, and compare with its true heads at this interval."""
    site = load_site(case / "site.toml")
    truth = true_heads(case)
    nodes = [name for name in next(iter(truth.values()), ()) if name in site.network.nodes.index]
    at = [site.network.nodes.index[name] for name in nodes]
    engine, state, events, times, rows = Engine(site, advises=False), CycleState(), [], [], []
    raised: dict[str, tuple[datetime, str]] = {}
    readings = read_readings([case / "readings.csv"], site, Problems())
    for time, own in groupby(readings, key=lambda reading: reading.time):
        state, result = run_cycle(engine, state, own, time)
        events += [(time, event) for event in result.events]
        for leak in result.assessment.findings:
            if leak.leak and leak.state != "suspected":
                first = raised.get(leak.id, (time, ""))[0]
                if time - first <= 24 * _HOUR:
                    raised[leak.id] = first, leak.element
        if time in truth and time.timestamp() % every.total_seconds() == 0:
            times.append(time)
            true = [truth[time][name] for name in nodes]
            rows.append((result.estimate.solution.head[at] - true, result.estimate.head_sd[at]))
    errors, deviations = np.reshape(rows, (len(rows), 2, len(at))).transpose(1, 0, 2)
    return Run(
        site.network,
        nodes,
        times,
        errors,
        deviations,
        events,
        result.assessment,
        [*raised.values()],
    )


def sure_and_wrong(run: Run) -> list[str]:
    """Return the nodes that are, on average, both over 2 m and over 3 deviations off."""
    errors = np.abs(run.errors)
    is_bad = (errors.mean(axis=0) > 2) & ((errors / run.deviations).mean(axis=0) > 3)
    return [run.nodes[at] for at in np.flatnonzero(is_bad)]


def describe_heads(run: Run) -> str:
    errors = np.abs(run.errors)
    return (
        f"median error {np.median(errors):.2f} m, worst {errors.max():.1f}; "
        f"band holds {np.mean(errors < 1.96 * run.deviations):.1%}, with a median sd of "
        f"{np.median(run.deviations):.2f} m and a widest of {run.deviations.max():.1f}; "
        f"{len(sure_and_wrong(run))} nodes sure and wrong"
    )


def metres_between(network: Network, first: str, second: str) -> float:
    """Return the distance between two nodes along the pipes."""
    index = network.nodes.index
    return float(dijkstra(pipe_graph(network), False, [index[first]])[0, index[second]])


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
            score.placed_within.append(
                metres_between(network, event.element, named[-1]) if named else np.inf
            )
    score.false_alarms.extend(
        f"{time:%a %d %H:%M} {kind} {element}"
        for time, kind, element in said
        if kind
        in ("leak", "sensor_fault", "link_changed", "night_flow", "pump_fault", "model_misfit")
        and not any(is_about(event, time, kind, element) for event in true)
    )
    return score
