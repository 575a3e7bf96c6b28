"""What to leave out around the nulls, and how long a block may be while the arms move."""

import numpy as np

from lisanoise_psd.instrument import nulls
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.preparation.instrument import Instrument
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.series.blocks import BlockGrid
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.leakage import narrowest_steep_window
from lisanoise_psd.series.window_kernel import kernel_of
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.conventions import NULL_REACH, round_trips
from lisanoise_psd.tdi.orbits import sampled_arms

_CUT_PER_BLUR = 25  # a fourth-order null smeared over ±w is 1% too high at 25 w
_MAX_CUT = 4e-3  # Hz on either side of a blurred null
_SLIVER = 0.995  # of f_max
_MAX_DRIFT = 1e-4  # relative, of an arm in one block: A and E then add 2% to T at 0.1 mHz


def longest_block(geometry: Geometry, start: float, stop: float) -> float:
    """The seconds for which the arms stay put well enough, between these times."""
    rate = _motion(geometry, start, stop)[1]
    return _MAX_DRIFT / rate if rate else np.inf


def holes_for(
    instrument: Instrument, grid: BlockGrid, recipe: Recipe, steep: bool
) -> tuple[Interval, ...]:
    """One set for all blocks, so it holds each null wherever the arms take it.

    `steep` says that steep windows serve the lowest frequencies.
    """
    geometry, band = instrument.geometry, band_of(recipe)
    times = instrument.t0 + grid.dt * np.array([grid.blocks[0].start, grid.blocks[-1].stop])
    excursion, rate = _motion(geometry, *times)
    if recipe.excision is not None:
        holes = nulls.around_nulls(geometry.arms, geometry.generation, recipe.excision, band)
    else:
        smear = rate * grid.length * grid.dt / np.sqrt(12) * min(band[1], 0.1)
        cut = min(_CUT_PER_BLUR * max(geometry.blur, smear), _MAX_CUT)
        holes = (
            *_spoiled(instrument.design, grid, steep),
            *nulls.around_nulls(geometry.arms, geometry.generation, cut, band),
            *_split_nulls(geometry, band, instrument.design.n_channels),
        )
    wider = [(a * (1 - excursion), b * (1 + excursion)) for a, b in holes]
    # A sliver beyond the last null cannot say whether a cross-term changes its sign there.
    return nulls.merge(((a, b if b < _SLIVER * band[1] else np.inf) for a, b in wider), band)


def _spoiled(design: Design, grid: BlockGrid, steep: bool) -> list[Interval]:
    kernel = lowest = kernel_of(grid.window.values, grid.dt)
    if steep:
        lowest = kernel_of(narrowest_steep_window(grid.window).values, grid.dt)
    return [
        (0.0, nulls.lowest_unspoiled(design, lowest)),
        *nulls.spoiled_by_window(design, kernel, grid.band),
    ]


def _split_nulls(geometry: Geometry, band: Interval, n_channels: int) -> list[Interval]:
    """Where the arms' round trips vanish one by one, the whitened matrix changes abruptly.

    So it does where X, Y and Z vanish one by one, unless there are three channels to part them.
    """
    trips = round_trips(geometry.arms)
    loops = [trips + np.roll(trips, 1)] if n_channels < 3 and geometry.generation == 2 else []
    found = []
    for periods in (trips, *loops):
        for harmonic in range(1, int(band[1] * periods.max()) + 2):
            reach = min(harmonic * np.ptp(1 / periods), NULL_REACH)
            found += [(null - reach, null + reach) for null in harmonic / periods]
    return found


def _motion(geometry: Geometry, start: float, stop: float) -> tuple[float, float]:
    """The furthest that a round trip strays from its mean, and its greatest rate; both relative."""
    if geometry.orbits is None:
        return 0.0, 0.0
    change = (
        round_trips(sampled_arms(geometry.orbits, start, stop)) / round_trips(geometry.arms) - 1
    )
    step = (stop - start) / (len(change) - 1)
    return float(np.abs(change).max()), float(np.abs(np.diff(change, axis=0)).max() / step)
