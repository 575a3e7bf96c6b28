"""The penalty that varies along a curve, and the knots and bins that follow narrow features."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import lisanoise_psd as lp
from helpers import LAPLACE, QUICK
from lisanoise_psd.evaluation import metrics
from lisanoise_psd.models import cholesky_splines
from lisanoise_psd.pspline import stiffness
from lisanoise_psd.pspline.basis import SplineBasis, uniform_basis
from lisanoise_psd.pspline.roughness import roughness_of

SIZE = 2**16


def series_with(spectrum, seed=0, size=SIZE):
    """Gaussian samples at 1 Hz whose one-sided matrix is `spectrum(f)`."""
    root = np.linalg.cholesky(spectrum(np.fft.rfftfreq(size)))
    white = np.random.default_rng(seed).standard_normal((*root.shape[:2], 2)).view(complex)
    return np.fft.irfft((root @ white)[..., 0] * np.sqrt(size) / 2, axis=0)


def coherent_peak(width):
    """Two white channels, whose PSDs show nothing of a coherence of 0.8 at 0.1 Hz."""

    def spectrum(f):
        coherence = 0.8j * np.exp(-(((f - 0.1) / width) ** 2) / 2)
        return np.moveaxis(np.array([[1 + 0 * f, coherence], [coherence.conj(), 1 + 0 * f]]), -1, 0)

    return spectrum


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_the_penalty_is_the_integral_of_stiffness_times_squared_curvature(degree):
    basis = SplineBasis(np.linspace(0, 1, 200) ** 1.3, degree)
    x = np.linspace(0, 1, 4001)
    weights = np.linalg.lstsq(basis.evaluate(x), np.sin(5 * x))[0]
    roughness = roughness_of(basis, whitened=False)
    exact = integrate.quad(lambda x: np.exp(3 * x) * (25 * np.sin(5 * x)) ** 2, 0, 1)[0]
    penalty = roughness.penalty(3 * roughness.position)
    assert weights @ penalty @ weights == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(("whitened", "free"), [(False, 2), (True, 1)])
def test_only_a_whitened_curve_pays_for_a_slope(whitened, free):
    roughness = roughness_of(uniform_basis(12, 3), whitened)
    penalty = roughness.penalty(roughness.even)
    assert (np.linalg.matrix_rank(penalty), roughness.n_free) == (12 - free, free)
    np.testing.assert_allclose(penalty.sum(1), 0, atol=1e-10 * penalty.max())


@pytest.mark.parametrize("whitened", [False, True])
def test_the_gradient_is_that_of_the_datas_marginal_density(whitened):
    rng, basis = np.random.default_rng(0), uniform_basis(9, 3)
    x = np.linspace(0, 1, 40)
    design, y = basis.evaluate(x), np.sin(7 * x) + 0.2 * rng.standard_normal(40)
    roughness, log = roughness_of(basis, whitened), rng.normal(-5, 1, 7)

    def density(log):
        prior = np.linalg.inv(roughness.penalty(log) + roughness.trend)
        return stats.multivariate_normal(cov=design @ prior @ design.T + np.eye(40) / 25).logpdf(y)

    data = stiffness.Gaussians(25 * (design.T @ design)[None], 25 * (y @ design)[None])
    (gradient,), _, _ = stiffness._scores(roughness, data, log[None])
    np.testing.assert_allclose(gradient, optimize.approx_fprime(log, density, 1e-3), atol=3e-3)


def test_a_curve_bends_at_a_peak_and_stays_straight_elsewhere():
    def spectrum(f):
        return (1 + 3 * np.exp(-(((f - 0.1) / 0.01) ** 2) / 2))[:, None, None]

    x, flat = series_with(spectrum), np.linspace(0.25, 0.5, 50)
    local, stiff = (
        lp.fit_series(x, recipe=replace(LAPLACE, smoothing=s)) for s in ("local", "global")
    )
    errors = [metrics.whitened_error(fit.spectrum(flat), spectrum(flat)) for fit in (local, stiff)]
    assert errors[0] < errors[1] / 2
    assert local.spectrum(0.1)[0, 0].real == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("width", [3e-3, 4e-4])  # Hz; a usual bin has 1e-3
def test_a_peak_in_the_coherence_alone_keeps_its_height(width):
    spectrum = coherent_peak(width)
    fit = lp.fit_series(series_with(spectrum, size=4 * SIZE), recipe=LAPLACE)
    assert fit.lines.empty
    assert fit.coherence(0.1)[0, 1] == pytest.approx(0.8, abs=0.1)
    assert fit.coherence(np.linspace(0.2, 0.5, 50))[:, 0, 1].max() < 0.03
    near = 0.1 + width * np.linspace(-3, 3, 31)
    assert metrics.coverage(*fit.band(near), spectrum(near)) > 0.7


@pytest.mark.slow
def test_bins_are_split_only_at_a_feature_and_stay_so_in_every_refit(tmp_path):
    x = series_with(coherent_peak(4e-4), size=4 * SIZE)
    lp.fit_series(x, recipe=LAPLACE).save(tmp_path / "fit.nc")
    fit = lp.load_fit(tmp_path / "fit.nc")
    assert len(fit._state.splits) > 10
    np.testing.assert_allclose(fit._state.splits, 0.1, atol=8e-3)
    white = series_with(coherent_peak(1e-9), 1, 4 * SIZE)
    assert lp.fit_series(white, recipe=LAPLACE)._state.splits == ()
    stepped, refitted = (fit.refit(white, draws=draws, seed=0) for draws in (1, None))
    for other in (stepped, refitted):
        np.testing.assert_array_equal(other._state.bins.count, fit._state.bins.count)
        assert other.coherence(0.1)[0, 1] < 0.25


@pytest.mark.parametrize("engine", ["laplace", "nuts"])
def test_gibbs_steps_keep_their_stiffness_until_the_data_gains_a_feature(engine):
    def peaked(f):
        return (1 + 3 * np.exp(-(((f - 0.1) / 0.02) ** 2) / 2))[:, None, None]

    flat = series_with(lambda f: np.ones((len(f), 1, 1)), size=SIZE // 8)
    fit = lp.fit_series(flat, recipe=QUICK, engine=engine)
    kept = fit.refit(1.01 * flat, draws=1)._state.posterior.log_stiffness
    np.testing.assert_array_equal(kept, fit._state.posterior.log_stiffness)
    x, f = series_with(peaked, size=SIZE // 8), np.array([0.05, 0.1, 0.3])
    steps = np.array([fit.refit(x, draws=1).spectrum(f).real for _ in range(12)])[2:]
    np.testing.assert_allclose(steps.mean(0), peaked(f), rtol=0.2)
    assert len(np.unique(steps[:, 1])) == len(steps)


def test_a_line_that_common_noise_hides_in_every_psd_is_found():
    rng, t = np.random.default_rng(0), np.arange(SIZE)
    x = 30 * rng.standard_normal((SIZE, 1)) + rng.standard_normal((SIZE, 2))
    assert lp.fit_series(x, recipe=LAPLACE).lines.empty
    x[:, 1] += 0.2 * np.sin(2 * np.pi * 0.2003 * t)  # under half of one periodogram's noise
    (line,) = lp.fit_series(x, recipe=LAPLACE).lines.itertuples()
    assert line.frequency == pytest.approx(0.2003, abs=2 / SIZE)


@pytest.mark.parametrize("delay", [3, 40, 400])
def test_a_coherence_whose_phase_turns_is_not_taken_for_lines(delay):
    rng = np.random.default_rng(delay)
    common = 30 * rng.standard_normal(SIZE + delay)
    x = np.column_stack([common[delay:], common[:-delay]]) + rng.standard_normal((SIZE, 2))
    assert lp.fit_series(x, recipe=replace(LAPLACE, refine_knots=False)).lines.empty


def test_white_noise_in_many_channels_gets_no_more_knots():
    x = np.random.default_rng(0).standard_normal((SIZE, 8))
    fit = lp.fit_series(x, recipe=replace(LAPLACE, log_share=0))
    assert fit._state.posterior.bases[0][0].size == fit.recipe.n_basis


def test_a_fit_of_many_channels_says_that_it_will_be_long_before_it_starts(monkeypatch, caplog):
    monkeypatch.setattr(cholesky_splines, "row_density", lambda *_: pytest.exit("it has started"))
    with pytest.raises(pytest.exit.Exception):
        lp.fit_series(np.random.default_rng(0).standard_normal((2000, 12)))
    assert "12 channels have 144 curves" in caplog.text
    assert 'engine="laplace"' in caplog.text
