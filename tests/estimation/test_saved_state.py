"""What is learned outlasts a restart, a changed site and a wrong clock."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from tests.support.towns.grid import (
    GAUGES,
    HOUR,
    LEARNED,
    STEP,
    failure,
    write_site,
)
from twin.cycle import Engine, run_cycle
from twin.errors import TwinError
from twin.history.learned import FORMAT_VERSION, load_state, save_memory
from twin.site.loading import load_site


def test_what_is_learned_outlasts_a_restart(learned, run, tmp_path):
    run.go(3, failure("n4_0", "zero"))
    run.burst("n5_2", 20)
    run.go(3, failure("n4_0", "zero"))
    save_memory(tmp_path / "l.npz", run.engine.layout, run.state.memory)
    restored = load_state(learned.site, tmp_path / "l.npz")
    time, readings = (
        run.time + STEP,
        [r._replace(time=run.time + STEP) for r in run.plant.readings()],
    )
    # A Jacobian that is reused moves heads by millimetres, and is never saved.
    running = replace(run.state, past=run.state.past._replace(estimate=None))
    kept, again = (run_cycle(run.engine, s, readings, time)[1] for s in (running, restored))
    assert again.estimate.solution.head == pytest.approx(kept.estimate.solution.head, abs=1e-4)
    assert again.estimate.head_sd == pytest.approx(kept.estimate.head_sd, rel=0.1)
    assert again.assessment.failed == kept.assessment.failed != {}
    assert again.assessment.findings == kept.assessment.findings
    assert again.assessment.bursts == kept.assessment.bursts != ()


def test_a_changed_site_keeps_what_still_applies_and_says_what_does_not(learned, tmp_path, caplog):
    save_memory(tmp_path / "l.npz", learned.engine.layout, learned.state.memory)
    site = write_site(tmp_path, gauges=("n3_3", *GAUGES[1:]))
    memory = load_state(site, tmp_path / "l.npz").memory
    assert "gauge n0_7" in caplog.text
    friction = [
        engine.layout.parameters.errors(own.knowledge.mean).log_friction
        for engine, own in ((learned.engine, learned.state.memory), (Engine(site), memory))
    ]
    assert friction[1] == pytest.approx(friction[0], abs=0.02)

    model = tmp_path / "m.inp"
    model.write_text(model.read_text().replace(" 120", " 100"))  # as a calibrated export would be
    assert not load_state(load_site(tmp_path), tmp_path / "l.npz").memory.knowledge.mean.any()
    assert "much of it has changed" in caplog.text


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 cut short", pickle.dumps({"format": 1})])
def test_a_damaged_file_of_learned_state_is_named(learned, tmp_path, content):
    (tmp_path / "l.npz").write_bytes(content)
    with pytest.raises(TwinError, match=r"l\.npz: damaged"):
        load_state(learned.site, tmp_path / "l.npz")


def test_learned_state_of_a_later_release_is_refused(learned, tmp_path):
    np.savez(tmp_path / "l.npz", format=FORMAT_VERSION + 1)
    with pytest.raises(TwinError, match="later release"):
        load_state(learned.site, tmp_path / "l.npz")


def test_a_clock_that_is_set_back_or_leaps_ahead(run):
    readings = run.plant.readings()
    for shift in (-30 * HOUR, 24 * 400 * HOUR, HOUR):
        time = LEARNED + shift
        run.state, result = run_cycle(
            run.engine, run.state, [r._replace(time=time) for r in readings], time
        )
        assert np.abs(result.estimate.solution.head - run.plant.truth.head).max() < 0.3
