"""A budget of data far from its baseline is finite, and is right or says that it is not."""

import pickle

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import FREQUENCY, LAPLACE, NOISE5A, QUICK
from lisanoise_psd.fitting.problem import Problem
from lisanoise_psd.models.budget.budget_model import BudgetModel

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
OTHER = lp.NoiseModel(oms=6e-12, test_mass=2e-15)


def with_link(kind, index, factor):
    levels = np.array(getattr(lp.NoiseModel(), kind))
    levels[index] *= factor
    return lp.NoiseModel(**{kind: levels})


@pytest.fixture(scope="module")
def pickled(two_days):
    return pickle.dumps(lp.fit(two_days, "budget", LAPLACE))


@pytest.fixture
def budget(pickled):
    """A fresh copy, as a walk of Gibbs steps warns only once."""
    return pickle.loads(pickled)


@pytest.fixture(scope="module")
def shared(two_days):
    return two_days.read() + lp.synthesise(OTHER, 2, seed=9).read()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "index"), [("oms", 4), ("test_mass", 0), ("test_mass", 5)])
def test_a_link_a_hundred_times_too_loud_gets_its_own_level(kind, index, caplog):
    model = with_link(kind, index, 100)
    fit = lp.fit(lp.synthesise(model, 2, seed=index), "budget", LAPLACE)
    own = fit.budget.level[fit.budget.index.str.startswith(kind)]
    assert own.iloc[index] == pytest.approx(getattr(model, kind)[index], rel=0.05, abs=0)
    assert not any(term.optional for term in fit._state.posterior.terms.each)
    assert "cannot tell" not in caplog.text


@pytest.mark.parametrize("dead", [[1], [0, 1, 2], slice(None)])
def test_dead_readouts_are_found_to_be_quiet(dead):
    model = with_link("oms", dead, 1e-6)
    fit = lp.fit(lp.synthesise(model, 2, seed=2), "budget", LAPLACE)
    errors = fit.budget.level[:6].to_numpy() - model.oms
    assert np.abs(errors).max() < 0.2 * lp.NoiseModel().oms[0]
    assert fit.diagnostics.converged


@pytest.mark.slow
def test_a_split_that_the_data_presses_against_its_end_has_draws_in_range():
    """Noise would have some dead readout's power be negative."""
    data = lp.prepare(lp.synthesise(with_link("oms", [0, 1, 2], 1e-6), 2, seed=2), LAPLACE)
    (factor,) = Problem(data._prepared, BudgetModel()).density()[0].factors
    assert np.abs(factor.mode.splits).max() > 0.9 and factor._normal.prior_mean.any()
    assert np.abs(factor.coordinates.mean[:6]).max() < 1
    target = factor.target()
    starts = np.random.default_rng(0).standard_normal((20, target.dimension))
    assert np.isfinite([target.potential(start) for start in starts]).all()


@pytest.mark.slow
def test_noise_in_one_channel_alone_makes_the_budget_lose(two_days):
    samples = two_days.read()
    samples[:, 2] += 0.5 * lp.synthesise(NOISE5A, 2, seed=7).read()[:, 0]
    result = lp.compare(lp.TDI(samples, 2.0), hypotheses=["budget", "H2"], recipe=LAPLACE)
    assert (result.verdict.hypothesis, result.failures) == ("H2", {})
    assert np.isfinite(result.fits["budget"].band(FREQUENCY)).all()
    assert not result.fits["budget"].checks["white"].passed


@pytest.mark.parametrize("draws", [None, 1])
@pytest.mark.parametrize("factor", [6, 100, 1e5])
def test_known_noise_louder_than_the_data_is_named(budget, shared, factor, draws, caplog):
    fit = budget.refit(shared, draws=draws, known=lambda f: factor * OTHER.spectrum(f))
    assert np.isfinite(fit.spectrum(FREQUENCY)).all()
    assert "known is up to" in caplog.text
    assert "fit H2" not in caplog.text


def test_known_noise_that_is_all_of_the_data_is_not_too_loud(budget, caplog):
    budget.refit(lp.synthesise(OTHER, 2, seed=9).read(), known=OTHER)
    assert "known is up to" not in caplog.text


@pytest.mark.slow
def test_nuts_moves_under_too_much_known_noise(two_days, shared):
    first = lp.fit(two_days, "budget", QUICK)
    fit = first.refit(shared, known=lambda f: 6 * OTHER.spectrum(f))
    assert fit.diagnostics.ess_bulk > 20
    assert np.isfinite(fit.band(FREQUENCY)).all()
