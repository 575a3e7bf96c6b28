"""Smooth delays for TDI, from measured pseudo-ranges that have noise, gaps and outliers.

Nodes lie `_SPACING` apart. Each has a quadratic through the ranges between its two neighbours, and
a delay is a smooth blend of the two nearest. It thus depends on the ranges nearby alone, and not on
which stretch was asked for.
"""

import logging
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial import Polynomial

from lisanoise_psd._amounts import PASSES
from lisanoise_psd._errors import InputError
from lisanoise_psd.series import intervals
from lisanoise_psd.series.robust import robust_deviation
from lisanoise_psd.series.significance import OUTLYING
from lisanoise_psd.tdi.measurements import Measurements
from lisanoise_psd.tdi.orbits import thinned

_LOGGER = logging.getLogger(__name__)

# LISA's arms leave a quadratic by 1e-12 s over this time, and the default ranging noise of
# 3e-9 s/√Hz averages to 5e-11 s. Both are far below `_HARMLESS`.
_SPACING = 2048.0  # s
_HARMLESS = 3e-8  # s: with this error, a laser's 30 Hz/√Hz leaves 1 pm/√Hz
_FEWEST = 8  # samples for a fit
_AVERAGED = 1024  # samples, for each point of a track


@dataclass(frozen=True)
class Track:
    """The ranges every few hours, from the file's first sample to beyond its last."""

    index: Float[np.ndarray, " points"]  # in samples
    ranges: Float[np.ndarray, "points 6"]  # s

    def at(self, index: Float[np.ndarray, " n"]) -> Float[np.ndarray, "6 n"]:
        """Interpolate the ranges along straight lines."""
        return np.array([np.interp(index, self.index, link) for link in self.ranges.T])


def track_of(source: Measurements, first: int) -> Track:
    """Sample the ranges from sample `first` on. Ambiguous ones are made continuous."""
    width = min(_AVERAGED, max(source.size // 4, 2))
    rows = (first + thinned(source.size - first - width + 1, 1 / source.fs)).tolist()
    found = (_point(source, range(a, b, width), width) for a, b in pairwise([*rows, rows[-1] + 1]))
    points = {point[0]: point for point in found if point}
    if not points:
        raise InputError(
            "its ranges (mprs) are all NaN or zero, on one link at least. Give a file that has "
            "them, or run PyTDI yourself with other delays and save X, Y and Z."
        )
    index, ranges, slopes = map(np.array, zip(*(points[at] for at in sorted(points)), strict=True))
    if source.ambiguity:
        expected = np.diff(index)[:, None] * (slopes[1:] + slopes[:-1]) / 2
        turns = (expected - np.diff(ranges, axis=0)) / source.ambiguity
        if np.any(doubtful := np.abs(turns - turns.round()).max(1) > 0.25):
            raise InputError(
                "its ranges are ambiguous (prn_ambiguity), and cannot be followed beyond "
                f"{source.t0 + index[doubtful.argmax()] / source.fs:.15g} s, where they jump or "
                "have a long gap. Resolve the ambiguity in mprs, or split the file there."
            )
        ranges[1:] += source.ambiguity * turns.round().cumsum(0)
    start, end = ranges[[0, -1]] + slopes[[0, -1]] * ([0, source.size] - index[[0, -1]])[:, None]
    return Track(np.r_[0.0, index, source.size], np.vstack([start, ranges, end]))


def _point(
    source: Measurements, starts: range, width: int
) -> tuple[float, Float[np.ndarray, " 6"], Float[np.ndarray, " 6"]] | None:
    """Return the index, ranges and slopes per sample of the first stretch that has ranges."""
    for start in starts:
        ranges = _measured(source, start, start + width)
        (kept,) = np.nonzero(np.isfinite(ranges).all(0))
        if len(kept) >= min(_FEWEST, width):
            ranges = ranges[:, kept]
            if source.ambiguity:
                ranges = np.unwrap(ranges, period=source.ambiguity)
            half = len(kept) // 2
            rises = ranges[:, -half:] - ranges[:, :half]
            slopes = np.median(rises / (kept[-half:] - kept[:half]), axis=1)
            centre = float(kept.mean())
            return start + centre, np.median(ranges - np.outer(slopes, kept - centre), 1), slopes
    return None


def _measured(source: Measurements, start: int, stop: int) -> Float[np.ndarray, "6 n"]:
    """Read the ranges, less their bias. A zero is a missing value."""
    ranges = source.read(["mprs"], start, stop)["mprs"]
    return np.where(ranges == 0, np.nan, ranges - np.array(source.ranging_biases)[:, None])


class Delays:
    """The smoothed ranges of a file from sample `first` on. The `track` lifts any ambiguity."""

    def __init__(self, source: Measurements, first: int, track: Track | None = None) -> None:
        self._source, self._first, self._track = source, first, track
        self._step = max(round(_SPACING * source.fs), _FEWEST)
        self._warned = False

    def between(self, start: int, stop: int) -> Float[np.ndarray, "6 n"]:
        """Return the delays in seconds, with NaN where they are unknown.

        Gaps up to `_SPACING` long are bridged.
        """
        step, fs = self._step, self._source.fs
        low, high = (start // step - 1) * step, ((stop - 1) // step + 2) * step
        asked = slice(start - low - step, stop - low - step)
        delays = np.zeros((6, high - low - 2 * step))
        for link, ranges in enumerate(self._ranges(low, high)):
            delays[link], rough = _smoothed(ranges, step)
            if rough.any() and not self._warned:
                self._warned = True
                _LOGGER.warning(
                    "%s: its ranges (mprs) jump or wander within an hour of %.15g s. There, and "
                    "wherever else they do, the delays are unknown and the data is left out.",
                    self._source.path,
                    self._source.t0 + (low + (1.5 + np.median(rough.nonzero())) * step) / fs,
                )
        return delays[:, asked]

    def _ranges(self, start: int, stop: int) -> Float[np.ndarray, "6 n"]:
        """Read the ranges without their ambiguity, with NaN beyond the ends."""
        source = self._source
        low, high = max(start, self._first), min(stop, source.size)
        ranges = _measured(source, low, high)
        if source.ambiguity:
            assert self._track
            near = self._track.at(np.arange(low, high, dtype=float))
            ranges += source.ambiguity * ((near - ranges) / source.ambiguity).round()
        return np.pad(ranges, ((0, 0), (low - start, stop - high)), constant_values=np.nan)


def _smoothed(
    ranges: Float[np.ndarray, " n"], step: int
) -> tuple[Float[np.ndarray, " inner"], Bool[np.ndarray, " pieces"]]:
    """Smooth one link's ranges, all but `step` samples at either end.

    Return the delays, and which pieces between two nodes are not smooth.
    """
    lost = np.zeros(len(ranges), bool)
    gaps = intervals.runs(np.isnan(ranges))
    for start, stop in gaps[np.diff(gaps)[:, 0] >= step]:
        lost[start:stop] = True
    unknown = lost[step:-step].reshape(-1, step)
    x = np.arange(step) / step
    weight = (1 - np.cos(np.pi * x)) / 2
    delays = np.full(unknown.shape, np.nan)
    rough = np.zeros(len(unknown), bool)
    nodes = [_node(ranges[at : at + 2 * step]) for at in range(0, len(ranges) - step, step)]
    for piece, (before, after) in enumerate(pairwise(nodes)):
        if before is None or after is None or unknown[piece].all():
            continue
        # The small parts are kept apart from the level, so that they lose no digits.
        early = before.curve(x)
        change = after.curve(x - 1) + (after.level - before.level) - early
        # Quadratics through overlapping stretches of a smooth curve agree.
        tolerance = max(_HARMLESS, OUTLYING * min(before.noise, after.noise))
        rough[piece] = np.abs(change[~unknown[piece]]).max() > tolerance
        if not rough[piece]:
            delays[piece] = before.level + (early + weight * change)
    delays[unknown] = np.nan
    return delays.ravel(), rough


@dataclass(frozen=True)
class _Node:
    """The ranges around a node are `level + curve(x)`, with x from -1 to 1."""

    level: float  # s
    curve: Polynomial  # s
    noise: float  # s: the standard deviation of one sample


def _node(ranges: Float[np.ndarray, " n"]) -> _Node | None:
    """Fit a quadratic by least squares, leaving out gaps and outliers."""
    (known,) = np.nonzero(np.isfinite(ranges))
    if len(known) < _FEWEST:
        return None
    level = float(np.median(ranges[known]))
    x, y = 2 * known / len(ranges) - 1, ranges[known] - level
    if not y.any():
        return _Node(level, Polynomial([0.0]), 0.0)
    kept = np.ones(len(x), bool)
    for _ in range(PASSES):
        curve = Polynomial.fit(x[kept], y[kept], 2)
        residual = y - curve(x)
        inside = np.abs(residual) <= np.maximum(_HARMLESS, OUTLYING * robust_deviation(residual))
        if np.array_equal(inside, kept):
            break
        kept = inside
    return _Node(level, curve, float(robust_deviation(np.diff(residual))) / np.sqrt(2))
