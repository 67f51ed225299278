"""`twin init`, `twin demo --network` and what-if."""

import json
from contextlib import closing
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest

import twin
from benchmarks.reference import NETWORKS, corpus, epanet_states
from tests.support.networks import BLOCK9, OPERATIONS, TOWN, copy_block9, inp
from tests.support.servers import run_twin
from tests.support.sites import BUTTERFLY, DISTRICT, REMOTE_PRV, small_site
from twin.cli.demo.operator import approval_in_words
from twin.history.journal import Journal
from twin.site.loading import load_site
from twin.site.starter.template import write_site
from twin_simulators.plant import Plant

needs_corpus = pytest.mark.skipif(not corpus(), reason="the public networks are absent")


def test_init_keeps_odd_ids_and_overwrites_nothing(tmp_path):
    model = tmp_path / "水道 #1.inp"
    town = inp(
        junctions="=A1 0 5|-b,c 45 5|丘\\ 0 5|D 0 5",
        reservoirs="R 60",
        pipes="@p R =A1 100 300 120|+q =A1 -b,c 100 200 120|r\\ =A1 丘\\ 100 200 120",
        valves="v 丘\\ D 100 PRV 30",
    )
    model.write_text(town, encoding="utf-8")
    path = write_site(model, tmp_path / "site", gauges=4, valves=2)
    site = load_site(path)
    assert not site.warnings
    assert [valve.id for valve in site.valves] == ["v", "@p"]
    assert {s.element for s in site.sensors.values() if s.kind == "pressure"} == {0, 1, 2, 3}
    assert site.pressure_limits()[0][:4].tolist() == [20, 10, 20, 20]
    assert ",=" not in (path.parent / "sensors.csv").read_text(encoding="utf-8")
    path.write_text("mine")
    with pytest.raises(twin.TwinError, match="exists already"):
        write_site(model, path.parent)
    assert path.read_text() == "mine"


def test_init_gives_no_customer_with_water_a_minimum_under_zero(tmp_path):
    pipes = "P R A 100 300 120|Q A B 100 200 120|S A C 100 200 120"
    (tmp_path / "m.inp").write_text(
        inp(junctions="A 0 1|B 59 1|C 62 1", reservoirs="R 60", pipes=pipes)
    )
    site = load_site(write_site(tmp_path / "m.inp", tmp_path / "site"))
    assert site.pressure_limits()[0][:3].tolist() == [0, 0, -5]


@needs_corpus
@pytest.mark.parametrize("name", ["epanet_net3", "wbh_ctown", "wbh_balerma", "wntr_io"])
def test_a_proposed_site_loads_and_its_town_starts(tmp_path, name):
    site = load_site(write_site(NETWORKS / f"{name}.inp", tmp_path))
    with closing(Plant(site, datetime(2026, 1, 5, tzinfo=UTC))) as plant:
        assert np.isfinite([reading.value for reading in plant.readings()]).sum() >= 3


def test_the_demo_runs_on_a_pumped_town_in_us_units(tmp_path):
    town = inp(
        "GPM",
        junctions="A 0 0|B 10 100|C 20 100",
        reservoirs="R 10",
        tanks="T 200 10 0 20 40 0",
        pumps="U R A HEAD one",
        curves="one 400 230",
        pipes="P A T 1000 10 120|Q A B 2000 8 120|S B C 2000 8 120",
    )
    (tmp_path / "m.inp").write_text(town)
    done = run_twin("demo", "--network", tmp_path / "m.inp", "--cycles", 8, "--speed", 3600)
    assert done.returncode == 0
    assert "Over 8 cycles" in done.stdout
    assert float(done.stdout.rsplit(", saved ", 1)[1].split()[0]) > 10


def test_the_demo_says_why_its_plan_gains_nothing():
    period = SimpleNamespace(start=datetime(2026, 1, 5, 21, tzinfo=UTC))
    plan = SimpleNamespace(periods=[period], gain_m=0.0, caveats=["Fire mode is on."])
    assert approval_in_words(plan, UTC).endswith("not reduce the pressure. Fire mode is on.")


def test_what_if_agrees_with_epanet_and_its_response_restores_the_floor(tmp_path):
    small_site(tmp_path, REMOTE_PRV + "setting = 35", **DISTRICT)
    answer = twin.what_if(tmp_path, fire_m3h={"C": 180}, demand_scale=1.5)
    changes = {"junctions": "A 0|B 0|C 10 65", "valves": "V A B 200 PRV 35"}
    (tmp_path / "then.inp").write_text(inp(**DISTRICT | changes))
    head = epanet_states(tmp_path / "then.inp", twin.read_inp(tmp_path / "then.inp"))[0].head
    (loser,) = answer.losers
    assert (answer.time, loser.node, loser.is_short) == (None, "C", True)
    assert loser.then_m == pytest.approx(head[2] - 10, abs=1e-3)
    assert loser.with_response_m == pytest.approx(20, abs=0.02)


def test_a_stopped_pump_stays_stopped_whatever_its_controls_say(tmp_path):
    (tmp_path / "m.inp").write_text(inp(**TOWN | OPERATIONS["levels"]))
    (running,) = twin.what_if(tmp_path / "m.inp").response.tanks
    (stopped,) = twin.what_if(tmp_path / "m.inp", stop="U").response.tanks
    assert stopped.lowest_level_m == 0.5
    assert running.lowest_level_m == pytest.approx(2, abs=0.01)


def test_shutting_the_only_feed_names_who_is_cut_off(tmp_path):
    answer = twin.what_if(small_site(tmp_path, BUTTERFLY, **DISTRICT), shut=["Q"])
    assert [(loser.node, loser.then_m) for loser in answer.losers] == [("C", None)]
    assert not answer.response.moves


def test_what_if_starts_from_the_journal_and_leaves_it_alone(tmp_path):
    site = load_site(copy_block9(tmp_path))
    path, time = site.data_dir / "journal.sqlite", datetime(2025, 1, 6, tzinfo=UTC)
    with closing(Plant(site, time)) as plant, closing(Journal(path, site.name)) as journal:
        now = plant.set_valves({"1": 15.0})
        journal.add_readings((reading, "all") for reading in plant.readings())
        then = plant.set_valves({"2": 0.0})
    kept = path.read_bytes()
    done = run_twin("what-if", tmp_path, "--valve", "2=0", "--json")
    answer = json.loads(done.stdout)
    assert "this state is old" in done.stderr
    assert answer["now"]["mean_m"] == pytest.approx(site.mean_pressure(now.pressure), abs=0.05)
    assert answer["then"]["mean_m"] == pytest.approx(site.mean_pressure(then.pressure), abs=0.4)
    assert answer["response"]["settings"]["2"] == 0
    assert path.read_bytes() == kept


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"valves": {"4": 10}}, "no adjustable valve '4'"),
        ({"valves": {"1": 120}}, "from 0 to 100 %"),
        ({"stop": ["1"]}, "no pump '1'"),
        ({"fire_m3h": {"1": 60}}, "no junction '1'"),
        ({"fire_m3h": {"2": float("nan")}}, "must be above 0"),
        ({"demand_scale": -1}, "from 0 to 100"),
    ],
)
def test_what_if_refuses_nonsense(change, cause):
    with pytest.raises(twin.TwinError, match=cause):
        twin.what_if(BLOCK9, **change)


def test_the_demo_says_so_when_nothing_refills_the_towns_tank(tmp_path):
    (tmp_path / "m.inp").write_text(
        "[OPTIONS]\nUNITS LPS\n[JUNCTIONS]\nA 0 2\nB 0 2\nC 0 2\n[TANKS]\nT 30 0.2 0.1 4 10 0\n"
        "[PIPES]\n1 T A 100 200 120\n2 A B 100 200 120\n3 B C 100 200 120\n"
    )
    done = run_twin("demo", "--network", tmp_path / "m.inp", "--cycles", 14, "--speed", 3600)
    assert done.returncode == 0
    assert "the model itself stops supplying some customers within 1 h" in done.stderr
    assert done.stderr.count("has run dry at 'A', 'B'") == 1
    first, *_, last = (line for line in done.stdout.splitlines() if " | " in line)
    assert "dry" not in first
    assert "mean 0.00 m, saved 0.00 m, lowest 0.00 m (minimum 20 m), 3 dry" in last
