"""Each block's cells beside the fit at that block's time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Complex, Float

from lisanoise_psd.series.intervals import Interval, outside
from lisanoise_psd.series.matrices import decorrelating, diagonal, interpolated, sandwich
from lisanoise_psd.series.window_kernel import MatrixAt
from lisanoise_psd.wishart.bins import sum_by_bin
from lisanoise_psd.wishart.cells import BlockCells
from lisanoise_psd.wishart.periodograms import Periodograms


def whole_cells(
    data: Periodograms, kept: Bool[np.ndarray, " nf"], excised: tuple[Interval, ...]
) -> BlockCells:
    """Those that hold no line, and whose middle has not been left out."""
    cells = data.by_block
    cut = sum_by_bin(1.0 * (~kept & (data.fine.count > 0)), data.starts)
    return cells.select((cut == 0) & (cells.count.sum(0) > 0) & outside(cells.frequency, excised))


@dataclass(frozen=True)
class BlockFits:
    """Sums over time of noise that changes are not quite Wishart. This says how they differ."""

    cells: BlockCells
    average: MatrixAt  # the fit, over all of the data
    fitted: Complex[np.ndarray, "nt nf p p"] | None = None  # if it follows time
    # The same, with each block's own segment in place of a blend of two.
    unblended: Complex[np.ndarray, "nt nf p p"] | None = None

    @cached_property
    def relative(self) -> Complex[np.ndarray, "nt nf p p"]:
        """The cells' sums, whitened by the `average`."""
        return sandwich(self._whitening, self.cells.total)

    @cached_property
    def white(self) -> Complex[np.ndarray, "nt nf p p"]:
        """The same, by the fit at their own times."""
        if self.fitted is None:
            return self.relative
        return sandwich(decorrelating(self.fitted), self.cells.total)

    def expected(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """The mean periodogram. Gaps weight the times differently at each frequency."""
        if self.unblended is None:
            return self.average(frequency)
        ratio = interpolated(frequency, self.cells.frequency, sandwich(self._whitening, self._mean))
        return sandwich(np.linalg.cholesky(self.average(frequency)), ratio)

    def discount(self, frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, " nf"]:
        """The share of its count that a sum is worth, as its loud times outweigh the others."""
        if self.unblended is None:
            return np.ones(len(frequency))
        power = diagonal(sandwich(decorrelating(self._mean), self.unblended))
        squares = np.einsum("tf,tfj->fj", self._shares, power**2).max(1)
        return np.interp(frequency, self.cells.frequency, 1 / squares)

    @cached_property
    def _whitening(self) -> Complex[np.ndarray, "nf p p"]:
        return decorrelating(self.average(self.cells.frequency))

    @cached_property
    def _mean(self) -> Complex[np.ndarray, "nf p p"]:
        assert self.unblended is not None
        return np.einsum("tf,tfij->fij", self._shares, self.unblended)

    @property
    def _shares(self) -> Float[np.ndarray, "nt nf"]:
        return self.cells.count / self.cells.count.sum(0)
