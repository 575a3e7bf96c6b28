"""Which runs of residuals ask for knots."""

from types import SimpleNamespace

import numpy as np
import pytest

from lisanoise_psd.pspline.residual_runs import misfits


@pytest.mark.parametrize(
    ("count", "sigmas", "asks"),
    [(5, 4.7, False), (5, 6.5, True), (50, 3.7, False), (50, 4.3, True)],
)
def test_a_run_of_few_periodograms_must_be_surer_to_count(count, sigmas, asks):
    """Four bins of a cross curve lie to one side, by so many standard errors together."""
    counts, basis = np.full(200, float(count)), object()
    fisher, gradient = np.array([counts, 2 * counts, 2 * counts]), np.zeros((3, 200))
    gradient[1, 100:104] = sigmas * np.sqrt(4 * 2 * count) / 4
    row = SimpleNamespace(bases=[basis] * 3, data=SimpleNamespace(count=counts))
    pilot = SimpleNamespace(fisher=fisher, gradient=gradient)
    width = misfits([row], [pilot], np.linspace(0, 1, 200))[1]
    assert np.isfinite(width).any() == asks
