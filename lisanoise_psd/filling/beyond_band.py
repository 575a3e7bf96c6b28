"""What a fit does not say of a record: its trend, and its noise outside the band."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Reader
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.significance import FIRM
from lisanoise_psd.series.windows import steep

STEEPNESS = 16.0  # of a window that leaks 1e-14 of the power, which is T's share at 0.1 mHz
_SEGMENTS = 16
_POOLED = 0.02, 4  # the share of a frequency on either side that is averaged, and the fewest bins


class Beyond(NamedTuple):
    """In the fitted channels."""

    spectrum: Complex[np.ndarray, "nf p p"]  # on the grid of the filters
    blur: float  # bins of that grid, within which the band leaks into it
    trend: Float[np.ndarray, "p 2"]  # its value at the first sample, and its change in a sample

    def trend_at(self, start: int, stop: int) -> Float[np.ndarray, "p n"]:
        """Return it at those samples."""
        return self.trend[:, :1] + self.trend[:, 1:] * np.arange(start, stop)

    def is_like(self, other: "Beyond") -> bool:
        """Say whether their powers are within a factor of two, which does a filling no harm."""
        ratio = diagonal(self.spectrum) / diagonal(other.spectrum)
        return bool(np.all((ratio > 1 / 2) & (ratio < 2)))


def beyond_band(
    read: Reader,
    holes: Intervals,
    n_samples: int,
    dt: float,
    length: int,
    level: Float[np.ndarray, " p"],
) -> Beyond:
    """Welch's estimate for filters of that `length`, from a few stretches throughout the record.

    A trend is none, if noise of that spectral `level` explains it.
    """
    stretches = intervals.complement(holes, 0, n_samples)
    size = min(length, int(np.diff(stretches).max()))
    starts = np.concatenate([np.arange(a, b - size + 1, max(size // 2, 1)) for a, b in stretches])
    starts = starts[np.unique(np.linspace(0, len(starts) - 1, _SEGMENTS).round().astype(int))]
    window = steep(size, np.array([[0, size]]), size, STEEPNESS).values
    rows = np.array([read(start, start + size).T for start in starts.tolist()])
    means, centres = rows @ window / window.sum(), starts + (size - 1) / 2
    # A slope within one stretch would be that of its noise.
    apart = centres - centres.mean()
    slope = apart @ means / (apart @ apart) if np.ptp(apart) > size else 0 * means[0]
    trend = np.column_stack([means.mean(0) - slope * centres.mean(), slope])
    rows -= trend[:, :1] + trend[:, 1:] * (starts[:, None, None] + np.arange(size))
    dft = fft.rfft(rows * window, length) * np.sqrt(2 * dt / (window @ window) / len(rows))
    total = np.einsum("sif,sjf->fij", dft, dft.conj())
    index = np.arange(len(total))
    reach = np.maximum(_POOLED[0] * index, _POOLED[1] * length / size).astype(int)
    ends = np.column_stack([index - reach, index + reach + 1]).clip(0, len(total))
    # Running sums would lose the quiet frequencies.
    pooled = np.add.reduceat(np.concatenate([total, total[:1]]), ends.ravel())[::2]
    blur = (STEEPNESS / np.pi + _POOLED[1]) * length / size
    spectrum = pooled / np.diff(ends)[..., None]
    error = np.sqrt(level / (2 * dt) * (window @ window)) / window.sum()
    reaches = np.abs(trend[:, :1] + trend[:, 1:] * centres).max(1)
    return Beyond(spectrum, blur, trend * (reaches > FIRM * error)[:, None])
