"""Data as every hypothesis sees it: summed periodograms, and what is left out of them."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.preparation.whitening import Whitener, too_little_data
from lisanoise_psd.references import nulls
from lisanoise_psd.references.design import Design
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import BlockGrid, Source
from lisanoise_psd.series.intervals import Cut, Interval
from lisanoise_psd.series.moments import Moments
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.conventions import rotate_spectrum
from lisanoise_psd.wishart import line_search
from lisanoise_psd.wishart.axis import FrequencyAxis
from lisanoise_psd.wishart.bins import WishartBins, bin_starts, coarse_grain, select, sum_by_bin
from lisanoise_psd.wishart.line_search import LineRegion
from lisanoise_psd.wishart.periodograms import Periodograms, accumulate

_LOGGER = logging.getLogger(__name__)
_MIN_COUNT_PER_CHANNEL = 8  # periodograms in the whole band
_HISTORY_BINS = 256
_FILLED_REACH = 1e-3  # Hz from a null, within which other noise is looked for
_LOG_SHARE = 0.5  # of the axis of a block's history and of a line's width, whatever the fit's


@dataclass(frozen=True)
class Blocks:
    """A series, and the way from its blocks to periodograms."""

    source: Source
    grid: BlockGrid
    whitener: Whitener

    def whole(self, name: str, views: Collection[bool]) -> dict[bool, Periodograms]:
        """The periodograms of all blocks, which must hold some data."""
        if found := self.periodograms(views):
            return found
        raise too_little_data(name, 0, self.grid.band)

    def periodograms(
        self, views: Collection[bool], some: Sequence[range] | None = None
    ) -> dict[bool, Periodograms]:
        """Of all blocks, or of `some`. Empty if they hold no data."""
        frequency = self.whitener.frequency
        axis = FrequencyAxis(frequency[0], frequency[-1], _LOG_SHARE)
        return accumulate(
            lambda block: self.whitener(self.source.spectra(self.grid, block), views),
            self.grid.blocks if some is None else some,
            frequency,
            bin_starts(frequency, axis, _HISTORY_BINS),
        )


@dataclass(frozen=True, kw_only=True)
class Prepared:
    """For TDI, the channels are A, E and T, whitened by `design` if there is one."""

    recipe: Recipe
    observation: Observation
    views: dict[bool, Periodograms]  # by whether the whitening is diagonal, if that matters
    moments: list[Moments]
    cuts: tuple[Cut, ...]
    blocks: Blocks | None = None  # kept only while segments are still to be binned
    geometry: Geometry | None = None
    design: Design | None = None
    excised: tuple[Interval, ...] = ()
    regions: tuple[LineRegion, ...] = ()
    seconds: float = 0.0  # that preparing took

    def view(self, diagonal: bool) -> bool:
        """The key in `views` for a hypothesis."""
        return diagonal and diagonal in self.views


def kept_in(
    data: Periodograms, excised: Sequence[Interval], regions: Sequence[LineRegion]
) -> Bool[np.ndarray, " nf"]:
    """The frequencies that the splines see."""
    holes = [*excised, *(region.extent for region in regions)]
    return (data.fine.count > 0) & intervals.outside(data.fine.frequency, holes)


def binned(
    data: Periodograms, kept: Bool[np.ndarray, " nf"], axis: FrequencyAxis, n_bins: int
) -> tuple[WishartBins, Float[np.ndarray, " bins"]]:
    """The Wishart bins, and the log of the whitening's Jacobian in each."""
    fine = data.fine if kept.all() else select(data.fine, kept)
    starts = bin_starts(fine.frequency, axis, n_bins)
    return coarse_grain(fine, axis, n_bins), sum_by_bin(data.log_jacobian[kept], starts)


def in_basis(data: Periodograms, basis: str) -> Periodograms:
    """Periodograms of A, E and T, in `basis`."""
    if basis == "AET":
        return data
    fine = replace(data.fine, total=rotate_spectrum(data.fine.total, "AET", basis))
    history = replace(data.history, total=rotate_spectrum(data.history.total, "AET", basis))
    return replace(data, fine=fine, history=history)


def narrow_regions(
    name: str, data: Periodograms, recipe: Recipe, holes: Sequence[Interval] = ()
) -> tuple[tuple[Interval, ...], tuple[LineRegion, ...]]:
    """All that the splines must not see: the nulls' `holes` as the data widens them, and lines."""
    band = band_of(recipe)
    lost = lost_in(data)
    inner = [hole for hole in nulls.merge(holes, band) if band[0] < hole[0]]
    inner = [
        hole
        for hole in nulls.merge([*holes, *lost], band)
        if band[0] < hole[0] and any(_touches(null, hole) for null in inner)
    ]
    found = line_search.find_lines(data, FrequencyAxis(*band, _LOG_SHARE)) if recipe.lines else []
    # A peak at a null is noise that bypasses the transfer function, and no line.
    filling = [f for f in found if any(_touches(f.core, hole) for hole in inner)]
    regions = tuple(region for region in found if region not in filling)
    wider = [region.extent for region in filling]
    if holes and recipe.excision is None:
        wider += line_search.widened(
            data, nulls.merge([*inner, *wider], band), regions, _FILLED_REACH
        )
    excised = nulls.merge([*holes, *lost, *wider], band)

    kept = kept_in(data, excised, regions)
    needed = _MIN_COUNT_PER_CHANNEL * data.fine.total.shape[-1]
    if data.fine.count[kept].sum() < needed or kept.sum() < _MIN_COUNT_PER_CHANNEL:
        raise too_little_data(name, int(kept.sum()), band)
    return excised, regions


def lost_in(data: Periodograms) -> list[Interval]:
    """The frequencies that no block serves."""
    return _spans(data.fine.frequency, data.fine.count == 0)


def report_losses(data: Periodograms, regions: Sequence[LineRegion]) -> None:
    """Say which frequencies no block serves, and why."""
    frequency, lost = data.fine.frequency, data.fine.count == 0
    served = frequency[~lost][0]
    if leaked := nulls.merge(_spans(frequency, lost & data.leaks), frequency[[0, -1]].tolist()):
        _LOGGER.warning(
            "Left out %s Hz, as power from other frequencies leaks there under every window. "
            "Slow wander, a filter's edge or a very steep spectrum does that.",
            intervals.described(leaked),
        )
    elif served > 2 * frequency[0]:
        _LOGGER.warning(
            "The stretches between gaps are too short for frequencies below %.2g Hz, where the "
            "fit is therefore an extrapolation. Raise f_min.",
            served,
        )
    if regions:
        _LOGGER.info("Found %d line(s), which the splines leave out", len(regions))


def _spans(frequency: Float[np.ndarray, " nf"], chosen: Bool[np.ndarray, " nf"]) -> list[Interval]:
    """The interval that each run of `chosen` frequencies stands for."""
    step = np.diff(frequency).min()
    low, high = frequency - step / 2, frequency + step / 2
    low[0], high[-1] = low[0] - step / 2, high[-1] + step / 2  # to the ends of the band
    return [(low[a], high[b - 1]) for a, b in intervals.runs(chosen)]


def _touches(core: Interval, hole: Interval) -> bool:
    width = core[1] - core[0]
    return core[0] - width < hole[1] and hole[0] < core[1] + width
