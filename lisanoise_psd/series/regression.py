"""Regress channels on noisy regressors, in noise of unknown spectrum, a stretch at a time.

At each Fourier frequency, `y = R c + e`, with real coefficients c. The weight W is the inverse of
the covariance of the residual r, measured in cells of neighbouring frequencies of each stretch. So
a loud band, a loud stretch or a loud combination of channels counts for little. Summed over all
frequencies and stretches,

    F = 2 Re Σ Rᴴ W R,    b = 2 Re Σ Rᴴ W y,    V = Σ s sᵀ,  with  s = 2 Re Rᴴ W r.

`F⁻¹ b` leaves the least power. Noise in the regressors adds N to F, and so draws that solution
towards zero. The coefficients are therefore `H⁻¹ b`, with `H = F - N`, and their covariance is
`H⁻¹ V H⁻¹`, which holds whether or not W is the best weight.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import special

from lisanoise_psd._amounts import DOUBLE_ROUNDING, PASSES
from lisanoise_psd.series.matrices import decorrelating, diagonal, outer
from lisanoise_psd.series.significance import RARE

# Independent frequencies in a cell. Measuring the weights of p channels from n of them raises the
# coefficients' variance by n / (n - p), which is 2% for three.
CELL = 128


@dataclass(frozen=True, kw_only=True)
class Stretch:
    """The Fourier transforms of data and regressors under one window, at `CELL` or more bins."""

    data: Complex[np.ndarray, "bins p"]
    regressors: Complex[np.ndarray, "bins p k"]
    noise: Complex[np.ndarray, "bins p k"]  # each regressor's noise is this times a unit normal
    shared: Bool[np.ndarray, "k k"]  # which regressors have the same unit normal
    redundancy: float  # bins for each independent one: n Σw⁴ / (Σw²)², for a window w


@dataclass(frozen=True, kw_only=True)
class Coefficients:
    """They are zero along the open combinations, whose variance is the square of the scale."""

    values: Float[np.ndarray, " k"]
    covariance: Float[np.ndarray, "k k"]
    open: Float[np.ndarray, "k open"]  # orthonormal


@dataclass(frozen=True, kw_only=True)
class Regression:
    """The sums over the stretches so far."""

    scale: float  # the size that a coefficient is expected to have
    information: Float[np.ndarray, "k k"]  # F
    target: Float[np.ndarray, " k"]  # b
    scatter: Float[np.ndarray, "k k"]  # V
    noise: Float[np.ndarray, "k k"]  # N

    @classmethod
    def empty(cls, size: int, scale: float) -> "Regression":
        """Return that of no data, for `size` coefficients."""
        zero = np.zeros((size, size))
        return cls(scale=scale, information=zero, target=zero[0], scatter=zero, noise=zero)

    def with_stretch(self, stretch: Stretch) -> "Regression":
        """Add a stretch. Its weights and the solution are found in turn, until they agree."""
        bins, p = stretch.data.shape
        n_cells = max(bins // math.ceil(CELL * stretch.redundancy), 1)
        data, regressors, noise = (
            x[: bins - bins % n_cells].reshape(n_cells, bins // n_cells, p, -1)
            for x in (stretch.data, stretch.regressors, stretch.noise)
        )
        total = self
        for _ in range(PASSES):
            start = total.predictor()
            residual = data - regressors @ start[:, None]
            whitener = _whitener(residual)
            white, residual = whitener @ regressors, whitener @ residual
            # A bin helps to set its own weight, and its leverage on that is lost to the fit.
            leverage = np.sum(np.abs(residual) ** 2, axis=2, keepdims=True) / data.shape[1]
            amplitude = np.sqrt(np.maximum(1 / stretch.redundancy - leverage, 0))
            information = _gram(amplitude * white)
            score = _scores(white, residual).sum(0) / stretch.redundancy
            total = replace(
                self,
                information=self.information + information,
                target=self.target + information @ start + score,
            )
            step = total.predictor() - start
            if step @ information @ step < 1:  # within its error
                break
        in_noise = _gram(amplitude * (whitener @ noise)) * stretch.shared
        total = replace(total, noise=self.noise + in_noise)
        residual = data - regressors @ total.coefficients().values[:, None]
        scores = _scores(white, whitener @ residual)
        return replace(total, scatter=self.scatter + scores.T @ scores / stretch.redundancy)

    def predictor(self) -> Float[np.ndarray, " k"]:
        """Return the coefficients that leave the least power, under a prior of the `scale`."""
        return self._solved(self.information)

    def is_significant(self) -> bool:
        """Whether the regressors explain more than they would by chance."""
        chi_square = self.target @ self._solved(self.scatter)
        return bool(special.chdtrc(len(self.target), max(chi_square, 0.0)) < RARE)

    def coefficients(self) -> Coefficients:
        """Return the coefficients without the bias of the regressors' noise.

        A combination is open if its regressor is mostly noise, or its error exceeds the `scale`.
        """
        signal, axes = np.linalg.eigh(self.information - self.noise)
        noise = np.einsum("ia,ij,ja->a", axes, self.noise, axes)
        known = signal > np.maximum(noise, max(self.scale**-2, DOUBLE_ROUNDING * signal[-1]))
        inverse = axes[:, known] / signal[known] @ axes[:, known].T
        unknown = axes[:, ~known]
        return Coefficients(
            values=inverse @ self.target,
            covariance=inverse @ self.scatter @ inverse + self.scale**2 * unknown @ unknown.T,
            open=unknown,
        )

    def _solved(self, matrix: Float[np.ndarray, "k k"]) -> Float[np.ndarray, " k"]:
        ridge = max(self.scale**-2, DOUBLE_ROUNDING * matrix.max())
        return np.linalg.solve(matrix + ridge * np.eye(len(matrix)), self.target)


def _whitener(
    residual: Complex[np.ndarray, "cells width p 1"],
) -> Complex[np.ndarray, "cells 1 p p"]:
    """Return the inverse Cholesky factor of each cell's covariance."""
    covariance = outer(residual[..., 0].swapaxes(1, 2)) / residual.shape[1]
    floor = DOUBLE_ROUNDING * diagonal(covariance).sum(1)  # for a channel that is all zeros
    return decorrelating(covariance + floor[:, None, None] * np.eye(residual.shape[2]))[:, None]


def _gram(white: Complex[np.ndarray, "cells width p k"]) -> Float[np.ndarray, "k k"]:
    rows = white.reshape(-1, white.shape[-1])
    return 2 * (rows.conj().T @ rows).real


def _scores(
    white: Complex[np.ndarray, "cells width p k"], residual: Complex[np.ndarray, "cells width p 1"]
) -> Float[np.ndarray, "bins k"]:
    return 2 * (residual.conj().swapaxes(2, 3) @ white).real.reshape(-1, white.shape[-1])
