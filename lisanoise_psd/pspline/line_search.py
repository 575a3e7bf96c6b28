"""Find narrow features in the periodograms, by their contrast with their own flanks.

No smooth fit is needed, so a strong line cannot bend the baseline against which it is found. Each
channel is tested by itself, which holds however coherent the channels are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import special

from lisanoise_psd.pspline.axis import FrequencyAxis
from lisanoise_psd.pspline.bins import diagonal
from lisanoise_psd.pspline.intervals import Interval, outside
from lisanoise_psd.pspline.periodograms import Periodograms

_FALSE_ALARMS = 0.02  # at most, in a fit
_MIN_CONTRAST = 2.0
_FLANK_COUNT = 128  # periodograms, where 64 cells can hold them
_WIDEST = 3 / 512  # of the axis, for a line's core; anything wider is left to the knots
_ROUNDS = 3  # a line hides those in its flanks until it is masked
_CLOSE = 32  # cores' widths, within which two peaks may be one line
_APART = 1e-5  # the p-value of the valley between them, if they are two
_FADED = 0.05  # of the noise
_TAIL_SIGMAS, _LIKELY_SIGMAS, _SURE_SIGMAS = 1.5, 3.0, 4.5
_HOLE_EXCESS = 0.03  # beside a hole, the least that is worth a wider cut
_HOLE_REACH = 1e-3  # Hz


@dataclass(frozen=True)
class Feature:
    """A line's place, in Hz."""

    core: Interval
    extent: Interval  # with its tails, all of which the smooth fit leaves out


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
        self, edges: Interval, near: Interval, far: Interval
    ) -> tuple[Float[np.ndarray, " p"], float]:
        """The log of the level `near` the edges over that `far` from them, and its error.

        Distances run outwards, and the two sides are averaged so that a slope cancels.
        """
        logs, variance = np.zeros(len(self.power)), 0.0
        for edge, side in zip(edges, (-1, 1), strict=True):
            for shell, sign in ((near, 1), (far, -1)):
                part = slice(
                    *np.searchsorted(self.frequency, np.sort(edge + side * np.array(shell)))
                )
                count = self.count[part].sum()
                if count < 1:
                    return 0 * logs, np.inf
                logs += sign * np.log(self.power[:, part].sum(1) / count) / 2
                variance += special.polygamma(1, count) / 4
        return logs, float(np.sqrt(variance))


def find_features(data: Periodograms, axis: FrequencyAxis) -> list[Feature]:
    """The lines, the most prominent first."""
    cells = _cells(data)
    frequency = cells.frequency
    resolution = np.diff(frequency).min()
    slope = np.gradient(axis.position(frequency), frequency)
    widest = np.maximum(_WIDEST / (np.maximum(slope, 1e-300) * resolution), 4)  # frequencies
    features: list[Feature] = []
    for _ in range(_ROUNDS):
        taken = ~outside(frequency, [feature.extent for feature in features])
        cores = []
        left = cells.without([feature.extent for feature in features])
        peaks = sorted(_candidates(left, data.copies, widest), reverse=True)
        for contrast, start, stop, channel in peaks:
            if _stands_apart(cells, taken, start, stop, channel):
                taken[start:stop] = True
                core = frequency[start] - resolution / 2, frequency[stop - 1] + resolution / 2
                reach = min(max(2 * widest[start], 64), len(frequency) / 16) * resolution
                # Where a Lorentzian with this much power in its core would fade into the noise.
                least = (core[1] - core[0]) * np.sqrt(contrast / (6 * np.pi * _FADED))
                cores.append((core, channel, (min(least, reach), reach)))
        if not cores:
            break
        for index, (core, channel, reach) in enumerate(cores):
            others = [f.extent for f in features] + [later[0] for later in cores[index + 1 :]]
            extent = _with_tails(cells.without(others), core, channel, resolution, reach)
            features.append(Feature(core, extent))
    return features


def widened(
    data: Periodograms, holes: Sequence[Interval], features: Sequence[Feature]
) -> list[Interval]:
    """Each hole, out to where the level beside it no longer exceeds that further off."""
    cells = _cells(data).without([*holes, *(feature.extent for feature in features)])
    found = []
    for hole in holes:
        reach = 0.0
        for distance in _HOLE_REACH / 2.0 ** np.arange(7):
            logs, error = cells.contrast(hole, (0, distance), (distance, 5 * distance))
            # A narrow cut costs little, so less evidence will do for it.
            sigmas = _LIKELY_SIGMAS if distance < _HOLE_REACH / 5 else _SURE_SIGMAS
            if logs.max() > max(sigmas * error, _HOLE_EXCESS):
                reach = max(reach, 2 * distance)
        found.append((hole[0] - reach, hole[1] + reach))
    return found


def _cells(data: Periodograms) -> _Cells:
    return _Cells(data.fine.frequency, diagonal(data.fine.total).T.copy(), data.fine.count)


def _candidates(
    cells: _Cells, copies: Float[np.ndarray, " nf"], widest: Float[np.ndarray, " nf"]
) -> Iterator[tuple[float, int, int, int]]:
    """The contrast, first and last frequency, and channel of each significant peak."""
    chance = _FALSE_ALARMS / (3 * cells.power.size)
    sums = np.vstack([cells.power, cells.count])
    size, span = 1, 1  # frequencies in a cell, and cells in a core
    while size * span <= widest.max() and sums.shape[1] >= 16:
        typical = sums[-1].mean() or 1.0
        # In a short series, long flanks would reach down the sides of a broad peak.
        length = int(max(4 * span, min(_FLANK_COUNT / typical, 64, sums.shape[1] / 32)))
        core, guards, flanks = _neighbourhoods(sums, span, length)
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
            yield contrast[k], cell[k] * size, (cell[k] + span) * size, channel[k]
        if span == 2:
            sums, size = sums[:, :-1:2] + sums[:, 1::2], 2 * size
        span = 2


def _neighbourhoods(
    sums: Float[np.ndarray, "rows n"], span: int, length: int
) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """For a core of `span` cells at each place: its sum, and those of its guards and flanks."""
    n_places, margin = sums.shape[1] - span + 1, span + length
    padded = np.pad(sums, ((0, 0), (margin, margin)))
    # Summed afresh: differences of a running total would lose the quiet end of a steep spectrum.
    short, long = (
        np.array([np.convolve(row, np.ones(n), "valid") for row in padded]) for n in (span, length)
    )

    def at(values: np.ndarray, offset: int) -> np.ndarray:
        return values[:, margin + offset :][:, :n_places]

    return (
        at(short, 0),
        [at(short, -span), at(short, span)],
        [at(long, -margin), at(long, 2 * span)],
    )


def _stands_apart(cells: _Cells, taken: np.ndarray, start: int, stop: int, channel: int) -> bool:
    """Whether a valley parts this peak from the frequencies `taken` on either side."""
    if taken[max(2 * start - stop, 0) : 2 * stop - start].any():
        return False
    others = np.flatnonzero(taken)
    after = np.searchsorted(others, start)
    valleys = [slice(index + 1, start) for index in others[:after][-1:]]
    valleys += [slice(stop, index) for index in others[after:][:1]]
    own = cells.power[channel, start:stop].sum(), cells.count[start:stop].sum()
    for valley in valleys:
        if valley.stop - valley.start < _CLOSE * (stop - start):
            power, count = cells.power[channel, valley].sum(), cells.count[valley].sum()
            contrast = own[0] / own[1] * count / power if power else np.inf
            if contrast < _MIN_CONTRAST or special.fdtrc(2 * own[1], 2 * count, contrast) > _APART:
                return False
    return True


def _with_tails(
    cells: _Cells, core: Interval, channel: int, resolution: float, limits: Interval
) -> Interval:
    """Double the core's width for as long as the level still falls outwards, and once more."""
    centre = (core[0] + core[1]) / 2
    reach = distance = max((core[1] - core[0]) / 2, 2 * resolution, limits[0] / 2)
    while distance < limits[1]:
        logs, error = cells.contrast(
            (centre, centre), (distance, 2 * distance), (2 * distance, 6 * distance)
        )
        if logs[channel] > (_TAIL_SIGMAS if reach == distance else _SURE_SIGMAS) * error:
            reach = 2 * distance
        distance *= 2
    reach = max(min(2 * reach, limits[1]), core[1] - core[0])
    return float(centre - reach), float(centre + reach)
