"""Linear algebra on stacks of small complex matrices and vectors of channels."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Complex, Float, Inexact, Real

AnyArray: TypeAlias = Any  # of NumPy or of JAX


def sandwich(
    outer: Inexact[np.ndarray, "... q p"], inner: Inexact[np.ndarray, "... p p"]
) -> Inexact[np.ndarray, "... q q"]:
    """`outer @ inner @ outerᴴ`: the spectral matrix of linearly mixed channels."""
    return outer @ inner @ np.conj(np.swapaxes(outer, -1, -2))


def outer(root: Inexact[np.ndarray, "*n p k"]) -> Inexact[np.ndarray, "*n p p"]:
    """`root · rootᴴ`, made exactly Hermitian."""
    product = root @ root.conj().swapaxes(-1, -2)
    return np.ascontiguousarray((product + product.conj().swapaxes(-1, -2)) / 2)


def interpolated(
    x: Real[np.ndarray, " n"],
    nodes: Real[np.ndarray, " nodes"],
    matrices: Inexact[np.ndarray, "*stack nodes p q"],
) -> Inexact[np.ndarray, "*stack n p q"]:
    """Interpolate the `matrices` linearly between ascending `nodes`, and hold them beyond."""
    place = np.interp(x, nodes, np.arange(len(nodes)))
    below, above, share = place.astype(int), np.ceil(place).astype(int), (place % 1)[:, None, None]
    return (1 - share) * matrices[..., below, :, :] + share * matrices[..., above, :, :]


def squared(values: Complex[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The squared magnitude."""
    return values.real**2 + values.imag**2


def total_power(values: Complex[np.ndarray, "... p n"]) -> Float[np.ndarray, "... n"]:
    """The squared magnitude, summed over channels."""
    parts = values.view(float)
    squares = np.einsum("...jn,...jn->...n", parts, parts)
    return squares[..., ::2] + squares[..., 1::2]


def gram(values: Complex[np.ndarray, "... p n"]) -> Complex[np.ndarray, "... p p"]:
    """`values @ valuesᴴ`, with no conjugated copy."""
    return np.vecdot(values[..., None, :, :], values[..., :, None, :])


def diagonal(matrices: Inexact[np.ndarray, "... p p"]) -> Float[np.ndarray, "... p"]:
    """Each channel's own power."""
    return np.einsum("...jj->...j", matrices).real


def decorrelating(covariance: Inexact[np.ndarray, "... p p"]) -> Inexact[np.ndarray, "... p p"]:
    """The lower triangular matrix that turns `covariance` into the identity."""
    # A loud glitch leaves the matrix almost of rank one.
    loaded = covariance * (1 + 1e-12 * np.eye(covariance.shape[-1]))
    return np.linalg.inv(np.linalg.cholesky(loaded))


def hermitian_power(
    matrices: Inexact[np.ndarray, "*n p p"], power: float
) -> Inexact[np.ndarray, "*n p p"]:
    """Of positive definite `matrices`. Unlike a triangular root, it favours no channel."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values[..., None, :] ** power) @ vectors.conj().swapaxes(-1, -2)


def definite(
    matrices: Inexact[np.ndarray, "*n p p"], power: Float[np.ndarray, "..."]
) -> Inexact[np.ndarray, "*n p p"]:
    """Raise the diagonals of Hermitian `matrices` until rounding cannot leave them singular.

    The least eigenvalue becomes a hundred roundings of the trace, or of `power` if that is greater.
    """
    floor = 100 * np.finfo(float).eps * np.maximum(diagonal(matrices).sum(-1), power)
    shift = (floor - np.linalg.eigvalsh(matrices)[..., 0]).clip(0)
    return matrices + shift[..., None, None] * np.eye(matrices.shape[-1])


def complex_coherence(spectrum: Complex[np.ndarray, "... p p"]) -> Complex[np.ndarray, "... p p"]:
    """The complex coherence `S_ij / √(S_ii S_jj)`, whose magnitude is Eq. 4."""
    deviation = np.sqrt(diagonal(spectrum))
    return spectrum / (deviation[..., :, None] * deviation[..., None, :])
