"""The density of a budget whose links do not change."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.inference.interface import Leverage
from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.instrument.catalogue import SKY_IN_TIME, Catalogue
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.models.budget.annual_modulation import AnnualModulation
from lisanoise_psd.models.budget.break_or_backlink import Choices
from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.models.budget.ceilings import with_ceilings
from lisanoise_psd.models.budget.curves import Terms
from lisanoise_psd.models.budget.drift_data import DriftData
from lisanoise_psd.models.budget.mode import Mode, starting_at
from lisanoise_psd.models.budget.round_budget import BudgetFactor
from lisanoise_psd.models.budget.selection import (
    kept_positive,
    links_drift,
    provisional,
    select,
    wants_more,
)
from lisanoise_psd.models.budget.terms import Polarisation
from lisanoise_psd.models.budget.tiles import CellParts, Tiles, tiles_of
from lisanoise_psd.models.budget.trust import trust_for
from lisanoise_psd.models.model import Setting
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.series.matrices import AnyArray
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.timed_bins import TimedBins

_LOGGER = logging.getLogger(__name__)


@dataclass(frozen=True)
class BudgetData:
    """The bins, and the instrument that they come from."""

    bins: Cells
    axis: FrequencyAxis
    design: Design
    geometry: Geometry
    catalogue: Catalogue
    recipe: Recipe
    segmented: bool
    earlier_parts: CellParts | None = None

    @classmethod
    def of(
        cls, bins: Cells, axis: FrequencyAxis, setting: Setting, catalogue: Catalogue
    ) -> "BudgetData":
        """Refused if a budget cannot be fitted to it."""
        if not setting.geometry or setting.geometry.source == "nominal":
            raise InputError(
                "A budget needs the arms, as a background does, and no null shows them. Give "
                "them with --arms (arms=), and --trust-arms if the nulls are filled; or fit H2."
            )
        if not setting.design:
            raise InputError(
                "A budget is fitted to whitened data, and this recipe does not whiten. "
                "Use the default recipe."
            )
        instrument = setting.design, setting.geometry, catalogue
        return cls(bins, axis, *instrument, setting.recipe, setting.n_segments > 1)

    @cached_property
    def tiles(self) -> Tiles:
        """As the likelihood takes them."""
        assert isinstance(self.bins, TimedBins)
        return tiles_of(self.bins, self.parts)

    @cached_property
    def parts(self) -> CellParts:
        """Those of earlier data, if that had the same cells."""
        assert isinstance(self.bins, TimedBins)
        fresh = CellParts(self.bins, self.design, self.geometry, self.catalogue)
        earlier = self.earlier_parts
        return earlier if earlier and earlier.serve(fresh) else fresh

    def given(self, bins: Cells) -> "BudgetData":
        """Other data of the same instrument."""
        return replace(self, bins=bins, earlier_parts=vars(self).get("parts", self.earlier_parts))

    def selected(self) -> "SteadyDensity":
        """With the terms that it asks for."""
        mode, ambiguous, drifting, modulation = select(self.tiles, self.axis)
        return SteadyDensity(self, mode.terms, mode.weights, mode, ambiguous, modulation, drifting)

    def provisional(self) -> "SteadyDensity":
        """With only the terms that no drift would ask for."""
        mode = provisional(self.tiles, self.axis)
        return SteadyDensity(self, mode.terms, mode.weights, mode)

    def resumed(self, earlier: BudgetPosterior) -> "SteadyDensity":
        """With an `earlier` fit's terms."""
        terms, start, modulation = earlier.terms, earlier.mode, None
        if terms.follow_time and terms.has(Polarisation):
            joint = len(terms.each) - len(SKY_IN_TIME)
            terms, year = map(terms.having, (terms.each[:joint], terms.each[joint:]))
            end = terms.slices[-1].stop
            start, draws = start[:end], earlier.weights[:, end:]
            modulation = AnnualModulation(year, draws.mean(0), np.cov(draws.T, ddof=0))
        return SteadyDensity(self, terms, start, None, earlier.ambiguous, modulation)


@dataclass(frozen=True)
class SteadyDensity:
    """A chain that resumes has no `found` mode yet, as a saved fit keeps no cells."""

    data: BudgetData
    terms: Terms
    start: Float[np.ndarray, " weights"]
    found: Mode | None = None
    ambiguous: bool = False
    modulation: AnnualModulation | None = None
    drifting: bool = False  # the links change with time, and it is their mean

    @property
    def axis(self) -> FrequencyAxis:
        """That of its bins."""
        return self.data.axis

    @cached_property
    def mode(self) -> Mode:
        """The mode, under the terms as they are."""
        if self.found:
            return self.found
        tiles = self.data.tiles
        mode = with_ceilings(starting_at(tiles, self.terms, self.start), learning=False)
        for _ in range(2):
            mode = kept_positive(mode.fitted(learning=False))
            trust = trust_for(mode)
            if np.array_equal(trust, mode.tiles.trust) or (
                not trust.all() and links_drift(tiles, self.axis)
            ):
                return mode
            mode = mode.with_terms(mode.terms.each, tiles.trusting(trust))
        return mode.fitted(learning=False)

    @cached_property
    def factors(self) -> list[BudgetFactor]:
        """Only one."""
        return [BudgetFactor(self.mode)]

    @cached_property
    def steadied(self) -> Cells | None:
        """Without any known noise and, to compare with evolving splines, the sky's modulation."""
        data, moves = self.data, self.terms.follow_time or self.data.geometry.orbits
        if not (_has_known(data.bins) or (data.recipe.evolving and moves)):
            return None
        assert isinstance(data.bins, TimedBins)
        return DriftData(data.bins, data.parts, self.mode).steadied(None, 0.0)

    def warned(self) -> "SteadyDensity":
        """Warn of what the choice of its terms has shown."""
        mode = self.mode
        if self.drifting and not self.data.segmented:
            _LOGGER.warning(
                "The links' levels change with time, and the budget is their mean. "
                "Follow them with --evolving (evolving=True), or in segments with --every."
            )
        if (aside := (mode.tiles.trust == 0) & (mode.tiles.count > 0)).any():
            _LOGGER.warning(
                "The budget sets A and E aside at %d of %d times, within %.2g to %.2g Hz, where "
                "they are far louder than at others, as in a merger. No component has that power.",
                *(aside.any(1).sum(), len(aside), *mode.tiles.frequency[aside.any(0)][[0, -1]]),
            )
        if self.ambiguous:
            _LOGGER.warning(
                "The data cannot tell a sky from links that depart from their baseline's shape. "
                "The budget takes %s. Its total holds either way, but its components may not.",
                "the sky" if mode.terms.has_sky else "the links",
            )
        return self

    def posterior(self, draws: list[Draws], steps: Sequence[float] = ()) -> BudgetPosterior:
        """From an engine's draws. Its epochs are split at any `steps`."""
        data, terms, centre = self.data, self.mode.terms, self.mode.weights
        assert isinstance(data.bins, TimedBins)
        epochs, ridges, choices = data.bins.epochs(steps), self.mode.ridges, None
        if draws:
            own = draws[0].weights
            # Seeded by the engine's first draw, so that the fit's seed settles what follows too.
            rng = np.random.default_rng(own[0][0, 0].copy().view(np.uint32))
            if odds := self.factors[0].odds:
                drawn = odds.draws(own[0][..., 0].size, rng)
                choices = Choices(*np.hstack([drawn, odds.central]))
        if self.modulation and draws:
            draws = [
                replace(
                    draws[0], weights=own + self.modulation.draws(own[0].shape[:2], epochs, rng)
                )
            ]
            terms = terms.having([*terms.each, *self.modulation.terms.each])
            centre = np.concatenate([centre, self.modulation.mean])
            ridges = np.pad(ridges, ((0, 0), (0, len(self.modulation.mean))))
        return BudgetPosterior(
            self.axis,
            draws,
            terms=terms,
            mode=centre,
            ridges=ridges,
            choices=choices,
            design=data.design,
            geometry=data.geometry,
            epochs=epochs,
            ambiguous=self.ambiguous,
        )

    def sampled_spectra(self, frequency: Float[np.ndarray, " nf"]) -> Complex[AnyArray, "nf p p"]:
        """Run it as a NumPyro model."""
        from lisanoise_psd.models.budget.numpyro_budget import sampled_spectra  # loads JAX

        return sampled_spectra(self.factors[0], self.posterior([]), frequency)

    def leverage(self, frequency: Float[np.ndarray, " bins"]) -> Leverage:
        """Each bin's effective parameters, shared out evenly over the matrix."""
        slopes = self.mode.slopes
        taken = np.sum(slopes.lifted @ self.mode.covariance * slopes.coupling, (1, 2)).clip(0)
        share = taken / self.data.design.n_channels**2
        return Leverage(frequency, share, share)

    def given(self, bins: Cells) -> "SteadyDensity":
        """For another segment's data, with the same terms."""
        return replace(self, data=self.data.given(bins), found=None)

    def recentred(self, bins: Cells) -> "SteadyDensity | None":
        """The same, or None if the data asks for other terms."""
        if _has_known(bins) != _has_known(self.data.bins):
            return None
        density = self.given(bins)
        return density if density.mode.converged and not wants_more(density.mode) else None

    def rebuilt(self, bins: Cells, *, adapt: bool) -> "SteadyDensity":
        """To `adapt`, with new terms. An evolving budget warns after its last such round."""
        if not adapt:
            return self.given(bins)
        density = self.data.given(bins).selected()
        return density if self.data.recipe.evolving else density.warned()


def _has_known(bins: Cells) -> bool:
    return isinstance(bins, TimedBins) and bins.known is not None
