from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import NOISE5A, UNEQUAL_ARMS, refused, relative_to, welch
from lisanoise_psd.instrument import nulls
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.simulation import simulator
from lisanoise_psd.simulation.simulated_file import simulate_file
from lisanoise_psd.simulation.sources import add_binaries, add_mergers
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


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_the_galaxy_has_the_published_spectrum_and_swing():
    model, f = replace(NOISE5A, galaxy=1.0), np.array([1e-3])

    def galaxy(basis, t=None, builder="analytic"):
        view = {"basis": basis, "units": "fractional"}
        return (model.spectrum(f, t=t, builder=builder, **view) - NOISE5A.spectrum(f, **view))[
            0
        ].real

    x = 2 * np.pi * 8.3e-3
    response = 0.3 * 16 * (x * np.sin(x)) ** 2 * 4 * np.sin(2 * x) ** 2
    assert galaxy("XYZ")[0, 0] / response == pytest.approx(7.96e-38, rel=0.01, abs=0)
    swing = (
        np.array([galaxy("AET", t) for t in np.arange(0, 365, 5) * 86_400.0]) / galaxy("AET")[0, 0]
    )
    assert (swing[:, 0, 0].min(), swing[:, 0, 0].max()) == pytest.approx((0.25, 1.74), abs=0.02)
    assert 0.05 < np.abs(swing[:, 0, 1] / np.sqrt(swing[:, 0, 0] * swing[:, 1, 1])).max() < 0.11
    np.testing.assert_allclose(galaxy("XYZ", 1e7, "segwo"), galaxy("XYZ", 1e7), rtol=1e-6)
    with refused("galaxy, in years"):
        replace(NOISE5A, galaxy=0.01)


def test_the_synthesised_galaxy_swings_as_its_model_does():
    model = replace(NOISE5A, galaxy=1.0, fs=0.02, filters="continuous")
    samples, length = lp.synthesise(model, 140, seed=0).read(), 20 * 1728
    for start in (0, len(samples) - 3 * length):
        f, estimate = welch(samples[start : start + length], 50.0, 1024)
        band = (f > 1e-3) & (f < 3e-3)
        truth = model.spectrum(f[band], t=50.0 * (start + length / 2))
        np.testing.assert_allclose(relative_to(estimate[band], truth).mean(0), np.eye(3), atol=0.08)


@pytest.mark.parametrize("kind", ["binary", "merger"])
def test_a_source_has_the_signal_to_noise_ratio_that_it_should(kind):
    model, rng = replace(NOISE5A, fs=0.1, filters="continuous"), np.random.default_rng(4)
    samples = np.zeros((60 * 8640, 3))
    if kind == "binary":
        add_binaries(samples, model, 1, rng, np.array([2000.0]))
    else:
        ((t, _),) = add_mergers(samples, model, 1, rng)
        assert abs(np.abs(samples[:, 0]).argmax() * 10 - t) < 2000
    f = np.fft.rfftfreq(len(samples), 10.0)
    band = (f > 1e-4) & (f < 0.049)
    dft = 10 * np.fft.rfft(samples, axis=0)[band]
    weighted = np.linalg.solve(model.spectrum(f[band]), dft[..., None])[..., 0]
    assert np.sqrt(4 * f[1] * np.vdot(dft, weighted).real) == pytest.approx(2000, rel=0.03)


@pytest.mark.slow
def test_simulate_adds_the_sky_to_the_same_noise(run):
    flags = "simulate", "--fast", "--days", 2, "--galaxy", 1
    assert run(*flags, "--out", "plain.h5")[0] == 0
    assert run(*flags, "--binaries", 20, "--mergers", 1, "--out", "loud.h5")[0] == 0
    plain, loud = (lp.load_tdi(name).read() for name in ("plain.h5", "loud.h5"))
    f, added = welch(loud - plain, 2.0, 4096)
    ratio = added[1:, 0, 0].real / NOISE5A.spectrum(f[1:])[:, 0, 0].real
    assert ratio.max() > 10 and np.median(ratio[f[1:] > 0.1]) < 1e-6
