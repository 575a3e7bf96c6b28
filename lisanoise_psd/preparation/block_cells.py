"""The cells of a budget, and of a user's own model: each block, in narrow runs of frequency."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from lisanoise_psd.preparation.plan import LOG_SHARE, Plan
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import band_of
from lisanoise_psd.wishart.bins import FrequencyAxis, bin_starts


def with_block_cells(prepared: Prepared) -> Prepared:
    """Add them, under each whitening that has been summed."""
    plan, data = prepared.plan, next(iter(prepared.sums.values()))
    kept = prepared.kept(data)
    starts = cell_starts(plan, kept, prepared.splits)
    blocks = [range(*span) for span in data.by_block.spans.tolist()]
    assert prepared.source is not None
    found = plan.periodograms(prepared.source, prepared.sums, blocks, starts)
    return replace(
        prepared,
        cell_sums={w: replace(own, fine=prepared.sums[w].fine) for w, own in found.items()},
        block_cells={w: own.by_block.select(kept[starts]) for w, own in found.items()},
    )


def cell_starts(
    plan: Plan, kept: Bool[np.ndarray, " nf"], splits: Sequence[float]
) -> Int[np.ndarray, " cells"]:
    """The recipe's bins, split wherever something is left out.

    A bin that reached across a null could have its mean frequency at the very bottom, where the
    least error in a model's arms changes its matrix by orders of magnitude.
    """
    recipe, frequency = plan.recipe, plan.whitener.frequency
    starts = np.flatnonzero(np.diff(kept) | (np.diff(plan.whitener.index) > 1)) + 1
    for log_share in (0.0, LOG_SHARE) if recipe.log_share is None else [recipe.log_share]:
        axis = FrequencyAxis(*band_of(recipe), log_share)
        starts = np.union1d(starts, bin_starts(frequency, axis, recipe.n_bins, splits))
    return starts[starts < len(frequency)]
