"""What operators do about alarms and advice, and the trail of it."""

from datetime import timedelta
from typing import Annotated, Self

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field, StringConstraints, model_validator

from twin.history import audit
from twin.service.alarms.annunciator import AlarmsReport
from twin.service.alarms.states import Action, Alarm
from twin.service.commands.orders import Order, Orders
from twin.web.context import Here, Operator

router = APIRouter(tags=["acting"])

Reason = Annotated[str, StringConstraints(strip_whitespace=True, max_length=500)]


class AlarmAction(BaseModel, extra="forbid"):
    id: str = Field(max_length=1000)
    action: Action
    reason: Reason = Field("", description="Needed to shelve it, or take it out of service")
    minutes: float = Field(60, gt=0, le=24 * 60, description="For which it is shelved")

    @model_validator(mode="after")
    def _has_its_reason(self) -> Self:
        if self.action in ("shelve", "take_out_of_service") and not self.reason:
            raise ValueError("give the reason, for the next shift")
        return self


class Rejection(BaseModel, extra="forbid"):
    reason: Reason = ""


@router.get("/alarms")
async def alarms(here: Here) -> AlarmsReport:
    """All that are not normal, the most pressing first."""
    return here.service.alarms.report


@router.post("/alarms/actions")
async def act_on_alarm(who: Operator, body: AlarmAction, here: Here) -> Alarm:
    span = timedelta(minutes=body.minutes) if body.action == "shelve" else None
    return await here.service.alarms.act(body.id, body.action, who, body.reason or None, span)


@router.post("/advice/{advice_id}/approve", status_code=202)
async def approve(who: Operator, advice_id: str, here: Here) -> Order:
    """Checks the moves against the latest readings, and starts sending them. 409 sends none."""
    return await here.service.commands.approve(advice_id, who)


@router.post("/advice/{advice_id}/reject", status_code=204)
async def reject(who: Operator, advice_id: str, here: Here, body: Rejection | None = None) -> None:
    """It also stops that advice's moves, if they are being made."""
    await here.service.commands.reject(advice_id, who, body.reason if body else "")


@router.get("/orders")
async def orders(here: Here) -> Orders:
    """How far the moves last approved have come."""
    return here.service.commands.orders


@router.get("/audit")
async def audit_trail(
    here: Here,
    before: Annotated[int | None, Query(ge=0, le=2**53, description="An id, to page by")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> list[audit.AuditEntry]:
    """The newest first."""
    return await here.service.archive.read(lambda journal: audit.entries(journal, before, limit))
