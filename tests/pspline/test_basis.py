import numpy as np
import pytest
from scipy import integrate, interpolate, stats

from lisanoise_psd.pspline.basis import SplineBasis, adaptive_basis, uniform_basis
from lisanoise_psd.pspline.prior import curve_prior, log_hyperprior

GRID = np.linspace(0, 1, 401)
UNEVEN = np.array([0, 0.05, 0.3, 0.35, 0.8, 1])


def weights_of(basis, values):
    return np.linalg.lstsq(basis.evaluate(GRID), values)[0]


@pytest.mark.parametrize("degree", range(6))
def test_the_basis_and_its_derivatives_are_scipys(degree):
    basis = SplineBasis(UNEVEN, degree)
    spline = interpolate.BSpline(np.pad(UNEVEN, degree, "edge"), np.eye(basis.size), degree)
    for order in range(degree + 2):
        for position in (GRID, UNEVEN.reshape(2, 3), np.array(-0.1), np.array([1.1]), GRID[:0]):
            expected = spline(position, order)
            np.testing.assert_allclose(basis.evaluate(position, order), expected, 1e-12, 1e-9)
    for order in range(degree + 1):
        weights, lengths = basis.derivative(order)
        slope = spline.derivative(order)
        np.testing.assert_allclose(weights, slope.c[: len(weights)], 1e-12)
        each = interpolate.BSpline(slope.t, np.eye(len(weights)), slope.k)
        np.testing.assert_allclose(lengths, each.integrate(0, 1))


@pytest.mark.parametrize(("degree", "integral"), [(2, 4), (3, 12), (4, 144 / 5)])
def test_the_penalty_is_the_integral_of_the_squared_curvature(degree, integral):
    basis = SplineBasis(UNEVEN, degree)
    weights = weights_of(basis, GRID**degree)
    assert weights @ basis.penalty() @ weights == pytest.approx(integral)


def test_a_straight_line_meets_only_the_wide_fixed_prior():
    basis = SplineBasis(UNEVEN, 3)
    prior = curve_prior(basis)
    weights = weights_of(basis, 3 + 4 * (GRID - 0.5))
    assert weights @ prior.penalty @ weights == pytest.approx(0, abs=1e-7)
    assert weights @ prior.fixed @ weights == pytest.approx((3**2 + 4**2) / 30**2)
    assert prior.rank == np.linalg.matrix_rank(prior.penalty)


def test_two_basis_functions_are_the_straight_lines():
    basis = uniform_basis(2, degree=3)
    np.testing.assert_allclose(basis.evaluate(GRID), np.column_stack([1 - GRID, GRID]))


@pytest.mark.parametrize("phi", [0.01, 1.0, 30.0])
def test_the_hyperprior_is_the_gamma_hierarchy_with_nu_integrated_out(phi):
    density, _ = integrate.quad(
        lambda nu: stats.gamma.pdf(phi, 1, scale=1 / nu) * stats.gamma.pdf(nu, 1), 0, np.inf
    )
    assert np.exp(log_hyperprior(np.log(phi))) == pytest.approx(phi * density)


def test_adaptive_knots_gather_where_the_curve_changes():
    noise = 0.02 * np.random.default_rng(0).standard_normal(len(GRID))
    basis = adaptive_basis(20, 3, GRID, np.tanh((GRID - 0.3) / 0.02) + noise)
    assert basis.size == 20
    assert np.all(np.diff(basis.knots) > 0)
    assert np.mean(np.abs(basis.knots - 0.3) < 0.1) > 0.5
    assert np.sum(basis.knots > 0.5) >= 2
