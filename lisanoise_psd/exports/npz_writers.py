"""`.npz` files of the arrays that LISA Analysis Tools and enchilada take."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._errors import InputError, check_integer, check_number
from lisanoise_psd.exports.frequency_grid import (
    MAX_FREQUENCIES,
    Grid,
    check_no_nan,
    check_tdi,
    described,
    grid_for,
)
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.matrices import definite, diagonal
from lisanoise_psd.tdi.conventions import Basis, Units

_LOGGER = logging.getLogger(__name__)


def write_lisatools(
    fit: FitState,
    path: Path,
    *,
    f: Any = None,
    n_samples: int | None = None,
    dt: float | None = None,
    outside: str | None = None,
    draws: int = 0,
    basis: Basis | None = None,
    t: float | None = None,
) -> None:
    """`f` and `S`, for `SensitivityMatrix(f, S)`: real, fractional and shaped (p, p, nf).

    With `n_samples` or `dt`, `f` is the whole `rfft` grid of that record, as for enchilada.
    """
    check_tdi(fit, "LISA Analysis Tools")
    if n_samples is None and dt is None:
        if f is None:
            _LOGGER.warning(
                "LISA Analysis Tools does not interpolate, so its data must be on this file's "
                "frequencies. For the data's Fourier grid, give --fourier (n_samples=)"
            )
        grid = grid_for(fit, f, outside or "refuse")
    elif f is None:
        grid = grid_for(fit, np.fft.rfftfreq(*_sampling(fit, n_samples, dt)), outside or "hold")
    else:
        raise InputError(
            "A Fourier grid and other frequencies are both given. Leave out --fourier, "
            "--n-samples and --dt, or --f-min, --f-max and --points (f=)."
        )
    arrays = _matrices(fit, grid, "S", draws, basis=basis, units="fractional", t=t)
    _LOGGER.warning(
        "Only the real part is written, as LISA Analysis Tools mishandles a complex one"
    )
    _save(
        path,
        grid,
        {name: a.real for name, a in arrays.items()},
        described(fit, basis, "fractional", t),
    )


def write_enchilada(
    fit: FitState,
    path: Path,
    *,
    n_samples: int | None = None,
    dt: float | None = None,
    outside: str = "hold",
    draws: int = 0,
    basis: Basis | None = None,
    units: Units | None = None,
    t: float | None = None,
) -> None:
    """`covariance`, which is `(Tobs / 2) S` shaped (p, p, nf) on the whole `rfft` grid of a record.

    That record is the fitted one, unless `n_samples` and `dt` describe another. enchilada takes
    only positive definite matrices, so a singular component gets a floor at the level of rounding.
    """
    check_tdi(fit, "enchilada")
    check_no_nan(outside, "enchilada")
    size, dt = _sampling(fit, n_samples, dt)
    grid = grid_for(fit, np.fft.rfftfreq(size, dt), outside)
    arrays = _matrices(fit, grid, "covariance", draws, basis=basis, units=units, t=t)
    for values in arrays.values():
        values *= size * dt / 2
        values.imag[..., [0, -1] if size % 2 == 0 else [0]] = 0.0  # those coefficients are real
    if fit.component not in (None, "instrument"):
        whole = Evaluator(replace(fit, component=None), basis, units, t)
        power = diagonal(grid.evaluate(whole.spectrum)).sum(-1) * (size * dt / 2)
        for name, values in arrays.items():
            arrays[name] = np.moveaxis(definite(np.moveaxis(values, -1, -3), power), -3, -1)
    _save(path, grid, arrays, described(fit, basis, units, t) | {"dt": dt, "n_samples": size})


def _sampling(fit: FitState, n_samples: int | None, dt: float | None) -> tuple[int, float]:
    """A record's length and its step in seconds, each by default the fitted record's."""
    seen = fit.observation
    size = seen.n_samples if n_samples is None else n_samples
    return (
        check_integer("n_samples", size, 2, 2 * MAX_FREQUENCIES - 2),
        check_number("dt", seen.dt if dt is None else dt, 0, exclusive=True, unit="s"),
    )


def _matrices(
    fit: FitState, grid: Grid, name: str, draws: int, **view: Any
) -> dict[str, np.ndarray]:
    arrays = {name: grid.evaluate(lambda f: Evaluator(fit, **view).spectrum(f))}
    if draws:
        arrays["draws"] = grid.evaluate(lambda f: Evaluator(fit, **view).draws(f, draws))
    return {key: np.moveaxis(values, -3, -1) for key, values in arrays.items()}


def _save(path: Path, grid: Grid, arrays: dict[str, Any], facts: dict[str, Any]) -> None:
    with path.open("wb") as file:
        np.savez(file, f=grid.frequency, in_band=grid.inside, **arrays, **facts)
