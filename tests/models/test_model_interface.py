"""A model that shares nothing with the Cholesky rows goes through every engine and the checks.

It has one number for each channel: the log of its power over the design's. With a flat prior on
that, the inverse power has a gamma posterior. CONTRIBUTING.md points here as the smallest example.
"""

import json
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from scipy import stats

import lisanoise_psd as lp
from helpers import NOISE4A, refused
from lisanoise_psd.evaluation.leave_one_out import leave_one_out
from lisanoise_psd.inference.interface import Density, Leverage
from lisanoise_psd.inference.posterior import Draws, Posterior, draws_in
from lisanoise_psd.models import named
from lisanoise_psd.models.model import Model, Summary
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Whitening


@dataclass(frozen=True)
class Levels(Model):
    kind: ClassVar[str] = "levels"
    whitening = Whitening.DIAGONAL
    is_diagonal = True
    complexity = (-1,)

    def density(self, binned, setting):
        return LevelDensity.of(setting.axis, binned(setting.axis))

    def summary(self, fit):
        draws = np.exp([segment.posterior.factors[0].weights[0] for segment in fit.segments])
        table = pd.DataFrame({"power": draws.mean((0, 1, 2))}, index=fit.channels.names)
        return Summary({"powers": table}, [f"The loudest channel is {table.power.idxmax()}."])

    def posterior_from(self, tree, axis, setting):
        return LevelPosterior(axis, draws_in(tree))


class LevelFactor(NamedTuple):
    """It is its own target. A level is `centre + point / √count`."""

    centre: Any
    count: Any

    centred = True

    @property
    def dimension(self):
        return len(self.centre)

    def target(self):
        return self

    def potential(self, point):
        offset = point / self.count**0.5
        return self.count * (offset + point.__array_namespace__().expm1(-offset)).sum()

    def draws(self, points, stats):
        return Draws([self.centre + points / self.count**0.5], [], stats)

    def laplace_draws(self, shape, rng):
        return self.draws(rng.standard_normal((*shape, self.dimension)), {})

    def last_point(self, draws):
        return (draws.weights[0][-1, -1] - self.centre) * self.count**0.5


@dataclass(frozen=True)
class LevelDensity(Density):
    axis: FrequencyAxis
    factors: list

    @classmethod
    def of(cls, axis, bins):
        count = bins.count.sum()
        return cls(axis, [LevelFactor(np.log(np.einsum("fii->i", bins.total).real / count), count)])

    def given(self, bins):
        return self.of(self.axis, bins)

    def posterior(self, draws):
        return LevelPosterior(self.axis, draws)

    def sampled_spectra(self, frequency):
        (factor,), unit = self.factors, numpyro.distributions.Normal()
        point = numpyro.sample("point", unit.expand([factor.dimension]).to_event().mask(False))
        numpyro.factor("posterior", -factor.potential(point))
        power = jnp.exp(factor.centre + point / factor.count**0.5)
        return jnp.tile(jnp.diag(power) + 0j, (len(frequency), 1, 1))

    def leverage(self, frequency):
        return Leverage(frequency, np.full(len(frequency), 1 / len(frequency)), 0 * frequency)


class LevelPosterior(Posterior):
    @property
    def n_channels(self):
        return self.factors[0].weights[0].shape[-1]

    def spectra(self, frequency, draws):
        power = np.exp(self.factors[0].weights[0].reshape(self.n_draws, 1, 1, -1)[draws])
        return np.repeat(power * np.eye(self.n_channels, dtype=complex), len(frequency), 1)

    def central_root(self, frequency):
        root = np.diag(np.exp(self.factors[0].weights[0].mean((0, 1)) / 2) + 0j)
        return np.tile(root, (len(frequency), 1, 1))


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(named.HYPOTHESES.built_in, "levels", lambda recipe: Levels())


@pytest.fixture(scope="module")
def twice_the_design():
    model = replace(NOISE4A, filters="continuous")
    return model, lp.TDI(2**0.5 * lp.synthesise(model, 2, seed=0).read(), 2.0, arms=8.3)


@pytest.mark.parametrize("engine", ["nuts", "laplace", "svi"])
def test_every_engine_finds_its_posterior(twice_the_design, engine):
    model, tdi = twice_the_design
    fit = lp.fit(tdi, "levels", engine=engine)
    assert fit.diagnostics.converged
    assert all(check.passed for check in fit.checks.values())
    bins = fit._state.bins
    exact = stats.invgamma(bins.count.sum(), scale=bins.total[:, 2, 2].real.sum())
    assert exact.mean() == pytest.approx(2, rel=0.03)
    level = (fit.draws([0.01], 4000, basis="AET") / model.spectrum([0.01], basis="AET"))[:, 0, 2, 2]
    assert level.real.mean() == pytest.approx(exact.mean(), abs=0.15 * exact.std())
    assert level.real.std() == pytest.approx(exact.std(), rel=0.1)


@pytest.mark.slow
def test_it_is_refitted_stepped_and_weighed_like_any_other(twice_the_design):
    _, tdi = twice_the_design
    result = lp.compare(tdi, hypotheses=["levels", "H2"], engine="laplace")
    assert result.verdict.hypothesis == "levels"
    fit = result.fits["levels"]
    assert np.isfinite(leave_one_out(fit._state.posterior, fit._state.bins).density).all()
    for draws in (None, 1):
        louder = fit.refit(2 * tdi.read(), draws=draws).spectrum(0.01) / fit.spectrum(0.01)
        assert louder[0, 0].real == pytest.approx(4, rel=0.03)


def test_it_is_saved_and_opens_only_beside_its_plug_in(twice_the_design, tmp_path, monkeypatch):
    fit, path = lp.fit(twice_the_design[1], "levels", engine="laplace"), tmp_path / "levels.nc"
    fit.save(path)
    np.testing.assert_array_equal(lp.load_fit(path).draws(0.01, 50), fit.draws(0.01, 50))
    monkeypatch.delitem(named.HYPOTHESES.built_in, "levels")
    with pytest.raises(lp.InputError, match="'levels', a model from a plug-in that is not"):
        lp.load_fit(path)


@pytest.mark.slow
def test_its_summary_is_printed_and_reported(run, tdi_file, tmp_path):
    flags = "compare", tdi_file, "--hypotheses", "levels,H0", "--engine", "laplace"
    text = run(*flags)[1]
    assert "power" in text.splitlines()[0] and "The loudest channel is" in text
    assert "What levels finds" in (tmp_path / "results" / "report.html").read_text()
    facts = json.loads(run("compare", "results/levels.nc", "--json")[1])["fits"]["levels"]
    assert list(facts["powers"]) == ["A", "E", "T"]


def test_it_cannot_be_evolving(twice_the_design):
    with refused("levels is constant in time"):
        lp.fit(twice_the_design[1], "levels", evolving=True)


def test_it_runs_in_numpyro(twice_the_design, double_precision):
    model, tdi = twice_the_design
    spectrum = numpyro.handlers.seed(lp.numpyro_model(tdi, "levels", f=0.01), 0)()
    np.testing.assert_allclose(spectrum.diagonal(), 2 * model.spectrum(0.01).diagonal(), 0.05)
