"""Cells drawn straight from a Wishart distribution, and the dense likelihood that they follow."""

import jax.numpy as jnp
import numpy as np

from helpers import DAY
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import BlockCells
from lisanoise_psd.wishart.exposure import Exposure
from lisanoise_psd.wishart.timed_bins import TimedBins

AXIS = FrequencyAxis(1e-4, 0.025, 0.5)  # below the first null


def frequencies(n):
    return AXIS.frequency((np.arange(n) + 0.5) / n)


def exposure(n_blocks, days):
    edges = np.linspace(0, days * DAY, n_blocks + 1)
    return Exposure(np.column_stack([edges[:-1], edges[1:]]), np.full((n_blocks, 8), 1 / 8))


def wishart(matrices, count, rng):
    """The sum of `count` periodograms for each matrix, by Bartlett's decomposition."""
    shape, p = matrices.shape, matrices.shape[-1]
    root = np.tril(rng.standard_normal(shape) + 1j * rng.standard_normal(shape), -1) / np.sqrt(2)
    root += np.sqrt(rng.gamma(count - np.arange(p), size=shape[:-1]))[..., None] * np.eye(p)
    root = np.linalg.cholesky(matrices) @ root
    return root @ root.conj().swapaxes(-1, -2)


def timed_bins(total, count, days):
    """Each of the cells, shaped (nt, nf, p, p), is a bin at `frequencies` and a block."""
    (n_blocks, n_bins), blocks = total.shape[:2], exposure(len(total), days)
    count, frequency = np.full((n_blocks, n_bins), float(count)), frequencies(n_bins)
    cells = BlockCells(
        frequency=frequency,
        spans=blocks.spans.astype(int),
        centre=blocks.spans.mean(1),
        total=total,
        count=count,
        log_jacobian=0 * count,
    )
    rest = {"cells": cells, "time": cells.centre, "starts": np.arange(n_bins), "exposure": blocks}
    return TimedBins(**vars(cells.sum_time()), **rest)


def dense_log_likelihood(matrices, total, count):
    """`−N log det S − tr(S⁻¹ Y)` of each cell, by JAX's general linear algebra."""
    trace = jnp.einsum("...ij,...ji->...", jnp.linalg.inv(matrices), total).real
    return -count * jnp.linalg.slogdet(matrices)[1] - trace
