"""The estimate and the advice on block 9, against simulated towns that follow the advice."""

from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, timedelta
from time import perf_counter

import numpy as np

from twin.arrays import Floats
from twin.cycle import CycleState, Engine, run_cycle
from twin.site.loading import load_site
from twin.site.model import Site
from twin.site.sensors import HEAD_KINDS
from twin.site.solving import solver_for, start_conditions
from twin_simulators.plant import Plant
from twin_simulators.ready_sites import block9

_STEP = timedelta(minutes=5)


@dataclass(frozen=True)
class Record:
    """One row for each cycle. Errors are of heads at junctions without a gauge."""

    error: Floats
    deviation: Floats
    model_error: Floats  # of the bare model, with the valves as they truly stand
    saved: Floats
    lowest: Floats  # the least customer pressure, just before and just after the moves
    moves: Floats
    seconds: Floats


def follow_advice(site: Site, seed: int, cycles: int, hour: int = 0) -> Record:
    start = datetime(2026, 1, 5, hour, tzinfo=site.zone)
    gauged = {sensor.element for sensor in site.sensors.values() if sensor.kind in HEAD_KINDS}
    hidden = [node for node in range(site.network.nodes.junction_count) if node not in gauged]
    engine, state, bare, rows = Engine(site), CycleState(), solver_for(site), []
    with closing(Plant(site, start, seed)) as plant, closing(Plant(site, start, seed)) as untouched:
        for time in (start + number * _STEP for number in range(cycles)):
            truth, began = plant.advance_to(time), perf_counter()
            state, result = run_cycle(engine, state, plant.readings(), time)
            seconds, advice = perf_counter() - began, result.advice
            model = bare.solve(site.with_valves(start_conditions(site), plant.settings))
            moves = {v.id: to for v, to in advice.settings.items() if to != advice.present[v]}
            after = plant.set_valves(moves).pressure
            rows.append(
                (
                    (result.estimate.solution.head - truth.head)[hidden],
                    result.estimate.head_sd[hidden],
                    (model.head - truth.head)[hidden],
                    site.mean_pressure(untouched.advance_to(time).pressure)
                    - site.mean_pressure(after),
                    np.minimum(truth.pressure, after)[site.has_customers].min(),
                    len(moves),
                    seconds,
                )
            )
    return Record(*(np.array(column) for column in zip(*rows, strict=True)))


def main() -> None:
    site = load_site(block9())
    print("Block 9 for a day, in 5-minute cycles; each line is another town")
    for seed in range(5):
        day = follow_advice(site, seed, 288)
        print(
            f"  head RMSE {np.sqrt(np.mean(day.error**2)):.3f} m,"
            f" worst {np.abs(day.error).max():.2f}"
            f" (bare model {np.sqrt(np.mean(day.model_error**2)):.2f});"
            f" 95 % band holds {np.mean(np.abs(day.error) < 1.96 * day.deviation):.1%};"
            f" saved {day.saved.mean():.2f} m; lowest customer {day.lowest.min():.2f} m;"
            f" {day.moves.sum()} moves; cycle {np.median(day.seconds) * 1e3:.0f} ms"
        )


if __name__ == "__main__":
    main()
