"""Posterior draws of the curves, and the spectral matrices that they stand for."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float, Int, Shaped

from lisanoise_psd.pspline.axis import FrequencyAxis
from lisanoise_psd.pspline.basis import SplineBasis
from lisanoise_psd.pspline.cholesky import root_of


@dataclass(frozen=True)
class RowDraws:
    """The chains of one row, curve by curve."""

    weights: list[Float[np.ndarray, "chains draws size"]]
    log_phi: list[Float[np.ndarray, "chains draws"]]
    stats: dict[str, Shaped[np.ndarray, "chains draws"]]  # under ArviZ's names


@dataclass(frozen=True)
class Posterior:
    """The posterior of a spectral matrix `scale · T⁻¹ D T⁻ᴴ · scaleᴴ`."""

    axis: FrequencyAxis
    scale: Complex[np.ndarray, "p p"]  # constant and lower triangular, in data units / √Hz
    bases: list[list[SplineBasis]]  # by row, then by curve
    rows: list[RowDraws]

    @property
    def n_draws(self) -> int:
        """The number of draws, over all chains."""
        return self.rows[0].log_phi[0].size

    def central_root(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """A root of the matrix whose curves are the posterior means."""
        return self._root(frequency, [[w.mean((0, 1)) for w in row.weights] for row in self.rows])

    def roots(
        self, frequency: Float[np.ndarray, " nf"], draws: Int[np.ndarray, " n"]
    ) -> Complex[np.ndarray, "n nf p p"]:
        """A root of the matrix for each of `draws`, which count through chain after chain."""
        chosen = [[w.reshape(self.n_draws, -1)[draws] for w in row.weights] for row in self.rows]
        return self._root(frequency, chosen)

    def _root(
        self, frequency: Float[np.ndarray, " nf"], weights: list[list[Float[np.ndarray, "*n size"]]]
    ) -> Complex[np.ndarray, "*n nf p p"]:
        position = self.axis.position(frequency)
        curves = [
            np.array([w @ basis.evaluate(position).T for w, basis in zip(row, bases, strict=True)])
            for row, bases in zip(weights, self.bases, strict=True)
        ]
        return self.scale @ root_of(curves)
