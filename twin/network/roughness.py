"""The loss formulas, solved for the roughness."""

from dataclasses import replace

import numpy as np

from twin.arrays import Floats
from twin.network.model import LossFormula, Network

_SMOOTHEST = 1e-7  # m: EPANET refuses zero


def flow_exponent(network: Network) -> float:
    """Friction loss goes as the flow to this power."""
    return 1.852 if network.physics.loss_formula is LossFormula.HAZEN_WILLIAMS else 2.0


def carrying(network: Network, ratio: Floats, speed: float) -> Network:
    """With the roughness at which each pipe carries this share of its flow, for the same loss.

    A Darcy-Weisbach pipe is matched at `speed`, in m/s, and can be no better than smooth.
    """
    links, formula = network.links, network.physics.loss_formula
    changed = np.flatnonzero((ratio != 1) & (links.length > 0))
    roughness, ratio = links.roughness.copy(), ratio[changed]
    if formula is LossFormula.HAZEN_WILLIAMS:
        roughness[changed] *= ratio
    elif formula is LossFormula.MANNING:
        roughness[changed] /= ratio
    else:  # by Swamee and Jain, the flow at a given loss goes as -log(ε / 3.7 D + viscous)
        bore = links.diameter[changed]
        viscous = 5.74 * (network.physics.viscosity / (speed * bore)) ** 0.9
        total = (roughness[changed] / (3.7 * bore) + viscous) ** ratio
        roughness[changed] = np.maximum(3.7 * bore * (total - viscous), _SMOOTHEST)
    return replace(network, links=replace(links, roughness=roughness))
