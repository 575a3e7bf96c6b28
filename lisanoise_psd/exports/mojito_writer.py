"""The group `noise_estimates` of a Mojito L1 file."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import DAY
from lisanoise_psd._errors import InputError
from lisanoise_psd._files import new_hdf5
from lisanoise_psd.exports.frequency_grid import Grid, check_tdi, described, grid_for
from lisanoise_psd.exports.spline_tables import Splining
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState, package_versions
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.tdi.conventions import rotate_spectrum
from lisanoise_psd.tdi.layouts.mojito import write_sampling

_LOGGER = logging.getLogger(__name__)
_SIZES = [1000 * 2**doublings for doublings in range(7)]  # of the default grid
_MAX_MATRICES = 2**19  # on a default grid beyond the first: 150 MB
_FEW, _MOST = 0.01, 0.5  # shares of the band that a spline misses
_LOWEST = 1e-5  # Hz: where published files, and the scripts that read them, begin


def write(fit: FitState, path: Path, *, f: Any = None, outside: str = "refuse") -> None:
    """XYZ and AET in Hz²/Hz, on a logarithmic grid, with a row for each time.

    The values stay positive definite when a reader passes them to SciPy's `CubicSpline`.
    """
    check_tdi(fit, "The Mojito format")
    if fit.channels.size < 3:
        raise InputError(
            "The Mojito format holds XYZ and AET, and this fit has only A and E, without T. "
            "Use another format, such as hdf5, or fit all three channels."
        )
    times, step = _times(fit)
    middle = _splining(fit, times[len(times) // 2])
    grid = grid_for(fit, _default_frequencies(middle, len(times)) if f is None else f, outside)
    frequency = grid.frequency
    low, high, size = frequency[0], frequency[-1], len(frequency)
    if not (0 < low < high and np.allclose(frequency, np.geomspace(low, high, size), 1e-9, 0)):
        raise InputError("The Mojito format has a logarithmic grid. Give np.geomspace(...) as f.")
    can_spline = _judge(middle, grid)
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
            splining = _splining(fit, t)
            matrices = splining.table(grid) if can_spline else grid.evaluate(splining.exact)
            aet[row] = matrices
            rotated = rotate_spectrum(matrices, "AET", "XYZ")
            xyz[row] = (rotated + rotated.conj().swapaxes(1, 2)) / 2


def _splining(fit: FitState, t: float) -> Splining:
    return Splining(
        fit, lambda fit, f: Evaluator(fit, basis="AET", units="Hz", t=t).spectrum(f), "not-a-knot"
    )


def _default_frequencies(splining: Splining, n_rows: int) -> Float[np.ndarray, " nf"]:
    """The coarsest grid whose spline follows the fit, or the finest that keeps the file small."""
    for size in _SIZES:
        frequency = np.geomspace(*splining.fit.frequency_range, size)
        if 2 * size * n_rows > _MAX_MATRICES:
            break
        values = splining.table(grid_for(splining.fit, frequency, "refuse"))
        if splining.share_missed(frequency, values) <= _FEW:
            break
    return frequency


def _judge(splining: Splining, grid: Grid) -> bool:
    """Warn of what a reader's spline will get wrong, and say whether the grid can carry one."""
    frequency, smooth = grid.frequency, splining.without_lines()
    if grid.outside == "nan" and not grid.inside.all():
        _LOGGER.warning("Scripts that spline a Mojito file refuse NaN. Use --outside hold for them")
        return False
    if smooth.share_missed(frequency, smooth.table(grid)) > _MOST:
        _LOGGER.warning(
            "%d points are too few to spline: they are the fit's own values, and between them a "
            "spline will be wrong and may not be positive definite. Give more points",
            len(frequency),
        )
        return False
    values = splining.table(grid)
    if (missed := splining.share_missed(frequency, values)) > _FEW:
        _LOGGER.warning(
            "A spline through these %d points is over %g%% off in %.1f%% of the band, beside nulls "
            "and lines. More points narrow that",
            len(frequency),
            100 * TOLERATED_BIAS,
            100 * missed,
        )
    edges = splining.line_edges.clip(frequency[0], frequency[-1])
    steps = ((edges[1:] + edges[:-1]) / 2)[np.diff(edges) > 0]
    if (
        len(steps)
        and (peak := splining.ratios(frequency, values, steps).min()) < 1 - TOLERATED_BIAS
    ):
        _LOGGER.warning(
            "The Mojito grid keeps the lines' power but spreads it, so that a peak falls to %.2g "
            "of its height. More points sharpen them",
            peak,
        )
    nyquist = 0.5 / splining.fit.observation.dt
    if frequency[0] > _LOWEST * (1 + 1e-9) or frequency[-1] < nyquist * (1 - 1e-9):
        _LOGGER.warning(
            "The file spans %g to %g Hz, and a script that splines it gets nonsense beyond that. "
            "To span more, give --f-min 1e-5 --f-max 1 --points 16000 --outside hold",
            frequency[0],
            frequency[-1],
        )
    return True


def _times(fit: FitState) -> tuple[Float[np.ndarray, " rows"], float]:
    """The middle of each segment; with one segment and moving arms, of each day."""
    start, stop = fit.spans[0][0], fit.spans[-1][1]
    if len(fit.spans) > 1:
        n_rows = round((stop - start) / np.median(np.diff(fit.spans)))
    else:
        n_rows = max(round((stop - start) / DAY), 2) if fit.follows_time else 1
    step = (stop - start) / n_rows
    return start + step * (np.arange(n_rows) + 0.5), step
