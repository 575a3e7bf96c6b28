"""Whether, and where, the blocks of a series differ by more than chance.

Each entry of the matrix is tested in bands of every width, between 2, 4, 8... runs of blocks. The
smallest p-value is corrected for the number of tests.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import special

from lisanoise_psd.series.intervals import runs
from lisanoise_psd.series.matrices import decorrelating, diagonal, sandwich, squared
from lisanoise_psd.series.significance import LEVEL, MIN_COUNT
from lisanoise_psd.wishart.bins import sum_by_bin

N_BANDS = 32  # at most, in which a change is sought: a third of an octave each, over three decades
PLAINLY = 1e-6  # the p-value of a change for which a Gibbs step learns its terms anew


class Found(NamedTuple):
    """A run of bands in which one entry changes."""

    row: int
    column: int  # no greater than the row
    bands: slice
    p_value: float
    # The least and the greatest power over the mean, or the coherence of the greatest departure.
    low: float
    high: float

    def channels(self, names: Sequence[str]) -> tuple[str, ...]:
        """The name of one channel for a power, and of two for a coherence."""
        return tuple(dict.fromkeys((names[self.column], names[self.row])))


@dataclass(frozen=True)
class Changes:
    """The outcome of the search."""

    p_value: float
    by_entry: Float[np.ndarray, "p p"]  # p-values, each corrected for its own tests alone
    found: list[Found]

    @property
    def significant(self) -> bool:
        """Whether the noise changes."""
        return self.p_value < LEVEL


def find_changes(
    total: Complex[np.ndarray, "nt bands p p"], count: Float[np.ndarray, "nt bands"]
) -> Changes:
    """In Wishart sums whose spectrum is about level within each band."""
    size, n_bands = total.shape[-1], count.shape[1]
    usable = count.sum(0) >= MIN_COUNT * size
    mean = total.sum(0) / count.sum(0).clip(1e-9)[:, None, None]
    white = sandwich(decorrelating(np.where(usable[:, None, None], mean, np.eye(size))), total)
    rows, columns = np.tril_indices(size)
    sums = white[..., rows, columns], diagonal(white)[..., rows], diagonal(white)[..., columns]
    entries = _Entries(*sums, count[..., None] + 0 * sums[1], rows == columns)
    every = np.broadcast_to(usable[:, None], (n_bands, len(rows)))
    widths = [2**level for level in range((n_bands - 1).bit_length() + 1)]
    chances = np.concatenate([entries.chances(every, width) for width in widths], 1)
    n_tests = np.sum(chances < 1, (0, 1))
    by_entry = np.ones((size, size))
    by_entry[rows, columns] = sidak(chances.min((0, 1), initial=1.0), n_tests)
    p_value = float(sidak(chances.min(initial=1.0), n_tests.sum()))

    # Narrow bands first, and then wider ones without them, so that a change is not spread.
    least = np.ones(every.shape)
    for width in widths if p_value < LEVEL else ():
        left = every & (least == 1)
        chance = sidak(entries.chances(left, width).min(0), n_tests.sum())
        chance = chance.repeat(width, 0)[:n_bands]
        least = np.where(left & (chance < LEVEL), chance, least)
    found = []
    for entry, (row, column) in enumerate(zip(rows.tolist(), columns.tolist(), strict=True)):
        # An empty band does not break a run.
        filled = np.flatnonzero(usable)
        for first, stop in runs(least[usable, entry] < 1):
            bands = slice(int(filled[first]), int(filled[stop - 1]) + 1)
            extent = entries.extent(every[bands, entry], bands, entry)
            found.append(Found(row, column, bands, float(least[bands, entry].min()), *extent))
    return Changes(p_value, by_entry, found)


def sidak(p_value: Any, n_tests: Any) -> Any:
    """The chance that the smallest of `n_tests` p-values is this small."""
    return -np.expm1(np.maximum(n_tests, 1) * np.log1p(-np.minimum(p_value, 1 - 1e-16)))


@dataclass(frozen=True)
class _Entries:
    """The lower triangle, with the powers of each entry's two channels."""

    total: Complex[np.ndarray, "nt bands entries"]
    first: Float[np.ndarray, "nt bands entries"]
    second: Float[np.ndarray, "nt bands entries"]
    count: Float[np.ndarray, "nt bands entries"]
    is_power: Bool[np.ndarray, " entries"]

    def chances(
        self, used: Bool[np.ndarray, "bands entries"], width: int
    ) -> Float[np.ndarray, "groupings runs entries"]:
        """For each run of `width` bands, of which only those `used` count."""
        starts = np.arange(0, len(used), width)
        arrays = self.total, self.first, self.second, self.count
        sums = [np.add.reduceat(each * used, starts, 1) for each in arrays]
        found = []
        for groups in self._groupings:
            total, first, second, count = (sum_by_bin(each, groups) for each in sums)
            enough = count >= MIN_COUNT
            count, first, second = (np.where(enough, each, 1.0) for each in (count, first, second))
            ratio = first / count
            ratio /= np.where(enough, first, 1e-300).sum(0) / np.where(enough, count, 1e-300).sum(0)
            power = 2 * count * (ratio - 1 - np.log(ratio)) / (1 + 1 / (6 * count))
            # A squared coherence of n periodograms is Beta(1, n − 1).
            coherence = (squared(total) / (first * second)).clip(max=1 - 1e-12)
            deviance = np.where(self.is_power, power, -2 * (count - 1) * np.log1p(-coherence))
            # Runs that are left out still have their part in the mean of a cross-term.
            whole = self.is_power | np.all(enough | (sum_by_bin(sums[3], groups) == 0), 0)
            freedom = (enough.sum(0) - whole) * np.where(self.is_power, 1, 2)
            chance = special.chdtrc(freedom.clip(1), np.sum(deviance * enough, 0))
            found.append(np.where(enough.sum(0) > 1, chance, 1.0))
        return np.reshape(found, (len(found), len(starts), len(self.is_power)))

    def extent(self, used: Bool[np.ndarray, " n"], bands: slice, entry: int) -> tuple[float, float]:
        """Between the runs of blocks that show the change best."""
        total, count = (each[:, bands, entry] @ used for each in (self.total, self.count))

        def departures(groups: np.ndarray) -> tuple[float, Complex[np.ndarray, " _"]]:
            sums, counts = sum_by_bin(total, groups), sum_by_bin(count, groups)
            means, counts = sums[counts > 0] / counts[counts > 0], counts[counts > 0]
            explained = counts @ squared(means - self.is_power[entry]) - 2 * len(counts)
            return explained, means[counts > counts.max() / 4]

        means = max(map(departures, self._groupings), key=lambda pair: pair[0])[1]
        if self.is_power[entry]:
            return float(means.real.min()), float(means.real.max())
        return 0.0, float(np.abs(means).max())

    @property
    def _groupings(self) -> list[np.ndarray]:
        n_times = len(self.count)
        sizes = {min(2**level, n_times) for level in range(1, (n_times - 1).bit_length() + 1)}
        return [np.arange(size) * n_times // size for size in sorted(sizes)]
