from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from arviz_stats.base import array_stats
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

from helpers import periodogram
from lisanoise_psd.evaluation.leave_one_out import leave_one_out
from lisanoise_psd.inference import gibbs, settings
from lisanoise_psd.inference.chain_statistics import chain_statistics
from lisanoise_psd.inference.diagnostics import diagnose
from lisanoise_psd.inference.engines import jump, sample
from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.inference.settings import Sampler
from lisanoise_psd.pspline import density
from lisanoise_psd.pspline.coordinates import pack, stack, unpack
from lisanoise_psd.pspline.density import row_density
from lisanoise_psd.pspline.splines import Splines
from lisanoise_psd.series.matrices import gram
from lisanoise_psd.simulation.var import BIVARIATE
from lisanoise_psd.wishart.bins import FrequencyAxis

SAMPLER = Sampler(chains=4, warmup=200, draws=2000, target_accept=0.8, max_tree_depth=10)
SIZE = 5


@pytest.fixture(scope="module")
def small():
    samples = BIVARIATE.simulate(512, seed=0)
    axis = FrequencyAxis(1 / 512, 0.5, 0.0)
    fine = periodogram(samples, 1.0)
    bins = fine.coarse_grained(axis, 32)
    model = row_density(bins, axis, Splines(SIZE, SIZE))
    return bins.whitened(model.scale), model, *sample(model, SAMPLER, seed=0)


@pytest.mark.slow
def test_round_coordinates_agree_with_plain_numpyro_nuts(small):
    bins, model, posterior, _ = small
    design, prior = model.rows[0].designs[0], model.rows[0].priors[0]

    def plain():
        # The paper's hierarchy as written, ν included, with the Wishart likelihood of both rows.
        with numpyro.plate("curve", 4):
            nu = numpyro.sample("nu", dist.Gamma(1.0, 1.0))
            phi = numpyro.sample("phi", dist.Gamma(1.0, nu))
            precision = phi[:, None, None] * prior.penalty + prior.fixed
            weights = numpyro.sample(
                "weights", dist.MultivariateNormal(0.0, precision_matrix=precision)
            )
        first, second, real, imag = weights @ design.T
        row = jnp.stack([-(real + 1j * imag), jnp.ones_like(real)], 1)
        residual = jnp.einsum("bi,bij,bj->b", row, bins.total, row.conj()).real
        trace = bins.total[:, 0, 0].real * jnp.exp(-first) + residual * jnp.exp(-second)
        numpyro.factor("whittle", -jnp.sum(bins.count * (first + second) + trace))

    with jax.enable_x64(True):
        kernel = NUTS(plain, dense_mass=True, target_accept_prob=0.95)
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=8000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        draws = jax.device_get(mcmc.get_samples())
    expected = np.concatenate([draws["weights"].reshape(8000, -1), np.log(draws["phi"])], 1).T[
        :, None
    ]
    found = np.concatenate(
        [np.moveaxis(weights, -1, 0) for row in posterior.factors for weights in row.weights]
        + [row.log_phi for row in posterior.factors]
    )
    for method, statistic in (("mean", np.mean), ("sd", np.std)):
        error = np.hypot(*(array_stats.mcse(x, method=method) for x in (found, expected)))
        difference = statistic(found, (1, 2)) - statistic(expected, (1, 2))
        assert np.all(error < 0.05 * expected.std((1, 2)))
        assert np.all(np.abs(difference) < 4 * error)


def test_the_posterior_is_round_enough_for_short_trees(small):
    *_, diagnostics = small
    assert diagnostics.converged
    assert diagnostics.tree_depth <= 6


@pytest.mark.slow
def test_chains_that_stick_are_run_again_with_short_steps(small):
    _, model, posterior, _ = small
    # Coordinates three times too wide, and no warm-up in which to find that out.
    pilots = [
        replace(
            p,
            coordinates=[
                c._replace(information=c.information / 9, linear_term=c.linear_term / 9)
                for c in p.coordinates
            ],
        )
        for p in model.pilots
    ]
    found, _ = sample(
        replace(model, pilots=pilots), replace(SAMPLER, warmup=1, target_accept=0.5), seed=0
    )
    assert (
        found.factors[0].stats["step_size"].max()
        <= 0.25
        < posterior.factors[0].stats["step_size"].min()
    )


def test_chains_go_on_until_they_have_mixed(small, monkeypatch):
    _, model, posterior, _ = small
    monkeypatch.setattr(settings, "DRAW_SCHEDULE", (20, 2000, 4000))
    extended, diagnostics = sample(model, replace(SAMPLER, draws=None), seed=0)
    assert diagnostics.converged
    np.testing.assert_array_equal(extended.factors[1].weights[2], posterior.factors[1].weights[2])


@pytest.mark.parametrize("n_chains", [2, 4])
@pytest.mark.parametrize("n_draws", [4, 5, 8, 51, 600])
def test_chain_statistics_are_those_of_arviz(n_chains, n_draws):
    rng = np.random.default_rng(0)
    memory = rng.uniform(-0.9, 1.0, (60, 1))
    parameters = rng.standard_t(3, (60, n_chains, n_draws))
    for draw in range(1, n_draws):
        parameters[..., draw] += memory * parameters[..., draw - 1]
    parameters[:10, 0] += 3.0
    parameters[::3, :, 3::4] = parameters[::3, :, 2:-1:4]  # rejected proposals make ties
    r_hat, bulk, tail = chain_statistics(parameters)
    np.testing.assert_allclose(r_hat, array_stats.rhat(parameters))
    np.testing.assert_allclose(bulk, array_stats.ess(parameters))
    np.testing.assert_allclose(tail, array_stats.ess(parameters, method="tail", prob=(0.05, 0.95)))


def test_chains_that_never_move_have_no_r_hat():
    assert np.isnan(chain_statistics(np.ones((1, 3, 100)))[0]).all()


def test_e_bfmi_is_that_of_arviz(small):
    *_, posterior, diagnostics = small
    expected = min(array_stats.bfmi(row.stats["energy"]).min() for row in posterior.factors)
    assert diagnostics.e_bfmi == pytest.approx(expected)


def test_a_state_is_carried_exactly_into_round_coordinates(small):
    coordinates = small[1].pilots[1].coordinates[2]
    for point in 2 * np.random.default_rng(0).standard_normal((10, SIZE + 1)):
        amplitude, log_phi, _ = unpack(stack([coordinates]), point[None])
        np.testing.assert_allclose(
            pack(coordinates, coordinates.modes @ amplitude[0], log_phi[0]), point
        )


@pytest.mark.slow
def test_gibbs_steps_on_fixed_data_sample_the_posterior(small):
    bins, model, posterior, _ = small
    bins, rng = bins.whitened(np.linalg.inv(model.scale)), np.random.default_rng(0)
    chain, draws = gibbs.Chain(model, posterior), []
    for _ in range(600):
        chain, _ = gibbs.advance(chain, bins, SAMPLER, rng)
        draws.append(
            np.concatenate([w.ravel() for row in chain.posterior.factors for w in row.weights])
        )
    expected = np.hstack([w.reshape(-1, SIZE) for row in posterior.factors for w in row.weights])
    assert np.abs((np.mean(draws, 0) - expected.mean(0)) / expected.std(0)).max() < 0.2
    np.testing.assert_allclose(np.std(draws, 0), expected.std(0), rtol=0.15)


@pytest.mark.slow
def test_a_jump_keeps_a_density_with_much_weight_far_from_the_unit_normal():
    rng, wide = np.random.default_rng(0), stats.t(3, scale=2.0)
    before = wide.rvs((20_000, 2), random_state=rng)
    after = np.array([jump(lambda x: 2 * np.log1p(x**2 / 12).sum(), x, rng) for x in before])
    assert np.mean(np.any(after != before, axis=1)) > 0.2
    assert stats.kstest(after[:, 0], wide.cdf).pvalue > 0.01


@pytest.mark.slow
def test_a_gibbs_step_keeps_the_posterior_in_coordinates_that_suit_it_badly(small, monkeypatch):
    """They are four times too narrow, so a typical state seems far away. Nothing may pull it in."""
    scaled, model, posterior, _ = small
    bins, rng = scaled.whitened(np.linalg.inv(model.scale)), np.random.default_rng(0)

    def narrow(c):
        return c._replace(information=16 * c.information, linear_term=16 * c.linear_term)

    pilots = [replace(p, coordinates=list(map(narrow, p.coordinates))) for p in model.pilots]
    monkeypatch.setattr(density, "recentre", lambda row, pilot: pilot)
    # So short a move cannot hide where it started.
    sampler = replace(SAMPLER, max_tree_depth=1)
    levels = []
    for draw in range(0, 2000, 4):
        rows = [
            Draws(
                [w[:, [draw]] for w in row.weights],
                [values[:, [draw]] for values in row.log_phi],
                {"step_size": np.array(0.05)},
            )
            for row in posterior.factors
        ]
        chain = gibbs.Chain(replace(model, pilots=pilots), replace(posterior, factors=rows))
        levels.append(
            gibbs.advance(chain, bins, sampler, rng)[0].posterior.factors[0].weights[0].mean()
        )
    expected = posterior.factors[0].weights[0].mean(-1).ravel()
    assert stats.ks_2samp(levels, expected).pvalue > 0.01


@pytest.mark.slow
def test_gibbs_steps_that_alternate_with_new_data_keep_the_joint_distribution(small):
    """Geweke's test: data that is drawn from the state leaves the rest's posterior as it is."""
    scaled, model, posterior, _ = small
    bins, rng = scaled.whitened(np.linalg.inv(model.scale)), np.random.default_rng(0)
    added = 4  # periodograms in each bin
    chain, draws = gibbs.Chain(model, posterior), []
    for _ in range(1000):
        state = chain.posterior
        root = np.linalg.cholesky(state.spectra(bins.frequency, np.array([state.n_draws - 1]))[0])
        dft = root @ (rng.standard_normal((32, 2, added, 2)) @ [1, 1j]) / 2**0.5
        more = replace(bins, total=bins.total + gram(dft), count=bins.count + added)
        chain, _ = gibbs.advance(chain, more, SAMPLER, rng)
        draws.append(np.hstack([w.ravel() for row in chain.posterior.factors for w in row.weights]))
    found = np.transpose(draws)[:, None]
    expected = np.vstack([np.moveaxis(w, -1, 0) for row in posterior.factors for w in row.weights])
    assert chain.n_rebuilt
    for method, statistic in (("mean", np.mean), ("sd", np.std)):
        error = np.hypot(*(array_stats.mcse(x, method=method) for x in (found, expected)))
        assert np.all(np.abs(statistic(found, (1, 2)) - statistic(expected, (1, 2))) < 4 * error)


@pytest.mark.slow
def test_leaving_one_bin_out_agrees_with_fitting_without_it(small):
    scaled, model, posterior, _ = small
    bins = scaled.whitened(np.linalg.inv(model.scale))
    found = leave_one_out(posterior, bins).density
    for index in (4, 15):
        others = np.arange(32) != index
        without = replace(bins, total=bins.total * others[:, None, None], count=bins.count * others)
        refit, _ = sample(row_density(without, model.axis, model.splines), SAMPLER, seed=1)
        spectra = refit.spectra(bins.frequency[[index]], refit.spaced(8000))[:, 0]
        trace = np.einsum("dij,ji->d", np.linalg.inv(spectra), bins.total[index]).real
        exact = special.logsumexp(
            -bins.count[index] * np.linalg.slogdet(spectra)[1] - trace, b=1 / 8000
        )
        assert found[index] == pytest.approx(exact, abs=0.25)


def test_pareto_k_is_that_of_arviz_on_the_whittle_likelihood():
    axis = FrequencyAxis(1 / 512, 0.5, 0.0)
    bins = periodogram(BIVARIATE.simulate(512, seed=0)[:, :1]).coarse_grained(axis, 8)
    sampler = replace(SAMPLER, engine="laplace", draws=250)
    posterior, _ = sample(row_density(bins, axis, Splines(12, 0)), sampler, seed=0)
    psd = posterior.spectra(bins.frequency, posterior.spaced(1000))[..., 0, 0].real
    whittle = -(bins.count * np.log(psd) + bins.total[:, 0, 0].real / psd).T
    found, expected = leave_one_out(posterior, bins).pareto_k, array_stats.psislw(whittle)[1]
    assert found.any()
    np.testing.assert_allclose(found[found != 0], expected[found != 0], atol=1e-6)
    assert np.all(expected[found == 0] < 0.7)


def test_diagnostics_name_each_criterion_that_is_missed(small):
    *_, posterior, _ = small
    row = posterior.factors[0]
    apart = row.log_phi[0] + np.array([[3.0], [0], [0], [0]])
    traces = {
        "energy": np.cumsum(row.stats["energy"] - row.stats["energy"].mean(), axis=1),
        "diverging": np.broadcast_to(np.arange(2000) < 10, (4, 2000)),
        "n_steps": np.full((4, 2000), 1023),
    }
    broken = [replace(row, log_phi=[apart], stats=traces), posterior.factors[1]]
    diagnostics = diagnose(broken, max_tree_depth=10)
    assert not diagnostics.converged
    for words in ("R-hat", "bulk ESS", "tail ESS", "E-BFMI", "40 transitions", "8000 trees"):
        assert words in " ".join(diagnostics.problems)
