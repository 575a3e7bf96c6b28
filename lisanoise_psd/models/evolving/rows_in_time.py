"""How H0, H1 and H2 change in time: the model, and the fit of a surface to each block's cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Complex, Float, Int

from lisanoise_psd._parallel import in_order
from lisanoise_psd._tree import Tree
from lisanoise_psd.inference.normal_factor import NormalFactor, at_mode
from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.models.cholesky_splines import CholeskySplines
from lisanoise_psd.models.evolving.alternation import Change, Evolving, Fitter, InTime
from lisanoise_psd.models.evolving.change_learning import Trial, learned
from lisanoise_psd.models.evolving.change_prior import change_prior
from lisanoise_psd.models.evolving.evolving_posterior import EvolvingPosterior, evolving_posterior
from lisanoise_psd.models.evolving.row_change import RowChange, row_cells
from lisanoise_psd.models.evolving.step_search import find_steps, step_time
from lisanoise_psd.models.evolving.stored_change import CONSTANTS
from lisanoise_psd.models.evolving.surface import Surface
from lisanoise_psd.models.evolving.time_basis import TimeBasis, time_basis
from lisanoise_psd.models.model import Setting
from lisanoise_psd.pspline.basis import SplineBasis
from lisanoise_psd.pspline.cholesky import curves_of, root_of
from lisanoise_psd.pspline.density import RowDensity
from lisanoise_psd.pspline.row_posterior import RowPosterior
from lisanoise_psd.series.matrices import outer, sandwich
from lisanoise_psd.series.significance import MIN_COUNT
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.change_search import N_BANDS, Changes, find_changes

_MAX_BASIS = 48  # functions in frequency: the usual 40 and some, as learning costs their cube
_TILES_PER_SPAN = 3  # so that the tiles outnumber the weights, and fix each by itself
_TRIED = 0.3  # the p-value below which an entry's curves are tried, once anything changes


@dataclass(frozen=True, kw_only=True)
class EvolvingSplines(CholeskySplines):
    """Where the data shows no change, it is the constant model."""

    kind: ClassVar[str] = "evolving-splines"
    by_block: ClassVar[bool] = True
    can_evolve: ClassVar[bool] = True

    def density(  # type: ignore[override]
        self, binned: Callable[[FrequencyAxis], Cells], setting: Setting
    ) -> Evolving:
        """The knots are placed again once the change is out of the data."""
        constant = super().density(binned, setting)
        fixed = replace(setting, recipe=replace(setting.recipe, log_share=constant.axis.log_share))

        def fit(bins: Cells) -> RowDensity:
            return self.best_density(lambda _: bins, fixed)

        density = Evolving(RowsInTime, constant, setting.recipe.steps)
        return density.learned(binned(constant.axis), fit, constant)

    def density_like(  # type: ignore[override]
        self, earlier: Posterior, bins: Cells, setting: Setting, *, resume: bool
    ) -> Evolving:
        """On the earlier knots and, to `resume`, with the earlier terms of the change."""
        mean = super().density_like(earlier.steady, bins, setting, resume=resume)
        density = Evolving(RowsInTime, mean, setting.recipe.steps)
        if not resume:
            return density.learned(bins, mean.given, mean)
        if isinstance(earlier, EvolvingPosterior):
            return replace(density, change=Change(earlier.surface, earlier.centre))
        return density

    def posterior_from(self, tree: Tree, axis: FrequencyAxis, setting: Setting) -> Posterior:
        """Read a saved posterior, which is a constant one if the data showed no change."""
        mean = RowPosterior.from_tree(tree, axis)
        return EvolvingPosterior.from_tree(tree, mean) if CONSTANTS in tree else mean


@dataclass(frozen=True)
class RowsInTime(InTime):
    """The cells, whitened by the mean curves and summed into a few tiles between knots."""

    mean: RowDensity

    @cached_property
    def tiles(self) -> Cells:
        """Each block's."""
        return self.bins.cells.whitened(self.root).sum_frequency(self._starts)

    @cached_property
    def position(self) -> Float[np.ndarray, " nf"]:
        """Of each tile, on the axis."""
        return self.mean.axis.position(self.tiles.frequency)

    def searched(self, change: Change | None = None) -> Changes:
        """For a change, beyond any that is known."""
        total = self.tiles.total
        if change:
            total = sandwich(np.linalg.inv(self._roots(change, self.position)[1]), total)
        if all(len(row) == 1 for row in self.mean.bases):  # no curve could follow a cross-term
            total = total * np.eye(total.shape[-1])
        starts = np.unique((self.position * N_BANDS).astype(int), return_index=True)[1]
        return find_changes(
            *(np.add.reduceat(each, starts, 1) for each in (total, self.tiles.count))
        )

    def p_value(self, change: Change | None) -> float:
        """In a few bands."""
        return self.searched(change).p_value

    def first(self, fit: Fitter, constant: Callable[[], RowDensity]) -> Self:
        """Fit the bins without their jumps, at the mean over time of the Cholesky curves.

        That is the mean to which a change is relative. A constant fit follows the loud times alone,
        and from there the mean and the change would converge very slowly.
        """
        whole, bins, cells = replace(self, mean=constant()), self.bins, self.bins.cells
        if not bins.exposure.jumps:
            return whole
        roots = np.tile(whole.root, (len(cells.count), 1, 1, 1))
        for blocks in bins.exposure.stretches:
            if cells.count[blocks].sum() >= MIN_COUNT * roots.shape[-1]:
                roots[blocks] = replace(self, mean=whole.mean.given(bins.alone(blocks))).root
        relative = outer(np.linalg.solve(whole.root, roots)).reshape(-1, *roots.shape[2:])
        shares = whole._shares / whole._shares.sum()
        rows = (row.reshape(len(row), *cells.count.shape) for row in curves_of(relative))
        mean = whole.root @ root_of([shares @ row for row in rows])
        return replace(self, mean=fit(bins.transform(mean @ np.linalg.inv(roots))))

    def learned(self, earlier: Change | None, steps: Sequence[float]) -> Change | None:
        """None unless the data shows a change. At known `steps`, a fainter one will do."""
        if earlier:
            return self._relearned(earlier, len(steps))
        if not ((found := self.searched()).significant or steps):
            return None
        steps = [*steps, *find_steps(self.tiles.total, self.tiles.count, self.bins.exposure, steps)]
        time, trials = self._time_basis(steps), []
        for row, bases in enumerate(self.mean.bases):
            for curve, basis in enumerate(map(_limited, bases)):
                # A row's variance is what its cross-terms leave, so it changes with any of them.
                entries = found.by_entry[row]
                # Beside a large step, a cross-term's change may show only once the rest is fitted.
                if steps or (entries[(curve - 1) // 2] if curve else entries.min()) < _TRIED:
                    prior = change_prior(basis, len(steps), time.size, self.position[0])
                    weights = np.zeros((time.size, basis.size))
                    trials.append((row, Trial(curve, basis, prior, weights)))
        return self._learned(self.tiles.total, time, trials, first=True)

    def _relearned(self, change: Change, n_given: int) -> Change | None:
        """With better times for the steps that were not given."""
        surface, exposure = change.terms, self.bins.exposure
        steps = list(surface.time.steps)
        for index in range(n_given, len(steps)):
            sides = surface.sides(change.amplitudes, exposure, self.position, index)
            steps[index] = step_time(
                self.tiles.total, self.tiles.count, exposure, sides, steps[index]
            )
        moved = replace(surface, time=replace(surface.time, steps=tuple(steps)))
        total = self._of_curves(change._replace(terms=moved))
        return self._learned(total, self._time_basis(steps), change.trials, first=False)

    def factors(self, change: Change) -> list[NormalFactor]:
        """One for each row that changes, at its mode."""
        total, patterns = self._of_curves(change), change.terms.time.means(self.bins.exposure)
        pairs, found = zip(change.terms.curves, change.amplitudes, strict=True), []
        for row, group in groupby(pairs, lambda pair: pair[0].row):
            curves, start = map(list, zip(*group, strict=True))
            chosen = [curve.curve for curve in curves]
            cells = row_cells(total, self.tiles.count, self.position, patterns, row, chosen)
            found.append(at_mode(RowChange(cells, curves), start))
        return found

    def without(self, change: Change, n_parameters: float) -> Cells:
        """Return the bins as they would be without the change."""
        roots = self._roots(change, self.mean.axis.position(self.bins.cells.frequency))[1]
        return self.bins.steadied(self.root, self.root @ roots, n_parameters)

    def posterior(self, change: Change, mean: list[Draws], changes: list[Draws]) -> Posterior:
        """Averaged over the data's times."""
        epochs = self.bins.epochs(change.terms.time.steps)
        return evolving_posterior(self.mean.posterior(mean), change.terms, changes, epochs)

    def _learned(
        self,
        total: Complex[np.ndarray, "nt nf p p"],
        time: TimeBasis,
        trials: Sequence[tuple[int, Trial]],
        *,
        first: bool,
    ) -> Change | None:
        patterns, root = time.means(self.bins.exposure), np.sqrt(self._shares)[:, None]
        # A wave must not be learned from what the steps explain: in few blocks, that is all of it.
        steps, waves = np.hsplit(patterns, [len(time.steps)])
        waves -= steps @ np.linalg.lstsq(root * steps, root * waves)[0]

        def of_row(row: int) -> list[tuple]:
            own = [trial for index, trial in trials if index == row]
            chosen = [trial.curve for trial in own]
            cells = row_cells(total, self.tiles.count, self.position, patterns, row, chosen)
            return learned(cells, own, first=first)

        found = [each for row in in_order(of_row, sorted(dict(trials))) for each in row]
        if not found:
            return None
        kept, curves, amplitudes = map(list, zip(*found, strict=True))
        rows = [(curve.row, trial) for curve, trial in zip(curves, kept, strict=True)]
        return Change(Surface(time, total.shape[-1], curves), amplitudes, rows)

    def _of_curves(self, change: Change) -> Complex[np.ndarray, "nt nf p p"]:
        """The sums, had the blocks that hold a step had their mean curves throughout."""
        if not change.terms.time.steps:
            return self.tiles.total
        of_curves, of_matrix = self._roots(change, self.position)
        return sandwich(of_curves @ np.linalg.inv(of_matrix), self.tiles.total)

    def _roots(self, change: Change, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return change.terms.block_roots(change.amplitudes, self.bins.exposure, position)

    def _time_basis(self, steps: Sequence[float]) -> TimeBasis:
        return time_basis(self.bins.exposure, self._shares, steps)

    @cached_property
    def _shares(self) -> Float[np.ndarray, " nt"]:
        # Gaps cost low frequencies more than high ones, and every band counts alike here.
        return np.sum(self.tiles.count / self.tiles.count.sum(0).clip(1e-9), 1)

    @cached_property
    def root(self) -> Complex[np.ndarray, "cells p p"]:
        """At the pilot fits."""
        return self.mean.centre.central_root(self.bins.cells.frequency)

    @cached_property
    def _starts(self) -> Int[np.ndarray, " nf"]:
        knots = _limited(self.mean.bases[0][0]).knots
        place = self.mean.axis.position(self.bins.cells.frequency)
        per_span = max(_TILES_PER_SPAN, N_BANDS // (len(knots) - 1))
        tile = np.interp(place, knots, per_span * np.arange(len(knots))) * (1 - 1e-9)
        return np.unique(tile.astype(int), return_index=True)[1]


def _limited(basis: SplineBasis) -> SplineBasis:
    """Thinned evenly, so that its knots still crowd where the mean has needed them."""
    if basis.size <= _MAX_BASIS:
        return basis
    kept = np.linspace(0, len(basis.knots) - 1, _MAX_BASIS - 2)
    return SplineBasis(np.interp(kept, np.arange(len(basis.knots)), basis.knots), 3)
