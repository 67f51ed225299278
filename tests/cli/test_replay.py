import csv
import io
import json
import re
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from html import unescape

import numpy as np
import pytest

from tests.support.servers import run_twin
from tests.support.towns.estates import INFLOW, START, estate, gauges_at, lived
from twin.cli.replay import run_replay
from twin.cli.report.page import write_report
from twin.cli.report.record import Record
from twin.cli.tables import TableWriter, cells
from twin.cycle import CycleState, Engine, run_cycle
from twin.errors import TwinError
from twin.estimation.events import Event
from twin.estimation.fit import posterior as estimator
from twin.estimation.offline.parameter_report import lessons
from twin.estimation.state.setup import EstimatorSetup
from twin.history.learned import load_state
from twin.text.times import iso
from twin_simulators.plant import Plant

MARKUP = "<img src=x>"
NODES = ["J0_0", "J3_3", "J6_0", "J6_6", "J0_6", "A2", "A5", "B2", "B5", "C2"]
SENSORS = [INFLOW, *gauges_at(NODES), f"{MARKUP},pressure,C5,kPa,0.3"]


def section(page, title):
    return page.split(f"<h2>{title}</h2>")[1].split("<h2>")[0]


def listed(page, title):
    rows = re.findall("<tr>(.*?)</tr>", section(page, title))
    header, *rows = [list(map(unescape, re.findall("<t[dh]>(.*?)</t", row))) for row in rows]
    return [dict(zip(header, row, strict=True)) for row in rows]


def plotted(page, title):
    return json.loads(re.search('application/json">(.*?)</script>', section(page, title))[1])


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    """Three days, with a burst from the last midnight."""
    folder = tmp_path_factory.mktemp("replay")
    site, rows, inflow = estate(folder, SENSORS), ["time,tag,value"], []
    with closing(Plant(site, START, seed=1)) as plant:
        for step in range(3 * 96):
            if step == 2 * 96:
                plant.draw(site.network.nodes.index["B3"], 0.002)
            inflow.append(plant.advance_to(START + step * site.period).flow[0] * 3600)
            rows += [f"{iso(r.time)},{r.tag},{r.value}" for r in plant.readings()]
    (folder / "r.csv").write_text("\n".join(rows))
    (folder / "start.csv").write_text("\n".join(rows[: 1 + 4 * len(SENSORS)]))
    done = run_twin("replay", folder / "site.toml", folder / "r.csv", "--out", folder / "out")
    assert done.returncode == 0
    return site, folder, (folder / "out" / "report.html").read_text("utf-8"), np.array(inflow)


def test_the_report_places_the_burst_and_keeps_tags_as_text(replayed):
    _, _, page, _ = replayed
    (burst,) = listed(page, "Leaks")
    assert "2026-01-06 23" <= burst["Began"] < "2026-01-07 01"
    assert re.match("B[2-5]", burst["Likeliest nodes"])
    assert "leak" in [event["Kind"] for event in listed(page, "Events")]
    assert MARKUP not in page
    assert MARKUP in [row["Tag"] for row in listed(page, "Fit per sensor")]


def test_the_report_has_the_towns_balance_and_night_flow(replayed):
    _, _, page, inflow = replayed
    consumed = plotted(page, "Balance against forecast")["figures"][0]["data"][0]["y"]
    assert np.array(consumed, float) == pytest.approx(inflow, rel=0.02)
    nights = plotted(page, "Minimum night flow")
    assert nights["x"] == ["2026-01-05", "2026-01-06", "2026-01-07"]
    least = inflow.reshape(3, 24, 4).mean(axis=2)[:, 1:5].min(axis=1)
    assert nights["figures"][0]["data"][0]["y"] == pytest.approx(least, rel=0.01)


def test_the_report_gives_each_fit_in_the_sensors_own_unit(replayed, tmp_path):
    """Before the burst, when nothing but noise should be left."""
    rows = (replayed[1] / "r.csv").read_text().splitlines()[: 1 + 48 * len(SENSORS)]
    (tmp_path / "calm.csv").write_text("\n".join(rows))
    run_replay(replayed[1], [tmp_path / "calm.csv"], tmp_path, None, None, False)
    page = (tmp_path / "report.html").read_text("utf-8")
    fits = listed(page, "Fit per sensor")
    figure = plotted(page, "Measured and estimated")["figures"][
        [r["Tag"] for r in fits].index(MARKUP)
    ]
    read = [float(row.split(",")[2]) for row in rows if MARKUP in row]
    assert figure["data"][0]["y"] == pytest.approx(read, abs=0.01)
    for row in fits:
        assert float(row["Noise"]) == {"m": 0.03, "kPa": 0.3, "L/s": 0.1}[row["Unit"]]
        assert abs(float(row["Bias"])) <= float(row["RMS"]) < 2 * float(row["Noise"])
        assert float(row["RMS left out"]) > float(row["RMS"])


def test_a_replay_goes_on_from_what_another_learned(replayed, tmp_path):
    site, folder, _, _ = replayed

    def first_deviations(learned):
        run_replay(folder, [folder / "start.csv"], tmp_path, None, None, False, learned)
        with (tmp_path / "nodes.csv").open() as file:
            rows = list(csv.DictReader(file))[: len(site.network.nodes)]
        assert list(rows[0])[-1] == "demand_sd_m3h"
        return np.mean([float(row["head_sd_m"]) for row in rows])

    assert first_deviations(folder / "out" / "learned.npz") < 0.8 * first_deviations(None)
    assert not site.data_dir.exists()
    with pytest.raises(TwinError, match="data_dir"):
        run_replay(folder, [folder / "start.csv"], site.data_dir, None, None, False)


def test_a_later_burst_is_not_carried_back_to_earlier_readings(replayed, tmp_path):
    site, folder, _, _ = replayed
    learned = folder / "out" / "learned.npz"
    assert load_state(site, learned).memory.faults
    run_replay(folder, [folder / "start.csv"], tmp_path, None, None, False, learned)
    assert "with 0 findings" in (tmp_path / "report.html").read_text("utf-8")
    assert "leak" not in (tmp_path / "events.csv").read_text()


def test_a_site_with_nothing_to_fit_still_gets_its_report(tmp_path):
    estate(tmp_path, ["S,status,p3,,"])
    (tmp_path / "r.csv").write_text("time,S\n2026-01-05 00:00,1\n2026-01-05 02:00,1\n")
    run_replay(tmp_path, [tmp_path / "r.csv"], tmp_path / "out", None, None, True)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "no gauge or meter" in page
    assert listed(page, "Zones")[0]["Measured"] == "0%"


def test_a_pipes_deviation_is_that_of_the_sum_of_its_parameters(replayed):
    site, folder, _, _ = replayed
    knowledge = load_state(site, folder / "out" / "learned.npz").memory.knowledge
    parameters = EstimatorSetup(site).parameters
    root = knowledge.spread[:, None] * knowledge.narrow(np.eye(parameters.size))
    whole = np.linalg.norm(parameters.errors(root).log_friction, axis=1)
    assert lessons(parameters, knowledge)["pipe"].deviation == pytest.approx(whole)


def test_a_year_of_300_sensors_makes_a_small_page(tmp_path):
    nodes = [f"J{x}_{y}" for x in range(18) for y in range(18)][:299]
    site = estate(tmp_path, [INFLOW, *gauges_at(nodes)], side=18)
    ((state, result, _),) = lived(site, 0.25)
    record = Record(EstimatorSetup(site), START, 365 * 96)
    for day in range(365):
        time = START + timedelta(days=day, hours=2)
        record.add(replace(result.assessment, time=time))
        for _ in range(96):
            record.add_event(time, Event("cycle_failed", "", "No steady state."))
    write_report(tmp_path / "report.html", record, state.memory)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert len(plotted(page, "Measured and estimated")["figures"]) == 300
    assert "35,040 cycle_failed" in page
    assert len(page) < 8e6


def test_reused_deviations_follow_a_gauge_that_falls_silent(tmp_path, monkeypatch):
    monkeypatch.setattr(estimator, "_MOST_EXACT_UNKNOWNS", 10_000)
    site = estate(tmp_path, SENSORS)
    site = replace(site, settings=site.settings.model_copy(update={"cycle_seconds": 60}))
    engine, state, reused = Engine(site), CycleState(), []
    with closing(Plant(site, START, seed=1)) as plant:
        for minute in range(205):
            time = plant.advance_to(START + timedelta(minutes=minute)).time
            readings = [r for r in plant.readings() if minute < 188 or r.tag != "P A5"]
            without_slopes = replace(state, past=state.past and state.past._replace(estimate=None))
            state, result = run_cycle(engine, state, readings, time)
            if minute < 180:  # the noise of demands is still being learned
                continue
            estimate = run_cycle(engine, without_slopes, readings, time)[1].estimate
            head, demand = result.estimate.head_sd, result.estimate.demand_sd
            if result.estimate.alike:
                reused.append(head[site.network.nodes.index["A5"]])
            assert head == pytest.approx(estimate.head_sd, rel=0.1)
            assert demand == pytest.approx(estimate.demand_sd, rel=0.1, abs=1e-9)
    assert len(reused) > 12
    assert max(reused) > 2 * min(reused)


@pytest.mark.parametrize("extreme", [0.0, 99999.999996, -1e12, np.inf])
def test_the_quick_writer_writes_what_the_plain_one_does(extreme):
    random = np.random.default_rng(0)
    values = random.uniform(-1, 1, (3, 400)) * 10.0 ** random.integers(-7, 6, (3, 400))
    values[0, :6] = np.nan, -0.0, -4e-6, 0.999996, 99999.99999, extreme
    ids = ["a,b", "=1+1", "水", *map(str, range(397))]
    quick, plain = io.StringIO(), io.StringIO()
    TableWriter(quick, ids).write_numbers("t", *values)
    TableWriter(plain, ids).write_columns("t", *map(cells, values))
    assert quick.getvalue() == plain.getvalue()
