"""Outflows that depend on pressure: emitters, leaks and pressure-driven demands."""

import math

from twin.arrays import Records
from twin.hydraulics.kernels.jit import inner
from twin.hydraulics.kernels.layout import LEAST_SLOPE, NO_FLOW, State, Switching, Tolerances

# Keeps the matrix regular where only outlets at their bounds tie a zone to ground.
_HELD_CONDUCTANCE = 1e-14


@inner
def load_demands(outlets: Records, state: State) -> None:
    """Moves each positive pressure-driven demand from its row to its outlet."""
    for outlet in outlets:
        if outlet["is_demand"]:
            wanted = max(state.demand[outlet["row"]], 0.0)
            state.demand[outlet["row"]] -= wanted
            served = outlet["flow"] / outlet["most"] if outlet["most"] else 1.0
            outlet["flow"] = wanted * served
            outlet["most"] = wanted
            outlet["coefficient"] = wanted * outlet["rating"]


@inner
def linearise_outlets(
    outlets: Records, switching: Switching, state: State, tolerances: Tolerances
) -> tuple[float, float]:
    """Sets each conductance and mismatch. Returns the latter's sum, and how many are too large."""
    total, too_far = 0.0, 0.0
    for outlet in outlets:
        flow, pressure = outlet["flow"], state.head[outlet["row"]] - outlet["base"]
        exponent = outlet["exponent"]
        by_law = outlet["coefficient"] * _signed_power(pressure, exponent)
        wanted = min(max(by_law, outlet["least"]), outlet["most"])
        is_supplied = switching.zones[switching.zone_of[outlet["row"]]]["is_supplied"]
        if not is_supplied:
            flow = wanted = outlet["flow"] = 0.0
        is_bound = not is_supplied or wanted != by_law or by_law == 0
        # Newton's method is sure on a convex law: head by flow up to exponent 1, else the reverse.
        by_flow = exponent <= 1 and flow != 0
        outlet["is_held"] = is_bound and (flow == wanted or not by_flow)
        if outlet["is_held"]:
            outlet["conductance"], outlet["mismatch"] = _HELD_CONDUCTANCE, wanted - flow
        elif by_flow:
            needed = _signed_power(flow / outlet["coefficient"], 1 / exponent)
            outlet["conductance"] = 1 / max(needed / (exponent * flow), LEAST_SLOPE)
            outlet["mismatch"] = outlet["conductance"] * (pressure - needed)
        else:
            outlet["conductance"] = max(exponent, 1.0) * wanted / pressure
            outlet["mismatch"] = wanted - flow
        total += abs(outlet["mismatch"])
        # A small outlet at the end of a thin pipe vanishes in the sum, yet sets its node's head.
        allowed = 10 * tolerances.relative_flow * abs(flow) + NO_FLOW / 10
        too_far += abs(outlet["mismatch"]) > min(allowed, tolerances.link_flow)
    return total, too_far


@inner
def _signed_power(value: float, exponent: float) -> float:
    size = abs(value)
    if exponent == 0.5:
        return math.copysign(math.sqrt(size), value)
    return math.copysign(size * size if exponent == 2 else size**exponent, value)


@inner
def advance_outlets(outlets: Records, state: State, reach: float) -> float:
    """Takes the step, and returns how much flow the bounds kept out of continuity."""
    defect = 0.0
    for outlet in outlets:
        response = outlet["conductance"] * state.step[outlet["row"]]
        solved = outlet["flow"] + reach * (outlet["mismatch"] + response)
        flow = outlet["flow"] + outlet["mismatch"] if outlet["is_held"] else solved
        outlet["flow"] = min(max(flow, outlet["least"]), outlet["most"])
        defect += abs(outlet["flow"] - solved)
    return defect
