"""Advice for the model's time 0, taken as exact."""

from twin.advice.operation.modes import with_capacity, with_fire_flow
from twin.advice.planning.adviser import advise
from twin.advice.prediction.horizon import Horizon
from twin.advice.request import AdviceRequest
from twin.advice.result import Advice
from twin.hydraulics.extended_period.schedule import schedule_of
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site
from twin.site.solving import solver_for, start_conditions


def exact_request(site: Site, solver: NodalSolver) -> AdviceRequest:
    return AdviceRequest(horizon=Horizon(site, solver, 0, schedule_of(site.network).demand))


def advise_at_start(site: Site) -> Advice:
    solver, conditions = solver_for(site), start_conditions(site)
    before = with_fire_flow(site, solver, solver.solve(conditions), conditions.demand)
    advice = advise(site, solver, before, site.stated_settings, exact_request(site, solver))
    return with_capacity(site, advice, None)
