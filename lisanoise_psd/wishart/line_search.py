"""Find lines in the periodograms, by their contrast with their own flanks.

No smooth fit is needed, so a strong line cannot bend the baseline against which it is found. Each
channel is tested by itself, which holds however coherent the channels are, and so is the part of it
that the others do not explain. A peak is found against flanks that leave out other peaks, kept if a
valley parts it from louder ones, and given its tails.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, special

from lisanoise_psd._amounts import PASSES
from lisanoise_psd.series.intervals import Interval, outside
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.significance import LIKELY, RARE, STRICT, SURE
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.own_power import above_rounding, own_power
from lisanoise_psd.wishart.periodograms import Periodograms

_MIN_CONTRAST = 2.0
_FLANK_COUNT = 128  # periodograms, where 64 cells can hold them
_MEDIAN_VARIANCE = 2.0  # of the log of a median level, times its count
_WIDEST = 3 / 512  # of the axis, for a line's core; anything wider is left to the knots
_CLOSE = 32  # cores' widths, within which two peaks may be one line
_APART_BEYOND = 0.03  # the same, for a peak outside the other's extent
_VALLEY_PARTS = 6  # any run of which may be its floor
_FADED = 0.05  # of the noise
_TAIL_SIGMAS = 1.5
_HOLE_EXCESS = 0.03  # beside a hole, the least that is worth a wider cut


@dataclass(frozen=True)
class LineRegion:
    """A line's place, in Hz."""

    core: Interval
    extent: Interval  # with its tails, all of which the smooth fit leaves out


class _Peak(NamedTuple):
    contrast: float  # with its flanks
    start: int  # of its core, among the frequencies
    stop: int
    channel: int


@dataclass(frozen=True)
class _Cells:
    """Sums of power, and of counts, at ascending frequencies."""

    frequency: Float[np.ndarray, " nf"]
    power: Float[np.ndarray, "p nf"]
    count: Float[np.ndarray, " nf"]

    def without(self, holes: list[Interval]) -> "_Cells":
        keep = outside(self.frequency, holes)
        return _Cells(self.frequency, self.power * keep, self.count * keep)

    def contrast(
        self, edges: Sequence[float], near: Interval, far: Interval
    ) -> tuple[Float[np.ndarray, " p"], float]:
        """The log of the level `near` the edges over that `far` from them, and its error.

        Distances run outwards, and the two sides are averaged so that a slope cancels. Given
        one edge, only the side below it is used.
        """
        logs, variance = np.zeros(len(self.power)), 0.0
        for edge, side in zip(edges, (-1, 1), strict=False):
            for shell, sign in ((near, 1), (far, -1)):
                part = slice(
                    *np.searchsorted(self.frequency, np.sort(edge + side * np.array(shell)))
                )
                count = self.count[part].sum()
                if count < 1:
                    return 0 * logs, np.inf
                logs += sign * np.log(self.power[:, part].sum(1) / count) / len(edges)
                variance += special.zeta(2, count) / len(edges) ** 2
        return logs, float(np.sqrt(variance))

    def medians(
        self, channel: int, centre: float, shell: Float[np.ndarray, " 2"]
    ) -> tuple[list[float], float]:
        """The log of the median level in `shell` on each side that has data, and their count."""
        logs, total = [], 0.0
        for start, stop in np.searchsorted(self.frequency, [centre - shell[::-1], centre + shell]):
            count = self.count[start:stop]
            if (used := count > 0).any():
                level = np.sort(self.power[channel, start:stop][used] / count[used])
                logs.append(np.log(level[len(level) // 2]))
                total += count.sum()
        return logs, total


def find_lines(data: Periodograms, axis: FrequencyAxis) -> list[LineRegion]:
    """The channels' lines, the most prominent first, and then those that only a coherence shows."""
    regions = _search(_cells(data), data.copies, axis)
    power, usable = own_power(data.fine)
    if not usable.any():
        return regions
    own = _Cells(data.fine.frequency, power, data.fine.count * usable)
    known = np.reshape([region.extent for region in regions], (-1, 2))
    for found in _search(own, data.copies, axis):
        same = np.flatnonzero((known[:, 0] < found.core[1]) & (found.core[0] < known[:, 1]))
        if not len(same):
            regions.append(found)
        elif len(same) == 1:  # its tails stand out for longer here
            ends = *regions[same[0]].extent, *found.extent
            regions[same[0]] = replace(regions[same[0]], extent=(min(ends), max(ends)))
    return regions


def _search(
    cells: _Cells, copies: Float[np.ndarray, " nf"], axis: FrequencyAxis
) -> list[LineRegion]:
    frequency = cells.frequency
    resolution = np.diff(frequency).min()
    slope = np.gradient(axis.position(frequency), frequency)
    widest = np.maximum(_WIDEST / (np.maximum(slope, 1e-300) * resolution), 4)  # frequencies
    reach = np.minimum(np.maximum(2 * widest, 64), len(frequency) / 16) * resolution
    loud, taken = np.zeros((2, len(frequency)), bool)
    peaks: list[_Peak] = []
    regions: list[LineRegion] = []
    for _ in range(PASSES):
        left = cells.without([region.extent for region in regions])
        loud |= _loud(left, copies, _flank_length(cells.count))
        apart = _APART_BEYOND if regions else STRICT
        for peak in sorted(_candidates(left, loud, copies, widest), reverse=True):
            if taken[peak.start : peak.stop].any() or not _is_summit(cells, peak):
                continue
            valley = _bridge(cells, taken, peak, apart)
            if valley is None:
                taken[peak.start : peak.stop] = True
                peaks.append(peak)
            elif regions:  # it is part of a line's tail, whose extent must grow to cover it
                loud[valley] = True
        before, regions = regions, _with_tails(cells, loud, peaks, resolution, reach)
        if regions == before:
            break
    return regions


def widened(
    data: Periodograms, holes: Sequence[Interval], regions: Sequence[LineRegion], furthest: float
) -> list[Interval]:
    """Each hole, out to where the level beside it no longer exceeds that further off.

    The level is examined up to `furthest` Hz from it.
    """
    cells = _cells(data).without([*holes, *(region.extent for region in regions)])
    found = []
    for hole in holes:
        # A null at the top of the band has only one flank.
        reach, edges = 0.0, hole if hole[1] < cells.frequency[-1] else hole[:1]
        for distance in furthest / 2.0 ** np.arange(7):
            logs, error = cells.contrast(edges, (0, distance), (distance, 5 * distance))
            # A narrow cut costs little, so less evidence will do for it.
            sigmas = LIKELY if distance < furthest / 5 else SURE
            if logs.max() > max(sigmas * error, _HOLE_EXCESS):
                reach = max(reach, 2 * distance)
        found.append((hole[0] - reach, hole[1] + reach))
    return found


def _cells(data: Periodograms) -> _Cells:
    power = above_rounding(diagonal(data.fine.total)) * (data.fine.count > 0)[:, None]
    return _Cells(data.fine.frequency, power.T.copy(), data.fine.count)


def _flank_length(count: Float[np.ndarray, " n"]) -> int:
    """In cells. In a short series, long flanks would reach down the sides of a broad peak."""
    return int(max(4, min(_FLANK_COUNT / (count.mean() or 1.0), 64, len(count) / 32)))


def _loud(cells: _Cells, copies: Float[np.ndarray, " nf"], half: int) -> Bool[np.ndarray, " nf"]:
    """Where a channel is further than noise above the median of `half` cells on either side."""
    used = cells.count > 0
    level = cells.power[:, used] / cells.count[used]
    loud = np.zeros(len(used), bool)
    if not used.any():
        return loud
    freedom, which = np.unique(copies[used].round(1), return_inverse=True)
    ratio = special.gammainccinv(freedom, RARE) / special.gammainccinv(freedom, 0.5)
    for row in np.pad(level, ((0, 0), (half, half)), "maximum", stat_length=4):
        median = ndimage.median_filter(row, 2 * half + 1)
        loud[used] |= row[half:-half] > ratio[which] * median[half:-half]
    return loud


def _candidates(
    cells: _Cells,
    loud: Bool[np.ndarray, " nf"],
    copies: Float[np.ndarray, " nf"],
    widest: Float[np.ndarray, " nf"],
) -> Iterator[_Peak]:
    """Each significant peak. Flanks leave out what is `loud`, or neighbours would hide it."""
    chance = STRICT / (3 * cells.power.size)
    sums = np.vstack([cells.power, cells.count])
    quiet = sums * ~loud
    size, span = 1, 1  # frequencies in a cell, and cells in a core
    while size * span <= widest.max() and sums.shape[1] >= 16:
        length = max(4 * span, _flank_length(sums[-1]))
        core, guards, flanks = _neighbourhoods(sums, quiet, span, length)
        freedom = copies if size * span == 1 else core[-1]
        with np.errstate(divide="ignore", invalid="ignore"):
            level = core[:-1] / core[-1]
            floor = np.maximum(*(flank[:-1] / flank[-1] for flank in flanks))
            channel, cell = np.nonzero(level > _MIN_CONTRAST * floor)
            level, floor = level[channel, cell], floor[channel, cell]
            shoulder = np.fmax(*(guard[channel, cell] / guard[-1, cell] for guard in guards))
        contrast, freedom = level / floor, freedom[cell]
        # The first term, a bound on the last, spares most evaluations of it.
        likely = np.flatnonzero(
            (freedom * (contrast - 1 - np.log(contrast)) > -np.log(chance) / 2)
            & (shoulder < (level + floor) / 2)
            & (size * span <= widest[cell * size])
        )
        flank_count = np.minimum(*(flank[-1, cell[likely]] for flank in flanks))
        for k in likely[
            special.fdtrc(2 * freedom[likely], 2 * flank_count, contrast[likely]) < chance
        ]:
            yield _Peak(contrast[k], cell[k] * size, (cell[k] + span) * size, channel[k])
        if span == 2:
            sums, quiet = (each[:, :-1:2] + each[:, 1::2] for each in (sums, quiet))
            size *= 2
        span = 2


def _neighbourhoods(
    sums: Float[np.ndarray, "rows n"], quiet: Float[np.ndarray, "rows n"], span: int, length: int
) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """For a core of `span` cells at each place: its sum, and those of its guards and flanks.

    A flank is the nearest `length` cells beyond the guard that hold anything `quiet`.
    """

    def ending_before(rows: Float[np.ndarray, "rows n"], n: int) -> Float[np.ndarray, "rows m"]:
        # Summed afresh: differences of a running total would lose a steep spectrum's quiet end.
        return np.array([np.convolve(np.pad(row, n), np.ones(n), "valid") for row in rows])

    n_places, filled = sums.shape[1] - span + 1, quiet[-1] > 0
    short, long = ending_before(sums, span), ending_before(quiet[:, filled], length)
    n_before = np.cumsum(np.pad(filled, (span + 1, span)))  # the first cell of the lower guard
    lower, core, upper = (short[:, k * span :][:, :n_places] for k in range(3))
    ends = n_before[:n_places], n_before[3 * span :][:n_places] + length
    return core, [lower, upper], [long.take(end, 1) for end in ends]


def _is_summit(cells: _Cells, peak: _Peak) -> bool:
    """Whether the level falls on both sides. Flanks cannot tell, as they pass over other lines."""
    core, width = slice(peak.start, peak.stop), peak.stop - peak.start
    level = cells.power[peak.channel, core].sum() / cells.count[core].sum()
    spacing = np.diff(cells.frequency[max(peak.start - 1, 0) : peak.stop + 1]).min()
    shell = width * spacing * np.array([0.5, 4.5])
    logs, _ = cells.medians(peak.channel, cells.frequency[core].mean(), shell)
    return bool(np.log(level / _MIN_CONTRAST) > max(logs, default=-np.inf))


def _bridge(
    cells: _Cells, taken: Bool[np.ndarray, " nf"], peak: _Peak, apart: float
) -> Int[np.ndarray, " n"] | None:
    """The peak, and the way to frequencies `taken`; None if a valley parts it from all of them."""
    core = np.arange(peak.start, peak.stop)
    power, count = cells.power[peak.channel], cells.count
    own = power[core].sum(), count[core].sum()
    outwards = np.arange(_CLOSE * len(core))
    below, above = outwards[: peak.start], outwards[: len(taken) - peak.stop]
    for side in (peak.start - 1 - below, peak.stop + above):
        if taken[side].any():
            between = side[: taken[side].argmax()]
            close = len(between) < len(core)
            if close or _valley_chance(own, power[between], count[between]) > apart:
                return np.append(core, between)
    return None


def _valley_chance(
    peak: tuple[float, float], power: Float[np.ndarray, " n"], count: Float[np.ndarray, " n"]
) -> float:
    """The chance that some stretch of these cells is so far below a `peak` that is no higher.

    Every stretch is tried, as part of a valley may hold a loud line's tail, or a third line.
    """
    cuts = np.unique(np.linspace(0, len(power), _VALLEY_PARTS + 1).astype(int))
    starts, stops = (cuts[each] for each in np.triu_indices(len(cuts), 1))
    inside = (starts[:, None] <= np.arange(len(power))) & (np.arange(len(power)) < stops[:, None])
    power, count = inside @ power, inside @ count
    if not power.any():
        return 0.0
    power, count = power[power > 0], count[power > 0]
    contrast = peak[0] / peak[1] * count / power
    chance = len(power) * special.fdtrc(2 * peak[1], 2 * count, contrast)
    return float(chance.min(initial=1.0, where=contrast >= _MIN_CONTRAST))


def _with_tails(
    cells: _Cells,
    loud: Bool[np.ndarray, " nf"],
    peaks: Sequence[_Peak],
    resolution: float,
    limits: Float[np.ndarray, " nf"],
) -> list[LineRegion]:
    """Each peak with its extent, which reaches no further than `limits`, in Hz.

    Tails that are plain to see always belong to it. Fainter ones take at most a quarter of the way
    to the next line, so that in a crowd the splines still have the valleys to stand on.
    """
    if not peaks:
        return []
    frequency, half = cells.frequency, resolution / 2
    cores = [(float(frequency[p.start] - half), float(frequency[p.stop - 1] + half)) for p in peaks]
    centres = np.sort(np.mean(cores, 1))
    room = np.diff(centres, prepend=-np.inf, append=np.inf) / 4
    between = cells.without(cores)
    quiet = np.concatenate([[-np.inf], frequency[~loud], [np.inf]])
    regions = []
    for peak, core in zip(peaks, cores, strict=True):
        centre, width, limit = sum(core) / 2, core[1] - core[0], limits[peak.start]
        first = max(width / 2, 2 * resolution)
        sides = room[np.searchsorted(centres, centre) :][:2]
        clear = min(2 * sides.min(), limit)
        plain = _plain_reach(between, centre, peak.channel, first, (clear, limit))
        # Where a Lorentzian with this much power in its core would fade into the noise. A window's
        # tails fall far faster, and then nothing is plain to see that far out.
        faded = width * np.sqrt(peak.contrast / (6 * np.pi * _FADED))
        faded = min(faded, 2 * max(plain, 4 * first))
        likely = _likely_reach(between, centre, peak.channel, max(first, faded / 2), clear)
        beyond = quiet[np.searchsorted(quiet, centre) - 1 :][:2]
        least = np.minimum(np.maximum(plain, np.abs(beyond - centre) + half), limit)
        reach = np.maximum(np.minimum(sides, min(likely, limit)), least.clip(width))
        regions.append(LineRegion(core, (float(centre - reach[0]), float(centre + reach[1]))))
    return regions


def _plain_reach(
    cells: _Cells, centre: float, channel: int, distance: float, limits: Interval
) -> float:
    """Twice the distance, in Hz, out to which the level falls steeply on both sides.

    It compares medians, which other lines do not move. The fall must begin within the first of
    `limits`, and is followed up to the second.
    """
    reach, falling = 0.0, True
    while distance < (limits[1] if falling else limits[0]):
        (near, near_count), (far, far_count) = (
            cells.medians(channel, centre, distance * np.array(shell)) for shell in ((1, 2), (2, 6))
        )
        if not (near and far):
            distance *= 2
            continue
        error = np.sqrt(_MEDIAN_VARIANCE * (1 / near_count + 1 / far_count))
        # After a level stretch, which is a broad line's top or else no line, it must be certain.
        outer, sigmas = (np.mean(far), LIKELY) if falling else (max(far), SURE)
        falling = min(near) - outer > max(sigmas * error, np.log(_MIN_CONTRAST))
        reach = 4 * distance if falling else reach
        distance *= 2
    return reach


def _likely_reach(
    cells: _Cells, centre: float, channel: int, distance: float, limit: float
) -> float:
    """Double the `distance`, in Hz, for as long as the level still falls, and once more."""
    reach = distance
    while distance < limit:
        logs, error = cells.contrast(
            (centre, centre), (distance, 2 * distance), (2 * distance, 6 * distance)
        )
        if logs[channel] > (_TAIL_SIGMAS if reach == distance else SURE) * error:
            reach = 2 * distance
        distance *= 2
    return 2 * reach
