"""The values in some patches that make a stretch of samples least in the whitened metric.

That is their mean, given the rest. Conjugate gradients find it, with the exact solution for each
cluster of patches as the preconditioner. A cluster that stands alone then takes a step or two.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft, linalg, sparse

from lisanoise_psd._memo import Memo
from lisanoise_psd.filling.patches import Memory, Patch
from lisanoise_psd.series.block_filter import through

MAX_STEPS = 300  # only ends a search that has failed
_TOLERANCE = 1e-4  # on χ²: no combination of the values is then off by 1% of its deviation
_LOADS = 0.0, *10.0 ** np.arange(-15, 0)  # on a unit diagonal; the least that works is used


class Factored(NamedTuple):
    """A cluster's basis, and the Cholesky factor of the precision in it."""

    alone: Int[np.ndarray, " samples"]
    # The smooth functions, as a sparse matrix by column.
    values: Float[np.ndarray, " stored"]
    rows: Int[np.ndarray, " stored"]
    starts: Int[np.ndarray, " columns"]
    scale: Float[np.ndarray, " unknowns"]
    packed: Float[np.ndarray, " triangle"]


class _Part:
    """A cluster at its place in a stretch."""

    def __init__(self, place: slice, factored: Factored) -> None:
        self.place, self._own = place, factored
        shape = place.stop - place.start, len(factored.starts) - 1
        self._smooth = sparse.csc_array((factored.values, factored.rows, factored.starts), shape)
        self._turned = self._smooth.T

    def solved(self, slope: Float[np.ndarray, "p n"]) -> tuple[Float[np.ndarray, "p n"], float]:
        """Return the move that this cluster would make by itself, and the χ² that it gains."""
        own, n_alone = self._own, len(self._own.alone)
        projected = np.hstack([slope[:, own.alone], (self._turned @ slope.T).T]).ravel() * own.scale
        solution = linalg.lapack.dpptrs(len(projected), own.packed, projected[:, None], lower=1)[0]
        weights = (solution[:, 0] * own.scale).reshape(len(slope), -1)
        move = (self._smooth @ weights[:, n_alone:].T).T
        move[:, own.alone] += weights[:, :n_alone]
        return move, float(solution[:, 0] @ projected)


class Continuation:
    """It keeps the factors. Those of a similar spectrum serve as well, in a few more steps."""

    def __init__(self, memory: Memory, max_bytes: int) -> None:
        self.memory = memory
        self._factors: Memo[Factored] = Memo(max_bytes)

    def solve(
        self,
        samples: Float[np.ndarray, "p n"],
        patches: Sequence[Patch],
        precision: Complex[np.ndarray, "p p nf"],
        key: Hashable,
    ) -> bool:
        """Add to the periodic `samples` in their `patches`, and say whether that has converged.

        `key` names the precision, for the factors that are kept.
        """
        length = samples.shape[1]
        parts = []
        for run in self.memory.clusters(patches, len(samples)):
            form = tuple((patch.start - run[0].start, *patch.form) for patch in run)
            factored = self._factors.get(
                (key, form), partial(self._factored, run, precision, length)
            )
            parts.append(_Part(slice(run[0].start, run[-1].stop), factored))
        inside = np.r_[tuple(part.place for part in parts)]
        splits = np.cumsum([part.place.stop - part.place.start for part in parts])[:-1]

        def weighted(values: Float[np.ndarray, "p n"]) -> Float[np.ndarray, "p inside"]:
            return fft.irfft(through(precision, fft.rfft(values)), length)[:, inside]

        slope, whole, before = -weighted(samples), np.zeros_like(samples), np.inf
        for _ in range(MAX_STEPS):
            solved = [
                p.solved(own) for p, own in zip(parts, np.split(slope, splits, 1), strict=True)
            ]
            if not (gain := sum(each[1] for each in solved)) >= _TOLERANCE:
                return bool(gain < _TOLERANCE)
            move = np.hstack([each[0] for each in solved]) + gain / before * whole[:, inside]
            whole[:, inside], before = move, gain
            change = weighted(whole)
            step = gain / np.vdot(move, change)
            samples[:, inside] += step * move
            slope -= step * change
        return False

    def _factored(
        self, run: Sequence[Patch], precision: Complex[np.ndarray, "p p nf"], length: int
    ) -> Factored:
        alone, smooth = self.memory.joint_basis(run)
        size, n_channels = smooth.shape[0], len(precision)
        taps = fft.irfft(precision, length)
        n_alone, n_all = len(alone), len(alone) + smooth.shape[1]
        matrix = np.empty((n_channels * n_all,) * 2)
        gram = matrix.reshape(n_channels, n_all, n_channels, n_all).swapaxes(1, 2)  # a view
        gram[..., :n_alone, :n_alone] = taps[..., alone[:, None] - alone]
        if smooth.shape[1]:
            span = fft.next_fast_len(2 * size, real=True)
            lags = np.r_[: span // 2, span // 2 - span : 0]
            functions = fft.rfft(smooth.T.toarray(), span)
            for pair, kernel in zip(
                np.ndindex(n_channels, n_channels),
                fft.rfft(taps[..., lags % length]).reshape(n_channels**2, -1),
                strict=True,
            ):
                filtered = fft.irfft(kernel * functions, span)[:, :size].T
                gram[pair][:, n_alone:] = np.vstack([filtered[alone], smooth.T @ filtered])
            gram[..., n_alone:, :n_alone] = gram[..., :n_alone, n_alone:].transpose(1, 0, 3, 2)
        scale = np.abs(np.diag(matrix)) ** -0.5
        matrix *= scale
        matrix *= scale[:, None]
        unit = np.diag(matrix).copy()
        # T is so quiet at low frequency that rounding can leave the loudest directions negative.
        for load in _LOADS:
            np.fill_diagonal(matrix, unit + load)
            root, failed = linalg.lapack.dpotrf(matrix, lower=1)
            if not failed:
                break
        packed = linalg.lapack.dtrttp(root, uplo="L")[0]
        return Factored(alone, smooth.data, smooth.indices, smooth.indptr, scale, packed)
