"""MQTT payloads and reading files."""

import random
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from twin.errors import Problems
from twin.site.sensors import Reading
from twin.telemetry.files import read_readings
from twin.telemetry.payloads import Message, RefusedError, decode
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


@pytest.fixture
def read_file(tmp_path, block9):
    def read(text, order=None, zone="Asia/Tokyo"):
        site = replace(block9, settings=block9.settings.model_copy(update={"timezone": zone}))
        (tmp_path / "r.csv").write_text(text)
        problems = Problems()
        readings = read_readings([tmp_path / "r.csv"], site, problems, order)
        return readings, [f"{problem.line}: {problem.message}" for problem in problems.found]

    return read


@pytest.mark.parametrize(
    "text",
    [
        "time,P4,F1\n2026-01-13T03:00:00Z,28.5,\n2026-01-13T03:05:00Z,NaN,400",
        "time,tag,value\n2026-01-13 12:05,F1,400\n2026-01-13 12:00,P4,28.5",
        "Value\tTAG\tTimestamp\n28.5\tP4\t1768273200\n400\tF1\t1768273500000",
        "sep=;\nExport of block 9\n\nZeit;P4;F1\n13.01.2026 12:00;28,5;\n;;\n13.01.2026 12:05;;400",
        "Date,Time,P4,F1\n1/13/2026,12:00:00 PM,28.5,#N/A\n1/13/2026,12:05:00 PM,,400",
        "日時,P4,F1\n2026/1/13 12:00,28.5\n2026年1月13日 12:05,,400",
        "time,P4,F1\n2026011312,28.5,\n202601131205,,400",
        "P4,F1,Time (UTC+1)\n28.5,,2026-01-13 04:00\n,400,2026-01-13 04:05",
        "time,tag,value,quality\n1768273200,P4,28.5,192\n1768273300,P4,0,Bad\n1768273500,F1,400,",
        "TIME,p4,f1\n46035.5,28.5,\n13-Jan-26 12:05,,400",
    ],
)
def test_files_as_historians_export_them(read_file, text):
    assert read_file(text)[0] == [Reading("P4", NOW, 28.5), Reading("F1", LATER, 400)]


@pytest.mark.parametrize(
    "stamps",
    [
        ("26/01/05 00:00", "26/01/06 00:00"),
        ("05/01/26 00", "14/01/26 00"),
        ("1767538800000", "1767625200000"),
    ],
)
def test_the_order_of_a_date_follows_from_the_whole_file(read_file, stamps):
    readings, _ = read_file(f"time,P4\n{stamps[0]},1\n{stamps[1]},1")
    assert readings[0].time == datetime(2026, 1, 4, 15, tzinfo=UTC)


def test_milliseconds_that_look_like_a_date_are_milliseconds(read_file):
    assert read_file("time,P4\n1767121200000,1")[0][0].time == datetime(
        2025, 12, 30, 19, tzinfo=UTC
    )


def test_a_point_before_three_digits_is_doubted_among_decimal_commas(read_file):
    _, problems = read_file("time;P4;F1\n2026-01-13 12:00;28,5;1.020")
    assert "2: '1.020' could mean 1,020 or 1020; write one of those" in problems


def test_a_date_that_reads_two_ways_is_never_guessed(read_file):
    text = "time,P4\n01/02/2026 09:00,1\n02/02/2026 09:00,1"
    assert "--date-order" in read_file(text)[1][0]
    assert read_file(text, "mdy")[0][0].time == datetime(2026, 1, 2, tzinfo=UTC)


@pytest.mark.parametrize("direction", [1, -1])
def test_the_hour_that_comes_twice_is_told_apart_by_order(read_file, direction):
    clocks = "01:30", "02:00", "02:30", "02:00", "02:30", "03:00"
    rows = [f"2026-10-25 {clock},{i}" for i, clock in enumerate(clocks)][::direction]
    readings, _ = read_file("\n".join(["time,P4", *rows]), zone="Europe/Rome")
    first = datetime(2026, 10, 24, 23, 30, tzinfo=UTC)
    assert readings == [Reading("P4", first + timedelta(minutes=30 * i), i) for i in range(6)]


def test_faults_in_a_file_name_their_lines(read_file):
    text = "time,P4,P77\n2026-03-29 01:00,high,1\nnoon,1,1\n2026-03-29 02:30,1,1"
    assert read_file(text, zone="Europe/Rome")[1] == [
        "1: skipped 'P77': no such sensor; did you mean 'P7'?",
        "2: 'P4' must be a number, not 'high'",
        "3: 'noon' is not a time such as 2026-01-31 14:05 or 2026-01-31T14:05Z",
        "4: the clocks in Europe/Rome skipped 2026-03-29 02:30:00; is it in another time zone?",
    ]
