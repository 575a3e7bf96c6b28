"""Pointwise credible bands at hundreds of frequencies, shared out between the cores."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Inexact

from lisanoise_psd._parallel import in_order, serial_blas
from lisanoise_psd.pspline.posterior import SUMMARY_DRAWS, quantiles
from lisanoise_psd.results.evaluator import Evaluator, Matrices

_PARTS = 4  # whatever the cores, so that rounding does not depend on them


def wide_band(
    evaluator: Evaluator,
    frequency: Float[np.ndarray, " nf"],
    level: float,
    quantity: Callable[[Matrices], Inexact[np.ndarray, "..."]] = lambda draws: draws,
) -> Inexact[np.ndarray, "2 nf _ _"]:
    """The edges that `Evaluator.band` gives, or those of a `quantity` of each draw's matrices."""
    tails = [(1 - level) / 2, 1 - (1 - level) / 2]

    def edges(part: Float[np.ndarray, " part"]) -> Inexact[np.ndarray, "2 part _ _"]:
        return evaluator.over_draws(
            part, SUMMARY_DRAWS, lambda draws: quantiles(quantity(draws), tails)
        )

    with serial_blas():
        return np.concatenate(list(in_order(edges, np.array_split(frequency, _PARTS))), 1)
