"""The demo's stand-in for the control room, which approves one day plan a day."""

from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

from twin.cli.demo.clock import until
from twin.errors import TwinError
from twin.service.reports.day_plan import DayPlanReport
from twin.service.runner import Service

NAME = "the simulated operator"

_RETRY_AFTER = timedelta(hours=1)
_LEAST_SHOWN = 0.05  # m


@dataclass
class SimulatedOperator:
    """It goes off duty for good once a visitor approves, ends or sets anything."""

    service: Service
    is_on_duty: bool = True
    _tried: datetime | None = None

    async def look(self, time: datetime) -> str | None:
        """Approve a plan if none will be in force at the next cycle. Return what it did."""
        commands = self.service.commands
        orders, grant = commands.orders, commands.orders.grant
        is_over = grant is not None and grant.state == "ended" and not grant.has_failed
        if orders.order or is_over or (grant and grant.by != NAME):
            self.is_on_duty = False
        is_covered = (
            commands.supervisor.grant and grant and grant.expires > time + self.service.site.period
        )
        if not self.is_on_duty or is_covered or (self._tried and time < self._tried + _RETRY_AFTER):
            return None
        self._tried = time
        try:
            commands.grants.request_plan()
            await until(lambda: not orders.plan.is_computing)
            if not self.is_on_duty:  # the town was reset meanwhile
                return None
            if (offer := commands.plans.offer) is None:
                return orders.plan.error
            await commands.grants.approve_plan(offer.id, NAME)
        except TwinError as error:
            return f"No day plan was approved. {error}"
        return approval_in_words(offer.plan, self.service.site.zone)

    def go_off_duty(self) -> None:
        """Also end whatever is in force."""
        self.is_on_duty = False
        self.service.commands.supervisor.end("The town was reset.")


def approval_in_words(plan: DayPlanReport, zone: tzinfo) -> str:
    starts = ", ".join(f"{period.start.astimezone(zone):%H:%M}" for period in plan.periods)
    effect = (
        f"It should reduce the average pressure by {plan.gain_m:.1f} m."
        if plan.gain_m >= _LEAST_SHOWN
        else "No safe throttling is worth its moves, so the plan does not reduce the pressure."
    )
    approved = f"The simulated operator approved a day plan, with periods from {starts}."
    return " ".join([approved, effect, *plan.caveats])
