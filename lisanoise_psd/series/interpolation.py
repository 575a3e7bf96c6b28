"""Evaluate a costly function of frequency at a few nodes, and interpolate the rest."""

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy import sparse


class Nodes:
    """A subset of Fourier frequencies that crowds towards the function's singularities.

    Args:
        frequency: in Hz, ascending. They are `resolution` apart, except across holes.
        spacing: how far apart, in Hz, the nodes may be at each frequency.
        order: the points of each local polynomial: 2 or 4. None reaches across a hole.
    """

    def __init__(
        self,
        frequency: Float[np.ndarray, " nf"],
        resolution: float,
        spacing: Float[np.ndarray, " nf"],
        order: int,
    ) -> None:
        progress = np.cumsum(resolution / np.maximum(spacing, resolution)).astype(int)
        chosen = np.diff(progress, prepend=-1) > 0
        breaks = np.flatnonzero(
            np.diff(frequency, prepend=-np.inf, append=np.inf) > 1.5 * resolution
        )
        chosen[(breaks[:, None] + np.arange(-3, 3)).clip(0, len(frequency) - 1)] = True
        self.chosen = np.flatnonzero(chosen)
        self.frequency = frequency[chosen]

        order = min(order, len(self.frequency))
        first = (np.cumsum(chosen) - order // 2).clip(0, len(self.frequency) - order)
        stencil = first + np.arange(order)[:, None]
        points = self.frequency[stencil]
        weights = np.ones(points.shape)
        for i, j in zip(*np.nonzero(1 - np.eye(order)), strict=True):
            weights[i] *= (frequency - points[j]) / (points[i] - points[j])
        self._matrix = sparse.csr_array(
            (weights.T.ravel(), stencil.T.ravel(), order * np.arange(len(frequency) + 1)),
            shape=(len(frequency), len(self.frequency)),
        )

    def spread(self, values: Inexact[np.ndarray, "nodes ..."]) -> Inexact[np.ndarray, "nf ..."]:
        """From values at the nodes to values at every frequency."""
        return _product(self._matrix, values)

    def spread_chosen(
        self, values: Inexact[np.ndarray, "functions nodes ..."], choice: Int[np.ndarray, " nf"]
    ) -> Inexact[np.ndarray, "nf ..."]:
        """The same for several functions, of which each frequency takes that of its `choice`."""
        matrix, (n_functions, n_nodes) = self._matrix, values.shape[:2]
        columns = matrix.indices + np.repeat(n_nodes * choice, matrix.nnz // len(choice))
        shape = len(choice), n_functions * n_nodes
        stacked = sparse.csr_array((matrix.data, columns, matrix.indptr), shape=shape)
        return _product(stacked, values.reshape(-1, *values.shape[2:]))


def _product(
    matrix: sparse.csr_array, values: Inexact[np.ndarray, "nodes ..."]
) -> Inexact[np.ndarray, "nf ..."]:
    flat = np.ascontiguousarray(values).reshape(len(values), -1).view(float)
    return (matrix @ flat).view(values.dtype).reshape(-1, *values.shape[1:])
