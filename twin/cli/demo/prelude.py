"""The time before the demo, so that the twin starts with a past and knows what is normal."""

from contextlib import closing
from datetime import timedelta

from twin.cli.terminal import err
from twin.cycle import CycleState, Engine, run_cycle
from twin.errors import SolveError
from twin.history import frames, learned, schema
from twin.history.journal import Journal
from twin.service.reports.cycle_output import CycleOutput
from twin.site.model import Site
from twin_simulators.plant import Plant

_MOST_CYCLES, _FEWEST_OF_USE = 372, 84  # 31 hours give a forecast; 7, a burst alarm
_MOST_NODE_CYCLES = 300_000  # some ten seconds' work
_KEPT_EVERY = 3  # cycles


def prelude_cycles(site: Site, longest: timedelta = timedelta(days=7)) -> int:
    count = min(_MOST_CYCLES, _MOST_NODE_CYCLES // len(site.network.nodes), longest // site.period)
    return count if count >= _FEWEST_OF_USE else 0


def play_prelude(engine: Engine, plant: Plant, untouched: Plant, cycles: int | None = None) -> None:
    """Leaves both towns at its end."""
    site, state, start = engine.site, CycleState(), plant.truth.time
    cycles = prelude_cycles(site) if cycles is None else cycles
    if hours := cycles * site.period // timedelta(hours=1):
        err.print(f"Giving the twin {hours} hours of the town's past to learn from...")
    engine.advises = False
    with closing(Journal(site.data_dir / schema.FILE_NAME, site.name)) as journal:
        journal.db.execute("PRAGMA synchronous = OFF")  # the demo keeps nothing
        for number in range(cycles):
            readings, time = plant.readings(), plant.truth.time
            journal.add_readings((reading, "all") for reading in readings)
            for town in (plant, untouched):
                town.advance_to(start + (number + 1) * site.period)
            try:
                state, result = run_cycle(engine, state, readings, time)
            except SolveError:
                continue
            if number % _KEPT_EVERY == 0:
                outcome = CycleOutput.of(engine, state, result, None)
                journal.add_results(outcome.points)
                frames.add_frame(journal, outcome.frame)
    if state.memory:
        learned.save_memory(site.data_dir / learned.FILE_NAME, engine.layout, state.memory)
    engine.advises = True
