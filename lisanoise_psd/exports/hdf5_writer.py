"""Plain HDF5: the matrix, its band, its inverse and its draws."""

from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._files import new_hdf5
from lisanoise_psd.exports.frequency_grid import described, grid_for, spectrum_and_band
from lisanoise_psd.inference.posterior import BAND_LEVEL
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import outside as outside_of
from lisanoise_psd.tdi.conventions import Basis, Units


def write(
    fit: FitState,
    path: Path,
    *,
    f: Any = None,
    outside: str = "refuse",
    draws: int = 0,
    basis: Basis | None = None,
    units: Units | None = None,
    t: float | None = None,
) -> None:
    """Complex matrices, shaped (nf, p, p)."""
    grid = grid_for(fit, f, outside)
    view: dict[str, Any] = {"basis": basis, "units": units, "t": t}
    spectrum, lower, upper = spectrum_and_band(fit, grid, **view)
    # A smaller component is singular, at least in places.
    known = np.isfinite(spectrum).all((1, 2)) & (fit.component in (None, "instrument"))
    inverse, log_determinant = np.full_like(spectrum, np.nan), np.full(len(spectrum), np.nan)
    inverse[known] = np.linalg.inv(spectrum[known])
    log_determinant[known] = np.linalg.slogdet(spectrum[known])[1]
    arrays = {
        "frequency": grid.frequency,
        "in_band": grid.inside,
        "excised": ~outside_of(grid.frequency, fit.excised),
        "spectrum": spectrum,
        "lower": lower,
        "upper": upper,
        "inverse": inverse,
        "log_determinant": log_determinant,
    }
    if draws:
        arrays["draws"] = grid.evaluate(lambda f: Evaluator(fit, **view).draws(f, draws))
    with new_hdf5(path) as file:
        file.attrs.update(described(fit, basis, units, t), format="lisanoise-psd export")
        file.attrs.update(level=BAND_LEVEL, outside=outside)
        file.update(arrays)
