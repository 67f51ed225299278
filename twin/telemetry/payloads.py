"""Turns an MQTT message into a reading, or refuses it with the cause."""

from datetime import datetime
from typing import Annotated, NamedTuple

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError

from twin.errors import TwinError, quote
from twin.site.model import Site
from twin.site.sensors import Reading, SensorKind
from twin.telemetry.topics import Topics
from twin.text.numbers import LARGEST
from twin.text.times import EARLIEST, LATEST, in_utc

MOST_BYTES = 65_536


class Message(NamedTuple):
    topic: str
    payload: bytes
    is_retained: bool
    arrived: datetime


class RefusedError(TwinError):
    """`cause` is one of a few fixed words, for counting."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


def _from_text(value: object) -> object:
    """Gateways often quote their numbers."""
    return float(value) if isinstance(value, str) and "_" not in value else value


_Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-LARGEST, le=LARGEST)]
_Value = Annotated[_Number | Annotated[bool, Field(strict=True)], BeforeValidator(_from_text)]
_TRUTHS = {"true": True, "false": False}
_BARE: TypeAdapter[float | bool] = TypeAdapter(_Value)


class _Stamped(BaseModel):
    model_config = ConfigDict(extra="forbid")  # a misspelt `time` must not pass as none

    value: _Value
    time: datetime | None = None


class _StampedWithMore(_Stamped):
    model_config = ConfigDict(extra="ignore")

    time: datetime


def decode(message: Message, site: Site) -> Reading:
    tag = Topics.name_in(message.topic, site.sensors)
    if tag not in site.sensors:
        raise RefusedError("unknown_tag", f"no sensor has the tag {quote(tag)}")
    if len(message.payload) > MOST_BYTES:
        raise RefusedError("too_large", f"the payload is over the limit of {MOST_BYTES} bytes")
    value, time = _parse(message.payload.removeprefix(b"\xef\xbb\xbf").strip())
    if isinstance(value, bool) and site.sensors[tag].kind is not SensorKind.STATUS:
        raise RefusedError("bad_payload", "only a status may be true or false")
    if time is None and message.is_retained:
        raise RefusedError("retained_without_time", "a retained value with no time may be any age")
    if time is None:
        return Reading(tag, message.arrived, float(value))
    try:
        if not EARLIEST.year <= time.year < LATEST.year:
            raise ValueError(f"the year {time.year} is out of range")
        return Reading(tag, in_utc(time, site.zone), float(value))
    except ValueError as cause:
        raise RefusedError("bad_time", str(cause)) from None


def _parse(payload: bytes) -> tuple[float | bool, datetime | None]:
    try:
        if not payload.startswith(b"{"):
            text = payload.decode(errors="replace").strip('"')
            return _BARE.validate_python(_TRUTHS.get(text.lower(), text)), None
        shape = _StampedWithMore if b'"time"' in payload else _Stamped
        stamped = shape.model_validate_json(payload)
        return stamped.value, stamped.time
    except ValidationError as invalid:
        error = invalid.errors(include_url=False, include_input=False)[0]
        field = error["loc"][0] if payload.startswith(b"{") and error["loc"] else None
        cause = "bad_time" if field == "time" else "bad_payload"
        place = f"{quote(str(field))}: " if field else ""
        shown = quote(payload[:200].decode(errors="replace"))
        raise RefusedError(cause, f"{place}{error['msg']}, in {shown}") from None
