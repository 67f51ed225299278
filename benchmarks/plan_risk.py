"""How often a day plan that nobody corrects leaves a customer of block 9 short.

Ten days cannot show a small risk, so each plan is kept through many draws of the same day's demand.
"""

import argparse
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.closed_loop import histories_of, in_a_copy
from benchmarks.operating.operators import Day, keep_to, plan_for
from benchmarks.operating.towns import block_9
from twin.advice.day_plan.plan import DayPlan


def _spares(day: Day, draws: int) -> list[float]:
    plan = plan_for(day)
    return [in_a_copy(partial(_spare, day, plan, draw)) for draw in range(draws)]


def _spare(day: Day, plan: DayPlan, draw: int) -> float:
    day.plant.redraw_demands([day.town.seed, draw])
    keep_to(day, plan)
    return day.spare


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--draws", type=int, default=40)
    options = parser.parse_args()
    spares: dict[int, list[float]] = {1: [], 7: []}
    for seed in range(options.seeds):
        with TemporaryDirectory() as folder:
            town = block_9(Path(folder), seed)
            with closing(town.plant()) as plant:
                for days, state in histories_of(town, plant, list(spares)):
                    spares[days] += in_a_copy(
                        partial(_spares, Day(town, plant, state), options.draws)
                    )
    for days, own in spares.items():
        print(
            f"{days} d of history: on {np.mean(np.less(own, 0)):.1%} of {len(own)} days someone is "
            f"short, on {np.mean(np.less(own, -1)):.1%} by over 1 m; the worst by {-min(own):.2f} m"
        )


if __name__ == "__main__":
    main()
