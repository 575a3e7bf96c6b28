"""The reference against which fits are scored."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._amounts import EXAMINED
from lisanoise_psd._errors import InputError, prefixed
from lisanoise_psd.estimates.noise_table import NoiseTable
from lisanoise_psd.instrument.noise_model import NoiseModel
from lisanoise_psd.instrument.spectrum import Spectrum, as_spectrum
from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import Interval, outside
from lisanoise_psd.series.matrices import complex_coherence
from lisanoise_psd.series.significance import LIKELY
from lisanoise_psd.tdi.arms import ARM_TOLERANCE, Geometry, describe_arms
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.conventions import LASER_FREQUENCY, Basis
from lisanoise_psd.tdi.orbits import arms_at, mean_arms

_LOGGER = logging.getLogger(__name__)
_NAME = "The reference"
_TDI = Channels(3, "XYZ", "Hz", LASER_FREQUENCY)  # for questions that no channels bear on


def common_basis(fits: Iterable[FitState]) -> Basis:
    """That in which fits of TDI are scored and shown together: XYZ, unless one of them lacks T."""
    return "XYZ" if all(fit.channels.size == 3 for fit in fits) else "AE"


@dataclass(frozen=True)
class Reference:
    """A spectrum that is taken as the truth and, for a noise model, the builder to use."""

    model: Spectrum
    builder: Literal["analytic", "segwo"] = "analytic"

    @property
    def follows_time(self) -> bool:
        """Whether the truth changes."""
        return as_spectrum(_NAME, self.model, _TDI).timing is not None

    def spectrum(
        self,
        frequency: Float[np.ndarray, " nf"],
        fit: FitState,
        t: float | None = None,
        units: str | None = None,
        basis: Basis | None = None,
    ) -> Complex[np.ndarray, "nf p p"]:
        """The true matrix at time `t`: by default mid-way, in the basis and units of `fit`."""
        given: Any = self.model
        t = sum(fit.time_range) / 2 if t is None else t
        if isinstance(given, NoiseModel):
            model = replace(given, arms=_arms(given, fit, t), orbits=None)
            given = partial(model.spectrum, builder=self.builder)
        shown = fit.channels.asked(basis or common_basis([fit]), units)
        return as_spectrum(_NAME, given, shown).spectrum(frequency, t=t, basis=shown.basis)

    def nulls(self, fit: FitState, t: float | None) -> tuple[tuple[float, ...], float] | None:
        """The arms and the generation that place its nulls; None if it does not know them."""
        model = self.model
        if isinstance(model, NoiseTable):
            arms = model.arms(sum(fit.time_range) / 2 if t is None else t)
            return (arms, model.generation) if arms and model.generation else None
        return (_arms(model, fit, t), model.generation) if isinstance(model, NoiseModel) else None

    def unknown(self, fit: FitState, t: float | None) -> list[Interval]:
        """The bands, in Hz, that a table does not resolve."""
        t = sum(fit.time_range) / 2 if t is None else t
        return self.model.excised(t) if isinstance(self.model, NoiseTable) else []

    def check(
        self, band: Interval, geometry: Geometry | None, seen: Observation, basis: Basis
    ) -> None:
        """Refuse a model that does not span the data, and warn of one for another instrument."""
        model = self.model
        if not isinstance(model, NoiseModel):
            as_spectrum(_NAME, model, _TDI).check_covers(band, (seen.t0, seen.time(seen.n_samples)))
            if isinstance(model, NoiseTable):
                _check_table(model, band, geometry, basis)
            return
        if model.orbits:
            with prefixed(_NAME):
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
        tolerance = ARM_TOLERANCE
        if geometry and geometry.blur:  # as A and E alone leave arms that they have found
            tolerance = max(tolerance, LIKELY * geometry.error)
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


def _check_table(
    table: NoiseTable, band: Interval, geometry: Geometry | None, basis: Basis
) -> None:
    frequency = np.geomspace(*band, EXAMINED)
    frequency = frequency[outside(frequency, table.excised())]
    matrices = table.spectrum(frequency, basis=basis if basis == "AE" else "AET")
    if not len(frequency) or np.any(np.linalg.eigvalsh(complex_coherence(matrices)) <= 0):
        raise InputError(
            f"{table.name} is too coarse or too rough to interpolate in the fit's band, or is not "
            "positive definite there. Give a smooth estimate of the whole noise."
        )
    if geometry and table.generation not in (None, geometry.generation):
        raise InputError(
            f"{table.name} has the nulls of TDI {table.generation:g}, and the data is TDI "
            f"{geometry.generation:g}. Give an estimate of the data's generation."
        )
    if lacking := {"none": "cross-terms", "real": "imaginary parts"}.get(table.cross_terms):
        _LOGGER.warning("%s has no %s, and the scores take them as zero.", table.name, lacking)


def _arms(model: NoiseModel, fit: FitState, t: float | None) -> tuple[float, ...]:
    """The model's own or, if those are fixed and the data's move, the data's."""
    orbits = model.orbits or fit.orbits
    if orbits is None:
        return model.arms
    return arms_at(orbits, sum(fit.time_range) / 2 if t is None else t)
