"""Exact derivatives of a solution, from the solver's own factor.

With B the link-by-node incidence and a the conductances, a small change obeys

    dQ = a (B dH - dh) + (the flows that regulating valves choose)
    Bᵀ dQ + (the response of emitters, leaks and demands to dH) = -(the change of demand)

where dh is the change of each link's loss at its present flow. `respond` solves that for any
changes; `gradient` solves its transpose, for any outputs. Statuses are held as they are.
Every array has one column for each case.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from twin.arrays import Floats, Indices
from twin.hydraulics.assembly.workspace import Workspace
from twin.hydraulics.derivatives.sparse_map import (
    SparseMap,
    add_at_ends,
    add_entries,
    differences,
    for_kernels,
    pick_rows,
)
from twin.hydraulics.kernels.factor import solve_many
from twin.hydraulics.kernels.layout import PINNED
from twin.hydraulics.kernels.newton import refactorise
from twin.hydraulics.solution import Solution
from twin.network.kinds import LinkKind, Status

Weights: TypeAlias = "Floats | sparse.coo_array[np.float64]"


@dataclass(frozen=True)
class SolutionChange:
    """Small changes to the fields of `Conditions`; for two of them, to their logarithms."""

    demand: Floats | None = None
    source_head: Floats | None = None
    setting: Floats | None = None
    log_valve_loss: Floats | None = None
    log_friction: Floats | None = None


class LossSlopes(NamedTuple):
    """The growth of each link's loss, at its present flow. Each is one column."""

    setting: Floats
    valve_loss: Floats
    log_valve_loss: Floats
    log_friction: Floats


@dataclass(frozen=True, eq=False)
class Gradient:
    """The derivatives of some outputs by each field of `SolutionChange`."""

    demand: Floats
    source_head: Floats
    loss: Floats  # by an extra metre of head lost along each link
    slopes: LossSlopes
    regulating: Indices  # the valves that hold a pressure or a flow, and so have no slope
    regulated: Floats  # the derivatives by their settings

    def by_settings(self, links: Indices) -> Floats:
        derivatives = self.loss[links] * self.slopes.setting[links]
        rows, regulating = _places(links, self.regulating, len(self.loss))
        derivatives[rows] = self.regulated[regulating]
        return derivatives

    @property
    def setting(self) -> Floats:
        return self.by_settings(np.arange(len(self.loss)))

    @property
    def log_valve_loss(self) -> Floats:
        return self.loss * self.slopes.log_valve_loss

    @property
    def log_friction(self) -> Floats:
        return self.loss * self.slopes.log_friction


class Linearisation:
    """Owns its factor, so it stays valid while the solver moves on."""

    def __init__(self, work: Workspace, solution: Solution) -> None:
        network, state, gates = work.network, work.state, work.switching.gates
        self._ends = work.ends
        self._factor = work.ordering.new_factor()
        refactorise(work.pipes, work.switching, work.outlets, self._factor, state)
        self._links = network.links
        self._row_of, self._node_of = (own.astype(np.intp) for own in work.ends[:2])
        self._start, self._end = self._row_of[self._links.start], self._row_of[self._links.end]
        self._conductance = state.conductance[:, None].copy()
        self._first_source = network.nodes.junction_count
        self._is_supplied = ~np.isnan(solution.head)[:, None]

        active = gates[(gates["mode"] == Status.ACTIVE)]
        active = active[self._is_supplied[network.links.start[active["link"]], 0]]
        pinning = active[(active["kind"] == LinkKind.PRV) | (active["kind"] == LinkKind.PSV)]
        self._regulators: Indices = pinning["link"].astype(np.intp)
        self._pinned: Indices = work.ends.node_of[pinning["pinned"]].astype(np.intp)
        self._other: Indices = work.ends.node_of[pinning["other"]].astype(np.intp)
        self._flow_per_pin = np.where(pinning["kind"] == LinkKind.PRV, -PINNED, PINNED)[:, None]
        self._flow_valves = active["link"][active["kind"] == LinkKind.FCV].astype(np.intp)

        self._outlet_conductance, self._served = _outflow_slopes(work, solution)
        dynamic = np.abs(solution.flow) * solution.flow
        local = work.pipes.quadratic * dynamic + work.pipes.linear * solution.flow
        per_velocity_head = (work.laws.velocity_head * dynamic)[:, None]
        self._slopes = LossSlopes(
            setting=_loss_per_setting(work, solution)[:, None],
            valve_loss=per_velocity_head,
            log_valve_loss=per_velocity_head * solution.details.conditions.valve_loss[:, None],
            log_friction=np.where(work.pipes.friction > 0, state.loss - local, 0.0)[:, None],
        )

    def respond(self, change: SolutionChange) -> "Response":
        """Return the changes of the heads and flows."""
        return Response(self, change)

    def gradient(self, head_weights: Weights, flow_weights: Weights) -> Gradient:
        """Return the derivatives of the outputs that are weighted sums of heads and flows."""
        return Outputs(self, SparseMap.of(head_weights), SparseMap.of(flow_weights)).gradient()

    def _solve(self, by_node: Floats) -> Floats:
        by_row = np.ascontiguousarray(by_node[self._node_of])
        solve_many(self._factor, by_row)
        return by_row[self._row_of]

    @cached_property
    def _handed(self) -> Floats:
        """Each regulator hands its change of flow to its other side.

        That raises the heads, by row, by this times the heads that the pinned nodes first show.
        """
        count = len(self._pinned)
        by_row = np.zeros((len(self._row_of), count))
        by_row[self._row_of[self._other], np.arange(count)] = PINNED
        solve_many(self._factor, by_row)
        # (I - M)⁻¹, with M as in `kernels.regulators`
        passing = np.linalg.pinv(np.eye(count) - by_row[self._row_of[self._pinned]])
        return np.asarray(by_row @ passing, float)

    @cached_property
    def _imposed(self) -> tuple[Indices, SparseMap]:
        """The nodes whose heads are given, pinned ones first, and their links' incidence."""
        nodes = np.concatenate([self._pinned, np.arange(self._first_source, len(self._row_of))])
        place = np.full(len(self._row_of), -1)
        place[nodes] = np.arange(len(nodes))
        ends = place[np.concatenate([self._links.start, self._links.end])]
        entries, count = np.flatnonzero(ends >= 0), len(self._links)
        signs = np.where(entries < count, 1.0, -1.0)
        return nodes, SparseMap(entries % count, ends[entries], signs, (count, len(nodes)))


class Response:
    """Heads and flows are worked out from the one solve when they are asked for."""

    def __init__(self, at: Linearisation, change: SolutionChange) -> None:
        self._at, conductance, slopes = at, at._conductance[:, 0], at._slopes
        count = next(part.shape[1] for part in vars(change).values() if part is not None)
        by_row = (np.zeros if change.demand is None else np.empty)((len(at._row_of), count))
        if change.demand is not None:
            pick_rows(at._node_of, -at._served[at._node_of, 0], for_kernels(change.demand), by_row)
        self._held_back: list[tuple[Floats, Floats]] = []  # of each link's flow, at fixed heads
        for name in ("setting", "log_valve_loss", "log_friction"):
            if (columns := getattr(change, name)) is not None:
                scale = conductance * getattr(slopes, name)[:, 0]
                scale[at._flow_valves] = -1.0 * (name == "setting")
                self._held_back.append((scale, for_kernels(columns)))
                add_at_ends(at._start, at._end, *self._held_back[-1], by_row)
        imposed = self._add_imposed(change, by_row)
        solve_many(at._factor, by_row)
        pinned = at._row_of[at._pinned]
        if len(pinned):
            by_row += np.dot(at._handed, by_row[pinned])
        self._regulated = at._flow_per_pin * by_row[pinned]
        if imposed is not None:
            by_row[at._row_of[at._imposed[0]]] += imposed
        self._by_row = by_row

    def _add_imposed(self, change: SolutionChange, by_row: Floats) -> Floats | None:
        """Add the water that changes of given heads send into their links, and return those."""
        if change.source_head is None and change.setting is None:
            return None
        at = self._at
        nodes, (link, which, sign, _) = at._imposed
        imposed = np.zeros((len(nodes), by_row.shape[1]))
        if change.setting is not None:
            imposed[: len(at._pinned)] = change.setting[at._regulators]
        if change.source_head is not None:
            imposed[len(at._pinned) :] = change.source_head
        scale = -sign * at._conductance[link, 0]
        add_at_ends(at._start[link], at._end[link], scale, imposed[which], by_row)
        by_row[at._row_of[nodes]] -= at._outlet_conductance[nodes] * imposed
        return imposed

    @cached_property
    def head(self) -> Floats:
        return self.head_at(np.arange(len(self._by_row)))

    @cached_property
    def flow(self) -> Floats:
        return self.flow_in(np.arange(len(self._at._start)))

    def head_at(self, nodes: Indices) -> Floats:
        at, head = self._at, np.empty((len(nodes), self._by_row.shape[1]))
        pick_rows(at._row_of[nodes], 1.0 * at._is_supplied[nodes, 0], self._by_row, head)
        return head

    def flow_in(self, links: Indices) -> Floats:
        at, flow = self._at, np.empty((len(links), self._by_row.shape[1]))
        differences(at._start[links], at._end[links], at._conductance[links, 0], self._by_row, flow)
        for scale, columns in self._held_back:
            add_entries(np.arange(len(links)), links, -scale[links], columns, flow)
        rows, regulators = _places(links, at._regulators, len(at._start))
        flow[rows] = self._regulated[regulators]
        return flow


class Outputs:
    """Some weighted sums of heads and flows, near one solution."""

    def __init__(self, at: Linearisation, heads: SparseMap, flows: SparseMap) -> None:
        """The weights are by node and by link, with a column for each output."""
        self.at, self.count = at, heads.shape[1]
        self._heads, self._flows = heads.scaled(1.0 * at._is_supplied[:, 0]), flows
        # A regulator's flow is what its pinned node draws; any other's follows its two ends.
        link, of_flow, on_flow, _ = flows
        self._pulled = flows.scaled(at._conductance[:, 0])
        entry, regulator = _places(link, at._regulators, len(at._start))
        rows = [at._row_of[heads.rows], at._start[link], at._end[link]]
        rows.append(at._row_of[at._pinned[regulator]])
        columns = [heads.columns, of_flow, of_flow, of_flow[entry]]
        sizes = [self._heads.sizes, self._pulled.sizes, -self._pulled.sizes]
        sizes.append(at._flow_per_pin[regulator, 0] * on_flow[entry])
        self._loads = SparseMap(
            np.concatenate(rows), np.concatenate(columns), np.concatenate(sizes), heads.shape
        )

    def respond(self, change: SolutionChange) -> Floats:
        """Return the changes of the outputs."""
        response, heads, flows = self.at.respond(change), self._heads, self._flows
        read = np.vstack([response.head_at(heads.rows), response.flow_in(flows.rows)])
        outputs = np.concatenate([heads.columns, flows.columns])
        sizes = np.concatenate([heads.sizes, flows.sizes])
        return SparseMap(outputs, np.arange(len(read)), sizes, (self.count, len(read))).times(read)

    def gradient(self, mixing: Floats | None = None) -> Gradient:
        """Return the derivatives of the outputs, or of the sums of them that `mixing` gives."""
        at = self.at
        mixing = np.eye(self.count) if mixing is None else for_kernels(mixing)
        adjoint, count = self._loads.times(mixing), mixing.shape[1]
        if len(at._pinned):
            adjoint[at._row_of[at._pinned]] += at._handed.T @ adjoint
        solve_many(at._factor, adjoint)

        by_loss, by_demand = np.empty((len(at._start), count)), np.empty(adjoint.shape)
        differences(at._start, at._end, at._conductance[:, 0].copy(), adjoint, by_loss)
        self._pulled.add_to(by_loss, -mixing)
        pick_rows(at._row_of, -at._served[:, 0], adjoint, by_demand)
        valves, (nodes, incidence) = at._flow_valves, at._imposed
        by_held_flow = adjoint[at._end[valves]] - adjoint[at._start[valves]]
        by_held_flow += _rows_of(self._flows, valves).times(mixing)
        by_imposed = _rows_of(self._heads, nodes).times(mixing)
        by_imposed -= incidence.transposed.times(by_loss)
        by_imposed -= at._outlet_conductance[nodes] * adjoint[at._row_of[nodes]]
        return Gradient(
            demand=by_demand,
            source_head=by_imposed[len(at._pinned) :],
            loss=by_loss,
            slopes=at._slopes,
            regulating=np.concatenate([at._regulators, valves]),
            regulated=np.concatenate([by_imposed[: len(at._pinned)], by_held_flow]),
        )


def _places(items: Indices, among: Indices, size: int) -> tuple[Indices, Indices]:
    """Return where `items` holds one of `among`, and which one. All are below `size`."""
    place = np.full(size, -1)
    place[among] = np.arange(len(among))
    found = np.flatnonzero((place := place[items]) >= 0)
    return found, place[found]


def _rows_of(whole: SparseMap, rows: Indices) -> SparseMap:
    entry, row = _places(whole.rows, rows, whole.shape[0])
    return SparseMap(row, whole.columns[entry], whole.sizes[entry], (len(rows), whole.shape[1]))


def _outflow_slopes(work: Workspace, solution: Solution) -> tuple[Floats, Floats]:
    """The growth of each node's outflow with its head, and with its demand."""
    outlets, size = work.outlets, len(solution.head)
    node = work.ends.node_of[outlets["row"]]
    by_head = np.bincount(node, outlets["conductance"], size).astype(float)
    served = np.where(np.isnan(solution.head), 0.0, 1.0)
    served[work.network.nodes.junction_count :] = 0.0
    driven = outlets["is_demand"] & (outlets["most"] > 0)
    served[node[driven]] = outlets["flow"][driven] / outlets["most"][driven]
    return by_head[:, None], served[:, None]


def _loss_per_setting(work: Workspace, solution: Solution) -> Floats:
    """The growth of each link's loss with its setting, at the present flow."""
    kind, flow, state = work.network.links.kind, solution.flow, work.state
    setting, is_active = solution.details.conditions.setting, solution.status == Status.ACTIVE
    dynamic = np.abs(flow) * flow
    slope = np.where(is_active & (kind == LinkKind.TCV), work.laws.velocity_head * dynamic, 0.0)
    slope[is_active & (kind == LinkKind.PBV) & (state.loss == setting)] = 1.0
    for link in np.flatnonzero(is_active & (kind == LinkKind.PCV)).tolist():
        slope[link] = work.positional_loss(link, setting[link])[1] * dynamic[link]
    # Every pump obeys the affinity law h = s² h₁(Q / s), whatever its curve.
    pumps = np.flatnonzero((kind == LinkKind.PUMP) & (state.conductance > 0))
    slope[pumps] = (2 * state.loss[pumps] - flow[pumps] / state.conductance[pumps]) / setting[pumps]
    return slope
