"""A and E without T, against the true A-E block and against the fit of all three channels."""

import json
from dataclasses import replace

import artefacts
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import signal

import lisanoise_psd as lp
from helpers import DAY, FREQUENCY, LAPLACE, NOISE5A, TIANQIN, UNEQUAL_ARMS, refused, welch
from lisanoise_psd.evaluation.metrics import coverage, whitened_error
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.simulation.sources import add_binaries

ORBITS = lp.Orbits.keplerian(3)
UNEQUAL, MOVING = replace(NOISE5A, arms=UNEQUAL_ARMS), replace(NOISE5A, orbits=ORBITS)
TO_AE = np.array([[-1, 0, 1], [1, -2, 1]]) / np.sqrt([[2], [6]])


def pair(xyz, dt=2.0, **options):
    return lp.TDI(xyz @ TO_AE.T, dt, basis="AE", **options)


def noise(model, days=2):
    return lp.synthesise(model, days, seed=1).read()


def used(fit, top=0.1):
    f = np.linspace(fit.frequency_range[0], min(fit.frequency_range[1], top), 300)
    return f[outside(f, fit.excised)]


def error_of(fit, model, top=0.1):
    f = used(fit, top)
    return whitened_error(fit.spectrum(f), TO_AE @ model.spectrum(f) @ TO_AE.T)


@pytest.fixture(scope="module")
def ae(two_days):
    return pair(two_days.read())


@pytest.fixture(scope="module")
def compared(ae):
    return lp.compare(ae, NOISE5A, recipe=LAPLACE)


@pytest.fixture(scope="module")
def fit(compared):
    return compared.fits["H2"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "arms", "gaps"),
    [
        (NOISE5A, None, True),
        (UNEQUAL, UNEQUAL_ARMS, True),
        (UNEQUAL, None, False),
        (MOVING, ORBITS, False),
        (MOVING, None, False),
    ],
)
def test_a_and_e_alone_give_the_block_of_the_three_channel_fit(model, arms, gaps):
    xyz = noise(model, 3)
    if gaps:
        artefacts.add_gaps(xyz, 2.0, np.random.default_rng(0))
    two, three = (
        lp.fit(tdi, "H2", LAPLACE) for tdi in (pair(xyz, arms=arms), lp.TDI(xyz, 2.0, arms=arms))
    )
    f, t = used(two), 1.5 * DAY
    assert len(f) > 270
    assert coverage(*three.band(f, basis="AE", t=t), two.spectrum(f, t=t)) > 0.9
    truth = TO_AE @ model.spectrum(f, t=t) @ TO_AE.T
    assert whitened_error(two.spectrum(f, t=t), truth) < 0.05
    assert coverage(*two.band(f, t=t), truth) > 0.75


@pytest.mark.parametrize("generation", [1.5, 2])
def test_each_arm_is_found_and_wrong_ones_are_refused(generation):
    xyz = noise(replace(UNEQUAL, generation=generation))
    found = lp.fit(pair(xyz), "H0", LAPLACE)
    assert found.provenance["generation"] == generation
    np.testing.assert_allclose(found.arms, UNEQUAL_ARMS, atol=0.012)
    for wrong in (np.mean(UNEQUAL_ARMS), (8.28, 8.33, 8.37, 8.37, 8.33, 8.28)):
        with refused("disagree with the data's nulls"):
            lp.fit(pair(xyz, arms=wrong), "H0", LAPLACE)


@pytest.mark.parametrize(
    "model", [TIANQIN, replace(NOISE5A, arms=10.007), replace(NOISE5A, foreground=1000)]
)
def test_other_missions_and_a_loud_foreground_keep_the_whole_band(model, caplog):
    found = lp.fit(pair(noise(model)), "H2", LAPLACE)
    assert found.frequency_range == (1e-4, 0.1)
    assert found.arms == pytest.approx(model.arms, rel=1e-3)
    assert error_of(found, model) < 0.07
    assert "filtered" not in caplog.text


@pytest.mark.slow
def test_filters_are_found_and_a_crowd_of_binaries_is_none(two_days, caplog):
    crowded = two_days.read().copy()
    add_binaries(crowded, NOISE5A, 1000, np.random.default_rng(0))
    lp.fit(pair(crowded), "H0", LAPLACE)
    assert "filtered" not in caplog.text
    notched = signal.lfilter(*signal.iirnotch(0.01, 10, fs=0.5), two_days.read(), axis=0)
    assert not outside(np.array([0.01]), lp.fit(pair(notched), "H0", LAPLACE).excised)
    low = signal.sosfilt(signal.butter(12, 0.02, fs=0.5, output="sos"), two_days.read(), axis=0)
    assert error_of(lp.fit(pair(low), "H2", LAPLACE), NOISE5A, 0.015) < 0.12


def test_any_fit_and_any_model_gives_the_block(laplace_fit):
    for source in (laplace_fit, NOISE5A):
        block = source.spectrum(FREQUENCY, basis="AE")
        np.testing.assert_allclose(block, TO_AE @ source.spectrum(FREQUENCY) @ TO_AE.T, rtol=1e-8)
    inverse, log_determinant = laplace_fit.inverse(FREQUENCY, basis="AE")
    block = laplace_fit.spectrum(FREQUENCY, basis="AE")
    np.testing.assert_allclose(inverse, np.linalg.inv(block), rtol=1e-8)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(block)[1])


def test_what_needs_t_is_refused(fit, tmp_path):
    axes = Figure().subplots()
    for call in (
        lambda: fit.spectrum(FREQUENCY, basis="XYZ"),
        lambda: fit.coherence(FREQUENCY, basis="AET"),
        lambda: fit.plot("AT", ax=axes),
        lambda: fit.export(tmp_path / "a.h5", "mojito"),
    ):
        with refused("only A and E, without T"):
            call()
    assert fit.plot(ax=axes).get_ylabel() == r"$S_\mathrm{AA}$ (Hz²/Hz)"


@pytest.mark.slow
def test_a_saved_fit_whitens_refits_and_steps(fit, ae, two_days, tmp_path):
    fit.save(tmp_path / "a.nc")
    loaded = lp.load_fit(tmp_path / "a.nc")
    np.testing.assert_array_equal(loaded.spectrum(FREQUENCY), fit.spectrum(FREQUENCY))
    white = loaded.whiten(ae)
    f, matrix = welch(white[np.isfinite(white[:, 0])], 2.0, 1024)
    np.testing.assert_allclose(matrix[(f > 2e-3) & (f < 0.028)].mean(0) / 4, np.eye(2), atol=0.04)
    for residual in (ae.read(), two_days):
        again = loaded.refit(residual).spectrum(FREQUENCY)
        assert whitened_error(again, fit.spectrum(FREQUENCY)) < 0.01
    step = loaded.refit(2.0 * np.fft.rfft(ae.read(), axis=0), draws=1, seed=0)
    assert error_of(step, NOISE5A) < 0.08
    with refused("matches the fit as E, A"):
        loaded.refit(ae.read()[:, ::-1])


@pytest.mark.slow
def test_the_paper_recipe_and_segments_take_two_channels(ae):
    assert error_of(lp.fit(ae, "H2", LAPLACE, every="1d"), NOISE5A) < 0.06
    assert lp.fit(ae, "H2", "paper", engine="laplace").spectrum([0.01]).shape == (1, 2, 2)


def test_the_verdict_and_the_scores_are_of_a_and_e(compared):
    assert compared.verdict.sentence.startswith("Use H2: A and E are correlated")
    assert compared.table.whitened_error["H2"] < compared.table.whitened_error["H0"]


@pytest.mark.slow
def test_fits_with_and_without_t_are_shown_in_a_and_e(fit, laplace_fit, tmp_path):
    mixed = lp.compare({"S_AA": fit, "three": laplace_fit}, NOISE5A)
    assert mixed.table.rise["three"] == pytest.approx(mixed.table.rise["S_AA"], rel=0.3)
    np.testing.assert_allclose(np.median(mixed.snr_factors(FREQUENCY)["S_AA"], 0), 1, atol=0.02)
    text = mixed.report(tmp_path / "report.html").read_text("utf-8")
    assert (
        text.count("<img") == (4 + 2) + 3 + 4 + 2 + 1 + 1
    )  # the difference and the sensitivity first
    assert "Δ<sub>PSD</sub>" in text
    assert "<sub>AA</sub>" not in text  # a user's label
    assert (
        text.index("whitened error") < text.index("<h2>Residual checks") < text.index("<h2>Scores")
    )


@pytest.mark.parametrize("three", [False, True])
def test_the_exports_hold_the_block(fit, laplace_fit, three, tmp_path):
    source, options = (laplace_fit, {"basis": "AE"}) if three else (fit, {})
    block = source.spectrum(FREQUENCY, basis="AE", units="fractional")
    for kind in ("lisatools", "glass", "glass-psd", "csv"):
        source.export(tmp_path / kind, kind, f=FREQUENCY, **options)
    source.export(tmp_path / "enchilada", "enchilada", n_samples=1000, **options)
    power = np.einsum("fii->fi", block).real
    np.testing.assert_allclose(np.loadtxt(tmp_path / "glass")[:, 1:], power)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "glass-psd")[:, 1:], power / 2)
    cross = source.spectrum(FREQUENCY, basis="AE")[:, 0, 1]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "csv").S_AE_imag, cross.imag)
    with np.load(tmp_path / "lisatools") as file:
        np.testing.assert_allclose(file["S"], np.moveaxis(block.real, 0, -1))
    with np.load(tmp_path / "enchilada") as file:
        assert (file["covariance"].shape, file["basis"]) == ((2, 2, 501), "AE")


@pytest.mark.slow
def test_the_commands_keep_a_and_e_of_a_file_that_has_all_three(run, tdi_file, fit):
    code, out, _ = run("inspect", tdi_file, "--basis", "AE", "--json")
    assert (code, json.loads(out)["channels"]) == (0, ["A", "E"])
    code, out, _ = run("fit", tdi_file, "--basis", "AE", "--engine", "laplace", "--json")
    assert (code, json.loads(out)["fits"]["H2"]["basis"]) == (0, "AE")
    assert whitened_error(lp.load_fit("H2.nc").spectrum(FREQUENCY), fit.spectrum(FREQUENCY)) < 0.01


def test_a_refit_doubts_two_columns_that_are_not_a_and_e(two_days, caplog):
    fit = lp.fit(lp.TDI(two_days.read(basis="AE"), 2.0, basis="AE"), recipe=LAPLACE)
    fit.refit(two_days.read(basis="AE"), draws=1)
    assert "read as A and E" not in caplog.text
    for _ in range(2):
        fit.refit(two_days.read()[:, :2], draws=1)
    assert caplog.text.count("as two of X, Y and Z are") == 1


def test_nulls_that_a_and_e_place_only_roughly_get_a_warning(caplog):
    lp.prepare(pair(noise(replace(NOISE5A, arms=(8.3, 8.1, 8.5, 8.5, 8.1, 8.3)))))
    assert "without T, the nulls are placed only to" in caplog.text
