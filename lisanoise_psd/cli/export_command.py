"""The work of `export`."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._errors import InputError, check_number
from lisanoise_psd.api.fit import load_fit

_LOGGER = logging.getLogger(__name__)
_POINTS = 1000


def export_file(
    file: Path,
    out: Path,
    kind: str | None,
    overwrite: bool,
    f_min: float | None,
    f_max: float | None,
    points: int | None,
    fourier: bool,
    **options: Any,
) -> None:
    """Export a saved fit. Any of the grid's three options makes it a logarithmic one."""
    fit = load_fit(file)
    given = {name: value for name, value in options.items() if value is not None}
    if fourier:
        if kind not in ("lisatools", "enchilada"):
            raise InputError("--fourier is for --format lisatools or enchilada. Leave it out.")
        given.setdefault("n_samples", fit.provenance["input"]["n_samples"])
    if (f_min, f_max, points) != (None, None, None):
        low, high = (
            check_number(name, edge if value is None else value, 0, exclusive=True)
            for name, value, edge in zip(
                ("f_min", "f_max"), (f_min, f_max), fit.frequency_range, strict=True
            )
        )
        if low >= high:
            raise InputError(
                f"f_min is {low:g} Hz and f_max is {high:g} Hz. Put f_min below f_max."
            )
        given["f"] = np.geomspace(low, high, points or _POINTS)
    fit.export(out, kind, overwrite=overwrite, **given)
    _LOGGER.info("Wrote %s", out)
