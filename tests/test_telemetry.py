"""MQTT payloads and topics."""

import random
from datetime import UTC, datetime, timedelta

import pytest
from twin.telemetry.payloads import Message, RefusedError, decode

from twin.site.sensors import Reading
from twin.telemetry.topics import Topics

NOW = datetime(2026, 1, 13, 3, tzinfo=UTC)
LATER = NOW + timedelta(minutes=5)


def message(payload, tag="P4", is_retained=False):
    return Message(f"twin/block9/readings/{tag}", payload, is_retained, LATER)


@pytest.mark.parametrize(
    ("payload", "time"),
    [
        (b'{"time": "2026-01-13T03:00:00Z", "value": 31.5}', NOW),
        (b'{"value": "31.5", "time": "2026-01-13T05:00:00+02:00", "unit": "m"}', NOW),
        (b'{"time": "2026-01-13 12:00:00", "value": 31.5}', NOW),
        (b'{"time": 1768273200000, "value": 31.5}', NOW),
        (b'{"time": "2026-01-13T12:00:00+09", "value": 31.5, "quality": "Good"}', NOW),
        (b'{"time": "20260113T030000Z", "value": 31.5}', NOW),
        (b'{"value": 31.5}', LATER),
        (b" 31.5\r\n", LATER),
        (b"3.15e1", LATER),
        (b"+031.5", LATER),
    ],
)
def test_payloads(block9, payload, time):
    assert decode(message(payload), block9) == Reading("P4", time, 31.5)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        *(
            (message(payload), "bad_payload")
            for payload in (
                b"", b"NaN", b"1e999", b"31,5", b"true", b"null", b"\xff\xfe", b"[" * 5000,
                b'{"value": null}', b'{"value": "nan"}', b'{"timestamp": "2020-01-01", "value": 1}',
            )
        ),
        (message(b'{"time": "yesterday", "value": 1}'), "bad_time"),
        (message(b'{"time": "0001-01-01T00:00:00+09:00", "value": 1}'), "bad_time"),
        (message(b'{"value": 1, "quality": "bad"}'), "bad_quality"),
        (message(b'{"value": 1, "unit": "bar"}'), "wrong_unit"),
        (message(b"1" * 70_000), "too_large"),
        (message(b"1", tag="P5"), "unknown_tag"),
        (message(b"1", is_retained=True), "retained_without_time"),
    ],
)  # fmt: skip
def test_refusals(block9, bad, cause):
    with pytest.raises(RefusedError) as refusal:
        decode(bad, block9)
    assert refusal.value.cause == cause


def test_any_bytes_give_a_reading_or_a_refusal(block9):
    chance, readings = random.Random(0), 0
    for _ in range(5000):
        payload = bytearray(b'{"time": "2026-01-13T03:00:00+09:00", "value": 31.5}')
        at = chance.randrange(len(payload))
        payload[at : at + chance.randrange(4)] = chance.choice(
            [chance.randbytes(2), b"9", b"e400", b'"']
        )
        try:
            readings += abs(decode(message(bytes(payload)), block9).value) < 1e31
        except RefusedError:
            continue
    assert 0 < readings < 5000


@pytest.mark.parametrize("tag", ["a/b c", "P#1+2", "50%25", "圧力[1]"])
def test_any_tag_has_a_topic(tag):
    topic = Topics("s").reading(tag)
    assert not {"+", "#"} & set(topic)
    assert Topics.name_in(topic, {tag}) == tag
