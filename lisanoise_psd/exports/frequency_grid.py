"""A fit on a consumer's frequencies, which may reach beyond its band."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from lisanoise_psd._errors import InputError, check_choice, in_unit
from lisanoise_psd.inference.posterior import BAND_LEVEL
from lisanoise_psd.results.display import plotted_frequencies
from lisanoise_psd.results.evaluator import Evaluator, in_band
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.conventions import as_frequencies

_LOGGER = logging.getLogger(__name__)
MAX_FREQUENCIES = 2**26  # 10 GB of matrices
_DEFAULT_POINTS = 2000
DEAF = 1e12  # times the noise at the band's edge
_FILLS = {
    "refuse": "",
    "hold": "the matrix at the band's edge",
    "ignore": f"{DEAF:.0e} times the matrix at the band's edge, and so no weight",
    "nan": "NaN",
}


@dataclass(frozen=True)
class Grid:
    """Frequencies, and what stands at those outside the band."""

    frequency: Float[np.ndarray, " nf"]  # Hz
    inside: Bool[np.ndarray, " nf"]
    band: tuple[float, float]
    outside: str

    def evaluate(
        self, function: Callable[[Float[np.ndarray, " n"]], Inexact[np.ndarray, "*draws n p p"]]
    ) -> Inexact[np.ndarray, "*draws nf p p"]:
        """Apply `function` to the frequencies in the band and to its edges, and fill the rest."""
        distinct, index = np.unique(self.frequency.clip(*self.band), return_inverse=True)
        values = np.asarray(function(distinct))[..., index, :, :]
        values[..., ~self.inside, :, :] *= {"ignore": DEAF, "nan": np.nan}.get(self.outside, 1.0)
        return values


def grid_for(fit: FitState, f: Any, outside: str) -> Grid:
    """By default, points that span the band and resolve its nulls and lines."""
    check_choice("outside", outside, _FILLS)
    band = fit.frequency_range
    frequency = (
        plotted_frequencies(fit, band, _DEFAULT_POINTS, None) if f is None else as_frequencies(f)
    )
    if (
        frequency.ndim != 1
        or not 0 < len(frequency) <= MAX_FREQUENCIES
        or not np.all(frequency >= 0)
    ):
        raise InputError(
            f"f has shape {frequency.shape}, or a value that is no frequency. "
            f"Give a row of up to {MAX_FREQUENCIES:,} of them, in Hz."
        )
    inside = in_band(frequency, band)
    if not inside.all():
        n_outside = f"{np.sum(~inside):,} of the {len(inside):,} frequencies"
        if outside == "refuse":
            raise InputError(
                f"{n_outside} lie outside the fitted band, {band[0]:g} to {band[1]:g} Hz. "
                "Narrow them, or say what to put there with --outside hold or ignore."
            )
        _LOGGER.warning("%s lie outside the fitted band, and get %s", n_outside, _FILLS[outside])
    return Grid(frequency, inside, band, outside)


def check_no_nan(outside: str, consumer: str) -> None:
    """Refuse to fill with NaN."""
    if outside == "nan":
        raise InputError(
            f"{consumer} needs a matrix at every frequency. Use --outside hold or ignore."
        )


def spectrum_and_band(
    fit: FitState, grid: Grid, **view: Any
) -> tuple[Complex[np.ndarray, "nf p p"], ...]:
    """The estimate, then the lower and the upper edge of its credible band."""
    spectrum = grid.evaluate(lambda f: Evaluator(fit, **view).spectrum(f))
    lower, upper = grid.evaluate(lambda f: np.array(Evaluator(fit, **view).band(f, BAND_LEVEL)))
    return spectrum, lower, upper


def check_tdi(fit: FitState, consumer: str) -> None:
    """Refuse a fit of a plain series."""
    if fit.units is None:
        raise InputError(
            f"{consumer} needs a fit of TDI, and this is of a series. Use hdf5 or csv."
        )


def described(
    fit: FitState, basis: str | None, units: str | None, t: float | None
) -> dict[str, Any]:
    """What a reader of any export needs to be told."""
    facts = {
        "hypothesis": fit.hypothesis,
        "f_min": fit.frequency_range[0],
        "f_max": fit.frequency_range[1],
    }
    facts |= {"approximate": fit.diagnostics.approximate, "converged": fit.diagnostics.converged}
    if fit.component:
        facts["component"] = fit.component
    if fit.units:
        facts |= {"basis": fit.channels.asked(basis).basis, "units": units or fit.units}
    return facts | ({} if t is None else {"t": in_unit("t", t, "s")})
