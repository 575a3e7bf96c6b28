"""Find where the usual bins would blur the spectrum, and say where to split them.

The test compares whole matrices, so it sees a feature in any channel, combination or coherence.
"""

import numpy as np
from jaxtyping import Float, Inexact
from scipy import special

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd.series.significance import LEVEL, MIN_COUNT
from lisanoise_psd.wishart.bins import FrequencyAxis, bin_starts, sum_by_bin
from lisanoise_psd.wishart.cells import Cells

_FINEST = 8  # cells in a usual bin, with which the search starts
_WIDEST = 2  # usual bins in a feature that they are too coarse for
_CORE, _FLANK = 2, 6  # cells; a gap as wide as the core parts them
_PIECES = 2  # bins for each cell of a feature and its gaps


def finer_edges(fine: Cells, axis: FrequencyAxis, n_bins: int) -> tuple[float, ...]:
    """Further edges for `n_bins` bins of equal width on `axis`, in Hz: at most half as many."""
    frequency, n_cells = fine.frequency, _FINEST * n_bins
    if len(frequency) <= n_bins:
        return ()
    position = axis.position(frequency)
    starts = np.searchsorted(position * n_cells, np.arange(n_cells))
    total, count = sum_by_bin(fine.total, starts), sum_by_bin(fine.count, starts)
    limit = special.chdtri(total.shape[-1] ** 2, LEVEL / (2 * n_cells))
    found: list[tuple[float, Float[np.ndarray, " edges"]]] = []
    while _CORE * n_bins <= _WIDEST * n_cells and len(count) > 3 * _CORE + 2 * _FLANK:
        deviance = _deviance(total, count)
        offsets = _FLANK + np.arange(-_PIECES, (3 * _CORE + 1) * _PIECES + 1) / _PIECES
        found += [(deviance[k], (k + offsets) / n_cells) for k in np.flatnonzero(deviance > limit)]
        total, count = (each[:-1:2] + each[1::2] for each in (total, count))
        n_cells //= 2
    usual, chosen = set(bin_starts(frequency, axis, n_bins).tolist()), set[int]()
    for _, edges in sorted(found, key=lambda feature: -feature[0]):
        more = chosen | set(np.searchsorted(position, edges).tolist()) - usual - {len(frequency)}
        if len(more) > n_bins // 2:
            break
        chosen = more
    return tuple(float(frequency[k - 1 : k + 1].mean()) for k in sorted(chosen))


def _deviance(
    total: Inexact[np.ndarray, "cells p p"], count: Float[np.ndarray, " cells"]
) -> Float[np.ndarray, " places"]:
    """Of one matrix for a core and its two flanks, against one for each; 0 where data is short."""
    n_places, upper = len(count) - 3 * _CORE - 2 * _FLANK + 1, _FLANK + 3 * _CORE

    def summed(values: np.ndarray, first: int, length: int) -> np.ndarray:
        return np.sum([values[k : k + n_places] for k in range(first, first + length)], 0)

    core, below, above = (
        summed(count, *part) for part in ((_FLANK + _CORE, _CORE), (0, _FLANK), (upper, _FLANK))
    )
    # A slope cancels only between flanks of much the same weight.
    usable = (core >= MIN_COUNT * total.shape[-1]) & (
        np.minimum(below, above) > np.maximum(np.maximum(below, above) / 2, core)
    )
    inner = summed(total, _FLANK + _CORE, _CORE)[usable]
    outer = (summed(total, 0, _FLANK) + summed(total, upper, _FLANK))[usable]
    n_inner, n_outer = core[usable], (below + above)[usable]

    def cost(total: np.ndarray, count: np.ndarray) -> np.ndarray:
        # The channels may be dependent.
        loaded = total * (1 + DOUBLE_ROUNDING * np.eye(total.shape[-1]))
        return 2 * count * np.linalg.slogdet(loaded / count[:, None, None])[1]

    deviance = np.zeros(n_places)
    deviance[usable] = (
        cost(inner + outer, n_inner + n_outer) - cost(inner, n_inner) - cost(outer, n_outer)
    )
    return deviance
