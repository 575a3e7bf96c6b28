"""A window that the series has been under already, told from its power against time.

Ramps beside a level middle are cut. A window with no level part is measured and divided out.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Polynomial

from lisanoise_psd._errors import InputError
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Reader, Source, usable_samples
from lisanoise_psd.series.intervals import Cut, Intervals
from lisanoise_psd.series.significance import TOLERATED_BIAS

_LOGGER = logging.getLogger(__name__)

REASON = "taper"  # of the cuts

_FIRST, _GROWTH, _LONGEST = 16, 1.2, 2048  # samples in a tile
_SHORTEST = 512  # samples in a stretch that is examined
_FADED = np.log(0.02)  # of the power in the middle
_LOW_ENDS = np.log(0.25)  # the same, for a window with no level part
_HALF_TO_END = 1.8  # a raised cosine has half its power at 0.64 of its length
_SHOULDER = 0.55  # of the way from the middle to an end, up to which a window with ramps is level
_NARROWEST = 0.3  # of that way, which even Kaiser's window with β = 20 fills
_EDGES = 8  # stretches, whose ends speak for those of all gaps
_TILES = 96  # over the whole series
_FAINTEST = np.log(0.1)  # of a window's power, down to which it is divided out

Level = Callable[[int, int], float]
"""The log of the power between two samples; NaN if there are too few."""


@dataclass(frozen=True)
class Envelope:
    """What undoes a window."""

    cuts: Intervals  # samples
    log_power: Polynomial | None = None  # of the window, against the sample

    def matters(self, n_samples: int) -> bool:
        """Whether it is more than the few samples over which a filter's start-up fades in."""
        return self.log_power is not None or np.diff(self.cuts).sum() > TOLERATED_BIAS * n_samples

    def undone(self, read: Reader) -> Reader:
        """Reads the series as it was before, outside the cuts."""
        if self.log_power is None:
            return read

        def divided(start: int, stop: int) -> Float[np.ndarray, "n p"]:
            assert self.log_power is not None
            inside = np.arange(start, stop).clip(*self.log_power.domain)
            return read(start, stop) * np.exp(-self.log_power(inside) / 2)[:, None]

        return divided


def unwindowed(
    name: str, read: Reader, gaps: list[Cut], n_samples: int
) -> tuple[Source, list[Cut]]:
    """The series without any window that it has been under, and its gaps with what that cuts."""
    envelope = applied_window(read, intervals.covered(gaps), n_samples)
    cuts = [*gaps, *intervals.labelled(envelope.cuts, REASON)]
    source = Source(envelope.undone(read), intervals.covered(cuts))
    if len(envelope.cuts) and not usable_samples(source.gaps, range(n_samples)):
        raise InputError(
            f"{name} has been tapered between its gaps, and no level part is left. "
            "Give it without that window."
        )
    if len(envelope.cuts):
        _LOGGER.log(
            logging.WARNING if envelope.matters(n_samples) else logging.INFO,
            "%s has been under a window already. Its tapered parts, %.2g%% of it, are cut%s.",
            name,
            100 * np.diff(envelope.cuts).sum() / n_samples,
            ", and the rest is divided by the window as measured"
            * (envelope.log_power is not None),
        )
    return source, cuts


def applied_window(read: Reader, gaps: Intervals, n_samples: int) -> Envelope:
    """Look at both ends of the series, and at the edges of its merged `gaps`."""
    stretches = intervals.complement(gaps, 0, n_samples)
    if not len(stretches) or stretches[-1, 1] - stretches[0, 0] < _SHORTEST:
        return Envelope(intervals.merged([]))
    first, last = int(stretches[0, 0]), int(stretches[-1, 1])

    def level(start: int, stop: int) -> float:
        parts = intervals.within(stretches, start, stop)
        if not len(parts) or np.diff(parts).max() < _FIRST // 2:
            return np.nan
        # Differenced, so that an offset or slow wander is no power.
        steps = np.diff(read(*parts[np.diff(parts).argmax()].tolist()), 2, axis=0)
        power = np.mean(steps**2, axis=0)
        # Coarsely quantised noise is often silent for a while, and a window never quite is.
        return float(np.mean(np.log(power))) if power.all() else np.nan

    reach = (last - first) // 2
    size = min(reach // 8, _LONGEST)
    ends = [level(start, start + size) for start in (first, last - size)]
    starts = (first + reach * np.array([0.8, 1.0, 1.2]) - size / 2).astype(int)
    middle = np.fmin.reduce([level(start, start + size) for start in starts])
    if np.max(ends) < middle + _LOW_ENDS and (dome := _dome(level, first, last)):
        return dome
    head, tail = (_ramp(level, [edge], reach) for edge in ((first, 1), (last, -1)))
    cuts = [(first, first + head), (last - tail, last)]
    longest = stretches[np.argsort(np.diff(stretches)[:, 0])[-_EDGES:]]
    longest = longest[np.diff(longest)[:, 0] >= max(np.diff(longest).max() / 4, _SHORTEST)]
    edges = [(a, 1) for a, _ in longest if a > first] + [(b, -1) for _, b in longest if b < last]
    if edges and (ramp := _ramp(level, edges, int(np.diff(longest).min()) // 2)):
        cuts += [(a - ramp, b + ramp) for a, b in intervals.within(gaps, first, last)]
    return Envelope(intervals.within(intervals.merged(cuts), first, last))


def _ramp(level: Level, edges: list[tuple[int, int]], reach: int) -> int:
    """The samples over which the power rises from nothing, from each place in its direction."""

    def at(distance: float) -> float:
        size = int(np.clip(distance * (_GROWTH - 1), _FIRST, _LONGEST))
        near = max(int(distance) - size // 2, 0)
        found = [level(*sorted([e + way * near, e + way * (near + size)])) for e, way in edges]
        return float(np.nanmean(found)) if np.isfinite(found).any() else np.nan

    middle = [value for share in (0.8, 0.9, 1.0) if np.isfinite(value := at(share * reach))]
    if not middle or not np.fmin(at(0), at(4 * _FIRST)) < np.median(middle) + _FADED:
        return 0
    distance = np.geomspace(_FIRST / 2, reach, int(np.log(reach) / np.log(_GROWTH)))
    levels = np.array([at(each) for each in distance])
    distance, levels = distance[np.isfinite(levels)], levels[np.isfinite(levels)]

    def between(places: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.interp(places, distance, levels)

    further = np.mean([between(factor * distance) for factor in (2, 2.4, 2.8)], axis=0)
    short = np.maximum(further - np.log(2), np.median(middle) + _FADED) - levels
    after = int(levels.argmin() + np.argmax(short[levels.argmin() :] <= 0))
    half = (
        np.interp(0, -short[after - 1 : after + 1], distance[after - 1 : after + 1]) if after else 0
    )
    # A quiet spell has a level floor, while a window keeps falling towards its end.
    nearer = half / np.array([3, 9, 27])
    falls = np.all(np.diff(between(nearer[nearer > _FIRST])) < -np.log(3))
    return min(int(_HALF_TO_END * half) + 2 * _FIRST, reach) if after and falls else 0


def _dome(level: Level, first: int, last: int) -> Envelope | None:
    """The window, if it rises smoothly and symmetrically for most of the series."""
    edges = np.linspace(first, last, min(_TILES, (last - first) // (2 * _FIRST)) + 1).astype(int)
    levels = np.array([level(a, min(b, a + 4 * _LONGEST)) for a, b in pairwise(edges)])
    centres = edges[:-1] + np.minimum(np.diff(edges), 4 * _LONGEST) / 2
    offset = (2 * centres - first - last) / (last - first)
    peak = np.nanmedian(levels[np.abs(offset) < 0.15])
    reach = np.abs(offset[levels > peak + _FAINTEST]).max(initial=0.0)
    used = (np.abs(offset) <= reach) & np.isfinite(levels)
    shoulder = levels[used & (np.abs(np.abs(offset) - _SHOULDER) < 0.05)]
    if (
        used.sum() < _FIRST // 2
        or reach < _NARROWEST
        or (len(shoulder) and shoulder.mean() > peak - np.log(1.5))
    ):
        return None
    even = Polynomial.fit(offset[used] ** 2, levels[used], 3).convert()
    scatter = 1.05 * np.median(np.abs(np.diff(levels[used] - even(offset[used] ** 2))))
    if np.std(levels[used] - even(offset[used] ** 2)) > 1.5 * scatter + 0.03:
        return None
    middle, half = (first + last) / 2, reach * (last - first) / 2
    start, stop = int(middle - half), int(middle + half)
    curve = (even - even(0))(Polynomial([0, 0, reach**2]))
    cuts = intervals.merged([(first, start), (stop, last)])
    return Envelope(cuts, Polynomial(curve.coef, domain=[middle - half, middle + half]))
