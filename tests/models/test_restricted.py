"""H1, whose cross-terms are a few levels."""

from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A
from lisanoise_psd.pspline.basis import uniform_levels


@pytest.mark.parametrize("size", [2, 5, 9])
def test_levels_are_a_smooth_partition_of_one(size):
    values = uniform_levels(size).evaluate(np.linspace(0, 1, 2001))
    np.testing.assert_allclose(values.sum(1), 1)
    assert values.min() >= 0 and np.abs(np.diff(values, 2, axis=0)).max() < 1e-3
    middles = uniform_levels(size).evaluate((np.arange(size) + 0.5) / size)
    np.testing.assert_array_equal(middles, np.eye(size))


@pytest.mark.slow
def test_h1_invents_no_coherence_and_lies_between_h0_and_h2(month):
    f = np.geomspace(1e-4, 0.1, 200)
    truth = NOISE5A.spectrum(f, basis="AET")
    level = np.sqrt(np.einsum("fii->fi", truth).real)
    excess = (
        month.fits["H1"].coherence(f, basis="AET") - abs(truth) / level[..., None] / level[:, None]
    )
    assert excess[f < 1e-3].max() < 0.06
    for score in (month.table.rise, month.table.whitened_error):
        assert score["H2"] < score["H1"] < score["H0"]


@pytest.mark.parametrize(("restricted", "degree"), [("levels", 0), ("splines", 3)])
def test_the_recipe_chooses_the_basis(two_days, restricted, degree):
    fit = lp.fit(two_days, "H1", replace(LAPLACE, restricted=restricted, n_restricted_basis=6))
    basis = fit._state.posterior.bases[2][1]
    assert (basis.size, basis.degree) == (6, degree)
