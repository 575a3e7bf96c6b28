"""The budget tells the sky, and sources, from the instrument."""

from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import DAY, NOISE5A, assert_close
from lisanoise_psd.evaluation.metrics import whitened_error
from lisanoise_psd.simulation.sources import add_sources

QUICK = lp.Recipe(engine="laplace", draws=100, f_max=0.02)
GALAXY = replace(NOISE5A, galaxy=1.0, fs=0.05, filters="continuous")
INSTRUMENT = replace(GALAXY, galaxy=None)
LOW = np.geomspace(1e-4, 0.02, 60)


@pytest.fixture(scope="module")
def year():
    return lp.synthesise(GALAXY, 364, seed=0).read()


def budget_of(samples):
    return lp.fit(lp.TDI(samples, 20.0, "Hz", arms=8.3, generation=2), "budget", QUICK)


@pytest.fixture(scope="module")
def fit(year):
    return budget_of(year)


@pytest.mark.slow
def test_the_sky_is_followed_through_the_year(fit):
    for t in DAY * np.arange(10, 364, 40):
        assert whitened_error(fit.spectrum(LOW, t=t), GALAXY.spectrum(LOW, t=t)) < 0.03
    assert (
        whitened_error(fit.spectrum(LOW, component="instrument"), INSTRUMENT.spectrum(LOW)) < 0.03
    )
    assert whitened_error(fit.spectrum(LOW), GALAXY.spectrum(LOW)) < 0.02
    assert fit.checks["stationary"].passed


@pytest.mark.slow
def test_the_draws_of_the_components_sum_to_those_of_the_whole(fit):
    whole, instrument, sky = (
        fit.draws(LOW, 20, t=1e7, component=name) for name in (None, "instrument", "sky")
    )
    assert_close(instrument + sky, whole, 1e-7)
    assert np.all(np.einsum("nfii->nfi", sky).real >= 0)


@pytest.mark.slow
def test_a_saved_sky_loads_to_the_same_numbers(fit, tmp_path):
    fit.save(tmp_path / "budget.nc")
    loaded = lp.load_fit(tmp_path / "budget.nc")
    assert loaded.budget.equals(fit.budget)
    for t in (None, 1e7):
        np.testing.assert_array_equal(*(f.band(LOW, t=t, component="sky") for f in (loaded, fit)))


@pytest.mark.slow
def test_the_report_draws_the_sky(fit, tmp_path):
    page = lp.compare([fit]).report(tmp_path / "report.html").read_text("utf-8")
    assert "The sky through the year" in page and "In A and E the sky reaches" in page


@pytest.mark.slow
def test_sources_do_not_bend_the_links(year, tmp_path):
    samples = year[: len(year) // 2].copy()
    add_sources(samples, GALAXY, 1000, 2, np.random.default_rng(0))
    fit, truth = budget_of(samples), INSTRUMENT.spectrum(LOW)
    assert whitened_error(fit.spectrum(LOW, component="instrument"), truth) < 0.06

    fit.save(tmp_path / "budget.nc")
    step = lp.load_fit(tmp_path / "budget.nc").refit(samples, draws=1, seed=0)
    for each in (fit, step):
        faint, loud = (each.spectrum(2e-3, t=t * DAY, component="sky")[0, 0].real for t in (5, 90))
        assert loud > 1.3 * faint
    assert whitened_error(step.spectrum(LOW, component="instrument"), truth) < 0.1


@pytest.mark.slow
def test_a_steady_foreground_is_sky_too():
    model = replace(INSTRUMENT, foreground=10.0)
    fit = budget_of(lp.synthesise(model, 56, seed=1).read())
    sky = fit.spectrum(1e-3, basis="AET", component="sky")[0, 0].real
    assert sky / INSTRUMENT.spectrum(1e-3, basis="AET")[0, 0].real == pytest.approx(10, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("component", ["sky", "lines", "oms_12"])
def test_a_component_that_may_be_zero_has_a_simultaneous_band(fit, component):
    whole, pointwise = (fit.band(LOW, component=component, simultaneous=s) for s in (True, False))
    assert np.isfinite(whole).all()
    lower, upper, low, high = (edge[:, 0, 0].real for edge in (*whole, *pointwise))
    assert np.all((lower >= 0) & (lower <= low) & (high <= upper))
