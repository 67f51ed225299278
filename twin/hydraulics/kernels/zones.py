"""Which zones are supplied, and which valves can regulate, given the gates' present modes.

All of it works on the small graph of zones and gates, not on the network.
"""

import numpy as np

from twin.arrays import Records
from twin.hydraulics.kernels.jit import inner
from twin.hydraulics.kernels.layout import (
    ACTIVE,
    CLOSED,
    FCV,
    HEAD_MARGIN,
    OPEN,
    PBV,
    PINNED,
    PRV,
    PSV,
    PUMP,
    Pipes,
    State,
    Switching,
)

_FAR = 1e9  # m: the head that a cut-off island tends to, while water is drawn or pushed in


@inner
def pins(gate: np.void) -> bool:
    """Whether the gate is holding a node's pressure."""
    return bool(gate["mode"] == ACTIVE and (gate["kind"] == PRV or gate["kind"] == PSV))


@inner
def set_head(gate: np.void) -> float:
    return float(gate["pinned_elevation"] + gate["setting"])


@inner
def arrange(switching: Switching, pipes: Pipes, state: State) -> None:
    """Makes the modes solvable, and pins every node whose head the matrix must not move."""
    gates, zones = switching.gates, switching.zones
    for gate in gates:
        may_pin = gate["kind"] in (PRV, PSV) and not gate["pins_source"]
        if may_pin and zones[switching.zone_of[gate["pinned"]]]["is_supplied"]:
            state.pinning[gate["pinned"]] = 0.0
        if pins(gate) and gate["pins_source"]:  # it cannot move a tank's head, only yield to it
            is_above = state.head[gate["pinned"]] > set_head(gate) + HEAD_MARGIN
            gate["mode"] = CLOSED if is_above == (gate["kind"] == PRV) else OPEN
    _settle_rivals(gates, state)
    _join_zones(switching)
    while _open_an_unanchored_valve(switching):
        _join_zones(switching)
    _update_supply(switching, pipes, state)
    for gate in gates:
        if pins(gate) and zones[switching.zone_of[gate["pinned"]]]["is_supplied"]:
            state.pinning[gate["pinned"]] = PINNED
            state.head[gate["pinned"]] = set_head(gate)


@inner
def _settle_rivals(gates: Records, state: State) -> None:
    """Of several valves that would hold one node, one does; the others find it beyond them."""
    holder = state.step  # free between steps
    for gate in gates:
        if pins(gate):
            holder[gate["pinned"]] = -1
    for i in range(len(gates)):
        gate = gates[i]
        if not pins(gate):
            continue
        if holder[gate["pinned"]] >= 0:
            rival = gates[int(holder[gate["pinned"]])]
            if gate["kind"] != rival["kind"]:  # the one that has just begun to regulate has cause
                wins = gate["previous_mode"] != ACTIVE
            elif gate["kind"] == PRV:
                wins = set_head(gate) > set_head(rival)
            else:
                wins = set_head(gate) < set_head(rival)
            loser, winner = (rival, gate) if wins else (gate, rival)
            is_above = set_head(winner) >= set_head(loser)
            is_beyond = loser["kind"] == winner["kind"] or is_above == (loser["kind"] == PRV)
            loser["mode"] = CLOSED if is_beyond else OPEN
            if not wins:
                continue
        holder[gate["pinned"]] = i


@inner
def _group_of(zones: Records, zone: np.uint32) -> np.uint32:
    while zones[zone]["group"] != zone:
        zones[zone]["group"] = zones[zones[zone]["group"]]["group"]
        zone = zones[zone]["group"]
    return zone


@inner
def _island_of(zones: Records, zone: np.uint32) -> np.uint32:
    while zones[zone]["island"] != zone:
        zones[zone]["island"] = zones[zones[zone]["island"]]["island"]
        zone = zones[zone]["island"]
    return zone


@inner
def _join_zones(switching: Switching) -> None:
    gates, zones, zone_of = switching.gates, switching.zones, switching.zone_of
    for i in range(len(zones)):
        zones[i]["group"] = zones[i]["island"] = i
        zones[i]["is_anchored"] = zones[i]["has_pin"] = zones[i]["is_reached"] = False
    for gate in gates:
        start, end = zone_of[gate["start"]], zone_of[gate["end"]]
        if gate["mode"] != CLOSED:
            zones[_island_of(zones, start)]["island"] = _island_of(zones, end)
            if gate["mode"] == OPEN or gate["kind"] == PBV:
                zones[_group_of(zones, start)]["group"] = _group_of(zones, end)
    for i in range(len(zones)):
        zone = zones[i]
        zone["group"] = _group_of(zones, np.uint32(i))
        zone["island"] = _island_of(zones, np.uint32(i))
        zones[zone["island"]]["is_reached"] |= zone["has_source"]
        zones[zone["group"]]["is_anchored"] |= zone["has_source"] or zone["has_outlet"]
    for gate in gates:
        if pins(gate):
            group = zones[zones[zone_of[gate["pinned"]]]["group"]]
            group["is_anchored"] = group["has_pin"] = True


@inner
def _open_an_unanchored_valve(switching: Switching) -> bool:
    """A valve cannot regulate into a dead end: the demand there dictates its flow.

    Where two regulate in series, the one that has only just begun to keeps doing so.
    """
    gates, zones, zone_of = switching.gates, switching.zones, switching.zone_of
    chosen = -1
    for i in range(len(gates)):
        gate = gates[i]
        if not (pins(gate) or (gate["mode"] == ACTIVE and gate["kind"] == FCV)):
            continue
        start, end = zones[zone_of[gate["start"]]], zones[zone_of[gate["end"]]]
        is_anchored = zones[start["group"]]["is_anchored"] and zones[end["group"]]["is_anchored"]
        is_better = chosen < 0 or gate["previous_mode"] == ACTIVE != gates[chosen]["previous_mode"]
        if zones[start["island"]]["is_reached"] and not is_anchored and is_better:
            chosen = i
    if chosen >= 0:
        gates[chosen]["mode"] = OPEN
    return chosen >= 0


@inner
def _update_supply(switching: Switching, pipes: Pipes, state: State) -> None:
    """Cut-off nodes are pinned to one head with no flow between them, and so drop out."""
    zones, zone_of = switching.zones, switching.zone_of
    has_changed = False
    for zone in zones:
        is_supplied = zones[zone["island"]]["is_reached"]
        has_changed |= zone["is_supplied"] != is_supplied
        zone["is_supplied"] = is_supplied
    if not has_changed:
        return
    for i in range(switching.cut_count[0]):
        state.pinning[switching.cut_rows[i]] = 0.0
    count = 0
    for row in range(len(zone_of)):
        if not zones[zone_of[row]]["is_supplied"]:
            state.pinning[row], state.head[row] = PINNED, 0.0
            switching.cut_rows[count] = row
            count += 1
    switching.cut_count[0] = count
    for k in range(len(state.flow)):
        if not zones[zone_of[pipes.start[k]]]["is_supplied"]:
            state.flow[k] = 0.0


@inner
def survey_islands(switching: Switching, outlets: Records, state: State) -> None:
    """Gathers what `felt_head` needs."""
    zones, zone_of = switching.zones, switching.zone_of
    for zone in zones:
        zone["demand"] = zone["head_sum"] = zone["head_count"] = 0.0
    for i in range(switching.cut_count[0]):
        row = switching.cut_rows[i]
        zones[zones[zone_of[row]]["island"]]["demand"] += state.demand[row]
    for outlet in outlets:
        if outlet["coefficient"] and not zones[zone_of[outlet["row"]]]["is_supplied"]:
            zones[zones[zone_of[outlet["row"]]]["island"]]["demand"] += 1e-9
    for gate in switching.gates:
        start, end = zones[zone_of[gate["start"]]], zones[zone_of[gate["end"]]]
        if start["is_supplied"] == end["is_supplied"]:
            continue
        island = zones[end["island"] if start["is_supplied"] else start["island"]]
        island["head_sum"] += state.head[gate["start"] if start["is_supplied"] else gate["end"]]
        island["head_count"] += 1
        if gate["kind"] == PUMP and gate["lift"] and gate["order"] != CLOSED and gate["forward"]:
            island["head_sum"] += _FAR if start["is_supplied"] else -_FAR


@inner
def felt_head(switching: Switching, state: State, row: np.uint32) -> float:
    """A node's head or, if it is cut off, the head that seepage past the gates would give it.

    That stand-in only decides which gates reopen; it is never reported.
    """
    zone = switching.zones[switching.zone_of[row]]
    if zone["is_supplied"]:
        return float(state.head[row])
    island = switching.zones[zone["island"]]
    if island["demand"]:
        return -_FAR if island["demand"] > 0 else _FAR
    return float(island["head_sum"] / max(island["head_count"], 1.0))
