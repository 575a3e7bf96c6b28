"""Any spectrum can be the reference."""

from dataclasses import replace

import pytest

import lisanoise_psd as lp
from helpers import LAPLACE, LASER, NOISE5A, refused


@pytest.mark.slow
def test_a_fit_in_other_units_scores_others_as_the_truth_would(laplace_fit, week):
    fractional = lp.TDI(week.read() / LASER, 2.0, "fractional")
    close = lp.fit(fractional, "budget", LAPLACE)
    errors = [lp.compare([laplace_fit], r).table.whitened_error.item() for r in (close, NOISE5A)]
    assert errors[0] == pytest.approx(errors[1], rel=0.3)
    assert lp.compare([laplace_fit], laplace_fit).table.whitened_error.item() < 1e-6


def test_a_reference_that_lacks_part_of_the_band_is_refused(two_days, laplace_fit):
    narrow = lp.fit(two_days, "H2", replace(LAPLACE, f_min=1e-3))
    with refused("^The reference has values from 0.001 to 0.1 Hz"):
        lp.compare([laplace_fit], narrow)
