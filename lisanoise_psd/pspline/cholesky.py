"""The Cholesky form `S⁻¹ = Tᴴ D⁻¹ T` (Eqs. 17 and 18): its real curves, and their likelihood.

Row j regresses channel j on the channels before it. Its curves are `log δ²_j`, then the real
and imaginary parts of `θ_j0`, of `θ_j1` and so on. A row of one curve has no cross-terms. Its
Whittle likelihood (Eq. 20) is

    log L_j = −Σ [N log δ_j² + Σ |d_j − Σ_l θ_jl d_l|² / δ_j²]

The inner sum is taken from the entries of Y, where the paper uses its eigenvectors (Eq. 14).
The likelihood takes NumPy arrays, for the pilot fit, or JAX arrays, for the sampler.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.series.matrices import AnyArray
from lisanoise_psd.wishart.cells import Cells


def curves_of(spectrum: Complex[np.ndarray, "nf p p"]) -> list[Float[np.ndarray, "_ nf"]]:
    """The curves of each row of a positive definite spectral matrix."""
    root = np.linalg.cholesky(spectrum)
    deviation = np.einsum("fjj->fj", root).real
    theta = -deviation[:, :, None] * np.linalg.inv(root)
    return [
        np.vstack([2 * np.log(deviation[:, row]), theta[:, row, :row].copy().view(float).T])
        for row in range(spectrum.shape[-1])
    ]


def root_of(rows: Sequence[Float[np.ndarray, "_ *nf"]]) -> Complex[np.ndarray, "*nf p p"]:
    """The lower triangular `T⁻¹ D^½`, whose product with its adjoint is the spectral matrix."""
    root = np.zeros((len(rows), len(rows), *rows[0].shape[1:]), complex)
    for row, curves in enumerate(rows):
        root[row, row] = np.exp(curves[0] / 2)
        for column, theta in enumerate(curves[1::2] + 1j * curves[2::2]):
            root[row, : column + 1] += theta * root[column, : column + 1]
    return np.moveaxis(root, (0, 1), (-2, -1))


def curve_names(row: int) -> list[str]:
    """The curves that `row` may have, in order."""
    cross = [f"theta_{row}_{column}_{part}" for column in range(row) for part in ("real", "imag")]
    return [f"log_variance_{row}", *cross]


class Regression(NamedTuple):
    """Sums of products for regressing one channel on `d_l` and `i·d_l` of those before it."""

    count: Float[AnyArray, " bins"]
    power: Float[AnyArray, " bins"]  # the channel with itself
    cross: Float[AnyArray, "terms bins"]  # the channel with each regressor
    gram: Float[AnyArray, "terms terms bins"]  # the regressors with each other


def regression(bins: Cells, row: int, n_regressors: int) -> Regression:
    """The statistics of channel `row`, regressed on the first `n_regressors` channels."""
    channel = np.repeat(np.arange(n_regressors), 2)
    phase = np.tile([1, 1j], n_regressors)
    total = np.moveaxis(bins.total, 0, -1)
    cross = total[row, channel] * phase.conj()[:, None]
    gram = total[np.ix_(channel, channel)] * np.outer(phase, phase.conj())[..., None]
    return Regression(bins.count, total[row, row].real.copy(), cross.real.copy(), gram.real.copy())


def log_likelihood(
    data: Regression, log_variance: Float[AnyArray, " bins"], theta: Float[AnyArray, "terms bins"]
) -> tuple[Float[AnyArray, ""], tuple[Float[AnyArray, " bins"], Float[AnyArray, "terms bins"]]]:
    """The row's term of the log-likelihood, up to a constant, and its gradient.

    The gradient is written out, and the short sums are unrolled, because XLA then runs this
    several times faster than its own derivative.
    """
    xp = log_variance.__array_namespace__()
    precision = xp.exp(-log_variance)
    mismatch = data.cross - sum(data.gram[term] * theta[term] for term in range(len(theta)))
    explained = theta * (data.cross + mismatch)
    # The summed |d_j − Σ θ_jl d_l|² of each bin, over δ².
    residual = precision * (data.power - sum(explained[term] for term in range(len(theta))))
    value = -(data.count @ log_variance + residual @ xp.ones_like(residual))
    return value, (residual - data.count, 2 * precision * mismatch)
