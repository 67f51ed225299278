"""Makes a reading of a sample, or refuses it with the cause."""

from contextlib import suppress
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache

from twin.errors import quote
from twin.site.sensor_units import unit_size
from twin.site.sensors import Sensor, SensorKind
from twin.telemetry.messages import Message, RefusedError, Sample
from twin.telemetry.words import STATUS_WORDS, is_good_quality
from twin.text.numbers import LARGEST
from twin.text.times import EARLIEST, EPOCH, LATEST, in_utc, parse_time

_LONGEST_STAMP = 100
_NANOSECONDS = range(int(EARLIEST.timestamp()) * 10**9, int(LATEST.timestamp()) * 10**9)


def value_of(sample: Sample, sensor: Sensor, quality_codes: str) -> float:
    """In the sensor's unit."""
    if sample.quality is not None and not _is_good(sample.quality, quality_codes):
        raise RefusedError("bad_quality", f"its quality is {quote(str(sample.quality))}")
    is_raw = sensor.raw_scale != 1 or sensor.raw_offset != 0
    unit = sample.unit[:100] if isinstance(sample.unit, str) and not is_raw else ""
    if unit and unit_size(unit, sensor.kind) not in (None, sensor.scale):
        units = f"{quote(unit)}, and the sensor table says {quote(sensor.unit)}"
        raise RefusedError("wrong_unit", f"it is in {units}")
    number = _number(sample.value, sensor)
    value = number * sensor.raw_scale + sensor.raw_offset if is_raw else number
    if not abs(value) <= LARGEST:
        raise RefusedError("bad_payload", f"{quote(str(sample.value))} is not a finite number")
    return value


def _number(value: object, sensor: Sensor) -> float:
    if type(value) is float:
        return value
    text = str(value)  # gateways often quote their numbers
    if sensor.kind is SensorKind.STATUS and text.lower() in STATUS_WORDS:
        return STATUS_WORDS[text.lower()]
    with suppress(ValueError):
        if "_" not in text:
            return float(text)
    raise RefusedError("bad_payload", f"{quote(text)} is not a finite number")


def _is_good(quality: object, codes: str) -> bool:
    if quality is True:
        return True
    if codes == "ignition" and type(quality) is int:
        return quality & 0xFFFF < 256
    return is_good_quality(str(quality))


def time_of(sample: Sample, message: Message, zone: tzinfo) -> datetime:
    if sample.time is not None:
        return _instant(str(sample.time)[:_LONGEST_STAMP], zone)
    if message.is_retained:
        raise RefusedError("retained_without_time", "a retained value with no time may be any age")
    return message.arrived


@lru_cache(256)  # the entries of a batch share a few times
def _instant(stamp: str, zone: tzinfo) -> datetime:
    if stamp.isdecimal() and int(stamp) in _NANOSECONDS:  # too many digits for a float
        return EPOCH + timedelta(microseconds=int(stamp) // 1000)
    try:
        return in_utc(parse_time(stamp, None), zone)
    except ValueError:
        cause = f"{quote(stamp)} is no ISO 8601 or Unix time that exists at the site"
        raise RefusedError("bad_time", cause) from None
