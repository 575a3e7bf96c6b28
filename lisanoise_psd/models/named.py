"""The models that users can name: H0, H1, H2, the budget, a background, and those of plug-ins."""

from dataclasses import dataclass
from typing import Any

from lisanoise_psd._errors import InputError, check_choice, check_integer
from lisanoise_psd._plugins import Registry
from lisanoise_psd.models.budget.declaration import Budget
from lisanoise_psd.models.cholesky_splines import CholeskySplines
from lisanoise_psd.models.model import Model
from lisanoise_psd.preparation.recipe import Recipe


@dataclass(frozen=True, kw_only=True)
class Hypothesis:
    """A family of spectral matrices. A plug-in's factory makes one from the `Recipe`.

    Examples:
        >>> def few_cross_terms(recipe):  # a plug-in's entry point
        ...     return lp.Hypothesis(n_cross_basis=8, diagonal_design=False)
        >>> few_cross_terms(lp.Recipe()).n_cross_basis
        8
    """

    n_cross_basis: int  # B-splines in each cross-term between A, E and T; 0 for none
    diagonal_design: bool = True  # whiten A, E and T each by itself, which adds no cross-terms

    def __post_init__(self) -> None:
        check_choice("diagonal_design", self.diagonal_design, (True, False))
        if self.n_cross_basis != 0:
            check_integer("n_cross_basis, unless it is 0,", self.n_cross_basis, 2, 500)


def diagonal(recipe: Recipe) -> Hypothesis:
    """H0: A, E and T are uncorrelated."""
    return Hypothesis(n_cross_basis=0)


def restricted(recipe: Recipe) -> Hypothesis | Model:
    """H1: the cross-terms between A, E and T have a very small basis."""
    if recipe.restricted == "levels":
        size = recipe.n_restricted_basis
        return CholeskySplines(n_cross_basis=size, diagonal_design=True, cross_levels=True)
    return Hypothesis(n_cross_basis=recipe.n_restricted_basis)


def full(recipe: Recipe) -> Hypothesis:
    """H2: every curve has the whole basis."""
    assert recipe.n_basis is not None
    return Hypothesis(n_cross_basis=recipe.n_basis, diagonal_design=False)


def budget(recipe: Recipe, declared: Budget | None = None) -> Model:
    """Twelve link noises, any that are `declared`, and the sky."""
    from lisanoise_psd.models.budget.budget_model import BudgetModel  # no other fit waits for it

    return BudgetModel.of(declared or Budget())


def background(recipe: Recipe) -> Model:
    """The links, the Galaxy and an isotropic background, as `lp.background` has them by default."""
    from lisanoise_psd.models.background.background_model import BackgroundModel, check_whole

    check_whole(recipe)  # before the data is read, and before segments are advised for evolving
    return BackgroundModel()


HYPOTHESES = Registry(
    "hypotheses",
    {"H0": diagonal, "H1": restricted, "H2": full, "budget": budget, "background": background},
)
COMPARED = "H0", "H1", "H2"  # unless others are named


Named = str | Budget  # what a user may give as a hypothesis


def name_of(hypothesis: Named) -> str:
    """Return the name under which its fit is shown and saved."""
    return "budget" if isinstance(hypothesis, Budget) else hypothesis


def model_named(hypothesis: Named, recipe: Recipe) -> Model:
    """Return its model, under a recipe whose basis is settled."""
    name = name_of(hypothesis)
    model = budget(recipe, hypothesis) if isinstance(hypothesis, Budget) else _made(name, recipe)
    if recipe.evolving and not model.can_evolve:
        raise InputError(
            f"{name} is constant in time, so it cannot be evolving. Fit it in segments, with every."
        )
    return model


def _made(name: str, recipe: Recipe) -> Model:
    made = HYPOTHESES.chosen(name, "hypothesis")(recipe)
    if isinstance(made, Hypothesis):
        size = None if made.n_cross_basis == recipe.n_basis else int(made.n_cross_basis)
        made = CholeskySplines(n_cross_basis=size, diagonal_design=bool(made.diagonal_design))
    elif not isinstance(made, Model):
        raise InputError(
            f"The plug-in {name} gave a {type(made).__name__}. Return a Hypothesis or a Model."
        )
    if recipe.evolving and type(made) is CholeskySplines:
        from lisanoise_psd.models.evolving.rows_in_time import EvolvingSplines

        return EvolvingSplines(**vars(made))
    return made


class MissingPlugInError(InputError):
    """A saved fit is of a model that is not installed."""


def saved_model(record: dict[str, Any], name: str, recipe: Recipe) -> Model:
    """Rebuild the model of a saved fit. Splines need no plug-in, even if one has chosen them."""
    fields = {key: value for key, value in record.items() if key != "kind"}
    for tried in ("H0", name):
        if tried not in HYPOTHESES.names:
            raise MissingPlugInError(
                f"This is a fit of {name!r}, a model from a plug-in that is not installed. "
                "Install that plug-in to open it."
            )
        if (model := _made(tried, recipe)).kind == record["kind"]:
            return model.from_record(fields)
    raise ValueError(f"{name} is no {record['kind']}")
