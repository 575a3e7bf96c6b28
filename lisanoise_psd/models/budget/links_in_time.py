"""How an evolving budget changes: its links drift."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.inference.normal_factor import NormalFactor, at_mode
from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.models.budget.drift_data import DriftData, DriftProblem
from lisanoise_psd.models.budget.drift_search import find_drift
from lisanoise_psd.models.budget.steady_density import SteadyDensity
from lisanoise_psd.models.evolving.alternation import Change, Fitter, InTime
from lisanoise_psd.series.significance import LEVEL
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.change_search import find_changes
from lisanoise_psd.wishart.timed_bins import TimedBins


@dataclass(frozen=True)
class LinksInTime(InTime):
    """A drift would mislead the choice of the steady terms, so it is taken out before that."""

    mean: SteadyDensity

    def first(self, fit: Fitter, constant: Callable[[], SteadyDensity]) -> Self:
        """Fit a provisional budget or, if the noise jumps, the mean of one for each stretch.

        In all of the data at once, a jump would pass for a modulated sky, or for a merger.
        """
        bins = self.bins
        if not bins.exposure.jumps:
            return replace(self, mean=self.provisional(bins))
        stretches, count = bins.exposure.stretches, bins.cells.count.sum(1)
        longest = self.provisional(bins.alone(stretches[np.argmax(stretches @ count)]))
        matrices = np.zeros(bins.cells.total.shape, complex)
        for blocks in stretches:
            mode = longest.given(bins.alone(blocks)).mode
            # One gain for the whole stretch, so that any modulation of the sky stays in the data.
            matrices[blocks] = DriftData(bins, longest.data.parts, mode).matrices[blocks].mean(0)
        mean, roots = map(np.linalg.cholesky, (np.average(matrices, 0, count), matrices))
        return replace(self, mean=longest.given(bins.transform(mean @ np.linalg.inv(roots))))

    def provisional(self, bins: Cells) -> SteadyDensity:
        """With only the terms that no drift would ask for."""
        return self.mean.data.given(bins).provisional()

    @property
    def root(self) -> Complex[np.ndarray, "cells p p"]:
        """Of the budget's mean over time."""
        return self._data.mean_root

    def learned(self, earlier: Change | None, steps: Sequence[float]) -> Change | None:
        """None unless a step is known, or the steady budget misses a change."""
        change = find_drift(self._data, steps) if steps or self.p_value(None) < LEVEL else None
        # A large drift is far from the search's Gaussian, which can leave a link no power.
        return change and change._replace(amplitudes=self.factors(change)[0].means)

    def factors(self, change: Change) -> list[NormalFactor]:
        """The links are coupled, so there is one."""
        patterns = change.terms.time.means(self.bins.exposure)
        return [at_mode(DriftProblem(self._data.bands, change.terms, patterns), change.amplitudes)]

    def without(self, change: Change, n_parameters: float) -> Cells:
        """These keep their cells, for the sky."""
        return self._data.without(self._drifts(change))

    def steadied(self, change: Change, n_parameters: float, without: Cells) -> Cells:
        """The sky's modulation and any known noise go too."""
        return self._data.steadied(self._drifts(change), n_parameters)

    def warn(self) -> None:
        """As a steady budget would."""
        self.mean.warned()

    def p_value(self, change: Change | None) -> float:
        """In the bands of the drift's likelihood."""
        bands = self._data.bands
        return find_changes(bands.white(change and self._drifts(change)), bands.sums.count).p_value

    def posterior(self, change: Change, mean: list[Draws], changes: list[Draws]) -> BudgetPosterior:
        """The drift's amplitudes are its second factor."""
        steady = self.mean.posterior(mean, change.terms.time.steps)
        return replace(steady, factors=[*steady.factors, *changes], drift=change.terms)

    @cached_property
    def _data(self) -> DriftData:
        has_cells = isinstance(self.mean.data.bins, TimedBins)  # a saved fit keeps none
        mean = self.mean if has_cells else self.mean.given(self.bins)
        return DriftData(self.bins, mean.data.parts, mean.mode)

    def _drifts(self, change: Change) -> Float[np.ndarray, "nt drifts"]:
        patterns = change.terms.time.means(self.bins.exposure)
        return change.terms.values(change.amplitudes[0], patterns)
