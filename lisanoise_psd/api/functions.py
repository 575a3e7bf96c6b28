"""The two ways in: `fit` for TDI, and `fit_series` for any series."""

from functools import partial
from typing import Any

from jaxtyping import Float

from lisanoise_psd._errors import MAX_SEED, check_integer
from lisanoise_psd.api.result import Fit
from lisanoise_psd.fitting.estimation import estimate
from lisanoise_psd.hypotheses.hypothesis import diagonal_designs
from lisanoise_psd.preparation.prepare_series import prepare_series
from lisanoise_psd.preparation.prepare_tdi import prepare_tdi
from lisanoise_psd.preparation.recipe import Recipe, as_recipe
from lisanoise_psd.tdi.record import TDI


def fit(
    tdi: TDI,
    hypothesis: str = "H2",
    recipe: str | Recipe = "default",
    seed: int = 0,
    *,
    engine: str | None = None,
    every: float | str | None = None,
) -> Fit:
    """Estimate the 3×3 noise spectral matrix of a TDI record.

    Args:
        tdi: from `load_tdi` or `TDI`.
        hypothesis: "H0" (diagonal in AET), "H1" (restricted cross-terms) or "H2" (full).
        recipe: "default", "paper" or a `Recipe`.
        seed: the same seed and data give the same result.
        engine: "nuts", "laplace" or "svi", in place of the recipe's.
        every: seconds, or text such as "14d": fit segments of this length, and follow time.
    """
    seed = check_integer("seed", seed, 0, MAX_SEED)
    prepared = prepare_tdi(
        tdi, as_recipe(recipe, engine=engine, every=every), partial(diagonal_designs, [hypothesis])
    )
    return Fit(estimate(prepared, hypothesis, seed))


def fit_series(
    x: Float[Any, "n p"],
    dt: float | None = None,
    *,
    recipe: str | Recipe = "default",
    seed: int = 0,
    engine: str | None = None,
    every: float | str | None = None,
) -> Fit:
    """Estimate the full p×p spectral matrix of any series.

    Args:
        x: the samples, a column for each channel. NaN marks a gap.
        dt: the sampling interval in seconds; by default a GWpy series' own, or else 1.
        recipe, seed, engine, every: as for `fit`.
    """
    seed = check_integer("seed", seed, 0, MAX_SEED)
    prepared = prepare_series(x, dt, as_recipe(recipe, engine=engine, every=every))
    return Fit(estimate(prepared, "H2", seed))
