"""Operators use the twin for a day, after a day or a week of history, in simulated towns.

    python -m benchmarks.closed_loop [--towns block9,ltown,net3] [--operators plan,night]

Each seed's history is run once, with the valves as found. Each operator then takes over a forked
copy of the town and of the twin.
"""

import argparse
import multiprocessing
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import NamedTuple, TypeVar

import numpy as np

from benchmarks.operating.operators import OPERATORS, Day, nobody
from benchmarks.operating.towns import CYCLE, DAY, STEP, TOWNS, Town
from benchmarks.operating.yardstick import possible_gain
from twin.cycle import CycleState, Engine, run_cycle
from twin_simulators.plant import Plant

_T = TypeVar("_T")


class Score(NamedTuple):
    mean_pressure: float
    spare: float
    lowest_tank: float
    approvals: int
    moves: int
    seconds: float


def in_a_copy(work: Callable[[], _T]) -> _T:
    """Return the result of work done in a forked process, which leaves this one's town as it is."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=lambda: writer.send(work()))
    process.start()
    writer.close()
    result: _T = reader.recv()
    process.join()
    return result


def _score(town: Town, plant: Plant, state: CycleState, operator: Callable[[Day], None]) -> Score:
    day, began = Day(town, plant, state), process_time()
    operator(day)
    mean = float(np.mean(day.means))
    return Score(mean, day.spare, day.lowest_tank, day.approvals, day.moves, process_time() - began)


def histories_of(town: Town, plant: Plant, days: Sequence[int]) -> Iterator[tuple[int, CycleState]]:
    """Run the town with its valves as found, and yield the twin's state after so many days."""
    engine, state, time = Engine(town.site, advises=False), CycleState(), town.start
    run_cycle(Engine(town.site), state, plant.readings(), time)  # loads what each copy needs
    for count in sorted(days):
        while time < town.start + count * DAY:
            state, _ = run_cycle(engine, state, plant.readings(), time)
            for _ in range(CYCLE // STEP):
                time = plant.advance_to(time + STEP).time
        yield count, state


def _scores(
    town: Town, histories: Sequence[int], operators: Sequence[str]
) -> Iterator[tuple[int, str, float, float, Score]]:
    """Yield the days of history, the operator, the gain, the possible gain and the score."""
    with closing(town.plant()) as plant:
        for days, state in histories_of(town, plant, histories):
            possible = in_a_copy(partial(possible_gain, town, plant))
            idle = in_a_copy(partial(_score, town, plant, state, nobody))
            yield days, "nobody", 0.0, possible, idle
            scores: dict[str, Score] = {}
            for name in operators:
                # An operator who is offered nothing all day cannot be late with it.
                score = scores.get("at_once") if name == "late" else None
                if score is None or score.approvals:
                    score = in_a_copy(partial(_score, town, plant, state, OPERATORS[name]))
                scores[name] = score
                yield days, name, idle.mean_pressure - score.mean_pressure, possible, score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--towns", default=",".join(TOWNS))
    parser.add_argument("--operators", default=",".join(OPERATORS))
    parser.add_argument("--days", default="1,7", help="of history")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--each", action="store_true", help="print each run's figures too")
    given = parser.parse_args()
    histories, operators = [int(d) for d in given.days.split(",")], given.operators.split(",")
    for name in given.towns.split(","):
        rows = defaultdict(list)
        for seed in range(given.first_seed, given.first_seed + given.seeds):
            with TemporaryDirectory() as folder:
                if (town := TOWNS[name](Path(folder), seed)) is None:
                    print(f"Skipped {name}: its model is not in the shared folder")
                    break
                for days, operator, gain, possible, score in _scores(town, histories, operators):
                    rows[days, operator].append((gain, possible, *score))
                    if given.each:
                        print(name, seed, days, operator, gain, possible, *score, flush=True)
        for (days, operator), own in rows.items():
            gain, possible, _, spare, tank, approvals, moves, seconds = np.transpose(own)
            print(
                f"{name}, {days} d of history, {operator:9}: {gain.sum() / possible.sum():6.1%} of "
                f"{possible.mean():.2f} m (least {np.min(gain / possible):4.0%}); least spare "
                f"{spare.min():5.2f} m, {np.sum(spare < -1)} of {len(own)} over 1 m short; "
                f"{approvals.mean():.1f} approvals, {moves.mean():.0f} moves; "
                f"{seconds.mean():.1f} CPU s"
                + f"; lowest tank {tank.min():.0%}"
                * bool(np.isfinite(tank).all()),
                flush=True,
            )


if __name__ == "__main__":
    main()
