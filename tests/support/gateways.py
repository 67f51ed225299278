"""Sites with a gateway, and Sparkplug payloads built byte by byte from its specification."""

import struct
from datetime import UTC, datetime, timedelta

from tests.support.networks import BLOCK9, copy_block9
from twin.site.loading import load_site
from twin.telemetry.decoder import Decoder
from twin.telemetry.messages import Message

NOW = datetime(2026, 1, 13, 3, tzinfo=UTC)
MS, LATER = 1768273200000, NOW + timedelta(minutes=1)
EXAMPLES = BLOCK9.parent / "gateways"


def site_with(folder, gateway, *tags):
    """`gateway` is an example's name, or TOML. Each tag becomes a gauge."""
    text = gateway if "\n" in gateway else (EXAMPLES / f"{gateway}.toml").read_text()
    rows = "".join(f"{tag},pressure,4,m,\n" for tag in tags)
    return copy_block9(folder, ("sensors.csv", "P4,", f"{rows}P4,"), more=f"\n{text}")


def decoder_with(folder, gateway, *tags):
    return Decoder(load_site(site_with(folder, gateway, *tags)))


def decode(decoder, topic, payload, is_retained=False, at=LATER):
    """The readings, and the causes of the refusals."""
    payload = payload.encode() if isinstance(payload, str) else payload
    decoded = decoder.decode(Message(topic, payload, is_retained, at))
    return [r for r, _ in decoded.readings], [refusal.cause for refusal in decoded.refusals]


def _varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def field(number, value):
    if isinstance(value, float):
        kind, form = (5, "<f") if number == 12 else (1, "<d")
        return _varint(number << 3 | kind) + struct.pack(form, value)
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    content = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | 2) + _varint(len(content)) + content


_METRIC = {
    "name": 1, "alias": 2, "time": 3, "type": 4, "historical": 5, "null": 7, "properties": 9,
    "int": 10, "long": 11, "float": 12, "double": 13, "boolean": 14, "template": 18,
}  # fmt: skip


def metric(**parts):
    return field(2, b"".join(field(_METRIC[name], value) for name, value in parts.items()))


def payload(seq, *metrics, time=MS):
    return field(1, time) + b"".join(metrics) + (b"" if seq is None else field(3, seq))
