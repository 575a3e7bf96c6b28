"""The first pass through the blocks: their glitches and, for TDI, what shows its arms."""

from dataclasses import dataclass, replace

import numpy as np

from lisanoise_psd.preparation import null_power
from lisanoise_psd.preparation.outline import Outline, fall_of, outline_of, summed
from lisanoise_psd.preparation.plan import Plan
from lisanoise_psd.preparation.whitening import too_little_data
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Source
from lisanoise_psd.series.glitches import cleaned_blocks
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.series.moments import Moments
from lisanoise_psd.series.spectra_store import SpectraStore
from lisanoise_psd.tdi.null_search import SEARCHED_BAND, Power, has_nulls_alone, search


@dataclass(frozen=True)
class Appearance:
    """How TDI data looks before its arms are known."""

    outline: Outline
    highest: float  # Hz, up to which a dip can be taken for a null
    power: Power  # up to there
    steep: bool  # whether every unbroken block needs a steep window at the lowest frequency


@dataclass(frozen=True)
class Survey:
    """What the pass found."""

    source: Source  # with the glitches among its gaps
    glitches: list[Cut]
    moments: list[Moments]
    appearance: Appearance | None


def survey(source: Source, plan: Plan, *, first: bool) -> Survey:
    """Glitches and nulls are sought only in the `first` samples that a plan is made for."""
    grid, is_tdi = plan.grid, plan.channels.is_tdi
    highest = min(SEARCHED_BAND[1], grid.highest)
    lowest = np.searchsorted(grid.frequency[:-1], grid.band[0])
    store, cut = SpectraStore(grid), first and bool(plan.recipe.glitches)
    glitches, moments, outlines, leaky, power = [], [], [], [], None
    for block in cleaned_blocks(source, grid, cut, fall_of if is_tdi else None):
        spectra = block.spectra
        store.offer(spectra)
        glitches += intervals.labelled(block.glitches, "glitch")
        moments += block.moments
        if first and is_tdi and spectra.tapered:
            outlines.append(outline_of(spectra, grid.frequency))
            power = null_power.pooled(power, null_power.power_of(spectra, grid, highest))
        if not spectra.broken:
            leaks = spectra.tapered[0].leaks
            leaky.append(leaks is not None and bool(leaks[lowest]))
    gaps = intervals.merged([*source.gaps, *intervals.covered(glitches)])
    cleaned = replace(source, gaps=gaps, recall=store.recall)
    if not (first and is_tdi):
        return Survey(cleaned, glitches, moments, None)
    if power is None:
        raise too_little_data(plan.name, 0, grid.band)
    outline = summed(outlines)
    if outline.top < highest:
        passed = null_power.below(power, outline.top)
        if search(passed) or not has_nulls_alone(power):
            highest, power = outline.top, passed
    steep = any(leaky) and all(leaky)
    return Survey(cleaned, glitches, moments, Appearance(outline, highest, power, steep))
