"""Tanks, controls and rules through time."""

import math

import numpy as np
import pytest

import twin
from benchmarks.reference import epanet_states
from tests.support.networks import inp

AREA = math.pi / 4 * 10**2
TOWN = {
    "junctions": "A 0|B 5 12 day|C 2 6 day",
    "reservoirs": "R 10 tide",
    "tanks": "T 40 3 0.5 8 10",
    "pipes": "P A T 300 200 120|Q T B 400 200 120|S A B 900 100 120",
    "pumps": "U R A HEAD c",
    "valves": "V B C 100 PRV 25",
    "curves": "c 30 40|shape 0 0|shape 3 150|shape 8 700",
    "patterns": "day 0.5 0.8 1.5 1.3 1 1.2|tide 1 1.1 0.9|speed 1 0 0.95 1.05",
    "times": "DURATION 36|PATTERN TIMESTEP 2:00|START CLOCKTIME 3 AM",
}
OPERATIONS = {
    "levels": {"controls": "LINK U OPEN IF NODE T BELOW 2|LINK U CLOSED IF NODE T ABOVE 5"},
    "times": {
        "controls": "LINK U CLOSED AT TIME 2.3|LINK U 0.97 AT CLOCKTIME 7:10 AM|"
        "LINK V 15 AT CLOCKTIME 11 PM|LINK V OPEN AT TIME 30"
    },
    "filling": {},
    "overflow": {"tanks": "T 40 3 0.5 5 10 0 * YES"},
    "volume curve": {"tanks": "T 40 3 0.5 8 10 0 shape"},
    "speed pattern": {"pumps": "U R A HEAD c PATTERN speed"},
    "rules": {
        "rules": "RULE a|IF TANK T LEVEL ABOVE 5|OR SYSTEM CLOCKTIME = 4:30 PM|"
        "AND PUMP U STATUS IS OPEN|THEN PUMP U STATUS IS CLOSED|"
        "RULE b|IF TANK T LEVEL <= 2.5|THEN PUMP U STATUS IS OPEN|PRIORITY 2|"
        "RULE c|IF SYSTEM DEMAND > 20|AND LINK Q FLOW >= 1|"
        "THEN VALVE V SETTING IS 30|ELSE VALVE V SETTING IS 20|"
        "RULE d|IF SYSTEM TIME >= 1|THEN PIPE Q STATUS IS CLOSED|DISABLED|"
        "RULE e|IF JUNCTION C PRESSURE > 25|AND VALVE V SETTING = 30|THEN PIPE S STATUS IS CLOSED|"
        "RULE f|IF SYSTEM TIME > 20|AND SYSTEM CLOCKTIME < 9 AM|"
        "THEN PIPE S STATUS IS OPEN|PRIORITY 1"
    },
}  # fmt: skip


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_day_and_a_half_agrees_with_epanet(read, path, name):
    network = read(inp(**TOWN | OPERATIONS[name]))
    expected = epanet_states(path, network, network.times.duration)
    states = dict(twin.simulate(network))
    assert states.keys() == expected.keys()
    for seconds, state in states.items():
        assert state.head == pytest.approx(expected[seconds].head, abs=0.005), seconds
        assert state.flow == pytest.approx(expected[seconds].flow, abs=2e-5), seconds


def test_the_level_after_one_step_is_the_new_one(read):
    network = read(inp(junctions="A 0 10", tanks="T 40 3 0 8 10", pipes="P T A 9 200 120"))
    (_, first), (seconds, second) = twin.simulate(network, hours=1)
    assert (seconds, first.pressure[1]) == (3600, 3)
    assert second.pressure[1] == pytest.approx(3 - 36 / AREA)


@pytest.mark.parametrize("level", [1, 1.3, 2.001, 2.5])
def test_an_empty_tank_supplies_nothing(read, level):
    network = read(inp(junctions="A 0 50", tanks=f"T 40 {level} 1 8 10", pipes="P T A 1 1500 140"))
    for seconds, state in twin.simulate(network, hours=3):
        is_empty = 0.05 * seconds >= (level - 1) * AREA
        assert state.cut_off == (("A",) if is_empty else ())
        assert state.pressure[1] == pytest.approx(1 if is_empty else level - 0.05 * seconds / AREA)
        assert state.flow[0] == pytest.approx(0 if is_empty else 0.05)


def test_linked_tanks_fill_in_turn_and_neither_spills(read):
    network = read(
        inp(
            junctions="A 0 -20",
            tanks="Small 10 2 0 2 10|Large 10 1 0 30 10",
            pipes="P A Small 10 300 120|Q A Large 500 100 120|S Small Large 500 100 120",
            times="HYDRAULIC TIMESTEP 0:05",
        )
    )
    for seconds, state in twin.simulate(network, hours=6):
        assert state.pressure[1] <= 2
        assert state.pressure[1:].sum() * AREA == pytest.approx(3 * AREA + 0.02 * seconds, abs=0.5)


def test_a_late_pattern_start_changes_demand_on_time(read):
    network = read(
        inp(
            junctions="A 0 10 p",
            tanks="T 40 3 0 8 10",
            pipes="P T A 9 200 120",
            patterns="p 1 3",
            times="PATTERN START 0:30",
        )
    )
    assert dict(twin.simulate(network, hours=1))[3600].pressure[1] == pytest.approx(3 - 72 / AREA)


@pytest.mark.parametrize(
    ("premise", "stop_level"),
    [("LEVEL >= 8", 8), ("FILLTIME < 2", 8 - 2 * 36 / AREA), ("HEAD > 47", 7)],
)
def test_a_rule_sees_a_tank_filling(read, premise, stop_level):
    network = read(
        inp(
            junctions="A 0 -10",
            tanks="T 40 6 0 8 10 0 * YES",
            pipes="P A T 9 200 120",
            rules=f"RULE 1|IF TANK T {premise}|THEN PIPE P STATUS IS CLOSED",
        )
    )
    last = dict(twin.simulate(network, hours=6))[6 * 3600]
    assert last.cut_off == ("A",)
    assert last.pressure[1] == pytest.approx(stop_level, abs=3.6 / AREA)  # one rule step


def test_the_thousandth_step_takes_no_more_work_than_the_tenth(read):
    network = read(
        inp(
            junctions="A 0 10 p",
            reservoirs="R 30",
            pipes="P R A 9 99 99|Q R A 20 99 99",
            patterns="p 1 1.2",
        )
    )
    states = [state for _, state in twin.simulate(network, hours=1000)]
    assert states[1000].iterations == states[10].iterations
    assert np.array_equal(states[1000].head.round(9), states[10].head.round(9))


def test_a_failure_says_when(read):
    network = read(
        inp(
            junctions="A 0|B 0 4 p", reservoirs="R 30", pipes="P R A 9 300 120",
            valves="V A B 150 FCV 5|W A B 150 FCV 5", patterns="p 1 1 5",
        )
    )  # fmt: skip
    with pytest.raises(twin.SolveError, match="at 2:00:00, no steady state"):
        list(twin.simulate(network, hours=3))
