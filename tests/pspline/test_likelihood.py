import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

import lisanoise_psd as lp
from helpers import periodogram, random_spectra
from lisanoise_psd.inference.gaussians import Gaussians
from lisanoise_psd.pspline.banded import BandedCurves
from lisanoise_psd.pspline.basis import SplineBasis, uniform_basis, uniform_levels
from lisanoise_psd.pspline.cholesky import curves_of, regression, root_of
from lisanoise_psd.pspline.potential import differentiable_log_likelihood
from lisanoise_psd.pspline.prior import curve_prior
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells, local_average

LENGTH, N_BLOCKS, DT = 64, 3, 2.0
N_FINE = LENGTH // 2 - 1


def dense_whittle(rows, dft):
    """Σ −log det S − dᴴ S⁻¹ d over every block and frequency, with S built as the paper does."""
    p = len(rows)
    unit = jnp.tile(jnp.eye(p, dtype=complex), (N_FINE, 1, 1))
    for j, row in enumerate(rows):
        for column in range(j):
            unit = unit.at[:, j, column].set(-(row[1 + 2 * column] + 1j * row[2 + 2 * column]))
    precision = jnp.exp(-jnp.stack([row[0] for row in rows], 1))
    spectrum = jnp.linalg.inv(unit.conj().swapaxes(1, 2) @ (precision[:, :, None] * unit))
    quadratic = jnp.einsum("bfi,fij,bfj->", dft.conj(), jnp.linalg.inv(spectrum), dft)
    return -len(dft) * jnp.linalg.slogdet(spectrum)[1].sum() - quadratic.real


@pytest.mark.slow
@pytest.mark.parametrize(("p", "n_bins", "eta"), [(1, 31, 1), (3, 31, 1), (4, 31, 0.5), (3, 5, 1)])
def test_likelihood_and_gradient_equal_the_dense_whittle_sum(p, n_bins, eta):
    rng = np.random.default_rng(0)
    samples = rng.standard_normal((N_BLOCKS * LENGTH, p)) @ rng.standard_normal((p, p))
    dft = np.fft.rfft(samples.reshape(N_BLOCKS, LENGTH, p), axis=1)[:, 1:-1] * np.sqrt(
        2 * DT / LENGTH
    )
    fine = periodogram(samples, DT, LENGTH)
    axis = FrequencyAxis(fine.frequency[0] / 2, fine.frequency[-1] + fine.frequency[0] / 2, 0.0)
    bins = fine.coarse_grained(axis, n_bins).scaled(eta)
    bin_of = ((np.arange(N_FINE) + 0.5) * n_bins / N_FINE).astype(int)
    rows = [0.3 * rng.standard_normal((1 + 2 * j, n_bins)) for j in range(p)]

    def ours(rows):
        return sum(
            differentiable_log_likelihood(regression(bins, j, j), r[0], r[1:])
            for j, r in enumerate(rows)
        )

    def dense(rows):
        return eta * dense_whittle([row[:, bin_of] for row in rows], dft)

    with jax.enable_x64(True):
        found, expected = (jax.jit(jax.value_and_grad(f))(rows) for f in (ours, dense))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9)


def test_the_gradient_with_respect_to_the_data_raises():
    bins = Cells(np.arange(1.0, 5.0), random_spectra(np.random.default_rng(0), 4, 2), np.ones(4))
    with pytest.raises(NotImplementedError, match="no gradient with respect to the data"):
        jax.grad(differentiable_log_likelihood)(
            regression(bins, 1, 1), jnp.zeros(4), jnp.ones((2, 4))
        )


@given(st.integers(0, 2**32 - 1), st.integers(1, 6))
def test_any_curves_give_a_positive_definite_matrix(seed, p):
    rng = np.random.default_rng(seed)
    root = root_of([rng.standard_normal((1 + 2 * j, 20)) for j in range(p)])
    assert np.linalg.eigvalsh(root @ root.conj().swapaxes(1, 2)).min() > 0


@given(st.integers(0, 2**32 - 1), st.integers(1, 6))
def test_matrices_survive_the_trip_through_curves(seed, p):
    spectra = random_spectra(np.random.default_rng(seed), 10, p)
    root = root_of(curves_of(spectra))
    np.testing.assert_allclose(root @ root.conj().swapaxes(1, 2), spectra, atol=1e-10)


def test_coarse_bins_keep_the_sums_and_their_number():
    frequency = np.arange(1.0, 101.0)
    fine = Cells(frequency, frequency[:, None, None] + 0j, np.full(100, 2.0))
    bins = fine.coarse_grained(FrequencyAxis(1.0, 100.0, 1.0), 40)
    assert len(bins.count) == 40
    assert (bins.count == 0).any()
    assert (bins.count.sum(), bins.total.sum()) == (200, 5050)
    # A spectrum that is linear in frequency is unbiased at the bins' centres.
    np.testing.assert_allclose(bins.total[:, 0, 0], bins.count * bins.frequency / 2)


def test_the_local_average_of_single_periodograms_is_positive_definite():
    dft = np.random.default_rng(0).standard_normal((60, 6)).view(complex)
    count = (np.arange(60) % 20 < 12).astype(float)
    total = count[:, None, None] * dft[:, :, None] * dft[:, None].conj()
    average = local_average(Cells(np.arange(1.0, 61.0), total, count), 12)
    assert np.linalg.eigvalsh(average).min() > 0.05


@pytest.mark.parametrize("n_regressors", [1, 2, 7])
@pytest.mark.parametrize("layout", ["shared", "own knots", "levels", "lines"])
def test_the_banded_posterior_of_theta_is_the_dense_one(n_regressors, layout):
    rng, position, n_terms = np.random.default_rng(0), np.linspace(0, 1, 90), 2 * n_regressors
    bins = Cells(position, random_spectra(rng, 90, n_regressors + 1), np.ones(90))
    data, weight = regression(bins, n_regressors, n_regressors), rng.uniform(1, 2, 90)
    own = [SplineBasis(np.linspace(0, 1, 36) ** rng.uniform(0.8, 1.2), 3) for _ in range(n_terms)]
    shared = {"shared": own[0], "levels": uniform_levels(21), "lines": uniform_basis(2, 3)}
    bases = [shared[layout]] * n_terms if layout in shared else own
    designs = [basis.evaluate(position) for basis in bases]
    near = rng.normal(0, 100, bases[0].size)
    each = [curve_prior(basis).banded(rng.uniform(1e-4, 1e-3), near) for basis in bases]
    priors = Gaussians(*map(np.array, zip(*each, strict=True)))
    curves, spread = BandedCurves(designs, max(bases[0].degree, 1)).posterior(data, weight, priors)

    lift = linalg.block_diag(*designs).reshape(n_terms, 90, -1)
    precision = np.einsum("lbi,lmb,mbj->ij", lift, weight * data.gram, lift, optimize=True)
    covariance = np.linalg.inv(precision + linalg.block_diag(*priors.precision))
    mean = covariance @ (
        np.einsum("lbi,lb->i", lift, weight * data.cross) + priors.linear_term.ravel()
    )
    np.testing.assert_allclose(curves, lift @ mean, atol=1e-8)
    expected = np.einsum("lbi,mbi,lmb->b", lift @ covariance, lift, data.gram)
    np.testing.assert_allclose(spread, expected, rtol=1e-7)


def test_the_pilot_converges_where_theta_is_far_beyond_its_priors_trend():
    w = np.random.default_rng(0).standard_normal((4096, 3))
    steep = signal.sosfilt(signal.butter(3, 0.1, output="sos"), w[:, 0]) + 1e-5 * w[:, 2]
    x = np.c_[steep, w[:, 0] + 0.1 * w[:, 1]]
    assert lp.fit_series(x, engine="laplace").diagnostics.converged
