"""Bins that keep the cells of their blocks, for a model that changes in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.wishart.bins import sum_by_bin
from lisanoise_psd.wishart.cells import BlockCells, Cells
from lisanoise_psd.wishart.exposure import MAX_EPOCHS, Epochs, Exposure, pooled_epochs


@dataclass(frozen=True, kw_only=True)
class TimedBins(Cells):
    """Bins, with the cells of each block that they sum."""

    cells: BlockCells
    time: Float[np.ndarray, " nt"]  # of the cells, in seconds
    starts: Int[np.ndarray, " nf"]  # the first cell of each bin
    exposure: Exposure
    known: Complex[np.ndarray, "nt cells p p"] | None = None  # whitened noise that needs no model

    def __post_init__(self) -> None:
        assert len(self.starts) == len(self.frequency), "take sum_time() before changing the bins"

    def epochs(self, steps: Sequence[float] = ()) -> Epochs:
        """A few times that stand for the data in a time average."""
        return pooled_epochs(self.exposure, self.cells.count.sum(1), MAX_EPOCHS, steps)

    def binned(self, values: Inexact[np.ndarray, "cells ..."]) -> Inexact[np.ndarray, "bins ..."]:
        """Sum over the cells of each bin."""
        return sum_by_bin(values, self.starts)

    def transform(self, gain: Inexact[np.ndarray, "... q p"]) -> Self:
        """Return the bins of the data times each cell's `gain`."""
        cells = self.cells.transform(gain)
        total, count = (self.binned(each.sum(0)) for each in (cells.total, cells.count))
        return replace(self, total=total, count=count, cells=cells)

    def alone(self, blocks: Bool[np.ndarray, " nt"]) -> Self:
        """Keep the data of some blocks. The others stay, with none."""
        gain = np.zeros_like(self.cells.total)
        gain[blocks] = np.eye(self.total.shape[-1])
        cells = replace(self.cells, count=self.cells.count * blocks[:, None])
        return replace(self, cells=cells).transform(gain)

    def scaled(self, factor: float | Float[np.ndarray, " nf"]) -> Self:
        """Multiply every sum, those of the blocks too."""
        return replace(super().scaled(factor), cells=self.cells.scaled(factor))

    def steadied(
        self,
        steady: Complex[np.ndarray, "cells p p"],
        changing: Complex[np.ndarray, "nt cells p p"],
        n_parameters: float = 0.0,
    ) -> Cells:
        """Take a fitted change in time out of the data, by `d → L̄ L(t)⁻¹ d`.

        L̄ and L(t) are the lower triangular roots `steady` and `changing`. The log Jacobian gains
        `2 N log |det L(t) / det L̄|`. The change was fitted to the same data, so it also pays for
        its `n_parameters`, in equal shares from each bin.
        """
        bins = self.transform(steady @ np.linalg.inv(changing)).sum_time()
        ratio = diagonal(changing) / diagonal(steady)
        added = self.binned(np.sum(2 * self.cells.count * np.log(ratio).sum(-1), 0))
        added += n_parameters * (bins.count > 0) / np.count_nonzero(bins.count)
        assert bins.log_jacobian is not None
        return replace(bins, log_jacobian=bins.log_jacobian + added)
