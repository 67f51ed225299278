"""A large network's review goes on over several cycles, and comes to the same advice."""

import threading
from datetime import timedelta

import pytest

from tests.support.servers import eventually
from tests.support.towns.peaky import second_day
from twin.advice import review
from twin.advice.planning.resumable import ResumableWork

NIGHT_SETTINGS = {"1": 6.0, "2": 6.0}


def counting_to(last, seen):
    def work(count):
        for number in range(last):
            count(1)
            seen.append(number)
        return "done"

    return work


def test_work_goes_only_as_far_as_it_is_allowed_and_gives_the_same_answers_again():
    seen = []
    work = ResumableWork(counting_to(5, seen))
    assert (work.result_within(4), seen) == (None, [0, 1, 2])  # its start counts as one
    assert [work.result_within(solves) for solves in (2, 9, 5, 6)] == [None, "done", None, "done"]


def test_work_that_is_allowed_goes_on_while_nobody_waits_for_it():
    seen = []
    work = ResumableWork(counting_to(5, seen))
    work.allow(3)
    eventually(lambda: seen == [0, 1], "the first part")
    assert (work.result_within(3), seen) == (None, [0, 1])


def test_work_that_is_dropped_ends():
    before, seen = set(threading.enumerate()), []
    work = ResumableWork(counting_to(5, seen))
    (thread,) = set(threading.enumerate()) - before
    work.result_within(3)
    del work
    eventually(lambda: not thread.is_alive(), "the thread to end")
    assert seen == [0, 1]


def test_an_error_reaches_the_caller():
    work = ResumableWork(lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        work.result_within(1)
    assert work.has_failed_within(1)


def until_answered(day):
    answers = []
    for minutes in range(25):
        day.plant.advance_to(day.start + timedelta(minutes=minutes))
        answers.append(day.cycle().advice)
        if answers[-1].prevention:
            return answers
    raise AssertionError("the review did not end")


def test_the_warning_comes_at_once_and_its_moves_follow(day, monkeypatch):
    day.plant.set_valves(NIGHT_SETTINGS)
    (at_once,) = until_answered(day)
    monkeypatch.setattr(review, "is_large", lambda _: True)
    with second_day() as large:
        large.plant.set_valves(NIGHT_SETTINGS)
        answers = until_answered(large)
    assert len(answers) > 2
    assert all(advice.shortfall for advice in answers)
    assert answers[-1].prevention == pytest.approx(at_once.prevention, abs=0.3)


def test_a_review_starts_again_when_a_valve_is_moved_meanwhile(day, monkeypatch):
    monkeypatch.setattr(review, "is_large", lambda _: True)
    day.plant.set_valves(NIGHT_SETTINGS)
    day.cycle()
    first = day.state.advice.review.pending.work
    day.plant.set_valves({"1": 85.0})
    day.plant.advance_to(day.start + timedelta(minutes=1))
    day.cycle()
    pending = day.state.advice.review.pending
    assert pending is None or pending.work is not first
