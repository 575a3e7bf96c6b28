"""A recipe: every setting of a fit other than the hypothesis and the seed."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from lisanoise_psd._errors import InputError, check_choice, check_integer, check_number
from lisanoise_psd.pspline.settings import Sampler, Splines

_positive = partial(check_number, low=0, exclusive=True)
_share = partial(check_number, low=0, high=1)
_CHECKS: dict[str, Any] = {
    "f_min": _positive,
    "f_max": _positive,
    "block_duration": _positive,
    "taper": _share,
    "n_bins": partial(check_integer, low=8, high=65_536),
    "log_share": _share,
    "n_basis": partial(check_integer, low=2, high=500),
    "n_restricted_basis": partial(check_integer, low=2, high=500),
    "degree": partial(check_integer, low=2, high=5),
    "eta": partial(_share, exclusive=True),
    "chains": partial(check_integer, low=2, high=64),
    "warmup": partial(check_integer, low=1, high=100_000),
    "draws": partial(check_integer, low=4, high=100_000),
    "target_accept": partial(check_number, low=0.5, high=0.999),
    "max_tree_depth": partial(check_integer, low=1, high=15),
}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings of a fit. `Recipe()` is the default recipe.

    A setting left at None is chosen to suit the data, and `Fit.recipe` shows the choice.
    """

    f_min: float | None = None  # Hz
    f_max: float | None = None  # Hz
    block_duration: float | None = None  # s; adjusted so that equal blocks cover all of the data
    taper: float | None = None  # the Tukey window's tapered share: 0 is rectangular, 1 is Hann
    n_bins: int = 512
    log_share: float | None = None  # of the axis of bins and knots: 0 is linear, 1 is logarithmic
    n_basis: int | None = None  # B-splines in a curve
    n_restricted_basis: int = 2  # in each of H1's cross-term curves
    degree: int = 3
    knots: Literal["uniform", "adaptive"] = "uniform"
    eta: float = 1.0  # the power to which the likelihood is raised
    chains: int = 4
    warmup: int = 100
    draws: int | None = None  # per chain
    target_accept: float = 0.8
    max_tree_depth: int = 10

    def __post_init__(self) -> None:
        check_choice("knots", self.knots, ("uniform", "adaptive"))
        for name, check in _CHECKS.items():
            value = getattr(self, name)
            if value is not None or getattr(Recipe, name) is not None:
                object.__setattr__(self, name, check(name, value))
        if self.f_min and self.f_max and self.f_min >= self.f_max:
            raise InputError(
                f"f_min is {self.f_min:g} Hz and f_max is {self.f_max:g} Hz. Put f_min below f_max."
            )

    def _completed(self, **choices: float) -> "Recipe":
        """This recipe, with `choices` for the settings that are still None."""
        missing: dict[str, Any] = {k: v for k, v in choices.items() if getattr(self, k) is None}
        return replace(self, **missing)

    @property
    def _band(self) -> tuple[float, float]:
        assert self.f_min is not None and self.f_max is not None
        return self.f_min, self.f_max

    def _splines(self, cross_size: int | None) -> Splines:
        assert self.n_basis is not None and cross_size is not None
        return Splines(self.n_basis, cross_size, self.degree, self.knots == "adaptive")

    def _sampler(self) -> Sampler:
        return Sampler(
            self.chains, self.warmup, self.draws, self.target_accept, self.max_tree_depth
        )


RECIPES = {"default": Recipe()}


def as_recipe(recipe: "str | Recipe") -> Recipe:
    """A recipe, from its name or from itself."""
    if isinstance(recipe, Recipe):
        return recipe
    check_choice("recipe", recipe, RECIPES)
    return RECIPES[recipe]
