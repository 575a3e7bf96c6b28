"""The two ways in: `fit` for TDI, and `fit_series` for any series."""

from typing import Any

from jaxtyping import Float

from lisanoise_psd._errors import MAX_SEED, check_integer
from lisanoise_psd.hypotheses.estimation import estimate
from lisanoise_psd.hypotheses.hypothesis import factory
from lisanoise_psd.hypotheses.prepare_series import prepare_series
from lisanoise_psd.hypotheses.prepare_tdi import prepare_tdi
from lisanoise_psd.hypotheses.recipe import Recipe, as_recipe
from lisanoise_psd.hypotheses.result import Fit
from lisanoise_psd.tdi.record import TDI


def fit(tdi: TDI, hypothesis: str = "H2", recipe: str | Recipe = "default", seed: int = 0) -> Fit:
    """Estimate the 3×3 noise spectral matrix of a TDI record.

    Args:
        tdi: from `load_tdi` or `TDI`.
        hypothesis: "H0" (diagonal in AET), "H1" (restricted cross-terms) or "H2" (full).
        recipe: "default", "paper" or a `Recipe`.
        seed: the same seed and data give the same result.
    """
    factory(hypothesis)  # refused before the data is read
    seed = check_integer("seed", seed, 0, MAX_SEED)
    return estimate(prepare_tdi(tdi, as_recipe(recipe)), hypothesis, seed)


def fit_series(
    x: Float[Any, "n p"], dt: float = 1.0, *, recipe: str | Recipe = "default", seed: int = 0
) -> Fit:
    """Estimate the full p×p spectral matrix of any stationary series.

    Args:
        x: the samples, a column for each channel.
        dt: the sampling interval in seconds.
        recipe: "default", "paper" or a `Recipe`.
        seed: the same seed and data give the same result.
    """
    seed = check_integer("seed", seed, 0, MAX_SEED)
    return estimate(prepare_series(x, dt, as_recipe(recipe)), "H2", seed)
