"""The part of each cycle's state that is kept as history."""

from collections.abc import Mapping

from twin.history.journal import Point
from twin.service.reports import StateReport


def history_points(state: StateReport) -> list[Point]:
    def point(measurement: str, tags: Mapping[str, str], **fields: float | str | None) -> Point:
        given = {name: value for name, value in fields.items() if value is not None}
        return Point(measurement, tags, state.time, given)

    advice = state.advice
    present = {move.link: move.present for move in reversed(advice.moves)}
    return [
        point(
            "cycle",
            {},
            mean_pressure_m=state.pressure.mean_m,
            lowest_pressure_m=state.pressure.lowest_m,
            lowest_node=state.pressure.lowest_node,
            advised_mean_pressure_m=advice.after.mean_m,
            leakage_saved_m3h=advice.leakage_saved_m3h,
            capacity_index=advice.capacity.index if advice.capacity else None,
            capacity_node=advice.capacity.node if advice.capacity else None,
            verdict=advice.verdict,
            reason=advice.reason,
        ),
        *(
            point("advice", {"link": link}, setting=setting, present=present.get(link, setting))
            for link, setting in advice.settings.items()
        ),
        *(
            point("fit", {"tag": tag}, estimated=sensor.estimated, outvoted=sensor.outvoted)
            for tag, sensor in state.sensors.items()
        ),
        *(
            point("zone", {"zone": name}, **zone.model_dump(exclude={"metered"}))
            for name, zone in state.zones.items()
        ),
        *(
            point("event", {"kind": event.kind, "element": event.element}, message=event.message)
            for event in state.events
        ),
    ]
