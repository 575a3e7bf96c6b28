"""A loader, a hypothesis and an exporter that another package adds to lisanoise-psd."""

from pathlib import Path
from typing import Any

import numpy as np

import lisanoise_psd as lp


def load_raw(path: Path, **options: Any) -> lp.TDI | None:
    """Rows of X, Y and Z in Hz, as bare float64. Any other file is left to the next loader."""
    if path.suffix != ".f64":
        return None
    if "dt" not in options:
        raise lp.InputError(f"{path} does not say how it is sampled. Give --dt.")
    return lp.TDI(np.memmap(path, "<f8", "r").reshape(-1, 3), options["dt"], "Hz")


def coarse(recipe: lp.Recipe) -> lp.Hypothesis:
    """Between H1 and H2: twelve B-splines in each cross-term."""
    return lp.Hypothesis(n_cross_basis=12, diagonal_design=False)


def write_asd(fit: lp.Fit, path: Path, *, basis: str = "XYZ") -> None:
    """Amplitude spectral densities. `path` is a scratch file, which is renamed on success."""
    f = np.geomspace(*fit.frequency_range, 500)
    power = np.einsum("fjj->fj", fit.spectrum(f, basis=basis)).real
    np.savetxt(path, np.column_stack([f, np.sqrt(power)]), header=" ".join(["f", *basis]))
