"""The reference against which fits are scored."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError, prefixed
from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.references.noise_model import NoiseModel
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.tdi.arms import Geometry, describe_arms
from lisanoise_psd.tdi.conventions import Basis, Units
from lisanoise_psd.tdi.orbits import arms_at, mean_arms

_LOGGER = logging.getLogger(__name__)
_ARM_TOLERANCE = 1e-3  # relative; a reference further from the data's arms gets a warning
_ARM_SIGMAS = 3.0


def common_basis(fits: Iterable[FitState]) -> Basis:
    """That in which fits of TDI are scored and shown together: XYZ, unless one of them lacks T."""
    return "XYZ" if all(fit.channels.size == 3 for fit in fits) else "AE"


@dataclass(frozen=True)
class Reference:
    """A noise model that is taken as the truth, and the builder that evaluates it."""

    model: NoiseModel
    builder: Literal["analytic", "segwo"] = "analytic"

    def spectrum(
        self,
        frequency: Float[np.ndarray, " nf"],
        fit: FitState,
        t: float | None = None,
        units: str | None = None,
        basis: Basis | None = None,
    ) -> Complex[np.ndarray, "nf p p"]:
        """The true matrix at time `t`: by default mid-way, in the basis and units of `fit`."""
        model = replace(self.model, arms=self.arms(fit, t), orbits=None)
        wanted: Units = "Hz" if (units or fit.units) == "Hz" else "fractional"
        basis, t = basis or common_basis([fit]), sum(fit.time_range) / 2 if t is None else t
        return model.spectrum(frequency, basis=basis, units=wanted, builder=self.builder, t=t)

    def arms(self, fit: FitState, t: float | None) -> tuple[float, ...]:
        """The model's own or, if those are fixed and the data's move, the data's."""
        orbits = self.model.orbits or fit.orbits
        if orbits is None:
            return self.model.arms
        return arms_at(orbits, sum(fit.time_range) / 2 if t is None else t)

    def check(self, band: Interval, geometry: Geometry | None, seen: Observation) -> None:
        """Refuse a model that does not span the data, and warn of one for another instrument."""
        model = self.model
        if model.orbits:
            with prefixed("The reference"):
                model = replace(
                    model, arms=mean_arms(model.orbits, seen.t0, seen.time(seen.n_samples))
                )
        elif geometry and geometry.orbits:
            _LOGGER.info("The reference has no orbits, so it takes the data's moving arms")
            model = replace(model, arms=geometry.arms)
        if model.filters == "discrete" and band[1] > model.fs / 2:
            raise InputError(
                f"The reference's discrete filters end at {model.fs / 2:g} Hz, below f_max = "
                f"{band[1]:g} Hz. Set its fs to the simulator's rate, or lower f_max."
            )
        tolerance = _ARM_TOLERANCE
        if geometry and geometry.blur:  # as A and E alone leave arms that they have found
            tolerance = max(tolerance, _ARM_SIGMAS * geometry.error)
        if geometry and (
            geometry.generation != model.generation
            or not np.allclose(geometry.arms, model.arms, rtol=tolerance, atol=0)
        ):
            _LOGGER.warning(
                "The reference is TDI %g with arms of %s, but the data is TDI %g with arms of %s. "
                "The scores include that difference: give a reference that matches.",
                *(model.generation, describe_arms(model.arms)),
                *(geometry.generation, describe_arms(geometry.arms)),
            )
