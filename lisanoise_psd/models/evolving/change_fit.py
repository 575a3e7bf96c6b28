"""Fit the change to each block's cells, given the mean curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from jaxtyping import Complex, Float, Int

from lisanoise_psd._parallel import in_order
from lisanoise_psd.models.evolving.change_learning import Trial, learned
from lisanoise_psd.models.evolving.change_prior import change_prior
from lisanoise_psd.models.evolving.normal_factor import NormalFactor, at_mode
from lisanoise_psd.models.evolving.row_cells import row_cells
from lisanoise_psd.models.evolving.row_change import RowChange
from lisanoise_psd.models.evolving.step_search import find_steps, step_time
from lisanoise_psd.models.evolving.surface import Surface
from lisanoise_psd.models.evolving.time_basis import TimeBasis, time_basis
from lisanoise_psd.pspline.basis import SplineBasis
from lisanoise_psd.pspline.cholesky import curves_of, root_of
from lisanoise_psd.pspline.row_posterior import RowPosterior
from lisanoise_psd.series.matrices import outer, sandwich
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.change_search import Changes, find_changes
from lisanoise_psd.wishart.timed_bins import TimedBins

_MAX_BASIS = 48  # functions in frequency
_TILES_PER_SPAN, _SEARCHED_BANDS = 3, 32
_MIN_COUNT = 8  # periodograms for each channel: the fewest that any fit is made of
_TRIED = 0.3  # the p-value below which an entry's curves are tried, once anything changes


@dataclass(frozen=True)
class Change:
    """A surface, and a value of its amplitudes."""

    surface: Surface
    amplitudes: list[Float[np.ndarray, " _"]]
    trials: Sequence[tuple[int, Trial]] = ()  # by row: what it was learned as


@dataclass(frozen=True)
class Relative:
    """The cells, whitened by the `mean` curves and summed into a few tiles between knots."""

    bins: TimedBins
    mean: RowPosterior

    @cached_property
    def tiles(self) -> Cells:
        """Each block's."""
        return self.bins.cells.whitened(self._root).sum_frequency(self._starts)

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
        starts = np.unique((self.position * _SEARCHED_BANDS).astype(int), return_index=True)[1]
        return find_changes(
            *(np.add.reduceat(each, starts, 1) for each in (total, self.tiles.count))
        )

    def levelled(self, fitted: Callable[[Cells], RowPosterior]) -> Cells:
        """The bins without their jumps, at the mean over time of the Cholesky curves.

        That is the mean to which a change is relative. A constant fit follows the loud times alone,
        and from there the mean and the change would converge very slowly. Each stretch is `fitted`
        by itself.
        """
        cells = self.bins.cells
        roots = np.tile(self._root, (len(cells.count), 1, 1, 1))
        for blocks in self.bins.exposure.stretches:
            if cells.count[blocks].sum() >= _MIN_COUNT * self.mean.n_channels:
                roots[blocks] = fitted(self.bins.alone(blocks)).central_root(cells.frequency)
        relative = outer(np.linalg.solve(self._root, roots)).reshape(-1, *roots.shape[2:])
        shares = self._shares / self._shares.sum()
        rows = (row.reshape(len(row), *cells.count.shape) for row in curves_of(relative))
        mean = self._root @ root_of([shares @ row for row in rows])
        return self.bins.transform(mean @ np.linalg.inv(roots))

    def first_change(self, steps: Sequence[float]) -> Change | None:
        """None unless the data shows one. At known `steps`, a fainter one will do."""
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

    def relearned(self, change: Change, n_given: int) -> Change | None:
        """With better times for the steps that were not given."""
        surface, exposure = change.surface, self.bins.exposure
        steps = list(surface.time.steps)
        for index in range(n_given, len(steps)):
            sides = surface.sides(change.amplitudes, exposure, self.position, index)
            steps[index] = step_time(
                self.tiles.total, self.tiles.count, exposure, sides, steps[index]
            )
        moved = replace(surface, time=replace(surface.time, steps=tuple(steps)))
        total = self._of_curves(replace(change, surface=moved))
        return self._learned(total, self._time_basis(steps), change.trials, first=False)

    def factors(self, change: Change) -> list[NormalFactor]:
        """One for each row that changes, at its mode."""
        total, patterns = self._of_curves(change), change.surface.time.means(self.bins.exposure)
        pairs, found = zip(change.surface.curves, change.amplitudes, strict=True), []
        for row, group in groupby(pairs, lambda pair: pair[0].row):
            curves, start = map(list, zip(*group, strict=True))
            chosen = [curve.curve for curve in curves]
            cells = row_cells(total, self.tiles.count, self.position, patterns, row, chosen)
            found.append(at_mode(RowChange(cells, curves), start))
        return found

    def steadied(self, change: Change, n_parameters: float = 0.0) -> Cells:
        """Return the bins as they would be without the change."""
        roots = self._roots(change, self.mean.axis.position(self.bins.cells.frequency))[1]
        return self.bins.steadied(self._root, self._root @ roots, n_parameters)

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
        if not change.surface.time.steps:
            return self.tiles.total
        of_curves, of_matrix = self._roots(change, self.position)
        return sandwich(of_curves @ np.linalg.inv(of_matrix), self.tiles.total)

    def _roots(self, change: Change, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return change.surface.block_roots(change.amplitudes, self.bins.exposure, position)

    def _time_basis(self, steps: Sequence[float]) -> TimeBasis:
        return time_basis(self.bins.exposure, self._shares, steps)

    @cached_property
    def _shares(self) -> Float[np.ndarray, " nt"]:
        # Gaps cost low frequencies more than high ones, and every band counts alike here.
        return np.sum(self.tiles.count / self.tiles.count.sum(0).clip(1e-9), 1)

    @cached_property
    def _root(self) -> Complex[np.ndarray, "cells p p"]:
        return self.mean.central_root(self.bins.cells.frequency)

    @cached_property
    def _starts(self) -> Int[np.ndarray, " nf"]:
        knots = _limited(self.mean.bases[0][0]).knots
        place = self.mean.axis.position(self.bins.cells.frequency)
        per_span = max(_TILES_PER_SPAN, _SEARCHED_BANDS // (len(knots) - 1))
        tile = np.interp(place, knots, per_span * np.arange(len(knots))) * (1 - 1e-9)
        return np.unique(tile.astype(int), return_index=True)[1]


def _limited(basis: SplineBasis) -> SplineBasis:
    """Thinned evenly, so that its knots still crowd where the mean has needed them."""
    if basis.size <= _MAX_BASIS:
        return basis
    kept = np.linspace(0, len(basis.knots) - 1, _MAX_BASIS - 2)
    return SplineBasis(np.interp(kept, np.arange(len(basis.knots)), basis.knots), 3)
