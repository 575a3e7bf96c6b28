from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from helpers import periodogram, welch
from lisanoise_psd import _parallel
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import plan_blocks
from lisanoise_psd.series.window_kernel import kernel_of
from lisanoise_psd.series.windows import gapped, tukey, unbroken
from lisanoise_psd.simulation.var import TRIVARIATE


@pytest.mark.parametrize("length", [256, 243])
@pytest.mark.parametrize("taper", [0.0, 0.1, 1.0])
def test_periodograms_equal_scipy_csd(length, taper):
    samples = TRIVARIATE.simulate(4 * length, seed=0) + np.array([5.0, -3.0, 0.0])
    bins = periodogram(samples, 2.0, length, taper)

    window = signal.get_window(("tukey", taper), length)
    frequency, expected = welch(
        samples, 2.0, length, window, noverlap=0,
        detrend=lambda x: x - np.average(x, -1, window, keepdims=True),
    )  # fmt: skip
    interior = (frequency > 0) & (frequency < 0.25)
    np.testing.assert_allclose(bins.frequency, frequency[interior])
    np.testing.assert_allclose(
        bins.total / bins.count[:, None, None], expected[interior], atol=1e-11
    )


def test_a_constant_offset_changes_nothing():
    samples = TRIVARIATE.simulate(512, seed=0)
    plain, offset = (periodogram(x, taper=0.1).total for x in (samples, samples + 1e4))
    np.testing.assert_allclose(offset, plain, atol=1e-8)


@pytest.mark.parametrize("detrend", [False, True])
@pytest.mark.parametrize(("length", "n_channels"), [(100_003, 3), (400_000, 3), (2**20 + 2, 2)])
def test_a_transform_is_that_of_what_weighted_least_squares_leaves(length, n_channels, detrend):
    stretches = np.array([[7, 40_000], [40_100, 40_200], [45_000, length - 3]])
    window, time = gapped(length, stretches, 500.0), np.arange(length)
    samples = np.random.default_rng(0).normal(50 + 20 * time / length, size=(n_channels, length)).T
    terms = [(start <= time) & (time < stop) for start, stop in stretches]
    design = np.array([*terms, *[time / length] * detrend], float).T
    root = np.sqrt(window.values)[:, None]
    left = samples - design @ np.linalg.lstsq(root * design, root * samples)[0]
    expected = np.fft.rfft(window.values * left.T)[:, 1:5001] * 2 / np.linalg.norm(window.values)
    samples[window.values == 0] = np.nan
    np.testing.assert_allclose(window.transform(samples, 2.0, 5000, detrend), expected, atol=1e-7)


@pytest.mark.parametrize("n_threads", [1, 3])
def test_many_blocks_are_each_summed_once_on_any_number_of_threads(monkeypatch, n_threads):
    samples = TRIVARIATE.simulate(29 * 64, seed=0)
    samples[3 * 64 : 7 * 64] = np.nan
    usual = periodogram(samples, length=64, gaps=[(3 * 64, 7 * 64)])
    monkeypatch.setattr(_parallel, "usable_cores", lambda: n_threads)
    found = periodogram(samples, length=64, gaps=[(3 * 64, 7 * 64)])
    dft = np.fft.rfft(samples.reshape(29, 64, 3), axis=1)[:, 1:32]
    expected = np.nansum(dft[..., :, None] * dft[..., None, :].conj(), axis=0) * 2 / 64
    np.testing.assert_allclose(found.total, expected, atol=1e-9)
    np.testing.assert_allclose(found.count, 25)
    np.testing.assert_array_equal(found.total, usual.total)


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(0, 4000), st.integers(1, 300)), min_size=1, max_size=6))
def test_what_lies_in_a_gap_or_jumps_across_it_changes_nothing(gaps):
    gaps = intervals.merged([(start, start + length) for start, length in gaps])
    samples = TRIVARIATE.simulate(4096, seed=0)
    spoiled = samples.copy()
    for start, stop in gaps:
        spoiled[start:stop] = np.nan
        spoiled[stop:] += 100.0
    plain, found = (periodogram(x, length=1024, gaps=gaps).total for x in (samples, spoiled))
    np.testing.assert_allclose(found, plain, atol=1e-8)


def test_the_count_of_a_gapped_block_gives_the_variance_of_its_power():
    stretches = np.array([[0, 300], [340, 400], [700, 2048]])
    window, rng = gapped(2048, stretches, 80.0), np.random.default_rng(0)
    power = np.abs(window.transform(rng.standard_normal((2048, 2000)), 1.0, 1000, False)) ** 2
    assert power[:, 50:].mean() == pytest.approx(2, rel=0.005)
    count = 950 * window.information_share
    assert np.var(power[:, 50:].mean(1) / 2) * count == pytest.approx(1, abs=0.1)


def test_a_hann_window_keeps_18_of_35_parts_of_the_information():
    assert unbroken(tukey(1000, 1.0)).information_share == pytest.approx(18 / 35)
    assert unbroken(tukey(1000, 0.0)).information_share == 1


@given(st.integers(0, 1000), st.integers(100, 10**8), st.floats(1e4, 1e6))
def test_equal_blocks_use_every_sample_and_few_twice(start, size, target):
    blocks = plan_blocks(range(start, start + size), target)
    assert (blocks[0].start, blocks[-1].stop) == (start, start + size)
    assert len({len(block) for block in blocks}) == 1
    assert all(after.start <= before.stop for before, after in pairwise(blocks))
    assert sum(map(len, blocks)) <= 1.02 * size


@pytest.mark.parametrize("taper", [0.0, 0.1, 1.0])
def test_expected_periodogram_matches_the_exact_one_in_a_null(taper):
    # x_t = e_t + e_{t-2} has a null at 0.25 Hz, and an autocovariance of 2, 0, 1.
    window = tukey(2000, taper)
    frequency = 0.25 + np.array([0, 1, 3, 10, 100]) / 2000
    overlap = window[2:] @ window[:-2] / (window @ window)
    exact = 4 + 4 * overlap * np.cos(4 * np.pi * frequency)

    def spectrum(f):
        return (4 + 4 * np.cos(4 * np.pi * f))[:, None, None] + 0j

    expected = kernel_of(window, 1.0).contributions(spectrum, frequency).sum(1)[:, 0, 0]
    np.testing.assert_allclose(expected, exact, rtol=0.02)
