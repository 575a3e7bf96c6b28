import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats
from numpyro import handlers, optim
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta, AutoNormal
from numpyro.infer.util import log_density
from scipy import stats

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, assert_close, refused

SMALL = lp.Recipe(n_basis=8, n_bins=64, refine_knots=False)
F = np.geomspace(2e-4, 0.08, 12)


pytestmark = pytest.mark.usefixtures("double_precision")


@pytest.fixture(scope="module")
def data(two_days):
    return lp.prepare(two_days, SMALL)


@pytest.mark.slow
def test_stock_nuts_agrees_with_ours(two_days):
    """On A and E, to be quick. `make own-models` does the same on three channels."""
    data = lp.prepare(lp.TDI(two_days.read(basis="AE"), 2.0, basis="AE", arms=8.3), SMALL)
    mcmc = MCMC(
        NUTS(lp.numpyro_model(data, "H2", f=F)),
        num_warmup=300,
        num_samples=6000,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    ours = lp.fit(data, "H2").draws(F, 4000)
    found, expected = (
        np.where(np.tri(2, dtype=bool), draws.real, draws.imag).reshape(len(draws), -1).T[:, None]
        for draws in (np.asarray(mcmc.get_samples()["spectrum"]), ours)
    )
    mean, deviation = expected.mean((1, 2), keepdims=True), expected.std((1, 2), keepdims=True)
    # Squares mix more slowly than the antithetic draws do, so each moment has its own error.
    for power in (1, 2):
        moments = [((each - mean) / deviation) ** power for each in (found, expected)]
        error = np.hypot(*map(array_stats.mcse, moments))
        assert np.all(error < 0.06 * power)
        assert np.all(np.abs(moments[0].mean((1, 2)) - moments[1].mean((1, 2))) < 4 * error)


@pytest.mark.slow
@pytest.mark.parametrize("autoguide", [AutoNormal, AutoDelta])  # which start in different ways
def test_stock_svi_accepts_it(data, autoguide):
    model = pickle.loads(pickle.dumps(lp.numpyro_model(data, "H0", f=F)))
    guide = autoguide(model)
    svi = SVI(model, guide, optim.Adam(0.02), Trace_ELBO())
    result = svi.run(jax.random.key(0), 1000, progress_bar=False)
    spectrum = handlers.substitute(model, guide.median(result.params))()
    assert_close(spectrum, lp.fit(data, "H0", engine="laplace").spectrum(F), 0.05)


@pytest.mark.slow
def test_its_prior_is_the_papers(two_days):
    recipe = replace(SMALL, ridge=0.5, knots="adaptive", smoothing="global")
    data = lp.prepare(two_days, recipe)
    penalty = lp.fit(data, "H0", engine="laplace")._state.posterior.bases[1][0].penalty()
    seeded = handlers.seed(lp.numpyro_model(data, "H0", f=0.01), 0)
    mine = [f"round_{kind}_log_variance_1" for kind in ("log_phi", "weights")]

    def sites(point):
        given = dict(zip(mine, (point[0], point[1:]), strict=True))
        return handlers.trace(handlers.substitute(seeded, given)).get_trace()

    def parameters(point):
        trace = sites(point)
        return jax.numpy.hstack([trace[name.removeprefix("round_")]["value"] for name in mine])

    point = np.random.default_rng(0).standard_normal(9)
    trace, (log_phi, *weights) = sites(point), parameters(point)
    names = [*mine, *(name.replace("round", "prior") for name in mine)]
    found = sum(trace[name]["fn"].log_prob(trace[name]["value"]) for name in names)
    phi = np.exp(log_phi)
    covariance = np.linalg.inv(phi * (penalty + 0.5 * np.eye(8)))
    expected = stats.multivariate_normal(cov=covariance).logpdf(weights) + np.log(
        phi / (1 + phi) ** 2
    )
    jacobian = np.linalg.slogdet(jax.jacfwd(parameters)(point))[1]
    assert found == pytest.approx(expected + jacobian, abs=1e-5)
    assert trace["spectrum"]["value"].shape == (3, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "recipe", [LAPLACE, lp.Recipe.preset("paper", engine="laplace", n_basis=20)]
)
def test_the_centre_of_its_sites_is_the_fit_even_if_the_arms_move(recipe):
    model = replace(NOISE5A, orbits=lp.Orbits.keplerian(2))
    data = lp.prepare(lp.synthesise(model, 2, seed=1), replace(recipe, block_duration=86_400))
    function = lp.numpyro_model(data, "H2", units="fractional", f=F[3:])
    trace = handlers.trace(handlers.seed(function, 0)).get_trace()
    zeros = {name: 0 * site["value"] for name, site in trace.items() if name.startswith("round_")}
    value, trace = log_density(function, (), {}, zeros)
    assert np.isfinite(value)
    assert_close(
        trace["spectrum"]["value"], lp.fit(data, "H2").spectrum(F[3:], units="fractional"), 0.1
    )


@pytest.mark.slow
def test_our_svi_stays_out_of_the_callers_handlers(data):
    with handlers.trace() as trace:
        lp.fit(data, "H0", replace(SMALL, engine="svi", svi_steps=8, draws=4))
    assert not trace


def test_what_it_cannot_do_is_refused(data, week):
    with jax.enable_x64(False), refused("enable_x64"):
        handlers.seed(lp.numpyro_model(data), 0)()
    with refused("hypothesis is 'H7'"):
        lp.numpyro_model(data, "H7")
    with refused("outside the fitted band"):
        lp.numpyro_model(data, f=[1.0])
    with refused("without every"):
        lp.numpyro_model(lp.prepare(week, lp.Recipe(every="3d")))
    with refused("not a TDI record"):
        lp.numpyro_model(np.zeros((100, 3)))
