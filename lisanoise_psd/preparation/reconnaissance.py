"""The first pass through the blocks of a TDI record, before its arms are known."""

from dataclasses import dataclass

import numpy as np

from lisanoise_psd.preparation import null_power
from lisanoise_psd.preparation.outline import Outline, fall_of, outline_of, summed
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.preparation.whitening import too_little_data
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import BlockGrid, Source
from lisanoise_psd.series.glitches import survey
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.series.moments import Moments
from lisanoise_psd.tdi.null_search import SEARCHED_BAND, Power, has_nulls_alone, search


@dataclass(frozen=True)
class Reconnaissance:
    """What the pass found."""

    glitches: list[Cut]
    moments: list[Moments]
    outline: Outline
    highest: float  # Hz, up to which a dip can be taken for a null
    power: Power  # up to there
    steep: bool  # whether every unbroken block needs a steep window at the lowest frequency


def reconnoitre(name: str, source: Source, grid: BlockGrid, recipe: Recipe) -> Reconnaissance:
    """The glitches join the source's gaps."""
    highest = min(SEARCHED_BAND[1], grid.highest)
    lowest = np.searchsorted(grid.frequency[:-1], grid.band[0])
    glitches, moments, outlines, leaky, power = [], [], [], [], None
    for surveyed in survey(source, grid, bool(recipe.glitches), fall_of):
        spectra = surveyed.spectra
        glitches += intervals.labelled(surveyed.glitches, "glitch")
        moments += surveyed.moments
        if spectra.tapered:
            outlines.append(outline_of(spectra, grid.frequency))
            power = null_power.pooled(power, null_power.power_of(spectra, grid, highest))
        if not spectra.broken:
            leaks = spectra.tapered[0].leaks
            leaky.append(leaks is not None and bool(leaks[lowest]))
    if power is None:
        raise too_little_data(name, 0, band_of(recipe))
    outline = summed(outlines)
    if outline.top < highest:
        passed = null_power.below(power, outline.top)
        if search(passed) or not has_nulls_alone(power):
            highest, power = outline.top, passed
    return Reconnaissance(glitches, moments, outline, highest, power, any(leaky) and all(leaky))
