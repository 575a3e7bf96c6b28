"""Tables of a fit for a reader that passes them through a cubic spline.

Such a spline rings at a line, and falls below zero at a null however fine the table is. But at each
frequency it is a weighted mean of four B-spline coefficients, so it is positive definite everywhere
if they are (de Boor, A Practical Guide to Splines: the convex hull property). A reader that
interpolates the values of that spline gets the same spline back.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Inexact
from scipy.interpolate import BSpline, make_interp_spline

from lisanoise_psd.exports.frequency_grid import DEAF, Grid
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.series.significance import TOLERATED_BIAS

Frequencies = Float[np.ndarray, " nf"]  # Hz
Matrices = Inexact[np.ndarray, "nf p p"]

_LEAST = 0.5  # of the fit, for a coefficient in any combination of channels
_ROUNDING = 4 * np.finfo(float).eps
_RINGING = 3.0 ** -np.abs(np.arange(-60, 61))  # a spline's falls by 2 + √3 from knot to knot


@dataclass(frozen=True)
class Splining:
    """The matrices that a reader takes from a fit, and how its spline ends."""

    fit: FitState
    view: Callable[[FitState, Frequencies], Matrices]
    ends: str  # "not-a-knot" or "natural"

    @property
    def line_edges(self) -> Frequencies:
        """Where the fit jumps."""
        edges = np.concatenate([[], *(line.edges for line in self.fit.lines)])
        return np.unique(edges.clip(*self.fit.frequency_range))

    def without_lines(self) -> "Splining":
        """The same, for the smooth part of the fit."""
        return replace(self, fit=replace(self.fit, lines=()))

    def exact(self, frequency: Frequencies) -> Matrices:
        """The fit's own matrices, in its band."""
        return self.view(self.fit, frequency)

    def spline(self, frequency: Frequencies, values: Matrices) -> BSpline:
        """What the reader makes of a table."""
        if len(frequency) < 4 and self.ends == "not-a-knot":
            return make_interp_spline(frequency, values, len(frequency) - 1)
        return make_interp_spline(frequency, values, bc_type=self.ends)

    def table(self, grid: Grid, definite: bool = True) -> Matrices:
        """The fit's own values, but for lines, which are spread so that they do not ring.

        With `definite`, the rows beside nulls are raised until the spline is positive definite.
        """
        frequency = grid.frequency
        held = replace(grid, outside="hold").evaluate(self.without_lines().exact)
        spline = self.spline(frequency, held)
        knots, degree = spline.t, spline.k
        # Each coefficient stands for a cell, which is as wide as its B-spline's integral.
        cells = np.lib.stride_tricks.sliding_window_view(knots, degree + 1).mean(1)
        places = np.interp((cells[1:] + cells[:-1]) / 2, frequency, np.arange(len(frequency)))
        nearest = places.round().astype(int)

        added = self._lines_in(cells)
        if grid.outside == "ignore":
            kept = frequency[grid.inside]
            deaf = (knots[: -degree - 1] >= kept.max(initial=0)) | (
                knots[degree + 1 :] <= kept.min(initial=np.inf)
            )
            deaf[[0, -1]] = ~grid.inside[[0, -1]]
            added[deaf] += (DEAF - 1) * held[nearest[deaf]]
        if definite:
            coefficients = spline.c + added
            least = _LEAST * held[nearest] + _rounding(cells, coefficients)
            added += _shortfall(coefficients, least)
        return held + BSpline(knots, (added + added.conj().swapaxes(1, 2)) / 2, degree)(frequency)

    def ratios(
        self, frequency: Frequencies, values: Matrices, probes: Float[np.ndarray, " probes"]
    ) -> Float[np.ndarray, "probes p"]:
        """The eigenvalues of the reader's matrix over the fit's, ascending."""
        root = np.linalg.cholesky(self.exact(probes))
        found = self.spline(frequency, values)(probes)
        return np.linalg.eigvalsh(sandwich(np.linalg.inv(root), found))

    def share_missed(self, frequency: Frequencies, values: Matrices) -> float:
        """Of the fitted Fourier frequencies in the table's span, those beyond the tolerance."""
        cuts = np.unique(frequency.clip(*self.fit.frequency_range))
        probes, width = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
        width *= outside(probes, self.fit.excised)
        if not width.any():
            return 0.0
        error = np.abs(self.ratios(frequency, values, probes) - 1).max(1)
        return float(np.average(error > TOLERATED_BIAS, weights=width))

    def _lines_in(self, cells: Float[np.ndarray, " edges"]) -> Matrices:
        """The lines' mean density in each cell, so that their power survives any grid."""
        edges = self.line_edges
        cuts = np.union1d(edges, cells)
        cuts = cuts[(cuts >= cells[0]) & (cuts <= cells[-1])]
        middle, width = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
        on_line = np.zeros(len(middle), bool)
        for line in self.fit.lines:
            extent = line.edges[[0, -1]].clip(*self.fit.frequency_range)
            on_line[slice(*np.searchsorted(middle, extent))] = True
        middle, width = middle[on_line], width[on_line]
        excess = self.exact(middle) - self.without_lines().exact(middle)
        power = np.zeros((len(cells) - 1, *excess.shape[1:]), excess.dtype)
        np.add.at(power, np.searchsorted(cells, middle) - 1, width[:, None, None] * excess)
        return power / np.diff(cells)[:, None, None]


def _rounding(cells: Float[np.ndarray, " edges"], coefficients: Matrices) -> Matrices:
    """What a reader may lose of each coefficient, by rounding the values and their frequencies."""
    size = np.linalg.norm(coefficients, axis=(1, 2))
    slope = np.linalg.norm(np.gradient(coefficients, axis=0), axis=(1, 2)) / np.diff(cells)
    reach = len(_RINGING) // 2
    lost = _ROUNDING * np.convolve(size + cells[1:] * slope, _RINGING)[reach:-reach]
    return lost[:, None, None] * np.eye(coefficients.shape[-1])


def _shortfall(matrices: Matrices, least: Matrices) -> Matrices:
    """What raises `matrices` to `least`, in just those combinations of channels that are lower."""
    root = np.linalg.cholesky(least)
    ratio, vectors = np.linalg.eigh(sandwich(np.linalg.inv(root), matrices))
    missing = (root @ vectors) * np.sqrt(np.maximum(1 - ratio, 0))[:, None]
    return missing @ missing.conj().swapaxes(1, 2)
