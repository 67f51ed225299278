"""`twin replay`: the live cycles, run over recorded readings."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from twin.cli.offline import load_only_site
from twin.cli.tables import cells, open_table
from twin.cli.terminal import counted, err, out, print_warnings, progress_bar
from twin.cycle import CycleState, Engine, run_cycle
from twin.errors import Problems, SolveError, TwinError
from twin.network.units import M3H
from twin.site.sensors import Reading
from twin.telemetry.files import read_readings
from twin.text.times import DateOrder, iso, last_multiple

MOST_CYCLES = 5_000_000


def run_replay(
    site_path: Path,
    files: Sequence[Path],
    folder: Path,
    every: float | None,
    date_order: DateOrder | None,
    advises: bool,
) -> None:
    site, problems = load_only_site(site_path), Problems()
    readings = read_readings(files, site, problems, date_order)
    problems.raise_if_errors()
    print_warnings(problems.found)
    first, last = (_next_multiple(readings[at].time, site.period) for at in (0, -1))
    count = (last - first) // site.period + 1
    if count > MOST_CYCLES:
        raise TwinError(
            f"the readings run from {iso(first)} to {iso(last)}, which is more than the limit of "
            f"{MOST_CYCLES:,} cycles; is a time stamp wrong?"
        )
    written = timedelta(seconds=every) if every else site.period
    engine, state, failures = Engine(site, advises), CycleState(), 0
    node_header = "time,node,head_m,head_sd_m,pressure_m,demand_m3h"
    with (
        open_table(folder / "nodes.csv", node_header, site.network.nodes.ids) as nodes,
        open_table(folder / "events.csv", "time,kind,element,message") as events,
        open_table(folder / "advice.csv", "time,link,present,advised,verdict") as advised,
        progress_bar() as progress,
    ):
        cycles = _cycles(readings, first, site.period, count)
        unused: list[Reading] = []
        for time, new in progress.track(cycles, count, description="Replaying"):
            stamp = iso(time.astimezone(site.zone))
            unused += new
            try:
                state, result = run_cycle(engine, state, unused, time)
            except SolveError as error:
                failures += 1
                events.write_row(stamp, "cycle_failed", "", str(error))
                unused = list({reading.tag: reading for reading in unused}.values())
                continue
            unused = []
            for event in result.events:
                events.write_row(stamp, *event)
            if last_multiple(time, written) == time:
                estimate, advice = result.estimate, result.advice
                solution = estimate.solution
                columns = solution.head, estimate.head_sd, solution.pressure, solution.demand / M3H
                nodes.write_columns(stamp, *map(cells, columns))
                for valve, setting in advice.settings.items():
                    present = f"{advice.present[valve]:g}"
                    advised.write_row(stamp, valve.id, present, f"{setting:g}", advice.verdict)
    if failures == count:
        raise TwinError(f"no cycle found a steady state; {folder / 'events.csv'} says why")
    if failures:
        err.print(f"warning: {counted(failures, 'cycle')} failed; events.csv says why")
    out.print(
        f"Replayed {counted(len(readings), 'reading')} in {counted(count, 'cycle')}. See {folder}"
    )


def _next_multiple(time: datetime, period: timedelta) -> datetime:
    return last_multiple(time + period - timedelta.resolution, period)


def _cycles(
    readings: list[Reading], first: datetime, period: timedelta, count: int
) -> Iterator[tuple[datetime, list[Reading]]]:
    """Each cycle's time, with the readings stamped since the one before."""
    used = 0
    for number in range(count):
        time = first + number * period
        due = bisect_right(readings, time, lo=used, key=lambda reading: reading.time)
        yield time, readings[used:due]
        used = due
