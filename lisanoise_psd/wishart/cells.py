"""Cells: sums of periodogram matrices, the sufficient statistics of the Whittle likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from lisanoise_psd.series.matrices import diagonal, sandwich
from lisanoise_psd.wishart.bins import FrequencyAxis, bin_starts, mean_frequencies, sum_by_bin


class Whitening(Enum):
    """The root L(t, f) by which Fourier coefficients d become L⁻¹ d before they are summed."""

    NONE = "none"
    DIAGONAL = "diagonal"  # each channel by itself, which adds no cross-terms
    FULL = "full"


@dataclass(frozen=True)
class Cells:
    """`Y = Σ d dᴴ` over runs of frequency and, if there is a time axis, for each time (Eq. 12).

    Y is a complex Wishart matrix, and its expectation is the count N times the one-sided spectral
    matrix of the whitened data, `L⁻¹ S L⁻ᴴ`. Cells that have no time axis are also called *bins*.
    """

    frequency: Float[np.ndarray, " nf"]  # Hz, ascending: the mean, by count, over all times
    total: Complex[np.ndarray, "*nt nf p p"]  # Y
    count: Float[np.ndarray, "*nt nf"]  # N, the effective number of periodograms; may be 0
    # Σ 2 log |det L|. Less this, the log-likelihood is that of the data before it was whitened.
    log_jacobian: Float[np.ndarray, "*nt nf"] | None = None

    def log_likelihood(
        self, spectra: Complex[np.ndarray, "... nf p p"]
    ) -> Float[np.ndarray, "..."]:
        """Return `−N log det S − tr(S⁻¹ Y)` of each cell (Eq. 13), for whitened `spectra`."""
        trace = diagonal(np.linalg.solve(spectra, self.total)).sum(-1)
        return -self.count * np.linalg.slogdet(spectra)[1] - trace

    def select(self, chosen: Bool[np.ndarray, " nf"] | Int[np.ndarray, " n"]) -> Self:
        """Keep the `chosen` frequencies."""
        index = (slice(None),) * self._axis + (chosen,)
        return self._with_sums(lambda sums: sums[index], self.frequency[chosen])

    def sum_frequency(self, starts: Int[np.ndarray, " runs"]) -> Self:
        """Sum the runs that begin at `starts`. Each lies at its mean frequency."""
        count = self.count.sum(0) if self._axis else self.count
        frequency = mean_frequencies(self.frequency, count, starts)
        return self._with_sums(lambda sums: sum_by_bin(sums, starts, self._axis), frequency)

    def coarse_grained(
        self, axis: FrequencyAxis, n_bins: int, splits: Sequence[float] = ()
    ) -> Self:
        """Sum into the bins of `bin_starts`.

        Bins that catch nothing stay, with a count of zero. The shape then does not depend on the
        data, and the sampler is not compiled again.
        """
        return self.sum_frequency(bin_starts(self.frequency, axis, n_bins, splits))

    def sum_time(self) -> "Cells":
        """Sum over any time axis, and keep nothing else."""
        plain = Cells(self.frequency, self.total, self.count, self.log_jacobian)
        return plain._with_sums(lambda sums: sums.sum(0), self.frequency) if self._axis else plain

    def scaled(self, factor: float | Float[np.ndarray, " nf"]) -> Self:
        """Raise the likelihood to the power `factor` (Eq. 26), which multiplies every sum."""
        return replace(
            self,
            total=self.total * np.expand_dims(factor, (-1, -2)),
            count=self.count * factor,
            log_jacobian=None if self.log_jacobian is None else self.log_jacobian * factor,
        )

    def transform(self, gain: Inexact[np.ndarray, "... q p"]) -> Self:
        """Return the cells of `gain · d`. The log Jacobian stays, as if `|det gain|` were 1."""
        return replace(self, total=sandwich(gain, self.total))

    def whitened(self, root: Complex[np.ndarray, "... p p"]) -> "Cells":
        """Return the cells of `root⁻¹ d`, with no log Jacobian."""
        return Cells(self.frequency, sandwich(np.linalg.inv(root), self.total), self.count)

    @staticmethod
    def concatenate(parts: Sequence["Cells"]) -> "Cells":
        """Join bins in the order of their frequencies."""
        frequency, total, count = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("frequency", "total", "count")
        )
        return Cells(frequency, total, count).select(np.argsort(frequency))

    @property
    def _axis(self) -> int:
        """That of frequency."""
        return self.count.ndim - 1

    def _with_sums(
        self, change: Callable[[np.ndarray], np.ndarray], frequency: Float[np.ndarray, " nf"]
    ) -> Self:
        return replace(
            self,
            frequency=frequency,
            total=change(self.total),
            count=change(self.count),
            log_jacobian=None if self.log_jacobian is None else change(self.log_jacobian),
        )


@dataclass(frozen=True, kw_only=True)
class BlockCells(Cells):
    """Cells with a time for each block of samples."""

    spans: Int[np.ndarray, "nt 2"]  # samples of the series, from and up to
    centre: Float[np.ndarray, " nt"]  # samples: the mean, by the windows' power

    def during(self, chosen: Bool[np.ndarray, " nt"]) -> Self:
        """Keep the `chosen` blocks."""
        cells = self._with_sums(lambda sums: sums[chosen], self.frequency)
        return replace(cells, spans=self.spans[chosen], centre=self.centre[chosen])


def local_average(bins: Cells, min_count: float) -> Complex[np.ndarray, "bins p p"]:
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
