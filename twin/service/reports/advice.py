"""Advice as the twin tells it to the outside. Units are in the names."""

import math
from datetime import datetime
from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import BaseModel, Field

from twin.arrays import Floats
from twin.hydraulics.solution import Solution
from twin.network.units import HOUR, M3H
from twin.site.model import Site

if TYPE_CHECKING:  # it would make `twin solve` wait for the optimiser to load
    from twin.advice.prediction.outlook import Outlook, Shortfall
    from twin.advice.result import Advice, ValveMove

_MOST_LISTED = 100


class Pressures(BaseModel):
    mean_m: float = Field(description="Over junctions, weighted by the length of their pipes")
    lowest_m: float | None = Field(description="Among supplied customers")
    lowest_node: str | None


class Move(BaseModel):
    link: str
    present: float
    advised: float
    unit: Literal["%", "m"]
    after: Pressures = Field(description="Once this move, and those before it, are made")


class NodeLimit(BaseModel):
    node: str
    pressure_m: float | None = Field(description="With the advice followed; null if cut off")
    floor_m: float
    margin_m: float = Field(description="What it needs above its minimum, for the confidence")


class TankOutlook(BaseModel):
    node: str
    lowest_level_m: float = Field(description="In the hours ahead, were the settings kept")
    reserve_m: float
    in_hours: float


class CapacityIndex(BaseModel):
    index: float = Field(description="Takakuwa's R, before any move")
    node: str


class ForeseenShortfall(BaseModel):
    time: datetime = Field(description="From about when")
    node: str
    pressure_m: float = Field(description="At its worst")
    minimum_m: float
    worst_time: datetime


class OutlookReport(BaseModel):
    """The lists are by step. Each lasts from its time to the next."""

    time: list[datetime]
    end: datetime
    lowest_node: list[str | None] = Field(description="With the least above its minimum pressure")
    lowest_m: list[float | None] = Field(description="That customer's, at the likely demand")
    minimum_m: list[float | None]
    lowest_with_margin_m: list[float | None] = Field(description="At peak demand, less the margin")
    mean_m: list[float]
    tank_levels_m: dict[str, list[float]]
    safe_until: datetime
    is_safe: bool = Field(description="Until the end")
    shortfall: ForeseenShortfall | None


class AdviceReport(BaseModel):
    id: str | None = Field(None, description="Of live moves; the same while cycles repeat them")
    time: datetime | None = Field(description="The cycle's; null for the model's time 0")
    expires: datetime | None
    verdict: Literal["move", "hold", "withheld"]
    reason: str
    caveats: list[str] = Field(description="Why it is limited or withheld")
    modes: list[Literal["fire", "drought"]]
    settings: dict[str, float] = Field(description="For every valve; as it stands if not moved")
    moves: list[Move] = Field(description="In a safe order. A valve may come more than once")
    floor_m: float = Field(description="The site's minimum pressure; a node's may differ")
    confidence: float | None = Field(description="That a node's minimum holds; null if exact")
    before: Pressures
    after: Pressures
    limiting: NodeLimit | None = Field(description="The node with the least to spare")
    short_count: int
    short: list[NodeLimit] = Field(description="The worst of the nodes left below their minimum")
    tanks: list[TankOutlook]
    leakage_saved_m3h: float
    leakage_assumption: str
    capacity: CapacityIndex | None
    safe_until: datetime | None = Field(None, description="Of the settings in place, untouched")
    holds_until: datetime | None = Field(None, description="Of the advised settings, untouched")
    shortfall: ForeseenShortfall | None = Field(None, description="With the settings in place")
    prevention: dict[str, float] = Field({}, description="The settings that answer the shortfall")


def rounded(value: float) -> float | None:
    return None if math.isnan(value) else round(value, 4)


def pressures(site: Site, state: "Solution | ValveMove") -> Pressures:
    lowest = site.lowest_customer(state.pressure)
    return Pressures(
        mean_m=round(site.mean_pressure(state.pressure), 4),
        lowest_m=None if lowest is None else rounded(state.pressure.item(lowest)),
        lowest_node=None if lowest is None else site.network.nodes.ids[lowest],
    )


def _shortfall(site: Site, shortfall: "Shortfall | None") -> ForeseenShortfall | None:
    if shortfall is None:
        return None
    return ForeseenShortfall(
        time=shortfall.time,
        node=site.network.nodes.ids[shortfall.node],
        pressure_m=round(shortfall.pressure, 2),
        minimum_m=round(shortfall.minimum, 4),
        worst_time=shortfall.worst_time,
    )


def outlook_report(site: Site, outlook: "Outlook") -> OutlookReport:
    ids, has_minimum = site.network.nodes.ids, np.isfinite(outlook.minimum)

    def listed(metres: Floats) -> list[float | None]:
        return [rounded(value) for value in np.where(has_minimum, metres.clip(0), np.nan).tolist()]

    return OutlookReport(
        time=list(outlook.times),
        end=outlook.end,
        lowest_node=[
            ids[n] if has else None for n, has in zip(outlook.nodes, has_minimum, strict=True)
        ],
        lowest_m=listed(outlook.lowest_pressure),
        minimum_m=listed(outlook.minimum),
        lowest_with_margin_m=listed(outlook.lowest_with_margin),
        mean_m=outlook.mean_pressure.round(3).tolist(),
        tank_levels_m={ids[n]: level.round(3).tolist() for n, level in outlook.tank_levels.items()},
        safe_until=outlook.safe_until,
        is_safe=outlook.is_safe,
        shortfall=_shortfall(site, outlook.shortfall),
    )


def advice_report(
    site: Site, advice: "Advice", time: datetime | None = None, expires: datetime | None = None
) -> AdviceReport:
    from twin.advice.planning.explanation import leakage_saved, limiting_node, short_nodes

    ids, settings = site.network.nodes.ids, site.settings

    def limit(node: int) -> NodeLimit:
        return NodeLimit(
            node=ids[node],
            pressure_m=rounded(advice.after.pressure.item(node)),
            floor_m=round(advice.floor.item(node), 4),
            margin_m=0.0 if advice.margin is None else round(advice.margin.item(node), 4),
        )

    limiting, short = limiting_node(advice), short_nodes(advice.floor, advice.after.pressure)
    leakage, capacity = leakage_saved(site, advice.before, advice.after), advice.capacity
    return AdviceReport(
        time=time,
        expires=expires,
        verdict=advice.verdict,
        reason=advice.reason,
        caveats=list(advice.caveats),
        modes=list(advice.modes),
        settings={valve.id: setting for valve, setting in advice.settings.items()},
        moves=[
            Move(
                link=step.valve.id,
                present=step.start,
                advised=step.end,
                unit="%" if step.valve.curve else "m",
                after=pressures(site, step),
            )
            for step in advice.steps
        ],
        floor_m=site.floor,
        confidence=settings.advice.confidence if time else None,
        before=pressures(site, advice.before),
        after=pressures(site, advice.after),
        limiting=None if limiting is None else limit(limiting),
        short_count=len(short),
        short=[limit(node) for node in short[:_MOST_LISTED]],
        tanks=[
            TankOutlook(
                node=ids[low.tank.node],
                lowest_level_m=round(max(low.level, low.tank.min_level), 3),
                reserve_m=round(low.reserve, 3),
                in_hours=round(low.seconds / HOUR, 2),
            )
            for low in advice.tanks
        ],
        leakage_saved_m3h=round(leakage.saved / M3H, 3) + 0.0,
        leakage_assumption=leakage.assumption,
        capacity=CapacityIndex(index=round(capacity.index, 4), node=ids[capacity.node])
        if capacity
        else None,
        safe_until=advice.safe_until,
        holds_until=advice.advised_outlook.safe_until if advice.advised_outlook else expires,
        shortfall=_shortfall(site, advice.shortfall),
        prevention={valve.id: setting for valve, setting in advice.prevention.items()},
    )
