"""Which segments hold enough data to be fitted, and the data without the others."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lisanoise_psd._amounts import first_few
from lisanoise_psd.instrument import nulls
from lisanoise_psd.preparation import block_grids
from lisanoise_psd.preparation.masks import narrow_regions
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import band_of
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import usable_samples

_LOGGER = logging.getLogger(__name__)
DROPPED = "dropped"  # the reason of such a segment's cut
_MIN_SHARE = 0.05  # of an average segment's data, for a segment to be fitted


def filled_segments(prepared: Prepared) -> list[Sequence[range]]:
    """The blocks of each segment that holds enough data; none if the recipe has no segments."""
    if not prepared.recipe.every:
        return []
    cells = next(iter(prepared.sums.values())).by_block
    count = dict(zip(cells.spans[:, 0].tolist(), cells.count.sum(1), strict=True))
    groups = block_grids.segments_of(prepared.plan.grid, prepared.recipe.every)
    least = _MIN_SHARE * cells.count.sum() / len(groups)
    return [group for group in groups if sum(count.get(b.start, 0) for b in group) > least]


def without_sparse_segments(prepared: Prepared, *, find_lines: bool) -> Prepared:
    """Cut the segments that hold too little, so that nothing in the fit rests on their samples."""
    plan, seen = prepared.plan, prepared.observation
    kept = [block for group in filled_segments(prepared) for block in group]
    if not prepared.recipe.every or len(kept) == len(plan.grid.blocks):
        return prepared
    spans = intervals.merged([(block.start, block.stop) for block in kept])
    # Neighbouring blocks may miss each other by a sample.
    holes = intervals.complement(intervals.merged(spans, 1), seen.span.start, seen.span.stop)
    new = [cut for cut in intervals.labelled(holes, DROPPED) if cut not in prepared.cuts]
    if new:
        listed = [f"{seen.time(cut.start):.15g} to {seen.time(cut.stop):.15g} s" for cut in new]
        _LOGGER.warning(
            "%s: dropped the segments from t = %s, which hold too little data. The spectrum there "
            "is that of their neighbours. Raise `every` to use their samples.",
            seen.name,
            first_few(listed),
        )
        cuts = tuple(sorted([*prepared.cuts, *new]))
        n_used = usable_samples(intervals.covered(cuts), seen.span)
        prepared = replace(prepared, cuts=cuts, observation=replace(seen, n_used=n_used))
    prepared = replace(prepared, power_jumps=prepared.power_jumps.outside(holes))
    summed = next(iter(prepared.sums.values())).by_block.spans[:, 0]
    if np.isin(summed, [block.start for block in kept]).all():
        return prepared

    assert prepared.source is not None
    sums = plan.periodograms(prepared.source, prepared.sums, kept)
    middles = np.array([np.mean(moment.span) for moment in prepared.moments])
    used = intervals.outside(middles, holes.tolist())
    moments = [moment for moment, keep in zip(prepared.moments, used, strict=True) if keep]
    prepared = replace(prepared, sums=sums, moments=moments)
    if not find_lines:
        return prepared
    known = prepared.excised if prepared.geometry else ()
    excised, regions = narrow_regions(seen.name, sums[plan.whitening()], prepared.recipe, known)
    excised = nulls.merge([*prepared.excised, *excised], band_of(prepared.recipe))
    return replace(prepared, excised=excised, regions=regions)
