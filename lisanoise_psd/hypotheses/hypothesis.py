"""The three hypotheses: values that say which curves the one core is to fit."""

from collections.abc import Callable
from dataclasses import dataclass

from lisanoise_psd._errors import check_choice
from lisanoise_psd.hypotheses.recipe import Recipe
from lisanoise_psd.pspline.settings import Splines


@dataclass(frozen=True)
class Hypothesis:
    """A family of spectral matrices."""

    name: str
    splines: Splines
    diagonal_design: bool  # whiten A, E and T each by itself, which adds no cross-terms
    basis: str = "AET"  # of the channels that are whitened and fitted


def diagonal(recipe: Recipe) -> Hypothesis:
    """H0: A, E and T are uncorrelated."""
    return Hypothesis("H0", recipe._splines(cross_size=0), diagonal_design=True)


def restricted(recipe: Recipe) -> Hypothesis:
    """H1: the cross-terms between A, E and T have a very small basis."""
    return Hypothesis("H1", recipe._splines(recipe.n_restricted_basis), diagonal_design=True)


def full(recipe: Recipe) -> Hypothesis:
    """H2: every curve has the whole basis."""
    basis = "AET" if recipe.whiten else "XYZ"
    return Hypothesis("H2", recipe._splines(recipe.n_basis), diagonal_design=False, basis=basis)


HYPOTHESES: dict[str, Callable[[Recipe], Hypothesis]] = {
    "H0": diagonal,
    "H1": restricted,
    "H2": full,
}


def factory(name: str) -> Callable[[Recipe], Hypothesis]:
    """The factory of the hypothesis called `name`."""
    check_choice("hypothesis", name, HYPOTHESES)
    return HYPOTHESES[name]
