"""The settings that a recipe leaves to the data, and the refusal of data too short for them."""

import logging

import numpy as np

from lisanoise_psd._errors import InputError, check_integer
from lisanoise_psd.preparation import block_grids
from lisanoise_psd.preparation.recipe import Recipe, band_of, with_steps_placed
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import MAX_BLOCK
from lisanoise_psd.series.intervals import Interval, Intervals
from lisanoise_psd.series.scan import MAX_CHANNELS
from lisanoise_psd.tdi.conventions import USUAL_BAND
from lisanoise_psd.tdi.intake import Intake

_LOGGER = logging.getLogger(__name__)

MIN_BLOCKS = 4  # that hold data, for a change in time to be fitted
_EVOLVING_BLOCKS = 16  # into which an evolving fit cuts a short record of TDI
_MOST_SERIES_BLOCKS = 64  # and a plain series, whose n samples get √n / 8 of them
_MIN_CYCLES = 4  # of f_min in a block of TDI
_BLOCK_LENGTH = 2**18  # samples; a shorter plain series is one block
_MIN_SAMPLES_PER_CHANNEL = 20
_GAPPED_CYCLES = 3  # of f_min in a typical stretch between a plain series' gaps


def before_reading(intake: Intake, recipe: Recipe) -> Recipe:
    """With the basis and, for TDI, the band, neither of which needs the samples."""
    recipe = with_steps_placed(recipe, intake.t0, intake.t0 + intake.duration)
    if not intake.channels.is_tdi:
        n_basis = int(np.clip(np.sqrt(intake.n_samples), 8, 40))
        return recipe._completed(n_basis=n_basis, glitches=False, taper=0.1)
    lowest, highest = intake.origin.passband
    return recipe._completed(
        f_min=max(USUAL_BAND[0], lowest),
        f_max=min(USUAL_BAND[1], 0.4 / intake.dt, highest, intake.origin.flat_to),
        log_share=0.5,
        n_basis=40,
        glitches=True,
    )


def check_before_reading(intake: Intake, recipe: Recipe) -> None:
    """Refuse at once what cannot be fitted, whatever its samples are."""
    name, origin, size = intake.name, intake.origin, intake.channels.size
    if not intake.channels.is_tdi:
        if not size or intake.n_samples < _MIN_SAMPLES_PER_CHANNEL * size:
            raise InputError(
                f"x has shape {(intake.n_samples, size)}: too little data. Give a column for each "
                f"channel, and at least {_MIN_SAMPLES_PER_CHANNEL} rows for each column."
            )
        check_integer("The number of channels", size, 1, MAX_CHANNELS)
        return
    (low, high), (lowest, highest) = band_of(recipe), origin.passband
    check_band(name, (low, high), intake.dt)
    if low < lowest or high > highest:
        raise InputError(
            f"{name} is filtered to {lowest:g} to {highest:g} Hz, and the band is {low:g} to "
            f"{high:g} Hz. Put f_min and f_max inside the filter's."
        )
    if high > origin.flat_to:
        _LOGGER.warning(
            "%s was downsampled by a filter that takes power above %.3g Hz. The fit includes it.",
            *(name, origin.flat_to),
        )
    _check_duration(name, min(intake.duration, recipe.block_duration or np.inf), low)


def tdi_blocks(
    intake: Intake, span: range, recipe: Recipe, preferred: float
) -> tuple[Recipe, list[range]]:
    """Blocks of about `preferred` seconds, unless the recipe or the band asks for others."""
    f_min, preferred = band_of(recipe)[0], min(preferred, MAX_BLOCK / 4 * intake.dt)
    shortest, whole = 2 * _MIN_CYCLES / f_min, len(span) * intake.dt
    if recipe.evolving and round(whole / shortest) >= MIN_BLOCKS:
        preferred = min(preferred, whole / _EVOLVING_BLOCKS)
    target = recipe.block_duration or max(preferred, shortest)
    blocks = block_grids.blocks_of(intake.name, span, intake.dt, target, recipe.every)
    duration = len(blocks[0]) * intake.dt
    _check_duration(intake.name, duration, f_min)
    # Each tapered end lasts a period of f_min or more, or the steep low edge would be lost.
    return recipe._completed(block_duration=target, taper=max(2 / (f_min * duration), 0.1)), blocks


def series_blocks(
    intake: Intake, span: range, recipe: Recipe, gaps: Intervals
) -> tuple[Recipe, list[range]]:
    """Blocks that are long enough for any lowest frequency asked for, and the band they resolve."""
    name, dt = intake.name, intake.dt
    shortest = 2 / recipe.f_min if recipe.f_min else 0
    target = max(_BLOCK_LENGTH * dt, shortest)
    n_blocks = min(round(len(span) ** 0.5 / 8), _MOST_SERIES_BLOCKS)
    brief = max(len(span) * dt / max(n_blocks, 1), shortest)
    if recipe.evolving and round(len(span) * dt / brief) >= MIN_BLOCKS:
        target = min(target, brief)
    blocks = block_grids.blocks_of(name, span, dt, recipe.block_duration or target, recipe.every)
    duration = len(blocks[0]) * dt
    gapped = _GAPPED_CYCLES / (block_grids.typical_stretch(blocks, gaps) * dt)
    broken = len(intervals.within(gaps, span.start, span.stop))
    recipe = recipe._completed(
        f_min=min(gapped, 0.25 / dt) if broken else 1 / duration,
        f_max=0.5 / dt,
        block_duration=duration,
    )
    check_band(name, band_of(recipe), dt)
    if band_of(recipe)[0] * duration < 1 - 1e-9:
        raise InputError(
            f"{name}: too little data for the band, as blocks of {duration:g} s resolve nothing "
            f"below {1 / duration:g} Hz. Raise f_min, or give longer data."
        )
    return recipe, blocks


def check_band(name: str, band: Interval, dt: float) -> None:
    """Refuse a band that reaches beyond the Nyquist frequency."""
    nyquist = 0.5 / dt
    if band[1] > nyquist * (1 + 1e-9):
        raise InputError(
            f"{name}: f_max is {band[1]:g} Hz, above the Nyquist frequency of {nyquist:g} Hz. "
            "Lower f_max."
        )


def _check_duration(name: str, duration: float, f_min: float) -> None:
    if duration * f_min < _MIN_CYCLES:
        raise InputError(
            f"{name}: too little data for the band, as f_min = {f_min:g} Hz needs blocks of "
            f"{_MIN_CYCLES / f_min:,.0f} s and these have {duration:,.0f} s. "
            "Give longer data, raise f_min, or raise block_duration or every if they are set."
        )
