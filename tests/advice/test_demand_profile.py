"""The usual day and its errors, from made-up histories whose truth is known."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from twin.advice.prediction.demand_profile import demand_profile
from twin.estimation.flow_history import FlowHistory, slot_at
from twin.text.calendar import Calendar

MONDAY = datetime(2026, 1, 19, tzinfo=UTC)
SLOTS = np.arange(96)


def peak_at(hour):
    return 1 + np.exp(-(((SLOTS / 4 - hour) / 1.5) ** 2))


def profile_after(days, end=MONDAY, zone="UTC"):
    """`days` is by days, by slots, and ends just before `end`. The model's demand is flat."""
    flow = np.reshape(days, (-1, 1))
    closed = np.array([flow, np.ones_like(flow)])
    history = FlowHistory(("A",), slot_at(end.timestamp()), closed, np.zeros((3, 1)))
    return demand_profile(history, np.ones((96, 1)), Calendar(ZoneInfo(zone)))


@pytest.mark.parametrize("sd", [0.03, 0.12])
def test_the_errors_of_a_fortnight_are_measured(sd):
    noise = 1 + sd * np.random.default_rng(0).normal(size=(14, 96))
    profile = profile_after(peak_at(7) * noise)
    assert np.abs(profile.expected[:, 0] / peak_at(7) - 1).max() < 1.2 * sd
    deviation = profile.scale[:, 0] * np.linalg.norm(profile.errors) / peak_at(7)
    assert deviation == pytest.approx(np.full(96, sd), rel=0.4)


def test_working_days_and_days_off_are_learned_apart():
    profile = profile_after([peak_at(7)] * 5 + [peak_at(9)] * 2)
    assert profile.expected[:, 0] == pytest.approx(peak_at(7), abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_days_off_that_are_like_working_days_count_for_them(seed):
    noise = 0.03 * np.random.default_rng(seed).uniform(-1, 1, (7, 96))
    noise[5:] = noise[:5].mean(axis=0) + 0.003
    alike = profile_after(peak_at(7) * (1 + noise))
    noise[5:, 56:60] -= 0.2  # a factory that draws for an hour, on working days only
    apart = profile_after(peak_at(7) * (1 + noise))
    assert np.all(apart.expected[56:60, 0] > 0.97 * peak_at(7)[56:60])
    assert apart.widening.min() > alike.widening.max()


def test_a_first_working_day_may_peak_earlier_than_the_day_off_did():
    profile = profile_after([peak_at(9)])
    assert np.all(profile.highest[:, 0] >= peak_at(7) - 1e-6)
    assert profile.days == pytest.approx(1)


def test_hourly_cycles_make_a_whole_history_and_half_a_day_does_not():
    hourly = np.where(SLOTS % 4 == 3, peak_at(7), np.nan)
    assert profile_after([hourly] * 2).days >= 1
    half = profile_after([np.where(SLOTS < 48, np.nan, 1.0)])
    assert half.days == 0
    assert half.widening[28, 0] * np.linalg.norm(half.errors) == pytest.approx(0.3)


def test_the_usual_day_follows_the_clock_when_summer_time_begins():
    """Rome's clocks go forward on Sunday 29 March 2026, so that week is an hour short."""
    week = np.concatenate([*[peak_at(7)] * 6, np.delete(peak_at(7), range(8, 12))])
    profile = profile_after(week, datetime(2026, 3, 29, 22, tzinfo=UTC), "Europe/Rome")
    assert profile.expected[:, 0].argmax() == 7 * 4


def test_a_stored_history_keeps_the_groups_that_a_changed_site_still_has():
    history = FlowHistory(("A", "B"), 5, np.arange(8.0).reshape(2, 2, 2), np.ones((3, 2)))
    opened = FlowHistory.from_arrays(history.arrays()).for_groups(("B", "C"))
    assert opened.series()[0, :, 0].tolist() == [1, 3, 1]
    assert np.isnan(opened.series()[:, :, 1]).all()
    assert FlowHistory.from_arrays({}).names == ()
