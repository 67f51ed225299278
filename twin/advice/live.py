"""The advice of one cycle."""

from dataclasses import replace

from twin.advice.assets.status import AssetStatus
from twin.advice.live_request import LiveCycle, expiry
from twin.advice.operation.data_quality import history_caveat, low_gauges
from twin.advice.operation.modes import with_capacity, with_fire_flow
from twin.advice.operator_actions import site_in_force
from twin.advice.planning.adviser import advise, withheld
from twin.advice.planning.evaluation import limits_over
from twin.advice.planning.explanation import short_nodes
from twin.advice.planning.holding import at_present
from twin.advice.result import Advice
from twin.advice.review import reviewed
from twin.advice.state import AdviceState, HoldingAdvice
from twin.advice.valves.variables import Settings
from twin.errors import SolveError, some_of
from twin.estimation.result import Assessment
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site
from twin.site.planned_work import WorkSchedule

__all__ = ["AdviceState", "advise_live", "expiry"]


def advise_live(
    site: Site,
    solver: NodalSolver,
    assessment: Assessment,
    state: AdviceState,
    is_on: bool,
    work: WorkSchedule | None = None,
    assets: AssetStatus | None = None,
) -> tuple[AdviceState, Advice]:
    """Return the next state, and this cycle's advice with the outlook of the settings in place."""
    time, solution, present = assessment.time, assessment.estimate.solution, assessment.settings
    site = site_in_force(site, state.operators)
    state = replace(
        state,
        tracker=state.tracker.updated(site, present, time, state.operators.sent),
        work=work or state.work,
        pumps_left_off=assets.pumps_left_off if assets else state.pumps_left_off,
        needed_pumps=assets.needed_pumps(site) if assets else state.needed_pumps,
    )
    if is_on:
        state = replace(state, trend=state.trend.updated(assessment))
        state, advice = _advise(LiveCycle(site, solver, assessment, state))
    else:
        floor = limits_over(site, time, expiry(site, time) - time)[0]
        advice = withheld(present, solution, floor, "Advice is turned off.")
    return state, with_capacity(site, advice, time)


def _advise(cycle: LiveCycle) -> tuple[AdviceState, Advice]:
    """Each cycle checks the next minutes. The hours ahead are reviewed when that is due."""
    soon, state, time = _for_the_next_minutes(cycle), cycle.state, cycle.time
    review = reviewed(cycle, soon)
    is_new = state.review is None or review.holding is not state.review.holding
    found = (review.holding.advice if is_new else None) or soon
    advice = _for_the_hours_ahead(cycle, review.holding, soon)
    is_searched = cycle.request.is_review and cycle.request.seeks_savings and not soon.steps
    state = replace(
        state,
        best_found=found.best_found or state.best_found,
        is_search_done=found.is_search_done,
        last_search=time if is_searched else state.last_search,
        lows=state.lows if cycle.request.known_lows or soon.steps else (time, soon.tanks),
        low_gauges=frozenset(fit.sensor.tag for fit in low_gauges(cycle.assessment)),
        tracker=state.tracker.after(advice, time),
        review=review,
    )
    shortfall = review.outlook.shortfall_between(time, time + cycle.warning_span)
    prevention = _prevention(cycle, review.holding) or (
        state.tracker.standing if advice.is_relief else {}
    )
    advice = replace(advice, outlook=review.outlook, shortfall=shortfall)
    return state, _with_notes(cycle, replace(advice, prevention=prevention if shortfall else {}))


def _for_the_next_minutes(cycle: LiveCycle) -> Advice:
    site, present, now = cycle.site, cycle.present, cycle.assessment.estimate.solution
    if not present:
        reason = "The site has no valve to advise on."
        return Advice("hold", reason, present, present, now, now, cycle.floor)
    if cycle.is_withheld:
        return withheld(present, now, cycle.floor, " ".join(cycle.caveats))
    request = cycle.request
    if cycle.holds or cycle.follows_a_plan:  # savings and tanks are then seen to elsewhere
        request = replace(request, seeks_savings=False, watches_tanks=False, standing={})
    before = with_fire_flow(site, cycle.solver, now, cycle.assessment.demand_at(cycle.time))
    return cycle.avoidance.advice(
        request, lambda own: advise(site, cycle.solver, before, present, own)
    )


def _for_the_hours_ahead(cycle: LiveCycle, holding: HoldingAdvice, soon: Advice) -> Advice:
    """Return the review's advice, unless only that for the next minutes has a move to make."""
    advice, now = holding.advice, cycle.assessment.estimate.solution
    is_for_now = advice is not None and (advice.is_relief or advice.before is now)
    if advice is None or (soon.steps and not (advice.steps and is_for_now)):
        return soon
    if advice.before is now:
        return advice
    site, positions = cycle.site, cycle.state.tracker.positions
    try:
        return at_present(site, cycle.solver, now, cycle.present, positions, advice, cycle.floor)
    except SolveError:
        return soon


def _prevention(cycle: LiveCycle, holding: HoldingAdvice) -> Settings:
    """Return the review's moves against a shortfall, with those that undo any made since."""
    moved, since = cycle.state.tracker.moved, holding.time or cycle.time
    undone = {valve: at for valve, at in holding.safe.items() if moved.get(valve, since) > since}
    return {**holding.prevention, **undone}


def _with_notes(cycle: LiveCycle, advice: Advice) -> Advice:
    if cycle.is_withheld or not cycle.present:
        return advice
    notes, caveats = [advice.reason, *cycle.caveats], cycle.caveats
    if caveats and advice.steps:
        notes.append("So valves are only opened, and only to keep a limit.")
    elif caveats and advice.verdict == "hold":
        is_anyone_short = bool(short_nodes(advice.floor, advice.after.pressure))
        advice, notes = replace(advice, verdict="withheld"), [*caveats, *notes[:is_anyone_short]]
    if cycle.holds and advice.outlook and advice.verdict != "withheld":
        remarks = history_caveat(advice.outlook.days_of_history)
        notes, caveats = [*notes, *remarks], (*caveats, *remarks)
    if stuck := cycle.state.tracker.stuck:
        notes.append(f"Valve {some_of(v.id for v in stuck)} did not follow its command.")
    if cycle.site.limits.fire:
        notes.append("Fire mode: pressures are those with the fire flow drawn.")
    return replace(advice, reason=" ".join(notes), caveats=(*advice.caveats, *caveats))
