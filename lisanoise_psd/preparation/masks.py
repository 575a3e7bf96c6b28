"""What the smooth fit must not see: filled nulls, lines, and frequencies that no block serves."""

import logging
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from lisanoise_psd.instrument import nulls
from lisanoise_psd.preparation.plan import LOG_SHARE
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.preparation.whitening import too_little_data
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.significance import MIN_COUNT
from lisanoise_psd.tdi.conventions import NULL_REACH
from lisanoise_psd.wishart import line_search
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.line_search import LineRegion
from lisanoise_psd.wishart.periodograms import Periodograms

_LOGGER = logging.getLogger(__name__)


def kept_in(
    data: Periodograms, excised: Sequence[Interval], regions: Sequence[LineRegion]
) -> Bool[np.ndarray, " nf"]:
    """The frequencies that the splines see."""
    holes = [*excised, *(region.extent for region in regions)]
    return (data.fine.count > 0) & intervals.outside(data.fine.frequency, holes)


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
    found = line_search.find_lines(data, FrequencyAxis(*band, LOG_SHARE)) if recipe.lines else []
    # A peak at a null is noise that bypasses the transfer function, and no line.
    filling = [f for f in found if any(_touches(f.core, hole) for hole in inner)]
    regions = tuple(region for region in found if region not in filling)
    wider = [region.extent for region in filling]
    if holes and recipe.excision is None:
        wider += line_search.widened(data, nulls.merge([*inner, *wider], band), regions, NULL_REACH)
    excised = nulls.merge([*holes, *lost, *wider], band)

    kept = kept_in(data, excised, regions)
    needed = MIN_COUNT * data.fine.total.shape[-1]
    if data.fine.count[kept].sum() < needed or kept.sum() < MIN_COUNT:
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
            "The stretches between gaps or steps are too short for frequencies below %.2g Hz, "
            "where the fit is therefore an extrapolation. Raise f_min.",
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
