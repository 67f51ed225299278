"""What one piece of advice is asked to do."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from twin.advice.prediction.horizon import Horizon
from twin.advice.prediction.margin import Uncertainty
from twin.advice.prediction.span import HoldSpan
from twin.advice.prediction.tank_reserves import LowPoint
from twin.advice.valves.allowed_settings import VariableBounds
from twin.advice.valves.variables import Settings
from twin.site.valves.binding import Valve


@dataclass(frozen=True)
class SearchEffort:
    seconds: float = 10.0  # of counted work
    fresh_starts: int = 60  # in a row that bring nothing
    seed: int = 0
    is_local: bool = False  # it only improves the present settings


@dataclass(frozen=True, eq=False)
class AdviceRequest:
    """By default the state is taken as exact: no margin, and no limit on a step."""

    horizon: Horizon
    time: datetime | None = None  # None for the model's time 0
    validity: timedelta = timedelta(0)  # until the advice expires
    span: HoldSpan | None = None  # through which the settings must hold, if that is longer
    uncertainty: Uncertainty | None = None
    valve_bounds: VariableBounds = field(default_factory=VariableBounds)
    effort: SearchEffort = SearchEffort()
    move_prices: Mapping[Valve, float] = field(default_factory=dict)  # m of mean pressure
    least_gain: float = 0.0  # m of mean pressure, for all the moves together
    protected: tuple[int, ...] = ()  # nodes that must not lose pressure
    exempt: tuple[int, ...] = ()  # nodes that have no minimum pressure for the time being
    keeps_max_step: bool = False
    seeks_savings: bool = True  # or else moves only to keep a limit
    is_review: bool = True  # or else moves only if it must, and searches only if it has not done
    watches_tanks: bool = True
    was_search_done: bool = True
    best_known: Mapping[Valve, float] = field(default_factory=dict)  # as variables
    known_lows: tuple[LowPoint, ...] = ()  # of the present settings, if lately foreseen
    standing: Settings = field(default_factory=dict)  # moves already advised, and not yet made

    @property
    def is_live(self) -> bool:
        """Whether it starts from an estimate, and not from a state that is taken as exact."""
        return self.valve_bounds.is_live
