"""`twin replay`: the live cycles, run over recorded readings."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

from twin.advice.planning.adviser import Advice
from twin.cli.offline import load_only_site
from twin.cli.recorded.cycles import RecordedCycles, read_recorded
from twin.cli.report.page import write_report
from twin.cli.report.record import Record
from twin.cli.tables import TableWriter, open_table
from twin.cli.terminal import counted, err, out, progress_bar
from twin.cycle import CycleResult, CycleState, Engine
from twin.errors import SolveError, TwinError
from twin.estimation.events import Event
from twin.estimation.fit.posterior import Estimate
from twin.estimation.result import Assessment
from twin.history.learned import FILE_NAME, load_state, save_memory
from twin.network.units import M3H
from twin.site.model import Site
from twin.text.times import DateOrder, iso, last_multiple

_MOST_HELD = 5e7  # cycles by nodes by sensors, which bounds the memory


class _BestKnown:
    """Gives the report each cycle once, after the late readings for it have been used."""

    def __init__(self, record: Record, site: Site, cycles: RecordedCycles) -> None:
        self._record, self._last, self.too_late = record, cycles.last, 0
        size = len(site.network.nodes) * (len(site.sensors) + 30)
        span = timedelta(hours=site.settings.history.late_hours) // site.period
        self._most = min(span, int(_MOST_HELD / size)) if cycles.has_delays else 0
        self._held: dict[datetime, Assessment] = {}

    def add(self, result: CycleResult) -> None:
        self.too_late += result.too_late
        self._held |= {past.time: past for past in result.revised if past.time in self._held}
        if result.time <= self._last:
            self._held[result.time] = result.assessment
        self.flush(self._most)

    def flush(self, left: int = 0) -> None:
        while len(self._held) > left:
            self._record.add(self._held.pop(next(iter(self._held))))


def run_replay(
    site_path: Path,
    files: Sequence[Path],
    folder: Path,
    every: float | None,
    date_order: DateOrder | None,
    advises: bool,
    learned: Path | None = None,
) -> None:
    site = load_only_site(site_path)
    if folder.resolve() == site.data_dir.resolve():
        raise TwinError(
            f"{folder} is the site's data_dir, whose {FILE_NAME} a replay would replace; "
            "choose another folder"
        )
    state = load_state(site, learned) if learned else CycleState()
    readings = read_recorded(site, files, date_order)
    cycles = RecordedCycles(readings, site.period)
    first, count = cycles.first, cycles.count
    engine, written = Engine(site, advises), timedelta(seconds=every) if every else site.period
    if state.memory and state.memory.seconds > first.timestamp() + site.period.total_seconds():
        err.print(
            f"warning: {learned} was learned after these readings begin, so only what it knows "
            "of the model is used, and the fit is no test of it"
        )
        state = CycleState(memory=state.memory.calibration_only(engine.layout))
    record = Record(engine.layout, first, count)
    reported = _BestKnown(record, site, cycles)
    node_header = "time,node,head_m,head_sd_m,pressure_m,demand_m3h,demand_sd_m3h"
    with (
        open_table(folder / "nodes.csv", node_header, site.network.nodes.ids) as nodes,
        open_table(folder / "events.csv", "time,kind,element,message") as events,
        open_table(folder / "advice.csv", "time,link,present,advised,verdict") as advised,
        progress_bar() as progress,
        engine.limited_threads(),
    ):
        task = progress.add_task("Replaying", total=count)
        for time, result in cycles.run(engine, state):
            stamp = iso(time.astimezone(site.zone))
            if isinstance(result, SolveError):
                found: Sequence[Event] = [Event("cycle_failed", "", str(result))]
            else:
                found = result.events
                reported.add(result)
                if time <= cycles.last and last_multiple(time, written) == time:
                    _write_nodes(nodes, stamp, result.estimate)
                    _write_advice(advised, stamp, result.advice)
            for event in found:
                events.write_row(stamp, *event)
                record.add_event(time, event)
            progress.advance(task)
    reported.flush()
    state = cycles.state
    failures = record.event_counts["cycle_failed"]
    if failures >= count or state.memory is None:
        raise TwinError(f"no cycle found a steady state; {folder / 'events.csv'} says why")
    if failures:
        err.print(f"warning: {counted(failures, 'cycle')} failed; events.csv says why")
    if reported.too_late:
        err.print(
            f"warning: {counted(reported.too_late, 'reading')} arrived too late to be used at "
            f"their own time; [history] late_hours is {site.settings.history.late_hours:g}"
        )
    save_memory(folder / FILE_NAME, engine.layout, state.memory)
    write_report(folder / "report.html", record, state.memory)
    done = f"{counted(len(readings), 'reading')} in {counted(count, 'cycle')}"
    out.print(f"Replayed {done}. See {folder / 'report.html'} and the tables beside it.")


def _write_nodes(table: TableWriter, stamp: str, estimate: Estimate) -> None:
    solution = estimate.solution
    demands = solution.demand / M3H, estimate.demand_sd / M3H
    table.write_numbers(stamp, solution.head, estimate.head_sd, solution.pressure, *demands)


def _write_advice(table: TableWriter, stamp: str, advice: Advice) -> None:
    for valve, setting in advice.settings.items():
        table.write_row(
            stamp, valve.id, f"{advice.present[valve]:g}", f"{setting:g}", advice.verdict
        )
