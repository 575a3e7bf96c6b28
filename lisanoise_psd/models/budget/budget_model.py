"""The budget as a model, and its density.

The links' drifts have a mean of zero, so the data measures them and the steady budget almost
independently. Each is drawn given the other's mode.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._tree import Tree
from lisanoise_psd.inference.interface import Factor, Leverage
from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.instrument.component import Catalogue, Component
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.models.budget.drift import Drift
from lisanoise_psd.models.budget.drift_data import DriftData, DriftProblem
from lisanoise_psd.models.budget.drift_search import find_drift, misses_a_change
from lisanoise_psd.models.budget.drift_start import before_any_drift
from lisanoise_psd.models.budget.steady_density import BudgetData, SteadyDensity
from lisanoise_psd.models.budget.terms import Year
from lisanoise_psd.models.evolving.normal_factor import NormalFactor, at_mode
from lisanoise_psd.models.model import Model, Setting
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.series.matrices import AnyArray
from lisanoise_psd.wishart.axis import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.change_search import PLAINLY
from lisanoise_psd.wishart.timed_bins import TimedBins

_ROUNDS = 2


@dataclass(frozen=True, kw_only=True)
class Budget(Model):
    """The links' noises, any that are added, and the sky: each a multiple of its baseline."""

    kind: ClassVar[str] = "budget"
    by_block: ClassVar[bool] = True
    takes_known: ClassVar[bool] = True
    misfit_advice: ClassVar[str] = (
        "Sources, or noise that no link explains, would do that. For the whole power, fit H2."
    )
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

    def density(
        self, binned: Callable[[FrequencyAxis], Cells], setting: Setting
    ) -> "BudgetDensity":
        """With the terms that the data asks for."""
        axis = FrequencyAxis(*band_of(setting.recipe), setting.recipe.log_share or 0.0)
        return _selected(BudgetData.of(binned(axis), axis, setting, self.catalogue), setting.recipe)

    def density_like(
        self, earlier: Posterior, bins: Cells, setting: Setting, *, resume: bool
    ) -> "BudgetDensity":
        """To `resume`, with the earlier terms. A residual may lack the sky, so it gets its own."""
        assert isinstance(earlier, BudgetPosterior)
        data = BudgetData.of(bins, earlier.axis, setting, self.catalogue)
        if not resume:
            return _selected(data, setting.recipe)
        density = BudgetDensity(data.resumed(earlier), setting.recipe, bins)
        if not earlier.drift:
            return density
        return replace(
            density, drift=earlier.drift, start=earlier.factors[1].weights[0].mean((0, 1))
        )

    def posterior_from(self, tree: Tree, axis: FrequencyAxis, setting: Setting) -> Posterior:
        """Read a saved posterior."""
        if not (setting.design and setting.geometry):
            raise ValueError("its budget has no arms")
        return BudgetPosterior.from_tree(
            tree, axis, setting.design, setting.geometry, self.catalogue
        )

    def borrowed(self, design: Design | None) -> str:
        """Name any noise in the `design` that is no link's."""
        return design.beyond_links if design else ""

    @classmethod
    def from_record(cls, fields: dict[str, Any]) -> Self:
        """Make it from a saved fit's fields. Formats before 8 have none."""
        return cls(add=[Component(**noise) for noise in fields.get("add", ())])


@dataclass(frozen=True)
class BudgetDensity:
    """The `steady` part has been fitted to bins out of which any drift has been divided."""

    steady: SteadyDensity
    recipe: Recipe
    bins: Cells  # as they came; a chain that resumes has no cells yet
    drift: Drift | None = None
    start: Float[np.ndarray, " terms"] | None = None  # of its amplitudes

    @property
    def axis(self) -> FrequencyAxis:
        """That of its bins."""
        return self.steady.axis

    @property
    def factors(self) -> list[Factor]:
        """The steady budget, and then any drift."""
        return [*self.steady.factors, *([self._drift_factor] if self.drift else [])]

    @cached_property
    def steadied(self) -> Cells | None:
        """The sky's modulation goes too, so that an evolving budget compares with splines."""
        mode, geometry = self.steady.mode, self.steady.data.geometry
        moves = self.drift or mode.terms.follow_time or geometry.orbits
        if not (_has_known(self.bins) or (self.recipe.evolving and moves)):
            return None
        taken = mode.edf(Year) + (self._drift_factor.n_parameters if self.drift else 0.0)
        return self._data.steadied(self._drifts if self.drift else None, taken)

    def posterior(self, draws: list[Draws]) -> BudgetPosterior:
        """From an engine's draws."""
        steady = self.steady.posterior(draws[:1], self.drift.time.steps if self.drift else ())
        return replace(steady, factors=[*steady.factors, *draws[1:]], drift=self.drift)

    def sampled_spectra(self, frequency: Float[np.ndarray, " nf"]) -> Complex[AnyArray, "nf p p"]:
        """Run it as a NumPyro model."""
        return self.steady.sampled_spectra(frequency)

    def leverage(self, frequency: Float[np.ndarray, " bins"]) -> Leverage:
        """The steady budget's: a drift does not follow the sums over time."""
        return self.steady.leverage(frequency)

    def given(self, bins: Cells) -> "BudgetDensity":
        """For other data, with the same terms."""
        if not self.drift:
            return replace(self, steady=self.steady.given(bins), bins=bins)
        # The earlier steady budget serves until the drift is out of these bins, if it has cells.
        has_cells = isinstance(self.bins, TimedBins)
        steady = self.steady if has_cells else self.steady.given(bins)
        density = replace(self, steady=steady, bins=bins)
        for _ in range(_ROUNDS):
            steady = density.steady.given(density._data.without(density._drifts))
            density = replace(density, steady=steady, start=density._drift_factor.means[0])
        return density

    def recentred(self, bins: Cells) -> "BudgetDensity | None":
        """The same, or None if the data asks for other terms."""
        if _has_known(bins) != _has_known(self.bins):
            return None
        density = self.given(bins)
        drifts = density._drifts if self.drift else None
        missed = self.recipe.evolving and misses_a_change(density._data, drifts, PLAINLY)
        return None if missed or not density.steady.suffices else density

    def rebuilt(self, bins: Cells, *, adapt: bool) -> "BudgetDensity":
        """To `adapt`, with new terms."""
        return _selected(self.steady.data.given(bins), self.recipe) if adapt else self.given(bins)

    @cached_property
    def _data(self) -> DriftData:
        assert isinstance(self.bins, TimedBins)
        return DriftData(self.bins, self.steady.data.parts, self.steady.mode)

    @cached_property
    def _drift_factor(self) -> NormalFactor:
        assert self.drift and self.start is not None
        patterns = self.drift.time.means(self._data.bins.exposure)
        return at_mode(DriftProblem(self._data.bands, self.drift, patterns), [self.start])

    @property
    def _drifts(self) -> Float[np.ndarray, "nt drifts"]:
        assert self.drift
        patterns = self.drift.time.means(self._data.bins.exposure)
        return self.drift.values(self._drift_factor.means[0], patterns)


def _selected(data: BudgetData, recipe: Recipe) -> BudgetDensity:
    density = _drifting(data, recipe) if recipe.evolving else None
    density = density or BudgetDensity(data.selected(), recipe, data.bins)
    density.steady.warn()
    return density


def _drifting(data: BudgetData, recipe: Recipe) -> BudgetDensity | None:
    """A drift would mislead the choice of the steady terms, so it is taken out before that."""
    density = BudgetDensity(before_any_drift(data), recipe, data.bins)
    for choose in (BudgetData.provisional, BudgetData.selected, None):
        if not (found := find_drift(density._data, recipe.steps)):
            return None
        density = replace(density, drift=found[0], start=found[1])
        if choose:
            without = density.steady.data.given(density._data.without(density._drifts))
            density = replace(density, steady=choose(without))
    return density.given(data.bins)


def _has_known(bins: Cells) -> bool:
    return isinstance(bins, TimedBins) and bins.known is not None
