"""The density of any model whose matrix changes in time.

A change has a mean of zero over the data, so the data measures it and the mean almost
independently. Each is fitted in turn, and drawn given the other's mode: the change from the blocks'
cells beside the mean, and the mean from bins out of which the change has been divided.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.inference.interface import Density, Factor, Leverage
from lisanoise_psd.inference.laplace import ROUNDS, TOLERANCE
from lisanoise_psd.inference.normal_factor import NormalFactor, Vectors
from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.models.evolving.step_search import known_steps
from lisanoise_psd.models.evolving.time_basis import can_change
from lisanoise_psd.series.matrices import AnyArray
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.change_search import PLAINLY
from lisanoise_psd.wishart.timed_bins import TimedBins

_SETTLED = 0.1  # the change of the mean's root, or of a step in blocks, that needs no further round

Fitter = Callable[[Cells], Any]  # gives the density of a mean


class Change(NamedTuple):
    """The terms of a change, whose patterns are `terms.time`, and a value of their amplitudes."""

    terms: Any
    amplitudes: Vectors
    trials: Sequence[Any] = ()  # what the terms were learned as, from which to learn them again


@dataclass(frozen=True)
class InTime(ABC):
    """Each block's cells beside the density of their `mean`: how one kind of model may change."""

    bins: TimedBins
    mean: Any

    @abstractmethod
    def first(self, fit: Fitter, constant: Callable[[], Any]) -> Self:
        """Return it with a mean from which to seek a change. `constant` fits all of the bins."""

    def provisional(self, bins: Cells) -> Any:
        """Fit a simpler mean, if a change that is still rough would mislead the whole fit."""
        return None

    @property
    @abstractmethod
    def root(self) -> Complex[np.ndarray, "cells p p"]:
        """The lower Cholesky factor of the mean."""

    @abstractmethod
    def learned(self, earlier: Change | None, steps: Sequence[float]) -> Change | None:
        """Find the terms that the data asks for, if any, with the known `steps` among them."""

    @abstractmethod
    def factors(self, change: Change) -> list[NormalFactor]:
        """Find the mode of the amplitudes."""

    @abstractmethod
    def without(self, change: Change, n_parameters: float) -> Cells:
        """Return the bins with the change divided out."""

    def steadied(self, change: Change, n_parameters: float, without: Cells) -> Cells:
        """Return the bins that a fit keeps, if those are not the ones `without` the change."""
        return without

    def warn(self) -> None:
        """Say what the choice of the mean has shown, once its rounds are over."""
        return None

    @abstractmethod
    def p_value(self, change: Change | None) -> float:
        """Return the chance that the blocks would differ so much from the mean and the `change`."""

    @abstractmethod
    def posterior(self, change: Change, mean: list[Draws], changes: list[Draws]) -> Posterior:
        """Join the draws of the mean's factors and of the change's."""


@dataclass(frozen=True)
class Evolving:
    """A chain that resumes has its `change` but no `changes` yet, as a saved fit keeps no cells."""

    kind: type[InTime]
    mean: Density
    given_steps: tuple[float, ...]
    change: Change | None = None  # None if the data shows none: the density is then the mean's
    changes: Sequence[NormalFactor] = ()
    fitted: tuple[InTime, Cells] | None = None  # the data of the `changes`, and that of the mean

    @property
    def axis(self) -> FrequencyAxis:
        """That of its bins."""
        return self.mean.axis

    @property
    def factors(self) -> list[Factor]:
        """The mean's, and then the change's."""
        return [*self.mean.factors, *self.changes]

    @property
    def steadied(self) -> Cells | None:
        """Its bins, without the change."""
        if not (self.change and self.fitted):
            return self.mean.steadied
        return self.fitted[0].steadied(self.change, _n_parameters(self.changes), self.fitted[1])

    def posterior(self, draws: list[Draws]) -> Posterior:
        """From an engine's draws of each factor."""
        if not (self.change and self.fitted):
            return self.mean.posterior(draws)
        n_changes = len(self.changes)
        return self.fitted[0].posterior(self.change, draws[:-n_changes], draws[-n_changes:])

    def sampled_spectra(self, frequency: Float[np.ndarray, " nf"]) -> Complex[AnyArray, "nf p p"]:
        """Run the mean as a NumPyro model."""
        return self.mean.sampled_spectra(frequency)

    def leverage(self, frequency: Float[np.ndarray, " bins"]) -> Leverage:
        """The mean's: a change does not follow the sums over time."""
        return self.mean.leverage(frequency)

    def given(self, bins: Cells) -> "Evolving":
        """For other data, with the mean's choices kept and the change learned anew."""
        return self.learned(bins, self.mean.given)

    def learned(self, bins: Cells, fit: Fitter, constant: Density | None = None) -> "Evolving":
        """With the change that `bins` ask for. Any `constant` is what `fit` gives for them."""
        assert isinstance(bins, TimedBins)
        unchanging, steps = (
            cache(lambda: constant or fit(bins)),
            known_steps(bins.exposure, self.given_steps),
        )
        change = None
        if can_change(bins.exposure):
            data = self.kind(bins, self.mean).first(fit, unchanging)
            change = data.learned(None, steps)
        for index in range(ROUNDS):
            if not change:
                break
            without = data.without(change, 0.0)
            rough = None if index else data.provisional(without)
            mean, is_final = rough or fit(without), rough is None
            before, earlier, data = data, change, self.kind(bins, mean)
            change = data.learned(earlier, steps)
            if change and is_final and _settled(before, data, earlier, change):
                break
        density = Evolving(
            self.kind, data.mean if change else unchanging(), self.given_steps, change
        )
        if change:
            density = density._followed(bins, data.mean.recentred) or density.rebuilt(
                bins, adapt=False
            )
        self.kind(bins, density.mean).warn()
        return density

    def recentred(self, bins: Cells) -> "Evolving | None":
        """With the same terms, or None if the data asks for others."""
        assert isinstance(bins, TimedBins)
        density = self._followed(bins, self.mean.recentred)
        if not (density and can_change(bins.exposure)):
            return density
        data = density.fitted[0] if density.fitted else self.kind(bins, density.mean)
        return None if data.p_value(density.change) < PLAINLY else density

    def rebuilt(self, bins: Cells, *, adapt: bool) -> "Evolving":
        """To `adapt`, with new terms."""
        fit = partial(self.mean.rebuilt, adapt=adapt)
        density = self.learned(bins, fit) if adapt else self._followed(bins, fit)
        assert density is not None
        return density

    def _followed(self, bins: Cells, fit: Fitter) -> "Evolving | None":
        """Fit the mean and the amplitudes in turn, with the terms as they are."""
        assert isinstance(bins, TimedBins)
        if not (change := self.change):
            return replace(self, mean=mean) if (mean := fit(bins)) else None
        factors = (data := self.kind(bins, self.mean)).factors(change)
        for _ in range(ROUNDS):
            change = change._replace(amplitudes=[own for f in factors for own in f.means])
            if not (mean := fit(without := data.without(change, _n_parameters(factors)))):
                return None
            before, factors = factors, (data := self.kind(bins, mean)).factors(change)
            moves = np.concatenate([f.point(b.means) for f, b in zip(factors, before, strict=True)])
            if np.mean(moves**2) < TOLERANCE:
                break
        change = change._replace(amplitudes=[own for f in factors for own in f.means])
        return Evolving(self.kind, mean, self.given_steps, change, factors, (data, without))


def _n_parameters(factors: Sequence[NormalFactor]) -> float:
    return sum(factor.n_parameters for factor in factors)


def _settled(before: InTime, after: InTime, earlier: Change, later: Change) -> bool:
    """Whether the mean has stayed where it was, within its own uncertainty, and the steps too."""
    ratio, count = np.linalg.solve(before.root, after.root), after.bins.cells.count.sum(0)
    shift = np.abs(ratio - np.eye(ratio.shape[-1])).max((1, 2)) - 1 / np.sqrt(count.clip(1e-9))
    old, new = (after.bins.exposure.after(np.array(c.terms.time.steps)) for c in (earlier, later))
    return old.shape == new.shape and np.abs(new - old).max(initial=shift.max()) < _SETTLED
