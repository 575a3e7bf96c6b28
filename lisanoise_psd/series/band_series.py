"""A block as whitened, complex time series, one for each of a few wide bands.

Each band is whitened by its own smoothed periodogram, so no model is needed. For stationary
Gaussian noise the samples are then independent, and their energy has a gamma distribution.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from lisanoise_psd.series.blocks import BlockGrid, BlockSpectra
from lisanoise_psd.series.intervals import Interval, runs
from lisanoise_psd.series.matrices import decorrelating, diagonal, gram, squared, total_power
from lisanoise_psd.series.windows import Tapered

BAND_STEP = 4  # between the bands' lower edges, and so between the ramps that serve them
FAINTEST = 0.3  # of the window's greatest power: a floor to the level on its ramps, for what leaks
PIECE_PER_CHANNEL = 16  # at least, of the frequencies that share a whitening matrix
_SHORT = 4096  # frequencies; a shorter band has too few pieces to follow a steep slope
_DIP = 0.01  # of the power on both sides
_MARGIN = 0.95  # of the frequency at which a filter cuts in, which keeps its ringing out
_LINE = 12.0  # whitened power above which a frequency is clipped, so that lines do not count
_INDEPENDENT_LAG = 3  # frequencies this far apart are not correlated by the window


@dataclass(frozen=True)
class BandSeries:
    """Its variance is `level` in each channel."""

    band: Interval  # Hz
    block: range
    values: Complex[np.ndarray, "p n"]
    energy: Float[np.ndarray, " n"]  # summed over channels
    level: Float[np.ndarray, " n"]  # follows the window's power
    redundancy: float  # samples per independent one; above 1 if the band is not quite white

    @property
    def spacing(self) -> float:
        """Samples of the series from one value to the next."""
        return len(self.block) / len(self.energy)


def band_series(spectra: BlockSpectra, grid: BlockGrid, highest: float) -> list[BandSeries]:
    """The series of each part of the band that holds enough data below `highest` Hz.

    Each part spans two steps, so that it overlaps its neighbours.
    """
    band = grid.band
    n_parts = max(int(np.ceil(np.log(band[1] / band[0]) / np.log(BAND_STEP))) - 1, 1)
    lows = [band[0] * BAND_STEP**index for index in range(n_parts)]
    parts = [(low, min(low * BAND_STEP**2, band[1])) for low in lows]
    bottom = band[0], band[0] * BAND_STEP
    if spectra.broken and n_parts > 1:  # what a cut leaves of a glitch shows only there
        parts.append(bottom)
    found = []
    for part in parts:
        start, stop = np.searchsorted(grid.frequency, np.minimum(part, _MARGIN * highest))
        left = np.ones(stop - start, bool)
        # Each frequency is searched under the window that the fit will take it from.
        for tapered in (*reversed(spectra.tapered), *spectra.steep):
            if tapered.lowest > part[0] or tapered.dft.shape[1] < stop:
                continue
            served = left if tapered.leaks is None else left & ~tapered.leaks[start:stop]
            left = left & ~served
            found += [
                _series(tapered, spectra.block, part, first, last, part is bottom)
                for first, last in (start + runs(served)).tolist()
                if (last - first) * tapered.share >= PIECE_PER_CHANNEL * len(tapered.dft)
            ]
    return found


def _series(
    tapered: Tapered, block: range, band: Interval, start: int, stop: int, bottom: bool
) -> BandSeries:
    n_channels = len(tapered.dft)
    wanted = max(PIECE_PER_CHANNEL * n_channels, np.sqrt(stop - start)) / tapered.share
    n_pieces = 1 if bottom else fft.prev_fast_len(max(int((stop - start) / wanted), 1))
    size = n_pieces * fft.prev_fast_len((stop - start) // n_pieces)
    dft = tapered.dft[:, start : start + size]
    if size < _SHORT:
        # The bottom band takes its slope from further up, or that would absorb the glitch.
        fitted = slice(2 * start, 2 * stop) if bottom else slice(start, start + size)
        dft = dft * np.power(1 + np.arange(size) / (start + 1), -_slopes(tapered.dft, fitted) / 2)
    white = np.empty((n_channels, size), complex)
    pieces = dft.reshape(n_channels, n_pieces, -1).swapaxes(0, 1)
    target = white.reshape(n_channels, n_pieces, -1).swapaxes(0, 1)
    covariance = gram(pieces) / pieces.shape[-1]
    weight = _above_dips(diagonal(covariance).T)
    np.matmul(decorrelating(covariance) * weight[:, None, None], pieces, out=target)

    total = total_power(white)
    loud = np.flatnonzero(total > _LINE)
    power = squared(white[:, loud])
    white[:, loud] *= np.sqrt(_LINE / np.maximum(power, _LINE))
    total[loud] = np.minimum(power, _LINE).sum(0)
    lagged = total[_INDEPENDENT_LAG:] @ total[:-_INDEPENDENT_LAG] / (size - _INDEPENDENT_LAG)

    values = fft.ifft(white, norm="ortho", overwrite_x=True)
    level = tapered.window.relative_power(size) * (total.mean() / n_channels)
    redundancy = max(float(lagged / total.mean() ** 2), 1.0)
    return BandSeries(band, block, values, total_power(values), level, redundancy)


def _above_dips(power: Float[np.ndarray, "p pieces"]) -> Float[np.ndarray, " pieces"]:
    """A weight that fades out the deep dips of a spectrum.

    A dip holds mostly leakage, which comes from the window's ramps and would pass for glitches.
    """
    rising, falling = (np.maximum.accumulate(side, axis=1) for side in (power, power[:, ::-1]))
    return np.minimum((power / np.minimum(rising, falling[:, ::-1])).min(0) / _DIP, 1.0)


def _slopes(dft: Complex[np.ndarray, "p nf"], fitted: slice) -> Float[np.ndarray, "p 1"]:
    """Each channel's spectral index."""
    log_power = np.log(squared(dft[:, fitted]) + np.finfo(float).tiny)
    offset = np.log(fitted.start + 1 + np.arange(log_power.shape[1]))
    offset -= offset.mean()
    return log_power @ offset[:, None] / (offset @ offset)
