"""Posterior draws of the curves, and the spectral matrices that they stand for."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float, Int, Shaped

from lisanoise_psd.pspline.axis import FrequencyAxis
from lisanoise_psd.pspline.basis import SplineBasis
from lisanoise_psd.pspline.bins import sandwich
from lisanoise_psd.pspline.cholesky import root_of

SUMMARY_DRAWS = 1000  # for bands and medians: a 90% band's edges are then good to 2% of its width
_CHUNK_ENTRIES = 2**19
_MEDIAN_TOLERANCE = 0.5  # on its eigenvalues, relative to the central matrix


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

    def median_root(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """A root of the element-wise median, or the central root where the median is unsound.

        Between almost dependent channels the median need not be positive definite.
        """
        root = self.central_root(frequency)
        draws = self.spaced(SUMMARY_DRAWS)
        for part in self.chunks(len(frequency), len(draws)):
            (median,) = quantiles(outer(self.roots(frequency[part], draws)), [0.5])
            relative = sandwich(np.linalg.inv(root[part]), median)
            sound = np.abs(np.linalg.eigvalsh(relative) - 1).max(axis=1) < _MEDIAN_TOLERANCE
            root[part][sound] = root[part][sound] @ np.linalg.cholesky(relative[sound])
        return root

    def spaced(self, n: int) -> Int[np.ndarray, " n"]:
        """The indices of `n` evenly spaced draws, or of all if there are fewer."""
        n = min(n, self.n_draws)
        return np.arange(n) * self.n_draws // n

    def chunks(self, n_frequencies: int, n_draws: int) -> list[slice]:
        """Runs of frequencies whose draws fit in a few megabytes."""
        step = max(_CHUNK_ENTRIES // (n_draws * self.scale.size), 1)
        return [slice(start, start + step) for start in range(0, max(n_frequencies, 1), step)]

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


def outer(root: Complex[np.ndarray, "... p p"]) -> Complex[np.ndarray, "... p p"]:
    """`root · rootᴴ`, made exactly Hermitian."""
    product = root @ root.conj().swapaxes(-1, -2)
    return np.ascontiguousarray((product + product.conj().swapaxes(-1, -2)) / 2)


def quantiles(
    draws: Complex[np.ndarray, "draws ..."], probabilities: list[float]
) -> Complex[np.ndarray, "probabilities ..."]:
    """The quantiles of the real parts, and of the imaginary parts."""
    # Sorted along contiguous memory first, which is several times faster.
    parts = np.moveaxis(draws.view(float), 0, -1).copy()
    parts.sort()
    values = np.quantile(parts, probabilities, axis=-1, overwrite_input=True)
    return np.ascontiguousarray(values).view(complex)
