"""From any series to its periodograms, with settings that suit its length."""

import time
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, check_integer, check_number
from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.preparation import block_grids
from lisanoise_psd.preparation.observation import Observation, check_band
from lisanoise_psd.preparation.prepared import Blocks, Prepared, narrow_regions, report_losses
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.preparation.whitening import Whitener
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Reader
from lisanoise_psd.series.envelope import unwindowed
from lisanoise_psd.series.glitches import survey
from lisanoise_psd.series.scan import MAX_CHANNELS, as_columns, scan

_NAME = "series"
_BLOCK_LENGTH = 2**18  # samples; a shorter series is one block
_MIN_SAMPLES_PER_CHANNEL = 20
_GAPPED_CYCLES = 3  # of f_min in a typical stretch between gaps


def prepare_series(x: Float[Any, "n p"], dt: float | None, recipe: Recipe) -> Prepared:
    """Check the series and take its periodograms."""
    if dt is None:
        dt = getattr(x, "dt", 1.0) if hasattr(x, "unit") else 1.0
    dt = check_number("dt", dt, 0, exclusive=True, unit="s")
    with serial_blas():
        return _prepare(as_columns("x", x), dt, recipe)


def reader_of(samples: Float[np.ndarray, "n p"]) -> Reader:
    """Reads an array as float64."""
    return lambda start, stop: np.asarray(samples[start:stop], dtype=np.float64)


def _prepare(samples: Float[np.ndarray, "n p"], dt: float, recipe: Recipe) -> Prepared:
    started = time.perf_counter()
    n_samples, n_channels = samples.shape
    if not n_channels or n_samples < _MIN_SAMPLES_PER_CHANNEL * n_channels:
        raise InputError(
            f"x has shape {samples.shape}: too little data. Give a column for each channel, and "
            f"at least {_MIN_SAMPLES_PER_CHANNEL} rows for each column."
        )
    check_integer("The number of channels", n_channels, 1, MAX_CHANNELS)
    read = reader_of(samples)
    found = scan(read, n_samples, [f"column {i}" for i in range(n_channels)], _NAME)
    source, cuts = unwindowed(_NAME, read, found.gaps, n_samples)
    gaps = source.gaps
    stretches = intervals.complement(gaps, 0, n_samples)
    span = range(int(stretches[0, 0]), int(stretches[-1, 1]))

    # Without a block duration, blocks are long enough for the lowest frequency asked for.
    target = max(_BLOCK_LENGTH * dt, 2 / recipe.f_min if recipe.f_min else 0)
    blocks = block_grids.blocks_of(_NAME, span, dt, recipe.block_duration or target, recipe.every)
    duration = len(blocks[0]) * dt
    gapped = _GAPPED_CYCLES / (block_grids.typical_stretch(blocks, gaps) * dt)
    recipe = recipe._completed(
        f_min=min(gapped, 0.25 / dt) if len(stretches) > 1 else 1 / duration,
        f_max=0.5 / dt,
        block_duration=duration,
        n_basis=int(np.clip(np.sqrt(n_samples), 8, 40)),
        glitches=False,
        taper=0.1,
    )
    check_band(_NAME, band_of(recipe), dt)
    if band_of(recipe)[0] * duration < 1 - 1e-9:
        raise InputError(
            f"{_NAME}: too little data for the band, as blocks of {duration:g} s resolve nothing "
            f"below {1 / duration:g} Hz. Raise f_min, or give longer data."
        )

    grid = block_grids.series_grid(blocks, dt, recipe, gaps)
    periodograms = Blocks(source, grid, Whitener(_NAME, grid, band_of(recipe)))
    moments = []
    for surveyed in survey(source, grid, bool(recipe.glitches)):
        cuts += intervals.labelled(surveyed.glitches, "glitch")
        moments += surveyed.moments
    views = periodograms.whole(_NAME, [False])
    excised, regions = narrow_regions(_NAME, views[False], recipe)
    report_losses(views[False], regions)
    observation = Observation(
        name=_NAME,
        sha256=found.sha256,
        n_samples=n_samples,
        dt=dt,
        t0=0.0,
        first_used=span.start,
        n_spanned=len(span),
        n_used=source.n_used(span),
        n_blocks=len(blocks),
    )
    return Prepared(
        recipe=recipe,
        observation=observation,
        views=views,
        moments=moments,
        cuts=tuple(sorted(cuts)),
        blocks=periodograms if recipe.every else None,
        excised=excised,
        regions=regions,
        seconds=time.perf_counter() - started,
    )
