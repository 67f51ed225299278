"""One cycle of estimation: screen, fit, weigh the evidence, and remember."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats
from twin.estimation import balance, health
from twin.estimation.assessment import Assessment
from twin.estimation.balance import Consumption
from twin.estimation.estimator import Estimate
from twin.estimation.events import Event
from twin.estimation.evidence import BLOCK_SECONDS, evidence_of
from twin.estimation.expectation import Demand, build_prior, expected_demand
from twin.estimation.inquiry import close_block, shielded
from twin.estimation.layout import Layout
from twin.estimation.learning import better_demand_noise
from twin.estimation.memory import Memory
from twin.estimation.odd_links import review_links
from twin.estimation.operation import Past, past_of
from twin.estimation.retrying import Doubts, best_fit
from twin.estimation.screening import Fault
from twin.estimation.situation import situation_at
from twin.estimation.tracking import Kind
from twin.hydraulics.solver import NodalSolver
from twin.hydraulics.tanks import Tanks
from twin.network.units import HOUR
from twin.site.sensors import Reading

_LONGEST_STORAGE_STEP = HOUR // 4  # beyond it, a moment's flows say too little of the interval's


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

    is_calm = memory.is_calm(time)
    watch, compared = health.review(layout.screen, watch, estimate, now, is_calm)
    variance = fitted.tracked_variance()
    consumption = _consumption(layout, estimate, demand, variance, past, elapsed)
    strikes = np.abs(watch.records["strikes"])
    inquiry = memory.inquiry
    if np.count_nonzero(observed.is_fresh & (strikes == 1)) < 3:  # else nothing is sure just now
        block = evidence_of(
            estimate, compared, strikes == 1, consumption, _is_measured(layout, estimate)
        )
        inquiry = replace(inquiry, open=inquiry.open + block, opened=inquiry.opened or now - 1)
    memory = replace(
        memory,
        seconds=now,
        odd_links=odd_links,
        watch=watch,
        inquiry=inquiry,
        balance=hourly.counting(consumption),
        beliefs=fitted.prior.tracked.beliefs(
            fitted.prior.tracked_values(fitted.point.unknowns), variance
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
        memory, raised, found = close_block(memory, estimate, time)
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


def _consumption(
    layout: Layout,
    estimate: Estimate,
    demand: Demand,
    variance: Floats,
    past: Past | None,
    elapsed: float,
) -> Consumption:
    zones, solution, prior = layout.zones, estimate.solution, estimate.fitted.prior
    first = solution.network.nodes.junction_count
    outflow = solution.demand.copy()
    outflow[first:] = 0.0
    volume_sd = np.zeros(len(outflow))
    leakage = (outflow - estimate.fitted.point.given.demand) * ~np.isnan(
        solution.head
    )  # as modelled
    if past and 0 < elapsed <= _LONGEST_STORAGE_STEP:
        # What a tank was thought to gain, and did not, was consumed.
        gauges = layout.instruments.is_head & estimate.observed.is_used
        noise = layout.instruments.noise(estimate.observed.values)[gauges]
        gauged = dict(zip(layout.instruments.element[gauges].tolist(), noise.tolist(), strict=True))
        for source, tank in Tanks(solution.network).by_source.items():
            if (node := first + source) in gauged:
                level = solution.pressure.item(node)
                volume_sd[node] = tank.volume_at(level) - tank.volume_at(level - gauged[node])
                gain = tank.volume_at(solution.pressure[node]) - tank.volume_at(
                    past.solution.pressure[node]
                )
                outflow[node] = (
                    solution.demand[node] + past.solution.demand[node]
                ) / 2 - gain / elapsed
    at = prior.tracked.places[Kind.ZONE][0]
    is_told = variance[at] < 0.5 * prior.tracked.deviation[at] ** 2
    volume_sd_by_zone = np.sqrt(zones.total(volume_sd**2))
    fixed = zones.total(leakage + demand.expected - demand.scalable)
    bursts = zones.total(prior.nominal.demand - demand.expected)
    return Consumption(
        flow=zones.total(outflow),
        expected=zones.total(demand.scalable) + fixed + bursts,
        modelled=zones.total(demand.modelled),
        volume_sd=volume_sd_by_zone,
        fixed=fixed,
        bursts=bursts,
        cycles=1.0 * (_is_measured(layout, estimate) | (is_told & ~volume_sd_by_zone.astype(bool))),
    )


def _is_measured(layout: Layout, estimate: Estimate) -> Flags:
    zones, weights = layout.zones, estimate.fitted.weights
    is_believed = weights.is_used & ~weights.is_outvoted
    is_lacking = ~is_believed[[layout.instruments.index[tag] for tag in zones.meters]]
    return np.asarray(zones.is_metered & ~zones.boundary[:, is_lacking].any(axis=1))
