"""The budget as a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from lisanoise_psd._tree import Tree
from lisanoise_psd.inference.interface import Density
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.instrument.component import Catalogue, Component
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.models.budget.curves import Terms
from lisanoise_psd.models.budget.links_in_time import LinksInTime
from lisanoise_psd.models.budget.steady_density import BudgetData, SteadyDensity
from lisanoise_psd.models.evolving.alternation import Change, Evolving
from lisanoise_psd.models.model import Fitted, Model, Setting, Summary
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells


@dataclass(frozen=True, kw_only=True)
class Budget(Model):
    """The links' noises, any that are added, and the sky: each a multiple of its baseline."""

    kind: ClassVar[str] = "budget"
    by_block: ClassVar[bool] = True
    can_evolve: ClassVar[bool] = True
    takes_known: ClassVar[bool] = True
    misfit_advice: ClassVar[str] = (
        "Sources, or noise that no link explains, would do that. For the whole power, fit H2."
    )
    meaning: ClassVar[str] = "the links and the sky explain the noise of {}"
    shortfall: ClassVar[str] = "The links and the sky leave some of the noise unexplained."

    add: Sequence[Component] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "add", self.catalogue.added)

    @property
    def catalogue(self) -> Catalogue:
        """Its noises."""
        return Catalogue(tuple(self.add))

    @property
    def complexity(self) -> tuple[float, ...]:
        """It has fewer numbers than H0."""
        return (-1.0,)

    def density(self, binned: Callable[[FrequencyAxis], Cells], setting: Setting) -> Density:
        """With the terms that the data asks for."""
        axis = setting.axis
        return _selected(BudgetData.of(binned(axis), axis, setting, self.catalogue))

    def density_like(
        self, earlier: Posterior, bins: Cells, setting: Setting, *, resume: bool
    ) -> Density:
        """To `resume`, with the earlier terms. A residual may lack the sky, so it gets its own."""
        assert isinstance(earlier, BudgetPosterior)
        data = BudgetData.of(bins, earlier.axis, setting, self.catalogue)
        if not resume:
            return _selected(data)
        if not setting.recipe.evolving:
            return data.resumed(earlier)
        amplitudes = [factor.weights[0].mean((0, 1)) for factor in earlier.factors[1:]]
        change = Change(earlier.drift, amplitudes) if earlier.drift else None
        return Evolving(LinksInTime, data.resumed(earlier), setting.recipe.steps, change)

    def posterior_from(self, tree: Tree, axis: FrequencyAxis, setting: Setting) -> Posterior:
        """Read a saved posterior."""
        if not (setting.design and setting.geometry):
            raise ValueError("its budget has no arms")
        return BudgetPosterior.from_tree(
            tree, axis, setting.design, setting.geometry, self.catalogue
        )

    def summary(self, fit: Fitted) -> Summary:
        """Give its levels and findings."""
        from lisanoise_psd.models.budget.summary import BudgetSummary  # which loads pandas

        budget = BudgetSummary(fit)
        return Summary(budget.tables, budget.findings)

    def borrowed(self, design: Design | None) -> str:
        """Name any noise in the `design` that is no link's."""
        return design.beyond_links if design else ""

    @classmethod
    def from_record(cls, fields: dict[str, Any]) -> Self:
        """Make it from a saved fit's fields. Formats before 8 have none."""
        return cls(add=[Component(**noise) for noise in fields.get("add", ())])


def _selected(data: BudgetData) -> Density:
    """With the terms and, if it is evolving, the drifts that the data asks for."""
    if not data.recipe.evolving:
        return data.selected().warned()
    unfitted = SteadyDensity(data, Terms(data.axis, data.catalogue, ()), np.zeros(0))
    density = Evolving(LinksInTime, unfitted, data.recipe.steps)
    return density.learned(data.bins, partial(unfitted.rebuilt, adapt=True))
