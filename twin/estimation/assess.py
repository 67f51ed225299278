"""One cycle of estimation: screen, fit, weigh the evidence, and remember."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.estimation import balance, health
from twin.estimation.assessment import Assessment
from twin.estimation.consumption import consumption_of
from twin.estimation.estimator import Estimate
from twin.estimation.events import Event
from twin.estimation.evidence import BLOCK_SECONDS, evidence_of
from twin.estimation.expectation import build_prior, expected_demand
from twin.estimation.fitting import slopes_without_noise
from twin.estimation.inquiry import close_block, shielded
from twin.estimation.layout import Layout
from twin.estimation.learning import better_demand_noise
from twin.estimation.memory import Memory
from twin.estimation.odd_links import review_links
from twin.estimation.operation import Past, past_of
from twin.estimation.retrying import Doubts, best_fit
from twin.estimation.screening import Fault
from twin.estimation.situation import situation_at
from twin.hydraulics.solver import NodalSolver
from twin.site.sensors import Reading


class Assessed(NamedTuple):
    memory: Memory
    past: Past
    assessment: Assessment
    events: list[Event]


def assess(
    layout: Layout,
    solver: NodalSolver,
    memory: Memory,
    past: Past | None,
    latest: Mapping[str, Reading],
    time: datetime,
) -> Assessed:
    """Raises `SolveError` if the model has no steady state."""
    now, sensors = time.timestamp(), layout.site.sensors
    elapsed = abs(now - memory.seconds)
    stamps, values = np.full((2, len(layout.instruments)), np.nan)
    known = {}
    for tag, reading in latest.items():
        if (at := layout.instruments.index.get(tag)) is None:
            known[sensors[tag]] = sensors[tag].to_si(reading.value)
        else:
            stamps[at], values[at] = reading.time.timestamp(), sensors[tag].to_si(reading.value)
    watch, observed = layout.screen.admit(memory.watch, stamps, values, now, elapsed)
    for at in np.flatnonzero(observed.is_used).tolist():
        known[layout.instruments.sensors[at]] = values.item(at)
    hourly, events = balance.advance(memory.balance, layout.zones, now, layout.calendar)
    memory = replace(memory, balance=hourly)

    situation = situation_at(layout.site, layout.operation, time, known, past)
    demand = expected_demand(layout, memory, time)
    prior_with = partial(build_prior, layout, memory, situation, demand, observed, time, elapsed)
    strikes = np.abs(watch.records["strikes"])
    doubts = Doubts(prior_with, situation.doubtful_pumps, strikes, memory.is_apprentice)
    fitted = best_fit(solver, observed, past, doubts)
    odd_links, noticed = review_links(layout.site, memory.odd_links, fitted, now)
    events += noticed
    estimate = Estimate(fitted, observed)

    bursts = [leak.burst for leak in memory.leaks if leak.is_open(time)]
    is_calm = memory.is_calm(time)
    watch, compared = health.review(layout.screen, watch, estimate, now, is_calm)
    consumption, is_measured = consumption_of(estimate, demand, past, elapsed)
    strikes = np.abs(watch.records["strikes"])
    inquiry = memory.inquiry
    if np.count_nonzero(observed.is_fresh & (strikes == 1)) < 3:  # else nothing is sure just now
        block = evidence_of(estimate, compared, strikes == 1, consumption, is_measured)
        inquiry = replace(inquiry, open=inquiry.open + block, opened=inquiry.opened or now - 1)
    memory = replace(
        memory,
        seconds=now,
        odd_links=odd_links,
        watch=watch,
        inquiry=inquiry,
        balance=hourly.counting(
            consumption, layout.zones.of_node[[burst.places[0][0] for burst in bursts]]
        ),
        beliefs=fitted.prior.tracked.beliefs(
            fitted.prior.tracked_values(fitted.point.unknowns), fitted.tracked_variance
        ),
        demand_noise=better_demand_noise(memory.demand_noise, estimate)
        if is_calm
        else memory.demand_noise,
    )

    found: Mapping[int, Fault] = {}
    present = past_of(time, fitted)
    is_urgent = np.count_nonzero(observed.is_fresh & (strikes >= 2) & (strikes <= 4)) >= 2
    is_due = now // BLOCK_SECONDS != inquiry.opened // BLOCK_SECONDS
    if (is_due or is_urgent) and inquiry.open.precision.any():
        memory, raised, found = close_block(
            memory, estimate, slopes_without_noise(solver, fitted), time
        )
        events, present = events + raised, present._replace(slopes=None)
    watch, judged = health.judge(
        layout.screen, memory.watch, now, found, shielded(memory, estimate, time)
    )
    memory = replace(memory, watch=watch)

    def demand_at(later: datetime) -> Floats:
        return expected_demand(layout, memory, later).expected

    assessment = Assessment(
        time=time,
        estimate=estimate,
        settings=situation.settings,
        bursts=tuple(leak.burst for leak in memory.leaks if leak.is_open(time)),
        failed={tag: fault.reason for tag, fault in watch.faults.items()},
        demand_at=demand_at,
        demand_drift=float(
            np.average([*hourly.drift, 0.0], weights=[*consumption.modelled, 1e-12])
        ),
        consumption=consumption,
    )
    return Assessed(memory, present, assessment, events + judged)
