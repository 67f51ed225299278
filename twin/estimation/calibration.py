"""The model with what has been learned written into it."""

from dataclasses import replace

import numpy as np

from twin.arrays import Floats
from twin.estimation.expectation import demand_shares
from twin.estimation.layout import Layout
from twin.estimation.memory import Memory
from twin.estimation.prior import bounded_exp, valve_loss
from twin.estimation.tracking import Kind
from twin.network.kinds import LinkKind, Status
from twin.network.model import LossFormula, Network
from twin.site.model import Site

_TYPICAL_SPEED = 0.5  # m/s, at which a Darcy-Weisbach pipe's roughness is matched
_SMOOTHEST = 1e-7  # m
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
    demands = network.demands
    return replace(
        network,
        links=replace(
            links,
            roughness=_roughness(network, bounded_exp(errors.log_friction)),
            setting=np.maximum(setting, np.minimum(links.setting, 0.0)),
            minor_loss=minor_loss,
            status=status,
        ),
        demands=replace(
            demands, base=demands.base * np.where(demands.base > 0, factor[demands.node], 1.0)
        ),
    )


def _roughness(network: Network, friction: Floats) -> Floats:
    """The roughness that multiplies each pipe's friction loss by this much."""
    roughness, formula = network.links.roughness.copy(), network.physics.loss_formula
    pipes = network.links.length > 0
    own, friction, diameter = roughness[pipes], friction[pipes], network.links.diameter[pipes]
    if formula is LossFormula.HAZEN_WILLIAMS:
        roughness[pipes] = own * friction ** (-1 / 1.852)
    elif formula is LossFormula.MANNING:
        roughness[pipes] = own * np.sqrt(friction)
    else:  # Swamee and Jain's formula, backwards
        viscous = 5.74 / (_TYPICAL_SPEED * diameter / network.physics.viscosity) ** 0.9
        total = (own / (3.7 * diameter) + viscous) ** (1 / np.sqrt(friction))
        roughness[pipes] = np.maximum((total - viscous) * 3.7 * diameter, _SMOOTHEST)
    return roughness
