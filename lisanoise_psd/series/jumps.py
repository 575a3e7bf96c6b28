"""Find the times at which a series' power jumps, from its short tiles.

In each band and channel, the mean log power of some tiles is set against that of the tiles beside
them, at every time and for runs of every length up to a block. The record is cut at the least
likely contrast, and both sides are searched again. Slower and fainter changes are left to the
blocks' sums.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.short_spectra import (
    GLITCH_TILES,
    MIN_TILES,
    Tiles,
    lasting,
    noise_scatter,
    scatter_of,
)
from lisanoise_psd.series.significance import FIRM, RARE

MAX_JUMPS = 48
_GROSS = np.log(1.4)  # a gradual change of less leaves a block's mean within 20% of either side
# The tiles close to a jump measure it to an eighth, and are a fifth of all. So a step shows wholly
# in them, a drift by a fifth, and the share that parts them is three standard errors from each.
_SIGMAS, _CLOSE, _SUDDEN = 8.0, 0.2, 0.6
_NARROW = np.log(2.0)  # over all six sub-bands; a line too faint to be left out fades by less
_RUNS = 4  # the longer run of a contrast over the shorter
_PLACES = 129  # tried for a jump at once, and then as many again between the best of them


@dataclass(frozen=True)
class Jump:
    """A change of power within a block's length. It is described where it shows best."""

    sample: int  # the first after it
    reach: int  # the samples on either side that it takes to show it plainly
    band: Interval  # Hz
    channel: int | None  # None for all together
    ratio: float  # of the power after it to that before
    p_value: float  # corrected for the whole search
    sudden: bool  # whether it is shown to be a step, rather than a steep drift


class _Contrast(NamedTuple):
    deviance: float
    tiles: Tiles
    column: int  # of `_levels`
    place: int  # the first tile after it
    before: int  # tiles
    after: int
    stride: int  # tiles between the places that were tried


def find_jumps(bands: Sequence[Tiles], span: range, longest: int) -> list[Jump]:
    """Those within `span`, in order, between runs of at most `longest` samples."""
    # Runs of each length are tried at every few tiles, so that there are four tests a tile.
    n_tests = 4 * sum(len(tiles.start) * (tiles.log_power.shape[1] + 1) for tiles in bands)
    threshold = special.chdtri(1, RARE / max(n_tests, 1))

    def best(first: int, last: int) -> list[tuple[Jump, int, int]]:
        own = [tiles.between(first, last) for tiles in bands]
        contrasts = (
            c for tiles in own for c in _contrasts(tiles, longest) if c.deviance > threshold
        )
        for contrast in sorted(contrasts, key=lambda each: -each.deviance):
            if jump := _as_jump(contrast, own, longest):
                chance = min(n_tests * special.chdtrc(1, contrast.deviance), 1.0)
                return [(replace(jump, p_value=float(chance)), first, last)]
        return []

    found, waiting = list[Jump](), best(span.start, span.stop)
    while waiting and len(found) < MAX_JUMPS:
        waiting.sort(key=lambda each: abs(np.log(each[0].ratio)))
        jump, first, last = waiting.pop()
        found.append(jump)
        waiting += best(first, jump.sample) + best(jump.sample, last)
    found.sort(key=lambda jump: jump.sample)
    if not 1 < len(found) < MAX_JUMPS:
        return found
    # A jump was judged with others among its tiles, so each is sought again between its neighbours.
    kept: list[Jump] = []
    for following in [*(jump.sample for jump in found[1:]), span.stop]:
        kept += [jump for jump, *_ in best(kept[-1].sample if kept else span.start, following)]
    return kept


def evenness(bands: Sequence[Tiles], jumps: Sequence[Jump], span: range) -> float:
    """The share of its count that a sum over time is worth, as its loud times outweigh the rest."""
    worth, edges = 1.0, [span.start, *(jump.sample for jump in jumps), span.stop]
    for tiles in bands if jumps else ():
        parts = [own for pair in pairwise(edges) if len(own := tiles.between(*pair).log_power)]
        if parts:
            level = np.array([own.mean((0, 2), float) for own in parts])
            power, sizes = np.exp(level - level.max(0)), np.array(list(map(len, parts)))
            worth = min(worth, np.min((sizes @ power) ** 2 / (sizes @ power**2)) / sizes.sum())
    return float(worth)


def _levels(log_power: Float[np.ndarray, "n p *sub"]) -> Float[np.ndarray, "n p+1 *sub"]:
    """Each channel's, and then their mean."""
    return np.concatenate([log_power, log_power.mean(1, keepdims=True)], 1, dtype=float)


def _scatter(tiles: Tiles, levels: Float[np.ndarray, "n columns"]) -> Float[np.ndarray, " columns"]:
    """Of `levels`. It errs upwards where few tiles measure it, and is at least level noise's."""
    _, n_channels, n_sub_bands = tiles.log_power.shape
    least = noise_scatter(n_sub_bands) / np.sqrt([*[1] * n_channels, n_channels])
    return np.maximum(scatter_of(levels) * (1 + 2 / np.sqrt(len(levels))), least)


def _contrasts(tiles: Tiles, longest: int) -> Iterator[_Contrast]:
    """The greatest for each length of the runs."""
    size = len(tiles.start)
    if size < 2 * MIN_TILES:
        return
    levels = _levels(tiles.log_power.mean(2))
    scatter, short = _scatter(tiles, levels), MIN_TILES
    # This clips one tile of noise in fifty, and a faint glitch to what cannot be significant.
    levels, freedom = np.minimum(levels, lasting(levels) + 3 * scatter), scatter**-2
    most = max(2 * longest // tiles.length, MIN_TILES)
    # Beyond the ends the sums stay as they are, so that each run's are slices of one array.
    pad = min(most, size)
    sums = np.pad(
        np.pad(np.cumsum((levels - levels[0]).T, 1), ((0, 0), (1, 0))), ((0, 0), (pad, pad)), "edge"
    )
    while short <= min(most, size // 2):
        stride, long = short // MIN_TILES, min(_RUNS * short, pad)
        places = np.arange(MIN_TILES, size - MIN_TILES + 1, stride)
        for runs in ((short, long), (long, short)):
            before, after = np.minimum(runs[0], places), np.minimum(runs[1], size - places)
            first, here, last = (
                sums[:, pad + MIN_TILES + shift :: stride][:, : len(places)]
                for shift in (-runs[0], 0, runs[1])
            )
            # The normal's z ranks them. A mean power is gamma, whose lower tail is far longer.
            weight = np.sqrt(before * after / (before + after))
            z = (last - here) * (weight / after)
            z -= (here - first) * (weight / before)
            greatest = np.abs(z).argmax(1)
            column = np.argmax(freedom * z[np.arange(len(z)), greatest] ** 2)
            at = greatest[column]
            share, change = after[at] / (before[at] + after[at]), z[column, at] / weight[at]
            pooled = np.logaddexp(np.log(share) + change, np.log1p(-share))
            deviance = 2 * freedom[column] * (before[at] + after[at]) * (pooled - share * change)
            where = column, places[at], before[at], after[at], stride
            yield _Contrast(deviance, tiles, *map(int, where))
        short *= 2


def _as_jump(contrast: _Contrast, bands: Sequence[Tiles], longest: int) -> Jump | None:
    """None for what a line or a glitch could do, and for a change that is slight and gradual."""
    _, tiles, column, place, before, after, stride = contrast
    start, length = tiles.start, tiles.length
    outer = start[place - before], start[place + after - 1] + length
    reach = max(min(before, after) // 2, stride, 2)
    near = start[place - min(reach, before)], start[place + min(reach, after) - 1] + length
    sample = _placed([each.between(*outer) for each in bands], near, start[place] + length // 4)
    sides = tiles.between(outer[0], sample), tiles.between(sample, outer[1])
    if min(len(side.start) for side in sides) < GLITCH_TILES:
        return None
    earlier, later = (_levels(side.log_power)[:, column] for side in sides)
    rises = later.mean(0) - earlier.mean(0)
    rise, scatter = float(rises.mean()), _scatter(tiles, _levels(tiles.log_power.mean(2)))[column]
    quiet, loud = sorted([earlier.mean(1), later.mean(1)], key=np.mean)
    rest = np.sort(loud)[: max(len(loud) - GLITCH_TILES, 1)]
    error = scatter * np.sqrt(1 / len(rest) + 1 / len(quiet))
    lasts = rest.mean() - quiet.mean() > FIRM * error
    broad = np.quantile(rises / rise, 1 / 3) > 0.5
    close = max(int(2 * (_SIGMAS * scatter / rise) ** 2), MIN_TILES)
    # Tiles across a long gap are not close, however few they are.
    extent = sides[1].start[:close][-1] - sides[0].start[-close:][0]
    are_few = 2 * close <= _CLOSE * (before + after) + MIN_TILES and extent <= longest
    shown = (later[:close].mean() - earlier[-close:].mean()) / rise > _SUDDEN
    beyond, variance = _beyond_a_drift(sides, (earlier.mean(1), later.mean(1)))
    departs = beyond / rise > _SUDDEN and beyond**2 > (FIRM * scatter) ** 2 * variance
    sudden = shown and (are_few or departs)
    # The blocks' sums show a drift that needs half a block on either side, such as the Galaxy's.
    steep = abs(rise) > _GROSS and min(before, after) * length < longest
    if not (lasts and (broad or (sudden and abs(rise) > _NARROW)) and (sudden or steep)):
        return None
    channel = column if column < tiles.log_power.shape[1] else None
    return Jump(sample, close * length // 2, tiles.band, channel, math.exp(rise), 0.0, bool(sudden))


def _beyond_a_drift(
    sides: Sequence[Tiles], levels: Sequence[Float[np.ndarray, " _"]]
) -> tuple[float, float]:
    """Fit a jump and one slope for both sides. Return the jump, and its variance over a tile's."""
    start = np.concatenate([side.start for side in sides])
    is_later = np.arange(len(start)) >= len(levels[0])
    design = np.column_stack([is_later, np.ones(len(start)), (start - start[0]) / np.ptp(start)])
    covariance = np.linalg.inv(design.T @ design)
    return covariance[0] @ design.T @ np.concatenate(levels), covariance[0, 0]


def _placed(bands: Sequence[Tiles], near: tuple[int, int], rough: int) -> int:
    """The posterior median of the first sample after a jump that lies between the `near` ones.

    A tile that holds the jump has the two sides' powers in the shares of its window, so a large
    jump is placed to a small part of the shortest tile.
    """
    for _ in range(2):
        places, cost = np.linspace(*near, _PLACES), np.zeros(_PLACES)
        for tiles in bands:
            sides = tiles.between(-np.inf, rough), tiles.between(rough, np.inf)
            if min(len(side.start) for side in sides) < 2:
                continue
            before, after = (np.median(side.log_power.mean(2), 0) for side in sides)
            own = tiles.between(near[0] - tiles.length, near[1] + tiles.length)
            share = own.share_after(places)[..., None]
            mixed = np.log(1 - share + share * np.exp(after.astype(float) - before))
            error = (own.log_power.mean(2) - before - mixed) / noise_scatter(own.log_power.shape[2])
            # Student's t, as a step in a steep spectrum is itself a glitch in the longer tiles.
            cost += 4.5 * np.log1p(error**2 / 8).sum((1, 2))
        below, step = np.cumsum(special.softmax(-cost)), places[1] - places[0]
        low, middle, high = places[np.searchsorted(below, [0.001, 0.5, 0.999])]
        near, rough = (int(low - 2 * step), int(high + 2 * step) + 1), round(middle)
    return rough
