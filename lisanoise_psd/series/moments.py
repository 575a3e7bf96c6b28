"""What the checks of Gaussianity and stationarity keep of a block's whitened series."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float
from scipy import ndimage, special

from lisanoise_psd.series.band_series import BandSeries
from lisanoise_psd.series.intervals import Interval, runs
from lisanoise_psd.series.matrices import decorrelating, gram, sandwich, total_power

_TILES = 4
_MIN_LEVEL = 0.5  # of the window's greatest power, for a sample to count
_BESIDE_GAPS = 0.002  # of a block, that is left out on either side of each
_MIN_PER_CHANNEL = 4  # samples in a tile


@dataclass(frozen=True)
class Moments:
    """One band of one block. Times are in samples of the series."""

    band: Interval  # Hz
    span: Interval
    # Moran's statistic: the log of the mean energy less the mean of its log, times the samples.
    dispersion: float
    expected: float  # for Gaussian noise
    variance: float
    size: int
    peak_chance: float  # that one Gaussian sample has the greatest energy seen, or more
    peak: Interval
    tile_edges: Float[np.ndarray, " edges"]
    tile_totals: Complex[np.ndarray, "tiles p p"]
    tile_counts: Float[np.ndarray, " tiles"]


def moments_of(series: list[BandSeries]) -> list[Moments]:
    """The moments of each band that has enough samples."""
    return [moments for one in series if (moments := _moments(one))]


def _moments(series: BandSeries) -> Moments | None:
    n_channels = len(series.values)
    loud = series.level > _MIN_LEVEL * series.level.max()
    if len(runs(loud)) > 1:  # whitening lifts what a gap's ramps leak into the spectrum's dips
        loud = ndimage.minimum_filter1d(loud, 2 * round(_BESIDE_GAPS * len(loud)) + 1)
    used = np.flatnonzero(loud)
    per_tile = len(used) // _TILES
    if per_tile < _MIN_PER_CHANNEL * n_channels:
        return None
    size = per_tile * _TILES
    used = used[:size]
    unbroken = used[-1] - used[0] < size
    chosen = slice(used[0], used[-1] + 1) if unbroken else used
    values = np.multiply(series.values[:, chosen], 1 / np.sqrt(series.level[chosen]), order="C")
    tiles = gram(values.reshape(n_channels, _TILES, per_tile).swapaxes(0, 1))
    whitening = decorrelating(tiles.sum(0) / size)
    # With the sample covariance divided out, energy / size is Beta(p, size − p).
    energy = total_power(whitening @ values)
    marked = used[[energy.argmax(), *range(0, size, per_tile), -1]]
    peak, *edges = series.block.start + series.spacing * marked
    mean_log = special.digamma(n_channels) - special.digamma(size) + np.log(size / n_channels)
    return Moments(
        band=series.band,
        span=(series.block.start, series.block.stop),
        dispersion=-float(np.log(energy / n_channels).sum()),
        expected=-size * mean_log,
        variance=(size - n_channels) * (special.polygamma(1, n_channels) - 1 / n_channels),
        size=size,
        peak_chance=special.betaincc(n_channels, size - n_channels, energy.max() / size),
        peak=(peak - series.spacing, peak + series.spacing),
        tile_edges=np.array(edges),
        tile_totals=sandwich(whitening, tiles) / series.redundancy,
        tile_counts=np.full(_TILES, per_tile / series.redundancy),
    )
