"""Each model, from cells that are drawn straight from a Wishart distribution to its bands."""

from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from drawn import AXIS, exposure, frequencies, timed_bins, wishart
from helpers import DAY
from lisanoise_psd.evaluation import metrics
from lisanoise_psd.inference.engines import sample
from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.models.budget.drift import link_factors
from lisanoise_psd.models.budget.parts import OF_SKY, to_matrices, whitened_parts
from lisanoise_psd.models.evolving.time_basis import time_basis
from lisanoise_psd.models.model import Setting
from lisanoise_psd.models.named import model_named
from lisanoise_psd.preparation.recipe import sampler_of, splines_of
from lisanoise_psd.pspline import stiffness
from lisanoise_psd.pspline.basis import adaptive_basis
from lisanoise_psd.pspline.density import row_density
from lisanoise_psd.tdi.arms import Geometry

MODEL = lp.NoiseModel(filters="continuous")
DESIGN, F, X = Design(MODEL, "Hz", False), frequencies(96), (np.arange(96) + 0.5) / 96
PARTS = to_matrices(whitened_parts(DESIGN, F, Catalogue()))
RECIPE = lp.Recipe(
    engine="laplace", draws=50, f_min=AXIS.f_min, f_max=AXIS.f_max, log_share=0.5, n_basis=24
)
BLOCKS, DAYS = 12, 84


def fitted(name, matrices, seed=0, count=400, **settings):
    """The posterior of the whitened `matrices`, which are given for each block."""
    total = wishart(matrices + 0j, count, np.random.default_rng(seed))
    bins, recipe = timed_bins(total, count, DAYS), replace(RECIPE, **settings)
    geometry = Geometry(MODEL.arms, 2, "given")
    setting = Setting(recipe=recipe, design=DESIGN, geometry=geometry)
    model = model_named(name, recipe)
    density = model.density(lambda _: bins if model.by_block else bins.sum_time(), setting)
    posterior, diagnostics = sample(density, sampler_of(recipe), seed)
    assert diagnostics.converged
    return posterior


def at(posterior, day):
    return posterior.during(((day * DAY, 1.0),))


def with_link(gains):
    """The design, in which oms_23 has these factors in power."""
    return np.eye(3) + (np.asarray(gains) - 1)[:, None, None, None] * PARTS[:, 1]


@pytest.mark.parametrize("name", ["H2", "budget"])
def test_a_loud_link_is_followed(name):
    truth = with_link([3.0] * BLOCKS)
    assert metrics.whitened_error(fitted(name, truth).central(F), truth[0]) < 0.01


@pytest.mark.slow
def test_a_budget_finds_a_sky_only_where_there_is_one():
    sky = PARTS[:, OF_SKY][:, [0, 1, 3]].sum(1) * np.exp(-((F / 2e-3) ** 2))[:, None, None]
    plain = with_link([1.0] * BLOCKS)
    assert not fitted("budget", plain).terms.has_sky
    posterior = fitted("budget", plain + sky)
    # This sky is steady, but the data cannot rule a slight modulation out.
    assert min(term.deviation.min() for term in posterior.terms.each if "sky" in term.owner) > 0.01
    found = posterior.of("sky").central(F)
    loud = sky[:, 0, 0].real > 0.3
    assert loud.any()
    np.testing.assert_allclose(found[loud, 0, 0].real, sky[loud, 0, 0].real, rtol=0.15)


@pytest.mark.parametrize("name", ["H2", "budget"])
def test_a_step_is_found_from_the_cells_alone(name):
    truth = with_link(np.where(np.arange(BLOCKS) < 5, 1.0, 2.0))
    posterior = fitted(name, truth, evolving=True)
    assert posterior.steps == pytest.approx([35 * DAY], abs=DAY)
    for day, block in ((10, 0), (70, -1)):
        assert metrics.whitened_error(at(posterior, day).central(F), truth[block]) < 0.02


@pytest.mark.parametrize("name", ["H2", "budget"])
def test_cells_that_do_not_change_get_no_change(name):
    assert not fitted(name, with_link([2.0] * BLOCKS), evolving=True).evolves


@pytest.mark.slow
def test_the_bands_of_a_steps_height_cover():
    """An envelope that could follow the noise would fail here."""
    height, errors = 0.15 + 0.1 * np.sin(5 * X), []
    truth = np.exp(np.outer(np.arange(BLOCKS) >= 6, height))[..., None, None] * np.eye(3)
    for seed in range(8):
        posterior = fitted("H0", truth, seed, evolving=True, steps=(42 * DAY,))
        draws = (at(posterior, day).spectra(F, posterior.spaced(200)) for day in (70, 10))
        found = np.log(np.divide(*(np.einsum("nfii->nif", each).real for each in draws)))
        errors.append((found.mean(0) - height) / found.std(0))
    assert np.mean(np.abs(errors) < 1.645) == pytest.approx(0.9, abs=0.05)


def coverage_of(curve, where=slice(None)):
    """That of H0's 90% bands in eight data sets, if each channel has this log power."""
    truth, errors = np.exp(np.tile(curve, (BLOCKS, 1)))[..., None, None] * np.eye(3), []
    for seed in range(8):
        posterior = fitted("H0", truth, seed, count=30)
        found = np.log(np.einsum("nfii->nif", posterior.spectra(F, posterior.spaced(200))).real)
        errors.append(((found.mean(0) - curve) / found.std(0))[:, where])
    return np.mean(np.abs(errors) < 1.645)


def test_a_peak_that_uses_up_its_knots_gets_more_though_the_residuals_are_small():
    peak = 2 * np.exp(-(((X - 0.51) / 0.04) ** 2) / 2)
    assert coverage_of(peak, np.abs(X - 0.51) < 0.12) == pytest.approx(0.9, abs=0.05)


def test_the_pull_towards_roughness_widens_the_bands_of_a_barely_visible_wave(monkeypatch):
    pulled = coverage_of(wave := 0.02 * np.sin(9 * X))
    monkeypatch.setattr(stiffness, "_PULL", 0.0)
    assert pulled > coverage_of(wave) + 0.05


def test_a_change_that_turns_within_a_few_blocks_is_followed():
    gains = np.exp(0.3 * np.cos(2 * np.pi * np.arange(BLOCKS) / 3))
    posterior = fitted(
        "H0", gains[:, None, None, None] * np.eye(3) + 0 * PARTS[:, 0], evolving=True
    )
    assert not posterior.steps
    for block in (3, 4, 6, 8):
        days = (block + (np.arange(8) + 0.5) / 8) * DAYS / BLOCKS
        found = posterior.during(tuple((day * DAY, 1 / 8) for day in days)).central(F)
        assert found[:, 0, 0].real.mean() == pytest.approx(gains[block], rel=0.02)


@pytest.mark.slow
def test_few_of_many_steady_curves_change_along_with_one_that_does():
    spurious = 0
    for seed in range(6):
        x = np.random.default_rng(seed).standard_normal((4096, 6))
        x[:, 0] *= np.exp(0.5 * np.linspace(-1, 1, len(x)))
        surface = lp.fit_series(x, evolving=True, engine="laplace")._state.posterior.surface
        changed = {(curve.row, curve.curve) for curve in surface.curves}
        assert (0, 0) in changed
        spurious += len(changed) - 1
    assert spurious < 0.04 * 6 * 35


def test_a_pattern_stays_bounded_inside_a_long_gap():
    blocks = exposure(32, DAYS).of(np.abs(np.arange(32) - 15.5) > 5)
    patterns = time_basis(blocks, np.ones(22), []).evaluate(np.linspace(0, DAYS * DAY, 200))
    assert np.abs(patterns).max() < 20


def test_a_link_that_drifts_below_zero_takes_that_from_its_partner():
    catalogue, drifts = Catalogue(), np.zeros((1, 15))
    drifts[0, 0] = -1.4
    (factors,) = link_factors(catalogue, np.zeros(len(catalogue.pairs)), drifts)
    assert factors.min() > 0
    assert factors[0] + factors[catalogue.partners[0]] == pytest.approx(2 - 1.4)


def test_a_density_is_scaled_anew_for_channels_whose_gains_have_parted():
    truth, gain = with_link([3.0] * BLOCKS), np.diag([1e-3, 1, 1e3])
    bins = timed_bins(wishart(truth + 0j, 30, np.random.default_rng(0)), 30, DAYS).sum_time()
    density = row_density(bins, AXIS, splines_of(RECIPE, RECIPE.n_basis))
    found = density.rebuilt(bins.transform(gain), adapt=True).centre.central(F)
    assert metrics.whitened_error(found, gain @ truth[0] @ gain) < 0.03


def test_adaptive_knots_leave_some_for_a_stretch_without_features():
    knots = adaptive_basis(20, 3, X, np.sin(40 * X.clip(max=0.3))).knots
    assert np.sum((knots > 0.4) & (knots < 1)) >= 2
