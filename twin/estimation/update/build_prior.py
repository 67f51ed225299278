"""Builds a cycle's prior from the model, the forecast, and what has been learned."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from twin.arrays import Floats
from twin.estimation.demand.zone_history import Demand
from twin.estimation.faults import (
    BY_FULL_FITS,
    LINK_CAUSES,
    NOT_RULED_OUT,
    Cause,
    confirmed,
    open_faults,
)
from twin.estimation.fit.boundary_conditions import BoundaryConditions
from twin.estimation.fit.gauss_newton import MapFit
from twin.estimation.measurements.instruments import Observed
from twin.estimation.measurements.zones import districts_of
from twin.estimation.state.estimator_state import EstimatorState
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.unknowns.dynamic_states import Key, StateEstimate, StateKind, StateModel, track
from twin.estimation.unknowns.prior import Prior
from twin.network.controls import Action
from twin.network.kinds import LinkKind, Status
from twin.network.units import DAY, HOUR

_LEAST_SHAPE = 0.05  # of its base: a demand can still be scaled while its pattern is zero
_LEAST_NOISY = 0.25  # of its base
_DISTRICT_SHARE = 0.35, 0.15  # its usual sd and its jump, as for a zone that has no forecast yet
_LEAST_DISTRICT = 0.01  # of its zone
_GAUGED_SOURCE = 5.0  # m: wide, so that its gauge decides
_RESERVOIR = 1.0  # m
_RESERVOIR_JUMP = 0.4  # of its usual deviation
_INSIDE = 1e-6  # m
_NEARLY_SHUT = 13.0  # as `prior.valve_loss` has it: 3 mm/s under a head of 20 m


def demand_shares(setup: EstimatorSetup, state: EstimatorState) -> tuple[Floats, Floats]:
    """Each node's learned error, and the factor that it makes of its demand."""
    error = setup.parameters.maps.of_demands(state.knowledge.mean)
    return error, np.maximum(1 + error, 0.0)


def expected_demand(setup: EstimatorSetup, state: EstimatorState, time: datetime) -> Demand:
    zones = setup.zones
    whole = setup.operation.schedule.demand(setup.site.model_seconds(time))
    is_scaled = (zones.of_node >= 0) & (zones.base_demand > 0)
    modelled = np.maximum(whole, _LEAST_SHAPE * zones.base_demand) * is_scaled
    forecast = modelled * zones.at_nodes(state.balance.outlook(time.timestamp())[0])
    error, factor = demand_shares(setup, state)
    scalable = forecast * factor
    return Demand(whole, modelled, scalable, whole + (scalable - modelled), forecast, error)


def modelled_use(setup: EstimatorSetup, hours: Floats) -> Floats:
    """Return each zone's modelled use, in m³/s, in the hours from these Unix times."""
    zones, site = setup.zones, setup.site
    times = (datetime.fromtimestamp(hour + HOUR / 2, UTC) for hour in hours.tolist())
    demands = (setup.operation.schedule.demand(site.model_seconds(time)) for time in times)
    return np.array(
        [zones.total(np.maximum(own, _LEAST_SHAPE * zones.base_demand)) for own in demands]
    )


def applied_links(state: EstimatorState) -> dict[int, Cause]:
    """Return the links that the fit takes to be unlike the model: those that full fits support."""
    faults = open_faults(state.faults, *LINK_CAUSES)
    return {
        fault.element: fault.cause
        for fault in faults
        if (fault.is_confirmed or fault.window == BY_FULL_FITS)
        and fault.element not in state.known_shut
    }


def leak_flows(state: EstimatorState) -> dict[int, float]:
    """Return the confirmed leaks' flows in m³/s, by junction."""
    flows: dict[int, float] = {}
    for leak in confirmed(state.faults, Cause.LEAK):
        flows[leak.element] = flows.get(leak.element, 0.0) + leak.size
    return flows


def build_prior(
    setup: EstimatorSetup,
    state: EstimatorState,
    demand: Demand,
    observed: Observed,
    now: float,
    elapsed: float,
    situation: BoundaryConditions,
    links: Mapping[int, Cause],
    leaks: Mapping[int, float],
) -> Prior:
    """Return the prior with these `links` unlike the model, and these `leaks` by junction."""
    expected, base = demand.expected.copy(), setup.zones.base_demand
    expected[list(leaks)] += list(leaks.values())
    situation = _with_links(setup, situation, links)
    unsure = [f.element for f in open_faults(state.faults, Cause.SHUT) if f.window == NOT_RULED_OUT]
    firsts, members = _districts(setup, frozenset([*links, *unsure]))
    # A demand varies in proportion to what it is now, and no forecast follows a district.
    last = [state.beliefs.get((StateKind.DISTRICT, node), (0.0,))[0] for node in firsts]
    size = np.abs(demand.expected + demand.scalable * (members @ last))
    size = np.maximum(size, _LEAST_NOISY * base)
    unknowns = [
        *_zones(state, now),
        *(StateModel(StateKind.DISTRICT, node, *_DISTRICT_SHARE, DAY, -1.0) for node in firsts),
        *_sources(setup, situation),
        *_outflows(setup, leaks, observed, size),
        *_links(
            setup, situation, [link for link, cause in links.items() if cause is Cause.THROTTLED]
        ),
    ]
    valves = list(situation.valve_doubt)
    return Prior(
        instruments=setup.instruments,
        parameters=setup.parameters,
        zones=setup.zones,
        knowledge=state.knowledge,
        tracked=track(unknowns, state.beliefs, elapsed),
        nominal=replace(situation.conditions, demand=expected),
        zone_demand=demand.scalable,
        district_demand=members * demand.scalable[:, None],
        unlearned_demand=demand.unlearned,
        learned_share=demand.learned_share,
        demand_noise=state.demand_noise,
        node_spread=state.demand_noise * size,
        valve_links=np.array([valve.link for valve in valves], np.intp),
        valve_spread=np.array(list(situation.valve_doubt.values()), float),
        is_set_point=np.array([valve.kind == "pressure" for valve in valves], bool),
    )


def beliefs_of(fitted: MapFit, situation: BoundaryConditions) -> dict[Key, StateEstimate]:
    """A reservoir is remembered against the model, and starts there if its gauge falls silent."""
    tracked, values = fitted.prior.tracked, fitted.prior.tracked_values(fitted.point.unknowns)
    at, sources = tracked.places[StateKind.SOURCE]
    values[at] += [situation.gauged_sources.get(source, 0.0) for source in sources.tolist()]
    beliefs = map(StateEstimate, values.tolist(), fitted.tracked_variance.tolist())
    return dict(zip(tracked.keys, beliefs, strict=True))


def _with_links(
    setup: EstimatorSetup, situation: BoundaryConditions, links: Mapping[int, Cause]
) -> BoundaryConditions:
    own, status = setup.site.network.links, situation.conditions.status
    actions = []
    for link, cause in links.items():
        if cause is Cause.SHUT:
            actions.append(Action(link, Status.CLOSED))
        elif status[link] == Status.CLOSED and (
            cause is Cause.OPENED or link not in setup.site.network.switched_links
        ):
            actions.append(
                Action(link, Status.ACTIVE if own.kind_of(link).is_valve else Status.OPEN)
            )
    return (
        replace(situation, conditions=situation.conditions.after(actions, own))
        if actions
        else situation
    )


def _zones(state: EstimatorState, now: float) -> Iterator[StateModel]:
    factor, deviation = state.balance.outlook(now)
    for zone, usual in enumerate(np.maximum(np.maximum(deviation, 0.05) / factor, 0.15).tolist()):
        yield StateModel(StateKind.ZONE, zone, usual, max(0.1, usual / 3), 4 * HOUR, lowest=-1.0)


@lru_cache(maxsize=16)
def _districts(setup: EstimatorSetup, links: frozenset[int]) -> tuple[list[int], Floats]:
    """Return the first node of each part into which these links divide a zone, and its members.

    A model that lacks its shut boundaries has several districts in one zone, and each has a day of
    its own. The members are less the part's share of its zone, whose total so stays the same.
    """
    zones, district = setup.zones, districts_of(setup.site, links)
    base = zones.base_demand * (zones.of_node >= 0)
    share = np.bincount(district, base / zones.at_nodes(zones.total(base), np.inf))
    parts = np.flatnonzero((share > _LEAST_DISTRICT) & (share < 1 - _LEAST_DISTRICT))
    is_in = district[:, None] == parts
    firsts = np.argmax(is_in & (base > 0)[:, None], axis=0)
    is_beside = zones.of_node[:, None] == zones.of_node[firsts]
    return firsts.tolist(), is_in - share[parts] * is_beside


def _sources(setup: EstimatorSetup, situation: BoundaryConditions) -> Iterator[StateModel]:
    network, gauged, instruments = setup.site.network, situation.gauged_sources, setup.instruments
    first = network.nodes.junction_count
    has_gauge = set(instruments.element[instruments.is_head].tolist())
    for reservoir in network.reservoirs:
        source = reservoir.node - first
        # Nobody fits a gauge to a head that is known, so one whose gauge is silent is in doubt too.
        usual = _GAUGED_SOURCE if reservoir.node in has_gauge else _RESERVOIR
        jump = usual if source in gauged else _RESERVOIR_JUMP * usual
        yield StateModel(StateKind.SOURCE, source, usual, jump, DAY, is_anchored=source in gauged)
    for tank in network.tanks:
        source, floor = tank.node - first, network.nodes.elevation.item(tank.node)
        head = situation.conditions.source_head.item(source)
        below, above = floor + tank.min_level - head, floor + tank.max_level - head
        # A step of the fit must not be what shuts or reopens a tank's links.
        lowest = min(below + _INSIDE, 0.0) if above > 0 else above
        highest = max(above - _INSIDE, 0.0) if below < 0 else below
        anywhere = max((above - below) / 12**0.5, 0.01)
        usual, jump = (_GAUGED_SOURCE,) * 2 if source in gauged else (anywhere, anywhere / 5)
        yield StateModel(
            StateKind.SOURCE, source, usual, jump, DAY, lowest, highest, is_anchored=True
        )


def _outflows(
    setup: EstimatorSetup, leaks: Mapping[int, float], observed: Observed, size: Floats
) -> Iterator[StateModel]:
    instruments, count = setup.instruments, setup.site.network.nodes.junction_count
    readings = np.abs(np.where(observed.is_used, observed.values, 0.0))
    sizes: dict[int, float] = {}
    for at in np.flatnonzero(instruments.is_outflow & (instruments.element < count)).tolist():
        node = instruments.element.item(at)
        sizes[node] = max(sizes.get(node, 1e-6), size.item(node), readings.item(at))
    for node, own in sizes.items():
        yield StateModel(StateKind.OUTFLOW, node, 0.5 * own, 0.3 * own, 4 * HOUR)
    for node, flow in leaks.items():
        yield StateModel(StateKind.BURST, node, 0.4 * flow, 0.4 * flow, 0.0, -flow, 3 * flow)


def _links(
    setup: EstimatorSetup, situation: BoundaryConditions, odd: Sequence[int]
) -> Iterator[StateModel]:
    links, conditions = setup.site.network.links, situation.conditions
    unknown = [valve.link for valve in setup.site.valves if not valve.is_advised]
    for link in dict.fromkeys([*unknown, *odd]):
        kind, setting = links.kind_of(link), conditions.setting.item(link)
        holds = conditions.status[link] == Status.ACTIVE
        if holds and kind in (LinkKind.PRV, LinkKind.PSV, LinkKind.PBV):
            yield StateModel(StateKind.SETTING, link, 10.0, 2.0, 7 * DAY)
        elif kind is LinkKind.PUMP or (holds and kind is LinkKind.FCV):
            usual = 0.15 if kind is LinkKind.PUMP else max(0.5 * setting, 1e-4)
            yield StateModel(StateKind.SETTING, link, usual, usual / 4, 7 * DAY)
        else:
            yield StateModel(StateKind.LOSS, link, 3.0, 0.7, DAY, 0.0, _NEARLY_SHUT)
