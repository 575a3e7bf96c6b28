"""Place each block's cells in time."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.series.windows import tukey
from lisanoise_psd.wishart.cells import BlockCells, Cells
from lisanoise_psd.wishart.exposure import Exposure
from lisanoise_psd.wishart.timed_bins import TimedBins

_PARTS = 128  # of a block


def timed(
    bins: Cells,
    edges: Float[np.ndarray, " bins"],
    cells: BlockCells,
    exposure: Exposure,
    seen: Observation,
) -> TimedBins:
    """The `bins`, whose lower `edges` are in Hz, with the `cells` that lie in each."""
    time = np.array([seen.time(centre) for centre in cells.centre.tolist()])
    starts = np.searchsorted(cells.frequency, edges * (1 - 1e-9))
    return TimedBins(**vars(bins), cells=cells, time=time, starts=starts, exposure=exposure)


def exposure_of(
    cells: BlockCells, cuts: Sequence[Cut], taper: float, seen: Observation
) -> Exposure:
    """An unbroken block is weighted by its window. Around gaps, the ramps are mostly short."""
    gaps, shares = intervals.covered(cuts), []
    window = tukey(2 * _PARTS, taper)[1::2] ** 2
    for start, stop in cells.spans.tolist():
        stretches = intervals.complement(gaps, start, stop)
        edges = np.linspace(start, stop, _PARTS + 1)
        held = np.diff(edges.clip(stretches[:, :1], stretches[:, 1:]).sum(0))
        whole = stretches.tolist() == [[start, stop]] and not {start, stop} & {*seen.breaks}
        held = held * window if whole else held + 1e-9
        shares.append(held / held.sum())
    times = (tuple(map(seen.time, each)) for each in (seen.steps, seen.breaks))
    return Exposure(seen.t0 + seen.dt * cells.spans, np.array(shares), *times)
