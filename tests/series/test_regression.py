"""The regression, on Fourier amplitudes that are drawn with known coefficients."""

import numpy as np
import pytest
from scipy import stats

from lisanoise_psd.series.regression import Regression, Stretch

BINS, P, K = 640, 3, 4
TRUTH = np.array([1.0, -2.0, 0.5, 0.0])
MIXING = np.array([[1, 0, 0], [30, 1j, 0], [0.1, 0.2, 0.05]])


def normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def drawn(rng, truth=TRUTH, readout=0.0, sources=range(K), loudness=1.0):
    """Each regressor is one of the `sources`, through a transfer of its own."""
    sources = np.array(sources)
    shape = np.geomspace(1, 1e3, BINS)[:, None]
    transfer = normal(rng, BINS, P, K) * shape[..., None]
    signal, noise = (normal(rng, BINS, 1, K)[..., sources] for _ in range(2))
    return Stretch(
        data=(transfer * signal) @ truth + loudness * shape * normal(rng, BINS, P) @ MIXING.T,
        regressors=transfer * (signal + readout * noise),
        noise=readout * transfer,
        shared=sources[:, None] == sources,
        redundancy=1.0,
    )


def fitted(stretches, scale=10.0):
    total = Regression.empty(K, scale)
    for stretch in stretches:
        total = total.with_stretch(stretch)
    return total


@pytest.mark.parametrize("readout", [0.0, 0.5])
def test_the_errors_are_those_of_the_scatter_about_the_truth(readout):
    rng, chi_square, repeats = np.random.default_rng(0), 0.0, 100
    for _ in range(repeats):
        found = fitted(drawn(rng, readout=readout, sources=[0, 0, 1, 2]) for _ in range(2))
        error = found.coefficients().values - TRUTH
        chi_square += error @ np.linalg.solve(found.coefficients().covariance, error)
    assert 1e-3 < stats.chi2.cdf(chi_square, repeats * K) < 1 - 1e-3


def test_the_errors_are_nearly_those_of_least_squares_with_the_true_weights():
    stretch = drawn(np.random.default_rng(0))
    white = np.linalg.solve(MIXING, stretch.regressors) / np.geomspace(1, 1e3, BINS)[:, None, None]
    best = np.linalg.inv(2 * np.einsum("fpi,fpj->ij", white.conj(), white).real)
    ratio = np.sqrt(np.diag(fitted([stretch]).coefficients().covariance) / np.diag(best))
    assert np.all((ratio > 0.9) & (ratio < 1.6))  # the level changes 16-fold across a cell


def test_the_predictor_shrinks_by_the_regressors_share_of_noise():
    rng = np.random.default_rng(0)
    found = fitted(drawn(rng, readout=0.5) for _ in range(20))
    np.testing.assert_allclose(found.predictor(), TRUTH / (1 + 0.5**2), atol=0.03)
    np.testing.assert_allclose(found.coefficients().values, TRUTH, atol=0.03)


def test_a_loud_stretch_counts_for_nothing():
    rng = np.random.default_rng(0)
    loud, quiet = drawn(rng, loudness=1e4), drawn(rng)
    alone, together = (fitted(each).coefficients() for each in ([quiet], [loud, quiet]))
    assert np.all(np.abs(together.values - alone.values) < np.sqrt(np.diag(alone.covariance)))


def test_two_equal_regressors_leave_their_difference_open():
    stretch = drawn(np.random.default_rng(0), truth=np.array([0.0, 3.0, 1.0, 0.0]))
    stretch.regressors[..., 0] = stretch.regressors[..., 1]
    found = fitted([stretch]).coefficients()
    np.testing.assert_allclose(np.abs(found.open.T), [[0.5**0.5, 0.5**0.5, 0, 0]], atol=1e-6)
    np.testing.assert_allclose(found.values, [1.5, 1.5, 1, 0], atol=0.02)
    np.testing.assert_allclose(np.diag(found.covariance)[:2], 10.0**2 / 2, rtol=1e-3)


def test_regressors_that_explain_nothing_are_not_significant():
    rng = np.random.default_rng(0)
    assert not any(fitted([drawn(rng, truth=0 * TRUTH)]).is_significant() for _ in range(20))
    assert fitted([drawn(rng, truth=0.02 * TRUTH)]).is_significant()
    assert not Regression.empty(K, 1.0).is_significant()
