"""Noise that other blocks of a global fit account for, as each cell of the data expects it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from lisanoise_psd._amounts import SINGLE_ROUNDING
from lisanoise_psd._errors import InputError
from lisanoise_psd._memo import Memo
from lisanoise_psd.instrument.cell_means import CellGrid, cell_means
from lisanoise_psd.instrument.spectrum import Checked, as_spectrum, matrices_in
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import Interval, outside
from lisanoise_psd.series.matrices import diagonal, interpolated, sandwich
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.conventions import SUSPECT
from lisanoise_psd.wishart.cells import BlockCells
from lisanoise_psd.wishart.exposure import Exposure
from lisanoise_psd.wishart.timed_bins import TimedBins

NAME = "known"
_OTHER_BASIS = 100  # times the data's T: at low frequency, A and Z are far louder than that


@dataclass(frozen=True)
class Known:
    """The known noise's mean in each cell, whitened as the data is."""

    time: Float[np.ndarray, " nt"]  # s
    frequency: Float[np.ndarray, " nf"]  # Hz
    sizes: Int[np.ndarray, " nf"]  # the Fourier frequencies in each cell
    matrices: Complex[np.ndarray, "nt nf p p"]
    source: Checked | None = None  # what they are the means of, unless they were given as arrays

    def ratio(self, band: Interval, before: float, after: float) -> float:
        """Its power in a `band` at one time over that at another, in seconds; 1 if not known."""
        if not self.source:
            return 1.0
        frequency = self.frequency[~outside(self.frequency, [band])]
        first, second = (self.source.spectrum(frequency, t=t) for t in (before, after))
        return float(diagonal(second).sum() + 1e-150) / float(diagonal(first).sum() + 1e-150)

    def beside(self, bins: TimedBins) -> TimedBins:
        """The `bins`, with this noise in each of their cells."""
        rows = self.matrices[_nearest(self.time, bins.time)]
        return replace(bins, known=rows[:, _nearest(self.frequency, bins.cells.frequency)])

    def whitened(
        self, frequency: Float[np.ndarray, " wide"], time: Float[np.ndarray, " blocks"]
    ) -> Complex[np.ndarray, "blocks wide p p"]:
        """The mean in wider cells, each of which takes the cells that are nearest to it."""
        rows = self.matrices[_nearest(self.time, time)]
        used, starts = np.unique(_nearest(frequency, self.frequency), return_index=True)
        sums = np.add.reduceat(rows * self.sizes[:, None, None], starts, 1)
        means = sums / np.add.reduceat(self.sizes, starts)[:, None, None]
        return interpolated(frequency, frequency[used], means)


class KnownReader:
    """Takes in `known` for the refits of one fit."""

    def __init__(
        self,
        state: FitState,
        fourier: Float[np.ndarray, " fine"],
        prepared_frequency: Float[np.ndarray, " nf"],
        warn: Callable[[str], None],
    ) -> None:
        """`fourier` are a block's frequencies, and `prepared_frequency` those of `prepare`."""
        if not state.model.takes_known:
            raise InputError(
                f"known is given, but {state.hypothesis} is the whole of the noise, and has no "
                'parts to leave to others. Fit the hypothesis "budget", or leave known out.'
            )
        self._state, self._fourier, self._prepared = state, fourier, prepared_frequency
        self._warn, self._gains = warn, Memo[tuple[np.ndarray]]()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_gains": Memo()}

    def on_cells(
        self,
        given: Any,
        stated: Sequence[Channels],
        starts: Int[np.ndarray, " runs"],
        parts: Sequence[tuple[BlockCells, Exposure]],
    ) -> Known:
        """Return what the user has `given`, in the cells of each segment's blocks.

        Args:
            stated: the channels that it is in, unless it says otherwise: the first of these in
                which its level is not absurd.
            starts: the first Fourier frequency of each run that may be a cell.
        """
        grid = self._grid(starts, parts)
        readings = []
        for channels in stated:
            readings.append(white := self._means(given, channels, grid))
            if _absurdity(white, grid.level) == 0:
                break
        else:
            white, channels = readings[0], stated[0]
        self._check_matrices(white, grid)
        self._check_level(white, grid.level, channels)
        self._check_basis(given, channels, grid, white)
        values, vectors = np.linalg.eigh(white)
        positive = (vectors * values.clip(0)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
        source = as_spectrum(NAME, given, channels) if _is_spectrum(given) else None
        return Known(grid.time, grid.frequency, np.diff(grid.runs)[:, 0], positive, source)

    def _grid(
        self, starts: Int[np.ndarray, " runs"], parts: Sequence[tuple[BlockCells, Exposure]]
    ) -> CellGrid:
        state, (cells, exposures) = self._state, zip(*parts, strict=True)
        frequency = np.concatenate([each.frequency for each in cells])
        run = np.searchsorted(self._fourier[starts], frequency * (1 + 1e-12), "right") - 1
        run, first = np.unique(run, return_index=True)
        spans, shares = (
            np.concatenate([getattr(each, name) for each in exposures])
            for name in ("spans", "shares")
        )
        seen, bins = state.observation, state.bins
        filled = bins.count > 0
        return CellGrid(
            fourier=self._fourier,
            runs=np.column_stack([starts, np.append(starts[1:], len(self._fourier))])[run],
            frequency=frequency[first],
            time=seen.t0 + seen.dt * np.concatenate([each.centre for each in cells]),
            exposure=Exposure(spans, shares),
            channels=state.channels,
            whitening=self._whitening,
            moving=state.orbits is not None,
            level=float(np.median(diagonal(bins.total[filled]) / bins.count[filled, None])),
            precision=sum(float(each.count.sum()) for each in cells) ** -0.5,
        )

    def _whitening(
        self, frequency: Float[np.ndarray, " n"], t: float
    ) -> Complex[np.ndarray, "n p p"]:
        design, geometry = self._state.design, self._state.geometry
        assert design and geometry
        arms = geometry.at(t)
        key = arms, hash(frequency.tobytes())
        return self._gains.get(key, lambda: (np.linalg.inv(design.at(arms).root(frequency)),))[0]

    def _means(
        self, given: Any, stated: Channels, grid: CellGrid
    ) -> Complex[np.ndarray, "nt nf p p"]:
        if _is_spectrum(given):
            spectrum = as_spectrum(NAME, given, stated)
            spectrum.check_covers(tuple(grid.frequency[[0, -1]]), tuple(grid.time[[0, -1]]))
            self._warn_of_ends(spectrum, grid)
            return cell_means(spectrum, grid)
        values, stated = matrices_in(NAME, given, stated, self._prepared)
        seen, matrix = self._state.observation, (stated.size,) * 2
        n_fourier, on_cells = seen.n_samples // 2 + 1, (len(self._prepared), *matrix)
        if values.shape == (n_fourier, *matrix):
            return cell_means(Checked(NAME, partial(self._in_bins, values), stated), grid)
        if values.shape not in (on_cells, (1, *on_cells), (len(grid.time), *on_cells)):
            raise InputError(
                f"known has shape {values.shape}. Give {(n_fourier, *matrix)}, on the residual's "
                f"rfft grid; {on_cells} or {(len(grid.time), *on_cells)}, on the cells of prepare; "
                "or a function of f, or of f and t."
            )
        # These are the cells' means already. With gaps, a cell's frequency is not quite its middle.
        same = len(self._prepared) == len(grid.frequency)
        frequency = grid.frequency if same else self._prepared
        gains = np.array([self._whitening(frequency, t) for t in grid.time.tolist()])
        with np.errstate(invalid="ignore"):
            white = sandwich(gains @ stated.mixing(grid.channels), values.reshape(-1, *on_cells))
            return interpolated(grid.frequency, frequency, white)

    def _in_bins(
        self, values: Inexact[np.ndarray, "rfft q q"], f: Float[np.ndarray, " n"], _: float | None
    ) -> Inexact[np.ndarray, "n q q"]:
        """Matrices on the record's Fourier grid, averaged over a block's wider bins around `f`."""
        seen, (low, high) = self._state.observation, self._state.frequency_range
        duration, width = seen.n_samples * seen.dt, seen.n_samples * seen.n_blocks / seen.n_spanned
        first, last = math.ceil(low * duration - 1e-6), math.floor(high * duration + 1e-6)
        start, total = f * duration + (1 - width) / 2, 0
        for offset in range(math.ceil(width) + 1):
            index = np.floor(start).astype(int) + offset
            overlap = (np.minimum(index + 1, start + width) - np.maximum(index, start)).clip(0)
            total = total + overlap[:, None, None] * values[index.clip(first, last)]
        return np.asarray(total) / width

    def _warn_of_ends(self, spectrum: Checked, grid: CellGrid) -> None:
        if spectrum.timing:
            (first, last), times = spectrum.timing.span, grid.exposure.times
            beyond = grid.exposure.shares * ((times < first) | (times > last))
            if beyond.sum(1).max() > grid.precision:
                self._warn(
                    f"known follows time only from t = {first:.15g} to {last:.15g} s. For the rest "
                    "of the data it is held as it is at those times."
                )

    def _check_matrices(self, white: Complex[np.ndarray, "nt nf p p"], grid: CellGrid) -> None:
        wrong = ~np.isfinite(white).all((0, 2, 3))
        flaws = np.zeros(white.shape[:2]) if wrong.any() else _flaw(white)
        for block in np.flatnonzero(flaws.max(1) > TOLERATED_BIAS).tolist():
            root = np.linalg.inv(self._whitening(grid.frequency, grid.time[block]))
            own = sandwich(root, white[block])
            wrong |= (flaws[block] > TOLERATED_BIAS) & (
                _flaw(own) > SINGLE_ROUNDING * np.abs(own).max((1, 2))
            )
        if wrong.any():
            raise InputError(
                f"known is no spectral matrix at {grid.frequency[wrong][0]:g} Hz. Give finite, "
                "Hermitian matrices with no negative eigenvalue, throughout the fitted band."
            )

    def _check_level(
        self, white: Complex[np.ndarray, "nt nf p p"], level: float, stated: Channels
    ) -> None:
        remedy = f"Give a one-sided spectral matrix in the residual's units, {stated.units}."
        if (side := _absurdity(white, level)) > 0:
            raise InputError(f"known is over {SUSPECT:.0e} times as loud as the data. {remedy}")
        if side < 0:
            self._warn(f"known is over {SUSPECT:.0e} times too quiet to have any effect. {remedy}")

    def _check_basis(
        self, given: Any, stated: Channels, grid: CellGrid, white: Complex[np.ndarray, "nt nf p p"]
    ) -> None:
        """Refuse matrices that far exceed the data's T, but would not in the other basis."""

        def loudness(matrices: Complex[np.ndarray, "nt nf p p"]) -> float:
            return float(np.quantile(diagonal(matrices)[..., -1], 0.9)) / grid.level

        if loudness(white) < _OTHER_BASIS:
            return
        for basis in set(stated.bases) - {stated.basis}:
            other = self._means(given, replace(stated, basis=basis), grid)
            if loudness(other) < loudness(white) / _OTHER_BASIS:
                raise InputError(
                    f"known is read in the basis {stated.basis}, but only in {basis} is it as "
                    f'quiet in T as the data. Give it in {stated.basis}, or give basis="{basis}".'
                )


def _is_spectrum(given: Any) -> bool:
    return hasattr(given, "spectrum") or callable(given)


def _absurdity(white: Complex[np.ndarray, "nt nf p p"], level: float) -> int:
    """1 if the matrices are absurdly loud, −1 if absurdly quiet, and else 0, as for zeros."""
    power = diagonal(white) / level
    return int(power[..., 0].max() > SUSPECT) - int(0 < power.max() < 1 / SUSPECT)


def _flaw(matrices: Complex[np.ndarray, "*n p p"]) -> Float[np.ndarray, "*n"]:
    """How far each is from Hermitian, or from positive."""
    skew = np.abs(matrices - matrices.conj().swapaxes(-1, -2)).max((-1, -2))
    return np.maximum(skew, -np.linalg.eigvalsh(matrices)[..., 0])


def _nearest(
    nodes: Float[np.ndarray, " nodes"], x: Float[np.ndarray, " n"]
) -> Int[np.ndarray, " n"]:
    return np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x)
