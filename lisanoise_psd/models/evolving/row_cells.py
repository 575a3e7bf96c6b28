"""One row's likelihood over time and frequency, for data that its mean curves have whitened."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.pspline.regression import Regression, log_likelihood, regression
from lisanoise_psd.wishart.cells import Cells


@dataclass(frozen=True)
class RowCells:
    """Of the curves that change. Any log variance comes first, and the others are θ curves."""

    index: int
    data: Regression  # time after time
    has_variance: bool
    patterns: Float[np.ndarray, "nt size"]  # the time basis, averaged over each block
    position: Float[np.ndarray, " nf"]

    @property
    def coverage(self) -> Float[np.ndarray, " size"]:
        """The share of each pattern that lies in the data."""
        count = self._unflattened(self.data.count).sum(1)
        return count @ self.patterns**2 / count.sum()

    def slopes(
        self,
        curves: Float[np.ndarray, "curves nt nf"],
        offset: Float[np.ndarray, " nf"] | float = 0,
    ) -> tuple[float, Float[np.ndarray, "curves nt nf"], Float[np.ndarray, "curves nt nf"]]:
        """The log-likelihood, its gradient and information. `offset` adds to the log variance."""
        value, gradient, fisher = self._slopes(curves, offset)
        return value, gradient[-len(curves) :], fisher[-len(curves) :]

    def log_excess(
        self, curves: Float[np.ndarray, "curves nt nf"], offset: Float[np.ndarray, " nf"]
    ) -> Float[np.ndarray, " nf"]:
        """The log of the residuals' power at each frequency, over all times."""
        _, gradient, fisher = self._slopes(curves, offset)
        return np.log((1 + gradient[0].sum(0) / fisher[0].sum(0).clip(1e-9)).clip(1e-9))

    def _slopes(
        self, curves: Float[np.ndarray, "curves nt nf"], offset: Float[np.ndarray, " nf"] | float
    ) -> tuple[float, Float[np.ndarray, "all nt nf"], Float[np.ndarray, "all nt nf"]]:
        log_variance = (curves[0] * self.has_variance + offset).ravel()
        theta = curves[self.has_variance :].reshape(-1, len(log_variance))
        value, gradient = log_likelihood(self.data, log_variance, theta)
        fisher = self.data.count, 2 * np.exp(-log_variance) * np.einsum("llb->lb", self.data.gram)
        slope, curvature = (self._unflattened(np.vstack(each)) for each in (gradient, fisher))
        return float(value), slope, curvature

    def _unflattened(self, values: Float[np.ndarray, "*n cells"]) -> Float[np.ndarray, "*n nt nf"]:
        return values.reshape(*values.shape[:-1], len(self.patterns), len(self.position))


def row_cells(
    total: Complex[np.ndarray, "nt nf p p"],
    count: Float[np.ndarray, "nt nf"],
    position: Float[np.ndarray, " nf"],
    patterns: Float[np.ndarray, "nt size"],
    row: int,
    curves: Sequence[int],
) -> RowCells:
    """For these `curves` of a `row`, in ascending order."""
    flat = Cells(0 * count.ravel(), total.reshape(-1, *total.shape[2:]), count.ravel())
    whole, terms = regression(flat, row, row), [curve - 1 for curve in curves if curve]
    data = whole._replace(cross=whole.cross[terms], gram=whole.gram[terms][:, terms])
    return RowCells(row, data, 0 in curves, patterns, position)
