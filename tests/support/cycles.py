"""Single cycles, and readings to feed them."""

from datetime import UTC, datetime

import numpy as np

from twin.cycle import CycleState, Engine, run_cycle

NOON = datetime(2026, 1, 5, 3, tzinfo=UTC)  # in Fukuoka


def cycle(site, readings, time=NOON, advises=True):
    return run_cycle(Engine(site, advises), CycleState(), readings, time)[1]


def changed(readings, **values):
    return [r._replace(value=values.get(r.tag, r.value)) for r in readings]


def worst_error(result, truth):
    return np.abs(result.estimate.solution.head - truth.head).max()
