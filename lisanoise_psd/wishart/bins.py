"""The axis on which bins and splines live, runs of frequencies on it, and sums over them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Inexact, Int

FINEST_BINS = 2048  # four in each of a fit's usual bins, so that the fit is constant across each


@dataclass(frozen=True)
class FrequencyAxis:
    """A blend of linear and logarithmic frequency, each scaled to [0, 1] over the band."""

    f_min: float  # Hz
    f_max: float  # Hz
    log_share: float  # 0 is linear, 1 is logarithmic

    def position(self, frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, " nf"]:
        """Where each frequency, in Hz, lies on the axis."""
        linear = (frequency - self.f_min) / (self.f_max - self.f_min)
        logarithmic = np.log(frequency / self.f_min) / np.log(self.f_max / self.f_min)
        return np.clip((1 - self.log_share) * linear + self.log_share * logarithmic, 0.0, 1.0)

    def frequency(self, position: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The frequency, in Hz, at each position; good to about one part in 10⁵."""
        dense = np.geomspace(self.f_min, self.f_max, 4096)
        return np.interp(position, self.position(dense), dense)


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
