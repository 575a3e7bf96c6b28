"""The group `noise_estimates` of a Mojito L1 file."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd._files import new_hdf5
from lisanoise_psd.exports.grid import check_tdi, described, grid_for
from lisanoise_psd.hypotheses.result import Fit
from lisanoise_psd.hypotheses.state import package_versions
from lisanoise_psd.tdi.conventions import rotate_spectrum
from lisanoise_psd.tdi.layouts.mojito import write_sampling

_LOGGER = logging.getLogger(__name__)
_POINTS = 1000
_DAY = 86_400.0  # s


def write(fit: Fit, path: Path, *, f: Any = None, outside: str = "refuse") -> None:
    """XYZ and AET in Hz²/Hz, on a logarithmic grid, with a row for each time."""
    check_tdi(fit, "The Mojito format")
    grid = grid_for(fit, np.geomspace(*fit.frequency_range, _POINTS) if f is None else f, outside)
    frequency = grid.frequency
    low, high, size = frequency[0], frequency[-1], len(frequency)
    if not (0 < low < high and np.allclose(frequency, np.geomspace(low, high, size), 1e-9, 0)):
        raise InputError("The Mojito format has a logarithmic grid. Give np.geomspace(...) as f.")
    if len(fit._state.lines):
        _LOGGER.warning("The Mojito grid is too coarse for lines: it samples them where it falls")
    times, step = _times(fit)
    with new_hdf5(path) as file:
        file.attrs.update(
            pipeline_name="lisanoise-psd",
            lolipops_version=f"lisanoise-psd {package_versions()['lisanoise-psd']}",
            laser_frequency=fit.provenance["input"]["laser_frequency"],
        )
        group = file.create_group("noise_estimates")
        group.attrs.update(described(fit, None, "Hz", None), outside=outside)
        del group.attrs["basis"]
        write_sampling(group, times[0], step, len(times))
        group.create_group("log_frequency_sampling").attrs.update(fmin=low, fmax=high, size=size)
        xyz, aet = (
            group.create_dataset(n, (len(times), size, 3, 3), complex) for n in ("XYZ", "AET")
        )
        for row, t in enumerate(times):
            aet[row] = matrices = grid.evaluate(
                lambda f, t=t: fit.spectrum(f, basis="AET", units="Hz", t=t)  # type: ignore[misc]
            )
            rotated = rotate_spectrum(matrices, "AET", "XYZ")
            xyz[row] = (rotated + rotated.conj().swapaxes(1, 2)) / 2


def _times(fit: Fit) -> tuple[Float[np.ndarray, " rows"], float]:
    """The middle of each segment; with one segment and moving arms, of each day."""
    start, stop = fit.segments[0][0], fit.segments[-1][1]
    if len(fit.segments) > 1:
        n_rows = round((stop - start) / np.median(np.diff(fit.segments)))
    else:
        n_rows = max(round((stop - start) / _DAY), 2) if fit._state.follows_time else 1
    step = (stop - start) / n_rows
    return start + step * (np.arange(n_rows) + 0.5), step
