"""How a recipe cuts data into blocks and segments, and tapers them around gaps."""

from collections.abc import Sequence

import numpy as np

from lisanoise_psd._errors import InputError
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.series import intervals
from lisanoise_psd.series.band_series import BAND_STEP
from lisanoise_psd.series.blocks import MAX_BLOCK, BlockGrid, plan_blocks
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.tdi.channels import Channels

_MAX_SEGMENTS = 256
_SHORTEST_RAMP = 8  # periods of f_max


def blocks_of(
    name: str, span: range, dt: float, duration: float, every: float | None
) -> list[range]:
    """Blocks of about `duration` seconds, of which each segment has a whole number."""
    n_segments = _segment_count(span, dt, every)
    if n_segments > _MAX_SEGMENTS:
        raise InputError(
            f"{name}: every = {every:g} s makes {n_segments:,} segments, and the limit is "
            f"{_MAX_SEGMENTS}. Give a longer time; a number is seconds, and 14d is two weeks."
        )
    n_blocks = n_segments * max(round(len(span) / n_segments / max(duration / dt, 1)), 1)
    if len(span) / n_blocks > MAX_BLOCK:
        raise InputError(
            f"{name}: a block would hold {len(span) // n_blocks:,} samples, and the limit is "
            f"{MAX_BLOCK:,}. Raise f_min or lower block_duration."
        )
    return plan_blocks(span, len(span) / n_blocks)


def segments_of(grid: BlockGrid, every: float | None) -> list[Sequence[range]]:
    """The blocks of each segment."""
    blocks = grid.blocks
    size = len(blocks) // _segment_count(range(blocks[0].start, blocks[-1].stop), grid.dt, every)
    return [blocks[first : first + size] for first in range(0, len(blocks), size)]


def grid_of(
    blocks: Sequence[range],
    dt: float,
    recipe: Recipe,
    channels: Channels,
    gaps: Intervals,
    breaks: tuple[int, ...] = (),
) -> BlockGrid:
    """The windows for these blocks.

    TDI is steep, so a block with gaps gets ramps of several lengths. In a plain series, a typical
    stretch between the `gaps` is tapered as a block would be.
    """
    (low, high), taper = band_of(recipe), recipe.taper or 0.0
    if channels.is_tdi:
        n_ramps = max(int(np.log(high / low / _SHORTEST_RAMP) / np.log(BAND_STEP)), 0) + 1
        ramps = tuple(1 / (low * BAND_STEP**level) for level in range(n_ramps))
    else:
        ramps = (taper * typical_stretch(blocks, gaps) * dt / 2,)
    return BlockGrid(
        blocks=blocks,
        dt=dt,
        taper=taper,
        ramps=ramps,
        band=(low, high),
        highest=high if channels.is_tdi else np.inf,
        enbw=recipe.taper_cost == "enbw",
        # T is so quiet at low frequency that a drift too small to see would swamp it.
        detrend=channels.is_tdi,
        breaks=breaks,
    )


def typical_stretch(blocks: Sequence[range], gaps: Intervals) -> float:
    """The length of the unbroken stretch in which a sample lies, on average, within its block."""
    lengths = np.diff(np.vstack([intervals.complement(gaps, b.start, b.stop) for b in blocks]))
    return float(np.sum(lengths.astype(float) ** 2) / max(lengths.sum(), 1))


def _segment_count(span: range, dt: float, every: float | None) -> int:
    return max(round(len(span) * dt / every), 1) if every else 1
