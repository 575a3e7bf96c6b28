"""Pointwise credible bands at hundreds of frequencies, shared out between the cores."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._parallel import in_order, serial_blas
from lisanoise_psd.inference.posterior import SUMMARY_DRAWS, quantiles
from lisanoise_psd.results.evaluator import Evaluator, Matrices
from lisanoise_psd.series.matrices import diagonal

_PARTS = 4  # whatever the cores, so that rounding does not depend on them


def wide_band(
    evaluator: Evaluator, frequency: Float[np.ndarray, " nf"], level: float
) -> Complex[np.ndarray, "2 nf p p"]:
    """The edges that `Evaluator.band` gives. Half of a Hermitian matrix tells the other half."""
    size = evaluator.channels.size
    below, strictly = np.tril_indices(size), np.tril_indices(size, -1)

    def halves(draws: Matrices) -> Float[np.ndarray, "n part k"]:
        columns = np.moveaxis(draws, (2, 3), (0, 1))
        return np.moveaxis(np.concatenate([columns.real[below], columns.imag[strictly]]), 0, -1)

    real, imag = np.split(_edges(evaluator, frequency, level, halves), [len(below[0])], -1)
    band = np.zeros((2, len(frequency), size, size), complex)
    band.real[..., *below] = band.real[..., *below[::-1]] = real
    band.imag[..., *strictly], band.imag[..., *strictly[::-1]] = imag, -imag[::-1]
    return band


def psd_band(
    evaluator: Evaluator, frequency: Float[np.ndarray, " nf"], level: float
) -> Float[np.ndarray, "2 nf p"]:
    """Its diagonal alone."""
    return _edges(evaluator, frequency, level, diagonal)


def _edges(
    evaluator: Evaluator,
    frequency: Float[np.ndarray, " nf"],
    level: float,
    quantities: Callable[[Matrices], Float[np.ndarray, "n part k"]],
) -> Float[np.ndarray, "2 nf k"]:
    tails = [(1 - level) / 2, 1 - (1 - level) / 2]

    def edges(part: Float[np.ndarray, " part"]) -> Float[np.ndarray, "2 part k"]:
        return evaluator.over_draws(
            part, SUMMARY_DRAWS, lambda draws: quantiles(quantities(draws), tails)[..., None]
        )[..., 0]

    with serial_blas():
        return np.concatenate(list(in_order(edges, np.array_split(frequency, _PARTS))), 1)
