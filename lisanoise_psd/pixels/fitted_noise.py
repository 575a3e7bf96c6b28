"""A fit's smooth spectrum and its lines, at any time and at any frequency up to Nyquist."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.instrument.nulls import null_frequencies
from lisanoise_psd.instrument.spectrum import Timing
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.fitted_spectrum import FittedSpectrum
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.wishart.line_profiles import add_lines


@dataclass(frozen=True)
class FittedNoise:
    """In A, E and any T, where the quiet channel keeps its precision, and the input's units.

    Its matrices come in stacks: the whole noise and then, if one is asked for, a component.
    """

    state: FitState
    component: str | None = None
    draw: int | None = None  # in place of the estimate

    @property
    def moving(self) -> bool:
        """Whether the nulls move."""
        return bool(self.state.design and self.state.orbits)

    @property
    def timing(self) -> Timing | None:
        """When the spectrum jumps or turns; None if it is constant."""
        return FittedSpectrum(self.state).timing

    def nulls(self, t: float | None) -> Float[np.ndarray, " nulls"]:
        """In Hz, up to a little above the band."""
        geometry, top = self.state.geometry, 1.1 * self.state.frequency_range[1]
        if not (self.state.design and geometry):
            return np.zeros(0)
        return null_frequencies(geometry.at(t), geometry.generation, top)

    def smooth(
        self, frequency: Float[np.ndarray, " nf"], t: float | None
    ) -> Complex[np.ndarray, "nf stack p p"]:
        """Outside the band, the whitened matrix stays as it is at the band's edge."""
        state, band = self.state, self.state.frequency_range
        beyond = (frequency < band[0]) | (frequency > band[1])
        if not (beyond.any() and state.design and state.geometry):
            return self._fitted(self._parts, frequency.clip(*band), t)
        inside = self._fitted(self._parts, frequency[~beyond], t)
        edges = self._fitted(
            [replace(part, design=None) for part in self._parts], np.array(band), t
        )
        root = state.design.at(state.geometry.at(t)).root(frequency[beyond])
        values = np.empty((len(frequency), *inside.shape[1:]), complex)
        values[~beyond] = inside
        values[beyond] = sandwich(root[:, None], edges[(frequency[beyond] > band[1]).astype(int)])
        return values

    def lines(
        self, frequency: Float[np.ndarray, " nf"], t: float | None
    ) -> Complex[np.ndarray, "nf stack p p"]:
        """What the lines add, at frequencies in the band."""
        state, size = self.state, self.state.channels.size
        drawn = None if self.draw is None or state.n_draws == 1 else np.array([self.draw])
        nothing = np.zeros((1, len(frequency), size, size), complex)
        whitened = add_lines(nothing, state.lines, frequency, drawn)[0]
        coloured = Evaluator(state, state.channels.basis, t=t).coloured(frequency, whitened)
        counted = [part.component in (None, "lines") for part in self._parts]
        return coloured[:, None] * np.array(counted)[:, None, None]

    @cached_property
    def _parts(self) -> list[FitState]:
        whole = replace(self.state, lines=())
        vars(whole)["arm_errors"] = self.state.arm_errors  # it is slow to make, and has no lines
        return [whole, whole.of(self.component)] if self.component else [whole]

    def _fitted(
        self, parts: list[FitState], frequency: Float[np.ndarray, " nf"], t: float | None
    ) -> Complex[np.ndarray, "nf stack p p"]:
        spectra = (FittedSpectrum(part, self.draw) for part in parts)
        basis = self.state.channels.basis
        return np.stack([each.spectrum(frequency, t=t, basis=basis) for each in spectra], 1)
