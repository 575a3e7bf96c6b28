"""Slow glitches, and the tails of loud ones, in a block too short for the usual search.

That search whitens a block by its own periodogram. A day has only 26 frequencies below 0.4 mHz, so
a glitch there hides itself. Here the design whitens them, and the level is a median over time.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from lisanoise_psd.preparation.whitening import Whitener
from lisanoise_psd.series import intervals
from lisanoise_psd.series.band_series import BAND_STEP, PIECE_PER_CHANNEL
from lisanoise_psd.series.blocks import BlockSpectra
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.matrices import squared
from lisanoise_psd.series.significance import LEVEL, MIN_COUNT
from lisanoise_psd.wishart.cells import Whitening
from lisanoise_psd.wishart.periodograms import Whitened


def slow_glitch(spectra: BlockSpectra, whitener: Whitener) -> Intervals:
    """Return the samples to cut around the most unlikely peak, if there is one."""
    found: list[tuple[float, float, float]] = []
    whitened = whitener(spectra, [Whitening.FULL])
    if whitened and _is_searchable(whitened, whitener):
        for top in (BAND_STEP, 2 * BAND_STEP):
            size = int(np.searchsorted(whitener.frequency, top * whitener.frequency[0]))
            dft = whitened.dft[Whitening.FULL][:, :size] * (whitened.share[:size] > 0)
            level = spectra.tapered[0].window.relative_power(size)
            inside = level > level.max() / 2
            energy = squared(fft.ifft(dft, 2 * size))  # at twice the rate, to miss no peak
            count = int(inside.sum())
            rank = (count + 1) // 2
            median = np.sort(energy[:, ::2][:, inside] / level[inside])[:, rank - 1 : rank]
            ratio = (energy / (median * level.max())).max(0)
            # The chance that an exponential exceeds so many times an order statistic of others.
            others = count - np.arange(rank)
            chance = len(dft) * count * np.prod(others / (others + ratio.max()))
            found.append((float(chance), ratio.argmax() / (2 * size), 1 / size))
    chance, place, width = min(found, default=(1.0, 0.0, 0.0))
    block = spectra.block
    ends = block.start + len(block) * np.clip(place + width * np.array([-0.5, 0.5]), 0, 1)
    return intervals.merged([ends.round().astype(int)] if chance < LEVEL else [])


def searched(whitened: Whitened, whitener: Whitener) -> Whitened:
    """Leave out the lowest frequencies of a block so empty that no search could see them."""
    if _is_searchable(whitened, whitener):
        return whitened
    least = PIECE_PER_CHANNEL * len(whitened.dft[Whitening.FULL])
    return replace(whitened, share=whitened.share * (whitened.share.cumsum() > least))


def _is_searchable(whitened: Whitened, whitener: Whitener) -> bool:
    lowest = whitener.frequency < BAND_STEP * whitener.frequency[0]
    return bool(whitened.share[lowest].sum() >= MIN_COUNT)
