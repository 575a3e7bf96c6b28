"""Wishart bins: the sufficient statistics of the Whittle likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.wishart.axis import FrequencyAxis


@dataclass(frozen=True)
class WishartBins:
    """One-sided periodogram matrices, summed over blocks and neighbouring frequencies (Eq. 12).

    The expectation of `total` is `count` times the spectral matrix.
    """

    frequency: Float[np.ndarray, " bins"]  # Hz, ascending
    total: Complex[np.ndarray, "bins p p"]  # data units² / Hz
    count: Float[np.ndarray, " bins"]  # effective number of periodograms in each sum; may be 0

    def scaled(self, factor: float) -> "WishartBins":
        """With both sums multiplied."""
        return replace(self, total=self.total * factor, count=self.count * factor)


@dataclass(frozen=True)
class Steadied:
    """Bins out of which a fitted change in time has been divided."""

    bins: WishartBins
    log_jacobian: Float[np.ndarray, " bins"]  # of that division, summed like the counts
    n_parameters: float  # the effective number that the change has taken from the data


def temper(bins: WishartBins, eta: float) -> WishartBins:
    """Raise the likelihood to the power `eta` (Eq. 26), which is the same as scaling both sums."""
    return bins.scaled(eta)


def select(bins: WishartBins, keep: Bool[np.ndarray, " bins"]) -> WishartBins:
    """The bins for which `keep` is true."""
    return WishartBins(bins.frequency[keep], bins.total[keep], bins.count[keep])


def whiten(bins: WishartBins, root: Complex[np.ndarray, "*bins p p"]) -> WishartBins:
    """The bins of `root⁻¹ d`, for DFT coefficients `d`."""
    return replace(bins, total=sandwich(np.linalg.inv(root), bins.total))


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
    values: Inexact[np.ndarray, "nf ..."], starts: Int[np.ndarray, " bins"]
) -> Inexact[np.ndarray, "bins ..."]:
    """The sum from each of `starts` up to the next, which is zero for an empty bin."""
    filled = np.diff(starts, append=len(values)) > 0
    sums = np.zeros((len(starts), *values.shape[1:]), values.dtype)
    sums[filled] = np.add.reduceat(values, starts[filled])
    return sums


def coarse_grain(
    bins: WishartBins, axis: FrequencyAxis, n_bins: int, splits: Sequence[float] = ()
) -> WishartBins:
    """Sum into the bins of `bin_starts`, each placed at its mean frequency.

    Bins that catch nothing stay, with a count of zero. The shape then does not depend on the
    data, and the sampler is not compiled again.
    """
    starts = bin_starts(bins.frequency, axis, n_bins, splits)
    sums = sum_by_bin(bins.total, starts), sum_by_bin(bins.count, starts)
    return WishartBins(mean_frequencies(bins, starts), *sums)


def mean_frequencies(
    bins: WishartBins, starts: Int[np.ndarray, " runs"]
) -> Float[np.ndarray, " runs"]:
    """In Hz, of each run of bins, by count. An empty run lies between its neighbours."""
    count = sum_by_bin(bins.count, starts)
    filled = np.flatnonzero(count)
    centre = sum_by_bin(bins.count * bins.frequency, starts)[filled] / count[filled]
    return np.interp(np.arange(len(starts)), filled, centre)


def local_average(bins: WishartBins, min_count: float) -> Complex[np.ndarray, "bins p p"]:
    """A rough spectral matrix: the mean of about `min_count` periodograms around each bin.

    The weights are not negative, so the result is positive definite if `min_count` is well
    above p.
    """
    n_bins = len(bins.count)
    running = np.concatenate([[0.0], np.cumsum(bins.count)])
    middle = running[:-1] + bins.count / 2
    lowest = np.clip(middle - min_count / 2, 0, max(running[-1] - min_count, 0))
    starts = np.clip(np.searchsorted(running, lowest, "right") - 1, 0, n_bins - 1)
    stops = np.minimum(np.searchsorted(running, lowest + min_count), n_bins)
    # Summed afresh: differences of a running total would lose the quiet end of a steep spectrum.
    totals = np.array([bins.total[a:b].sum(0) for a, b in zip(starts, stops, strict=True)])
    return totals / (running[stops] - running[starts])[:, None, None]
