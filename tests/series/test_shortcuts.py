"""Each shortcut for blocks with gaps, against the slow way."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from helpers import NOISE5A
from lisanoise_psd._memo import Memo
from lisanoise_psd.series import glitches, intervals, spectra_store
from lisanoise_psd.series.blocks import BlockGrid, Source, Transform
from lisanoise_psd.series.coarse_spectra import CoarseBlock
from lisanoise_psd.series.matrices import squared
from lisanoise_psd.series.tapering import lowest_frequencies
from lisanoise_psd.series.window_kernel import common_offsets
from lisanoise_psd.series.windows import gapped
from lisanoise_psd.simulation.schedule import add_glitch
from lisanoise_psd.tdi.conventions import XYZ_TO_AET

BLOCK = range(302_400)
GAPS = intervals.merged([(start, start + 95) for start in range(5000, len(BLOCK), 14_400)])
GRID = BlockGrid(
    blocks=[BLOCK],
    dt=2.0,
    taper=0.1,
    ramps=(10_000.0, 2500.0, 625.0, 156.25),
    band=(1e-4, 0.1),
    highest=0.13,
    detrend=True,
)


def source_of(samples):
    return Source(lambda start, stop: samples[start:stop], GAPS, XYZ_TO_AET)


def cuts_in(samples):
    (block,) = glitches.cleaned_blocks(source_of(samples), GRID, cut=True)
    return block.glitches


@pytest.mark.parametrize(("length", "size"), [(3000, 1), (3000, 1000), (3000, 1499), (3001, 200)])
def test_the_lowest_frequencies_are_numpys(length, size):
    rows = np.random.default_rng(0).standard_normal((3, length))
    expected = np.fft.rfft(rows)[:, 1 : size + 1]
    np.testing.assert_allclose(lowest_frequencies(rows, size), expected, atol=1e-11)


def test_a_kernel_keeps_its_width_and_its_tails_on_the_common_offsets():
    window = gapped(len(BLOCK), intervals.complement(GAPS, 0, len(BLOCK)), 312.5)
    kernel, offsets = window.kernel(2.0), common_offsets(len(BLOCK), 2.0)
    for power, tolerance in ((0, 1e-9), (2, 1e-9), (4, 0.05)):
        expected = kernel.shares @ kernel.offsets**power
        assert kernel.shares_at(offsets) @ offsets**power == pytest.approx(expected, rel=tolerance)


def test_coarse_spectra_follow_the_exact_ones_down_to_the_quietest_channel(week):
    samples = week.read()
    more = intervals.merged([*GAPS, (100_000, 100_300)])
    coarse = CoarseBlock(GRID, BLOCK, Transform(GRID, samples, BLOCK, GAPS, XYZ_TO_AET).sharpest)
    exact = Transform(GRID, samples, BLOCK, more, XYZ_TO_AET).unchecked()
    for found, expected in zip(coarse.spectra(more).tapered, exact.tapered[:-1], strict=True):
        top = found.dft.shape[1]
        lowest, highest = slice(top // 16, top // 8), slice(top // 2, top)
        ratio = squared(found.dft) / squared(expected.dft[:, :top])
        scale = np.median(ratio[:, highest])
        np.testing.assert_allclose(np.median(ratio[:, lowest], 1) / scale, 1, atol=0.1)


@pytest.mark.parametrize("loudest", [1e2, 1e4, 1e6])
def test_coarse_rounds_cut_what_exact_ones_do(week, loudest, monkeypatch):
    samples, rng = week.read(), np.random.default_rng(0)
    places = np.arange(26_000, 290_000, 43_200)
    for at, snr in zip(places, np.geomspace(30, loudest, len(places)), strict=True):
        add_glitch(samples, NOISE5A, int(at), snr, rng)
    quick = cuts_in(samples)
    monkeypatch.setattr(glitches._Search, "_coarse_rounds", lambda self, transform, cuts: cuts)
    exact = cuts_in(samples)
    for cuts in (quick, exact):
        near = (cuts[:, :1] - 500 < places) & (places < cuts[:, 1:] + 500)
        assert near.any(0).all()
    assert np.diff(quick).sum() < 1.5 * np.diff(exact).sum()


def test_coarse_rounds_cut_nothing_from_noise_or_from_a_loud_line(week):
    samples = week.read()
    assert not len(cuts_in(samples))
    phase = 2 * np.pi * 0.0031 * 2.0 * np.arange(len(samples))
    samples += samples.std() * np.sin(phase[:, None] + [0, 1, 2])
    assert not len(cuts_in(samples))


@pytest.mark.parametrize("units", [1.0, 1e-40])
def test_a_stored_block_is_good_to_single_precision_in_every_coefficient(week, units):
    spectra = source_of(units * week.read()).spectra(GRID, BLOCK)
    store = spectra_store.SpectraStore(GRID)
    store.offer(spectra)
    recalled = store.recall(GRID, BLOCK, GAPS)
    for found, expected in zip(recalled.tapered, spectra.tapered, strict=True):
        assert GRID.frequency[found.dft.shape[1] - 1] >= GRID.band[1]
        np.testing.assert_allclose(found.dft, expected.dft[:, : found.dft.shape[1]], rtol=1e-7)
        np.testing.assert_array_equal(found.window.values, expected.window.values)


def test_a_block_is_not_recalled_for_other_windows_nor_kept_without_room(week, monkeypatch):
    spectra, store = source_of(week.read()).spectra(GRID, BLOCK), spectra_store.SpectraStore(GRID)
    store.offer(spectra)
    assert store.recall(replace(GRID, ramps=GRID.ramps[:1]), BLOCK, GAPS)
    assert not store.recall(replace(GRID, ramps=GRID.ramps[1:]), BLOCK, GAPS)
    assert not store.recall(GRID, BLOCK, intervals.merged([*GAPS, (10, 20)]))
    monkeypatch.setattr(spectra_store, "_BYTES", 10**6)
    store = spectra_store.SpectraStore(GRID)
    store.offer(spectra)
    assert not store.recall(GRID, BLOCK, GAPS)


def test_a_memo_keeps_the_first_arrays_that_fit():
    memo = Memo(1000)
    first, second = (memo.get(key, lambda: (np.zeros(100),)) for key in "ab")
    assert memo.get("a", tuple) is first
    assert memo.get("b", tuple) is not second


def test_a_grid_is_pickled_without_its_long_arrays():
    assert len(GRID.window.values) > len(GRID.frequency)
    assert len(pickle.dumps(GRID)) < 1000
