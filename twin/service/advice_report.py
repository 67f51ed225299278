"""Advice as the twin tells it to the outside. Units are in the names."""

import math
from datetime import datetime
from typing import TYPE_CHECKING, Literal

from pydantic import BaseModel, Field

from twin.hydraulics.solution import Solution
from twin.site.model import Site

if TYPE_CHECKING:  # it would make `twin solve` wait for the optimiser to load
    from twin.advice.adviser import Advice


class Pressures(BaseModel):
    mean_m: float = Field(description="Over junctions, weighted by the length of their pipes")
    lowest_m: float | None = Field(description="Among supplied customers")
    lowest_node: str | None


class Move(BaseModel):
    link: str
    present: float
    advised: float
    unit: Literal["%", "m"]


class AdviceReport(BaseModel):
    time: datetime | None = Field(description="The cycle's; null for the model's time 0")
    expires: datetime | None
    verdict: Literal["move", "hold", "withheld"]
    reason: str
    settings: dict[str, float] = Field(description="For every valve; as it stands if not moved")
    moves: list[Move]
    floor_m: float
    before: Pressures
    after: Pressures


def rounded(value: float) -> float | None:
    return None if math.isnan(value) else round(value, 4)


def pressures(site: Site, solution: Solution) -> Pressures:
    lowest = site.lowest_customer(solution.pressure)
    return Pressures(
        mean_m=round(site.mean_pressure(solution.pressure), 4),
        lowest_m=None if lowest is None else rounded(solution.pressure.item(lowest)),
        lowest_node=None if lowest is None else site.network.nodes.ids[lowest],
    )


def advice_report(
    site: Site, advice: "Advice", time: datetime | None = None, expires: datetime | None = None
) -> AdviceReport:
    return AdviceReport(
        time=time,
        expires=expires,
        verdict=advice.verdict,
        reason=advice.reason,
        settings={valve.id: setting for valve, setting in advice.settings.items()},
        moves=[
            Move(link=v.id, present=advice.present[v], advised=to, unit="%" if v.curve else "m")
            for v, to in advice.settings.items()
            if to != advice.present[v]
        ],
        floor_m=site.floor,
        before=pressures(site, advice.before),
        after=pressures(site, advice.after),
    )
