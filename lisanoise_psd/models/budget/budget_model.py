"""The budget as a model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from lisanoise_psd._tree import Tree
from lisanoise_psd.inference.interface import Density
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.instrument.component import as_plain_data, component_from
from lisanoise_psd.instrument.noise_model import NoiseModel, as_record
from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.models.budget.curves import Terms
from lisanoise_psd.models.budget.declaration import Budget
from lisanoise_psd.models.budget.links_in_time import LinksInTime
from lisanoise_psd.models.budget.steady_density import BudgetData, SteadyDensity
from lisanoise_psd.models.evolving.alternation import Change, Evolving
from lisanoise_psd.models.model import Fitted, Model, Setting, Summary
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells


@dataclass(frozen=True, kw_only=True)
class BudgetModel(Model):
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

    catalogue: Catalogue = field(default_factory=Catalogue)

    @classmethod
    def of(cls, declared: Budget) -> Self:
        """Keep only what a budget uses of the baseline, so that it can be saved."""
        baseline = replace(declared.baseline or NoiseModel(), orbits=None, components=())
        return cls(catalogue=Catalogue(declared.add, baseline, declared.freedom))

    def settled(self, band: Interval) -> Self:
        """Tabulate the user's functions."""
        add = [n if isinstance(n, str) else as_plain_data(n, band) for n in self.catalogue.add]
        return replace(self, catalogue=replace(self.catalogue, add=tuple(add)))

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

    def borrowed(self, fit: Fitted) -> str:
        """Name any noise in the design that is no link's, and no added one."""
        return str(max(segment.posterior.beyond_links for segment in fit.segments))

    def suspects(self, fit: Fitted) -> tuple[str, ...]:
        """Name the tilts, if they would explain what the links cannot."""
        from lisanoise_psd.models.budget.separation import tilt_sentences

        return tilt_sentences(fit)

    def to_record(self) -> dict[str, Any]:
        """Return its kind and its catalogue's fields."""
        return {"kind": self.kind, **as_record(self.catalogue)}

    @classmethod
    def from_record(cls, fields: dict[str, Any]) -> Self:
        """Make it from a saved fit's fields. Formats before 9 have only the default ones."""
        add = (n if isinstance(n, str) else component_from(n) for n in fields.get("add", ()))
        baseline = NoiseModel(**fields.get("baseline", {}))
        return cls(catalogue=Catalogue(tuple(add), baseline, fields.get("freedom")))


def _selected(data: BudgetData) -> Density:
    """With the terms and, if it is evolving, the drifts that the data asks for."""
    if not data.recipe.evolving:
        return data.selected().warned()
    unfitted = SteadyDensity(data, Terms(data.axis, data.catalogue, ()), np.zeros(0))
    density = Evolving(LinksInTime, unfitted, data.recipe.steps)
    return density.learned(data.bins, partial(unfitted.rebuilt, adapt=True))
