"""The power of X, Y and Z in which the nulls are sought: of all blocks, and of each.

A and E alone give no X, Y or Z, but they do give X − Y, Y − Z and Z − X, which then stand in.
"""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._amounts import DAY
from lisanoise_psd._parallel import in_order
from lisanoise_psd.preparation.defaults import MIN_BLOCKS
from lisanoise_psd.series.blocks import BlockGrid, BlockSpectra, Source, plan_blocks
from lisanoise_psd.series.matrices import squared
from lisanoise_psd.tdi.conventions import XYZ_TO_AET
from lisanoise_psd.tdi.null_search import SEARCHED_BAND, Power
from lisanoise_psd.tdi.null_tracks import Snapshot, snapshot

_LONGEST = 2**22  # samples in a block, to bound the memory
_MIN_SHARE = 0.25  # of the best block's information, for a block to give a snapshot
_MICHELSONS = {3: XYZ_TO_AET.T, 2: (XYZ_TO_AET - np.roll(XYZ_TO_AET, -1, axis=1))[:2].T}


def power_of(spectra: BlockSpectra, grid: BlockGrid, highest: float) -> Power | None:
    """Under the block's smoothest window, which blurs the nulls least. None if it is empty."""
    if not spectra.tapered:
        return None
    tapered = spectra.tapered[0]
    frequency, xyz = _searched(spectra, grid, highest)
    width, differences = tapered.window.width / grid.dt, len(tapered.dft) < 3
    return Power(frequency, squared(xyz), tapered.share, width, differences)


def _searched(
    spectra: BlockSpectra, grid: BlockGrid, highest: float
) -> tuple[Float[np.ndarray, " nf"], Complex[np.ndarray, "3 nf"]]:
    part = slice(*np.searchsorted(grid.frequency, [SEARCHED_BAND[0], highest], "right"))
    dft = spectra.unleaked(part)[0]
    return grid.frequency[part], (_MICHELSONS[len(dft)] @ dft.view(float)).view(complex)


def below(power: Power, highest: float) -> Power:
    """The part of it up to `highest` Hz."""
    size = np.searchsorted(power.frequency, highest, "right")
    return replace(power, frequency=power.frequency[:size], values=power.values[:, :size])


def pooled(first: Power | None, second: Power | None) -> Power | None:
    """The mean of both, by their counts."""
    if first is None or second is None:
        return first or second
    count = first.count + second.count
    share = second.count / count
    width = np.sqrt((1 - share) * first.window_width**2 + share * second.window_width**2)
    values = (1 - share) * first.values + share * second.values
    return replace(first, values=values, count=count, window_width=width)


def snapshots(
    source: Source,
    grid: BlockGrid,
    highest: float,
    t0: float,
    rough_loops: Float[np.ndarray, " 3"],
    generation: float,
    duration: float | None,
) -> list[Snapshot]:
    """The nulls in blocks of `duration`; by default in the fit's, unless those are too few."""
    span = range(grid.blocks[0].start, grid.blocks[-1].stop)
    n_blocks = max(min(MIN_BLOCKS, int(len(span) * grid.dt / DAY)), len(grid.blocks))
    if duration:
        n_blocks = math.ceil(len(span) / min(duration / grid.dt, _LONGEST))
    if n_blocks != len(grid.blocks):
        blocks = plan_blocks(span, len(span) / n_blocks)
        taper = min(grid.taper * max(grid.length / len(blocks[0]), 1), 1.0)
        grid = replace(grid, blocks=blocks, taper=taper)
    grid = replace(grid, ramps=grid.ramps[:1])

    def one(block: range) -> Snapshot | None:
        spectra = source.spectra(grid, block)
        power = power_of(spectra, grid, highest)
        if power is None:
            return None
        start = t0 + grid.dt * block.start
        times = start, start + grid.dt * spectra.tapered[0].window.centre
        return snapshot(power, _searched(spectra, grid, highest)[1], times, rough_loops, generation)

    found = [each for each in in_order(one, grid.blocks, "Following the nulls") if each]
    best = max(each.count for each in found)
    return [each for each in found if each.count >= _MIN_SHARE * best]
