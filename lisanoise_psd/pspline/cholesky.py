"""The Cholesky form `S⁻¹ = Tᴴ D⁻¹ T` (Eqs. 17 and 18), between matrices and real curves.

Row j regresses channel j on the channels before it. Its curves are `log δ²_j`, then the real
and imaginary parts of `θ_j0`, of `θ_j1` and so on. A row of one curve has no cross-terms.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float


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
