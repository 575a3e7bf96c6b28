"""A recipe: every setting of a fit other than the hypothesis and the seed."""

from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lisanoise_psd._errors import (
    InputError,
    check_choice,
    check_integer,
    check_keys,
    check_number,
    check_seconds,
    prefixed,
)
from lisanoise_psd._files import check_preset_or_file, read_toml
from lisanoise_psd.inference.settings import Sampler, Variational
from lisanoise_psd.pspline.splines import Splines

_positive = partial(check_number, low=0, exclusive=True)
_share = partial(check_number, low=0, high=1)
_CHECKS: dict[str, Any] = {
    "f_min": partial(_positive, unit="Hz"),
    "f_max": partial(_positive, unit="Hz"),
    "block_duration": partial(_positive, unit="s"),
    "every": partial(check_seconds, low=0),
    "taper": _share,
    "n_bins": partial(check_integer, low=8, high=65_536),
    "log_share": _share,
    "n_basis": partial(check_integer, low=2, high=500),
    "n_restricted_basis": partial(check_integer, low=2, high=500),
    "degree": partial(check_integer, low=2, high=5),
    "eta": partial(_share, exclusive=True),
    "excision": partial(check_number, low=0),
    "ridge": _positive,
    "svi_rank": partial(check_integer, low=1, high=1000),
    "svi_steps": partial(check_integer, low=8, high=100_000),
    "svi_learning_rate": partial(_share, exclusive=True),
    "chains": partial(check_integer, low=2, high=64),
    "warmup": partial(check_integer, low=1, high=100_000),
    "draws": partial(check_integer, low=4, high=100_000),
    "target_accept": partial(check_number, low=0.5, high=0.999),
    "max_tree_depth": partial(check_integer, low=1, high=15),
}
_MAX_STEPS = 64
AUTO = "auto"
CHOICES = {
    "taper_cost": ("variance", "enbw"),
    "knots": ("uniform", "adaptive"),
    "smoothing": ("local", "global"),
    "restricted": ("levels", "splines"),
    "engine": ("nuts", "svi", "laplace"),
    "start": ("pilot", "svi"),
    "estimate": ("mean", "median"),
}
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        "whiten": False,
        "glitches": False,
        "lines": False,
        "refine_knots": False,
        "excision": 1e-3,
        "taper": 0.1,
        "taper_cost": "enbw",
        "n_bins": 1024,
        "log_share": 0.0,
        "n_basis": 100,
        "restricted": "splines",
        "n_restricted_basis": 2,
        "degree": 2,
        "knots": "adaptive",
        "smoothing": "global",
        "normalise_penalty": True,
        "ridge": 1e-6,
        "eta": 0.5,
        "start": "svi",
        "warmup": 2000,
        "draws": 2000,
        "estimate": "median",
    },
}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings of a fit. `Recipe()` is the default recipe.

    A setting left at None is chosen to suit the data, and `Fit.recipe` shows the choice.

    Examples:
        >>> lp.Recipe().f_min, fit.recipe.f_min
        (None, 0.0001)
    """

    f_min: float | None = None  # Hz
    f_max: float | None = None  # Hz
    block_duration: float | None = None  # s; adjusted so that equal blocks cover all of the data
    every: Any = None  # s, or text such as "14d": the length of segments that are fitted apart
    evolving: bool = False  # fit one surface over time and frequency
    steps: Any = ()  # times at which it may jump: s on the data's clock, or text such as "+30d"
    glitches: bool | None = None  # find and cut them; None: in TDI, but not in a plain series
    lines: bool = True  # find them, and model them on top of the splines
    taper: float | None = None  # the Tukey window's tapered share: 0 is rectangular, 1 is Hann
    taper_cost: Literal["variance", "enbw"] = "variance"  # how its loss of information is counted
    whiten: bool = True  # by the design spectrum; without it, H2 is fitted in XYZ
    excision: float | None = None  # Hz on either side of each null; None: what the window spoils
    n_bins: int = 512
    log_share: float | None = None  # of the axis of bins and knots: 0 is linear, 1 is logarithmic
    n_basis: int | None = None  # B-splines in a curve
    restricted: Literal["levels", "splines"] = "levels"  # the basis of H1's cross-term curves
    n_restricted_basis: int = 5  # functions in that basis
    degree: int = 3
    knots: Literal["uniform", "adaptive"] = "uniform"
    refine_knots: bool = True  # bisect uniform ones, and split bins, where the data asks for it
    smoothing: Literal["local", "global"] = "local"  # a penalty that varies along a curve, or not
    normalise_penalty: bool = False  # divide it by its largest entry, as the authors' code does
    ridge: float | None = None  # the paper's ε; None: a wide fixed prior on constant and slope
    eta: float = 1.0  # the power to which the likelihood is raised
    estimate: Literal["mean", "median"] = "mean"  # of the curves, or element by element
    engine: Literal["nuts", "svi", "laplace"] = "nuts"  # the last two are approximate
    start: Literal["pilot", "svi"] = "pilot"  # where the chains start
    svi_rank: int = 16
    svi_steps: int = 2000
    svi_learning_rate: float = 1e-3
    chains: int = 4
    warmup: int = 100
    draws: int | None = None  # per chain
    target_accept: float = 0.8
    max_tree_depth: int = 10

    def __post_init__(self) -> None:
        for name in (
            "whiten",
            "evolving",
            "glitches",
            "lines",
            "refine_knots",
            "normalise_penalty",
        ):
            if name != "glitches" or self.glitches is not None:
                check_choice(name, getattr(self, name), (True, False))
                object.__setattr__(self, name, bool(getattr(self, name)))
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for name, check in _CHECKS.items():
            value = getattr(self, name)
            if value is not None or getattr(Recipe, name) is not None:
                object.__setattr__(self, name, check(name, value))
        object.__setattr__(self, "steps", _checked_steps(self.steps))
        if self.evolving and self.every:
            raise InputError(
                "Both evolving and every are given. Choose evolving for one smooth surface, or "
                "every for segments that are fitted apart."
            )
        if self.steps and not self.evolving:
            raise InputError("Only an evolving fit has steps. Add --evolving (evolving=True).")
        if self.f_min and self.f_max and self.f_min >= self.f_max:
            raise InputError(
                f"f_min is {self.f_min:g} Hz and f_max is {self.f_max:g} Hz. Put f_min below f_max."
            )

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "Recipe":
        """Return the recipe of that `name`, "default" or "paper", with `changes` to its settings.

        Examples:
            >>> lp.Recipe.preset("paper", engine="svi").eta
            0.5
        """
        check_choice("recipe", name, PRESETS)
        check_keys(changes, cls.__dataclass_fields__)
        return cls(**{**PRESETS[name], **changes})

    @classmethod
    def from_toml(cls, path: str | PathLike[str]) -> "Recipe":
        """Read the file at `path`. Its keys are this class's fields, and a `preset` to amend.

        Examples:
            >>> with open("recipe.toml", "w") as file:
            ...     print("f_min = 3e-4", file=file)
            >>> lp.Recipe.from_toml("recipe.toml").f_min
            0.0003
        """
        values = read_toml(Path(path))
        with prefixed(path):
            return recipe_from_table(values)

    def _completed(self, **choices: float) -> "Recipe":
        """This recipe, with `choices` for the settings that are still None."""
        missing: dict[str, Any] = {k: v for k, v in choices.items() if getattr(self, k) is None}
        return replace(self, **missing)


def _checked_steps(steps: Any) -> tuple[float | str, ...]:
    """Text with a plus sign stays as it is, until the start of the data is known."""
    if isinstance(steps, str):
        steps = [part.strip() for part in steps.split(",")]
    elif steps is None or not np.ndim(np.array(steps, object)):
        steps = [steps] * (steps is not None)
    check_integer("The number of steps", len(steps), 0, _MAX_STEPS)
    seconds = [check_seconds("A step", step) for step in steps]
    return tuple(s if str(s)[0] == "+" else t for s, t in zip(steps, seconds, strict=True))


def with_steps_placed(recipe: Recipe, start: float, stop: float) -> Recipe:
    """With each step in seconds, on the clock of data that lasts from `start` to `stop`."""
    name = "A step, which must lie within the data,"
    times = (start + check_seconds(name, s) if isinstance(s, str) else s for s in recipe.steps)
    placed = {check_number(name, time, start, stop, unit="s") for time in times}
    return replace(recipe, steps=sorted(placed))


def band_of(recipe: Recipe) -> tuple[float, float]:
    """`f_min` and `f_max`, in Hz, once they are settled."""
    assert recipe.f_min is not None and recipe.f_max is not None
    return recipe.f_min, recipe.f_max


def splines_of(recipe: Recipe, cross_size: int | None) -> Splines:
    """With `cross_size` basis functions in each cross-term; None for as many as a variance has."""
    assert recipe.n_basis is not None
    return Splines(
        recipe.n_basis,
        recipe.n_basis if cross_size is None else cross_size,
        recipe.degree,
        adaptive=recipe.knots == "adaptive",
        refine=recipe.refine_knots and recipe.knots == "uniform",
        local=recipe.smoothing == "local",
        ridge=recipe.ridge,
        normalise=recipe.normalise_penalty,
        decorrelate=recipe.whiten,
    )


def sampler_of(recipe: Recipe) -> Sampler:
    """What the engine is told."""
    variational = Variational(recipe.svi_rank, recipe.svi_steps, recipe.svi_learning_rate)
    return Sampler(
        *(recipe.chains, recipe.warmup, recipe.draws, recipe.target_accept, recipe.max_tree_depth),
        variational=variational if "svi" in (recipe.engine, recipe.start) else None,
        engine=recipe.engine,
    )


def recipe_from_table(values: dict[str, Any]) -> Recipe:
    """A recipe from a TOML table. TOML has no None, so "auto" stands for it."""
    check_keys(values, ["preset", *Recipe.__dataclass_fields__])
    changes = {key: None if value == AUTO else value for key, value in values.items()}
    changes.pop("preset", None)
    return Recipe.preset(values.get("preset", "default"), **changes)


def as_recipe(recipe: "str | Recipe", **changes: Any) -> Recipe:
    """A recipe, from its name or from itself, with those `changes` that are not None."""
    chosen = recipe if isinstance(recipe, Recipe) else Recipe.preset(recipe)
    return replace(chosen, **{name: value for name, value in changes.items() if value is not None})


def named_recipe(name: str) -> Recipe:
    """The preset of that name or, failing that, the TOML file."""
    check_preset_or_file(name, PRESETS)
    return Recipe.preset(name) if name in PRESETS else Recipe.from_toml(name)
