"""How the points of a pump's head curve are to be understood."""

import math
from itertools import pairwise
from typing import NamedTuple

from twin.network.model import Curve


class PowerCurve(NamedTuple):
    """gain = shutoff - coefficient * flow ** exponent"""

    shutoff: float
    coefficient: float
    exponent: float


def fit_power_curve(curve: Curve) -> PowerCurve | None:
    """The law through one design point, or three points from zero flow.

    Any other curve is piecewise linear, and gives None. Raises ValueError, with the cause,
    for points that no pump can have.
    """
    flows, heads = curve.x, curve.y
    if len(flows) == 1:
        if flows[0] < 1e-12 or heads[0] <= 0:
            raise ValueError("its one point needs a flow and a head above zero")
        flows, heads = (0.0, flows[0], 2 * flows[0]), (1.33334 * heads[0], heads[0], 0.0)
    if any(a <= b for a, b in pairwise(heads)):
        raise ValueError("head must fall as flow rises")
    if len(flows) != 3 or flows[0] != 0:
        return None
    near, far = heads[0] - heads[1], heads[0] - heads[2]
    try:
        exponent = math.log(far / near) / math.log(flows[2] / flows[1])
        if heads[0] > 0 and 0 < exponent <= 20:
            return PowerCurve(heads[0], near / flows[1] ** exponent, exponent)
    except ArithmeticError:
        pass
    raise ValueError("no law of the form H0 - r Q^n with 0 < n <= 20 passes through its points")
