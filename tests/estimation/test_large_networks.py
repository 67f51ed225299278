"""A large network's Jacobian is never written out. On a small one, both ways must agree."""

import numpy as np
import pytest

from tests.support.towns.estates import INFLOW, estate, gauges_at, lived
from twin.estimation.detection.innovations import Innovations
from twin.estimation.fit import gauss_newton, posterior
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.unknowns import prior
from twin.estimation.update import close_window
from twin.history.learned import load_state, save_memory

GAUGES = [*(f"J{x}_{y}" for x in range(6) for y in range(6)), "A5", "C3"]


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(posterior, "_MOST_EXACT_UNKNOWNS", 0)
    return estate(tmp_path, [INFLOW, *gauges_at(GAUGES)])


def test_the_estimate_and_the_calibration_are_those_of_the_written_out_jacobian(site, monkeypatch):
    # Left to themselves, the two would linearise at different states, and reuse different sd.
    monkeypatch.setattr(posterior, "_NEAR", posterior._NEAR_FOR_GAUGES)
    monkeypatch.setattr(gauss_newton, "_rough_step", lambda _s, _p, _o, at, _stale: at)
    monkeypatch.setattr(close_window, "slopes_without_noise", lambda _, fit: fit.tangent.slopes)
    written_out = list(lived(site, 4))
    monkeypatch.setattr(prior, "_LARGE", 0)
    for (state, result, _), (peer, expected, _) in zip(lived(site, 4), written_out, strict=True):
        own, other = result.estimate, expected.estimate
        assert not own.fitted.tangent.slopes.slow.is_written_out
        assert own.solution.head == pytest.approx(other.solution.head, abs=1e-4)
        assert own.head_sd == pytest.approx(other.head_sd, rel=1e-3)
        assert state.memory.knowledge.mean == pytest.approx(peer.memory.knowledge.mean, abs=1e-4)
    assert state.memory.knowledge.directions.dtype == np.float32


def test_calibration_in_the_background_repeats_exactly_and_is_saved(site, monkeypatch, tmp_path):
    monkeypatch.setattr(prior, "_LARGE", 0)
    (*_, (state, first, _)), (*_, (_, again, _)) = lived(site, 2), lived(site, 2)
    assert np.array_equal(first.estimate.solution.head, again.estimate.solution.head)
    save_memory(tmp_path / "learned.npz", EstimatorSetup(site), state.memory)
    restored, kept = (
        load_state(site, tmp_path / "learned.npz").memory.knowledge,
        state.memory.knowledge,
    )
    assert restored.mean == pytest.approx(kept.mean, abs=1e-4)
    assert restored.deviation == pytest.approx(kept.deviation, abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_scores_in_single_precision_keep_their_digits(seed):
    random = np.random.default_rng(seed)
    units = 10.0 ** random.uniform(-4, 4, 40) * (random.random(40) > 0.2)  # some are not read
    root = random.normal(size=(40, 25)) * units[:, None]  # and 15 directions are explained away
    innovations = Innovations(root @ random.normal(size=25), root @ root.T)
    signatures = (random.normal(size=(3000, 40)) / np.where(units > 0, units, 1)).astype(np.float32)
    single, double = (innovations.statistics(own) for own in (signatures, signatures.astype(float)))
    assert single.score == pytest.approx(double.score, abs=1e-4)
    assert single.weight == pytest.approx(double.weight, rel=1e-4)
