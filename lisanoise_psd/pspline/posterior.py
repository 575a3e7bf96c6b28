"""Posterior draws of the curves, and the spectral matrices that they stand for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float, Int, Shaped

from lisanoise_psd.pspline.basis import SplineBasis, evaluate_each
from lisanoise_psd.pspline.cholesky import root_of
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.wishart.axis import FrequencyAxis

SUMMARY_DRAWS = 1000  # for bands and medians: a 90% band's edges are then good to 2% of its width
_CHUNK_ENTRIES = 2**18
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
        return self.scale @ self._unscaled_root(frequency, self._means)

    def median_root(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """A root of the element-wise median, or the central root where the median is unsound.

        Between almost dependent channels the median need not be positive definite.
        """
        root = self.central_root(frequency)
        draws = self.spaced(SUMMARY_DRAWS)
        for part in self.chunks(len(frequency), len(draws)):
            (median,) = quantiles(self.spectra(frequency[part], draws), [0.5])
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

    def spectra(
        self, frequency: Float[np.ndarray, " nf"], draws: Int[np.ndarray, " n"]
    ) -> Complex[np.ndarray, "n nf p p"]:
        """The matrix of each of `draws`, which count through chain after chain."""
        chosen = [[w.reshape(self.n_draws, -1)[draws] for w in row.weights] for row in self.rows]
        # The draws run along contiguous memory: NumPy is slow on stacks of tiny matrices.
        root = np.moveaxis(self._unscaled_root(frequency, chosen), 1, -1)
        n_frequencies, n_channels, *_ = shape = root.shape
        flat = root.reshape(n_frequencies, n_channels, shape[2] * shape[3])
        root = (self.scale @ flat).reshape(shape)
        conjugate, spectra = root.conj(), np.empty(shape, complex)
        for i, j in zip(*np.tril_indices(n_channels), strict=True):
            entry = sum(root[:, i, k] * conjugate[:, j, k] for k in range(j + 1))
            spectra[:, i, j] = entry if i > j else np.real(entry)
            spectra[:, j, i] = spectra[:, i, j].conj()
        return np.moveaxis(spectra, -1, 0)

    @cached_property
    def _means(self) -> list[list[Float[np.ndarray, " size"]]]:
        return [[weights.mean((0, 1)) for weights in row.weights] for row in self.rows]

    def _unscaled_root(
        self, frequency: Float[np.ndarray, " nf"], weights: list[list[Float[np.ndarray, "*n size"]]]
    ) -> Complex[np.ndarray, "nf *n p p"]:
        designs = evaluate_each(self.bases, self.axis.position(frequency))
        return root_of(
            [
                np.array([design @ w.T for design, w in zip(*row, strict=True)])
                for row in zip(designs, weights, strict=True)
            ]
        )


def quantiles(
    draws: Complex[np.ndarray, "draws ..."], probabilities: list[float]
) -> Complex[np.ndarray, "probabilities ..."]:
    """The quantiles of the real parts, and of the imaginary parts."""
    place = np.multiply(probabilities, len(draws) - 1)
    below, above = np.floor(place).astype(int), np.ceil(place).astype(int)

    def of(part: Float[np.ndarray, "draws ..."]) -> Float[np.ndarray, "probabilities ..."]:
        # Sorting along contiguous memory is several times faster than `np.quantile`.
        ordered = np.moveaxis(part, 0, -1).copy()
        ordered.sort()
        low, high = ordered[..., below], ordered[..., above]
        return np.moveaxis(low + (place - below) * (high - low), -1, 0)

    return of(draws.real) + 1j * of(draws.imag) if np.iscomplexobj(draws) else of(draws)
