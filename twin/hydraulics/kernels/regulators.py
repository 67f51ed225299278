"""The flow through each regulating pressure valve, found within the same Newton step.

Such a valve pins one node, and whatever surplus arrives there it hands to its other node. That
makes the system unsymmetric by one column a valve. With A the symmetric part, the surpluses t
satisfy (I - M) t = b, where M_ij is the share of an inflow at valve j's other node that ends at
valve i's pin. Both M and b need A's factor only along the valves' spine.
"""

from twin.arrays import Floats
from twin.hydraulics.kernels.factor import back_along, forward_along
from twin.hydraulics.kernels.jit import inner
from twin.hydraulics.kernels.layout import PINNED, PRV, Coupling, Factor, State, Switching
from twin.hydraulics.kernels.zones import pins

_LEAST_PIVOT = 1e-4


@inner
def pass_surpluses(switching: Switching, coupling: Coupling, factor: Factor, state: State) -> None:
    """Adds what each valve hands on to `state.step`, between the two substitutions."""
    gates, zones, zone_of = switching.gates, switching.zones, switching.zone_of
    pin_count, count = 0, 0
    for i in range(len(gates)):
        gate = gates[i]
        gate["passed"], gate["is_coupled"] = 0.0, False
        other = zones[zone_of[gate["other"]]]
        if pins(gate) and other["is_supplied"]:
            pin_count += 1
            if zones[other["group"]]["has_pin"] and count < len(coupling.coupled):
                gate["is_coupled"] = True
                coupling.coupled[count] = i
                count += 1
    if count:
        _solve_coupled(switching, coupling, factor, state, count)
        _hand_over(switching, coupling, factor, state, True)
    if pin_count > count:  # what these hand on reaches no pin, or does so a step late
        _probe_step(coupling, factor, state)
        for gate in gates:
            if pins(gate) and not gate["is_coupled"]:
                gate["passed"] = _surplus_at(gate["pinned"], switching, coupling.probe)
        _hand_over(switching, coupling, factor, state, False)


@inner
def _surplus_at(row: int, switching: Switching, step: Floats) -> float:
    is_supplied = switching.zones[switching.zone_of[row]]["is_supplied"]
    return PINNED * float(step[row]) if is_supplied else 0.0


@inner
def _probe_step(coupling: Coupling, factor: Factor, state: State) -> None:
    for row in coupling.spine:
        coupling.probe[row] = state.step[row]
    back_along(factor, coupling.spine, coupling.probe)


@inner
def _hand_over(
    switching: Switching, coupling: Coupling, factor: Factor, state: State, coupled: bool
) -> None:
    for row in coupling.spine:
        coupling.probe[row] = 0.0
    for gate in switching.gates:
        if pins(gate) and gate["is_coupled"] == coupled:
            coupling.probe[gate["other"]] += gate["passed"]
    forward_along(factor, coupling.spine, coupling.probe)
    for row in coupling.spine:
        state.step[row] += coupling.probe[row]


@inner
def _solve_coupled(
    switching: Switching, coupling: Coupling, factor: Factor, state: State, count: int
) -> None:
    gates, (spine, probe, coupled, matrix) = switching.gates, coupling
    for j in range(count):
        for row in spine:
            probe[row] = 0.0
        probe[gates[coupled[j]]["other"]] = 1.0
        forward_along(factor, spine, probe)
        back_along(factor, spine, probe)
        for i in range(count):
            matrix[i, j] = (i == j) - PINNED * probe[gates[coupled[i]]["pinned"]]
    _probe_step(coupling, factor, state)
    for i in range(count):
        matrix[i, count] = PINNED * probe[gates[coupled[i]]["pinned"]]
    # I - M is diagonally dominant, so it needs no pivoting. A pivot near zero is water that
    # only circles through a valve: lag that one, and its status rule will end the matter.
    for j in range(count):
        if matrix[j, j] < _LEAST_PIVOT:
            matrix[j, j] = 1.0
        for i in range(count):
            if i != j and matrix[i, j] != 0:
                ratio = matrix[i, j] / matrix[j, j]
                for column in range(j, count + 1):
                    matrix[i, column] -= ratio * matrix[j, column]
    for i in range(count):
        gates[coupled[i]]["passed"] = matrix[i, count] / matrix[i, i]


@inner
def advance_regulators(switching: Switching, state: State, reach: float) -> float:
    """Takes the step, and returns how much flow lagging valves left out of continuity."""
    defect = 0.0
    for gate in switching.gates:
        if pins(gate):
            surplus = _surplus_at(gate["pinned"], switching, state.step)
            state.flow[gate["link"]] += reach * (-surplus if gate["kind"] == PRV else surplus)
            defect += abs(surplus - gate["passed"])
    return defect
