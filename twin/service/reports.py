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


class LinkState(BaseModel):
    flow_m3h: float
    flow_sd_m3h: float
    status: str


class SensorState(BaseModel):
    measured: float
    estimated: float | None
    unit: str
    outvoted: bool = Field(description="It contradicts the others, and counted for little")


class StateReport(BaseModel):
    site: str
    time: datetime
    pressure: Pressures
    cut_off: list[str]
    nodes: dict[str, NodeState]
    links: dict[str, LinkState]
    sensors: dict[str, SensorState] = Field(description="The pressures and flows in use")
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
    by_node = solution.head, estimate.head_sd, solution.pressure, solution.demand / M3H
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
            )
            for name, head, sd, pressure, demand in zip(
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
        advice=advice_report(site, result.advice, result.time, result.advice_expires),
    )
