"""The paper's model: P-splines for each entry of the Cholesky factors of S⁻¹."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

from lisanoise_psd._amounts import MAX_NUMBERS
from lisanoise_psd._errors import InputError
from lisanoise_psd._tree import Tree
from lisanoise_psd.inference.engines import ENGINES
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.models.model import Model, Setting
from lisanoise_psd.preparation.recipe import Recipe, band_of, sampler_of, splines_of
from lisanoise_psd.pspline.density import NEW_MISFIT, RowDensity, row_density
from lisanoise_psd.pspline.knot_refinement import refine
from lisanoise_psd.pspline.residual_runs import misfits
from lisanoise_psd.pspline.row_posterior import RowPosterior
from lisanoise_psd.pspline.splines import Splines
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells, Whitening

_LOGGER = logging.getLogger(__name__)

_LONG = 30  # fits of three channels: about a minute by NUTS
# The axes that are tried when the recipe leaves the choice open, each with a handicap on its
# score: a logarithmic part crowds knots where the data is sparsest, so it must clearly earn that.
_LOG_SHARES = {0.0: 0.0, 0.5: 5.0}


@dataclass(frozen=True, kw_only=True)
class CholeskySplines(Model):
    """H0, H1 and H2 are three of these."""

    kind: ClassVar[str] = "cholesky-splines"
    misfit_advice: ClassVar[str] = (
        "A filter's edge or notch, aliasing or a sharp peak is more than its splines can follow. "
        "Narrow the band, or raise n_bins and n_basis."
    )

    n_cross_basis: int | None  # B-splines in each θ curve; None for as many as a variance has
    diagonal_design: bool
    cross_levels: bool = False  # each θ curve is that many levels, and no spline

    @property
    def whitening(self) -> Whitening:
        """That of the cells which it is fitted to."""
        return Whitening.DIAGONAL if self.diagonal_design else Whitening.FULL

    @property
    def is_diagonal(self) -> bool:
        """Whether it has no θ curves."""
        return self.n_cross_basis == 0

    @property
    def meaning(self) -> str:  # type: ignore[override]
        """Of the channels {}."""
        if self.is_diagonal:
            return "{} may be treated as independent"
        if self.diagonal_design or self.n_cross_basis:
            return "{} are correlated, but simple cross-terms describe that"
        return "{} are correlated, and only the full matrix describes that"

    @property
    def complexity(self) -> tuple[float, ...]:
        """By its own cross-terms, and then by the design's."""
        size = math.inf if self.n_cross_basis is None else self.n_cross_basis
        return size, not self.diagonal_design

    def density(self, binned: Callable[[FrequencyAxis], Cells], setting: Setting) -> RowDensity:
        """Say first if that will take long."""
        if self.n_cross_basis != 0:
            _warn_if_long(setting.recipe, binned(setting.axis).total.shape[-1])
        return self.best_density(binned, setting)

    def best_density(
        self, binned: Callable[[FrequencyAxis], Cells], setting: Setting
    ) -> RowDensity:
        """On the axis, and with the knots, that predict the data best."""
        recipe, splines, tried = setting.recipe, self._splines(setting), []
        handicaps = _LOG_SHARES if recipe.log_share is None else {recipe.log_share: 0.0}
        for log_share, handicap in handicaps.items():
            axis = FrequencyAxis(*band_of(recipe), log_share)
            bins = binned(axis)
            _check_size(setting, bins, splines.size, splines.cross_size)
            density = _carried_on(setting.start, bins, axis, splines)
            density = density or row_density(bins, axis, splines)
            tried.append((density.score - handicap, bins, density))
        _, bins, density = max(tried, key=lambda trial: trial[0])
        if density.splines.refine:
            density = refine(density, bins)
            first, *cross = density.bases[-1]
            _check_size(setting, bins, first.size, cross[-1].size if cross else 0)
        return density

    def density_like(
        self, earlier: Posterior, bins: Cells, setting: Setting, *, resume: bool
    ) -> RowDensity:
        """On the earlier knots, which are neither placed nor refined again."""
        assert isinstance(earlier, RowPosterior)
        splines = replace(self._splines(setting), refine=False, bases=earlier.bases)
        if not resume:
            return row_density(bins, earlier.axis, splines)
        settled = replace(splines, log_stiffness=earlier.log_stiffness)
        return row_density(bins, earlier.axis, settled, earlier.scale)

    def posterior_from(self, tree: Tree, axis: FrequencyAxis, setting: Setting) -> Posterior:
        """Read a saved posterior."""
        return RowPosterior.from_tree(tree, axis)

    def _splines(self, setting: Setting) -> Splines:
        splines = splines_of(setting.recipe, self.n_cross_basis)
        return replace(splines, whitened=bool(setting.design), cross_levels=self.cross_levels)


def _carried_on(
    start: Posterior | None, bins: Cells, axis: FrequencyAxis, splines: Splines
) -> RowDensity | None:
    """Learn on from an earlier fit's knots and stiffness, unless those now miss the data.

    A stiff curve feels too little of a new feature to learn of it. The knots are not refined again,
    as the same finer ones would be tried and refused each day.
    """
    if not (start and isinstance(own := start.steady, RowPosterior) and own.axis == axis):
        return None
    earlier = replace(splines, bases=own.bases, log_stiffness=own.log_stiffness, relearn=True)
    density = replace(row_density(bins, axis, earlier), splines=replace(splines, refine=False))
    worst = misfits(density.rows, density.pilots, axis.position(bins.frequency))[0]
    return density if worst.max() <= NEW_MISFIT else None


def _warn_if_long(recipe: Recipe, n_channels: int) -> None:
    """The pilot's time grows with the p² curves, and a sampler's with p³, by their products."""
    ratio = (n_channels / 3) ** (2 if recipe.engine == "laplace" else 3)
    if ratio > _LONG:
        quicker = 'engine="laplace", ' * (recipe.engine != "laplace")
        _LOGGER.warning(
            "%d channels have %d curves, so this fit will take about %.0f times as long as one of "
            "three channels. For a quicker one, use %sfewer channels, or no cross-terms.",
            *(n_channels, n_channels**2, float(f"{ratio:.1g}"), quicker),
        )


def _check_size(setting: Setting, bins: Cells, size: int, cross_size: int) -> None:
    recipe, n_segments, (n_bins, n_channels, _) = (
        setting.recipe,
        setting.n_segments,
        bins.total.shape,
    )
    n_weights = n_channels * (size + (n_channels - 1) * cross_size)
    n_draws = ENGINES[recipe.engine].most_draws(sampler_of(recipe))
    largest_row = 2 * (n_channels - 1) * cross_size
    fewer = (
        "segments, " * (n_segments > 1) + f"chains, draws (now up to {n_draws // recipe.chains:,})"
    )
    for what, numbers, remedy in (
        ("draws", n_weights * n_draws * n_segments, fewer),
        ("bases", n_weights * n_bins, "bins"),
        # Curves with knots of their own share no band.
        ("pilot fit", 4 * largest_row**2 * (recipe.knots == "adaptive"), "channels"),
    ):
        if numbers > MAX_NUMBERS:
            raise InputError(
                f"The {what} would take {8 * numbers / 2**30:,.1f} GB, and the limit is "
                f"{8 * MAX_NUMBERS // 2**30} GB. Use fewer {remedy} or basis functions."
            )
