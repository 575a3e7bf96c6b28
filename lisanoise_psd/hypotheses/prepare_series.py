"""From any series to its periodograms, with settings that suit its length."""

import logging
import time
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.signal import windows

from lisanoise_psd._errors import InputError, check_number
from lisanoise_psd.hypotheses.estimation import Prepared
from lisanoise_psd.hypotheses.observation import Observation, check_band, usable
from lisanoise_psd.hypotheses.recipe import Recipe
from lisanoise_psd.pspline.blocks import Reader, periodogram, plan_blocks, tukey
from lisanoise_psd.pspline.series import as_columns, scan

_LOGGER = logging.getLogger(__name__)
_NAME = "series"
_TAPERS = (0.1, 1.0)
_LEAK_STRETCHES = 4  # of the band, each checked for leakage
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
        n_basis=int(np.clip(np.sqrt(n_samples), 8, 40)),
    )
    check_band(_NAME, recipe._band, dt)
    if recipe._band[0] * duration < 1 - 1e-9:
        raise InputError(
            f"{_NAME}: too little data for the band, as blocks of {duration:g} s resolve nothing "
            f"below {1 / duration:g} Hz. Raise f_min, or give longer data."
        )
    if recipe.taper is None:
        recipe = recipe._completed(taper=_mildest_taper(read, blocks))
    window = tukey(len(blocks[0]), recipe.taper or 0.0)
    fine = periodogram(read, blocks, window, dt, enbw=recipe.taper_cost == "enbw")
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


def _mildest_taper(read: Reader, blocks: list[range]) -> float:
    """The least taper under which no channel shows more power than under a very steep window."""

    def log_power(window: Float[np.ndarray, " length"]) -> Float[np.ndarray, "nf p"]:
        bins = periodogram(read, blocks[:1], window, 1.0)
        return np.log(np.einsum("fjj->fj", bins.total).real / bins.count[:, None])

    length = len(blocks[0])
    if length < 4 * _LEAK_STRETCHES:
        return _TAPERS[0]
    unleaked = log_power(windows.kaiser(length, 20, sym=False))
    for taper in _TAPERS:
        stretches = np.array_split(log_power(tukey(length, taper)) - unleaked, _LEAK_STRETCHES)
        # Without leakage, the mean of n such differences has a variance of about 5 / n.
        if all(np.all(part.mean(0) < 0.02 + 4 * np.sqrt(5 / len(part))) for part in stretches):
            return taper
    _LOGGER.warning(
        "The spectrum is so steep that even a Hann window leaks, and its quiet part will be too "
        "high. Flatten the series first, for example by differencing it."
    )
    return _TAPERS[-1]
