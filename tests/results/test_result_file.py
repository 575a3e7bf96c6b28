import hashlib
import json
import resource
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import arviz_stats
import h5py
import numpy as np
import pytest
import xarray as xr

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, QUICK, UNEQUAL_ARMS, refused
from lisanoise_psd.models.cholesky_splines import CholeskySplines
from lisanoise_psd.results.identity import FORMAT_VERSION
from lisanoise_psd.simulation.var import TRIVARIATE

DATA = Path(__file__).parents[1] / "data"
FREQUENCY = np.geomspace(1e-4, 0.1, 40)


@pytest.fixture
def saved(quick_fit, tmp_path):
    quick_fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["H0", "H1", "H2", "series"])
def test_a_saved_fit_loads_to_the_same_numbers(month, tmp_path, kind):
    fit = month.fits.get(kind) or lp.fit_series(TRIVARIATE.simulate(16_384, 0), recipe=QUICK)
    fit.save(str(tmp_path / "new" / "fit.nc"))
    loaded = lp.load_fit(str(tmp_path / "new" / "fit.nc"))
    for evaluate in (lp.Fit.spectrum, lp.Fit.band, lambda fit, f: fit.draws(f, 10)):
        np.testing.assert_array_equal(evaluate(loaded, FREQUENCY), evaluate(fit, FREQUENCY))
    for name in (
        "hypothesis",
        "recipe",
        "seed",
        "diagnostics",
        "provenance",
        "arms",
        "excised",
        "checks",
        "segments",
    ):
        assert getattr(loaded, name) == getattr(fit, name)


def test_the_file_says_how_it_was_made_and_from_what(saved, two_days):
    with xr.open_datatree(saved) as tree:
        attributes = tree.attrs
    assert (attributes["format_version"], attributes["seed"]) == (FORMAT_VERSION, 0)
    assert json.loads(attributes["recipe"])["draws"] == 50
    assert json.loads(attributes["versions"])["numpy"] == np.__version__
    checksum = hashlib.sha256(two_days.read().astype("<f8").tobytes()).hexdigest()
    assert json.loads(attributes["input"])["sha256"] == checksum


def test_arviz_reads_the_file_and_finds_our_diagnostics(saved, quick_fit):
    with xr.open_datatree(saved) as tree:
        r_hat, ess = arviz_stats.rhat(tree), arviz_stats.ess(tree)
        assert tree["sample_stats"].diverging.dims == ("chain", "draw")
    assert max(v.max() for v in r_hat.data_vars.values()) == pytest.approx(
        quick_fit.diagnostics.r_hat
    )
    assert min(v.min() for v in ess.data_vars.values()) == pytest.approx(
        quick_fit.diagnostics.ess_bulk
    )


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_still_evaluates_to_the_table_saved_with_it(version, tmp_path):
    path = DATA / f"fit-v{version}.nc"
    fit = lp.load_fit(path)
    with xr.open_dataset(path, group="spectrum") as table:
        frequency = table.frequency.values
        found = fit.spectrum(frequency), *fit.band(frequency)
        for name, matrices in zip(("estimate", "lower", "upper"), found, strict=True):
            expected = (table[f"{name}_real"] + 1j * table[f"{name}_imag"]).values
            np.testing.assert_allclose(matrices, expected, rtol=1e-7)
    fit.save(tmp_path / "again.nc")
    assert lp.load_fit(tmp_path / "again.nc").recipe == fit.recipe


def test_version_1_opens_with_the_settings_that_it_had():
    fit = lp.load_fit(DATA / "fit-v1.nc")
    assert not (fit.recipe.glitches or fit.recipe.lines or fit.recipe.refine_knots)
    assert (fit.checks, len(fit.lines), fit.orbits, len(fit.segments)) == ({}, 0, None, 1)
    assert fit.diagnostics.method == "nuts"
    np.testing.assert_array_equal(fit.spectrum(0.01, t=fit.time_range[1]), fit.spectrum(0.01))


def test_version_2_opens_with_all_that_it_added():
    fit = lp.load_fit(DATA / "fit-v2.nc")
    assert (len(fit.segments), len(fit.lines), len(fit.checks)) == (2, 1, 4)
    assert set(fit.cuts.reason) == {"NaN", "glitch"}
    assert fit.lines.frequency[0] == pytest.approx(0.015, abs=1e-5)
    np.testing.assert_allclose(fit.orbits.at(1e5), lp.Orbits.keplerian(4).at(1e5), rtol=1e-9)


def test_version_6_opens_with_its_budget_and_the_skys_swing():
    fit = lp.load_fit(DATA / "fit-v6.nc")
    np.testing.assert_allclose(fit.budget.level.iloc[:6], NOISE5A.oms, rtol=0.1)
    first, last = (fit.spectrum(2e-3, t=t, component="sky")[0, 0].real for t in fit.time_range)
    assert last > 1.5 * first


def test_version_7_opens_with_its_change_its_step_and_its_history():
    fit = lp.load_fit(DATA / "fit-v7.nc")
    assert fit.steps == pytest.approx([3000], abs=100)
    before, after = (fit.spectrum(0.2, t=t)[0, 0].real for t in (2800, 3200))
    assert after / before == pytest.approx(4, rel=0.2)
    assert len(fit.changes)


def test_version_8_opens_with_the_names_and_units_of_its_series():
    assert lp.load_fit(DATA / "fit-v8.nc")._state.observation.labels == (("x [mm]", "mm"),)


def test_version_9_opens_with_its_components_and_its_open_break():
    fit = lp.load_fit(DATA / "fit-v9.nc")
    assert list(fit.budget.index[12:]) == ["backlink", "heater"]
    level, lower, upper = fit.budget.loc["heater"].iloc[:3]
    assert lower < level < upper and level == pytest.approx(2, rel=0.2)
    lower, upper = fit.band(0.02, component="test_mass")
    assert upper[0, 0].real > 5 * lower[0, 0].real


def test_version_3_opens_with_the_design_that_suited_its_data():
    fit = lp.load_fit(DATA / "fit-v3.nc")
    spectrum = fit.spectrum(2e-4, basis="AET")
    gains = np.diag([1.001, 1, 0.9995])  # of X, Y and Z in the file's data
    a, t = np.array([-1, 0, 1]) / 2**0.5, np.ones(3) / 3**0.5
    assert spectrum[2, 0].real / spectrum[0, 0].real == pytest.approx(t @ gains @ a, rel=0.1)
    assert np.linalg.eigvalsh(spectrum)[0] < 1e-12 * spectrum[0, 0].real


def test_version_4_opens_with_its_model_and_two_channels():
    fit = lp.load_fit(DATA / "fit-v4.nc")
    assert fit._state.model == CholeskySplines(n_cross_basis=2, diagonal_design=True)
    truth = replace(NOISE5A, arms=UNEQUAL_ARMS).spectrum(0.01, basis="AE")
    np.testing.assert_allclose(fit.spectrum(0.01).diagonal(), truth.diagonal(), rtol=0.1)


@pytest.mark.slow
def test_version_4_keeps_its_straight_lines_in_a_refit():
    fit = lp.load_fit(DATA / "fit-v4.nc")
    assert (fit.recipe.restricted, fit.recipe.n_restricted_basis) == ("splines", 2)
    model = replace(NOISE5A, arms=UNEQUAL_ARMS)
    stepped = fit.refit(lp.synthesise(model, 2, seed=5).read(basis="AE"), draws=1, seed=0)
    truth = model.spectrum(0.01, basis="AE")
    np.testing.assert_allclose(stepped.spectrum(0.01).diagonal(), truth.diagonal(), rtol=0.15)


def test_version_5_opens_with_its_levels_stiffness_splits_and_arm_errors():
    state = lp.load_fit(DATA / "fit-v5.nc")._state
    variance, cross, _ = state.posterior.bases[1]
    assert state.model.cross_levels and (cross.size, cross.ramp) == (5, 0.1)
    assert len(state.posterior.log_stiffness[1][0]) == variance.size - 2
    np.testing.assert_allclose(np.median(state.splits), 0.045, atol=3e-3)
    assert len(state.geometry.loop_errors) == 3


@pytest.mark.parametrize("hypothesis", ["H0", "H1", "H2"])
@pytest.mark.parametrize("whiten", [True, False])
def test_the_model_of_an_earlier_version_is_worked_out(two_days, tmp_path, hypothesis, whiten):
    fit = lp.fit(
        two_days,
        hypothesis,
        replace(LAPLACE, whiten=whiten, restricted="splines", n_basis=10, n_bins=64, draws=4),
    )
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        del file.attrs["model"]
        file.attrs.update(format_version=3, hypothesis="a plug-in's")
    assert lp.load_fit(tmp_path / "fit.nc")._state.model == fit._state.model


@pytest.mark.slow
def test_a_kill_during_a_write_leaves_the_earlier_file_whole(saved):
    before = saved.read_bytes()
    program = (
        "import os, signal, sys, lisanoise_psd as lp; fit = lp.load_fit(sys.argv[1]);"
        "os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL); fit.save(sys.argv[1])"
    )
    assert subprocess.call([sys.executable, "-c", program, saved]) == -signal.SIGKILL
    assert saved.read_bytes() == before


def test_a_full_disk_leaves_the_earlier_file_whole(saved, quick_fit):
    before = saved.read_bytes()
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with refused("cannot write it"):
            quick_fit.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_saving_never_replaces_data(quick_fit, tdi_file):
    np.save(tdi_file.with_suffix(".npy"), [1.0])
    for path in (tdi_file, tdi_file.with_suffix(".npy")):
        with refused("holds other data"):
            quick_fit.save(path)
    assert len(lp.load_tdi(tdi_file)) == 86_400


def test_what_is_not_a_whole_fit_is_refused(saved, tdi_file):
    with refused("not a saved fit"):
        lp.load_fit(tdi_file)
    with h5py.File(saved, "r+") as file:
        del file["posterior/weights_theta_2_1_imag"]
    with refused("is damaged"):
        lp.load_fit(saved)
    with h5py.File(saved, "r+") as file:
        file.create_dataset("posterior/enormous", (10**12,), float, chunks=True)
    with refused("it declares 8,000"):
        lp.load_fit(saved)
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with refused("Upgrade lisanoise-psd"):
        lp.load_fit(saved)


def test_version_10_opens_with_its_glitches_and_version_2_with_its_cuts():
    origins = lp.load_fit(DATA / "fit-v10.nc").glitches.origin
    assert list(origins) == ["test_mass_12", "oms_31", "test_mass_21", "oms_23"]
    assert set(lp.load_fit(DATA / "fit-v2.nc").glitches.origin) == {"unknown"}
