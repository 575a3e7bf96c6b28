"""The reference against which fits are scored."""

import logging
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.hypotheses.result import Fit
from lisanoise_psd.references.noise_model import NoiseModel
from lisanoise_psd.references.nulls import Interval
from lisanoise_psd.tdi.arms import Geometry, describe_arms

_LOGGER = logging.getLogger(__name__)
_ARM_TOLERANCE = 1e-3  # relative; a reference further from the data's arms gets a warning


@dataclass(frozen=True)
class Reference:
    """A noise model that is taken as the truth, and the builder that evaluates it."""

    model: NoiseModel
    builder: Literal["analytic", "segwo"] = "analytic"

    def spectrum(
        self, frequency: Float[np.ndarray, " nf"], fit: Fit
    ) -> Complex[np.ndarray, "nf 3 3"]:
        """The true XYZ matrix, in the units of `fit`."""
        units: Literal["Hz", "fractional"] = "Hz" if fit.units == "Hz" else "fractional"
        return self.model.spectrum(frequency, units=units, builder=self.builder)

    def check(self, band: Interval, geometry: Geometry | None) -> None:
        """Refuse a model that does not span `band`, and warn of one for another instrument."""
        model = self.model
        if model.filters == "discrete" and band[1] > model.fs / 2:
            raise InputError(
                f"The reference's discrete filters end at {model.fs / 2:g} Hz, below f_max = "
                f"{band[1]:g} Hz. Set its fs to the simulator's rate, or lower f_max."
            )
        if geometry and (
            geometry.generation != model.generation
            or not np.allclose(geometry.arms, model.arms, rtol=_ARM_TOLERANCE, atol=0)
        ):
            _LOGGER.warning(
                "The reference is TDI %g with arms of %s, but the data is TDI %g with arms of %s. "
                "The scores include that difference: give a reference that matches.",
                *(model.generation, describe_arms(model.arms)),
                *(geometry.generation, describe_arms(geometry.arms)),
            )
