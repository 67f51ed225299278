"""The shift log, the audit trail, the handover, and the reports of a shift and of a day."""

import sqlite3
from datetime import date, datetime, time, timedelta
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, Field

from twin.history import audit
from twin.service.shift.log import LogEntry, last_handover, log_as_csv, log_entries
from twin.service.shift.report import PeriodReport, open_items, period_report
from twin.web.context import Context, Here, Operator
from twin.web.routes.history import Time
from twin.web.routes.shift.periods import FreeText, period_of, read_with_alarms

router = APIRouter(tags=["shift"])
_DAY, _LONGEST_LOG, _LONGEST_REPORT = timedelta(days=1), timedelta(days=31), timedelta(days=7)

Start = Annotated[Time | None, Query(description="By default the last handover, or 24 hours ago")]
End = Annotated[Time | None, Query(description="By default now")]


class LogNote(BaseModel, extra="forbid"):
    text: FreeText = Field(min_length=1)


class Handover(BaseModel, extra="forbid"):
    to: FreeText = Field(min_length=1, max_length=100, description="Who takes over")
    text: FreeText = ""


@router.get("/log")
async def shift_log(here: Here, start: Start = None, end: End = None) -> list[LogEntry]:
    """Alarms, actions and notes, the oldest first."""
    period = await _shift(here, start, end, _LONGEST_LOG)
    return await read_with_alarms(here, lambda journal: log_entries(journal, *period))


@router.get("/log.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
async def shift_log_as_csv(here: Here, start: Start = None, end: End = None) -> Response:
    text = log_as_csv(await shift_log(here, start, end), here.service.site.zone)
    name = 'attachment; filename="log.csv"'
    return Response(text, headers={"Content-Disposition": name}, media_type="text/csv")


@router.get("/audit")
async def audit_trail(
    here: Here,
    before: Annotated[int | None, Query(ge=0, le=2**53, description="An id, to page by")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> list[audit.AuditEntry]:
    """The newest first."""
    return await here.service.archive.read(lambda journal: audit.entries(journal, before, limit))


@router.post("/log", status_code=201)
async def add_to_log(who: Operator, body: LogNote, here: Here) -> LogEntry:
    return await _write(here, who, "log_note", "", body.text)


@router.post("/handover", status_code=201)
async def hand_over(who: Operator, body: Handover, here: Here) -> LogEntry:
    """Ends the shift. The next one's log and report begin with this entry."""
    text = f"Handed over to {body.to}. {body.text}".strip()
    return await _write(here, who, "handover", body.to, text)


@router.get("/reports/shift")
async def shift_report(here: Here, start: Start = None, end: End = None) -> PeriodReport:
    """The handover report. Without an end, it lists what is still open."""
    return await _report(here, await _shift(here, start, end, _LONGEST_REPORT), end is None)


@router.get("/reports/day")
async def daily_report(
    here: Here,
    day: Annotated[
        date | None,
        Query(ge=date(1971, 1, 1), lt=date(2200, 1, 1), description="By default yesterday"),
    ] = None,
) -> PeriodReport:
    """From midnight to midnight in the site's zone."""
    zone, now = here.service.site.zone, here.service.clock.now()
    day = day or now.astimezone(zone).date() - _DAY
    start, end = (datetime.combine(each, time(), zone) for each in (day, day + _DAY))
    return await _report(here, period_of(here, start, end, _DAY, _LONGEST_REPORT), end > now)


async def _shift(
    here: Context, start: Time | None, end: Time | None, longest: timedelta
) -> tuple[datetime, datetime]:
    first, last = period_of(here, start, end, _DAY, longest)
    if start is None:
        before = last - timedelta(microseconds=1)
        handover = await here.service.archive.read(lambda journal: last_handover(journal, before))
        first = handover if handover and last - handover <= longest else first
    return first, last


async def _report(here: Context, period: tuple[datetime, datetime], is_open: bool) -> PeriodReport:
    service, last = here.service, here.service.last
    alarms, orders = service.alarms.report.alarms, service.commands.orders
    still_open = open_items(service.site, alarms, orders, last, period[1]) if is_open else None
    return await read_with_alarms(
        here, lambda journal: period_report(service.site, journal, period, last, still_open)
    )


async def _write(here: Context, who: str, action: str, subject: str, text: str) -> LogEntry:
    now = here.service.clock.now()
    deed = audit.Deed(time=now, who=who, action=action, subject=subject, detail=text)
    try:
        await here.service.store.run(lambda journal: audit.record(journal, deed))
    except sqlite3.Error as error:
        raise HTTPException(503, f"The journal cannot be written: {error}.") from None
    here.service.news.announce()
    return LogEntry(time=now, who=who, action=action, subject=subject, text=text)
