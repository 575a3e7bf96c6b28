"""Bands that hold whole curves, and the share that uncertain arms have in them."""

from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE4A, NOISE5A, UNEQUAL_ARMS, refused
from lisanoise_psd.evaluation.metrics import covered

F = np.geomspace(1e-4, 0.025, 70)
PAIRS = np.triu_indices(3, 1)


def magnitudes(draws):
    deviation = np.sqrt(np.einsum("...ii->...i", draws).real)
    return np.abs(draws) / deviation[..., None] / deviation[..., None, :]


@pytest.fixture(scope="module")
def fit(week):
    return lp.fit(week, engine="laplace")


@pytest.fixture(scope="module")
def fresh_draws(week):
    """From the same posterior, but none of those that set the bands."""
    return lp.fit(week, seed=1, engine="laplace").draws(F, 2000, basis="AET")


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_a_simultaneous_band_holds_each_whole_curve_that_often(fit, fresh_draws, level):
    band, pointwise = (fit.band(F, level, simultaneous=s, basis="AET") for s in (True, False))
    inside = np.array([covered(*band, draw).all(0) for draw in fresh_draws])
    np.testing.assert_allclose(inside.mean(0), level, atol=0.055)
    assert np.mean([covered(*pointwise, draw).all(0) for draw in fresh_draws]) < level - 0.25
    assert covered(*band, pointwise[0]).all() and covered(*band, pointwise[1]).all()
    assert np.einsum("fii->fi", band[0]).real.min() > 0


def test_so_does_that_of_a_coherence(fit, fresh_draws):
    lower, upper = fit.coherence_band(F, simultaneous=True, basis="AET")
    inside = ((lower <= magnitudes(fresh_draws)) & (magnitudes(fresh_draws) <= upper)).all(1)
    np.testing.assert_allclose(inside.mean(0)[PAIRS], 0.9, atol=0.04)
    assert lower.min() >= 0 and upper.max() <= 1


def test_the_lower_edge_is_zero_only_where_a_coherence_may_be(fit):
    assert fit.coherence_band(F, simultaneous=True, basis="AET")[0][-1][PAIRS].min() > 0.02
    equal = lp.fit(lp.synthesise(NOISE4A, 7, seed=0), engine="laplace")
    assert equal.coherence_band(F, 0.99, basis="AET")[0][:, *PAIRS].min() > 0
    assert not equal.coherence_band(F, 0.99, simultaneous=True, basis="AET")[0][:, *PAIRS].any()


@pytest.mark.parametrize("f", [0.01, [], [[0.01, 0.02], [0.03, 0.04]]])
def test_any_shape_of_frequencies_and_curves_with_no_spread_will_do(two_days, f):
    diagonal = lp.fit(two_days, "H0", LAPLACE)
    for method in (diagonal.band, diagonal.coherence_band):
        for edge in method(f, simultaneous=True, basis="AET"):
            assert edge.shape == (*np.shape(f), 3, 3)
            assert np.isfinite(edge).all() and not edge[..., *PAIRS].any()
    with refused("simultaneous"):
        diagonal.band(f, simultaneous="no")


def test_too_few_draws_claim_no_coherence(laplace_fit, two_days, tmp_path):
    step = laplace_fit.refit(two_days, draws=1, seed=0)
    with refused("needs 50 draws, and this fit has 1"):
        step.coherence_band(F, simultaneous=True)
    with refused("needs 1,000 draws"):
        laplace_fit.band(F, 0.999, simultaneous=True)
    lp.compare({"step": step}).report(tmp_path / "report.html")
    assert "step has too few draws" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_error_of_arms_from_the_nulls_widens_the_bands_beside_them():
    model = replace(NOISE5A, arms=UNEQUAL_ARMS)
    loops = 2 * (np.array(UNEQUAL_ARMS[:3]) + np.roll(UNEQUAL_ARMS[:3], 1))
    beside = np.add.outer(np.outer([1, 3], 1 / loops), [-1e-6, 1e-6]).ravel()
    truth, shares = model.spectrum(beside), []
    for seed in range(6):
        fit = lp.fit(lp.synthesise(model, 2, seed=seed), recipe=LAPLACE)
        exact = replace(fit._state.geometry, loop_errors=())
        fits = fit, lp.Fit(replace(fit._state, geometry=exact))
        shares.append([covered(*each.band(beside), truth).mean() for each in fits])
        widths = [np.diff(each.band(F), axis=0)[0, :, 0, 0].real for each in fits]
        np.testing.assert_allclose(*widths, rtol=0.05)
        assert np.linalg.eigvalsh(fit.draws(beside, 50)).min() > 0
    with_errors, without = np.mean(shares, 0)
    assert without < 0.65 and with_errors > 0.8


@pytest.mark.slow
def test_the_draws_spread_as_fits_with_other_arms_do(two_days):
    """At low frequency the splines undo most of what wrong arms do to the design."""
    f, recipe = np.array([1.3e-4, 2e-4, 0.03, 0.0903]), replace(LAPLACE, excision=2e-4, draws=250)
    state = lp.fit(two_days, recipe=recipe)._state
    geometry = replace(state.geometry, loop_errors=(1e-4,) * 3)
    modes = replace(state, geometry=geometry).arm_errors.modes(state.posterior, f, None)

    def spectrum(arms):
        tdi = lp.TDI(two_days.read(), 2.0, arms=tuple(arms), trust_arms=True)
        return lp.fit(tdi, recipe=recipe).spectrum(f, basis="AET")

    inverse = np.linalg.inv(state.design.root(f))
    shift = geometry.arm_shifts()[0] / 4
    change = 2 * (spectrum(geometry.arms + shift) - spectrum(geometry.arms - shift))
    measured = inverse @ change @ inverse.conj().swapaxes(1, 2)
    root = state.posterior.central_root(f)
    half = modes[0] @ root @ root.conj().swapaxes(1, 2)
    error = np.abs(half + half.conj().swapaxes(1, 2) - measured).max((1, 2))
    assert np.all(error < 0.3 * np.abs(measured).max((1, 2)) + 0.005)


def test_given_arms_add_nothing(two_days):
    assert lp.fit(lp.TDI(two_days.read(), 2.0, arms=8.3), recipe=LAPLACE)._state.arm_errors is None
