"""The one record of each thing that is wrong, and the scale on which explanations compete.

An explanation is accepted when its log likelihood ratio plus its `log_prior` exceeds zero. Under
the hypothesis that nothing is wrong, a likelihood ratio exceeds K with a probability of at most
1/K. So if the priors of all the tests of a month add up to the false alarms that a site allows in a
month, it gets no more than that, however many candidates its network has.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from twin.arrays import Flags
from twin.network.units import DAY

MONTH = 30 * DAY
TIE = math.log(20)  # a rival with odds of 1 to 20 or better lies within the 95 % band
FAIL_TOGETHER = 2  # sensors; more that disagree at once point at the model
LISTED_FOR = 7 * DAY  # after its end


class Cause(StrEnum):
    LEAK = "leak"  # the element is a junction
    SENSOR = "sensor"  # an instrument, which is then out of use
    ONE_WAY = "one way"  # a meter that reads zero for reverse flow
    SHUT = "shut"  # a link; for a pump, one that delivers nothing
    OPENED = "opened"  # a link that the model has shut
    THROTTLED = "throttled"  # a link whose loss or setting is then estimated each cycle
    LOW_READING = "low reading"  # a gauge under the minimum pressure, against the estimate
    FRICTION = "friction"  # a pipe whose calibrated friction is beyond reason
    MISFIT = "misfit"  # the instrument that disagrees most, when nothing explains it


BY_FULL_FITS = -1
NOT_RULED_OUT = (
    -2
)  # by full fits: a link that is not taken as changed, but that the band allows for

LINK_CAUSES = (Cause.SHUT, Cause.OPENED, Cause.THROTTLED)
SENSOR_CAUSES = (Cause.SENSOR, Cause.ONE_WAY)

# How the false alarms are shared out. These are judgements of how often each is met in the street.
# They enter as logarithms, so one that is wrong by a factor of 3 moves a threshold by 0.2 sd.
SHARES = {"leak": 0.4, "sensor": 0.25, "valve": 0.15, "pump": 0.06, "pipe": 0.03, "misfit": 0.1}
_LEAST_CANDIDATES = 10  # a network's only valve is no more often wrong than one valve of ten


def log_prior(kind: str, candidates: int, seconds: float, false_alarms: float) -> float:
    """Return the log prior odds that one given candidate of a kind goes wrong in `seconds`."""
    rate = false_alarms * SHARES[kind] / max(candidates, _LEAST_CANDIDATES)
    return math.log(rate * seconds / MONTH)


@dataclass(frozen=True)
class Fault:
    """Times are Unix seconds, and sizes are in SI."""

    id: str
    cause: Cause
    element: int
    since: float  # its estimated onset
    raised: float  # when it was first suspected, and then when it was confirmed
    is_confirmed: bool = False
    ended: float | None = None
    size: float = 0.0  # a leak's flow, or by how much a sensor reads high
    size_sd: float = 0.0
    reason: str = ""  # what is wrong with a sensor, in plain words
    evidence: str = ""
    ties: tuple[str, ...] = ()
    rival_heads: tuple[tuple[int, float], ...] = ()  # by node: the sd that the ties add, in m
    window: int = BY_FULL_FITS  # or the number of the linear test that raised it
    is_dismissed: bool = False  # an operator has called it false
    is_verified: bool = False  # an operator has found it at this element
    growth: float = 0.0  # of a leak's flow, in each second; zero unless it is significant
    is_gradual: bool = False  # a leak that has been seen to grow
    volume: float = 0.0
    places: tuple[tuple[int, float], ...] = ()  # junctions with their probabilities
    steps: tuple[float, ...] = ()  # when a leak's flow has jumped

    def ending(self, now: float) -> "Fault":
        return replace(self, ended=now)


Faults = tuple[Fault, ...]


def fault_id(cause: Cause, name: str, now: float) -> str:
    """Return an id of the kind, the first place and the time."""
    kind = "link" if cause in LINK_CAUSES else "sensor" if cause in SENSOR_CAUSES else cause
    return f"{kind.replace(' ', '_')}:{name}:{now:.0f}"


def open_faults(faults: Iterable[Fault], *causes: Cause) -> list[Fault]:
    """Return those that have not ended, suspected ones too."""
    return [fault for fault in faults if fault.ended is None and fault.cause in causes]


def confirmed(faults: Iterable[Fault], *causes: Cause) -> list[Fault]:
    return [fault for fault in open_faults(faults, *causes) if fault.is_confirmed]


def is_sound(faults: Iterable[Fault], instruments: int) -> Flags:
    """Mark the instruments that are not out of use."""
    sound = np.ones(instruments, bool)
    sound[[fault.element for fault in confirmed(faults, Cause.SENSOR)]] = False
    return sound


def dismissed(faults: Iterable[Fault], *causes: Cause) -> set[int]:
    """Return the elements that an operator has lately cleared, which are not blamed again."""
    return {fault.element for fault in faults if fault.is_dismissed and fault.cause in causes}


def with_fault(faults: Faults, new: Fault) -> Faults:
    """Return the faults with this one added, or in place of the one with its id."""
    if any(fault.id == new.id for fault in faults):
        return tuple(new if fault.id == new.id else fault for fault in faults)
    return (*faults, new)


def without_past(faults: Faults, now: float) -> Faults:
    """Return the faults without the suspicions that came to nothing, and those long ended.

    An operator may report a repair after `now`, while that cycle is still being computed.
    """
    return tuple(
        fault
        for fault in faults
        if fault.ended is None
        or ((fault.is_confirmed or fault.is_dismissed) and abs(now - fault.ended) < LISTED_FOR)
    )
