"""The model with what has been learned written into it."""

from dataclasses import replace

import numpy as np

from twin.arrays import Floats
from twin.estimation.faults import Cause, is_sound
from twin.estimation.state.estimator_state import EstimatorState
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.unknowns.dynamic_states import StateKind
from twin.estimation.unknowns.parameters import ModelCorrections
from twin.estimation.unknowns.prior import bounded_exp, valve_loss
from twin.estimation.update.build_prior import applied_links, demand_shares
from twin.network.kinds import LinkKind, Status
from twin.network.model import Demands, Links, Network, Nodes
from twin.network.roughness import carrying, flow_exponent
from twin.site.model import Site

_TYPICAL_SPEED = 0.5  # m/s, at which a Darcy-Weisbach pipe's roughness is matched
_HOURS_OF_DEMAND = 168


def calibrated(site: Site, state: EstimatorState | None) -> Network:
    """Roughness, demands and settings as learned; unknown losses and reservoirs as last seen."""
    if state is None:
        return site.network
    setup = EstimatorSetup(site)
    errors = setup.parameters.errors(state.knowledge.mean)
    capacity = bounded_exp(errors.log_friction) ** (-1 / flow_exponent(site.network))
    network = replace(
        site.network,
        nodes=_nodes(setup, state, errors),
        links=_links(setup, state, errors),
        demands=_demands(setup, state),
    )
    return carrying(network, capacity, _TYPICAL_SPEED)


def unstated_valve_loss(site: Site, state: EstimatorState) -> Floats:
    """By link: what each electric valve loses beyond its curve, as the site file sets it."""
    parameters, loss = EstimatorSetup(site).parameters, np.zeros(len(site.network.links))
    for valve, setting in site.stated_settings.items():
        if valve.curve:
            loss[valve.link] = valve.loss_at(setting)
    excess = bounded_exp(parameters.errors(state.knowledge.mean).log_valve_loss) - 1
    return loss * excess


def _nodes(setup: EstimatorSetup, state: EstimatorState, errors: ModelCorrections) -> Nodes:
    network, instruments = setup.site.network, setup.instruments
    elevation, read = network.nodes.elevation.copy(), state.sensors.records["value"]
    is_good = is_sound(state.faults, len(instruments)) & instruments.is_head & np.isfinite(read)
    for node in (reservoir.node for reservoir in network.reservoirs if reservoir.pattern is None):
        if (gauges := is_good & (instruments.element == node)).any():
            elevation[node] = np.median((read - errors.instrument)[gauges])
        elif belief := state.beliefs.get((StateKind.SOURCE, node - network.nodes.junction_count)):
            elevation[node] += belief.value
    return replace(network.nodes, elevation=elevation)


def _links(setup: EstimatorSetup, state: EstimatorState, errors: ModelCorrections) -> Links:
    site = setup.site
    links = site.network.links
    setting, minor_loss, status = links.setting.copy(), links.minor_loss.copy(), links.status.copy()
    setting += errors.setting * (setting > 0)
    status[[valve.link for valve in site.valves if not valve.is_advised]] = Status.OPEN
    for link, cause in applied_links(state).items():
        if cause is Cause.SHUT and links.kind[link] not in (LinkKind.PUMP, LinkKind.CHECK_VALVE):
            status[link] = Status.CLOSED
        elif cause is not Cause.SHUT and status[link] == Status.CLOSED:
            status[link] = Status.ACTIVE if links.kind_of(link).is_valve else Status.OPEN
    for (kind, link), belief in state.beliefs.items():
        if kind is StateKind.SETTING:
            setting[link] += belief.value
        elif kind is StateKind.LOSS:
            is_throttle = status[link] == Status.ACTIVE and links.kind[link] == LinkKind.TCV
            (setting if is_throttle else minor_loss)[link] += valve_loss(np.array(belief.value))
    setting = np.maximum(setting, np.minimum(links.setting, 0.0))
    return replace(links, setting=setting, minor_loss=minor_loss, status=status)


def _demands(setup: EstimatorSetup, state: EstimatorState) -> Demands:
    demands, week = setup.site.network.demands, state.balance.factors[-_HOURS_OF_DEMAND:]
    usual = (1e-9 + np.nansum(week, axis=0)) / (1e-9 + np.isfinite(week).sum(axis=0))
    factor = demand_shares(setup, state)[1] * setup.zones.at_nodes(usual, 1.0)
    return replace(demands, base=demands.base * np.where(demands.base > 0, factor[demands.node], 1))
