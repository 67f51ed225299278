"""One cycle of the twin: previous state, readings and time in; new state and a result out.

It does no I/O. The service, replay and the tests all call it, so they give the same answers.
"""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from twin.advice.assets.status import AssetStatus, asset_status
from twin.advice.live import advise_live, expiry
from twin.advice.operator_actions import site_in_force
from twin.advice.result import Advice
from twin.advice.state import AdviceState
from twin.arrays import return_large_arrays_when_freed
from twin.errors import some_of
from twin.estimation.events import Event
from twin.estimation.fit.control_state import PreviousCycle
from twin.estimation.fit.posterior import Estimate
from twin.estimation.result import Assessment, Finding
from twin.estimation.state.estimator_state import EstimatorState
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.update.feedback import Feedback, apply_feedback
from twin.reprocessing.catch_up import LiveEstimator
from twin.reprocessing.snapshot import CycleSnapshot
from twin.reprocessing.state import LateState
from twin.site.model import Site
from twin.site.planned_work import WorkSchedule
from twin.site.sensors.kinds import Reading
from twin.site.sensors.signals import SignalState
from twin.site.solving import solver_for
from twin.threads import one_blas_thread

_MANY_NODES = 5000


@dataclass(frozen=True)
class CycleState:
    latest: Mapping[str, Reading] = field(default_factory=dict)  # after signal conditioning
    past: PreviousCycle | None = None
    memory: EstimatorState | None = None
    advice: AdviceState = field(default_factory=AdviceState)
    standing: frozenset[str] = frozenset()  # the kinds of event whose cause still holds
    work: WorkSchedule = field(default_factory=WorkSchedule)
    assets: AssetStatus | None = None
    signals: SignalState = field(default_factory=SignalState)
    findings: tuple[Finding, ...] = ()  # under the estimator's own ids
    late: LateState = field(default_factory=LateState)

    @property
    def snapshot(self) -> CycleSnapshot:
        """The part that belongs to estimation."""
        return CycleSnapshot(self.memory, self.past, self.latest, self.signals, self.findings)

    def with_snapshot(self, snapshot: CycleSnapshot) -> "CycleState":
        return replace(self, **vars(snapshot))


@dataclass(frozen=True)
class CycleResult:
    time: datetime
    assessment: Assessment
    advice: Advice
    advice_expires: datetime
    events: tuple[Event, ...]  # those that became known in this cycle
    assets: AssetStatus
    work: WorkSchedule = field(default_factory=WorkSchedule)
    revised: tuple[Assessment, ...] = ()  # past cycles that were run again with late readings
    awaited: frozenset[str] = frozenset()  # the tags whose readings may still be uploaded
    too_late: int = 0  # how many new readings were too old to be used at their own time

    @property
    def estimate(self) -> Estimate:
        return self.assessment.estimate


class Engine:
    """What cycles reuse. It carries nothing from one cycle to the next but scratch space."""

    def __init__(self, site: Site, advises: bool = True) -> None:
        self.site, self.advises = site, advises
        if len(site.network.nodes) > _MANY_NODES:
            return_large_arrays_when_freed(len(site.network.nodes))
        self.solver = solver_for(site)
        self.layout = EstimatorSetup(site)
        self.estimator = LiveEstimator(self.layout, self.solver)

    def limited_threads(self) -> AbstractContextManager[None]:
        return one_blas_thread()


def run_cycle(
    engine: Engine, state: CycleState, readings: Iterable[Reading], time: datetime
) -> tuple[CycleState, CycleResult]:
    """Return the next state and the result at `time`, or raise `SolveError`.

    `readings` are all the raw ones that have become known since the last cycle, however old.
    Repeats do no harm. Those stamped after `time` are dropped.
    """
    site, solver, work = engine.site, engine.solver, state.work
    with engine.limited_threads():
        estimated = engine.estimator.run(state.snapshot, state.late, work, list(readings), time)
        assessment, shut = estimated.assessment, work.closed_links(site.network, time)
        assets = asset_status(site, solver, assessment, state.assets, engine.advises, shut)
        advised, advice = advise_live(
            site, solver, assessment, state.advice, engine.advises, work, assets
        )
    standing = _standing_events(site, state, assessment)
    begun = [event for event in standing if event.kind not in state.standing]
    next_state = replace(
        state.with_snapshot(estimated.snapshot),
        late=estimated.late,
        advice=advised,
        assets=assets,
        standing=frozenset(event.kind for event in standing),
    )
    return next_state, CycleResult(
        time=time,
        assessment=assessment,
        advice=advice,
        advice_expires=expiry(site, time),
        events=(*estimated.events, *begun),
        assets=assets,
        work=work,
        revised=tuple(estimated.revised),
        awaited=estimated.awaited,
        too_late=estimated.too_late,
    )


def with_feedback(setup: EstimatorSetup, state: CycleState, feedback: Feedback) -> CycleState:
    """Return the state with an operator's feedback, which the next cycle and reprocessing apply.

    Raises `TwinError` if the estimator does not know the finding or the element.
    """
    late = state.late.with_feedback(feedback, state.findings, state.snapshot.seconds)
    trial = replace(feedback, finding=late.feedback[-1].finding.id)
    apply_feedback(setup, state.memory or EstimatorState.new(setup), trial)
    return replace(state, late=late)


def _standing_events(site: Site, state: CycleState, assessment: Assessment) -> list[Event]:
    """They follow the alarms' rules: each node's own limit, the deadband, and planned work."""
    network, time, solution = site.network, assessment.time, assessment.estimate.solution
    ids, events = network.nodes.ids, []
    is_dry = np.isnan(solution.head) & site.has_customers
    is_dry[list(state.work.nodes_without_supply(network, time))] = False
    if dry := [ids[node] for node in np.flatnonzero(is_dry)]:
        events.append(Event("cut_off", dry[0], f"No source reaches {some_of(dry)}."))
    if held := solution.unsettled:
        message = f"The status of {some_of(held)} did not settle, so the solver held it as it was."
        events.append(Event("unsettled", held[0], message))
    minimum = site_in_force(site, state.advice.operators).pressure_limits(time)[0]
    deficit = np.fmax(minimum - solution.pressure, 0.0)  # zero where cut off
    deficit[list(state.work.nodes_at_low_pressure(network, time))] = 0.0
    worst = int(deficit.argmax())
    deadband = 0.0 if "low_pressure" in state.standing else site.settings.alarms.deadband_m
    if deficit[worst] > deadband:
        message = (
            f"The pressure is {solution.pressure[worst]:.2f} m, "
            f"which is below the minimum of {minimum[worst]:g} m."
        )
        events.append(Event("low_pressure", ids[worst], message))
    return events
