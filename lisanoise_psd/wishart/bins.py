"""Runs of neighbouring frequencies, and sums over them."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Inexact, Int

from lisanoise_psd.wishart.axis import FrequencyAxis

FINEST_BINS = 2048  # four in each of a fit's usual bins, so that the fit is constant across each


def bin_starts(
    frequency: Float[np.ndarray, " nf"],
    axis: FrequencyAxis,
    n_bins: int,
    splits: Sequence[float] = (),
) -> Int[np.ndarray, " bins"]:
    """The first frequency of each of `n_bins` bins of equal width on `axis`, split at `splits` Hz.

    Frequencies that are no more than the bins get one each.
    """
    if len(frequency) <= n_bins:
        return np.arange(len(frequency))
    starts = np.searchsorted(axis.position(frequency) * n_bins, np.arange(n_bins))
    return np.sort(np.append(starts, np.searchsorted(frequency, splits)))


def sum_by_bin(
    values: Inexact[np.ndarray, "..."], starts: Int[np.ndarray, " bins"], axis: int = 0
) -> Inexact[np.ndarray, "..."]:
    """The sum along `axis` from each of `starts` up to the next, which is zero for an empty bin."""
    filled = np.diff(starts, append=values.shape[axis]) > 0
    sums = np.zeros((*values.shape[:axis], len(starts), *values.shape[axis + 1 :]), values.dtype)
    sums[(slice(None),) * axis + (filled,)] = np.add.reduceat(values, starts[filled], axis)
    return sums


def mean_frequencies(
    frequency: Float[np.ndarray, " nf"],
    count: Float[np.ndarray, " nf"],
    starts: Int[np.ndarray, " bins"],
) -> Float[np.ndarray, " bins"]:
    """The mean of each bin in Hz, by count. An empty bin lies between its neighbours."""
    summed = sum_by_bin(count, starts)
    filled = np.flatnonzero(summed)
    centre = sum_by_bin(count * frequency, starts)[filled] / summed[filled]
    return np.interp(np.arange(len(starts)), filled, centre)
