"""The budget's hand-written algebra, against JAX's derivatives, dense matrices and refits."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import lisanoise_psd as lp
from drawn import AXIS, dense_log_likelihood, frequencies, timed_bins, wishart
from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.models.budget import curves, terms
from lisanoise_psd.models.budget.candidates import candidates
from lisanoise_psd.models.budget.drift import Drift
from lisanoise_psd.models.budget.drift_data import DriftData, DriftProblem
from lisanoise_psd.models.budget.mode import starting_at
from lisanoise_psd.models.budget.parts import to_matrices, whitened_parts
from lisanoise_psd.models.budget.round_budget import BudgetFactor
from lisanoise_psd.models.budget.shape_terms import Excess, shape_terms
from lisanoise_psd.models.budget.tiles import CellParts, tiles_of
from lisanoise_psd.models.evolving.time_basis import time_basis
from lisanoise_psd.tdi.arms import Geometry

pytestmark = pytest.mark.usefixtures("double_precision")

MODEL = lp.NoiseModel(filters="continuous")
GEOMETRY = Geometry(arms=MODEL.arms, generation=2, source="given")
DAYS, LINKS, NOISES = 200, Catalogue(), Catalogue(("spacecraft_jitter",))


def budget(bins, *more, weights=None, trust=None, noises=LINKS):
    design = Design(MODEL, "Hz", False, n_channels=bins.total.shape[-1])
    tiles = tiles_of(bins, parts := CellParts(bins, design, GEOMETRY, noises))
    tiles = tiles if trust is None else tiles.trusting(trust)
    chosen = curves.Terms(
        AXIS, noises, [*terms.rigid_terms(noises, np.ones(len(noises.add))), *more]
    )
    weights = np.zeros(chosen.slices[-1].stop) if weights is None else weights
    return starting_at(tiles, chosen, weights), parts


@pytest.fixture(params=[3, 2], ids=["AET", "AE"])
def anywhere(request):
    """A budget with every kind of term, far from its mode, on cells that are partly trusted."""
    rng, p = np.random.default_rng(0), request.param
    bins = timed_bins(wishart(np.tile(np.eye(p) + 0j, (4, 12, 1, 1)), 30, rng), 30, DAYS)
    more = [
        *(*shape_terms(NOISES, AXIS, 0.1), terms.Smooth.of("test_mass_23")),
        *(terms.Patch.of("oms_12", 0.6, 0.2, 1.0), terms.Sky.usual_one()),
        *terms.Year.each(bins.time),
    ]
    size = len(budget(bins, *more, noises=NOISES)[0].weights)
    weights, trust = 0.1 * rng.standard_normal(size), rng.uniform(0, 1.2, (4, 12)).clip(max=1)
    trust[1, 3] = 0
    return bins, *budget(bins, *more, weights=weights, trust=trust, noises=NOISES)


def test_a_fit_may_start_where_a_negative_excess_leaves_no_inverse():
    """As when the search drops a term that had made up for it."""
    rng = np.random.default_rng(0)
    bins = timed_bins(wishart(np.tile(np.eye(3) + 0j, (1, 40, 1, 1)), 300, rng), 300, DAYS)
    plain = budget(bins, *shape_terms(LINKS, AXIS, 1.0))[0]
    start = plain.moved(-5.0 * plain.terms.are(Excess))
    assert start.log_likelihood == -np.inf
    assert start.fitted().log_density == pytest.approx(plain.fitted().log_density)


def dense_matrices(mode, parts, weights):
    """Σ amplitude × matrix, over the links, the remainder and the sky's four parts."""
    bases = mode.plain_bases
    in_frequency, in_time = bases.curves(weights * ~bases.bent)
    bent = jnp.log1p(bases.frequency * bases.bent * jnp.expm1(weights)) @ bases.loads[:-2].T
    matrices, powers = to_matrices(parts.of(0)), jnp.exp(in_frequency + bent)
    links = curves.link_powers(powers, weights[:7], NOISES.sides) + bases.excess(weights)
    sky = powers[:, -1, None] * curves.sky_powers(in_time)[:, None]
    amplitudes = jnp.concatenate([jnp.tile(links, (len(sky), 1, 1)), sky], -1)
    return jnp.einsum("tfc,fcij->tfij", amplitudes, matrices)


def trusted_log_likelihood(matrices, total, count, trust):
    """`w log L(all) + (1 − w) log L(T)`."""
    value = trust * dense_log_likelihood(matrices, total, count)
    if total.shape[-1] == 3:
        of_t = dense_log_likelihood(matrices[..., 2:, 2:], total[..., 2:, 2:], count)
        value += (1 - trust) * of_t
    return value.sum()


def test_drawn_cells_have_the_moments_of_summed_periodograms():
    matrix = np.array([[2, 1j], [-1j, 1]])
    total = wishart(np.tile(matrix, (20_000, 1, 1)), 5, np.random.default_rng(0))
    np.testing.assert_allclose(total.mean(0), 5 * matrix, atol=0.1)
    np.testing.assert_allclose(total.var(0), 5 * np.outer([2, 1], [2, 1]), rtol=0.05)


def test_the_log_density_and_its_gradient_are_those_of_dense_matrices(anywhere):
    bins, mode, parts = anywhere

    def log_density(weights):
        matrices = dense_matrices(mode, parts, weights)
        standard = mode.terms.standardising @ weights
        value = trusted_log_likelihood(matrices, bins.cells.total, 30, mode.tiles.trust)
        return value + jnp.log(1 - weights[:7] ** 2).sum() - standard @ standard / 2

    value, gradient = jax.jit(jax.value_and_grad(log_density))(mode.weights)
    assert mode.log_density == pytest.approx(float(value), rel=1e-10)
    np.testing.assert_allclose(mode.gradient, gradient, rtol=1e-7, atol=1e-7)


def test_the_information_is_that_of_a_wishart_distribution(anywhere):
    """`N tr(S⁻¹ ∂S S⁻¹ ∂S)`, of all channels by the trust, and of T by what that lacks."""
    _, mode, parts = anywhere
    matrices = np.array(dense_matrices(mode, parts, mode.weights))
    slopes = np.array(jax.jit(jax.jacfwd(lambda w: dense_matrices(mode, parts, w)))(mode.weights))
    expected = 0
    for own, share in ((slice(None), mode.tiles.trust), (slice(2, None), 1 - mode.tiles.trust)):
        inverse = np.linalg.inv(matrices[..., own, own])
        white = np.einsum("tfij,tfjkw->tfikw", inverse, slopes[..., own, own, :])
        expected += np.einsum("tf,tfijv,tfjiw->vw", 30 * share, white, white, optimize=True).real
    np.testing.assert_allclose(mode.slopes.information, expected, rtol=1e-7, atol=1e-7)


def test_a_drifts_slopes_are_those_of_its_likelihood(anywhere):
    bins, mode, parts = anywhere
    rng, data = np.random.default_rng(1), DriftData(bins, parts, mode)
    bands, trusted = data.bands, data.trusted
    assert 0 < trusted.mean() < 1
    time = time_basis(bins.exposure, np.ones(4), [bins.time[1]])
    drift = Drift(time, np.array([0, 0, 1]), 0.05 * rng.standard_normal((3, 16)))
    patterns, amplitudes = time.means(bins.exposure), rng.standard_normal(3)
    shapes, steady = to_matrices(bands.shapes), to_matrices(bands.steady)

    def log_likelihood(values, total):
        drifts = patterns[:, drift.pattern] * values @ drift.weights
        matrices = steady + jnp.einsum("td,tdbij->tbij", drifts, shapes)
        return trusted_log_likelihood(matrices, total, 30, 1.0 * trusted)

    ((gradient, information),) = DriftProblem(bands, drift, patterns).slopes([amplitudes])
    expected = 30 * to_matrices(bands.matrices(drift.values(amplitudes, patterns)))
    slope = jax.jit(jax.grad(log_likelihood))(amplitudes, bins.cells.total)
    np.testing.assert_allclose(gradient, slope, rtol=1e-8)
    curvature = jax.jit(jax.hessian(log_likelihood))(amplitudes, expected)
    np.testing.assert_allclose(information, -curvature, rtol=1e-8)


@pytest.fixture(scope="module")
def bumped():
    """Cells in which oms_12 has a broad bump of 6%, and the rigid budget at its mode."""
    frequency = frequencies(96)
    bump = 0.06 * np.exp(-(((AXIS.position(frequency) - 0.75) / 0.08) ** 2) / 2)
    readout = to_matrices(whitened_parts(Design(MODEL, "Hz", False), frequency, LINKS)[:, 0])
    matrices = np.eye(3) + bump[:, None, None] * readout
    bins = timed_bins(wishart(matrices[None], 20_000, np.random.default_rng(0)), 20_000, 28)
    return budget(bins)[0].fitted()


def test_the_evidence_for_a_term_is_that_of_dense_gaussians(bumped):
    """The likelihood's Gaussian measures the weights once. Their priors add to its covariance."""
    term = terms.Patch.of("oms_12", 0.75, 0.12, 0.1)
    grown = bumped.with_terms([*bumped.terms.each, term]).fitted(learning=False)
    n_rigid, standardising = len(bumped.weights), grown.terms.standardising
    precision = grown.slopes.information.copy()
    precision[:n_rigid, :n_rigid] += (standardising.T @ standardising)[:n_rigid, :n_rigid]
    precision[np.diag_indices(6)] += grown.split_prior[1]
    error = np.linalg.inv(precision)[n_rigid:, n_rigid:]
    prior = np.linalg.inv((standardising.T @ standardising)[n_rigid:, n_rigid:])
    measured = linalg.solve(prior, grown.weights[n_rigid:]) @ (error + prior)
    with_term, without = (stats.multivariate_normal(cov=each) for each in (error + prior, error))
    expected = with_term.logpdf(measured) - without.logpdf(measured)
    assert expected > 10
    assert grown.log_bayes_factor(term) == pytest.approx(expected, rel=1e-6)
    assert grown.evidence - bumped.evidence == pytest.approx(expected, rel=0.05)


def test_a_candidate_gains_what_it_is_predicted_to(bumped):
    found = sorted(candidates(bumped), key=lambda candidate: -candidate.net_gain)
    assert found[0].term.owner == "oms_12"
    for form in ("smooth", "patch"):
        net_gain, term = next(candidate for candidate in found if candidate.term.form == form)
        grown = bumped.with_terms([*bumped.terms.each, term]).fitted(learning=False)
        gain = grown.evidence - bumped.evidence
        # A patch is predicted as one B-spline. Its freedom of shape then costs a little evidence.
        assert gain == pytest.approx(net_gain + term.cost, rel=0.05, abs=3 * (form == "patch"))


def test_a_learned_prior_scale_has_about_the_greatest_evidence(bumped):
    grown = bumped.with_terms([*bumped.terms.each, terms.Smooth.of("oms_12")]).fitted()
    *rigid, term = grown.terms.each
    for factor in (0.4, 2.5):
        other = grown.terms.having([*rigid, replace(term, deviation=factor * term.deviation)])
        moved = starting_at(grown.tiles, other, grown.weights).fitted(learning=False)
        assert moved.evidence < grown.evidence


def test_the_round_coordinates_have_their_jacobian_and_an_inverse(bumped):
    coordinates = BudgetFactor(bumped).coordinates
    points = 1.5 * np.random.default_rng(0).standard_normal((4, len(bumped.weights)))
    jacobian = jax.jit(jax.jacfwd(lambda point: coordinates.weights(point)[0]))
    for point in points:
        weights, log_density = coordinates.weights(point)
        stretch = np.linalg.slogdet(np.linalg.solve(coordinates.root, jacobian(point)))[1]
        assert log_density == pytest.approx(stretch + np.log(1 - weights[:6] ** 2).sum())
        np.testing.assert_allclose(coordinates.point(weights), point, atol=1e-6)
