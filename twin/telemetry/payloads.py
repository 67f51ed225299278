"""Turns an MQTT message into a reading, or refuses it with the cause."""

from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from pydantic import BaseModel, ConfigDict, ValidationError

from twin.errors import TwinError, quote, some_of
from twin.site.model import Site
from twin.site.sensor_units import unit_size
from twin.site.sensors import Reading, Sensor, SensorKind
from twin.telemetry.topics import Topics
from twin.telemetry.words import STATUS_WORDS, is_good_quality
from twin.text.numbers import LARGEST
from twin.text.times import in_utc, parse_time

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


class _Payload(BaseModel):
    model_config = ConfigDict(extra="allow", strict=True)

    value: float | bool | str
    time: str | float | None = None
    quality: str | int | bool | None = None
    unit: str | None = None


def decode(message: Message, site: Site) -> Reading:
    tag = Topics.name_in(message.topic, site.sensors)
    if tag not in site.sensors:
        raise RefusedError("unknown_tag", f"no sensor has the tag {quote(tag)}")
    if len(message.payload) > MOST_BYTES:
        raise RefusedError("too_large", f"the payload is over the limit of {MOST_BYTES} bytes")
    payload = _parse(message.payload.decode("utf-8-sig", "replace").strip())
    value = _value(payload, site.sensors[tag])
    if payload.time is not None:
        try:
            return Reading(tag, in_utc(parse_time(str(payload.time), None), site.zone), value)
        except ValueError:
            cause = f"{quote(str(payload.time))} is no ISO 8601 time that exists at the site"
            raise RefusedError("bad_time", cause) from None
    if payload.model_extra:  # one of them may be its time, under another name
        raise RefusedError("bad_payload", f"no 'time', but {some_of(payload.model_extra)}")
    if message.is_retained:
        raise RefusedError("retained_without_time", "a retained value with no time may be any age")
    return Reading(tag, message.arrived, value)


def _parse(text: str) -> _Payload:
    if not text.startswith("{"):
        return _Payload(value=text.strip('"'))
    try:
        return _Payload.model_validate_json(text)
    except ValidationError as invalid:
        error = invalid.errors(include_url=False, include_input=False)[0]
        place = f"{quote(str(error['loc'][0]))}: " if error["loc"] else ""
        raise RefusedError("bad_payload", f"{place}{error['msg']}, in {quote(text)}") from None


def _value(payload: _Payload, sensor: Sensor) -> float:
    if payload.quality is not None and not is_good_quality(str(payload.quality)):
        raise RefusedError("bad_quality", f"its quality is {quote(str(payload.quality))}")
    if payload.unit and unit_size(payload.unit, sensor.kind) not in (None, sensor.scale):
        units = f"{quote(payload.unit)}, and the sensor table says {quote(sensor.unit)}"
        raise RefusedError("wrong_unit", f"it is in {units}")
    text = str(payload.value)  # gateways often quote their numbers
    if sensor.kind is SensorKind.STATUS and text.lower() in STATUS_WORDS:
        return STATUS_WORDS[text.lower()]
    with suppress(ValueError):
        if abs(value := float(text)) <= LARGEST and "_" not in text:
            return value
    raise RefusedError("bad_payload", f"{quote(text)} is not a finite number")
