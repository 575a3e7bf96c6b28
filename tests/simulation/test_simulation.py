from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import NOISE5A, UNEQUAL_ARMS, refused, relative_to, welch
from lisanoise_psd.references import nulls
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.simulation import simulator
from lisanoise_psd.simulation.simulated_file import simulate_file
from lisanoise_psd.simulation.var import TRIVARIATE
from lisanoise_psd.tdi import combination
from lisanoise_psd.tdi.transients import steady_span

OTHER = replace(NOISE5A, generation=1.5, arms=UNEQUAL_ARMS, fs=0.4, test_mass_break=8e-3)
FLYING = replace(NOISE5A, orbits=lp.Orbits.keplerian(3), foreground=10)


def assert_welch_agrees(tdi, model):
    frequency, estimate = welch(tdi.read(), tdi.dt, 2**13, "blackmanharris")
    holes = nulls.around_nulls(model.arms, model.generation, 2e-3, (0, 0.1))
    for low, high in ((5e-4, 3e-3), (3e-3, 0.03), (0.03, 0.1)):
        keep = (frequency > low) & (frequency < high) & outside(frequency, holes)
        ratio = relative_to(
            estimate[keep], model.spectrum(frequency[keep], t=tdi.duration / 2)
        ).mean(0)
        error = np.sqrt(2 * 2**13 / (len(tdi) * keep.sum()))
        np.testing.assert_allclose(ratio, np.eye(3), atol=4 * error)


@pytest.mark.parametrize("model", [NOISE5A, OTHER, FLYING], ids=["noise5a", "other", "flying"])
@pytest.mark.parametrize("fast", [True, False], ids=["fast", "lisainstrument"])
def test_simulated_data_has_the_models_spectrum(tmp_path, model, fast):
    simulate_file(tmp_path / "tdi.h5", model, 3, seed=0, fast=fast)
    tdi = lp.load_tdi(tmp_path / "tdi.h5")
    assert (tdi.duration, tdi.generation) == (3 * 86_400, model.generation)
    assert (tdi.orbits is None) == (model.orbits is None)
    assert steady_span(tdi.read, len(tdi), intervals.merged([])) == range(len(tdi))
    assert_welch_agrees(tdi, model)
    assert [path.name for path in tmp_path.iterdir()] == ["tdi.h5"]


def test_chunks_leave_no_seams(tmp_path, monkeypatch):
    simulate_file(tmp_path / "whole.h5", NOISE5A, 0.1, seed=3, fast=False)
    monkeypatch.setattr(simulator, "_CHUNK", 1500)
    monkeypatch.setattr(combination, "_CHUNK", 1500)
    simulate_file(tmp_path / "chunked.h5", NOISE5A, 0.1, seed=3, fast=False)
    whole, chunked = (lp.load_tdi(tmp_path / name).read() for name in ("whole.h5", "chunked.h5"))
    np.testing.assert_allclose(chunked, whole, atol=1e-9 * whole.std())


def test_the_seed_decides_the_synthesised_noise():
    first, again, other = (lp.synthesise(NOISE5A, 0.1, seed=seed).read() for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert abs(np.corrcoef(first[:, 0], other[:, 0])[0, 1]) < 0.1


def test_a_var_series_has_its_closed_form_spectrum():
    frequency, estimate = welch(TRIVARIATE.simulate(100_000, seed=0), 1.0, 128, detrend=False)
    ratio = relative_to(estimate, TRIVARIATE.spectrum(frequency))[1:-1]
    np.testing.assert_allclose(ratio - np.eye(3), 0, atol=0.12)


def test_the_real_simulator_refuses_continuous_filters(tmp_path):
    with refused("discrete filters"):
        simulate_file(tmp_path / "tdi.h5", replace(NOISE5A, filters="continuous"), 1, 0, fast=False)
