import numpy as np
import pytest

from lisanoise_psd.wishart.change_search import find_changes
from lisanoise_psd.wishart.exposure import Exposure, pooled_epochs


def sums(rng, amplitude=1.0, n_times=12, n_bands=8, most=40):
    count = rng.integers(0, most, (n_times, n_bands))
    d = rng.standard_normal((n_times, n_bands, 2, 2 * most)).view(complex) * amplitude / 2**0.5
    d *= (np.arange(most) < count[..., None])[:, :, None]
    return d @ d.conj().swapaxes(2, 3), 1.0 * count


@pytest.mark.slow
def test_stationary_sums_seldom_show_a_change():
    rng = np.random.default_rng(0)
    p_values = np.array([find_changes(*sums(rng)).p_value for _ in range(300)])
    assert np.mean(p_values < 0.01) <= 0.02
    assert 0.02 < np.mean(p_values < 0.1) <= 0.13


def test_a_change_is_placed_in_its_channel_and_band():
    amplitude = np.ones((12, 8, 2, 1))
    amplitude[6:, 2:4, 1] = 2.0
    (found,) = find_changes(*sums(np.random.default_rng(1), amplitude)).found
    assert (found.row, found.column, found.bands) == (1, 1, slice(2, 4))
    assert found.high / found.low == pytest.approx(4, rel=0.3)


def test_epochs_are_split_at_a_step_by_the_data_on_either_side():
    exposure = Exposure(np.array([[0.0, 4], [4, 8]]), np.array([[0.5, 0, 0, 0.5], [0.25] * 4]))
    epochs = pooled_epochs(exposure, np.array([1.0, 3.0]), 1, [5.0])
    np.testing.assert_allclose(
        epochs, [((0.25 * 2 + 0.1875 * 4.5) / 0.4375, 0.4375), (6.5, 0.5625)]
    )
