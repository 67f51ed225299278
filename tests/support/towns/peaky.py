"""Block 9 with sharp peaks of demand, and a twin that has watched it for a day."""

from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache

from benchmarks.operating.operators import Day
from benchmarks.operating.towns import CYCLE, DAY, SHARP_DAY, Town
from tests.support.networks import BLOCK9
from twin.cycle import CycleState, Engine, run_cycle
from twin.site.loading import load_site
from twin_simulators.plant import Character


@cache
def _watched(wander):
    character = Character(bias=0.02, wander=wander, day=tuple(0.8 * f for f in SHARP_DAY))
    town = Town(load_site(BLOCK9 / "site.toml"), character, seed=0)
    engine, state = Engine(town.site, advises=False), CycleState()
    with closing(town.plant()) as plant:
        for time in _first_day(town):
            plant.advance_to(time)
            state, _ = run_cycle(engine, state, plant.readings(), time)
    return town, state


def _first_day(town):
    return [town.start + count * CYCLE for count in range(DAY // CYCLE)]


@contextmanager
def second_day(is_regular=False):
    """Yields the town at 03:00, with its valves as found.

    By chance alone its lowest pressure at a peak differs by a metre from day to day, and by 2 m on
    this day. A regular town has the same demand each day, so what is left is the twin's own error.
    """
    town, state = _watched(0.0 if is_regular else Character.wander)
    with closing(town.plant()) as plant:
        for time in (*_first_day(town), town.start + DAY):
            plant.advance_to(time)
        yield Day(town, plant, state)


def tell(day, **actions):
    """Tells the twin what the operators did."""
    advice = day.state.advice
    operators = replace(advice.operators, **actions)
    day.state = replace(day.state, advice=replace(advice, operators=operators))
