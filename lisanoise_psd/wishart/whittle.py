"""The dense Whittle likelihood of Wishart sums, in JAX.

The matrices are tiny, so their algebra is written entry by entry. XLA fuses that over all cells,
where a batched LAPACK call would take them one at a time.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Complex, Float, Inexact

from lisanoise_psd._errors import InputError

_HERMITIAN = 1e-3  # of √(S_ii S_jj): far above rounding, and above a finite difference's step


def check_double_precision() -> None:
    """Refuse to go on in single precision, which is JAX's default."""
    if jax.dtypes.canonicalize_dtype(float) != jnp.float64:
        raise InputError(
            "JAX is in single precision, which cannot hold this likelihood. "
            "Call numpyro.enable_x64() at the start of your program."
        )


@jax.jit
def whittle(
    spectrum: Inexact[jax.Array, "*#cells q q"],
    whitening: Complex[jax.Array, "*#cells p q"],
    total: Complex[jax.Array, "*cells p p"],
    count: Float[jax.Array, "*cells"],
) -> Float[jax.Array, ""]:
    """`−Σ [N log det W + tr(W⁻¹ Y)]`, for the count N and the total Y of each cell (Eq. 13).

    W is `whitening · spectrum · whiteningᴴ`. The result is −∞, with a gradient of zero, unless
    every matrix of `spectrum` is Hermitian and positive definite.
    """
    # What is masked later must be finite already, or the gradient would be NaN.
    finite = jnp.isfinite(spectrum)
    spectrum = jnp.where(finite, spectrum, 0.0)
    valid = finite.all() & _is_hermitian(spectrum)
    matrix = _product(_product(whitening, spectrum), _adjoint(whitening))
    matrix, value = (matrix + _adjoint(matrix)) / 2, jnp.zeros(())
    # Regress the other channels on the first, and go on with what is left of them.
    for _ in range(total.shape[-1]):
        variance, power = matrix[..., 0, 0].real, total[..., 0, 0].real
        valid &= jnp.all(variance > 0)
        variance = jnp.where(valid, variance, 1.0)
        value -= jnp.sum(count * jnp.log(variance) + power / variance)
        slope = matrix[..., 1:, :1] / variance[..., None, None]
        matrix = matrix[..., 1:, 1:] - slope * matrix[..., :1, 1:]
        total = total[..., 1:, :] - slope * total[..., :1, :]
        total = total[..., 1:] - total[..., :1] * _adjoint(slope)
    return jnp.where(valid & ~jnp.isnan(value), value, -jnp.inf)


def _is_hermitian(matrices: Inexact[jax.Array, "*cells q q"]) -> Bool[jax.Array, ""]:
    deviation = jnp.sqrt(jnp.abs(jnp.diagonal(matrices, axis1=-2, axis2=-1)))
    limit = _HERMITIAN * deviation[..., :, None] * deviation[..., None, :]
    return jnp.all(jnp.abs(matrices - _adjoint(matrices)) <= limit)


def _adjoint(matrices: Inexact[jax.Array, "*cells m n"]) -> Inexact[jax.Array, "*cells n m"]:
    return matrices.conj().swapaxes(-1, -2)


def _product(
    left: Inexact[jax.Array, "*#cells m k"], right: Inexact[jax.Array, "*#cells k n"]
) -> Inexact[jax.Array, "*#cells m n"]:
    first, *rest = (left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1]))
    return sum(rest, first)
