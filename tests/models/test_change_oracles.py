"""The hand-written algebra of a change in time, against JAX's derivatives and dense Gaussians."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

from drawn import dense_log_likelihood, exposure, wishart
from lisanoise_psd.inference.laplace import find_mode
from lisanoise_psd.inference.normal_factor import at_mode
from lisanoise_psd.models.evolving import change_prior as priors
from lisanoise_psd.models.evolving import step_search
from lisanoise_psd.models.evolving.row_change import RowChange, row_cells
from lisanoise_psd.models.evolving.surface import CurveChange
from lisanoise_psd.models.evolving.time_basis import time_basis
from lisanoise_psd.pspline.basis import uniform_basis

pytestmark = pytest.mark.usefixtures("double_precision")

BASIS, POSITION, COUNT = uniform_basis(5, 3), np.linspace(0, 1, 9), 40
BLOCKS = exposure(8, 56)
PATTERNS = time_basis(BLOCKS, np.ones(8), []).means(BLOCKS)


@pytest.fixture
def row():
    """The change of the second channel's three curves, and its likelihood for any sums."""
    rng, pattern = np.random.default_rng(0), np.array([0, 0, 2])
    curves = [CurveChange(1, i, BASIS, pattern, rng.normal(0, 0.1, (3, 5))) for i in range(3)]
    total = wishart(np.tile(np.eye(2) + 0j, (8, 9, 1, 1)), COUNT, rng)

    def matrices(amplitudes):
        log_variance, real, imag = (
            PATTERNS[:, pattern] * own @ curve.shapes(POSITION)
            for curve, own in zip(curves, amplitudes, strict=True)
        )
        theta, one = real + 1j * imag, jnp.ones(real.shape)
        entries = [[one, theta.conj()], [theta, real**2 + imag**2 + jnp.exp(log_variance)]]
        return jnp.array(entries).transpose(2, 3, 0, 1)

    def log_likelihood(amplitudes, sums=total):
        return dense_log_likelihood(matrices(amplitudes), sums, COUNT).sum()

    cells = row_cells(total, np.full((8, 9), 1.0 * COUNT), POSITION, PATTERNS, 1, range(3))
    return RowChange(cells, curves), log_likelihood, matrices, total


def test_a_rows_slopes_are_those_of_the_dense_likelihood(row):
    problem, log_likelihood, matrices, total = row
    amplitudes = np.random.default_rng(1).standard_normal((3, 3))
    gradient = jax.jit(jax.grad(log_likelihood))(amplitudes)
    # The information is the curvature's mean, given the first channel.
    expected = COUNT * np.array(matrices(amplitudes))
    theta = expected[..., :1] / COUNT
    expected += (total[..., :1, :1] - COUNT) * theta @ theta.conj().swapaxes(-1, -2)
    curvature = jax.jit(jax.hessian(log_likelihood))(amplitudes, expected)
    for curve, (slope, information) in enumerate(problem.slopes(list(amplitudes))):
        np.testing.assert_allclose(slope, gradient[curve], rtol=1e-8)
        np.testing.assert_allclose(information, -curvature[curve, :, curve], rtol=1e-8, atol=1e-9)


def test_fisher_scoring_finds_the_mode_that_scipy_does(row):
    problem, log_likelihood, *_ = row
    negative = jax.jit(jax.value_and_grad(lambda x: x @ x / 2 - log_likelihood(x.reshape(3, 3))))
    expected = optimize.minimize(negative, np.zeros(9), jac=True).x
    factor = at_mode(problem, list(np.full((3, 3), 3.0)))
    assert factor.centred
    np.testing.assert_allclose(np.ravel(factor.means), expected, atol=0.01)


@pytest.fixture
def measured():
    """Each of three patterns' spline weights, measured once with a known error."""
    rng = np.random.default_rng(0)
    root = rng.standard_normal((3, 5, 12))
    precision, values = 50 * root @ root.swapaxes(1, 2), rng.normal(0.3, 0.1, (3, 5))
    return priors.Gaussians(precision, np.einsum("kij,kj->ki", precision, values)), values


def dense_evidence(prior, data, values):
    """For a change against none."""
    total = 0.0
    for root, error, own in zip(prior.roots, np.linalg.inv(data.precision), values, strict=True):
        total += stats.multivariate_normal(cov=error + root @ root.T).logpdf(own)
        total -= stats.multivariate_normal(cov=error).logpdf(own)
    return total


def test_the_evidence_for_a_change_is_that_of_dense_gaussians(measured):
    prior = replace(priors.change_prior(BASIS, 1, 3, 0.0), levels=np.array([0.04]))
    assert prior.evidence(measured[0]) == pytest.approx(dense_evidence(prior, *measured))


def test_learning_a_prior_ends_where_its_dense_evidence_is_level(measured):
    start = priors._Learning(priors.change_prior(BASIS, 0, 3, 0.0), measured[0])
    prior = find_mode(start, steps=200, tolerance=1e-12)[0].prior

    def log_posterior(normals):
        return dense_evidence(replace(prior, normals=normals), *measured) - normals @ normals / 2

    assert log_posterior(prior.normals) > log_posterior(0 * prior.normals) + 10
    assert np.abs(optimize.approx_fprime(prior.normals, log_posterior, 1e-6)).max() < 1e-3
    assert (
        log_posterior(start.prior.learned(measured[0]).normals) > log_posterior(prior.normals) - 0.3
    )


def test_the_principal_terms_are_the_dense_posterior_mean(measured):
    (data, values), prior = measured, priors.change_prior(BASIS, 3, 3, 0.0)
    pattern, shapes, amplitudes = priors.principal_terms(prior, data, np.full(3, 1e-6))
    for index, root in enumerate(prior.roots):
        covariance = root @ root.T
        gain = covariance @ np.linalg.inv(covariance + np.linalg.inv(data.precision[index]))
        own = pattern == index
        np.testing.assert_allclose(amplitudes[own] @ shapes[own], gain @ values[index], rtol=1e-6)


def test_the_bayes_factor_of_a_step_is_that_of_dense_gaussians():
    rng, taken = np.random.default_rng(0), BLOCKS.after(np.array([1e6, 2.5e6]))
    weight, kernel = rng.uniform(100, 400, 8), PATTERNS[:, :2] @ PATTERNS[:, :2].T
    values = rng.standard_normal(8) / np.sqrt(weight) + 0.6 * taken[:, 1]
    contrasts = linalg.null_space(np.ones((1, 8))).T  # which leave the unknown mean out

    def evidence(added):
        each = (np.diag(1 / weight) + a**2 * kernel + added for a in step_search._AMPLITUDES)
        normals = (stats.multivariate_normal(cov=contrasts @ own @ contrasts.T) for own in each)
        return max(normal.logpdf(contrasts @ values) for normal in normals)

    heights = step_search._HEIGHTS
    best = [max(evidence(h**2 * np.outer(step, step)) for h in heights) for step in taken.T]
    found = step_search._log_factors(values[:, None], weight, np.ones((8, 1)), [kernel], taken)
    np.testing.assert_allclose(found[0], np.subtract(best, evidence(0) + np.log(len(heights))))
