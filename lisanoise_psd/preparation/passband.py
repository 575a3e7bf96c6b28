"""What a filter has taken out of the band.

A roll-off stays in the fit for as long as the splines prove to follow it. A stopband, with its
cliffs and zeros, is left out.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import ndimage, special

from lisanoise_psd.instrument import nulls
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.preparation.masks import kept_in, narrow_regions
from lisanoise_psd.preparation.outline import DEEPEST, Outline
from lisanoise_psd.preparation.recipe import Recipe, band_of, splines_of
from lisanoise_psd.preparation.whitening import too_little_data
from lisanoise_psd.pspline.density import row_density
from lisanoise_psd.pspline.knot_refinement import refine
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.significance import CERTAIN, FIRM, HINT, NOTABLE
from lisanoise_psd.wishart.bins import FrequencyAxis, bin_starts, sum_by_bin
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.misfit import misfit
from lisanoise_psd.wishart.periodograms import Periodograms

_LOGGER = logging.getLogger(__name__)

_REACH = 1.5  # the factor in frequency over which a spline may be extrapolated
_DROP = np.log(12.0)  # in power, which no mismatch between the noise and the design explains
_NOTCH_BINS = 512
_DEPTHS = {9: 0.15, 33: 1.0}  # in log power, below the median of so many bins
_SHOULDER = 0.25  # in log power
_WIDEST_SHOULDER = 3.0  # as a factor in frequency; that of a second-order filter
_RINGING = 20  # Fourier frequencies, over which a steep window spreads a sharp edge
_STEPS_BACK = (0.98, 0.95, 0.9, 0.8)  # from where the noise has fallen
_FINER = 4  # the parts of a bin
_UNFOLLOWED = 1.0  # of the power, by which one of them may be off: the fit may yet split it
_END = 0.97  # of the band
_GENTLE = 4.0  # the mean slope up to which a high-pass filter is; there is far less data
_FOLLOWED = 8.0  # the least factor in frequency that it must then span
_MIN_COUNT = 160  # periodograms


def stopbands(
    name: str,
    data: Periodograms,
    outline: Outline,
    design: Design,
    recipe: Recipe,
    holes: Sequence[Interval],
    whitened: bool,
) -> tuple[Interval, ...]:
    """The parts of the recipe's band that a filter has made unfit. `holes` are the nulls'."""
    (f_min, f_max), frequency = band_of(recipe), outline.frequency
    level = outline.relative(design)[0]
    passed = (frequency >= f_min) & (frequency <= min(outline.top, f_max))
    if passed.sum() < 4:
        return ()
    low = _high_pass_edge(outline, level, passed)
    high = outline.top * _STEPS_BACK[0]
    notches = _notches(data, (low, high), recipe) if whitened else []
    if (low <= f_min and high >= f_max) or low >= high:
        return nulls.merge(notches, band_of(recipe))

    stopped = [(0.0, low), *notches, (high, np.inf)]
    excised, regions = narrow_regions(name, _without(data, stopped), recipe, holes)
    kept = kept_in(data, [*holes, *notches, *nulls.merge(excised, (low, high))], regions)

    def followed(band: Interval, tested: Interval, deepest: float) -> bool:
        cells = (frequency >= max(band[0], tested[0])) & (frequency <= tested[1])
        if level[cells].min(initial=np.inf) < np.median(level[passed]) + np.log(deepest):
            return False
        inside = kept & (data.fine.frequency >= band[0]) & (data.fine.frequency <= band[1])
        axis = FrequencyAxis(*band, recipe.log_share or 0.0)
        bins = data.binned(inside, axis, recipe.n_bins)
        finer = data.binned(inside, axis, _FINER * recipe.n_bins)
        wrong = _missed(bins, finer, axis, recipe, band[1] < f_max)
        return bool(intervals.outside(wrong, [tested]).all())

    if high < f_max:
        tops = [f_max, *(outline.top * step for step in _STEPS_BACK)]
        bottom = max(low, f_min)
        tops = [top for top in tops if top > bottom]
        best = (t for t in tops if followed((bottom, t), (outline.top / 2, t), DEEPEST))
        high = next(best, high)
    # Where an octave holds few periodograms, the splines neither follow a slope nor show a misfit.
    enough = max(f_min, _MIN_COUNT * outline.resolution / outline.count)
    if low > _FOLLOWED * enough:
        band, gentle = (enough, min(high, f_max)), (enough / low) ** _GENTLE
        low = enough if followed(band, (0.0, min(2 * low, band[1])), gentle) else low
    if whitened:  # now also in a roll-off that is followed
        notches = _notches(data, (low, high), recipe)
    joined = intervals.merged([(0.0, low), *notches, (high, np.inf)], _RINGING * outline.resolution)
    return nulls.merge(joined.tolist(), band_of(recipe))


def narrowed(
    name: str, recipe: Recipe, stopped: Sequence[Interval], auto: tuple[bool, bool]
) -> Recipe:
    """The band ends where the noise does, unless it was given or the splines can reach its end.

    `auto` says which of its ends were left to us.
    """
    passed = nulls.complement(stopped, band_of(recipe))
    if not passed:
        raise too_little_data(name, 0, band_of(recipe))
    (f_min, f_max), low, high = band_of(recipe), passed[0][0], passed[-1][1]
    recipe = replace(
        recipe,
        f_min=low if auto[0] and low > _REACH * f_min else f_min,
        f_max=high if auto[1] else f_max,
    )
    _LOGGER.warning(
        "%s has been filtered, and %s Hz is left out. The band is %.3g to %.3g Hz%s.",
        *(name, intervals.described(stopped), *band_of(recipe)),
        ", and the fit only bridges what is left out of it"
        * bool(nulls.merge(stopped, band_of(recipe))),
    )
    return recipe


def _high_pass_edge(
    outline: Outline, level: Float[np.ndarray, " cells"], passed: np.ndarray
) -> float:
    """Where the noise has all but recovered from a steep fall at low frequency, or else 0."""
    frequency = outline.frequency
    level = _smoothed(level, 3)

    def at(f: Float[np.ndarray, "..."] | float) -> Float[np.ndarray, "..."]:
        return np.interp(f, frequency, level)

    # A foreground rises steeply too, but from the instrument's level.
    typical = np.quantile(level[passed][passed.sum() // 2 :], 0.25)
    fallen = level < np.minimum(at(2 * frequency), typical) - _DROP
    # Nothing below it may have noise, or it is a notch. Wander further down does not count.
    loud = passed & (level > typical - _DROP / 2)
    fallen &= frequency < frequency[loud][0]
    if not fallen.any():
        return 0.0
    last = frequency[fallen][-1]
    plateau = np.median(at(last * np.geomspace(2, 4, 16)))
    half = frequency[np.argmax((frequency > last) & (level > plateau - np.log(2)))]
    # A shoulder is about as wide above its half-power point as the fall to there was.
    shoulder = min(half * (half / last) ** 1.5, _WIDEST_SHOULDER * last)
    return float(max(shoulder, min(half, shoulder) + _RINGING * outline.resolution))


def _notches(data: Periodograms, band: Interval, recipe: Recipe) -> list[Interval]:
    """Dips that are too sharp for their depth, out to their shoulders.

    A notch filter makes one, and so does a zero of an anti-alias filter. T has them all, and none
    of the valleys between crowded sources. A wide stopband must show in every channel.
    """
    fine = data.fine
    used = (fine.count > 0) & (fine.frequency >= band[0]) & (fine.frequency <= band[1])
    frequency, count, copies = fine.frequency[used], fine.count[used], data.copies[used]
    if len(frequency) < _NOTCH_BINS:
        return []
    axis = FrequencyAxis(*band_of(recipe), recipe.log_share or 0.0)
    starts = np.unique(bin_starts(frequency, axis, _NOTCH_BINS).clip(max=len(frequency) - 1))
    logs = np.log(diagonal(fine.total)[used] / count[:, None] + np.finfo(float).tiny)
    # The mean of a log is sensitive to dips and blind to lines, and this is its bias.
    logs += (np.log(copies) - special.digamma(copies))[:, None]
    weight = sum_by_bin(count, starts)
    levels = sum_by_bin(count[:, None] * logs, starts) / weight[:, None]
    chance = CERTAIN * np.sqrt(np.pi**2 / 6 / weight) + CERTAIN**2 / 2 / weight

    def dips(level: Float[np.ndarray, " bins"], around: np.ndarray) -> Float[np.ndarray, " bins"]:
        # Noise must come back on both sides, or it is a roll-off.
        return np.minimum(around, _both_sides(level - chance) + chance) - level

    t, common = _without_sources(levels), np.max(levels - np.median(levels, axis=0), axis=1)
    scales = [(dips(t, _smoothed(t, width)), least) for width, least in _DEPTHS.items()]
    sides = _both_sides(_smoothed(common, max(_DEPTHS)))
    scales.append((dips(common, sides.clip(max=0.0)), _DROP))
    edges, found = np.append(frequency[starts], frequency[-1]), []
    for depth, least in scales:
        for start, stop in intervals.runs(depth > min(least / 4, _SHOULDER)):
            if np.any((depth - chance)[start:stop] > least):
                margin = 2 + (stop - start) // 10
                found.append((edges[max(start - margin, 0)], edges[min(stop + margin, len(t))]))
    return found


def _without_sources(levels: Float[np.ndarray, "bins p"]) -> Float[np.ndarray, " bins"]:
    """T's level or, without T, that of A and E up to the instrument's: sources only add power."""
    if levels.shape[1] > 2:
        return levels[:, 2]
    level = levels.mean(1)
    return np.minimum(level, np.quantile(_smoothed(level, max(_DEPTHS)), 0.25))


def _smoothed(level: Float[np.ndarray, " bins"], width: int) -> Float[np.ndarray, " bins"]:
    return ndimage.median_filter(level, width, mode="nearest")


def _both_sides(level: Float[np.ndarray, " bins"]) -> Float[np.ndarray, " bins"]:
    """The highest level that is reached both to the left and to the right."""
    return np.minimum(np.maximum.accumulate(level), np.maximum.accumulate(level[::-1])[::-1])


def _without(data: Periodograms, holes: list[Interval]) -> Periodograms:
    return replace(data, fine=data.fine.scaled(1.0 * intervals.outside(data.fine.frequency, holes)))


def _missed(
    bins: Cells, finer: Cells, axis: FrequencyAxis, recipe: Recipe, cut: bool
) -> Float[np.ndarray, " wrong"]:
    """Return the frequencies in Hz at which a quick fit of each channel by itself is wrong.

    If the band is `cut` short, less evidence will do at its end, where a misfit is expected. Close
    knots can pass through every bin of a stopband and still miss its zeros, as `finer` bins show.
    """
    splines = splines_of(recipe, 0)
    density = row_density(bins, axis, splines)
    density = refine(density, bins) if splines.refine else density
    fitted = np.exp([pilot.curves[0] for pilot in density.pilots]).T * diagonal(density.scale) ** 2
    each = diagonal(bins.total) / fitted
    sigmas = np.where(cut & (bins.frequency > _END * axis.f_max), HINT, FIRM)[:, None]
    # A filter acts on all channels alike, so they are pooled too. Its aliases show in T alone.
    pooled = misfit(each.sum(1, keepdims=True), each.shape[1] * bins.count, NOTABLE, sigmas)
    wrong = np.any(np.c_[pooled, misfit(each, bins.count, NOTABLE, CERTAIN)] != 1, axis=1)
    within = diagonal(finer.total) / diagonal(density.centre.central(finer.frequency))
    between = misfit(within.sum(1)[:, None], each.shape[1] * finer.count, _UNFOLLOWED, CERTAIN)
    return np.append(bins.frequency[wrong], finer.frequency[between[:, 0] != 1])
