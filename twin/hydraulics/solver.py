"""Solves one network again and again, each time from the last solution."""

import math
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from twin.arrays import Records
from twin.errors import SolveError
from twin.hydraulics.assembly.loss_laws import Constants
from twin.hydraulics.assembly.workspace import Workspace
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.derivatives.sensitivity import Linearisation
from twin.hydraulics.direct_call import DirectCall
from twin.hydraulics.failure import diagnose
from twin.hydraulics.kernels import newton
from twin.hydraulics.kernels.layout import HEAD_MARGIN, Given, Tolerances
from twin.hydraulics.solution import Details, Solution
from twin.network.controls import Action, LevelControl
from twin.network.model import Network

_MOST_CONTROL_ROUNDS = 20


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """A solve ends when all three tolerances hold.

    A link's mismatch is the change of flow that would meet its loss law at the present heads.
    """

    constants: Constants = "epanet"  # of Hazen-Williams and of minor losses; or "paper"
    accuracy: float = 1e-5  # the sum of the mismatches over the sum of the flows
    flow_tolerance: float = math.inf  # m³/s, on any one mismatch
    head_tolerance: float = 1e-3  # m, on any one loss law
    max_iterations: int = 400

    def __post_init__(self) -> None:
        if self.constants not in get_args(Constants):
            raise ValueError(f"constants must be 'epanet' or 'paper', not {self.constants!r}")
        for name in ("accuracy", "flow_tolerance", "head_tolerance", "max_iterations"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be above zero, not {getattr(self, name)}")


class NodalSolver:
    """Finds a network's steady states. Use each solver from one thread at a time."""

    def __init__(self, network: Network, options: SolverOptions | None = None) -> None:
        options = options or SolverOptions()
        self.network = network
        self._tolerances = Tolerances(
            float(options.accuracy),
            float(options.flow_tolerance),
            float(options.head_tolerance),
            int(options.max_iterations),
        )
        self._workspace = Workspace(network, options.constants)
        self._pressure_controls = [
            control
            for control in network.controls
            if isinstance(control, LevelControl)
            and control.enabled
            and control.node < network.nodes.junction_count
        ]
        self._last: Solution | None = None
        self._newton = DirectCall(newton.solve)

    def solve(self, conditions: Conditions, demand_scale: float = 1.0) -> Solution:
        """Raises `SolveError`, naming the links at fault, if heads and flows do not converge.

        Statuses that cannot settle are no error: `Solution.unsettled` names their links.
        """
        solution = self._balance(conditions, demand_scale, 0)
        tried = [solution]
        while self._pressure_controls:
            before = solution.details.conditions
            conditions = before.after(self._pressure_actions(solution), self.network.links)
            if conditions is before:
                break
            repeats = [at for at, each in enumerate(tried) if not _differing(each, conditions)]
            if repeats or len(tried) >= _MOST_CONTROL_ROUNDS:
                return self._best_of_cycle(tried[repeats[0] if repeats else -2 :])
            tried.append(solution := self._balance(conditions, demand_scale, solution.iterations))
        return solution

    def _best_of_cycle(self, cycle: list[Solution]) -> Solution:
        """Of states that lead to one another, the one whose lowest pressure is highest."""
        count = self.network.nodes.junction_count
        best = max(cycle, key=lambda each: np.nan_to_num(each.pressure[:count], nan=-1e9).min())
        conditions, scale = best.details.conditions, best.details.demand_scale
        links = sorted({link for each in cycle for link in _differing(each, conditions)})
        self.start_from(best)
        best = self._balance(conditions, scale, cycle[-1].iterations)
        self._last = replace(best, details=best.details._replace(cycling=tuple(links)))
        return self._last

    def start_from(self, solution: Solution | None) -> None:
        """Makes the next solve start from one of this network's solutions, or cold."""
        if solution is not None and solution is not self._last:
            details = solution.details
            self._workspace.load_links(details.conditions)
            self._workspace.start_from(solution.head, solution.flow, details.gates, details.outlets)
        self._last = solution

    def linearise(self, solution: Solution) -> Linearisation:
        """The sensitivities at a solution, from the solver's own factor."""
        if solution is not self._last:
            self.start_from(solution)
            solution = self.solve(solution.details.conditions, solution.details.demand_scale)
        return Linearisation(self._workspace, solution)

    def _pressure_actions(self, solution: Solution) -> list[Action]:
        actions = []
        for control in self._pressure_controls:
            pressure = solution.pressure.item(control.node)
            beyond = (-math.inf if math.isnan(pressure) else pressure) - control.level
            if (beyond if control.above else -beyond) >= -HEAD_MARGIN:
                actions.append(control.action)
        return actions

    def _balance(self, conditions: Conditions, demand_scale: float, earlier_steps: int) -> Solution:
        work, attempts = self._workspace, (True,) if self._last is None else (False, True)
        self._last = None
        work.load_links(conditions)
        head, inflow = np.empty(len(work.state.head)), np.empty(len(conditions.source_head))
        for is_cold in attempts:  # the last solution may simply be a poor start
            if is_cold:
                work.start_cold(conditions)
            given = Given(
                conditions.demand,
                float(demand_scale),
                conditions.source_head,
                conditions.status,
                conditions.setting,
                is_cold,
                work.losses_hold,
            )
            steps = self._newton(
                conditions.kinds, *work.arrays, self._tolerances, given, head, inflow
            )
            earlier_steps += abs(steps)
            if steps > 0:
                break
        else:
            raise SolveError(diagnose(work, -steps))
        work.losses_hold = True
        gates, outlets = _copy(work.switching.gates), _copy(work.outlets)
        details = Details(conditions, demand_scale, inflow, gates, outlets, work.ends.node_of)
        self._last = Solution(self.network, head, work.state.flow.copy(), earlier_steps, details)
        return self._last


def _differing(solution: Solution, conditions: Conditions) -> list[int]:
    own = solution.details.conditions
    differs = (own.status != conditions.status) | (own.setting != conditions.setting)
    return list(np.flatnonzero(differs).tolist())


def _copy(records: Records) -> Records:
    """NumPy copies records field by field, which takes longer than solving a small network."""
    if not len(records):
        return records
    return np.frombuffer(records.tobytes(), records.dtype)
