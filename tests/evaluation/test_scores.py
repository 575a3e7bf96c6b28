import numpy as np
import pytest
from scipy import linalg

from helpers import random_spectra
from lisanoise_psd.evaluation import metrics


def test_rise_never_integrates_across_a_hole():
    stretches = [np.linspace(0, 1, 5), np.linspace(9, 10, 7)]
    frequency = np.concatenate(stretches)
    truth = np.tile(1e-42 * np.eye(2), (12, 1, 1))
    estimate = truth * (1 + frequency)[:, None, None]
    assert metrics.rise(stretches, estimate, truth) == pytest.approx((1 + 10**3 - 9**3) / 3 / 2)


def test_whitened_error_equals_its_definition_with_the_symmetric_root():
    rng = np.random.default_rng(0)
    estimate, truth = random_spectra(rng, 6, 3), random_spectra(rng, 6, 3)
    roots = [linalg.inv(linalg.sqrtm(matrix)) for matrix in truth]
    norms = [
        linalg.norm(r @ e @ r - np.eye(3)) / 3**0.5 for r, e in zip(roots, estimate, strict=True)
    ]
    assert metrics.whitened_error(estimate, truth) == pytest.approx(
        np.sqrt(np.mean(np.square(norms)))
    )


def test_delta_psd_is_the_median_relative_width_of_the_diagonal():
    centre = np.array([[[1.0, 0.5], [0.5, 2.0]]] * 3)
    width = np.array([0.02, 0.04, 0.9])[:, None, None]
    assert metrics.delta_psd(centre, centre, centre * (1 + width)) == pytest.approx(0.04)


def test_l2_error_is_of_two_sided_spectra_per_radian():
    # White noise of unit variance has a one-sided density of 2, and 1 / 2π per radian.
    white = np.tile(2 * np.eye(2), (5, 1, 1))
    assert metrics.l2_error(0 * white, white) == pytest.approx(np.sqrt(2) / (2 * np.pi))


def test_coverage_counts_each_real_number_once():
    truth = np.array([[[2, 1 + 1j], [1 - 1j, 2]]])
    lower, upper = truth - (0.1 + 0.1j), truth + (0.1 + 0.1j)
    assert metrics.coverage(lower, upper, truth) == 1
    assert metrics.coverage(lower, upper, truth + np.array([[0, 1j], [-1j, 0]])) == 3 / 4
    assert metrics.coverage(lower, upper, truth + np.array([[1, 1], [1, 0]])) == 2 / 4
