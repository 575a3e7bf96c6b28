"""Text tables: the layout of GLASS's own noise output, and CSV."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd.exports.frequency_grid import check_tdi, grid_for, spectrum_and_band
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.conventions import Basis, Units

_LOGGER = logging.getLogger(__name__)
# By basis: the rows and columns that are written, and what is not.
_GLASS_ENTRIES = {
    "XYZ": ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2], "the imaginary parts"),
    "AET": ([0, 1], [0, 1], "T and the cross-terms"),
    "AE": ([0, 1], [0, 1], "the cross-terms"),
}


def write_glass(
    fit: FitState,
    path: Path,
    *,
    f: Any = None,
    outside: str = "refuse",
    basis: Basis | None = None,
    t: float | None = None,
) -> None:
    """`f C00 C11 C22 C01 C02 C12` for XYZ, or `f SnA SnE` for AET and AE: real and fractional."""
    check_tdi(fit, "GLASS")
    grid = grid_for(fit, f, outside)
    spectrum = grid.evaluate(
        lambda f: Evaluator(fit, basis=basis, units="fractional", t=t).spectrum(f)
    )
    rows, columns, left_out = _GLASS_ENTRIES[basis or fit.channels.bases[0]]
    _LOGGER.warning(
        "This layout has no room for %s, which are left out. GLASS writes it but does not "
        "read it: for its --psd, use the format glass-psd",
        left_out,
    )
    np.savetxt(path, np.column_stack([grid.frequency, spectrum[:, rows, columns].real]), "%.16e")


def write_csv(
    fit: FitState,
    path: Path,
    *,
    f: Any = None,
    outside: str = "refuse",
    basis: Basis | None = None,
    units: Units | None = None,
    t: float | None = None,
) -> None:
    """A column for each of the matrix's p² real numbers, then for the edges of their bands."""
    grid = grid_for(fit, f, outside)
    view: dict[str, Any] = {"basis": basis, "units": units, "t": t}
    spectrum, lower, upper = spectrum_and_band(fit, grid, **view)
    n_channels = spectrum.shape[-1]
    names = [name if fit.units else f"_{name}" for name in fit.channels.asked(basis).names]
    columns = {"frequency": grid.frequency}
    for suffix, matrices in (("", spectrum), ("_lower", lower), ("_upper", upper)):
        for i, j in zip(*np.triu_indices(n_channels), strict=True):
            name, entry = f"S_{(names[i] + names[j]).lstrip('_')}", matrices[:, i, j]
            parts = {"": entry.real} if i == j else {"_real": entry.real, "_imag": entry.imag}
            columns |= {name + part + suffix: values for part, values in parts.items()}
    columns["in_band"] = grid.inside
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.17g", ",", header=",".join(columns), comments="")
