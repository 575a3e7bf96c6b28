"""A record's cells, beside what an estimate expects in them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate, picked
from lisanoise_psd.comparisons.frame import N_TILES, Frame, frame_of
from lisanoise_psd.comparisons.same_noise import chances, shared_samples, tiled
from lisanoise_psd.comparisons.side import Side
from lisanoise_psd.estimates.holdings import Holdings
from lisanoise_psd.evaluation.block_fits import BlockFits, whole_cells
from lisanoise_psd.evaluation.residual_checks import Residuals, run_checks
from lisanoise_psd.fitting.estimation import epochs_of
from lisanoise_psd.fitting.through_time import history_of
from lisanoise_psd.inference.interface import Leverage
from lisanoise_psd.inference.posterior import BAND_DRAWS
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import band_of
from lisanoise_psd.results.check_outcome import Check
from lisanoise_psd.series.matrices import decorrelating, diagonal, sandwich, squared
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import BlockCells, Whitening
from lisanoise_psd.wishart.exposure import MAX_EPOCHS, Epochs


@dataclass(frozen=True)
class ScoredRecord:
    """The data, in the frame that it shares with some estimates, whitened for its own arms."""

    prepared: Prepared
    estimates: Sequence[Estimate]

    @cached_property
    def frame(self) -> Frame:
        timed = [(each, self._epochs) for each in self.estimates]
        return frame_of(timed, self._holds, band_of(self.prepared.recipe), self.prepared.excised)

    @cached_property
    def cells(self) -> BlockCells:
        assert self.prepared.cells is not None
        cells = self.prepared.cells
        cells = cells.select(self.frame.keeps(cells.frequency) & (cells.count.sum(0) > 0))
        totals = []
        for t, total in zip(self._times(cells), cells.total, strict=True):
            own = picked(sandwich(self._root(cells.frequency, t), total), self.frame.holds.channels)
            totals.append(self.frame.whitened(own, cells.frequency, self._geometry.at(t)))
        return replace(cells, total=np.array(totals), log_jacobian=None)

    @property
    def counts(self) -> Float[np.ndarray, "nt nf 1 1"]:
        return self.cells.count[..., None, None]

    def expected(self, estimate: Estimate) -> Complex[np.ndarray, "nt nf q q"]:
        """Return its matrix in each cell."""
        frequency = self.cells.frequency
        sides = self._sides(estimate)
        if not (estimate.span or self._geometry.orbits):
            return np.repeat(sides[0].central(frequency)[None], len(sides), 0)
        return np.array([side.central(frequency) for side in sides])

    def power_ratios(self, expected: Complex[np.ndarray, "nt nf q q"]) -> Float[np.ndarray, " n"]:
        """Return the `expected` power over the data's, for each band and channel."""
        band = np.searchsorted(self.frame.band_edges, self.cells.frequency, "right")
        starts = np.unique(band, return_index=True)[1]
        sums = (diagonal(total).sum(0) for total in (expected * self.counts, self.cells.total))
        return np.divide(*(np.add.reduceat(each, starts) for each in sums)).ravel()

    def parameters(self, estimate: Estimate) -> tuple[Float[np.ndarray, " nf"], bool]:
        """Return what it gains at each frequency by having seen the data, and if it saw just that.

        The gain is the effective number of parameters `tr(F Σ)`, for the information F of the
        samples that it has seen and its posterior covariance Σ.
        """
        frequency, count = self.cells.frequency, self.cells.count.sum(0)
        if not isinstance(estimate, FitEstimate):
            return np.zeros(len(count)), False
        is_own = estimate.state.observation.sha256 == self.prepared.observation.sha256
        side, share = Side(estimate, self._epochs, self.frame, self._geometry.at), 1.0
        if not is_own and (bins := side.bins()):
            both = (bins, self.cells.sum_time())
            sums = [tiled(each, side.central(each.frequency), self.frame) for each in both]
            share = min(shared_samples(*sums) * np.sqrt(bins.count.sum() / count.sum()), 1.0)
        elif not is_own:
            share = 0.0
        nodes, sides = frequency[:: max(len(frequency) // (2 * N_TILES), 1)], self._sides(estimate)
        variances = [np.zeros(len(nodes))] * (not share)
        stride = len(sides) // MAX_EPOCHS + 1 if estimate.span else len(sides)
        for own in sides[stride // 2 :: stride] if share else ():
            draws = own.draws(nodes, BAND_DRAWS)
            white = sandwich(decorrelating(draws.mean(0)), draws - draws.mean(0))
            variances.append(squared(white).sum((2, 3)).mean(0))
        weights = self.cells.count.sum(1)[stride // 2 :: stride] if share else None
        spread = np.interp(frequency, nodes, np.average(variances, 0, weights))
        return share * estimate.state.recipe.eta * count * spread, is_own

    def checks(self, estimate: Estimate) -> dict[str, Check]:
        """Return those of a fit or, for a part of the matrix, the whiteness of what it holds."""
        if self.frame.holds == self._holds:
            return self._all_checks(estimate)
        expected = (self.expected(estimate) * self.counts).sum(0) / self.counts.sum(0)
        found = chances([tiled(self.cells.sum_time(), expected, self.frame)], self.frame)
        narrow = np.nanmin(found.tiles, initial=1.0) < np.nanmin(found.bands, initial=1.0)
        edges = self.frame.tile_edges if narrow else self.frame.band_edges
        index = int(np.nan_to_num(found[int(narrow)], nan=1.0).argmin())
        return {"white": Check(found.overall, (float(edges[index]), float(edges[index + 1])))}

    def _all_checks(self, estimate: Estimate) -> dict[str, Check]:
        prepared, seen = self.prepared, self.prepared.observation
        data = prepared.periodograms(Whitening.FULL)
        kept = prepared.kept(data) & self.frame.keeps(data.fine.frequency)
        cells = whole_cells(data, kept, self.frame.holes)
        cells = cells.select(self.frame.keeps(cells.frequency))
        moves = bool(estimate.span or self._geometry.orbits)

        def at(frequency: Float[np.ndarray, " nf"], t: float) -> Complex[np.ndarray, "nf p p"]:
            inside = frequency.clip(*self.frame.band)
            own = estimate.matrices(inside, t, self._holds.channels)
            return sandwich(np.linalg.inv(self._root(inside, t)), own)

        def over(
            epochs: Epochs, frequency: Float[np.ndarray, " nf"]
        ) -> Complex[np.ndarray, "nf p p"]:
            times, shares = zip(*estimate.best_times(epochs, self._span), strict=True)
            return np.average([at(frequency, t) for t in times], 0, shares)

        steps = _steps(estimate)
        average = partial(over, epochs_of(prepared, 1, steps)[: None if moves else 1])
        blocks = prepared.exposure(cells).epochs(steps)
        fitted = np.array([over(own, cells.frequency) for own in blocks]) if moves else None
        fits, nothing = BlockFits(cells, average, fitted, fitted), np.zeros(2)
        residuals = Residuals(
            data=data,
            kept=kept,
            moments=prepared.moments,
            fits=fits,
            leverage=Leverage(np.array(self.frame.band), nothing, nothing),
            axis=FrequencyAxis(*self.frame.band, 0.5),
            channels=prepared.plan.channels.names,
            history=history_of(prepared, fits),
            jumps=() if estimate.span else prepared.power_jumps.jumps,
        )
        return run_checks(residuals, seen.t0, seen.dt)

    @property
    def _geometry(self) -> Geometry:
        assert self.prepared.geometry is not None
        return self.prepared.geometry

    @property
    def _span(self) -> tuple[float, float]:
        seen = self.prepared.observation
        return seen.t0, seen.time(seen.n_samples)

    @property
    def _holds(self) -> Holdings:
        return Holdings(str(self.prepared.plan.channels.basis), "complex")

    @cached_property
    def _epochs(self) -> Sequence[tuple[float, float]]:
        return epochs_of(self.prepared, 1)

    def _sides(self, estimate: Estimate) -> list[Side]:
        """One for each block, whitened for the data's arms."""
        blocks = self.prepared.exposure(self.cells).epochs(_steps(estimate))
        times = (estimate.best_times(own, self._span) for own in blocks)
        return [Side(estimate, own, self.frame, self._geometry.at) for own in times]

    def _times(self, cells: BlockCells) -> list[float]:
        return list(map(self.prepared.observation.time, cells.centre))

    def _root(self, frequency: Float[np.ndarray, " nf"], t: float) -> Complex[np.ndarray, "nf p p"]:
        """That by which the cells were whitened, in fractional frequency."""
        plan = self.prepared.plan
        assert plan.design is not None
        mixing = plan.channels.mixing(replace(plan.channels, units="fractional"))
        return mixing @ plan.design.at(self._geometry.at(t)).root(frequency)


def _steps(estimate: Estimate) -> tuple[float, ...]:
    return estimate.state.posterior.steps if isinstance(estimate, FitEstimate) else ()
