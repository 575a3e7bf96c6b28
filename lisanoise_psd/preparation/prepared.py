"""Data as every model sees it: summed periodograms, and what is left out of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool

from lisanoise_psd._errors import InputError
from lisanoise_psd.instrument.pulses import Glitch
from lisanoise_psd.preparation.block_times import exposure_of
from lisanoise_psd.preparation.masks import kept_in
from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.preparation.plan import LOG_SHARE, Plan
from lisanoise_psd.preparation.power_jumps import PowerJumps
from lisanoise_psd.preparation.recipe import Recipe, band_of, with_steps_placed
from lisanoise_psd.series.blocks import Source
from lisanoise_psd.series.intervals import Cut, Interval
from lisanoise_psd.series.moments import Moments
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import BlockCells, Whitening
from lisanoise_psd.wishart.exposure import Exposure
from lisanoise_psd.wishart.finer_bins import finer_edges
from lisanoise_psd.wishart.line_search import LineRegion
from lisanoise_psd.wishart.periodograms import Periodograms

# The settings that act before the periodograms are binned.
_PREPARING = (
    *("f_min", "f_max", "block_duration", "every", "glitches", "lines"),
    *("taper", "taper_cost", "whiten", "excision"),
)


@dataclass(frozen=True, kw_only=True)
class Prepared:
    """For TDI, the channels are A, E and any T, whitened by the plan's design if it has one."""

    plan: Plan
    observation: Observation
    source: Source | None  # kept only while blocks are still to be summed in other ways
    sums: Mapping[Whitening, Periodograms]
    moments: Sequence[Moments]
    cuts: tuple[Cut, ...]
    excised: tuple[Interval, ...]
    regions: tuple[LineRegion, ...]
    power_jumps: PowerJumps
    glitches: tuple[Glitch, ...] = ()
    # Of each block, for a model that follows time or a user's own.
    block_cells: Mapping[Whitening, BlockCells] = field(default_factory=dict)
    cell_sums: Mapping[Whitening, Periodograms] = field(default_factory=dict)  # with every cell
    settled_splits: tuple[float, ...] | None = None  # a store's, whose cells cannot be split
    seconds: float = 0.0  # that preparing took

    @property
    def recipe(self) -> Recipe:
        """With the data's choices filled in."""
        return self.plan.recipe

    @property
    def geometry(self) -> Geometry | None:
        """The arms, if they are known."""
        return self.plan.instrument.geometry if self.plan.instrument else None

    @property
    def cells(self) -> BlockCells | None:
        """Of each block, fully whitened."""
        return self.block_cells.get(self.plan.whitening())

    @cached_property
    def splits(self) -> tuple[float, ...]:
        """Where, in Hz, the recipe's bins are split: for all models alike, so that they compare."""
        if self.settled_splits is not None:
            return self.settled_splits
        recipe, data = self.recipe, self.periodograms(Whitening.FULL)
        # Without lines, narrow peaks are signals that the noise must not take up.
        if not (recipe.refine_knots and recipe.lines):
            return ()
        share = LOG_SHARE if recipe.log_share is None else recipe.log_share
        fine = self.power_jumps.discounted(data).fine.select(self.kept(data))
        return finer_edges(fine, FrequencyAxis(*band_of(recipe), share), recipe.n_bins)

    def periodograms(
        self, wanted: Whitening, blocks: Sequence[range] | None = None
    ) -> Periodograms:
        """Of all of the data, or of some of its blocks."""
        whitening = self.plan.whitening(wanted)
        if blocks is None:
            return self.sums[whitening]
        assert self.source is not None
        return self.plan.periodograms(self.source, [whitening], blocks)[whitening]

    def exposure(self, cells: BlockCells) -> Exposure:
        """When the data of some blocks was taken."""
        return exposure_of(cells, self.cuts, self.plan.grid.taper, self.observation)

    def kept(self, data: Periodograms) -> Bool[np.ndarray, " nf"]:
        """The frequencies of `data` that a smooth model sees."""
        return kept_in(data, self.excised, self.regions)


def with_recipe(prepared: Prepared, recipe: Recipe) -> Prepared:
    """For a fit by another recipe, which must not ask for other data."""
    own = prepared.recipe
    for name in _PREPARING:
        given, used = getattr(recipe, name), getattr(own, name)
        if given is not None and given != used:
            raise InputError(
                f"{name} is {given}, but the data was prepared with {used}. "
                "Give that recipe to prepare, or fit the TDI record itself."
            )
    settled = {name: getattr(own, name) for name in (*_PREPARING, "n_basis", "log_share")}
    seen = prepared.observation
    recipe = with_steps_placed(recipe._completed(**settled), seen.t0, seen.time(seen.n_samples))
    return replace(prepared, plan=replace(prepared.plan, recipe=recipe))
