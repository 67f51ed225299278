"""The period and the free text that several routes take, and their reading of the journal."""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Annotated, TypeVar

from fastapi import HTTPException
from pydantic import AfterValidator, StringConstraints

from twin.history.journal import Journal
from twin.service.shift.alarm_history import SAME_TIME
from twin.web.context import Context
from twin.web.routes.history import Time, instant_at

Result = TypeVar("Result")


def _without_control_characters(text: str) -> str:
    if any(character < " " and character not in "\r\n\t" for character in text):
        raise ValueError("it must not hold control characters")
    return text.replace("\r\n", "\n")


FreeText = Annotated[
    str,
    StringConstraints(strip_whitespace=True, max_length=2000),
    AfterValidator(_without_control_characters),
]


def period_of(
    here: Context, start: Time | None, end: Time | None, usual: timedelta, longest: timedelta
) -> tuple[datetime, datetime]:
    """Return the start and the end in UTC. By default the period ends now and lasts `usual`."""
    site, now = here.service.site, here.service.clock.now()
    last = min(instant_at(site, end), now) if end else now + SAME_TIME
    first = instant_at(site, start) if start else last - usual
    if first >= last:
        raise HTTPException(422, "The start must be in the past, and before the end.")
    if last - first > longest + timedelta(hours=1):
        raise HTTPException(422, f"The period must be {longest.days} days or less.")
    return first, last


async def read_with_alarms(here: Context, work: Callable[[Journal], Result]) -> Result:
    """Alarms are announced before they are written, and their history must not lag behind."""
    await here.service.alarms.save()
    return await here.service.archive.read(work)
