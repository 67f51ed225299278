"""The slope of every head by each of many valves.

`Linearisation.respond` gives the same, through dense arrays of links by valves. A valve disturbs
only a few links, so this costs little more than the substitution itself.
"""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Flags, Floats, Indices
from twin.hydraulics.kernels.factor import solve_many
from twin.hydraulics.kernels.layout import PINNED
from twin.hydraulics.sensitivity import Linearisation
from twin.network.model import Links


@dataclass(frozen=True, eq=False)
class Slopes:
    head: Floats  # nodes by valves
    flow: Floats  # the watched links by valves


def valve_slopes(
    at: Linearisation, links: Links, valves: Indices, is_set_point: Flags, watched: Indices
) -> Slopes:
    """By each valve's set point in metres, or else by the logarithm of its loss."""
    conductance, row_of = at._conductance[:, 0], at._ends.row_of
    # The flows that each valve adds while the free heads stay: links, columns and sizes.
    electric = np.flatnonzero(~is_set_point)
    own = valves[electric]
    pushes = [(own, electric, -conductance[own] * at._slopes.log_valve_loss[own, 0])]
    pin_of = dict(zip(at._regulators.tolist(), at._pinned.tolist(), strict=True))
    pins = [
        (pin_of[link], j) for j in np.flatnonzero(is_set_point) if (link := valves[j]) in pin_of
    ]
    by_row = np.zeros((len(row_of), len(valves)))
    for node, j in pins:
        for ends, sign in ((links.start, 1.0), (links.end, -1.0)):
            own = np.flatnonzero(ends == node)
            pushes.append((own, np.full(len(own), j), sign * conductance[own]))
        by_row[row_of[node], j] = -at._outlet_conductance[node, 0]
    link, column, push = map(np.concatenate, zip(*pushes, strict=True))
    np.add.at(by_row, (row_of[links.start[link]], column), -push)
    np.add.at(by_row, (row_of[links.end[link]], column), push)
    solve_many(at._factor, by_row)
    if count := len(at._pinned):  # each regulator hands its change of flow to its other side
        inflow = np.zeros((len(row_of), count))
        inflow[row_of[at._other], np.arange(count)] = 1.0
        solve_many(at._factor, inflow)
        by_row += inflow @ (at._passing @ (PINNED * by_row[row_of[at._pinned]]))
    head = by_row[row_of]

    flow = conductance[watched, None] * (head[links.start[watched]] - head[links.end[watched]])
    for i, one in enumerate(watched.tolist()):
        np.add.at(flow[i], column[link == one], push[link == one])
        for k in np.flatnonzero(at._regulators == one):
            flow[i] = at._flow_per_pin[k] * head[at._pinned[k]]
    for node, j in pins:
        head[node, j] += 1.0
    head[~at._is_supplied[:, 0]] = 0.0
    return Slopes(head, flow)
