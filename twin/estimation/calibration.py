"""The model with what has been learned written into it."""

from dataclasses import replace

import numpy as np

from twin.estimation.expectation import demand_shares
from twin.estimation.layout import Layout
from twin.estimation.memory import Memory
from twin.estimation.prior import bounded_exp, valve_loss
from twin.estimation.tracking import Kind
from twin.network.kinds import LinkKind, Status
from twin.network.model import Network
from twin.network.roughness import carrying, flow_exponent
from twin.site.model import Site

_TYPICAL_SPEED = 0.5  # m/s, at which a Darcy-Weisbach pipe's roughness is matched
_HOURS_OF_DEMAND = 168


def calibrated(site: Site, memory: Memory | None) -> Network:
    """Roughness, demands and settings as learned, and unknown losses as last estimated."""
    network = site.network
    if memory is None:
        return network
    layout, links = Layout(site), network.links
    errors, set_links = layout.parameters.errors(memory.knowledge.mean), layout.parameters.set_links
    setting, minor_loss, status = links.setting.copy(), links.minor_loss.copy(), links.status.copy()
    setting[set_links] += errors.setting * (setting[set_links] > 0)
    status[[valve.link for valve in site.valves if not valve.is_advised]] = Status.OPEN
    for (kind, link), belief in memory.beliefs.items():
        if kind is Kind.SETTING:
            setting[link] += belief.value
        elif kind is Kind.LOSS:
            is_throttle = status[link] == Status.ACTIVE and links.kind[link] == LinkKind.TCV
            (setting if is_throttle else minor_loss)[link] += valve_loss(np.array(belief.value))
    week = memory.balance.factors[-_HOURS_OF_DEMAND:]
    usual = (1e-9 + np.nansum(week, axis=0)) / (1e-9 + np.isfinite(week).sum(axis=0))
    factor = demand_shares(layout, memory)[1] * layout.zones.at_nodes(usual, 1.0)
    demands, capacity = (
        network.demands,
        bounded_exp(errors.log_friction) ** (-1 / flow_exponent(network)),
    )
    network = carrying(network, capacity, _TYPICAL_SPEED)
    return replace(
        network,
        links=replace(
            network.links,
            setting=np.maximum(setting, np.minimum(links.setting, 0.0)),
            minor_loss=minor_loss,
            status=status,
        ),
        demands=replace(
            demands, base=demands.base * np.where(demands.base > 0, factor[demands.node], 1.0)
        ),
    )
