"""From any series to its periodograms, with settings that suit its length."""

import time
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, check_number
from lisanoise_psd.hypotheses.estimation import Prepared
from lisanoise_psd.hypotheses.observation import Observation, check_band, usable
from lisanoise_psd.hypotheses.recipe import Recipe
from lisanoise_psd.pspline.blocks import periodogram, plan_blocks, tukey
from lisanoise_psd.pspline.series import as_columns, scan

_NAME = "series"
_BLOCK_LENGTH = 2**18  # samples; a shorter series is one block
_MIN_SAMPLES_PER_CHANNEL = 20


def prepare_series(x: Float[Any, "n p"], dt: float, recipe: Recipe) -> Prepared:
    """Check the series and take its periodograms."""
    started = time.perf_counter()
    samples = as_columns("x", x)
    dt = check_number("dt", dt, 0, exclusive=True)
    n_samples, n_channels = samples.shape
    if not n_channels or n_samples < _MIN_SAMPLES_PER_CHANNEL * n_channels:
        raise InputError(
            f"x has shape {samples.shape}: too little data. Give a column for each channel, and "
            f"at least {_MIN_SAMPLES_PER_CHANNEL} rows for each column."
        )

    def read(start: int, stop: int) -> Float[np.ndarray, "n p"]:
        return np.asarray(samples[start:stop], dtype=np.float64)

    span = range(n_samples)
    sha256 = scan(read, n_samples, span, [f"column {i}" for i in range(n_channels)], _NAME)
    # Without a block duration, blocks are long enough for the lowest frequency asked for.
    target = max(_BLOCK_LENGTH, 2 / (recipe.f_min * dt) if recipe.f_min else 0)
    blocks = plan_blocks(span, recipe.block_duration / dt if recipe.block_duration else target)
    duration = len(blocks[0]) * dt
    recipe = recipe._completed(
        f_min=1 / duration,
        f_max=0.5 / dt,
        block_duration=duration,
        taper=0.1,
        n_basis=int(np.clip(np.sqrt(n_samples), 8, 40)),
    )
    check_band(_NAME, recipe._band, dt)
    if recipe._band[0] * duration < 1 - 1e-9:
        raise InputError(
            f"{_NAME}: too little data for the band, as blocks of {duration:g} s resolve nothing "
            f"below {1 / duration:g} Hz. Raise f_min, or give longer data."
        )
    fine = periodogram(read, blocks, tukey(len(blocks[0]), recipe.taper or 0.0), dt)
    observation = Observation(
        name=_NAME,
        sha256=sha256,
        n_samples=n_samples,
        dt=dt,
        t0=0.0,
        first_used=0,
        n_used=n_samples,
        n_blocks=len(blocks),
    )
    return Prepared(
        fine=usable(_NAME, fine, recipe._band, ()),
        recipe=recipe,
        observation=observation,
        seconds=time.perf_counter() - started,
    )
