"""Alarms: how they stand, what operators do about them, their history and their recipients."""

from datetime import timedelta
from typing import Annotated, Self

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field, StringConstraints, model_validator

from twin.service.alarms.annunciator import AlarmsReport
from twin.service.alarms.notifying.notifier import RecipientStatus
from twin.service.alarms.states import Action, Alarm
from twin.service.shift.alarm_history import AlarmOccurrence, occurrences
from twin.web.context import Here, Operator
from twin.web.routes.history import Time
from twin.web.routes.shift.periods import FreeText, period_of, read_with_alarms

router = APIRouter(tags=["alarms"])


class AlarmAction(BaseModel, extra="forbid"):
    id: str = Field(max_length=1000)
    action: Action
    reason: Annotated[str, StringConstraints(strip_whitespace=True, max_length=500)] = Field(
        "", description="Needed to shelve it, or take it out of service"
    )
    minutes: float = Field(60, gt=0, le=24 * 60, description="For which it is shelved")

    @model_validator(mode="after")
    def _has_its_reason(self) -> Self:
        if self.action in ("shelve", "take_out_of_service") and not self.reason:
            raise ValueError("give the reason, for the next shift")
        return self


class NoteOnAlarm(BaseModel, extra="forbid"):
    id: str = Field(max_length=1000)
    text: FreeText = Field(min_length=1)


class RecipientName(BaseModel, extra="forbid"):
    name: str = Field(max_length=100)


@router.get("/alarms")
async def alarms(here: Here) -> AlarmsReport:
    """All that are not normal, the most urgent first."""
    return here.service.alarms.report


@router.post("/alarms/actions")
async def act_on_alarm(who: Operator, body: AlarmAction, here: Here) -> Alarm:
    span = timedelta(minutes=body.minutes) if body.action == "shelve" else None
    return await here.service.alarms.act(body.id, body.action, who, body.reason or None, span)


@router.post("/alarms/notes")
async def add_note_to_alarm(who: Operator, body: NoteOnAlarm, here: Here) -> Alarm:
    return await here.service.alarms.add_note(body.id, who, body.text)


@router.get("/alarms/history")
async def alarm_history(
    here: Here,
    start: Annotated[Time | None, Query(description="By default a week before the end")] = None,
    end: Annotated[Time | None, Query(description="By default now")] = None,
) -> list[AlarmOccurrence]:
    """Each alarm that was active in the period, the oldest first."""
    period = period_of(here, start, end, timedelta(days=7), timedelta(days=366))
    return await read_with_alarms(here, lambda journal: occurrences(journal, *period))


@router.get("/notifications")
async def recipients(here: Here) -> list[RecipientStatus]:
    """Who is notified of alarms, and whether that works. No address is ever shown."""
    return here.service.alarms.notifier.statuses


@router.post("/notifications/test")
async def send_test_notification(who: Operator, body: RecipientName, here: Here) -> RecipientStatus:
    """Sends a test message, and waits for it. A failure is given in `error`."""
    return await here.service.alarms.notifier.send_test(body.name, who)
