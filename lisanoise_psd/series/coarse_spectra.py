"""A block's low frequencies under its long ramps, cheaply enough to try one cut after another.

The block is transformed once, under its sharpest window. The low part of that transform is a
series with few samples. It goes under the next window, the low part of that under the next, and so
on. The gaps are thus tapered before anything is filtered, and nothing aliases into the band. Each
window is in effect the product of those before it, so these spectra serve only to find glitches.
"""

from functools import lru_cache

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft, special

from lisanoise_psd.series.band_series import BAND_STEP
from lisanoise_psd.series.blocks import BlockGrid, BlockSpectra, lowest_served, usable_stretches
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.windows import Tapered, gapped

_ROLL_OFF = 5 / np.sqrt(2)  # five standard deviations either way, so that a glitch hardly rings
_SHORTEST = 4  # coarse samples in a stretch


class CoarseBlock:
    """Under each window but the sharpest, up to the top of the band that is searched under it."""

    def __init__(self, grid: BlockGrid, block: range, sharpest: Tapered) -> None:
        self._grid, self._block = grid, block
        self._samples = _low_passed(sharpest.dft, self._size(grid.ramps[-2]))

    def spectra(self, gaps: Intervals) -> BlockSpectra:
        """In arbitrary units. The `gaps` must include those under which it was transformed."""
        grid, stretches = self._grid, usable_stretches(gaps, self._block)
        tapered: list[Tapered] = []
        for ramp in grid.ramps[-2::-1]:
            size = self._size(ramp)
            samples = _low_passed(tapered[0].dft, size) if tapered else self._samples
            step = grid.length / len(samples)
            coarse = _inside(stretches, step)
            if not len(coarse):
                break
            window = gapped(len(samples), coarse, ramp / (grid.dt * step))
            dft = window.transform(samples, grid.dt * step, size, grid.detrend)
            lowest = lowest_served(window, grid.dt * step, None if ramp == grid.ramps[0] else ramp)
            tapered.insert(0, Tapered(window, dft, lowest, grid.share_of(window)))
        return BlockSpectra(self._block, tapered, broken=True)

    def _size(self, ramp: float) -> int:
        """The frequencies up to the top of the band that starts at 1 / `ramp`."""
        return int(BAND_STEP**2 / ramp * self._grid.length * self._grid.dt) + 1


def _low_passed(dft: Complex[np.ndarray, "p nf"], size: int) -> Float[np.ndarray, "n p"]:
    """The series of the lowest `size` frequencies, and of as many more that fade out."""
    stop = min(2 * size, dft.shape[1])
    length = fft.next_fast_len(size + stop + 2, real=True)
    spectrum = np.zeros((len(dft), max(stop, length // 2) + 1), complex)
    spectrum[:, 1 : stop + 1] = dft[:, :stop]
    spectrum[:, size + 1 : stop + 1] *= _fade(stop - size)
    # Those beyond the Nyquist frequency fold back among the fading ones, and no further.
    beyond = spectrum[:, (length + 1) // 2 : stop + 1].conj()
    spectrum[:, length - stop : length // 2 + 1] += beyond[:, ::-1]
    return fft.irfft(spectrum[:, : length // 2 + 1], length).T


@lru_cache(maxsize=16)
def _fade(size: int) -> Float[np.ndarray, " size"]:
    return special.erfc(np.linspace(-_ROLL_OFF, _ROLL_OFF, size)) / 2


def _inside(stretches: Int[np.ndarray, "n 2"], step: float) -> Int[np.ndarray, "m 2"]:
    """On samples `step` apart, such that no ramp starts inside a gap."""
    coarse = np.floor(stretches / step + np.array([1.5, 0.5])).astype(int)
    return coarse[np.diff(coarse)[:, 0] >= _SHORTEST]
