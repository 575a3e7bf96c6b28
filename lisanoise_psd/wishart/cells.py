"""Cells: Wishart sums over a few stretches of time and narrow runs of frequency."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.wishart.bins import WishartBins, sum_by_bin
from lisanoise_psd.wishart.exposure import MAX_EPOCHS, Epochs, Exposure, pooled_epochs


class Whitening(Enum):
    """The root L(t, f) by which Fourier coefficients d become L⁻¹ d before they are summed."""

    NONE = "none"
    DIAGONAL = "diagonal"  # each channel by itself, which adds no cross-terms
    FULL = "full"


@dataclass(frozen=True, kw_only=True)
class Cells:
    """The expectation of `total` is `count` times the whitened matrix `L⁻¹ S L⁻ᴴ`."""

    frequency: Float[np.ndarray, " nf"]  # Hz: the mean, by count, over all times
    spans: Int[np.ndarray, "nt 2"]  # samples of the series, from and up to
    centre: Float[np.ndarray, " nt"]  # samples: the mean, by the windows' power
    total: Complex[np.ndarray, "nt nf p p"]
    count: Float[np.ndarray, "nt nf"]  # the effective number of periodograms; may be 0
    whitening: Whitening
    log_jacobian: Float[np.ndarray, "nt nf"]  # 2 log |det L|, summed like the counts

    @property
    def bins(self) -> WishartBins:
        """Summed over time."""
        return WishartBins(self.frequency, self.total.sum(0), self.count.sum(0))

    def at(self, chosen: Bool[np.ndarray, " nf"]) -> "Cells":
        """Those of the `chosen` frequencies."""
        return replace(
            self,
            frequency=self.frequency[chosen],
            total=self.total[:, chosen],
            count=self.count[:, chosen],
            log_jacobian=self.log_jacobian[:, chosen],
        )

    def during(self, chosen: Bool[np.ndarray, " nt"]) -> "Cells":
        """Those of the `chosen` times."""
        names = "spans", "centre", "total", "count", "log_jacobian"
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})


@dataclass(frozen=True)
class TimedBins(WishartBins):
    """Bins, with the cells of each block that they sum, for a model that changes in time."""

    cells: Cells
    time: Float[np.ndarray, " nt"]  # of the cells, in seconds
    starts: Int[np.ndarray, " bins"]  # the first cell of each bin
    exposure: Exposure
    known: Complex[np.ndarray, "nt cells p p"] | None = None  # whitened noise that needs no model

    def epochs(self, steps: Sequence[float] = ()) -> Epochs:
        """A few times that stand for the data in a time average."""
        return pooled_epochs(self.exposure, self.cells.count.sum(1), MAX_EPOCHS, steps)

    def binned(self, values: Inexact[np.ndarray, "cells ..."]) -> Inexact[np.ndarray, "bins ..."]:
        """Summed over the cells of each bin."""
        return sum_by_bin(values, self.starts)

    def through(self, gain: Complex[np.ndarray, "nt cells p p"]) -> "TimedBins":
        """Those of the data times each cell's `gain`."""
        cells = replace(self.cells, total=sandwich(gain, self.cells.total))
        total, count = (self.binned(each.sum(0)) for each in (cells.total, cells.count))
        return replace(self, total=total, count=count, cells=cells)

    def alone(self, blocks: Bool[np.ndarray, " nt"]) -> "TimedBins":
        """Those of some blocks. The others stay, with no data."""
        gain = np.zeros_like(self.cells.total)
        gain[blocks] = np.eye(self.total.shape[-1])
        cells = replace(self.cells, count=self.cells.count * blocks[:, None])
        return replace(self, cells=cells).through(gain)

    def scaled(self, factor: float) -> "TimedBins":
        """With all sums multiplied."""
        cells = replace(
            self.cells, total=self.cells.total * factor, count=self.cells.count * factor
        )
        return replace(self, total=self.total * factor, count=self.count * factor, cells=cells)
