"""The part of Sparkplug B's protobuf payload that the twin reads, described at run time."""

from collections.abc import Iterator
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from twin.telemetry.messages import RefusedError

Metric = Any  # protobuf's classes exist only at run time
Payload = Any

# A name with a star repeats. Text is taken as bytes, since an edge may send any.
_MESSAGES = {
    "Property": {"int_value": (3, "uint32"), "long_value": (4, "uint64")},
    "Properties": {"*keys": (1, "bytes"), "*values": (2, "Property")},
    "Template": {"*metrics": (2, "Metric"), "is_definition": (5, "bool")},
    "Metric": {
        "name": (1, "bytes"), "alias": (2, "uint64"), "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"), "is_historical": (5, "bool"), "is_transient": (6, "bool"),
        "is_null": (7, "bool"), "properties": (9, "Properties"), "int_value": (10, "uint32"),
        "long_value": (11, "uint64"), "float_value": (12, "float"), "double_value": (13, "double"),
        "boolean_value": (14, "bool"), "string_value": (15, "bytes"), "template": (18, "Template"),
    },
    "Payload": {"timestamp": (1, "uint64"), "*metrics": (2, "Metric"), "seq": (3, "uint64")},
}  # fmt: skip
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}  # by datatype
_BOOLEAN = 11


def _payload_class() -> Payload:
    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for title, fields in _MESSAGES.items():
        message = file.message_type.add(name=title)
        for name, (number, kind) in fields.items():
            label = kinds.LABEL_REPEATED if name[0] == "*" else kinds.LABEL_OPTIONAL
            field = message.field.add(name=name.lstrip("*"), number=number, label=label)
            if kind in _MESSAGES:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


_Payload = _payload_class()


def parse(payload: bytes) -> Payload:
    try:
        return _Payload.FromString(payload)
    except DecodeError:
        raise RefusedError("bad_payload", "it is not a Sparkplug B payload") from None


def rebirth_request(milliseconds: int) -> bytes:
    payload = _Payload(timestamp=milliseconds)
    payload.metrics.add(
        name=b"Node Control/Rebirth", timestamp=milliseconds, datatype=_BOOLEAN, boolean_value=True
    )
    return bytes(payload.SerializeToString())


def name_of(metric: Metric) -> str:
    return str(metric.name.decode(errors="replace"))


def members(name: str, metric: Metric) -> Iterator[tuple[str, Metric]]:
    """The metric itself, or those in it if it is an instance of a template."""
    if not metric.HasField("template"):
        yield name, metric
    elif not metric.template.is_definition:
        for member in metric.template.metrics:
            yield from members(f"{name}/{name_of(member)}", member)


def value_of(metric: Metric, datatype: int) -> object:
    """None for a null, and for the kinds that hold no single value."""
    if metric.is_null:
        return None
    if metric.HasField("double_value"):
        return metric.double_value
    if metric.HasField("float_value"):
        return f"{metric.float_value:.7g}"  # the digits beyond are the conversion's
    if metric.HasField("int_value") or metric.HasField("long_value"):
        number = metric.int_value or metric.long_value
        if bits := _SIGNED_BITS.get(datatype):  # it travels unsigned, and may be sign-extended
            return (number + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)
        return number
    if metric.HasField("boolean_value"):
        return metric.boolean_value
    return metric.string_value.decode(errors="replace") or None


def quality_of(metric: Metric) -> int | None:
    for key, value in zip(metric.properties.keys, metric.properties.values, strict=False):
        if key == b"Quality":
            return int(value.int_value or value.long_value)
    return None
