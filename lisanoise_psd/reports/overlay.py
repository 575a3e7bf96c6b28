"""Fits that are shown together: their labels, their common band, and their curves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Complex, Float

from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import in_order, serial_blas
from lisanoise_psd.evaluation.truth import Reference, common_basis
from lisanoise_psd.inference.posterior import BAND_DRAWS, BAND_QUANTILES, quantiles
from lisanoise_psd.results.display import plotted_frequencies
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.simultaneous import draws_needed
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import complex_coherence, sandwich
from lisanoise_psd.series.significance import LEVEL, MIN_COUNT
from lisanoise_psd.tdi.conventions import Units, rotation

MAX_FITS = 8  # as many as there are colours that everyone can tell apart
POINTS = 240  # frequencies on a drawn curve
SURE_LEVEL = 1 - LEVEL  # the level of a simultaneous band that says where a curve is not zero
MESH = 64  # points along each axis of a surface, and on a curve for which there are many


@dataclass(frozen=True)
class Curves:
    """One fit's estimate, then the lower and upper edge of its 90% band."""

    matrix: Complex[np.ndarray, "3 nf p p"]  # in the overlay's basis
    coherence: dict[str, Float[np.ndarray, "3 nf p p"]]  # magnitudes, by basis


class Overlay:
    """In the first fit's units and, where a fit follows time, in the middle of its data.

    They are shown in XYZ or, if any of them lacks T, in AE.
    """

    def __init__(
        self,
        fits: Mapping[str, FitState],
        reference: Reference | None,
        failures: Mapping[str, str] | None = None,
    ) -> None:
        self.fits, self.reference = dict(fits), reference
        self.failures = dict(failures or {})  # why a hypothesis has no fit
        self.band, self.basis = common_band(fits), common_basis(fits.values())
        self.coherence_bases = ("XYZ", "AET") if self.basis == "XYZ" else ("AE",)
        self.units: Units = "Hz" if next(iter(fits.values())).units == "Hz" else "fractional"
        # The last of the fullest fits: what the others are held against.
        self.baseline = max(
            reversed(self.fits), key=lambda label: self.fits[label].model.complexity
        )
        evolving = (label for label in (self.baseline, *fits) if fits[label].recipe.evolving)
        self.timed = next(evolving, self.baseline)  # the one that is shown through time

    @cached_property
    def budget(self) -> str | None:
        """The label of the first fit that the report can draw link by link."""
        from lisanoise_psd.models.budget.summary import has_budget  # which loads pandas

        return next((k for k, f in self.fits.items() if has_budget(f)), None)

    @cached_property
    def frequency(self) -> Float[np.ndarray, " nf"]:
        """In Hz."""
        return plotted_frequencies(self.fits[self.baseline], self.band, POINTS)

    @cached_property
    def curves(self) -> dict[str, Curves]:
        """By label."""
        self.frequency  # noqa: B018 (made once, before the threads need it)
        with serial_blas():
            return dict(
                zip(self.fits, in_order(self._curves, list(self.fits.values())), strict=True)
            )

    @cached_property
    def truth(self) -> Complex[np.ndarray, "nf p p"] | None:
        """The reference's matrix."""
        fit = self.fits[self.baseline]
        if self.reference is None:
            return None
        return self.reference.spectrum(self.frequency, fit, units=self.units, basis=self.basis)

    @cached_property
    def surely_coherent(self) -> Bool[np.ndarray, "nf p p"] | None:
        """Where the baseline's coherences between A, E and any T are not zero, if it can tell."""
        fit = self.fits[self.baseline]
        if fit.n_draws < draws_needed(SURE_LEVEL):
            return None
        evaluator = replace(self.evaluator(fit), basis=self.coherence_bases[-1])
        return evaluator.coherence_band(self.frequency, SURE_LEVEL, simultaneous=True)[0] > 0

    def welch(self) -> tuple[Float[np.ndarray, " n"], Complex[np.ndarray, "n p p"]]:
        """The baseline's block periodograms, averaged in bins while whitened."""
        fit = self.fits[self.baseline]
        bins = max((segment.bins for segment in fit.segments), key=lambda b: b.count.sum())
        needed = MIN_COUNT * bins.total.shape[-1]
        group = np.unique(np.cumsum(bins.count) // needed, return_index=True)[1]
        count = np.add.reduceat(bins.count, group)
        keep = count > 0
        frequency = np.add.reduceat(bins.count * bins.frequency, group)[keep] / count[keep]
        mean = np.add.reduceat(bins.total, group)[keep] / count[keep, None, None]
        if (posterior := fit.posterior).steady is not posterior:  # from its mean curves to mid-way
            then = posterior.during(((sum(fit.time_range) / 2, 1.0),)).central_root(frequency)
            mean = sandwich(then @ np.linalg.inv(posterior.steady.central_root(frequency)), mean)
        return frequency, self.evaluator(fit).coloured(frequency, mean)

    def evaluator(self, fit: FitState, t: float | None = None) -> Evaluator:
        """Gives the common basis and units."""
        return Evaluator(fit, self.basis, self.units, sum(fit.time_range) / 2 if t is None else t)

    def coherence_in(
        self, matrices: Complex[np.ndarray, "*n p p"], basis: str
    ) -> Float[np.ndarray, "*n p p"]:
        """The magnitudes, of matrices in the common basis."""
        if basis != self.basis:
            turn = rotation(self.basis, basis)
            matrices = np.einsum("ia,jb,...ab->...ij", turn, turn, matrices, optimize=True)
        return np.abs(complex_coherence(matrices))

    def _curves(self, fit: FitState) -> Curves:
        def quantities(matrices: Complex[np.ndarray, "n nf p p"]) -> np.ndarray:
            coherences = (self.coherence_in(matrices, basis) for basis in self.coherence_bases)
            return np.stack([matrices.real, matrices.imag, *coherences], 2)

        evaluator = self.evaluator(fit)
        estimate = quantities(evaluator.spectrum(self.frequency)[None])
        edges = np.concatenate(
            [
                quantiles(
                    quantities(evaluator.over_draws(part, BAND_DRAWS, lambda draws: draws)),
                    BAND_QUANTILES[1:],
                )
                for part in np.array_split(self.frequency, len(self.frequency) // 64 + 1)
            ],
            axis=1,
        )
        real, imag, *coherences = np.moveaxis(np.concatenate([estimate, edges]), 2, 0)
        return Curves(real + 1j * imag, dict(zip(self.coherence_bases, coherences, strict=True)))


def common_band(fits: Mapping[str, FitState]) -> Interval:
    """The frequencies, in Hz, that all of the fits cover. They must be of TDI."""
    for label, fit in fits.items():
        if fit.units is None:
            raise InputError(
                f"{label} is a fit of a plain series, whose units and channels are unknown. "
                "Compare fits of TDI, or overlay it with its plot method."
            )
    lows, highs = zip(*(fit.frequency_range for fit in fits.values()), strict=True)
    if max(lows) >= min(highs):
        bands = "; ".join(
            "{} has {:g} to {:g} Hz".format(k, *f.frequency_range) for k, f in fits.items()
        )
        raise InputError(f"The fits have no band in common: {bands}. Fit them on one band.")
    return max(lows), min(highs)
