"""The kinds of node and link, and the states of a link."""

from enum import IntEnum

from twin.network.units import Units


class NodeKind(IntEnum):
    JUNCTION = 0
    RESERVOIR = 1
    TANK = 2


class LinkKind(IntEnum):
    """The comment on each kind says what its setting is."""

    PIPE = 0
    CHECK_VALVE = 1  # a pipe that carries no reverse flow
    PUMP = 2  # relative speed
    PRV = 3  # pressure at the end node
    PSV = 4  # pressure at the start node
    PBV = 5  # head loss
    FCV = 6  # flow
    TCV = 7  # loss in velocity heads
    GPV = 8  # none: it follows its curve
    PCV = 9  # % open

    @property
    def is_valve(self) -> bool:
        return self >= LinkKind.PRV

    @property
    def noun(self) -> str:
        return self.name if self.is_valve else self.name.lower().replace("_", " ")

    def setting_unit(self, units: Units) -> float:
        if self in (LinkKind.PRV, LinkKind.PSV, LinkKind.PBV):
            return units.pressure
        return units.flow if self is LinkKind.FCV else 1.0


class Status(IntEnum):
    CLOSED = 0
    OPEN = 1  # for a valve: wide open, whatever its setting
    ACTIVE = 2  # a valve that follows its setting
