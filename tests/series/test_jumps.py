"""Jumps in power, as the short tiles show them."""

import artefacts
import numpy as np
import pytest
from scipy import signal

import lisanoise_psd as lp
from helpers import NOISE5A
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Source
from lisanoise_psd.series.jumps import evenness, find_jumps
from lisanoise_psd.series.short_spectra import _basis, _log_power, noise_scatter, short_spectra
from lisanoise_psd.tdi.conventions import XYZ_TO_AET

N = 20_000


def tiles_of(x, dt=1.0, band=(1 / N, 0.5), mixing=None):
    source = Source(lambda start, stop: x[start:stop], intervals.runs(np.isnan(x[:, 0])), mixing)
    return short_spectra(source, len(x), dt, band)


def jumps_in(x, *settings, block=2000):
    return find_jumps(tiles_of(x, *settings), range(len(x)), block)


def white(seed=0, size=N):
    return np.random.default_rng(seed).standard_normal((size, 2))


def test_a_tile_holds_the_power_that_scipy_finds():
    x = white()
    tiles = tiles_of(x)[1]
    _, _, power = signal.spectrogram(x[:, 0], 1, "hann", tiles.length, tiles.length // 2)
    theirs = np.log(power[4:16].reshape(6, 2, -1).sum(1)).T[tiles.start // (tiles.length // 2)]
    assert np.median(np.abs(np.diff(tiles.log_power[:, 0] - theirs, axis=0))) < 0.05
    assert tiles.log_power.mean(2).std() == pytest.approx(noise_scatter(6), rel=0.12)


def test_the_share_of_a_tile_after_a_sample_is_that_of_its_squared_window():
    tiles = tiles_of(white())[1]
    power = np.sin(np.pi * (np.arange(tiles.length) + 0.5) / tiles.length) ** 4
    found = tiles.share_after(tiles.start[0] + np.arange(tiles.length, dtype=float))[:, 0]
    np.testing.assert_allclose(found, power[::-1].cumsum()[::-1] / power.sum(), atol=1e-4)


@pytest.mark.parametrize("gain", [0.01, 0.3, 3, 100])
@pytest.mark.parametrize("at", [150, 7777, N - 150])
def test_a_step_of_any_size_is_placed_anywhere(gain, at):
    x = white(at)
    x[at:, 1] *= gain
    (jump,) = jumps_in(x)
    assert (jump.channel, jump.sudden) == (1, True)
    assert jump.sample == pytest.approx(at, abs=16)
    assert np.log(jump.ratio) == pytest.approx(2 * np.log(gain), abs=0.6)


def test_a_step_near_the_end_of_a_long_block_is_found_once():
    for seed in range(10):
        x, at = white(seed, 3 * N), 3 * N - 1000 - 137 * seed
        x[at:] *= 90
        assert [jump.sample for jump in jumps_in(x, block=3 * N)] == pytest.approx([at], abs=16)


def test_a_burst_is_two_steps_and_outweighs_the_rest():
    x = white()
    x[5000:5400] *= 20
    jumps = jumps_in(x)
    assert [jump.sample for jump in jumps] == pytest.approx([5000, 5400], abs=16)
    power = np.where((np.arange(N) >= 5000) & (np.arange(N) < 5400), 400.0, 1.0)
    worth = power.mean() ** 2 / np.mean(power**2)
    assert 0.5 < evenness(tiles_of(x), jumps, range(N)) / worth < 1.2


@pytest.mark.parametrize("end", [9300, 14_000])
def test_a_step_in_a_gap_is_placed_in_it(end):
    x = white()
    x[9000:] *= 10
    x[8800:end] = np.nan
    (jump,) = jumps_in(x)
    assert 8780 <= jump.sample <= end + 20
    assert jump.sudden


def test_a_slight_step_within_a_block_of_the_end_is_placed():
    x = white(size=100_000)
    x[97_000:] *= 1.15
    (jump,) = jumps_in(x, block=8000)
    assert jump.sudden
    assert jump.sample == pytest.approx(97_000, abs=300)


def test_a_steep_drift_is_a_change_but_no_step():
    jumps = jumps_in(white() * np.exp(np.linspace(0, 6, N))[:, None])
    assert jumps
    assert not any(jump.sudden for jump in jumps)


def test_a_slight_drift_is_left_to_the_blocks():
    assert not jumps_in(white(size=10 * N) * np.linspace(1, 1.3, 10 * N)[:, None], block=5 * N)


@pytest.mark.parametrize("height", [0.3, 3, 100])
def test_a_line_that_fades_is_no_jump(height):
    x, rng = white(size=5 * N), np.random.default_rng(1)
    fading = signal.lfilter(
        [0.02], [1, -0.9998], rng.standard_normal((5 * N, 2)).view(complex)[:, 0]
    )
    x[:, 0] += height * np.real(fading * np.exp(1.9j * np.arange(5 * N)))
    assert not jumps_in(x, block=N)


def test_wander_heavy_tails_and_colour_are_no_jumps():
    rng = np.random.default_rng(2)
    for seed in range(10):
        wander = 1e5 * np.sin(2 * np.pi * np.arange(N) / 9000 + seed)[:, None]
        coloured = signal.lfilter([1], [1, -1.8, 0.85], white(seed), axis=0)
        for x in (white(seed) + wander, rng.standard_t(3, (N, 2)), coloured):
            assert not jumps_in(x)


@pytest.mark.parametrize(("top", "loudness"), [(0.025, 1e9), (0.2, 1e5)])
def test_noise_near_nyquist_does_not_leak_into_the_band(top, loudness):
    """As the lasers' does in raw TDI, where it comes and goes with the delays."""
    size = 20 * N
    dft = np.fft.rfft(white(1, size), axis=0) * (np.fft.rfftfreq(size) > 0.42)[:, None]
    swell = np.sin(np.linspace(0, np.pi, size))[:, None] ** 4
    x = white(0, size) + loudness * swell * np.fft.irfft(dft, axis=0)
    assert not jumps_in(x, 1.0, (1e-3, top), block=size)
    x[size // 2 :] += 2 * white(2, size // 2)
    (jump,) = jumps_in(x, 1.0, (1e-3, top), block=size)
    assert jump.sample == pytest.approx(size // 2, abs=1000)


@pytest.mark.slow
def test_the_glitches_and_gaps_of_tdi_are_no_jumps():
    samples, rng = lp.synthesise(NOISE5A, 20, seed=4).read(), np.random.default_rng(4)
    artefacts.add_glitches(samples, NOISE5A, rng)
    artefacts.add_gaps(samples, 2.0, rng)
    assert not jumps_in(samples, 2.0, (1e-4, 0.1), XYZ_TO_AET, block=302_400)


def test_long_tiles_from_moments_are_those_of_the_samples():
    """The spectrum rises by 15 decades in power, from the lowest band to the top."""
    x = np.diff(np.random.default_rng(0).standard_normal((2**17, 1)), 3, axis=0)
    source = Source(lambda start, stop: x[start:stop], intervals.merged([]))
    tiles = short_spectra(source, len(x), 1.0, (5e-4, 0.2))[-1]
    halves = x[: len(x) // tiles.length * tiles.length].reshape(1, -1, tiles.length // 2)
    direct = _log_power(halves @ _basis(tiles.length // 2))
    assert tiles.length > 5000
    np.testing.assert_allclose(
        tiles.log_power[:9], direct[tiles.start[:9] * 2 // tiles.length], atol=1e-3
    )
