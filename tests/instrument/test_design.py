from dataclasses import replace

import numpy as np
import pytest

from helpers import NOISE4A, NOISE5A, UNEQUAL_ARMS
from lisanoise_psd.instrument import nulls
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.series.window_kernel import kernel_of
from lisanoise_psd.series.windows import tukey

FREQUENCY = np.linspace(1e-4, 0.1, 4001)
BAND = (1e-4, 0.1)


def whitened(arms, generation):
    truth = replace(NOISE5A, arms=arms, generation=generation)
    design = Design(replace(NOISE4A, arms=arms, generation=generation), "Hz", diagonal=False)
    return sandwich(np.linalg.inv(design.root(FREQUENCY)), truth.spectrum(FREQUENCY, basis="AET"))


@pytest.mark.parametrize("generation", [1.5, 2])
@pytest.mark.parametrize("arms", [8.3, UNEQUAL_ARMS])
def test_whitened_eigenvalues_lie_between_the_extreme_link_ratios(arms, generation):
    ratios = np.divide(NOISE5A.oms + NOISE5A.test_mass, NOISE4A.oms + NOISE4A.test_mass) ** 2
    eigenvalues = np.linalg.eigvalsh(whitened(arms, generation))
    assert ratios.min() < eigenvalues.min() < eigenvalues.max() < ratios.max()


def test_the_whitened_matrix_is_as_smooth_with_unequal_arms():
    keep = outside(FREQUENCY, nulls.around_nulls(UNEQUAL_ARMS, 2, 1e-3, BAND))
    difference = whitened(UNEQUAL_ARMS, 2) - whitened(np.mean(UNEQUAL_ARMS), 2)
    assert np.abs(difference[keep]).max() < 0.1


@pytest.mark.parametrize("generation", [1.5, 2])
@pytest.mark.parametrize("arms", [(8.3,) * 6, UNEQUAL_ARMS])
def test_the_matrix_is_singular_at_each_null(arms, generation):
    model = replace(NOISE5A, arms=arms, generation=generation)
    found = nulls.null_frequencies(arms, generation, 0.1)
    assert (
        len(found) == {(1, 1.5): 1, (1, 2): 3, (3, 1.5): 3, (3, 2): 12}[len(set(arms)), generation]
    )
    at, beside = (np.linalg.eigvalsh(model.spectrum(f))[:, 0] for f in (found, found + 2e-3))
    assert np.all(at < 1e-12 * beside)


def test_the_window_spoils_a_few_tens_of_microhertz_of_a_week():
    design = Design(NOISE4A, "Hz", diagonal=False)
    holes = np.array(nulls.spoiled_by_window(design, kernel_of(tukey(302_400, 0.1), 2.0), BAND))
    np.testing.assert_allclose(holes.mean(1), np.arange(1, 4) / 33.2, atol=5e-6)
    # The kernel's variance is 1 / (16 τ T) for tapers of length τ. Beside a null of order 2 or 4
    # it adds 1 or 6 times that over the squared distance.
    width = (16 * 0.05 * 604_800**2) ** -0.5
    np.testing.assert_allclose(np.diff(holes)[:, 0] / 2, 10 * width * np.sqrt([1, 6, 1]), rtol=0.2)


def test_holes_merge_and_leave_their_complement():
    holes = [(6.0, 7.0), (0.0, 2.0), (4.0, 6.5), (20.0, 21.0)]
    assert nulls.merge(holes, (1.0, 10.0)) == ((1.0, 2.0), (4.0, 7.0))
    assert nulls.complement(holes, (1.0, 10.0)) == [(2.0, 4.0), (7.0, 10.0)]
