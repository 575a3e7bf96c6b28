"""The file that tlittenberg/glass reads with `--psd`.

Its A and E are ours. It scales the data's DFT by √T/N, so that `E|d|² = S/2`, and takes
`χ² = 2 Σ |d|²/C`: C is half of the one-sided S. It passes the rows through a natural cubic spline.
"""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline

from lisanoise_psd._errors import InputError
from lisanoise_psd.exports.frequency_grid import check_no_nan, check_tdi, grid_for
from lisanoise_psd.exports.spline_tables import Frequencies, Matrices, Splining
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.significance import TOLERATED_BIAS

_LOGGER = logging.getLogger(__name__)
_FIRST_POINTS = 1000
_MAX_HALVINGS = 34  # of an interval: to 2e-14 Hz at a null, which floats still resolve
_PRECISION = 1e-4  # relative, midway between rows
_ROWS_PER_STEP = 16  # at this spacing, five rows stand at each edge of a line's narrowest step


def write(
    fit: FitState,
    path: Path,
    *,
    f: Any = None,
    outside: str = "refuse",
    basis: str = "AE",
    t: float | None = None,
) -> None:
    """`f SnA SnE` with no header, in fractional frequency squared per Hz."""
    check_tdi(fit, "GLASS")
    check_no_nan(outside, "GLASS")
    if basis != "AE":
        raise InputError(
            f"GLASS's --psd holds only A and E, not {basis}. Leave out --basis (basis=)."
        )

    def halved(fit: FitState, frequency: Frequencies) -> Matrices:
        spectrum = Evaluator(fit, basis="AE", units="fractional", t=t).spectrum(frequency)
        return spectrum.real * np.eye(2) / 2

    splining = Splining(fit, halved, "natural")
    grid = grid_for(fit, _resolving(splining) if f is None else f, outside)
    frequency = grid.frequency
    if len(frequency) < 2 or not np.all(np.diff(frequency) > 0) or np.isinf(frequency[-1]):
        raise InputError("GLASS needs two or more frequencies, ascending. Give such a row as f.")
    if f is None:
        values = splining.table(grid, definite=False)
        if len(_zeros(frequency, values)):
            values = splining.table(grid)
    else:
        # These may be the very frequencies of GLASS's data, so the values are left as they are.
        values = grid.evaluate(splining.exact)
        _warn_between_rows(splining, frequency, values)
    _LOGGER.warning(
        "This file is for tlittenberg/glass with --channels 2, on data within %g to %g Hz. "
        "At commit 03c6135, GLASS does not invert what --psd reads, so it reports an SNR of 0, and "
        "its wavelet mode ignores --psd. The nsgs-analysis-center fork scales its data otherwise",
        frequency[0],
        frequency[-1],
    )
    np.savetxt(path, np.column_stack([frequency, values[:, 0, 0], values[:, 1, 1]]), "%.16e")


def _resolving(splining: Splining) -> Frequencies:
    """Rows at each jump of a line, and then wherever the spline still misses the fit."""
    band, smooth = splining.fit.frequency_range, splining.without_lines()
    frequency = np.geomspace(*band, _FIRST_POINTS)
    if len(edges := splining.line_edges):
        narrowest = min(np.diff(line.edges).min() for line in splining.fit.lines)
        step = narrowest / _ROWS_PER_STEP
        # On one lattice, since rows that almost coincide would make the spline ill-conditioned.
        added = step * np.unique((edges / step).round()[:, None] + np.arange(-2, 3))
        frequency = np.union1d(frequency, added[(added > band[0]) & (added < band[1])])
    for _ in range(_MAX_HALVINGS):
        middle = (frequency[1:] + frequency[:-1]) / 2
        values = smooth.exact(frequency)
        coarse = np.abs(smooth.ratios(frequency, values, middle) - 1).max(1) > _PRECISION
        coarse[np.searchsorted(frequency, _zeros(frequency, values)) - 1] = True
        if not coarse.any():
            break
        frequency = np.union1d(frequency, middle[coarse])
    return frequency


def _zeros(frequency: Frequencies, values: Matrices) -> Float[np.ndarray, " zeros"]:
    """Where GLASS's spline of A or of E changes sign."""
    curves = CubicSpline(frequency, np.einsum("fii->fi", values), bc_type="natural")
    return np.concatenate(list(curves.roots(extrapolate=False)))


def _warn_between_rows(splining: Splining, frequency: Frequencies, values: Matrices) -> None:
    zeros = _zeros(frequency, values)
    missed = splining.share_missed(frequency, values)
    if len(zeros) or missed > TOLERATED_BIAS:
        _LOGGER.warning(
            "Between these rows, GLASS's spline is over %g%% off in %.1f%% of the band%s. Unless "
            "they are its data's own frequencies, leave the grid to the export",
            100 * TOLERATED_BIAS,
            100 * missed,
            f", and falls below zero near {zeros.min():g} Hz" if len(zeros) else "",
        )
