"""Fits that are shown together: their labels, their common band, and their curves."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import in_order, serial_blas
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.pspline.posterior import quantiles
from lisanoise_psd.results.display import plotted_frequencies
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import complex_coherence
from lisanoise_psd.tdi.conventions import XYZ_TO_AET, Units, rotate_spectrum

MAX_FITS = 8  # as many as there are colours that everyone can tell apart
_POINTS = 240
_DRAWS = 300  # for a drawn band, whose edges are then good to 4% of its width
_TAILS = [0.05, 0.95]
_WELCH_COUNT = 24  # periodograms, at least, in a point


@dataclass(frozen=True)
class Curves:
    """One fit's estimate, then the lower and upper edge of its 90% band."""

    matrix: Complex[np.ndarray, "3 nf 3 3"]  # XYZ
    coherence: dict[str, Float[np.ndarray, "3 nf 3 3"]]  # magnitudes, by basis


class Overlay:
    """In the first fit's units and, where a fit follows time, in the middle of its data."""

    def __init__(self, fits: Mapping[str, FitState], reference: Reference | None) -> None:
        self.fits, self.reference = dict(fits), reference
        self.band = common_band(fits)
        self.units: Units = "Hz" if next(iter(fits.values())).units == "Hz" else "fractional"
        # The last of the fullest fits: what the others are held against.
        self.baseline = max(
            reversed(self.fits), key=lambda label: self.fits[label].model.complexity
        )

    @cached_property
    def frequency(self) -> Float[np.ndarray, " nf"]:
        """In Hz."""
        return plotted_frequencies(self.fits[self.baseline], self.band, _POINTS)

    @cached_property
    def curves(self) -> dict[str, Curves]:
        """By label."""
        self.frequency  # noqa: B018 (made once, before the threads need it)
        with serial_blas():
            return dict(
                zip(self.fits, in_order(self._curves, list(self.fits.values())), strict=True)
            )

    @cached_property
    def truth(self) -> Complex[np.ndarray, "nf 3 3"] | None:
        """The reference's XYZ matrix."""
        fit = self.fits[self.baseline]
        if self.reference is None:
            return None
        return self.reference.spectrum(self.frequency, fit, units=self.units)

    def welch(self) -> tuple[Float[np.ndarray, " n"], Complex[np.ndarray, "n 3 3"]]:
        """The baseline's block periodograms, averaged in bins while whitened, in XYZ."""
        fit = self.fits[self.baseline]
        bins = max((segment.bins for segment in fit.segments), key=lambda b: b.count.sum())
        group = np.unique(np.cumsum(bins.count) // _WELCH_COUNT, return_index=True)[1]
        count = np.add.reduceat(bins.count, group)
        keep = count > 0
        frequency = np.add.reduceat(bins.count * bins.frequency, group)[keep] / count[keep]
        mean = np.add.reduceat(bins.total, group)[keep] / count[keep, None, None]
        return frequency, self.evaluator(fit).coloured(frequency, mean)

    def evaluator(self, fit: FitState, t: float | None = None) -> Evaluator:
        """Gives XYZ in the common units."""
        return Evaluator(fit, "XYZ", self.units, sum(fit.time_range) / 2 if t is None else t)

    def _curves(self, fit: FitState) -> Curves:
        def quantities(xyz: Complex[np.ndarray, "n nf 3 3"]) -> np.ndarray:
            aet = np.einsum("ia,jb,nfab->nfij", XYZ_TO_AET, XYZ_TO_AET, xyz, optimize=True)
            return np.stack(
                [xyz.real, xyz.imag, *(np.abs(complex_coherence(m)) for m in (xyz, aet))], 2
            )

        evaluator = self.evaluator(fit)
        estimate = quantities(evaluator.spectrum(self.frequency)[None])
        edges = np.concatenate(
            [
                quantiles(
                    quantities(evaluator.over_draws(part, _DRAWS, lambda draws: draws)), _TAILS
                )
                for part in np.array_split(self.frequency, len(self.frequency) // 64 + 1)
            ],
            axis=1,
        )
        real, imag, xyz, aet = np.moveaxis(np.concatenate([estimate, edges]), 2, 0)
        return Curves(real + 1j * imag, {"XYZ": xyz, "AET": aet})


def coherence_in(xyz: Complex[np.ndarray, "nf 3 3"], basis: str) -> Float[np.ndarray, "nf 3 3"]:
    """The coherences' magnitudes."""
    return np.abs(complex_coherence(rotate_spectrum(xyz, "XYZ", basis)))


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
