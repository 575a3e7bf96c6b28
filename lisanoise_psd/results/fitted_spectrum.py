"""A fit as a `Spectrum`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex

from lisanoise_psd.instrument.spectrum import Timing
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import Interval


@dataclass(frozen=True)
class FittedSpectrum:
    """The estimate of a fit, or one of its draws."""

    state: FitState
    draw: int | None = None  # its place in the chains

    def __str__(self) -> str:
        return f"the {self.state.hypothesis} fit of {self.state.observation.name}"

    @property
    def frequency_range(self) -> Interval:
        """The fitted band, in Hz."""
        return self.state.frequency_range

    @property
    def units(self) -> str | None:
        """The input's; None if it was not TDI."""
        return self.state.units

    @property
    def timing(self) -> Timing | None:
        """The fit jumps at its steps, and turns at the centres of its segments."""
        if not self.state.follows_time:
            return None
        centres = [segment.centre for segment in self.state.segments]
        breaks = sorted([*self.state.posterior.steps, *centres * (len(centres) > 1)])
        return Timing(self.state.time_range, tuple(breaks))

    def spectrum(
        self,
        f: Any,
        *,
        t: float | None = None,
        basis: str | None = None,
        units: str | None = None,
        component: str | None = None,
    ) -> Complex[np.ndarray, "*f p p"]:
        """The matrices, with the arguments of `Fit.spectrum`."""
        evaluator = Evaluator(self.state.of(component), basis, units, t)
        return evaluator.spectrum(f) if self.draw is None else evaluator.draw(f, self.draw)
