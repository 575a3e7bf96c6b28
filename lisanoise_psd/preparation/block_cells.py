"""The cells on which a user's own model is evaluated: each block, in narrow runs of frequency."""

import numpy as np

from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import band_of
from lisanoise_psd.wishart.axis import FrequencyAxis
from lisanoise_psd.wishart.bins import bin_starts
from lisanoise_psd.wishart.cells import Cells, Whitening


def block_cells(prepared: Prepared) -> Cells:
    """The recipe's bins, split wherever something is left out.

    A bin that reached across a null could have its mean frequency at the very bottom, where the
    least error in a model's arms changes its matrix by orders of magnitude.
    """
    plan, recipe = prepared.plan, prepared.recipe
    data, whitening = prepared.periodograms(Whitening.FULL), plan.whitening()
    kept, frequency = prepared.kept(data), data.fine.frequency
    axis = FrequencyAxis(*band_of(recipe), recipe.log_share or 0.0)
    breaks = np.flatnonzero(np.diff(kept) | (np.diff(plan.whitener.index) > 1)) + 1
    starts = np.union1d(bin_starts(frequency, axis, recipe.n_bins, prepared.splits), breaks)
    starts = starts[starts < len(frequency)]
    blocks = [range(*span) for span in data.by_block.spans.tolist()]
    assert prepared.source is not None
    cells = plan.periodograms(prepared.source, [whitening], blocks, starts)[whitening].by_block
    return cells.at(kept[starts])
