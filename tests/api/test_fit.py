import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import lisanoise_psd as lp
from helpers import FREQUENCY, NOISE5A, QUICK, UNEQUAL_ARMS, assert_close, refused, welch
from lisanoise_psd.inference import nuts_kernel, split_nuts
from lisanoise_psd.instrument.nulls import null_frequencies


@pytest.fixture(scope="module")
def unequal():
    return lp.synthesise(replace(NOISE5A, arms=UNEQUAL_ARMS), 7, seed=2)


@pytest.fixture(scope="module")
def unequal_fit(unequal):
    return lp.fit(unequal, "H2", QUICK)


@pytest.mark.slow
def test_h0_is_diagonal_in_aet(month, unequal):
    for fit in (month.fits["H0"], lp.fit(unequal, "H0", QUICK)):
        assert not np.any(fit.draws(FREQUENCY, 5, basis="AET") * (1 - np.eye(3)))


@pytest.mark.slow
def test_unequal_arms_are_found_and_fitted(unequal_fit):
    truth = replace(NOISE5A, arms=UNEQUAL_ARMS).spectrum(FREQUENCY[10:])
    assert_close(unequal_fit.spectrum(FREQUENCY[10:]), truth, 0.2)


@pytest.mark.slow
@given(st.lists(st.floats(1e-4, 0.1), min_size=1, max_size=20), st.sampled_from(["XYZ", "AET"]))
def test_the_spectrum_is_positive_definite_even_in_a_null(quick_fit, unequal_fit, frequency, basis):
    for fit in (quick_fit, unequal_fit):
        f = np.concatenate([frequency, null_frequencies(fit.arms, 2, 0.1)])
        for matrices in (fit.spectrum(f, basis=basis), fit.draws(f, 3, basis=basis)):
            np.testing.assert_array_equal(matrices, matrices.conj().swapaxes(-1, -2))
            assert np.linalg.eigvalsh(matrices).min() > 0


@pytest.mark.slow
def test_the_same_seed_gives_the_same_fit_and_another_does_not(two_days, quick_fit):
    again, other = lp.fit(two_days, "H2", QUICK, seed=0), lp.fit(two_days, "H2", QUICK, seed=1)
    np.testing.assert_array_equal(again.draws(FREQUENCY, 20), quick_fit.draws(FREQUENCY, 20))
    assert not np.array_equal(other.draws(FREQUENCY, 20), quick_fit.draws(FREQUENCY, 20))


@pytest.mark.slow
@settings(max_examples=4)
@given(st.floats(-25, 10), st.sampled_from(["Hz", "fractional"]), st.sampled_from(["XYZ", "AET"]))
def test_the_fit_does_not_depend_on_units_scale_or_basis(
    two_days, quick_fit, exponent, units, basis
):
    scale = 10.0**exponent
    tdi = lp.TDI(scale * two_days.read(units=units, basis=basis), 2.0, units, basis=basis)
    found = lp.fit(tdi, "H2", QUICK).spectrum(FREQUENCY, units="Hz") / scale**2
    assert_close(found, quick_fit.spectrum(FREQUENCY), 1e-3)


def test_float32_fractional_data_does_not_underflow(two_days, quick_fit):
    tdi = lp.TDI(two_days.read(units="fractional").astype(np.float32), 2.0, "fractional")
    found = lp.fit(tdi, "H2", QUICK).spectrum(FREQUENCY[10:]) * 2.816e14**2
    assert_close(found, quick_fit.spectrum(FREQUENCY[10:]), 0.02)


def test_wrong_units_get_a_warning(two_days, caplog):
    lp.fit(lp.TDI(two_days.read(), 2.0, "fractional"), "H0", QUICK)
    assert "Check that its units are really 'fractional'" in caplog.text


def test_a_loud_transient_does_not_reach_the_fit(two_days, quick_fit):
    samples = np.vstack([np.random.default_rng(0).standard_normal((60, 3)), two_days.read()])
    fit = lp.fit(lp.TDI(samples, 2.0), "H2", QUICK)
    assert 60 <= fit.provenance["input"]["first_used"] < 200
    assert_close(fit.spectrum(FREQUENCY), quick_fit.spectrum(FREQUENCY), 0.1)


@pytest.mark.slow
def test_all_of_the_data_counts_not_only_whole_weeks():
    samples = lp.synthesise(NOISE5A, 17, seed=0).read()
    samples[14 * 43_200 :] *= 2
    fit = lp.fit(lp.TDI(samples, 2.0), "H0", QUICK)
    power = np.trace(fit.spectrum(0.02)).real / np.trace(NOISE5A.spectrum(0.02)).real
    assert power == pytest.approx((14 + 3 * 4) / 17, rel=0.06)


def test_bands_are_quantiles_of_the_draws(quick_fit):
    draws = quick_fit.draws(FREQUENCY, 200, basis="AET")
    lower, upper = quick_fit.band(FREQUENCY, 0.8, basis="AET")
    for part in (np.real, np.imag):
        expected = np.quantile(part(draws), [0.1, 0.9], axis=0)
        np.testing.assert_allclose([part(lower), part(upper)], expected, rtol=1e-9)


@pytest.mark.slow
def test_coherence_is_the_normalised_magnitude(month):
    truth = NOISE5A.spectrum(0.02, basis="AET")
    expected = np.abs(truth) / np.sqrt(np.outer(truth.diagonal(), truth.diagonal()).real)
    np.testing.assert_allclose(month.fits["H2"].coherence(0.02, basis="AET"), expected, atol=0.02)


def test_shapes_follow_the_frequencies(quick_fit):
    assert quick_fit.spectrum(0.01).shape == (3, 3)
    assert quick_fit.spectrum([]).shape == (0, 3, 3)
    assert quick_fit.draws(FREQUENCY, 7, t=100.0).shape == (7, 50, 3, 3)
    assert quick_fit.band(FREQUENCY.reshape(5, 10))[0].shape == (5, 10, 3, 3)


def test_a_smaller_eta_widens_the_bands(two_days, quick_fit):
    tempered = lp.fit(two_days, "H2", replace(QUICK, eta=0.25))
    wide, narrow = (
        np.subtract(*fit.band(FREQUENCY))[:, 0, 0].real for fit in (tempered, quick_fit)
    )
    assert 1.5 < np.median(wide / narrow) < 2.1


@pytest.mark.slow
def test_laplace_bands_are_as_wide_as_those_of_nuts(month):
    nuts = month.fits["H2"]
    laplace = lp.fit(lp.synthesise(NOISE5A, 28, seed=0), engine="laplace")
    exact, found = (np.subtract(*fit.band(FREQUENCY)).real for fit in (nuts, laplace))
    assert np.mean(found / exact) == pytest.approx(1, abs=0.03)
    assert np.abs((laplace.spectrum(FREQUENCY) - nuts.spectrum(FREQUENCY)).real / exact).max() < 0.1
    assert laplace.diagnostics.approximate


@pytest.mark.slow
def test_the_laplace_engine_never_loads_jax():
    program = (
        "import sys, lisanoise_psd as lp;"
        "lp.fit(lp.synthesise(lp.NoiseModel(), 1), engine='laplace'); print('jax' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"


@pytest.mark.slow
def test_one_compiled_sampler_serves_all_rows(two_days):
    compiled = len(split_nuts._advance.by_shape)
    lp.fit(two_days, "H2", replace(QUICK, n_basis=11, refine_knots=False))
    assert len(split_nuts._advance.by_shape) == compiled + 1


@pytest.mark.slow
def test_a_second_fit_of_other_data_compiles_nothing(month, monkeypatch):
    traces = []
    monkeypatch.setattr(
        nuts_kernel, "_safe", lambda step, safe=nuts_kernel._safe: traces.append(1) or safe(step)
    )
    compiled = len(split_nuts._advance.by_shape)
    other = lp.synthesise(replace(NOISE5A, arms=8.339), 28, seed=5).read()
    other[500_000:500_100] = np.nan
    lp.fit(lp.TDI(other, 2.0), "H2", QUICK)
    assert (traces, len(split_nuts._advance.by_shape)) == ([], compiled)


def test_the_inverse_and_log_determinant_are_those_of_the_spectrum(laplace_fit):
    for options in ({}, {"basis": "AET", "units": "fractional"}):
        inverse, log_determinant = laplace_fit.inverse(FREQUENCY, **options)
        spectrum = laplace_fit.spectrum(FREQUENCY, **options)
        np.testing.assert_allclose(inverse @ spectrum - np.eye(3), 0, atol=1e-7)
        np.testing.assert_allclose(log_determinant, np.linalg.slogdet(spectrum)[1], atol=1e-7)


@pytest.mark.slow
def test_a_whitened_record_is_white_and_uncorrelated_in_the_band(week, week_fit):
    other = lp.synthesise(NOISE5A, 16, seed=9).read(units="fractional")
    other[400_000:400_050] = np.nan
    white = week_fit.whiten(lp.TDI(other, 2.0, "fractional"))
    assert white.shape == other.shape
    assert np.isnan(white[400_000:400_050]).all()
    frequency, matrix = welch(white[20_000:390_000], 2.0, 2**14)
    for low, high, tolerance in ((2e-4, 2e-3, 0.15), (2e-3, 0.028, 0.04), (0.065, 0.088, 0.04)):
        mean = matrix[(frequency > low) & (frequency < high)].mean(0)
        np.testing.assert_allclose(mean / 4, np.eye(3), atol=tolerance)
    assert np.abs(matrix[frequency > 0.11]).max() < 1e-3
    for size in (3000, 20_000):  # the band is 0.4 of all frequencies, and a short record has less
        variance = np.nanvar(week_fit.whiten(lp.TDI(week.read(0, size), 2.0)), axis=0)
        assert np.all((variance > 0.25) & (variance < 0.45))


def test_a_fit_shows_itself_in_a_notebook(laplace_fit):
    assert "TDI 2 with arms of 8." in laplace_fit._repr_html_()
    axes = Figure().subplots()
    assert laplace_fit.plot("AA", ax=axes, color="red") is axes
    frequency, drawn = axes.lines[0].get_data()
    shown = np.isfinite(frequency)
    np.testing.assert_allclose(
        drawn[shown], laplace_fit.spectrum(frequency[shown], basis="AET")[:, 0, 0].real
    )
    with refused("entry is 'XA'"):
        laplace_fit.plot("XA", ax=axes)


def test_short_chains_are_not_called_converged(quick_fit):
    assert not quick_fit.diagnostics.converged
    assert "NOT CONVERGED" in repr(quick_fit)


@pytest.mark.slow
def test_a_fit_leaves_jax_in_single_precision():
    program = (
        "import jax, numpy as np, lisanoise_psd as lp;"
        "x = np.random.default_rng(0).standard_normal(200);"
        "fit = lp.fit_series(x, recipe=lp.Recipe(draws=10));"
        "print(jax.numpy.ones(1).dtype, fit.spectrum(0.1).dtype)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.split() == ["float32", "complex128"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit: fit.spectrum([0.01, 0.2]), "0.2 Hz is outside the fitted band"),
        (lambda fit: fit.band(5e-5), "outside the fitted band"),
        (lambda fit: fit.coherence(np.nan), "outside the fitted band"),
        (lambda fit: fit.spectrum("low"), "not numeric"),
        (lambda fit: fit.spectrum(0.01, basis="ABC"), "basis is 'ABC'"),
        (lambda fit: fit.spectrum(0.01, units="m"), "units is 'm'"),
        (lambda fit: fit.spectrum(0.01, t=1e9), "within the data"),
        (lambda fit: fit.band(0.01, 90), "level is 90"),
        (lambda fit: fit.draws(0.01, 201), "from 1 to 200"),
    ],
)
def test_a_bad_question_is_refused(quick_fit, call, cause):
    with refused(cause):
        call(quick_fit)


def test_a_drift_does_not_reach_the_fit(two_days, quick_fit):
    samples = two_days.read()
    samples += np.outer(np.linspace(0, 1, len(samples)), [1, -0.5, 0.3]) * samples.std()
    found = lp.fit(lp.TDI(samples, 2.0), "H2", QUICK).spectrum(FREQUENCY)
    assert_close(found, quick_fit.spectrum(FREQUENCY), 1e-3)
