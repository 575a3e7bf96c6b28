"""The arms and the TDI generation, from the nulls in the periodograms of X, Y and Z.

With R the round-trip times of a channel's two arms, TDI 2 vanishes at multiples of `1 / ΣR`, and
TDI 1.5 at the even multiples alone. Call `ΣR` the channel's loop time.
"""

from dataclasses import astuple, dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy import ndimage, optimize

from lisanoise_psd._errors import InputError
from lisanoise_psd.tdi.conventions import GENERATIONS, NOMINAL_ARM, round_trips
from lisanoise_psd.tdi.record import TDI

SEARCHED_BAND = 0.13  # Hz; the periodogram should reach this far, where the sampling allows

_LIKELY_RATIO = 1.4  # arms within this factor of the nominal ones are sought in both generations
_SEARCHED_RATIO = 2.5  # and within this factor, in the expected generation
_HANDICAP = 0.97  # on the match of a surprise, as one null alone fits several readings
_NOMINAL_ERROR = 0.01  # relative: how far LISA's arms stray
_LOWEST = 5e-3  # Hz; the search starts above the steep low-frequency part
_COARSE_WIDTH = 1e-4  # Hz, of the bins in which the nulls are first looked for
_TREND_BINS = 100  # anything broader is the spectrum's trend, not a null
_NULL_REACH = 1.5e-3  # Hz on either side of a null, over which it is a parabola
_SIGNIFICANCE = 5.0  # standard errors
_ARM_TOLERANCE = 5e-5  # relative; given arms this close to the nulls are always accepted


@dataclass(frozen=True)
class Geometry:
    """The arms with which a record is whitened."""

    arms: tuple[float, ...]  # s, in link order
    generation: float
    source: Literal["given", "nulls", "nominal"]  # nominal: no null lies below Nyquist
    blur: float = 0.0  # Hz: how much wider the nulls are than these arms and the window explain
    error: float = 0.0  # relative, of each arm


@dataclass(frozen=True)
class _Loop:
    """One channel's loop time, measured from its nulls. The last two are relative to it."""

    time: float  # s
    error: float
    width: float  # of the nulls, beyond what the window explains


def find_geometry(
    tdi: TDI, frequency: Float[np.ndarray, " nf"], power: Float[np.ndarray, "nf 3"], count: float
) -> Geometry | None:
    """Check the record's arms against its nulls or, if it has no arms, fit them to the nulls.

    `power` is the mean of `count` periodograms of X, Y and Z at Fourier frequencies in Hz.
    Returns None if the data should show nulls and does not.
    """
    expected = tdi.arms or (NOMINAL_ARM,) * 6
    expected_loops = _loop_times(expected)
    searched = (frequency > _LOWEST) & (frequency <= SEARCHED_BAND)
    highest = min(frequency[-1], SEARCHED_BAND)
    frequency, power = frequency[searched], power[searched]
    found = _search(frequency, power, tdi.generation) if len(frequency) > _TREND_BINS else None
    if found is None:
        generation = tdi.generation or 2
        if _simple_harmonics(expected_loops.min(), generation, highest):
            return None
        if tdi.arms:
            return Geometry(expected, generation, "given")
        return Geometry(expected, generation, "nominal", error=_NOMINAL_ERROR)

    generation, rough_loops = found
    if tdi.generation not in (None, generation):
        raise InputError(
            f"{tdi._origin.name} is labelled TDI {tdi.generation:g}, but its nulls are those of "
            f"TDI {generation:g}. Correct the label (in a file, the datasets' names) or dt."
        )
    loops = [
        _refine(frequency, channel, count, rough, generation)
        for channel, rough in zip(power.T, rough_loops, strict=True)
    ]
    time, error, width = np.array([astuple(loop) for loop in loops]).T
    arms = _arms_of(time, error)
    if tdi.arms is None:
        # An arm is a difference of loop times, and a filled null lies off its ideal place.
        uncertainty = float(np.hypot(np.linalg.norm(error), width.max() / 4))
        return Geometry(arms, generation, "nulls", float(width.max() * highest), uncertainty)

    mismatch = np.abs(expected_loops / time - 1)
    if np.any(mismatch > _ARM_TOLERANCE + _SIGNIFICANCE * error + width):
        raise InputError(
            f"{tdi._origin.name}: the arms given ({describe_arms(tdi.arms)}) disagree with the "
            f"data's nulls, which give {describe_arms(arms)}. Correct them, or leave them out."
        )
    if generation == 1.5:  # unequal arms fill these nulls, and the design knows that
        width = np.maximum(width - np.ptp(tdi.arms) / np.mean(tdi.arms), 0.0)
    blur = np.hypot(width, np.maximum(mismatch - _SIGNIFICANCE * error, 0.0))
    return Geometry(tdi.arms, generation, "given", float(blur.max() * highest))


def describe_arms(arms: tuple[float, ...]) -> str:
    """Arms in words, without repeating equal ones."""
    shown = arms[:1] if len(set(arms)) == 1 else arms[:3] if arms[:3] == arms[:2:-1] else arms
    return ", ".join(f"{arm:.5f}" for arm in shown) + " s"


def _loop_times(arms: tuple[float, ...]) -> Float[np.ndarray, " 3"]:
    trips = round_trips(arms)
    return trips + np.roll(trips, 1)


def _arms_of(loops: Float[np.ndarray, " 3"], error: Float[np.ndarray, " 3"]) -> tuple[float, ...]:
    """Equal arms unless the channels clearly differ. Nulls cannot tell the two directions apart."""
    common = np.average(loops, weights=error**-2)
    if np.all(np.abs(loops / common - 1) < _SIGNIFICANCE * error):
        return (float(common) / 4,) * 6
    one_way = ((loops.sum() - 2 * np.roll(loops, 1)) / 4).tolist()
    return (*one_way, *one_way[::-1])


def _simple_harmonics(loop: float, generation: float, highest: float) -> range:
    """The multiples of `1 / loop`, below `highest` Hz, at which the null is a parabola."""
    return range(1 if generation == 2 else 2, int((highest - _NULL_REACH) * loop) + 1, 2)


def _search(
    frequency: Float[np.ndarray, " nf"],
    power: Float[np.ndarray, "nf 3"],
    label: float | None,
) -> tuple[float, Float[np.ndarray, " 3"]] | None:
    """The generation and each channel's rough loop time, by matching the dips in log power."""
    group = max(round(_COARSE_WIDTH / (frequency[1] - frequency[0])), 1)
    n_coarse = len(frequency) // group
    centre = frequency[: n_coarse * group].reshape(n_coarse, group).mean(1)
    dips = _dips(power[: n_coarse * group].T.reshape(3, n_coarse, group).mean(2))
    ratio = np.geomspace(1 / _SEARCHED_RATIO, _SEARCHED_RATIO, 1500)
    likely = np.abs(np.log(ratio)) < np.log(_LIKELY_RATIO)
    loops = 4 * NOMINAL_ARM * ratio
    single = np.sin(np.pi * np.outer(loops, centre) / 2) ** 2
    floor = (np.pi * loops[:, None] * (centre[1] - centre[0])) ** 2 / 12  # a null's mean over a bin

    matches = {}
    for generation in GENERATIONS:
        shape = single + floor / 4
        if generation == 2:
            shape *= 4 * single * (1 - single) + floor
        templates = _dips(shape)
        norm = np.linalg.norm(templates, axis=1)
        weight = np.where(likely, 1.0, _HANDICAP if generation == (label or 2) else 0.0)
        match = weight * (dips @ templates.T) / norm
        best = match.argmax(1)
        # Real nulls stand out from the scatter, at a good part of the templates' depth, and
        # lie at much the same frequencies in each channel.
        needed = np.maximum(_SIGNIFICANCE * dips.std(1), 0.2 * norm[best])
        holds_null = _simple_harmonics(loops[best].min(), generation, frequency[-1])
        if holds_null and np.all(match.max(1) > needed) and np.ptp(np.log(loops[best])) < 0.1:
            handicap = 1.0 if label in (None, generation) else _HANDICAP
            matches[generation] = handicap * match.max(1).sum(), loops[best]
    if not matches:
        return None
    generation = max(matches, key=lambda candidate: matches[candidate][0])
    return generation, matches[generation][1]


def _dips(power: Float[np.ndarray, "rows bins"]) -> Float[np.ndarray, "rows bins"]:
    log_power = np.log(power)
    return log_power - ndimage.uniform_filter1d(log_power, _TREND_BINS)


def _refine(
    frequency: Float[np.ndarray, " nf"],
    power: Float[np.ndarray, " nf"],
    count: float,
    rough_loop: float,
    generation: float,
) -> _Loop:
    """Fit each of a channel's nulls, and average what they say of its loop time."""
    resolution = frequency[1] - frequency[0]
    loops = []
    for harmonic in _simple_harmonics(rough_loop, generation, frequency[-1]):
        offset = frequency - harmonic / rough_loop
        near = np.abs(offset) < max(_NULL_REACH, 20 * resolution)
        shift, error, width = resolution * _fit_parabola(
            offset[near] / resolution, power[near], count
        )
        null = harmonic / rough_loop + shift
        # The window alone gives a width of about one resolution element.
        excess = np.sqrt(max(width**2 - (3 * resolution) ** 2, 0.0))
        loops.append((harmonic / null, error / null, excess / null))
    time, error, excess = np.array(loops).T
    return _Loop(np.average(time, weights=error**-2), np.sum(error**-2) ** -0.5, excess.min())


def _fit_parabola(
    offset: Float[np.ndarray, " n"], power: Float[np.ndarray, " n"], count: float
) -> Float[np.ndarray, " 3"]:
    """Maximise the Whittle likelihood of `exp(a + b·x) · ((x − shift)² + width²)`.

    Returns the shift, its standard error and the width, all in the units of `offset`.
    """
    reach = np.abs(offset).max()
    first_width = max(reach / 15, 1.0)
    log_power = np.log(power / np.mean(power / (offset**2 + first_width**2)))

    def deviance_residuals(parameters: Float[np.ndarray, " 4"]) -> Float[np.ndarray, " n"]:
        shift, log_width, level, slope = parameters
        parabola = (offset - shift) ** 2 + np.exp(2 * log_width)
        excess = log_power - level - slope * offset / reach - np.log(parabola)
        return np.sign(excess) * np.sqrt(2 * count * np.maximum(np.expm1(excess) - excess, 0.0))

    bounds = [-reach, np.log(0.5), -30, -10], [reach, np.log(reach), 30, 10]
    start = [0.0, np.log(first_width), 0.0, 0.0]
    shift, log_width, *_ = optimize.least_squares(
        deviance_residuals, start, bounds=bounds, x_scale=[first_width, 1, 1, 1]
    ).x
    width = np.exp(log_width)
    sensitivity = 2 * (offset - shift) / ((offset - shift) ** 2 + width**2)
    return np.array([shift, (count * np.sum(sensitivity**2)) ** -0.5, width])
