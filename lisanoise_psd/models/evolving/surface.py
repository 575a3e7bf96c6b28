"""A change in time, as a factor R(t, f) of the matrix's Cholesky root.

    S(t, f) = L(f) R(t, f) R(t, f)ᴴ L(f)ᴴ

L is the root of the mean curves. R is made as L is, from curves that have a mean of zero in time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float, Int

from lisanoise_psd._amounts import CHUNK
from lisanoise_psd.models.evolving.time_basis import TimeBasis
from lisanoise_psd.pspline.basis import SplineBasis
from lisanoise_psd.pspline.cholesky import root_of
from lisanoise_psd.series.matrices import outer
from lisanoise_psd.wishart.exposure import Epochs, Exposure

Amplitudes = Sequence[Float[np.ndarray, "..."]]  # for each curve, with any draws in front


@dataclass(frozen=True)
class CurveChange:
    """A sum of terms: each an amplitude, of unit normal prior, times a pattern and a spline."""

    row: int
    curve: int  # of that row: 0 for its log variance
    basis: SplineBasis
    pattern: Int[np.ndarray, " terms"]  # in the time basis; ascending
    weights: Float[np.ndarray, "terms size"]

    def shapes(self, position: Float[np.ndarray, " nf"]) -> Float[np.ndarray, "terms nf"]:
        """Each term's spline."""
        return self.weights @ self.basis.evaluate(position).T


@dataclass(frozen=True)
class Surface:
    """The curves that change, row after row."""

    time: TimeBasis
    n_channels: int
    curves: list[CurveChange]

    def roots(
        self,
        amplitudes: Amplitudes,
        patterns: Float[np.ndarray, "nt size"],
        position: Float[np.ndarray, " nf"],
    ) -> Complex[np.ndarray, "*n nt nf p p"]:
        """R, for these values of the time basis."""
        shape = *amplitudes[0].shape[:-1], len(patterns), len(position)
        # A row with no θ curve is given none, which saves most of the work.
        widths = [max((c.curve for c in self.curves if c.row == j), default=0) for j in self._rows]
        rows = [np.zeros((1 + width + width % 2, *shape)) for width in widths]
        for curve, own in zip(self.curves, amplitudes, strict=True):
            terms = own[..., None, :] * patterns[:, curve.pattern]
            flat = terms.reshape(-1, terms.shape[-1]) @ curve.shapes(position)
            rows[curve.row][curve.curve] = flat.reshape(shape)
        return root_of(rows)

    def mean_root(
        self, amplitudes: Amplitudes, epochs: Epochs, position: Float[np.ndarray, " nf"]
    ) -> Complex[np.ndarray, "*n nf p p"]:
        """The root of the mean of R Rᴴ over `epochs`."""
        time, share = np.transpose(epochs)
        patterns = self.time.evaluate(time)
        if len(time) == 1:
            return self.roots(amplitudes, patterns, position)[..., 0, :, :, :]
        size, n_draws = self.n_channels, amplitudes[0][..., 0].size
        mean = np.zeros((size, size, *amplitudes[0].shape[:-1], len(position)), complex)
        batch = max(CHUNK // max(size * n_draws * len(position), 1), 1)
        for first in range(0, len(time), batch):
            own = slice(first, first + batch)
            # Entry by entry: NumPy is slow on stacks of tiny matrices.
            root = self.roots(amplitudes, patterns[own], position)
            for i, j in zip(*np.tril_indices(size), strict=True):
                products = (root[..., i, k] * root[..., j, k].conj() for k in range(j + 1))
                mean[i, j] += share[own] / share.sum() @ sum(products)
        return np.linalg.cholesky(np.moveaxis(mean, (0, 1), (-2, -1)))

    def block_roots(
        self, amplitudes: Amplitudes, exposure: Exposure, position: Float[np.ndarray, " nf"]
    ) -> tuple[Complex[np.ndarray, "nt nf p p"], Complex[np.ndarray, "nt nf p p"]]:
        """R at each block's mean curves, and the root of its mean matrix.

        They differ where a step lies inside a block, as powers add and their logs do not.
        """
        of_curves = self.roots(amplitudes, self.time.means(exposure), position)
        of_matrix = of_curves.copy()
        for block, epochs in enumerate(exposure.epochs(self.time.steps)):
            if len(epochs) > 1:
                of_matrix[block] = self.mean_root(amplitudes, epochs, position)
        return of_curves, of_matrix

    def sides(
        self,
        amplitudes: Amplitudes,
        exposure: Exposure,
        position: Float[np.ndarray, " nf"],
        step: int,
    ) -> Complex[np.ndarray, "2 nt nf p p"]:
        """Each block's R Rᴴ, had it come wholly before one of the steps, and wholly after."""
        patterns = self.time.sides(exposure, step)
        return np.array([outer(self.roots(amplitudes, own, position)) for own in patterns])

    @property
    def _rows(self) -> range:
        return range(self.n_channels)
