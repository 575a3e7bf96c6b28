"""The budget as a model, and its density."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.hypotheses.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.hypotheses.budget.round_budget import BudgetFactor
from lisanoise_psd.hypotheses.budget.scoring import Guess, climbed, guess_of
from lisanoise_psd.hypotheses.budget.selection import links_drift, select, wants_more
from lisanoise_psd.hypotheses.budget.swing import Swing
from lisanoise_psd.hypotheses.budget.terms import Terms
from lisanoise_psd.hypotheses.budget.tiles import Tiles, tiles_of
from lisanoise_psd.hypotheses.budget.trust import trust_for
from lisanoise_psd.hypotheses.model import Setting
from lisanoise_psd.preparation.recipe import band_of
from lisanoise_psd.pspline.density import Leverage
from lisanoise_psd.pspline.posterior import Draws, Posterior
from lisanoise_psd.pspline.regression import AnyArray
from lisanoise_psd.references.design import Design
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.axis import FrequencyAxis
from lisanoise_psd.wishart.bins import WishartBins
from lisanoise_psd.wishart.cells import TimedBins, Whitening
from lisanoise_psd.wishart.exposure import Epochs

_LOGGER = logging.getLogger(__name__)
_MAX_EPOCHS = 13  # that stand for the data in a time average


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Twelve link noises and the sky, each a multiple of its baseline matrix."""

    kind: ClassVar[str] = "budget"
    whitening: ClassVar[Whitening] = Whitening.FULL
    by_block: ClassVar[bool] = True
    takes_known: ClassVar[bool] = True
    is_diagonal: ClassVar[bool] = False
    complexity: ClassVar[tuple[float, ...]] = (-1.0,)  # it has fewer numbers than H0

    def density(
        self, binned: Callable[[FrequencyAxis], WishartBins], setting: Setting
    ) -> "BudgetDensity":
        """With the terms that the data asks for."""
        axis = FrequencyAxis(*band_of(setting.recipe), setting.recipe.log_share or 0.0)
        return _Data.of(binned(axis), axis, setting).selected()

    def density_like(
        self, earlier: Posterior, bins: WishartBins, setting: Setting, *, resume: bool
    ) -> "BudgetDensity":
        """To `resume`, with the earlier terms. A residual may lack the sky, so it gets its own."""
        assert isinstance(earlier, BudgetPosterior)
        data = _Data.of(bins, earlier.axis, setting)
        if not resume:
            return data.selected()
        terms, start, swing = earlier.terms, earlier.mode, None
        if terms.follow_time and any(term.form == "steady" for term in terms.each):
            terms, year = (Terms(terms.axis, each) for each in (terms.each[:-3], terms.each[-3:]))
            start, draws = (
                start[: terms.slices[-1].stop],
                earlier.weights[:, terms.slices[-1].stop :],
            )
            swing = Swing(year, draws.mean(0), np.cov(draws.T, ddof=0))
        return BudgetDensity(data, terms, start, None, earlier.ambiguous, swing)


@dataclass(frozen=True)
class _Data:
    bins: WishartBins
    axis: FrequencyAxis
    design: Design
    geometry: Geometry
    segmented: bool

    @classmethod
    def of(cls, bins: WishartBins, axis: FrequencyAxis, setting: Setting) -> "_Data":
        if not setting.geometry or setting.geometry.source == "nominal":
            raise InputError(
                "A budget needs the arms, and no null in the data shows them. Give them with "
                "--arms (arms=), and --trust-arms if the nulls are filled; or fit H2."
            )
        if not setting.design:
            raise InputError(
                "A budget is fitted to whitened data, and this recipe does not whiten. "
                "Use the default recipe."
            )
        return cls(bins, axis, setting.design, setting.geometry, setting.n_segments > 1)

    @cached_property
    def tiles(self) -> Tiles:
        assert isinstance(self.bins, TimedBins)
        return tiles_of(self.bins, self.design, self.geometry)

    @property
    def epochs(self) -> Epochs:
        assert isinstance(self.bins, TimedBins)
        count = self.bins.cells.count.sum(1)
        runs = np.array_split(np.arange(len(count)), min(len(count), _MAX_EPOCHS))
        times = [float(np.average(self.bins.time[run], weights=count[run] + 1e-12)) for run in runs]
        return tuple(
            zip(times, [float(count[run].sum() / count.sum()) for run in runs], strict=True)
        )

    def selected(self) -> "BudgetDensity":
        guess, ambiguous, drifting, swing = select(self.tiles, self.axis)
        if drifting and not self.segmented:
            _LOGGER.warning(
                "The links' levels change with time, and the budget is their mean. "
                "Follow them with --every (every=)."
            )
        if (aside := (guess.tiles.trust == 0) & (guess.tiles.count > 0)).any():
            _LOGGER.warning(
                "The budget sets A and E aside at %d of %d times, within %.2g to %.2g Hz, where "
                "they are far louder than at others, as in a merger. No component has that power.",
                *(aside.any(1).sum(), len(aside), *guess.tiles.frequency[aside.any(0)][[0, -1]]),
            )
        if ambiguous:
            _LOGGER.warning(
                "The data cannot tell a sky from links that depart from their baseline's shape. "
                "The budget takes %s. Its total holds either way, but its components may not.",
                "the sky" if guess.terms.has_sky else "the links",
            )
        return BudgetDensity(self, guess.terms, guess.weights, guess, ambiguous, swing)


@dataclass(frozen=True)
class BudgetDensity:
    """A chain that resumes has no `found` mode yet, as a saved fit keeps no cells."""

    data: _Data
    terms: Terms
    start: Float[np.ndarray, " weights"]
    found: Guess | None = None
    ambiguous: bool = False
    swing: Swing | None = None
    steadied: None = None

    @property
    def axis(self) -> FrequencyAxis:
        """That of its bins."""
        return self.data.axis

    @cached_property
    def guess(self) -> Guess:
        """The mode, under the terms as they are."""
        if self.found:
            return self.found
        tiles = self.data.tiles
        guess = guess_of(tiles, self.terms, self.start)
        for _ in range(2):
            guess = climbed(guess, learn=False)
            trust = trust_for(guess)
            if np.array_equal(trust, guess.tiles.trust) or (
                not trust.all() and links_drift(tiles, self.axis)
            ):
                return guess
            guess = guess.with_terms(self.terms.each, tiles.trusting(trust))
        return climbed(guess, learn=False)

    @cached_property
    def factors(self) -> list[BudgetFactor]:
        """Only one."""
        return [BudgetFactor(self.guess)]

    def posterior(self, draws: list[Draws]) -> BudgetPosterior:
        """From an engine's draws."""
        data, terms, mode = self.data, self.terms, self.guess.weights
        if self.swing and draws:
            own = draws[0].weights
            # Seeded by the engine's first draw, so that the fit's seed settles the swing too.
            rng = np.random.default_rng(own[0][0, 0].copy().view(np.uint32))
            draws = [
                replace(
                    draws[0], weights=own + self.swing.draws(own[0].shape[:2], data.epochs, rng)
                )
            ]
            terms = Terms(self.axis, [*terms.each, *self.swing.terms.each])
            mode = np.concatenate([mode, self.swing.mean])
        return BudgetPosterior(
            self.axis,
            draws,
            terms=terms,
            mode=mode,
            design=data.design,
            geometry=data.geometry,
            epochs=data.epochs,
            ambiguous=self.ambiguous,
        )

    def sampled_spectra(self, frequency: Float[np.ndarray, " nf"]) -> Complex[AnyArray, "nf p p"]:
        """Run it as a NumPyro model."""
        from lisanoise_psd.hypotheses.budget.numpyro_budget import sampled_spectra  # loads JAX

        return sampled_spectra(self.factors[0], self.posterior([]), frequency)

    def leverage(self, frequency: Float[np.ndarray, " bins"]) -> Leverage:
        """Each bin's effective parameters, shared out evenly over the matrix."""
        slopes = self.guess.slopes
        taken = np.sum(slopes.lifted @ self.guess.covariance * slopes.coupling, (1, 2)).clip(0)
        share = taken / self.data.design.n_channels**2
        return Leverage(frequency, share, share)

    def given(self, bins: WishartBins) -> "BudgetDensity":
        """For another segment's data, with the same terms."""
        return replace(self, data=replace(self.data, bins=bins), found=None)

    def recentred(self, bins: WishartBins) -> "BudgetDensity | None":
        """The same, or None if the data asks for other terms."""
        density = self.given(bins)
        return density if density.guess.converged and not wants_more(density.guess) else None

    def rebuilt(self, bins: WishartBins, *, adapt: bool) -> "BudgetDensity":
        """To `adapt`, with new terms."""
        return replace(self.data, bins=bins).selected() if adapt else self.given(bins)
