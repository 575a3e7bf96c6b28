"""Follow the folded spectrum through time, at no more times than each layer needs.

Times are ticks, which are close enough to resolve the window. All layers are folded at a few of
them. An interval is then halved, layer by layer, for as long as a cubic misses its middle or a null
passes nearby. No interpolation reaches across a step of the fit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from scipy import sparse

from lisanoise_psd._amounts import DAY
from lisanoise_psd._parallel import in_order
from lisanoise_psd.pixels.folding import Folding, Rows
from lisanoise_psd.pixels.lagrange import applied, interpolation
from lisanoise_psd.tdi.conventions import round_trips

_TOLERANCE = 5e-3  # of the whitened matrix, before the halving that then cuts the error tenfold
_LONGEST = 14 * DAY  # between the first nodes
_INTERVALS = {False: 3, True: 27}  # at the least, by whether the whitened matrix changes
_STILL = 0.5  # bins: a null that moves less in an interval cannot slip between its nodes
_NEARBY = 2.0  # times that motion, beyond a layer's own bin

Ticks = Int[np.ndarray, " _"]


@dataclass(frozen=True)
class Track:
    """Some layers' stacks of matrices, at nodes between which they can be interpolated."""

    rows: Rows
    nodes: Ticks
    values: Inexact[np.ndarray, "nodes rows stack p p"]
    straight: bool = False  # whether only straight lines between them are safe


class Tracking:
    """For the times of one tiling."""

    def __init__(self, folding: Folding) -> None:
        self._folding, self._noise, self._tiling = folding, folding.noise, folding.tiling
        seen, self._stride = self._tiling.seen, self._tiling.atom.stride
        self._timing = timing = self._noise.timing
        self._last = int(seen.n_samples / self._stride) if timing else 0
        breaks = (np.array(timing.breaks if timing else ()) - seen.t0) / seen.dt / self._stride
        # The first tick of each piece. One that falls on a step belongs to the piece that follows.
        self._starts = np.union1d(0, np.ceil(breaks).clip(0, self._last).astype(int))

    def time(self, tick: int) -> float | None:
        """In seconds on the input's clock; None if nothing changes."""
        seen = self._tiling.seen
        moment = seen.time(min(tick * self._stride, seen.n_samples))
        return moment if self._timing else None

    @cached_property
    def first_nodes(self) -> Ticks:
        """Those at which all layers are folded. They include both ends of each piece."""
        state = self._noise.state
        longest = min(
            _LONGEST / (self._stride * self._tiling.seen.dt),
            self._last / _INTERVALS[state.posterior.follows_time],
        )
        pieces = zip(self._starts, [*(self._starts[1:] - 1), self._last], strict=True)
        spread = [
            np.linspace(a, b, math.ceil((b - a) / max(longest, 1)) + 1).round() for a, b in pieces
        ]
        nodes = np.unique(np.concatenate(spread)).astype(int)
        return nodes[self._needed(nodes, 3)]

    def tracks(self, rows: Rows, refined: Bool[np.ndarray, " rows"]) -> Iterator[Track]:
        """Of the kernel without its tails. Rows that are not `refined` keep the first nodes."""
        nodes = self.first_nodes
        values = np.array(list(in_order(lambda tick: self._near(tick, rows), nodes.tolist())))
        if not refined.all():
            yield Track(rows[~refined], nodes, values[:, ~refined], straight=True)
            rows, values = rows[refined], values[:, refined]
        wanted = np.ones((len(nodes) - 1, len(rows)), bool)
        while len(rows):
            needed = self._needed(nodes, 2)
            wanted &= ((np.diff(nodes) > 1) & needed[1:] & needed[:-1])[:, None]
            active = wanted.any(0)
            if not active.all():
                yield Track(rows[~active], nodes, values[:, ~active])
            rows, values, wanted = rows[active], values[:, active], wanted[:, active]
            if len(rows):
                nodes, values, wanted = self._halved(rows, nodes, values, wanted)

    def between(self, nodes: Ticks, ticks: Ticks, straight: bool = False) -> sparse.csr_array:
        """The matrix from values at the `nodes` to values at the `ticks`."""
        piece = np.searchsorted(self._starts, ticks, "right")
        bounds = np.append(np.searchsorted(nodes, self._starts), len(nodes))
        first, stop = bounds[piece - 1], bounds[piece]
        if straight:
            first = np.searchsorted(nodes, ticks, "right") - 1
            stop = np.minimum(first + 2, stop)
        return interpolation(nodes, ticks, first, stop)

    def to_pixels(self, nodes: Ticks, straight: bool = False) -> sparse.csr_array:
        """The matrix from values at the `nodes` to their mean over each pixel's window."""
        ticks, weights = self._windows
        return weights @ self.between(nodes, ticks, straight)

    @cached_property
    def nearest(self) -> Ticks:
        """The tick at each pixel's time."""
        return np.round(self._tiling.centres / self._stride).astype(int).clip(0, self._last)

    @cached_property
    def _windows(self) -> tuple[Ticks, sparse.csr_array]:
        """The ticks under any pixel, and each pixel's weights for them."""
        atom, centres = self._tiling.atom, self._tiling.centres
        reach = math.ceil(atom.extent / self._stride) if self._last else 0
        ticks = np.round(centres / self._stride).astype(int)[:, None] + np.arange(-reach, reach + 1)
        weights = np.interp(ticks * self._stride - centres[:, None], *atom.profile, left=0, right=0)
        weights[:, reach] += 1e-30  # a window may vanish at every tick
        weights /= weights.sum(1, keepdims=True)
        ticks = ticks.clip(0, self._last)
        low, high = ticks[0, 0], ticks[-1, -1]
        parts = weights.ravel(), (ticks - low).ravel(), np.arange(0, ticks.size + 1, ticks.shape[1])
        matrix = sparse.csr_array(parts, shape=(len(centres), high - low + 1))
        return np.arange(low, high + 1), matrix

    def _needed(self, nodes: Ticks, margin: int) -> Bool[np.ndarray, " nodes"]:
        """Those within `margin` nodes of the pixels' windows."""
        ticks, index = self._windows[0], np.arange(len(nodes))
        first, stop = np.searchsorted(nodes, [ticks[0], ticks[-1] + 1])
        return (index >= first - margin) & (index < stop + margin)

    def _near(self, tick: int, rows: Rows) -> Inexact[np.ndarray, "rows stack p p"]:
        return self._folding.near(self.time(tick), rows)

    def _halved(
        self,
        rows: Rows,
        nodes: Ticks,
        values: Inexact[np.ndarray, "nodes rows stack p p"],
        wanted: Bool[np.ndarray, "intervals rows"],
    ) -> tuple[Ticks, Inexact[np.ndarray, "more rows stack p p"], Bool[np.ndarray, "halves rows"]]:
        """With a node in each interval that a row wants halved, and which halves to halve again."""
        split = np.flatnonzero(wanted.any(1))
        middles = (nodes[split] + nodes[split + 1]) // 2
        added = applied(self.between(nodes, middles), values)

        def correct(place: int) -> None:
            interval = split[place]
            start, stop = nodes[interval : interval + 2].tolist()
            own = np.flatnonzero(wanted[interval])
            exact = self._near(int(middles[place]), rows[own])
            missed = _deviation(added[place, own, 0], exact[:, 0]) > _TOLERANCE
            added[place, own] = exact
            wanted[interval, own] = missed | self._passed(start, stop, rows[own])

        list(in_order(correct, range(len(split))))
        return (
            np.insert(nodes, split + 1, middles),
            np.insert(values, split + 1, added, axis=0),
            np.insert(wanted, split + 1, wanted[split], axis=0),
        )

    def _passed(self, start: int, stop: int, rows: Rows) -> Bool[np.ndarray, " rows"]:
        """Which rows a null comes near, too quickly for nodes at these ticks and half-way."""
        geometry, tiling = self._noise.state.geometry, self._tiling
        nulls = self._noise.nulls(self.time((start + stop) // 2))
        if not (self._noise.moving and geometry and len(nulls)):
            return np.zeros(len(rows), bool)
        before, after = (round_trips(geometry.at(self.time(tick))) for tick in (start, stop))
        in_bins = tiling.atom.length * tiling.seen.dt
        motion = np.abs(after / before - 1).max() / 2 * nulls * in_bins
        distance = np.abs(np.abs(tiling.frequency[rows, None]) - nulls) * in_bins
        return np.any((motion > _STILL) & (distance < 1 + _NEARBY * motion), axis=1)


def _deviation(
    guess: Inexact[np.ndarray, "n p p"], exact: Inexact[np.ndarray, "n p p"]
) -> Float[np.ndarray, " n"]:
    """The Frobenius norm of the error, where `exact` is the identity."""
    relative = np.linalg.solve(exact, guess - exact)
    return np.sqrt(np.abs(np.einsum("nij,nji->n", relative, relative)))
