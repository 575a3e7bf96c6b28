"""The functions that fit a record or a series."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lisanoise_psd._errors import MAX_SEED, InputError, check_integer
from lisanoise_psd.api.fit import Fit, state_of
from lisanoise_psd.api.prepared_data import PreparedData, taken_in
from lisanoise_psd.fitting.estimation import estimate, prepared_for
from lisanoise_psd.models.budget.declaration import Budget
from lisanoise_psd.preparation.recipe import Recipe, as_recipe
from lisanoise_psd.tdi.intake import series_intake
from lisanoise_psd.tdi.record import TDI


def fit(
    tdi: TDI | PreparedData,
    hypothesis: str | Budget = "H2",
    recipe: str | Recipe = "default",
    seed: int = 0,
    *,
    engine: str | None = None,
    every: float | str | None = None,
    evolving: bool | None = None,
    steps: Sequence[float | str] | None = None,
    like: Fit | None = None,
) -> Fit:
    """Estimate the noise spectral matrix of a TDI record.

    Args:
        tdi: from `load_tdi` or `TDI`; or from `prepare`, whose recipe is then the default.
        hypothesis: "H0" (diagonal in AET), "H1" (restricted cross-terms), "H2" (full),
            "budget" (twelve link noises and the sky), or a `Budget` with noises of your own.
        recipe: "default", "paper" or a `Recipe`.
        seed: the same seed and data give the same result.
        engine: "nuts", "laplace" or "svi", in place of the recipe's.
        every: seconds, or text such as "14d": fit segments of this length, and follow time.
        evolving: fit one smooth surface over time and frequency; in a budget, let each link drift.
        steps: times at which an evolving fit may jump, besides those that it finds: seconds on the
            input's clock, or text such as "+30d" from the start.
        like: a fit of most of the same data, such as yesterday's. H0, H1 and H2 then start from its
            knots and stiffness, which is quicker. One that does not suit is ignored.

    Examples:
        >>> lp.fit(tdi, "H0", lp.Recipe(f_min=1e-3, f_max=0.02), engine="laplace").frequency_range
        (0.001, 0.02)
    """
    seed = check_integer("seed", seed, 0, MAX_SEED)
    if not isinstance(like, Fit | None):
        raise InputError("like is not a fit. Give one that fit or load_fit returned.")
    prepared = taken_in(
        tdi, recipe, [hypothesis], engine=engine, every=every, evolving=evolving, steps=steps
    )
    return Fit(estimate(prepared, hypothesis, seed, state_of(like) if like else None))


def fit_series(
    x: Any,
    dt: float | None = None,
    *,
    recipe: str | Recipe = "default",
    seed: int = 0,
    engine: str | None = None,
    every: float | str | None = None,
    evolving: bool | None = None,
    steps: Sequence[float | str] | None = None,
) -> Fit:
    """Estimate the full p×p spectral matrix of any series.

    Args:
        x: the samples, shaped (n, p) or (n,). NaN or a mask marks a gap. Or any container that
            `TDI` takes, with any number of channels: its times, flags and missing rows count.
        dt: the sampling interval in seconds; by default the data's own, or else 1.
        recipe, seed, engine, every, evolving, steps: as for `fit`.

    Examples:
        >>> x = np.random.default_rng(0).standard_normal((4096, 2))
        >>> white = lp.fit_series(x, dt=0.5, engine="laplace")
        >>> np.allclose(white.spectrum(0.3), 2 * 0.5 * np.eye(2), atol=0.15)  # 2 dt σ²
        True
    """
    seed = check_integer("seed", seed, 0, MAX_SEED)
    settings = as_recipe(recipe, engine=engine, every=every, evolving=evolving, steps=steps)
    intake = series_intake("x", x, dt)
    intake.origin.log()
    intake = replace(intake, origin=replace(intake.origin, name="series"))
    return Fit(estimate(prepared_for(intake, settings, ["H2"]), "H2", seed))
