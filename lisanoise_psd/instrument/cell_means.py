"""The mean of a whitened spectrum over each cell, in frequency and in time.

A cell sums whitened periodograms over a run of Fourier frequencies and over a block's window, so
it expects the mean of `G S Gᴴ` over both. Each mean starts from few points. It gets more only where
their error is one that the data could show.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from lisanoise_psd._amounts import HOUR
from lisanoise_psd.instrument.spectrum import Checked
from lisanoise_psd.series.matrices import diagonal, interpolated, sandwich
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.wishart.exposure import Exposure

_TICKS = 16  # in each part of an exposure: a step is placed to 1/2048 of a block
# A function does not say when it changes, so a few of its cells are watched through the record.
_WATCHED = 32  # cells
_MAX_LOOKS = 1024  # a long record is watched less often, to bound the calls

# G at some frequencies in Hz, for the block at a time in seconds.
Whitening = Callable[[Float[np.ndarray, " n"], float], Complex[np.ndarray, "n p p"]]
Means = Complex[np.ndarray, "cells p p"]
_At = Callable[[int, Int[np.ndarray, " cells"]], Means]  # some cells' means at a tick


@dataclass(frozen=True, kw_only=True)
class CellGrid:
    """Where and when the data of some cells lies, and how closely it measures a spectrum."""

    fourier: Float[np.ndarray, " fine"]  # Hz: the frequencies of a block that are used
    runs: Int[np.ndarray, "nf 2"]  # those of each cell, from and up to
    frequency: Float[np.ndarray, " nf"]  # Hz, of the cells
    time: Float[np.ndarray, " nt"]  # s, of the blocks
    exposure: Exposure
    channels: Channels  # that are whitened
    whitening: Whitening
    moving: bool  # whether the whitening changes from block to block
    level: float  # the data's whitened power
    precision: float  # relative: the standard error of a level that all of the data shares


def cell_means(spectrum: Checked, grid: CellGrid) -> Complex[np.ndarray, "nt nf p p"]:
    """Return the whitened `spectrum`, averaged over each cell of the `grid`."""
    average = _Average(spectrum, grid)
    with np.errstate(invalid="ignore", over="ignore"):  # the caller refuses what is not finite
        if spectrum.timing or grid.moving:
            return np.array([average.during(block) for block in range(len(grid.time))])
        return np.repeat(average.exactly(0)[None], len(grid.time), 0)


@dataclass(frozen=True)
class _Average:
    spectrum: Checked
    grid: CellGrid

    def exactly(self, block: int) -> Means:
        """Over all Fourier frequencies, at the block's own time."""
        return self._sampler(block, np.ones(len(self._all), bool))(self.grid.time[block], self._all)

    def during(self, block: int) -> Means:
        """Over the block's window, by the trapezoid rule on intervals that are halved."""
        sample, exposure = self._sampler(block, self._rough), self.grid.exposure
        if not self.spectrum.timing:
            return sample(self.grid.time[block], self._all)
        shares = np.repeat(exposure.shares[block] / _TICKS, _TICKS)
        start, stop = exposure.spans[block]
        times = start + (stop - start) * (np.arange(len(shares)) + 0.5) / len(shares)

        def at(tick: int, cells: Int[np.ndarray, " cells"]) -> Means:
            return sample(times[tick], cells)

        knots = self._knots(at, times, shares)
        values = [at(knot, self._all) for knot in knots]
        total = shares[-1] * values[-1]
        for ticks, ends in zip(pairwise(knots), pairwise(values), strict=True):
            total += self._integral(at, shares, ticks, ends, self._all)
        return total

    def _sampler(
        self, block: int, rough: Bool[np.ndarray, " nf"]
    ) -> Callable[[float, Int[np.ndarray, " cells"]], Means]:
        """Return what averages cells at a time: `rough` ones in full, and others at the middle."""
        grid, channels = self.grid, self.grid.channels
        sizes = np.where(rough, np.diff(grid.runs)[:, 0], 1)
        cell, firsts = np.repeat(self._all, sizes), np.cumsum(sizes) - sizes
        fourier = grid.fourier[grid.runs[cell, 0] + np.arange(len(cell)) - firsts[cell]]
        # A function that interpolates between the cells has no value beyond the outer ones.
        nodes = np.where(rough[cell], fourier, grid.frequency[cell]).clip(*grid.frequency[[0, -1]])
        gain = grid.whitening(nodes, grid.time[block])

        def sample(t: float, cells: Int[np.ndarray, " cells"]) -> Means:
            own = slice(None) if len(cells) == len(sizes) else np.isin(cell, cells)
            view = {"basis": channels.basis, "units": channels.units}
            # JAX compiles a user's function anew for each length, so only a few lengths are used.
            size = int(sizes[cells].sum())
            padding = max(
                min(1 << (size - 1).bit_length(), int(np.diff(grid.runs).sum())) - size, 0
            )
            values = self.spectrum.spectrum(np.pad(nodes[own], (0, padding), "edge"), t=t, **view)
            white = sandwich(gain[own], values[:size])
            starts = np.cumsum(sizes[cells]) - sizes[cells]
            return np.add.reduceat(white, starts) / sizes[cells, None, None]

        return sample

    @cached_property
    def _all(self) -> Int[np.ndarray, " nf"]:
        return np.arange(len(self.grid.frequency))

    @cached_property
    def _rough(self) -> Bool[np.ndarray, " nf"]:
        """The cells whose middle misses their mean, in the first, middle or last block."""
        rough, time = np.zeros(len(self._all), bool), self.grid.time
        for block in {0, len(time) // 2, len(time) - 1}:
            middle = self._sampler(block, np.zeros_like(rough))(time[block], self._all)
            rough |= ~(self._error(middle, self.exactly(block)) <= self.grid.precision)
        return rough

    def _knots(
        self, at: _At, times: Float[np.ndarray, " ticks"], shares: Float[np.ndarray, " ticks"]
    ) -> list[int]:
        """The ticks between which the spectrum is smooth, or changes only once."""
        assert self.spectrum.timing is not None
        last = len(times) - 1
        if (breaks := self.spectrum.timing.breaks) is not None:
            after = np.searchsorted(times, breaks)
            return np.unique(np.r_[0, after - 1, after, last].clip(0, last)).tolist()
        every = max(HOUR, np.diff(self.grid.exposure.spans).sum() / _MAX_LOOKS)
        ticks = np.unique(np.linspace(0, last, math.ceil(np.ptp(times) / every) + 1).astype(int))
        watched = self._all[:: math.ceil(len(self._all) / _WATCHED)]
        seen = np.stack([at(tick, watched) for tick in ticks.tolist()], 1)

        def between(low: int, high: int) -> list[int]:
            """Douglas and Peucker's choice among the looks: the worst missed, and then again."""
            line = interpolated(ticks[low:high], ticks[[low, high]], seen[:, [low, high]])
            errors = self._error(line, seen[:, low:high]).max(0)
            worst, share = low + int(errors.argmax()), shares[ticks[low] : ticks[high]].sum()
            if worst == low or not errors.max() * np.sqrt(share) > self.grid.precision:
                return [int(ticks[low])]
            return between(low, worst) + between(worst, high)

        return [*between(0, len(ticks) - 1), last]

    def _integral(
        self,
        at: _At,
        shares: Float[np.ndarray, " ticks"],
        ticks: tuple[int, int],
        ends: tuple[Means, Means],
        cells: Int[np.ndarray, " cells"],
    ) -> Means:
        """The sum of shares times values, from the first of the `ticks` and up to the second."""
        (low, high), middle = ticks, sum(ticks) // 2
        if middle == low:
            return shares[low] * ends[0]
        exact, along = at(middle, cells), (middle - low) / (high - low)
        error = self._error((1 - along) * ends[0] + along * ends[1], exact)
        missed = error * np.sqrt(shares[low:high].sum()) > self.grid.precision
        total = np.zeros_like(exact)
        for half, (left, right) in zip(
            pairwise((low, middle, high)), pairwise((ends[0], exact, ends[1])), strict=True
        ):
            own = shares[slice(*half)]
            later = own @ np.arange(len(own)) / len(own)
            part = (own.sum() - later) * left + later * right
            if missed.any():
                finer = left[missed], right[missed]
                part[missed] = self._integral(at, shares, half, finer, cells[missed])
            total += part
        return total

    def _error(
        self, guess: Complex[np.ndarray, "*n p p"], exact: Complex[np.ndarray, "*n p p"]
    ) -> Float[np.ndarray, "*n"]:
        """The worst entry's, relative to the power that the data has with the spectrum in it."""
        scale = np.sqrt(np.maximum(diagonal(exact), self.grid.level))
        return np.max(np.abs(guess - exact) / (scale[..., :, None] * scale[..., None, :]), (-1, -2))
