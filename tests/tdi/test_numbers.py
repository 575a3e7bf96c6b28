"""Numbers as NumPy and pandas hand them over. `interop` has astropy's."""

from datetime import timedelta

import jax.numpy as jnp
import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import assert_close, refused


@pytest.mark.parametrize("wrap", [np.array, np.float32, np.longdouble, jnp.array])
def test_a_numpy_number_is_the_number_that_it_prints(wrap):
    assert lp.Recipe(f_min=wrap(1e-4), eta=wrap(0.1)) == lp.Recipe(f_min=1e-4, eta=0.1)
    assert lp.NoiseModel(arms=wrap(8.3), generation=wrap(1.5)) == lp.NoiseModel(generation=1.5)


def test_numpys_integers_booleans_and_spans_of_time_are_taken():
    recipe = lp.Recipe(n_bins=np.array(64), lines=np.False_, every=np.timedelta64(2, "D"))
    assert recipe == lp.Recipe(n_bins=64, lines=False, every="2d")
    assert lp.Recipe(every=timedelta(hours=48)).every == recipe.every
    for bad in (np.array([0.5, 0.5]), np.True_, np.ma.masked, np.timedelta64(1, "ns")):
        with refused("eta is"):
            lp.Recipe(eta=bad)


def test_a_float32_grid_reaches_the_bands_edges_and_no_further(laplace_fit):
    grid = np.geomspace(1e-4, 0.1, 9)
    found = laplace_fit.spectrum(grid.astype(np.float32), t=np.array(1000))
    assert_close(found, laplace_fit.spectrum(grid), 1e-4)
    for outside in (np.float32(0.10001), 0.1 * (1 + 1e-8)):
        with refused("outside the fitted band"):
            laplace_fit.spectrum(outside)
