"""Cubic interpolation between nodes that need not be evenly spaced."""

import numpy as np
from jaxtyping import Inexact, Int, Real
from scipy import sparse

_ORDER = 4


def interpolation(
    nodes: Real[np.ndarray, " nodes"],
    targets: Real[np.ndarray, " targets"],
    first: Int[np.ndarray, " targets"] | int = 0,
    stop: Int[np.ndarray, " targets"] | int | None = None,
) -> sparse.csr_array:
    """The matrix from values at the ascending `nodes` to values at the `targets`.

    Each target uses only `nodes[first:stop]`. If those are under four, the degree is lower.
    """
    last = (len(nodes) if stop is None else stop) - 1
    start = np.maximum(np.minimum(np.searchsorted(nodes, targets, "right") - 2, last - 3), first)
    stencil = start + np.arange(_ORDER)[:, None]
    used, stencil = stencil <= last, np.minimum(stencil, last)
    points, weights = nodes[stencil].astype(float), used.astype(float)
    for i, j in zip(*np.nonzero(1 - np.eye(_ORDER)), strict=True):
        weights[i] *= np.divide(
            targets - points[j],
            points[i] - points[j],
            np.ones(len(targets)),
            where=used[i] & used[j],
        )
    matrix = sparse.csr_array(
        (weights.T.ravel(), stencil.T.ravel(), _ORDER * np.arange(len(targets) + 1)),
        shape=(len(targets), len(nodes)),
    )
    matrix.eliminate_zeros()  # a target on a node then needs no other
    return matrix


def applied(
    matrix: sparse.csr_array, values: Inexact[np.ndarray, "columns ..."]
) -> Inexact[np.ndarray, "rows ..."]:
    """A real matrix times the first axis of `values`. Hermitian matrices stay exactly so."""
    flat = np.ascontiguousarray(values).reshape(len(values), np.prod(values.shape[1:], dtype=int))
    product = (matrix @ flat.view(float)).view(values.dtype)
    return product.reshape(matrix.shape[0], *values.shape[1:])


def compacted(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Int[np.ndarray, " used"]]:
    """The matrix without its empty columns, and the indices of the others."""
    filled = np.zeros(matrix.shape[1], bool)
    filled[matrix.indices] = True
    used = np.flatnonzero(filled)
    place = np.empty(len(filled), matrix.indices.dtype)
    place[used] = np.arange(len(used))
    parts = matrix.data, place[matrix.indices], matrix.indptr
    return sparse.csr_array(parts, shape=(matrix.shape[0], len(used))), used
