"""Tell the holes that a fit bridges at the nulls from those where it knows nothing."""

from dataclasses import replace

from lisanoise_psd.preparation.block_grids import grid_of
from lisanoise_psd.preparation.excision import holes_for
from lisanoise_psd.preparation.instrument import Instrument
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import plan_blocks
from lisanoise_psd.series.intervals import Interval

_WIDENING = 1.5e-3  # Hz on either side, by which the data may have widened a null's hole


def stopbands(state: FitState) -> list[Interval]:
    """The excised intervals but for the nulls', in which the design supplies the spectrum's shape.

    Those are a filter's stopbands, and frequencies that no block served.
    """
    seen = state.observation
    if not (state.design and state.geometry and state.excised):
        return list(state.excised)
    blocks = plan_blocks(seen.span, seen.n_spanned // seen.n_blocks)
    grid = grid_of(blocks, seen.dt, state.recipe, state.channels, intervals.merged([]))
    instrument = Instrument(state.geometry, replace(state.design, diagonal=False), seen.t0)
    holes = holes_for(instrument, grid, state.recipe, False)
    holes = tuple(hole for hole in holes if hole[0] > state.frequency_range[0])
    return [
        (low, high)
        for low, high in state.excised
        if not any(a - _WIDENING <= low < b and a < high <= b + _WIDENING for a, b in holes)
    ]
