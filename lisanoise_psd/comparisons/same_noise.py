"""Is the noise of two records the same, or that of one record as an exact estimate has it?

The test is on the periodograms that the fits keep, and so owes nothing to their priors. Each band
is tested as a whole, and each tile against its own band, which makes the tests independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from lisanoise_psd.comparisons.frame import Frame
from lisanoise_psd.series.matrices import diagonal, hermitian_power, sandwich
from lisanoise_psd.series.significance import FIRM, MIN_COUNT
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.change_search import sidak
from lisanoise_psd.wishart.equality import box_chance, deviances


@dataclass(frozen=True)
class Sums:
    """Periodograms, whitened by a smooth matrix, in each tile or band."""

    total: Complex[np.ndarray, "n q q"]
    count: Float[np.ndarray, " n"]

    @property
    def mean(self) -> Complex[np.ndarray, "n q q"]:
        """The identity, where there are too few."""
        enough = (self.count >= MIN_COUNT)[:, None, None]
        mean = self.total / self.count.clip(1)[:, None, None]
        return np.where(enough, mean, np.eye(self.total.shape[-1]))

    def pooled(self, group: Int[np.ndarray, " n"], size: int) -> "Sums":
        """Return the sum of each group."""
        total = np.zeros((size, *self.total.shape[1:]), complex)
        np.add.at(total, group, self.total)
        return Sums(total, np.bincount(group, self.count, size))


class Chances(NamedTuple):
    """P-values, each corrected for the number of all tests. NaN where the data is too little."""

    bands: Float[np.ndarray, " bands"]
    tiles: Float[np.ndarray, " tiles"]

    @property
    def overall(self) -> float:
        """That of any difference."""
        return float(np.fmin.reduce(np.concatenate(self)))


def tiled(bins: Cells, smooth: Complex[np.ndarray, "nf q q"], frame: Frame) -> Sums:
    """Return the `bins` in the frame's tiles, whitened by the `smooth` matrix at each bin."""
    white = sandwich(hermitian_power(smooth, -1 / 2), bins.total)
    tile = np.searchsorted(frame.tile_edges, bins.frequency, "right") - 1
    return Sums(white, bins.count).pooled(tile, len(frame.tile_edges) - 1)


def band_of_tiles(frame: Frame) -> Int[np.ndarray, " tiles"]:
    """Return the index of each tile's band."""
    return np.searchsorted(frame.band_edges, frame.tile_edges[:-1], "right") - 1


def chances(tiles: Sequence[Sums], frame: Frame) -> Chances:
    """Test two records' sums against each other, or one's against the identity."""
    band = band_of_tiles(frame)
    wide = [each.pooled(band, band[-1] + 1) for each in tiles]
    narrow = [
        Sums(sandwich(hermitian_power(whole.mean, -1 / 2)[band], each.total), each.count)
        for each, whole in zip(tiles, wide, strict=True)
    ]
    # A tile has had a part in its band's mean, and so lies nearer to it.
    left = 1 - sum(e.count for e in tiles) / np.maximum(sum(e.count for e in wide), 1)[band]
    scales = [
        _tested(wide, np.ones(band[-1] + 1), MIN_COUNT, frame),
        _tested(narrow, left, MIN_COUNT * len(frame.holds.channels), frame),
    ]
    n_scales = sum(np.isfinite(each).any() for each in scales)
    return Chances(*(sidak(each, n_scales * np.isfinite(each).sum()) for each in scales))


def shared_samples(one: Sums, other: Sums) -> float:
    """Return the correlation of two records' scatter, or 0 if it is within chance.

    For counts N₁ and N₂, of which N are of the same samples, it is `N / √(N₁ N₂)`. The scatter is
    taken between neighbouring tiles, so that a smooth misfit of both does not count.
    """
    used = np.minimum(one.count, other.count) >= MIN_COUNT
    if used.sum() < 2:
        return 0.0
    weight = np.convolve(1 / one.count[used] + 1 / other.count[used], [1, 1], "valid") ** -0.5
    x, y = (np.diff(each.mean[used], axis=0) * weight[:, None, None] for each in (one, other))
    products = np.einsum("fij,fij->f", x, y.conj()).real
    # Neighbouring differences have a correlation of −1/2, which adds half to the sum's variance.
    if not products.sum() > FIRM * np.sqrt(3 / 2 * len(products)) * products.std():
        return 0.0
    return float(products.sum() / np.linalg.norm(x) / np.linalg.norm(y))


def _tested(
    sums: Sequence[Sums], left: Float[np.ndarray, " n"], fewest: int, frame: Frame
) -> Float[np.ndarray, " n"]:
    means, counts = np.array([e.mean for e in sums]), np.array([e.count for e in sums])
    usable = (counts.min(0) >= fewest) & (left > 1 / MIN_COUNT)
    counts, kind = counts.clip(1)[..., None], frame.holds.cross_terms
    # Without their cross-terms, the channels are tested one by one.
    means = diagonal(means)[..., None, None] if kind == "none" else means[:, :, None]
    size, inverse_count = means.shape[-1], (1 / counts).sum(0)
    if len(sums) > 1:
        pooled = (means * (counts / counts.sum(0))[..., None, None]).sum(0)
        means, inverse_count = np.linalg.solve(pooled, means), inverse_count - 1 / counts.sum(0)
    deviance = deviances(means, counts + np.zeros(means.shape[:3])).sum(0)
    freedom = size**2 if kind == "complex" else size * (size + 1) / 2
    found = box_chance(deviance / np.where(usable, left, 1)[:, None], freedom, size, inverse_count)
    return np.where(usable, sidak(found.min(1), found.shape[1]), np.nan)
