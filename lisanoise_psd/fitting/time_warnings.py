"""Warnings that a fit does not follow its data in time, though its checks may pass."""

import logging
from itertools import pairwise

import numpy as np
from scipy import special

from lisanoise_psd._amounts import first_few
from lisanoise_psd.preparation.defaults import MIN_BLOCKS
from lisanoise_psd.results.check_outcome import History
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.glitch_tails import TAIL_LENGTH
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.significance import RARE

_LOGGER = logging.getLogger(__name__)

_OCTAVE_COUNT = 32  # periodograms, which give a 3 × 3 matrix to √(3 / 32) = 30%
_LARGE = 4.0  # in power: a smaller step is within a factor of 2 of the mean, whatever its shape


def warn_of_time(state: FitState, n_blocks: int) -> None:
    """Say where an evolving fit cannot follow its data."""
    name, recipe, steps = state.hypothesis, state.recipe, state.posterior.steps
    if recipe.evolving and n_blocks < MIN_BLOCKS and not steps:
        _LOGGER.warning(
            "%s is constant in time, as there is too little data to see a change: %d block(s), "
            "where %d are needed. Give more data, or a shorter block_duration.",
            *(name, n_blocks, MIN_BLOCKS),
        )
    elif recipe.steps and not steps:
        _LOGGER.warning("%s has no step, as the data shows none at the times given.", name)
    if steps:
        _warn_of_extrapolation(state)
    if recipe.evolving and state.history:
        _warn_of_a_loud_block(state, state.history)


def warn_of_a_long_cut(state: FitState, t: float) -> bool:
    """Warn if `t`, in seconds, lies in a cut that may hide a burst of noise; say whether it does.

    A burst that is too short for the tiles is cut as a glitch, for longer than a glitch's tail is.
    """
    seen = state.observation
    usual = TAIL_LENGTH / (state.frequency_range[0] * seen.dt) + 1  # samples
    long = (cut for cut in state.cuts if cut.reason == "glitch" and cut.stop - cut.start > usual)
    for start, stop in (map(seen.time, (cut.start, cut.stop)) for cut in long):
        if start <= t < stop:
            _LOGGER.warning(
                "t = %.15g s lies in a loud stretch, from %.15g to %.15g s, that was cut as a "
                "glitch. The result is the noise around it, and misses any burst of noise there. "
                "fit.cuts lists all such stretches.",
                *(t, start, stop),
            )
            return True
    return False


def _warn_of_extrapolation(state: FitState) -> None:
    seen, (lowest, highest), name = state.observation, state.frequency_range, state.hypothesis
    first, last = map(seen.time, (seen.span.start, seen.span.stop))
    edges = np.array([first, *state.posterior.steps, last])
    block = seen.n_spanned / seen.n_blocks * seen.dt
    short = [(a, b) for a, b in pairwise(edges) if b - a < min(block, _OCTAVE_COUNT / lowest)]
    if short:
        measured = _OCTAVE_COUNT / max(np.diff(short).min(), seen.dt)
        listed = first_few([f"{a:.0f} to {b:.0f} s" for a, b in short])
        _LOGGER.warning(
            "%s has steps that leave too short a time for its lowest frequencies, from t = %s. "
            "Below %.2g Hz, the spectrum there is an extrapolation.%s",
            *(name, listed, min(measured, highest)),
            " A given step may be a little off: compare fit.steps." * bool(state.recipe.steps),
        )
    found = state.history.changes.found if state.history else []
    large = any(each.row == each.column and each.high > _LARGE * each.low for each in found)
    if large and state.excised and state.excised[0][0] <= lowest:
        _LOGGER.warning(
            "%s has a large step, and blocks too short for the lowest frequencies. Below %.2g Hz, "
            "the step is an extrapolation. Raise f_min, or fit its two sides apart.",
            *(name, state.excised[0][1]),
        )


def _warn_of_a_loud_block(state: FitState, history: History) -> None:
    """Waves can follow one block's sums, and then spread a glitch in it over the whole block."""
    count = history.count[..., None].clip(1e-9)
    power = diagonal(history.relative) / count
    # The neighbours on both sides; a block at an end has its one neighbour twice.
    beside = np.pad(np.arange(len(power)), 1, "reflect")
    sides = beside[:-2], beside[2:]
    ratio = power / np.maximum(*(power[side] for side in sides)).clip(1e-300)
    fewest = np.minimum(*(count[side] for side in sides))
    # Level noise is so far from `_LARGE` that the many tests need no correction.
    sure = special.fdtrc(2 * count, 2 * fewest, ratio / _LARGE) < RARE
    margin = history.spans + np.array([-1, 1]) * state.observation.dt
    at_a_step = np.diff(np.searchsorted(state.posterior.steps, margin))[:, 0] > 0
    ratio = np.where(sure & ~at_a_step[:, None, None], ratio, 0)
    if ratio.any():
        block, band, channel = np.unravel_index(ratio.argmax(), ratio.shape)
        _LOGGER.warning(
            "%s: from t = %.0f to %.0f s, %s is %.3g times as loud near %.2g Hz as before or "
            "after. The fit spreads that over the whole time. If it is a glitch, give it as a gap.",
            *(state.hypothesis, *history.spans[block], state.channels.names[channel]),
            *(ratio.max(), history.bands[band].mean()),
        )
