"""What each zone consumes in a cycle, by the estimate and by its tanks' levels."""

import numpy as np

from twin.arrays import Flags, Floats
from twin.estimation.demand.zone_history import Consumption, Demand
from twin.estimation.fit.control_state import PreviousCycle, unfitted_heads
from twin.estimation.fit.posterior import Estimate
from twin.estimation.unknowns.dynamic_states import StateKind
from twin.hydraulics.extended_period.tank_levels import TankLevels
from twin.network.kinds import Status
from twin.network.units import HOUR

# Over these times, the mean of the flows at both ends stands for the flow between them: always,
# and if no pump has started or stopped.
_SHORT_STEP, _LONGEST_STEP = HOUR // 6, HOUR


def consumption_of(
    estimate: Estimate, demand: Demand, past: PreviousCycle | None, elapsed: float
) -> tuple[Consumption, Flags]:
    """Also marks the zones for which that was measured, and not inferred from pressures."""
    fitted, solution = estimate.fitted, estimate.solution
    prior, zones = fitted.prior, fitted.prior.zones
    outflow = solution.demand.copy()
    outflow[solution.network.nodes.junction_count :] = 0.0
    leakage = (outflow - fitted.point.given.demand) * ~np.isnan(solution.head)  # the model's own
    missed, volume_sd = _missed_by_tanks(estimate, past, elapsed)
    is_believed = fitted.weights.is_used & ~fitted.weights.is_outlier
    is_lacking = ~is_believed[[prior.instruments.index[tag] for tag in zones.meters]]
    is_measured = zones.is_metered & ~zones.boundary[:, is_lacking].any(axis=1) & ~np.isnan(missed)
    at = prior.tracked.places[StateKind.ZONE][0]
    is_inferred = fitted.tracked_variance[at] < 0.5 * prior.tracked.deviation[at] ** 2
    fixed = zones.total(leakage + demand.expected - demand.scalable)
    bursts = zones.total(prior.nominal.demand - demand.expected)
    consumption = Consumption(
        flow=zones.total(outflow) + np.where(is_measured, missed, 0.0),
        expected=zones.total(demand.scalable) + fixed + bursts,
        modelled=zones.total(demand.modelled),
        volume_sd=volume_sd,
        fixed=fixed,
        bursts=bursts,
        cycles=(is_measured | is_inferred).astype(float),
    )
    return consumption, is_measured


def _missed_by_tanks(
    estimate: Estimate, past: PreviousCycle | None, elapsed: float
) -> tuple[Floats, Floats]:
    """By zone: what its tanks were thought to gain and did not, or NaN; and that volume's error."""
    solution, prior, observed = estimate.solution, estimate.fitted.prior, estimate.observed
    network, instruments, of_node = solution.network, prior.instruments, prior.zones.of_node
    missed, variance = np.zeros((2, len(prior.zones) + 1))
    gauges = instruments.is_head & ~instruments.is_on_junction & observed.is_used
    noise = dict(
        zip(
            instruments.element[gauges].tolist(),
            instruments.noise(observed.values)[gauges],
            strict=True,
        )
    )
    tanks = TankLevels(network)
    nodes = network.nodes.junction_count + tanks.sources
    error = np.array([noise.get(node, np.nan) for node in nodes.tolist()])
    if past is None or not 0 < elapsed <= _LONGEST_STEP:
        missed[of_node[nodes]] = np.nan
    elif len(nodes):
        # A burst can make the fit reject a level and lower the tank, but no water has left it so.
        # The readings count instead, if there is one at both ends and the fits judge them alike.
        before, both = past.solution, (unfitted_heads(estimate), past.unfitted)
        over, was_over = (np.array([own.get(n, np.nan) for n in nodes.tolist()]) for own in both)
        error[((over == 0) != (was_over == 0)) | np.isnan(over + was_over)] = np.nan
        over, was_over = np.nan_to_num(over), np.nan_to_num(was_over)
        level = solution.pressure[nodes] + over
        volume = tanks.volumes_at(level)
        gain = (volume - tanks.volumes_at(before.pressure[nodes] + was_over)) / elapsed + 0 * error
        np.add.at(missed, of_node[nodes], (solution.demand + before.demand)[nodes] / 2 - gain)
        below = tanks.volumes_at(level - np.nan_to_num(error))
        np.add.at(variance, of_node[nodes], (volume - below) ** 2)
    if past and elapsed > _SHORT_STEP:
        switched = (solution.status == Status.CLOSED) != (past.solution.status == Status.CLOSED)
        zones = of_node[[network.links.start[switched], network.links.end[switched]]]
        missed[zones[variance[zones] > 0]] = np.nan
    return missed[:-1], np.sqrt(variance[:-1])
