"""H0, H1 and H2 with a change in time, as a model, and its density.

A change has a mean of zero over the data, so the data measures it and the mean curves almost
independently. Each is drawn given the other's mode: the change from the blocks' cells whitened by
the mean, and the mean from bins out of which the change has been divided.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._tree import Tree
from lisanoise_psd.inference.interface import Factor, Leverage
from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.models.cholesky_splines import CholeskySplines
from lisanoise_psd.models.evolving.change_fit import Change, Relative
from lisanoise_psd.models.evolving.evolving_posterior import EvolvingPosterior, evolving_posterior
from lisanoise_psd.models.evolving.normal_factor import NormalFactor
from lisanoise_psd.models.evolving.step_search import known_steps
from lisanoise_psd.models.evolving.stored_change import CONSTANTS
from lisanoise_psd.models.evolving.time_basis import can_change
from lisanoise_psd.models.model import Setting
from lisanoise_psd.pspline.density import RowDensity
from lisanoise_psd.pspline.row_posterior import RowPosterior
from lisanoise_psd.series.matrices import AnyArray
from lisanoise_psd.wishart.axis import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.change_search import PLAINLY
from lisanoise_psd.wishart.timed_bins import TimedBins

_MAX_ROUNDS = 4
_SETTLED = 0.1  # the change of the mean's root within which another round gains nothing


@dataclass(frozen=True, kw_only=True)
class EvolvingSplines(CholeskySplines):
    """Where the data shows no change, it is the constant model."""

    kind: ClassVar[str] = "evolving-splines"
    by_block: ClassVar[bool] = True

    def density(  # type: ignore[override]
        self, binned: Callable[[FrequencyAxis], Cells], setting: Setting
    ) -> "EvolvingDensity":
        """The knots are placed again once the change is out of the data."""
        constant = super().density(binned, setting)
        fixed = replace(setting, recipe=replace(setting.recipe, log_share=constant.axis.log_share))

        def mean_of(bins: Cells) -> RowDensity:
            return CholeskySplines.density(self, lambda _: bins, fixed)

        return EvolvingDensity(constant, setting.recipe.steps).learned(
            binned(constant.axis), mean_of
        )

    def density_like(  # type: ignore[override]
        self, earlier: Posterior, bins: Cells, setting: Setting, *, resume: bool
    ) -> "EvolvingDensity":
        """On the earlier knots and, to `resume`, with the earlier terms of the change."""
        mean = super().density_like(earlier.steady, bins, setting, resume=resume)
        density = EvolvingDensity(mean, setting.recipe.steps)
        if not resume:
            return density.learned(bins, mean.given)
        if isinstance(earlier, EvolvingPosterior):
            return replace(density, change=Change(earlier.surface, earlier.centre))
        return density

    def posterior_from(self, tree: Tree, axis: FrequencyAxis, setting: Setting) -> Posterior:
        """Read a saved posterior, which is a constant one if the data showed no change."""
        mean = RowPosterior.from_tree(tree, axis)
        return EvolvingPosterior.from_tree(tree, mean) if CONSTANTS in tree else mean


@dataclass(frozen=True)
class EvolvingDensity:
    """A chain that resumes has its `change` but no `changes` yet, as a saved fit keeps no cells."""

    mean: RowDensity
    given_steps: tuple[float, ...]
    change: Change | None = None
    changes: tuple[NormalFactor, ...] = ()  # one for each row that changes
    bins: TimedBins | None = None
    steadied: Cells | None = None

    @property
    def axis(self) -> FrequencyAxis:
        """That of its bins."""
        return self.mean.axis

    @property
    def factors(self) -> list[Factor]:
        """The mean's rows, and then the change's."""
        return [*self.mean.factors, *self.changes]

    def posterior(self, draws: list[Draws]) -> Posterior:
        """From an engine's draws of each factor."""
        mean = self.mean.posterior(draws[: len(self.mean.rows)])
        if not self.change:
            return mean
        assert self.bins is not None
        epochs = self.bins.epochs(self.change.surface.time.steps)
        return evolving_posterior(mean, self.change.surface, draws[len(mean.factors) :], epochs)

    def sampled_spectra(self, frequency: Float[np.ndarray, " nf"]) -> Complex[AnyArray, "nf p p"]:
        """Only a constant model is run by NumPyro."""
        raise NotImplementedError

    def leverage(self, frequency: Float[np.ndarray, " bins"]) -> Leverage:
        """The mean's: a change does not follow the sums over time."""
        return self.mean.leverage(frequency)

    def given(self, bins: Cells) -> "EvolvingDensity":
        """For other data, on the same knots."""
        return self.learned(bins, self.mean.given, self.mean.given(bins))

    def learned(
        self,
        bins: Cells,
        mean_of: Callable[[Cells], RowDensity],
        constant: RowDensity | None = None,
    ) -> "EvolvingDensity":
        """With the change that `bins` ask for. The mean is a `constant` fit of them, so far."""
        assert isinstance(bins, TimedBins)
        mean = constant = constant or self.mean
        data = Relative(bins, mean.centre)
        steps = known_steps(bins.exposure, self.given_steps)
        if bins.exposure.jumps:
            levelled = data.levelled(lambda own: constant.given(own).centre)
            data = Relative(bins, mean_of(levelled).centre)
        change = data.first_change(steps) if can_change(bins.exposure) else None
        for _ in range(_MAX_ROUNDS):
            if not change:
                break
            mean = mean_of(data.steadied(change))
            data, before, earlier = Relative(bins, mean.centre), data, change
            change = data.relearned(earlier, len(steps))
            if change and _settled(before, data, earlier, change):
                break
        if not change:
            return EvolvingDensity(constant, self.given_steps)
        density = EvolvingDensity(mean, self.given_steps, change)
        return density._followed(bins, mean.recentred) or density.rebuilt(bins, adapt=False)

    def recentred(self, bins: Cells) -> "EvolvingDensity | None":
        """With the same terms, or None if the data asks for others."""
        assert isinstance(bins, TimedBins)
        density = self._followed(bins, self.mean.recentred)
        if density and can_change(bins.exposure):
            left = Relative(bins, density.mean.centre).searched(density.change)
            return None if left.p_value < PLAINLY else density
        return density

    def rebuilt(self, bins: Cells, *, adapt: bool) -> "EvolvingDensity":
        """To `adapt`, with new terms."""
        assert isinstance(bins, TimedBins)

        def mean_of(steady: Cells) -> RowDensity:
            return self.mean.rebuilt(steady, adapt=adapt)

        if adapt:
            return self.learned(bins, mean_of, mean_of(bins))
        density = self._followed(bins, mean_of)
        assert density is not None
        return density

    def _followed(
        self, bins: TimedBins, mean_of: Callable[[Cells], RowDensity | None]
    ) -> "EvolvingDensity | None":
        """The mean and the amplitudes in turn, with the terms as they are."""
        change, data = self.change, Relative(bins, self.mean.centre)
        if not change:
            return replace(self, mean=mean) if (mean := mean_of(bins)) else None
        for _ in range(_MAX_ROUNDS):
            factors = data.factors(change)
            change = replace(change, amplitudes=[own for f in factors for own in f.means])
            steady = data.steadied(change, sum(factor.n_parameters for factor in factors))
            if not (mean := mean_of(steady)):
                return None
            data, before = Relative(bins, mean.centre), data
            if _moved(before, data) < _SETTLED / 4:
                break
        assert mean is not None
        return EvolvingDensity(mean, self.given_steps, change, tuple(factors), bins, steady)


def _moved(before: Relative, after: Relative) -> float:
    """How far the mean's root has, relative to itself, and beyond its own uncertainty."""
    frequency, count = after.bins.frequency, after.bins.count
    ratio = np.linalg.solve(*(data.mean.central_root(frequency) for data in (before, after)))
    shift = np.abs(ratio - np.eye(ratio.shape[-1])).max((1, 2))
    return float(np.max(shift - 1 / np.sqrt(count.clip(1e-9))))


def _settled(before: Relative, after: Relative, earlier: Change, later: Change) -> bool:
    """Whether the mean and the steps have stayed where they were."""
    shares = (after.bins.exposure.after(np.array(c.surface.time.steps)) for c in (earlier, later))
    return _moved(before, after) < _SETTLED and np.abs(np.subtract(*shares)).max(initial=0) < 0.03
