"""The faults as findings and events, for people to read."""

from collections.abc import Iterator
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from twin.errors import some_of
from twin.estimation.events import Event, EventKind
from twin.estimation.faults import LINK_CAUSES, NOT_RULED_OUT, SENSOR_CAUSES, Cause, Fault, Faults
from twin.estimation.result import (
    Finding,
    FindingKind,
    FindingState,
    LeakDetails,
    LeakEstimate,
    SearchPipe,
)
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.update.stopped_meters import link_tie
from twin.network.kinds import LinkKind
from twin.network.model import Network
from twin.network.units import DAY, M3H

_JUMP = 0.25  # of a leak's flow: more than the error of an estimate
_SEARCHED = 0.9  # of the probability that a leak's places hold

_KINDS = {
    Cause.LEAK: FindingKind.LEAK,
    Cause.LOW_READING: FindingKind.LOW_READING,
    **dict.fromkeys((Cause.MISFIT, Cause.FRICTION), FindingKind.MISFIT),
    **dict.fromkeys(SENSOR_CAUSES, FindingKind.SENSOR),
    **dict.fromkeys(LINK_CAUSES, FindingKind.LINK),
}
_EVENTS = {  # when one is confirmed, and when it ends, with the message for its end
    FindingKind.LEAK: (EventKind.LEAK, EventKind.LEAK_ENDED, "The leak has stopped."),
    FindingKind.SENSOR: (
        EventKind.SENSOR_FAULT,
        EventKind.SENSOR_RESTORED,
        "Back in use: it agrees with the rest.",
    ),
    FindingKind.LINK: (
        EventKind.LINK_CHANGED,
        EventKind.LINK_RESTORED,
        "It acts as the model has it again.",
    ),
    FindingKind.PUMP: (
        EventKind.PUMP_FAULT,
        EventKind.LINK_RESTORED,
        "The pump delivers water again.",
    ),
    FindingKind.LOW_READING: (
        EventKind.LOW_READING,
        EventKind.LOW_READING_ENDED,
        "It no longer reads under the minimum pressure against the estimate.",
    ),
    FindingKind.MISFIT: (
        EventKind.MODEL_MISFIT,
        EventKind.MISFIT_ENDED,
        "The model fits the readings again.",
    ),
}
_CHECKS = {
    Cause.SENSOR: (
        "Compare the sensor with a portable one, and check its unit, its elevation and the "
        "element that it is mapped to."
    ),
    Cause.ONE_WAY: "Check whether the meter, or its telemetry, is set to report reverse flow.",
    Cause.SHUT: "Check the valves on this main, and the records of recent work there.",
    Cause.OPENED: "Check this boundary valve, and listen for water passing through it.",
    Cause.THROTTLED: (
        "Check the valve's position or set point, and whether it is a regulating valve."
    ),
    Cause.LOW_READING: (
        "Ask for customers' calls from the area, or read the pressure at a hydrant near the gauge."
    ),
    Cause.MISFIT: "Check the valves and the model's connections near this sensor.",
    Cause.FRICTION: (
        "Check this pipe's diameter in the model, and look for a partly shut valve on it."
    ),
}


def findings_of(setup: EstimatorSetup, faults: Faults) -> tuple[Finding, ...]:
    shown = (fault for fault in faults if fault.ended is not None or not fault.is_dismissed)
    return tuple(_finding(setup, fault) for fault in shown)


def burst_of(leak: Fault) -> LeakEstimate:
    return LeakEstimate(_moment(leak.raised), leak.size, leak.size_sd, leak.places)


def events_between(setup: EstimatorSetup, before: Faults, after: Faults) -> Iterator[Event]:
    """Yield an event for each fault that has been confirmed, has moved, grows or has ended."""
    earlier = {fault.id: fault for fault in before if fault.is_confirmed}
    for fault in after:
        old = earlier.get(fault.id)
        if fault is old or not fault.is_confirmed or fault.is_dismissed:
            continue
        finding = _finding(setup, fault)
        begins, ends, ending = _EVENTS[finding.kind]
        ties = f" The readings fit about as well with {'; or '.join(finding.ties[:4])}." * bool(
            finding.ties
        )
        if fault.ended is not None:
            if old and old.ended is None:
                yield Event(ends, finding.element, ending)
        elif (
            old is None
            or old.element != fault.element
            or (fault.cause is Cause.LOW_READING and bool(fault.evidence) > bool(old.evidence))
        ):
            yield Event(begins, finding.element, finding.message + ties)
            if fault.cause is Cause.LEAK and old is None:
                yield from _night_flow(setup, fault)
        elif fault.steps != old.steps and fault.size > (1 + _JUMP) * old.size:
            note = " Its flow has jumped, so there may be a second leak near it."
            yield Event(begins, finding.element, finding.message + note)
        if fault.ended is None and fault.growth and not (old and old.is_gradual):
            yield Event(EventKind.LEAK_GROWING, finding.element, finding.message)


def _night_flow(setup: EstimatorSetup, leak: Fault) -> Iterator[Event]:
    """A leak that has taken nights to show has raised the night flow of its zone."""
    zone, nights = setup.zones.of_node.item(leak.element), (leak.raised - leak.since) / DAY
    if zone >= 0 and setup.zones.is_metered[zone] and nights >= 2:
        message = (
            f"The zone's night flow has risen by {leak.size / M3H:.1f} m3/h in {nights:.0f} nights."
        )
        yield Event(EventKind.NIGHT_FLOW, setup.zones.names[zone], message)


@lru_cache(maxsize=256)
def _finding(setup: EstimatorSetup, fault: Fault) -> Finding:
    network, kind = setup.site.network, _KINDS[fault.cause]
    state = FindingState.GROWING if fault.growth else FindingState.CONFIRMED
    state = state if fault.is_confirmed else FindingState.SUSPECTED
    check, details = _CHECKS.get(fault.cause, ""), None
    if fault.cause is Cause.LEAK:
        area = _search_area(network, fault)
        details = LeakDetails(
            fault.size, fault.size_sd, fault.growth, fault.volume, fault.places, area
        )
        pipes = some_of(network.links.ids[pipe.link] for pipe in area)
        check = f"Listen along {details.search_length:,.0f} m of pipe, starting with {pipes}."
    elif fault.cause is Cause.SHUT and network.links.kind[fault.element] == LinkKind.PUMP:
        kind, check = (
            FindingKind.PUMP,
            "Check the pump's suction, its coupling and its delivery valve.",
        )
    elif link_tie(setup, fault) in fault.ties:
        check = f"{_CHECKS[Cause.SHUT]} {check}"
    return Finding(
        id=fault.id,
        kind=kind,
        element=setup.element_names(fault.cause)[fault.element],
        state=state if fault.ended is None else FindingState.ENDED,
        since=_moment(fault.since),
        message=_message(setup, fault, kind),
        evidence=fault.evidence,
        check=check,
        ties=fault.ties,
        leak=details,
        ended=None if fault.ended is None else _moment(fault.ended),
    )


def _message(setup: EstimatorSetup, fault: Fault, kind: FindingKind) -> str:
    network = setup.site.network
    if kind is FindingKind.LEAK:
        names = some_of(network.nodes.ids[node] for node, _ in fault.places[:5])
        size = f"{fault.size / M3H:.1f} ± {2 * fault.size_sd / M3H:.1f} m3/h"
        growth = f", growing by {fault.growth * DAY / M3H:.1f} m3/h a day" * bool(fault.growth)
        is_vague = sum(chance for _, chance in fault.places[:10]) < 0.3
        caveat = " So far the readings say little of where it is." * is_vague
        return f"A leak of {size}{growth}. The likeliest places are {names}.{caveat}"
    if kind is FindingKind.SENSOR:
        use = (
            "Its zero readings are out of use"
            if fault.cause is Cause.ONE_WAY
            else "Taken out of use"
        )
        return f"{use if fault.is_confirmed else 'It may be faulty'}: {fault.reason}."
    if kind is FindingKind.PUMP:
        return "The pump should be running, but the readings show that it delivers no water."
    if kind is FindingKind.LOW_READING:
        support = fault.evidence or (
            "No other reading confirms it, so either the gauge has failed or the loss of "
            "pressure is local."
        )
        return (
            f"The gauge reads under the minimum pressure, and {-fault.size:.1f} m under the "
            f"estimate. {support}"
        )
    if fault.cause is Cause.MISFIT:
        return (
            "The model does not fit the readings near this sensor, and no single fault explains "
            "them. The estimate there is less certain."
        )
    if fault.cause is Cause.FRICTION:
        return (
            f"This pipe appears to lose {fault.size:.2g} times the head that the model gives it, "
            "which wear does not explain."
        )
    noun = network.links.kind_of(fault.element).noun
    if fault.window == NOT_RULED_OUT and not fault.is_confirmed:
        return f"This {noun} may be shut, although the model has it open."
    acts = {
        Cause.SHUT: "shut, although the model has it open",
        Cause.OPENED: "open, although the model has it shut",
        Cause.THROTTLED: (
            "throttled, or set otherwise than in the model. It is now estimated each cycle"
        ),
    }
    return f"This {noun}, or a link in line with it, acts as if {acts[fault.cause]}."


def _search_area(network: Network, leak: Fault) -> tuple[SearchPipe, ...]:
    """Return the pipes in the order of their probability per metre. Each node shares its own."""
    links, chance = network.links, np.zeros(len(network.nodes))
    for node, own in leak.places:
        chance[node] = own
    reach = np.bincount(np.append(links.start, links.end), np.tile(links.length, 2), len(chance))
    per_metre = chance / np.maximum(reach, 1e-9)
    density = (per_metre[links.start] + per_metre[links.end]) * (links.length > 0)
    order = np.argsort(-density, kind="stable")[: np.count_nonzero(density)]
    held = density[order] * links.length[order]
    count = np.searchsorted(np.cumsum(held), _SEARCHED * held.sum()) + 1
    columns = order.tolist(), links.length[order].tolist(), held.tolist()
    return tuple(map(SearchPipe, *columns))[:count]


def _moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
