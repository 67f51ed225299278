"""Something that an operator should be told of, once, when it happens."""

from typing import NamedTuple


class Event(NamedTuple):
    kind: str
    element: str
    message: str
