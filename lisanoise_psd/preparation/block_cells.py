"""The cells of a budget, and of a user's own model: each block, in narrow runs of frequency."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.preparation.plan import Plan
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import band_of
from lisanoise_psd.wishart.axis import FrequencyAxis
from lisanoise_psd.wishart.bins import WishartBins, bin_starts
from lisanoise_psd.wishart.cells import Cells, TimedBins, Whitening


def block_cells(prepared: Prepared) -> Cells:
    """Those of the frequencies that are kept."""
    plan, whitening = prepared.plan, prepared.plan.whitening()
    data = prepared.periodograms(Whitening.FULL)
    kept = prepared.kept(data)
    starts = cell_starts(plan, kept, prepared.splits)
    blocks = [range(*span) for span in data.by_block.spans.tolist()]
    assert prepared.source is not None
    cells = plan.periodograms(prepared.source, [whitening], blocks, starts)[whitening].by_block
    return cells.at(kept[starts])


def cell_starts(
    plan: Plan, kept: Bool[np.ndarray, " nf"], splits: Sequence[float]
) -> Int[np.ndarray, " cells"]:
    """The recipe's bins, split wherever something is left out.

    A bin that reached across a null could have its mean frequency at the very bottom, where the
    least error in a model's arms changes its matrix by orders of magnitude.
    """
    recipe, frequency = plan.recipe, plan.whitener.frequency
    axis = FrequencyAxis(*band_of(recipe), recipe.log_share or 0.0)
    breaks = np.flatnonzero(np.diff(kept) | (np.diff(plan.whitener.index) > 1)) + 1
    starts = np.union1d(bin_starts(frequency, axis, recipe.n_bins, splits), breaks)
    return starts[starts < len(frequency)]


def timed(
    bins: WishartBins, edges: Float[np.ndarray, " bins"], cells: Cells, seen: Observation
) -> TimedBins:
    """The `bins`, whose lower `edges` are in Hz, with the `cells` that lie in each."""
    time = np.array([seen.time(centre) for centre in cells.centre.tolist()])
    starts = np.searchsorted(cells.frequency, edges * (1 - 1e-9))
    return TimedBins(bins.frequency, bins.total, bins.count, cells, time, starts)
