"""Bursts and slow leaks, from their start to their repair."""

from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from tests.support.sites import small_site
from tests.support.towns.grid import (
    GAUGES,
    HOUR,
    SEED,
    START,
    STEP,
    Run,
    failure,
    streets_between,
    write_site,
)
from twin.cycle import CycleState, Engine, run_cycle, with_feedback
from twin.errors import TwinError
from twin.estimation.detection.hypotheses import Candidate, Window, WindowTest, _tail_gain
from twin.estimation.detection.innovations import Innovations
from twin.estimation.faults import Cause, Fault
from twin.estimation.update.feedback import Feedback
from twin.network.units import M3H
from twin.site.loading import load_site
from twin.site.sensors.kinds import Reading
from twin_simulators.plant import Plant


@pytest.mark.parametrize(("node", "m3h"), [("n5_2", 12), ("n7_7", 10), ("n2_6", 40)])
def test_a_burst_is_raised_placed_sized_not_learned_and_ended(run, node, m3h):
    run.go(7)
    run.burst(node, m3h)
    run.go(2)
    assert run.said[0][0] == "leak"
    knowledge = run.state.memory.knowledge
    run.go(6)
    (burst,) = run.result.assessment.bursts
    assert streets_between(run.said[-1][1], node) <= 2
    assert burst.flow / M3H == pytest.approx(m3h, rel=0.5)
    assert abs(burst.flow / M3H - m3h) < 2 * burst.flow_sd / M3H
    assert burst.flow_sd < burst.flow / 2
    assert run.state.memory.knowledge is knowledge
    assert run.worst_error < 1.5
    run.burst(node, 0)
    run.go(6)
    assert [kind for kind, _ in run.said if kind != "leak"] == ["leak_ended"] == [run.said[-1][0]]
    assert run.state.memory.knowledge is not knowledge


def test_a_second_burst_and_a_failed_gauge_during_the_first(run):
    run.go(6)
    run.burst("n6_1", 15)
    run.go(5)
    run.burst("n1_6", 30)
    run.go(5, failure("n4_4", "shifted", 2))
    ids = run.site.network.nodes.ids
    first, second = (ids[burst.places[0][0]] for burst in run.result.assessment.bursts)
    assert max(streets_between(first, "n6_1"), streets_between(second, "n1_6")) <= 2
    assert [event for event in run.said if event[0] != "leak"] == [("sensor_fault", "n4_4")]


def test_a_second_burst_at_the_same_place_is_told_of(run):
    run.go(7)
    run.burst("n5_2", 15)
    run.go(8)
    run.events.clear()
    run.burst("n5_2", 35)
    run.go(4)
    assert [kind for kind, _ in run.said[:1]] == ["leak"]
    assert all(streets_between(node, "n5_2") <= 2 for _, node in run.said)
    assert sum(k.flow for k in run.result.assessment.bursts) / M3H == pytest.approx(35, rel=0.5)


def test_an_inflow_meter_alone_reveals_a_burst_and_a_slow_leak(tmp_path):
    site = write_site(tmp_path, gauges=())
    site = replace(site, sensors={"F": site.sensors["F"]})
    with closing(Run(site, CycleState(), START)) as run:
        run.go(8 * 24)
        assert run.events == []
        for day in range(1, 6):
            run.burst("n5_2", 2.5 * day)
            run.go(24)
        run.go(48)
        assert [kind for kind, _ in run.said[:2]] == ["leak", "night_flow"]
        assert "say little of where" in run.events[0].message
        run.burst("n3_3", 45)
        run.go(4)
        assert sum(k.flow for k in run.result.assessment.bursts) / M3H == pytest.approx(57, rel=0.3)


def test_a_leak_keeps_its_id_and_tells_its_volume_and_where_to_search(run):
    run.go(7)
    run.burst("n5_2", 20)
    began = run.time
    run.go(3)
    first = run.finding("leak")
    run.go(5)
    finding = run.finding("leak")
    assert (finding.id, finding.state) == (first.id, "confirmed")
    assert abs(finding.since - began) <= HOUR
    assert finding.leak.volume == pytest.approx(20 * 8, rel=0.4)
    links, ids = run.site.network.links, run.site.network.nodes.ids
    searched = [ids[links.start[pipe.link]] for pipe in finding.leak.search_area]
    assert min(streets_between(node, "n5_2") for node in searched) <= 1
    assert 0 < finding.leak.search_length < links.length.sum() / 3


def test_a_leak_that_a_crew_has_found_stays_there_until_it_is_repaired(run):
    run.go(7)
    run.burst("n5_2", 20)
    run.go(3)
    with pytest.raises(TwinError, match="no junction or pipe 'nowhere'"):
        run.tell(run.finding("leak"), "found", "nowhere")
    run.tell(run.finding("leak"), "found", "n5_2")
    run.go(4)
    assert run.finding("leak").element == "n5_2"
    assert run.finding("leak").leak.flow / M3H == pytest.approx(20, rel=0.25)
    run.burst("n5_2", 0)
    run.tell(run.finding("leak"), "repaired")
    run.events.clear()
    run.go(3)
    assert (run.finding("leak").state, run.events) == ("ended", [])


def test_the_errors_of_a_leaks_place_end_with_it():
    """The odds of its end, against the two normal densities that they stand for."""
    random = np.random.default_rng(SEED)
    own, apart, noise = random.normal(size=(3, 6))
    place_error, readings = np.outer(apart, apart), -8 * (own + apart) + noise
    signatures = SimpleNamespace(leaks_over=lambda *_: own[None], leak_error=lambda *_: place_error)
    innovations, window = Innovations(readings, np.eye(6)), Window(86400.0, 0)
    test = SimpleNamespace(signatures=signatures, innovations=innovations, window=window)
    leak = Fault("leak", Cause.LEAK, 0, 0.0, 0.0, size=8.0, size_sd=2.0)
    spread = np.eye(6) + 8**2 * place_error + 2**2 * np.outer(own, own)
    ratio = multivariate_normal.logpdf(readings, -8 * own, spread)
    ratio -= multivariate_normal.logpdf(readings, np.zeros(6))
    odds = WindowTest._ended(test, leak, 1.0, 0.0).log_odds
    assert odds == pytest.approx(ratio + np.log(1 / 10))  # a leak lasts ten days


def test_a_peak_and_a_misfit_are_not_both_counted_against_a_burst():
    """A burst of 22 sd explains 484 of a chi-square of 600 in 40 readings, and a peak only 160."""
    burst = Candidate(Cause.LEAK, 0, 484 / 2 - 15, score=22.0)
    tail, test = _tail_gain(600.0, 40, -8.0), SimpleNamespace(peak_gain=80.0)
    odds = WindowTest._against_misfit(test, burst, tail, 1.0).log_odds
    assert odds == pytest.approx(40 / 2 * np.log(440 / 116) - 15, abs=0.01)


def test_a_repair_that_is_reported_while_a_cycle_is_computed_stays_listed(run):
    run.go(7)
    run.burst("n5_2", 20)
    run.go(3)
    later = Feedback(run.finding("leak").id, "repaired", run.time + HOUR / 3)
    run.state = with_feedback(run.engine.layout, run.state, later)
    run.burst("n5_2", 0)
    run.go(0.25)
    assert run.finding("leak").state == "ended"


def test_a_leak_that_is_called_false_is_not_raised_again(run):
    run.go(7)
    run.burst("n5_2", 20)
    run.go(4)
    run.tell(run.finding("leak"), "false")
    run.events.clear()
    run.go(6)
    assert (run.result.assessment.findings, run.result.assessment.bursts, run.events) == (
        (),
        (),
        [],
    )
    assert run.worst_error < 1


def test_a_leak_does_not_end_for_lack_of_gauges(run):
    run.go(7)
    run.burst("n5_2", 20)
    run.go(3)
    run.go(6, *(failure(tag, "silent") for tag in GAUGES))
    assert run.finding("leak").state == "confirmed"


def test_a_slow_leak_is_placed_and_seen_to_grow(run):
    for day in range(24):
        run.burst("n5_2", day / 2)
        run.go(6)
    finding = run.finding("leak")
    assert finding.state == "growing"
    assert streets_between(finding.element, "n5_2") <= 2
    assert finding.leak.flow / M3H == pytest.approx(11.5, rel=0.4)
    assert {kind for kind, _ in run.said} <= {"leak", "leak_growing", "night_flow"}


def test_a_zone_with_a_tank_is_balanced_by_its_level_readings(tmp_path):
    """After a spike the level is fitted to the gauges, which a burst lowers, unlike the tank."""
    model = {
        "junctions": "A 0 2|B 0 2|C 0 2",
        "reservoirs": "W 10",
        "pumps": "U W R HEAD lift",
        "curves": "lift 5 24",
        "tanks": "R 30 4 0 5 20",
        "pipes": "P R A 500 150 120|Q A B 50 150 120|S B C 50 150 120",
    }
    sensors = "L,level,R,m,0.01|F,flow,U,L/s,0.1|" + "|".join(
        f"{n},pressure,{n},m,0.02" for n in "ABC"
    )
    site = load_site(small_site(tmp_path, "", sensors.replace("|", "\n"), **model))
    engine, state, errors = Engine(site, advises=False), CycleState(), []
    with closing(Plant(site, START, SEED)) as plant:
        for number in range(48):
            if number == 40:
                plant.draw(2, 25 * M3H)
            truth = plant.advance_to(time := START + number * STEP)
            readings = plant.readings()
            level = readings[0].value + 30 * (number == 38)
            readings[0] = Reading("L", time, level)
            state, result = run_cycle(engine, state, readings, time)
            own = result.assessment.consumption
            errors.append((own.flow[0] - truth.demand[:3].sum()) / M3H)
    assert np.abs(errors[1:]).max() < 90  # the gauge's noise alone gives an sd of 18 m3/h
