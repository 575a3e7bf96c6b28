from types import SimpleNamespace

import numpy as np

from helpers import NOISE5A
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import BlockGrid, Source
from lisanoise_psd.series.glitches import cleaned_blocks
from lisanoise_psd.series.matrices import diagonal, sandwich, squared
from lisanoise_psd.simulation.schedule import add_glitch
from lisanoise_psd.tdi.conventions import XYZ_TO_AET


def test_what_cuts_leave_of_slow_glitches_is_below_the_sampling_error_of_t(week):
    kicks = np.zeros((len(week), 3))
    for link, at in enumerate(range(40_000, 300_000, 60_000)):
        slow = SimpleNamespace(integers=lambda _, link=link: link, uniform=lambda *_: 2.8)  # 630 s
        add_glitch(kicks, NOISE5A, at, 1000.0, slow)
    samples, ramps = week.read() + kicks, (10_000.0, 2500.0, 625.0, 156.25)
    grid = BlockGrid(
        blocks=[range(len(week))], dt=2.0, taper=0.1, ramps=ramps, band=(1e-4, 0.1), detrend=True
    )
    source = Source(lambda start, stop: samples[start:stop], intervals.merged([]), XYZ_TO_AET)
    (block,) = cleaned_blocks(source, grid, cut=True)
    low = slice(60, 84)  # 0.1 to 0.14 mHz
    left = block.spectra.tapered[0].window.transform(kicks, 2.0, low.stop, True, XYZ_TO_AET)
    noise = diagonal(sandwich(XYZ_TO_AET, NOISE5A.spectrum(grid.frequency[low])))
    assert np.mean(squared(left[2, low]) / noise[:, 2]) < 24**-0.5
