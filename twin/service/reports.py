"""What the twin tells the outside, as JSON over MQTT and HTTP. Units are in the names."""

from datetime import datetime
from typing import TYPE_CHECKING

from pydantic import BaseModel, Field

from twin.network.kinds import Status
from twin.network.units import M3H
from twin.service.advice_report import AdviceReport, Pressures, advice_report, pressures, rounded
from twin.site.model import Site

if TYPE_CHECKING:  # it would make `twin solve` wait for the optimiser to load
    from twin.cycle import CycleResult

STATUS_NAMES = {status.value: status.name.lower() for status in Status}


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


class StateReport(BaseModel):
    site: str
    time: datetime
    pressure: Pressures
    cut_off: list[str]
    nodes: dict[str, NodeState]
    links: dict[str, LinkState]
    sensors: dict[str, SensorState] = Field(description="The pressures and flows in use")
    failed_sensors: dict[str, str] = Field(description="Why each is out of use")
    bursts: list[BurstState]
    zones: dict[str, ZoneState] = Field(description="Each by its largest customer's node")
    events: list[EventState] = Field(description="Those that began in this cycle")
    advice: AdviceReport


class Health(BaseModel):
    subscribed: bool = False
    readings: int = 0
    refused: dict[str, int] = Field(default_factory=dict, description="Messages, by cause")
    cycles: int = 0
    failed_cycles: int = 0
    last_cycle: datetime | None = None
    cycle_error: str | None = None
    journal_error: str | None = None
    influxdb_error: str | None = None
    influxdb_refused: int = 0


def state_report(site: Site, result: "CycleResult") -> StateReport:
    estimate, network = result.estimate, site.network
    solution = estimate.solution
    assessment, zones = result.assessment, estimate.fitted.prior.zones
    consumption = assessment.consumption
    demands = solution.demand / M3H, estimate.demand_sd / M3H
    by_node = solution.head, estimate.head_sd, solution.pressure, *demands
    by_link = solution.flow / M3H, estimate.flow_sd / M3H, solution.status
    return StateReport(
        site=site.name,
        time=result.time,
        pressure=pressures(site, solution),
        cut_off=list(solution.cut_off),
        nodes={
            name: NodeState(
                head_m=rounded(head),
                head_sd_m=rounded(sd),
                pressure_m=rounded(pressure),
                demand_m3h=round(demand, 4),
                demand_sd_m3h=round(demand_sd, 4),
            )
            for name, head, sd, pressure, demand, demand_sd in zip(
                network.nodes.ids, *(values.tolist() for values in by_node), strict=True
            )
        },
        links={
            name: LinkState(
                flow_m3h=round(flow, 4), flow_sd_m3h=round(sd, 4), status=STATUS_NAMES[status]
            )
            for name, flow, sd, status in zip(
                network.links.ids, *(values.tolist() for values in by_link), strict=True
            )
        },
        sensors={
            fit.sensor.tag: SensorState(
                measured=round(fit.sensor.from_si(fit.measured), 6),
                estimated=rounded(fit.sensor.from_si(fit.estimated)),
                unit=fit.sensor.unit,
                outvoted=fit.is_outvoted,
            )
            for fit in estimate.fits
        },
        failed_sensors=dict(assessment.failed),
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
        zones={
            name: ZoneState(
                metered=zones.is_metered.item(zone),
                consumption_m3h=round(consumption.flow.item(zone) / M3H, 4),
                forecast_m3h=round((consumption.expected - consumption.bursts).item(zone) / M3H, 4),
            )
            for zone, name in enumerate(zones.names)
        },
        events=[EventState(**event._asdict()) for event in result.events],
        advice=advice_report(site, result.advice, result.time, result.advice_expires),
    )
