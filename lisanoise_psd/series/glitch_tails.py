"""The tail of a slow glitch, which outlasts its cut.

It is too faint for a search of the whole block, and yet the window's ramp spreads it over the
lowest frequencies of a quiet channel. Its place is known, so a far lower threshold will do.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, special

from lisanoise_psd.series.band_series import FAINTEST, BandSeries
from lisanoise_psd.series.blocks import BlockGrid
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.matrices import squared
from lisanoise_psd.series.significance import LEVEL

_LOW = 5  # times the lowest frequency, below which a band must start to show a tail
_DELAY = 0.4  # periods of a band's lowest frequency, from a cut to where its tail shows most
_SPREAD = 0.5  # of that frequency, over which a tail's whitened amplitude falls by e
TAIL_LENGTH = 0.5  # of the longest ramp, which a cut with a tail then lasts


def tails(series: list[BandSeries], cuts: Intervals, grid: BlockGrid) -> Intervals:
    """The samples to cut for each of the `cuts` that a tail follows."""
    longer = cuts[:, :1] + np.array([0, round(TAIL_LENGTH * grid.ramps[0] / grid.dt)])
    followed = np.zeros(len(cuts), bool)
    for one in series:
        if len(cuts) and one.band[0] < _LOW * grid.band[0]:
            period = 1 / (one.band[0] * grid.dt)  # samples
            followed |= _shows(one, cuts[:, 1] + _DELAY * period, period)
    return longer[followed]


def _shows(
    series: BandSeries, places: Float[np.ndarray, " n"], period: float
) -> Bool[np.ndarray, " n"]:
    """Whether a filter that is matched to a tail finds one at each of the `places`."""
    length, steps = len(series.block), np.arange(len(series.energy))
    phase = 2j * np.pi * (places[:, None] - series.block.start)
    shapes = fft.ifft(np.exp(-steps * (period / _SPREAD + phase) / length))
    level = np.maximum(series.level, FAINTEST * series.level.max())
    energy = squared(shapes.conj() @ series.values.T).sum(1) / (squared(shapes) @ level)
    return energy > special.gammainccinv(len(series.values), LEVEL)
