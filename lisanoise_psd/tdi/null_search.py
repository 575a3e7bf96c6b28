"""Find the nulls in the periodograms of X, Y and Z, and measure where they lie.

With R the round-trip times of a channel's two arms, TDI 2 vanishes at multiples of `1 / ΣR`, and
TDI 1.5 at the even multiples alone. Call `ΣR` the channel's loop time.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from lisanoise_psd.series.significance import CERTAIN
from lisanoise_psd.tdi.conventions import GENERATIONS, NOMINAL_ARM
from lisanoise_psd.tdi.null_fits import fit_mixture, fit_parabola, telling

SEARCHED_BAND = 5e-3, 0.13  # Hz; it starts above the steep low-frequency part

_LIKELY_RATIO = 1.4  # of the arms to the nominal ones
_LOOPS = 4 * NOMINAL_ARM * np.geomspace(0.4, 2.5, 1500)  # s: those that are tried
_HANDICAP = 0.97  # on the match of unlikely arms, as one null alone fits several readings
_COARSE_WIDTH = 1e-4  # Hz, of the bins in which the nulls are first looked for
_TREND_BINS = 100  # anything broader is the spectrum's trend, not a null
_DEEPEST = 10.0  # in log power, so that one notch does not outweigh several nulls
_ALONE = 0.7
_PARABOLIC = 1.5e-3  # Hz on either side of a null, over which it is a parabola
_WINDOW_WIDTHS = 2.7  # rms widths of the window's kernel, up to which a null is as sharp as can be
_WIDENED = 1.3  # the same, beyond which it may have moved


@dataclass(frozen=True)
class Power:
    """The mean of `count` periodograms of X, Y and Z or, failing those, of their differences."""

    frequency: Float[np.ndarray, " nf"]  # Hz: Fourier frequencies in the searched band
    values: Float[np.ndarray, "3 nf"]
    count: float
    window_width: float  # Hz, rms
    differences: bool = False  # X − Y, Y − Z and Z − X, which is all that A and E give


@dataclass(frozen=True)
class Loops:
    """Each channel's loop time, measured from its nulls. The last two are relative to it."""

    time: Float[np.ndarray, "*blocks 3"]  # s
    error: Float[np.ndarray, "*blocks 3"]
    width: Float[np.ndarray, "*blocks 3"]  # of the nulls, beyond what the window explains
    # Whether they are at all wider than its kernel, which gaps can make as wide as a year's motion.
    widened: bool = False


@dataclass(frozen=True)
class Reading:
    """One way to explain the nulls."""

    generation: float
    loops: Float[np.ndarray, " 3"]  # s, roughly
    match: float
    explained: float  # the share of the dips' variance


def simple_harmonics(loop: float, generation: float, highest: float) -> range:
    """The multiples of `1 / loop`, below `highest` Hz, at which the null is a parabola."""
    return range(1 if generation == 2 else 2, int((highest - _PARABOLIC) * loop) + 1, 2)


def search(power: Power) -> list[Reading]:
    """For each generation, the loop times that best match the dips in log power, if any do."""
    frequency = power.frequency
    if len(frequency) <= _TREND_BINS:
        return []
    group = max(round(_COARSE_WIDTH / (frequency[1] - frequency[0])), 1)
    n_coarse = len(frequency) // group
    if n_coarse < 2:
        return []
    centre = frequency[: n_coarse * group].reshape(n_coarse, group).mean(1)
    level = np.log(power.values[:, : n_coarse * group].reshape(3, n_coarse, group).mean(2))
    # A median follows a filter's edge exactly, and leaves only what has noise on both sides.
    dips = level - [ndimage.median_filter(row, _TREND_BINS + 1, mode="nearest") for row in level]
    dips = dips.clip(-_DEEPEST)
    loops, readings = _LOOPS, []
    weight = np.where(is_likely(loops / 4), 1.0, _HANDICAP)
    for generation, (templates, norm) in _templates(centre.tobytes()).items():
        match = (dips.astype(np.float32) @ templates.T) / norm
        best = (weight * match).argmax(1)
        score = match[np.arange(3), best]
        # Real nulls stand out from the scatter, at a good part of the templates' depth, and
        # lie at much the same frequencies in each channel.
        needed = np.maximum(CERTAIN * dips.std(1), 0.2 * norm[best])
        holds_null = simple_harmonics(loops[best].min(), generation, frequency[-1])
        if holds_null and np.all(score > needed) and np.ptp(np.log(loops[best])) < 0.1:
            explained = float(score @ score / np.sum(dips**2))
            readings.append(Reading(generation, loops[best], float(score.sum()), explained))
    if not any(is_likely(reading.loops / 4).all() for reading in readings):
        # Other noise fills TDI 2's nulls to one depth, as in TDI 1.5 with twice the arms.
        doubled = [r for r in readings if r.generation == 1.5 and is_likely(r.loops / 8).all()]
        readings += [replace(reading, generation=2, loops=reading.loops / 2) for reading in doubled]
    return readings


@lru_cache(maxsize=1)  # the records of one study, or of one mission, share a grid
def _templates(centres: bytes) -> dict[float, tuple[Float[np.ndarray, "loops n"], np.ndarray]]:
    """For each generation, the dips in log power that each loop time would give, and their norm."""
    centre, column = np.frombuffer(centres), _LOOPS[:, None].astype(np.float32)
    single = np.sin(column * (np.pi / 2 * centre).astype(np.float32)) ** 2
    floor = (np.pi * column * float(centre[1] - centre[0])) ** 2 / 12  # a null's mean over a bin
    found = {}
    for generation in GENERATIONS:
        shape = single + floor / 4
        if generation == 2:
            shape *= 4 * single * (1 - single) + floor
        templates = np.log(shape)
        templates -= ndimage.uniform_filter1d(templates, _TREND_BINS)
        found[generation] = templates, np.linalg.norm(templates, axis=1)
    return found


def has_nulls_alone(power: Power) -> bool:
    """Whether nulls are nearly all of its dips, as in a smooth roll-off and not in a stopband."""
    return any(reading.explained > _ALONE for reading in search(power))


def is_likely(arm: Float[np.ndarray, "..."]) -> Bool[Any, "..."]:
    """Whether arms of these seconds are much like LISA's or Taiji's."""
    return np.abs(np.log(arm / NOMINAL_ARM)) < np.log(_LIKELY_RATIO)


def measure(power: Power, rough_loops: Float[np.ndarray, " 3"], generation: float) -> Loops:
    """Fit each null, and average what a channel's nulls say of its loop time."""
    frequency = power.frequency
    resolution = frequency[1] - frequency[0]
    harmonics = np.array(simple_harmonics(rough_loops.min(), generation, frequency[-1]))
    reach = min(max(int(_PARABOLIC / resolution), 20), len(frequency) // 2 - 1)
    if power.differences:  # each holds several nulls, so all are fitted on the same frequencies
        rough_loops, harmonics = np.full(3, rough_loops.mean()), telling(harmonics)
    nearest = np.searchsorted(frequency, harmonics / rough_loops[:, None])
    middle = nearest.clip(reach, len(frequency) - reach - 1)
    offset = np.arange(-reach, reach + 1)
    near = power.values[np.arange(3)[:, None, None], middle[..., None] + offset]
    if power.differences:
        each = [
            fit_mixture(offset, near[:, i], power.count, int(n)) for i, n in enumerate(harmonics)
        ]
        shift, error, width = resolution * np.stack(each, -1)
    else:
        fits = [[fit_parabola(offset, own, power.count) for own in nulls] for nulls in near]
        shift, error, width = resolution * np.moveaxis(np.array(fits), -1, 0)
    null = frequency[middle] + shift
    sharpest = max(3 * resolution, _WINDOW_WIDTHS * power.window_width)
    excess = np.sqrt(np.maximum(width**2 - sharpest**2, 0.0))
    weights = (null / error) ** 2
    time = np.average(harmonics / null, 1, weights)
    widened = np.median(width[:, -1]) > np.hypot(3 * resolution, _WIDENED * power.window_width)
    return Loops(time, weights.sum(1) ** -0.5, (excess / null).min(1), bool(widened))
