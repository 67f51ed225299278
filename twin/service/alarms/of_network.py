"""What a cycle finds abnormal in the network. One cause gives one condition."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import timedelta

import numpy as np

from twin.arrays import Flags
from twin.cycle import CycleResult
from twin.errors import quote, some_of
from twin.network.units import M3H
from twin.service.alarms.states import Condition, Kind
from twin.site.model import Site
from twin.text.times import iso

KINDS: tuple[Kind, ...] = ("low_pressure", "high_pressure", "burst", "sensor_fault")

_MOST_SENSORS_APART = 3  # more that fail together have most likely one cause, such as a gateway
_GRAVE = 0.75  # of the floor


def network_conditions(
    site: Site, result: CycleResult, delay: timedelta, is_active: Callable[[str], bool]
) -> list[Condition]:
    pressure, zones = result.estimate.solution.pressure, result.estimate.fitted.prior.zones
    (floor, ceiling), ids = site.pressure_limits(result.time), site.network.nodes.ids
    deadband = site.settings.alarms.deadband_m

    def zones_of(nodes: Flags) -> frozenset[str]:
        """A customer with a meter of its own is in no zone, so it counts with its neighbours."""
        links, apart = site.network.links, nodes & (zones.of_node < 0)
        near = np.concatenate(
            [np.flatnonzero(nodes), links.end[apart[links.start]], links.start[apart[links.end]]]
        )
        return frozenset(zones.names[zone] for zone in np.unique(zones.of_node[near]) if zone >= 0)

    # Advice aims just above the floor, so the deadband lies wholly beyond the limit.
    found, lack = [], floor - np.nan_to_num(pressure)
    for kind, beyond, limit, word in (
        ("low_pressure", lack, floor, "under its floor"),
        ("high_pressure", np.nan_to_num(pressure) - ceiling, ceiling, "over its ceiling"),
    ):
        if beyond.max(initial=0.0) > (0.0 if is_active(kind) else deadband):
            worst, others = int(beyond.argmax()), int(np.count_nonzero(beyond > 0)) - 1
            has = f"{pressure[worst]:.1f} m, {word} of {limit[worst]:g} m"
            message = f"Node {quote(ids[worst])} has {has}."
            if np.isnan(pressure[worst]):
                message = f"No source reaches node {quote(ids[worst])}."
            if others:
                message += f" {others:,} more {'are' if others > 1 else 'is'} beyond the limit."
            is_low = kind == "low_pressure"
            is_grave = is_low and np.any(lack > np.maximum((1 - _GRAVE) * floor, deadband))
            found.append(
                Condition(
                    kind,
                    "low_pressure" if is_low else "high_pressure",
                    "high" if is_grave else "medium" if is_low else "low",
                    message,
                    ids[worst],
                    delay,
                    zones_of(beyond > deadband),
                )
            )
    return [*_with_bursts(site, result, found), *_sensors(result.assessment.failed)]


def _with_bursts(site: Site, result: CycleResult, found: list[Condition]) -> Iterator[Condition]:
    """A burst speaks for low pressure in its own zone, and is then the more urgent."""
    zones, ids = result.estimate.fitted.prior.zones, site.network.nodes.ids
    low = next((each for each in found if each.kind == "low_pressure"), None)
    causes, explained = [], set()
    for burst in (burst for burst in result.assessment.bursts if burst.places):
        node, flow = burst.places[0][0], f"{burst.flow / M3H:.0f} ± {2 * burst.flow_sd / M3H:.0f}"
        message = f"A burst of {flow} m³/h, most likely near node {quote(ids[node])}."
        alarm = Condition(f"burst:{iso(burst.since)}", "burst", "medium", message, ids[node])
        if low and (zone := zones.of_node[node]) >= 0 and zones.names[zone] in low.places:
            graver = frozenset(["under the floor", *["far under"] * (low.priority == "high")])
            alarm = replace(
                alarm, priority="high", message=f"{message} {low.message}", places=graver
            )
            causes.append(alarm.id)
            explained.add(zones.names[zone])
        yield alarm
    for each in found:
        is_echo = each is low and each.places <= explained
        yield replace(each, caused_by=tuple(causes)) if is_echo else each


def _sensors(failed: Mapping[str, str]) -> Iterator[Condition]:
    if len(failed) > _MOST_SENSORS_APART:
        message = f"{len(failed)} sensors are out of use: {some_of(sorted(failed))}."
        yield Condition(
            "sensor_faults", "sensor_fault", "medium", message, places=frozenset(failed)
        )
    for tag, why in failed.items():
        message = f"Sensor {quote(tag)} is out of use: {why}."
        yield Condition(
            f"sensor_fault:{tag}", "sensor_fault", "low", message, tag, caused_by=("sensor_faults",)
        )
