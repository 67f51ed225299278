"""The demand in the hours ahead: as it is expected, and as high as it may be."""

from bisect import bisect_right
from datetime import timedelta
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from twin.advice.prediction.demand_profile import demand_profile
from twin.arrays import Floats, Indices, frozen
from twin.estimation.flow_history import SLOT_SECONDS, DemandGroups, slot_at
from twin.estimation.result import Assessment
from twin.hydraulics.extended_period.schedule import schedule_of
from twin.network.units import HOUR
from twin.site.model import Site
from twin.text.calendar import calendar_for

_STEP, _STEP_IF_LARGE, _LARGE = HOUR // 2, HOUR, 5000  # s; nodes
_SMALL = 500  # nodes

_LIKELY = 0.6  # standard deviations above the mean, so that tanks and warnings err on the safe side
# The seconds in which a present departure from the usual day fades to 1/e.
_LOW_FADES, _HIGH_FADES, _UNUSUAL_FADES = HOUR, 4 * HOUR, 24 * HOUR
_WIDENS_IN = 2 * HOUR  # the present demand tells of the next hours where history does not
_UNUSUAL = 3.0  # standard deviations
_IRREGULAR = 3.0  # a past day so many deviations above the usual one may come again

_calendar = lru_cache(maxsize=4)(calendar_for)


def is_large(site: Site) -> bool:
    """Whether a look at the hours ahead takes so long that it must be coarse and spread out."""
    return len(site.network.nodes) > _LARGE


class DemandEnvelope:
    """Demands are by node, in m³/s. Step k lasts from `seconds[k]` to `seconds[k + 1]` from now.

    A step's peak is the error of demand, at the site's confidence, that raises the total most.
    """

    def __init__(
        self, site: Site, assessment: Assessment, span: timedelta, is_for_a_plan: bool = False
    ) -> None:
        estimate, time, settings = assessment.estimate, assessment.time, site.settings
        prior = estimate.fitted.prior
        self.groups = groups = DemandGroups.of(prior, site.network.nodes.ids)
        now, end = int(time.timestamp()), max(int(span.total_seconds()), 1)
        step = _STEP_IF_LARGE if is_large(site) else _STEP
        if is_for_a_plan and len(site.network.nodes) <= _SMALL:
            step = SLOT_SECONDS  # on a steep rise of demand, a switching time should be exact
        first = step - site.clock_seconds(time) % step
        self.seconds = [0, *range(first, end, step), end]
        slot_of = [slot_at(now + seconds) - slot_at(now) for seconds in self.seconds]
        past_slot = now - slot_at(now) * SLOT_SECONDS
        slot_seconds = np.arange(slot_of[-1] + 2) * SLOT_SECONDS - past_slot
        slot_seconds[0] = 0

        demand = schedule_of(site.network).demand
        times = (time + timedelta(seconds=seconds) for seconds in slot_seconds.tolist())
        modelled = np.array([groups.total(demand(site.model_seconds(then))) for then in times])
        history = assessment.flow_history.for_groups(groups.names)
        profile = demand_profile(history, modelled, _calendar(settings.timezone, settings.holidays))
        self.days_of_history, self._errors = profile.days, profile.errors
        self.deviations = float(ndtri(settings.advice.confidence))

        self._shapes = {
            at: self._shape_of(assessment.demand_at(time + timedelta(seconds=at)))
            for at in self.seconds
        }
        self._peaks: dict[int, Floats] = {}
        self._likelies: dict[tuple[int, int], Floats] = {}
        self._now = estimate.solution.details.conditions.demand
        self._leaks = prior.nominal.demand - assessment.demand_at(time)
        present = groups.total(self._now - self._leaks)
        sd = np.abs(profile.scale) * profile.widening * np.linalg.norm(profile.errors, axis=1)
        usual = profile.expected.copy()
        usual[0] += (usual[1] - usual[0]) * past_slot / SLOT_SECONDS
        expected = usual + _carried_on(present - usual[0], sd, slot_seconds)
        # The present demand is known, so the error builds up over the first hours.
        growth = np.sqrt(1 - np.exp(-2 * (slot_seconds + SLOT_SECONDS) / _LOW_FADES))[:, None]
        widening = 1 + (profile.widening - 1) * np.minimum(slot_seconds / _WIDENS_IN, 1)[:, None]
        scale = profile.scale * growth * widening
        of_total = scale @ profile.errors
        of_total /= np.linalg.norm(of_total, axis=1, keepdims=True) + 1e-30
        rise = scale * (of_total @ profile.errors.T)
        peak = expected + self.deviations * rise
        is_irregular = profile.highest > profile.expected + _IRREGULAR * sd
        peak = np.where(is_irregular, np.maximum(peak, profile.highest), peak)

        # A step's peak is that of its worst quarter hour, with its end included.
        worst = [a + int(peak[a : b + 1].sum(axis=1).argmax()) for a, b in pairwise(slot_of)]
        self._peak, self._expected_at_peak, self._scale = peak[worst], expected[worst], scale[worst]
        self._slot_seconds, self._expected = slot_seconds.tolist(), expected
        self._likely = expected + _LIKELY * rise / widening
        self._local = np.zeros(len(self._now))
        self._local = self._now - self._by_node(present, 0)
        self.peak_totals: Floats = self._peak.sum(axis=1)
        self.total_sd: Floats = rise[worst].sum(axis=1)  # at each step's peak

    def __len__(self) -> int:
        return len(self.seconds) - 1

    def expected(self, seconds: int) -> Floats:
        """Return the mean forecast, so many seconds from now."""
        slot, step = self._place(seconds)
        return self._by_node(self._expected[slot], self.seconds[step]) if seconds else self._now

    def likely(self, seconds: int) -> Floats:
        """Return a forecast that is a little above the mean one."""
        slot, step = place = self._place(seconds)
        if place not in self._likelies:
            self._likelies[place] = self._by_node(self._likely[slot], self.seconds[step])
        return self._likelies[place] if seconds else self._now

    def peak(self, step: int) -> Floats:
        if step not in self._peaks:
            self._peaks[step] = self._by_node(self._peak[step], self.seconds[step])
        return self._peaks[step]

    def errors(self, step: int) -> tuple[Floats, Floats]:
        """Return how far the peak is above the mean, and the error's columns, each by node."""
        shares = self._shapes[self.seconds[step]][2]
        rise = self.groups.at_nodes(self._peak[step] - self._expected_at_peak[step])
        columns = self.groups.at_nodes(self._scale[step][:, None] * self._errors)
        return shares * rise, shares[:, None] * columns

    def _place(self, seconds: int) -> tuple[int, int]:
        """Return the nearest quarter hour, and the step."""
        slot = bisect_right(self._slot_seconds, seconds + SLOT_SECONDS // 2) - 1
        return slot, bisect_right(self.seconds, seconds) - 1

    def _by_node(self, by_group: Floats, seconds: int) -> Floats:
        forecast, totals, shares = self._shapes[seconds]
        local = self._local * np.exp(-seconds / np.where(self._local > 0, _HIGH_FADES, _LOW_FADES))
        missing = by_group - totals - self.groups.total(local)
        return frozen(forecast + local + shares * self.groups.at_nodes(missing) + self._leaks)

    def _shape_of(self, forecast: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the estimator's forecast, its sums by group, and each node's share of those."""
        groups = self.groups
        weight = forecast.clip(0) + 1e-15
        shares = weight / (groups.at_nodes(groups.total(weight)) + 1e-30) * (groups.of_node >= 0)
        return forecast, groups.total(forecast), shares


def _carried_on(departure: Floats, sd: Floats, seconds: Indices) -> Floats:
    """Return what is left of the present departure from the usual day, by slots, by groups.

    A usual departure grows and shrinks with the demand. One beyond that is taken for an extra draw.
    """
    usual = np.clip(departure / sd[0], -_UNUSUAL, _UNUSUAL)
    unusual, ahead = departure - usual * sd[0], seconds[:, None]
    fades = (np.where(departure > 0, high, _LOW_FADES) for high in (_HIGH_FADES, _UNUSUAL_FADES))
    kept, unusual_kept = (np.exp(-ahead / own) for own in fades)
    return np.asarray(usual * sd * kept + unusual * unusual_kept)
