"""A model's own operating logic: simple controls and rules, in SI."""

from dataclasses import dataclass
from enum import Enum

from twin.network.kinds import Status


@dataclass(frozen=True)
class Action:
    """Puts a link in a status; with a number, also gives it that setting."""

    link: int
    status: Status
    setting: float | None = None


@dataclass(frozen=True)
class TimeControl:
    action: Action
    seconds: int
    daily: bool  # by the clock, or else once, counted from the start
    enabled: bool = True


@dataclass(frozen=True)
class LevelControl:
    action: Action
    node: int
    above: bool
    level: float  # a tank's level or a junction's pressure
    enabled: bool = True


Control = TimeControl | LevelControl


class Subject(Enum):
    NODE = "NODE"
    LINK = "LINK"
    SYSTEM = "SYSTEM"


class Quantity(Enum):
    DEMAND = "DEMAND"
    HEAD = "HEAD"
    LEVEL = "LEVEL"
    PRESSURE = "PRESSURE"
    FILL_TIME = "FILLTIME"
    DRAIN_TIME = "DRAINTIME"
    FLOW = "FLOW"
    STATUS = "STATUS"
    SETTING = "SETTING"
    TIME = "TIME"
    CLOCK_TIME = "CLOCKTIME"


class Relation(Enum):
    EQUAL = "="
    UNEQUAL = "<>"
    BELOW = "<"
    ABOVE = ">"
    AT_MOST = "<="
    AT_LEAST = ">="


@dataclass(frozen=True)
class Premise:
    is_alternative: bool  # joined to the premise before it by OR, which binds tighter than AND
    subject: Subject
    element: int | None
    quantity: Quantity
    relation: Relation
    value: float
    unit: float  # the SI size of the unit in which the file compares


@dataclass(frozen=True)
class Rule:
    id: str
    premises: tuple[Premise, ...]
    then: tuple[Action, ...]
    otherwise: tuple[Action, ...] = ()
    priority: float = 0.0
    enabled: bool = True
