"""Slow glitches, and the tails of loud ones, in a block too short for the usual search.

That search whitens a block by its own periodogram. A day has only 26 frequencies below 0.4 mHz, so
a glitch there hides itself. Here the design whitens them, and the level is a median over time.
"""

import numpy as np
from scipy import fft

from lisanoise_psd.preparation.whitening import Whitener
from lisanoise_psd.series import intervals
from lisanoise_psd.series.band_series import BAND_STEP
from lisanoise_psd.series.blocks import BlockSpectra
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.matrices import squared
from lisanoise_psd.series.significance import LEVEL, MIN_COUNT
from lisanoise_psd.wishart.cells import Whitening


def slow_glitch(spectra: BlockSpectra, whitener: Whitener) -> Intervals:
    """Return the samples to cut around the most unlikely peak, if there is one."""
    found: list[tuple[float, float, float]] = []
    if whitened := whitener(spectra, [Whitening.FULL]):
        for top in (BAND_STEP, 2 * BAND_STEP):
            size = int(np.searchsorted(whitener.frequency, top * whitener.frequency[0]))
            dft = whitened.dft[Whitening.FULL][:, :size] * (whitened.share[:size] > 0)
            if np.count_nonzero(dft[0]) < size / 2:  # the stretches between gaps are too short
                continue
            level = spectra.tapered[0].window.relative_power(size)
            inside = level > level.max() / 2
            if (count := int(inside.sum())) < MIN_COUNT:
                continue
            energy = squared(
                fft.ifft(dft, 2 * size)
            )  # at twice the rate, so that no peak is missed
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
