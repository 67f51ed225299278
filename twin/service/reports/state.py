"""What the twin tells the outside, as JSON over MQTT and HTTP. Units are in the names."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from pydantic import BaseModel, Field
from pydantic_core import to_json

from twin.arrays import Floats
from twin.network.kinds import Status
from twin.network.units import M3H
from twin.service.reports.advice import AdviceReport, Pressures, advice_report, pressures, rounded
from twin.service.reports.assets import PumpState, TankState, pump_states, tank_states
from twin.service.reports.findings import FindingReport, finding_reports
from twin.site.model import Site
from twin.site.sensors.kinds import Reading

if TYPE_CHECKING:  # it would make `twin solve` wait for the optimiser to load
    from twin.cycle import CycleResult

STATUS_NAMES = {status.value: status.name.lower() for status in Status}
_STATUS_TEXTS = {code: to_json(name) for code, name in STATUS_NAMES.items()}


class NodeState(BaseModel):
    head_m: float | None = Field(description="Null if the node is cut off")
    head_sd_m: float | None
    pressure_m: float | None
    demand_m3h: float
    demand_sd_m3h: float


class LinkState(BaseModel):
    flow_m3h: float
    flow_sd_m3h: float
    status: str


class SensorState(BaseModel):
    measured: float
    estimated: float | None
    unit: str
    outvoted: bool = Field(description="It contradicts the others, and counted for little")


class Place(BaseModel):
    node: str
    probability: float


class BurstState(BaseModel):
    since: datetime
    flow_m3h: float
    flow_sd_m3h: float
    places: list[Place] = Field(description="Where to start looking, and then the likeliest")


class ZoneState(BaseModel):
    metered: bool = Field(description="All that enters, leaves or is stored is measured")
    consumption_m3h: float
    forecast_m3h: float


class EventState(BaseModel):
    kind: str
    element: str
    message: str


class LastReading(BaseModel):
    time: datetime
    value: float


class Overview(BaseModel):
    site: str
    time: datetime
    stale: bool = Field(False, description="A later cycle has failed, or is overdue")
    pressure: Pressures
    lowest_margin_m: float | None = Field(
        description="Above a node's own minimum. Planned shut-offs are left out"
    )
    lowest_margin_node: str | None
    inflow_m3h: float = Field(description="From reservoirs and imports. Tanks do not count")
    consumption_m3h: float = Field(description="What customers, exports and leaks take")
    forecast_m3h: float = Field(description="What the consumption was expected to be")
    leakage_saved_m3h: float | None = Field(description="Against the settings in the site file")
    cut_off: list[str]
    readings: dict[str, LastReading] = Field(description="The latest of each tag, however old")
    sensors: dict[str, SensorState] = Field(description="The pressures and flows in use")
    failed_sensors: dict[str, str] = Field(description="Why each is out of use")
    awaited: list[str] = Field(description="The tags of loggers whose upload is still to come")
    bursts: list[BurstState]
    findings: list[FindingReport] = Field(description="An ended one is listed for a week")
    tanks: dict[str, TankState]
    pumps: dict[str, PumpState]
    zones: dict[str, ZoneState] = Field(description="Each by its largest customer's node")
    events: list[EventState] = Field(description="Those that began in this cycle")
    advice: AdviceReport


class StateReport(Overview):
    nodes: dict[str, NodeState]
    links: dict[str, LinkState]


def state_json(report: Overview, result: "CycleResult") -> str:
    """A `StateReport`. At a city's size, building its models would take as long as the cycle."""
    estimate, solution = result.estimate, result.estimate.solution
    demands = solution.demand / M3H, estimate.demand_sd / M3H
    by_node = solution.head, estimate.head_sd, solution.pressure, *demands
    by_link = solution.flow / M3H, estimate.flow_sd / M3H
    statuses = [_STATUS_TEXTS[status] for status in solution.status.tolist()]
    nodes = _table(solution.network.nodes.ids, NodeState, *map(_texts, by_node))
    links = _table(solution.network.links.ids, LinkState, *map(_texts, by_link), statuses)
    rest = to_json(dict(report), inf_nan_mode="null")
    return (b'%s,"nodes":%s,"links":%s}' % (rest[:-1], nodes, links)).decode()


def _texts(values: Floats) -> list[bytes]:
    return to_json(values.round(4).tolist(), inf_nan_mode="null")[1:-1].split(b",")


def _table(ids: Iterable[str], model: type[BaseModel], *columns: list[bytes]) -> bytes:
    """Return a JSON object of such models by id, from the JSON of each of their fields."""
    cells = [b""] * sum(map(len, columns))
    for at, column in enumerate(columns):
        cells[at :: len(columns)] = column
    return _template(tuple(ids), model) % tuple(cells)


@lru_cache(maxsize=4)
def _template(ids: tuple[str, ...], model: type[BaseModel]) -> bytes:
    fields = b",".join(b'"%s":%%s' % name.encode() for name in model.model_fields)
    rows = (b"%s:{%s}" % (to_json(name).replace(b"%", b"%%"), fields) for name in ids)
    return b"{%s}" % b",".join(rows)


def overview(
    site: Site,
    result: "CycleResult",
    latest: Mapping[str, Reading],
    advice_id: str | None,
    saved: float,
) -> Overview:
    estimate, network = result.estimate, site.network
    solution = estimate.solution
    assessment, zones = result.assessment, estimate.fitted.prior.zones
    consumption = assessment.consumption
    margin = np.nan_to_num(solution.pressure) - pressure_limits_in_force(site, result)[0]
    margin[list(result.work.nodes_without_supply(network, result.time))] = np.inf
    tightest = int(margin.argmin()) if np.isfinite(margin).any() else None
    at_junctions = solution.demand[: network.nodes.junction_count]
    from_reservoirs = -sum(solution.demand.item(each.node) for each in network.reservoirs)
    inflow = from_reservoirs - float(at_junctions.clip(max=0).sum())
    consumed = float(at_junctions.clip(min=0).sum())
    is_junction = np.arange(len(network.nodes)) < network.nodes.junction_count
    drawn, forecast = (
        zones.total(solution.demand * is_junction),
        consumption.expected - consumption.bursts,
    )
    unforeseen = float(np.sum(drawn - forecast))
    advice = advice_report(site, result.advice, result.time, result.advice_expires)
    return Overview(
        site=site.name,
        time=result.time,
        pressure=pressures(site, solution),
        lowest_margin_m=None if tightest is None else rounded(margin.item(tightest)),
        lowest_margin_node=None if tightest is None else network.nodes.ids[tightest],
        inflow_m3h=round(inflow / M3H, 4),
        consumption_m3h=round(consumed / M3H, 4),
        forecast_m3h=round((consumed - unforeseen) / M3H, 4),
        leakage_saved_m3h=rounded(saved / M3H),
        cut_off=list(solution.cut_off),
        readings={tag: LastReading(time=r.time, value=r.value) for tag, r in latest.items()},
        sensors={
            fit.sensor.tag: SensorState(
                measured=round(fit.sensor.from_si(fit.measured), 6),
                estimated=rounded(fit.sensor.from_si(fit.estimated)),
                unit=fit.sensor.unit,
                outvoted=fit.is_outlier,
            )
            for fit in estimate.fits
        },
        failed_sensors=dict(assessment.failed),
        awaited=sorted(result.awaited),
        bursts=[
            BurstState(
                since=burst.since,
                flow_m3h=round(burst.flow / M3H, 2),
                flow_sd_m3h=round(burst.flow_sd / M3H, 2),
                places=[
                    Place(node=network.nodes.ids[n], probability=round(p, 4))
                    for n, p in burst.places[:20]
                ],
            )
            for burst in assessment.bursts
        ],
        findings=finding_reports(site, assessment.findings),
        tanks=tank_states(site, result.assets),
        pumps=pump_states(site, result.assets),
        zones={
            name: ZoneState(
                metered=zones.is_metered.item(zone),
                consumption_m3h=round(drawn.item(zone) / M3H, 4),
                forecast_m3h=round(forecast.item(zone) / M3H, 4),
            )
            for zone, name in enumerate(zones.names)
        },
        events=[EventState(**event._asdict()) for event in result.events],
        advice=advice.model_copy(update={"id": advice_id}),
    )


def pressure_limits_in_force(site: Site, result: "CycleResult") -> tuple[Floats, Floats]:
    """Return each node's minimum and maximum pressure in m. Drought mode lowers the minimum."""
    from twin.advice.operator_actions import OperatorActions, site_in_force

    operators = OperatorActions(drought="drought" in result.advice.modes)
    return site_in_force(site, operators).pressure_limits(result.time)
