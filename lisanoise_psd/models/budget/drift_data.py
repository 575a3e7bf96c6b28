"""Each block's data beside a steady budget, and the likelihood of a drift."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from lisanoise_psd.inference.normal_factor import Problem, Vectors
from lisanoise_psd.models.budget.break_or_backlink import per_break
from lisanoise_psd.models.budget.curves import Bases, link_powers, sky_powers
from lisanoise_psd.models.budget.drift import Drift, link_factors, readout_shares
from lisanoise_psd.models.budget.mode import Mode, sky_changes, standardised
from lisanoise_psd.models.budget.parts import OF_NOISES, OF_SKY, to_matrices, to_reals
from lisanoise_psd.models.budget.round_budget import BudgetFactor
from lisanoise_psd.models.budget.terms import Splits, Year
from lisanoise_psd.models.budget.tiles import CellParts, Sums
from lisanoise_psd.models.budget.trust import is_crowded
from lisanoise_psd.series.matrices import AnyArray, decorrelating, sandwich
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.change_search import N_BANDS
from lisanoise_psd.wishart.timed_bins import TimedBins


class Bands(NamedTuple):
    """The blocks, in a few bands. The matrix is linear in the drifts."""

    sums: Sums
    steady: Float[AnyArray, "nt nb k"]
    shapes: Float[AnyArray, "nt drifts nb k"]

    def matrices(self, drifts: Float[AnyArray, "nt drifts"]) -> Float[AnyArray, "nt nb k"]:
        """For these values in each block."""
        flat = self.shapes.reshape(*drifts.shape, -1)
        return self.steady + (drifts[:, None] @ flat).reshape(self.steady.shape)

    def allows(self, drifts: Float[np.ndarray, "nt drifts"]) -> bool:
        """Whether all matrices are positive definite with these values."""
        return bool(np.linalg.eigvalsh(to_matrices(self.matrices(drifts))).min() > 0)

    def white(
        self, drifts: Float[np.ndarray, "nt drifts"] | None
    ) -> Complex[np.ndarray, "nt nb p p"]:
        """The trusted sums, whitened by the model."""
        matrices = to_matrices(self.steady if drifts is None else self.matrices(drifts))
        return sandwich(decorrelating(matrices), to_matrices(self.sums.total))

    def slopes(
        self, drifts: Float[np.ndarray, "nt drifts"]
    ) -> tuple[Float[np.ndarray, "nt drifts"], Float[np.ndarray, "nt drifts drifts"]]:
        """The log-likelihood's gradient and information."""
        operator, residual = standardised(self.sums, self.matrices(drifts))
        changes = operator @ self.shapes.transpose(0, 2, 3, 1)
        changes = changes.reshape(len(drifts), -1, drifts.shape[1])
        gradient = (residual.reshape(len(drifts), 1, -1) @ changes)[:, 0]
        return gradient, changes.swapaxes(1, 2) @ changes


@dataclass(frozen=True)
class DriftData:
    """The `mode` is a steady budget for these `bins`."""

    bins: TimedBins
    parts: CellParts
    mode: Mode

    @cached_property
    def bands(self) -> Bands:
        """Averaged over each band's cells by their counts."""
        cells, (_, sky, modulation), starts = self.bins.cells, self._amplitudes, self._starts
        count, shapes = np.add.reduceat(cells.count, starts, 1), []
        # A band with no data still needs a matrix that has an inverse.
        weights = (cells.count + 1e-12)[..., None]
        weights /= np.add.reduceat(weights, starts, 1).repeat(self._sizes, 1)
        for block, changes in enumerate(sky_changes(modulation)):
            parts = self.parts.of(block)
            each = (
                self._changes(parts),
                sky[:, None, None] * (changes @ parts[:, OF_SKY]),
            )
            shapes.append(np.add.reduceat(np.hstack(each) * weights[block, :, None], starts))
        total, trusted = np.add.reduceat(to_reals(cells.total), starts, 1), self.trusted
        spare, nothing = ~trusted * (total.shape[-1] == 9), np.zeros((1, 1, 1, 1))
        sums = Sums(
            nothing,
            nothing,
            nothing[0],
            total * trusted[..., None],
            count * trusted,
            spare * total[..., 2],
            spare * count,
        )
        steady = np.add.reduceat((self._own + self._known) * weights, starts, 1)
        # Nothing keeps the matrix of such a band positive, so it does not drift.
        drifting = np.swapaxes(shapes, 1, 2) * (count > 0)[:, None, :, None]
        return Bands(sums, steady, np.ascontiguousarray(drifting))

    @cached_property
    def trusted(self) -> Bool[np.ndarray, "nt nb"]:
        """Where A and E are used. In a crowded sky, any scatter could pass for a drift."""
        tiles = self.mode.tiles
        enough = tiles.trust == 1 if is_crowded(tiles.trust) else tiles.trust > 0
        bin_of = np.searchsorted(self.bins.starts, np.arange(self._sizes.sum()), "right") - 1
        by_cell = enough[tiles.blend.argmax(0)][:, bin_of.clip(0)]
        return np.logical_and.reduceat(by_cell, self._starts, 1)

    @property
    def matrices(self) -> Complex[np.ndarray, "nt cells p p"]:
        """The steady budget's, with any noise that is known."""
        return to_matrices(self._own + self._known)

    @property
    def mean_root(self) -> Complex[np.ndarray, "cells p p"]:
        """The Cholesky factor of the budget's own mean over time."""
        return _root(np.average(self._own, 0, self.bins.cells.count.sum(1)))

    def without(self, drifts: Float[np.ndarray, "nt drifts"]) -> TimedBins:
        """The bins as they would be had the links not drifted."""
        steady = self._own + self._known
        return self.bins.transform(
            _root(steady) @ np.linalg.inv(_root(steady + self._added(drifts)))
        )

    def steadied(self, drifts: Float[np.ndarray, "nt drifts"] | None, n_parameters: float) -> Cells:
        """Return the bins with the fitted change in time and the known noise removed.

        That is `Y → G Y Gᴴ`, with `G = chol(S̄) chol(S(t))⁻¹`. The drifts have `n_parameters`.
        """
        whole = _root(self._own + self._known + (0 if drifts is None else self._added(drifts)))
        return self.bins.steadied(self.mean_root, whole, n_parameters + self.mode.edf(Year))

    def _added(self, drifts: Float[np.ndarray, "nt drifts"]) -> Float[np.ndarray, "nt cells k"]:
        catalogue, splits = self.parts.catalogue, self.mode.splits
        changes = link_factors(catalogue, splits, drifts) - 1 - splits @ catalogue.sides
        return np.array([own @ self._changes(self.parts.of(b)) for b, own in enumerate(changes)])

    def _changes(
        self, parts: Float[np.ndarray, "cells parts k"]
    ) -> Float[np.ndarray, "cells noises k"]:
        """Return what a drift of 1 in each noise adds to the matrix."""
        arms, shares, rest = self._drifting
        noises = parts[:, OF_NOISES]
        return arms[..., None] * noises + shares[..., None] * (rest[:, None] @ noises)

    @cached_property
    def _bases(self) -> Bases:
        bases = self.mode.terms.bases(self.bins.cells.frequency, self.bins.time)
        return bases.about(self.mode.weights)

    @cached_property
    def _amplitudes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each link's arm and of the sky in each cell, and its modulation in each block."""
        in_frequency, in_time = self._bases.curves(self.mode.weights)
        powers = np.exp(in_frequency.clip(-700))
        return powers, powers[:, -1] * self.mode.terms.has_sky, sky_powers(in_time)

    @cached_property
    def _drifting(self) -> tuple[Float[np.ndarray, "cells noises"], ...]:
        """Each arm's power with its break, the `readout_shares`, and the rest of the excess."""
        mode, arms = self.mode, self._amplitudes[0][:, :-2]
        shares, rest = readout_shares(mode.terms.catalogue, arms), 0 * arms
        if odds := BudgetFactor(mode).odds:
            even = np.where(mode.terms.are(Splits), 0.0, mode.weights)
            levels = odds.central.strength * per_break(mode.terms, np.array([even, mode.weights]))
            of_arms, of_links = (levels[:, None] * self._bases.unit(mode.weights))[..., :-1]
            arms, rest = arms + of_arms, self._bases.excess(mode.weights)[:, :-1] - of_links
        return arms, shares, rest

    @cached_property
    def _own(self) -> Float[np.ndarray, "nt cells k"]:
        arms, sky, modulation = self._amplitudes
        links = link_powers(arms, self.mode.splits, self.parts.catalogue.sides)
        links += self._bases.excess(self.mode.weights)
        each = (np.hstack([links, sky[:, None] * own])[:, None] for own in modulation)
        return np.array([(own @ self.parts.of(block))[:, 0] for block, own in enumerate(each)])

    @cached_property
    def _known(self) -> Float[np.ndarray, "nt cells k"] | float:
        return 0.0 if self.bins.known is None else to_reals(self.bins.known)

    @cached_property
    def _starts(self) -> Int[np.ndarray, " nb"]:
        position = self.mode.terms.axis.position(self.bins.cells.frequency)
        return np.unique((position * N_BANDS * (1 - 1e-9)).astype(int), return_index=True)[1]

    @property
    def _sizes(self) -> Int[np.ndarray, " nb"]:
        return np.diff(self._starts, append=len(self.bins.cells.frequency))


class _Likelihood(NamedTuple):
    bands: Bands
    patterns: Float[AnyArray, "nt terms"]
    weights: Float[AnyArray, "terms drifts"]

    def __call__(self, amplitudes: Vectors) -> Float[AnyArray, ""]:
        drifts = (self.patterns * amplitudes[0]) @ self.weights
        return self.bands.sums.log_likelihood(self.bands.matrices(drifts))


@dataclass(frozen=True)
class DriftProblem(Problem):
    """The links are coupled, so all terms are one group."""

    bands: Bands
    drift: Drift
    patterns: Float[np.ndarray, "nt size"]  # the time basis, averaged over each block

    def value(self, amplitudes: Vectors) -> float:
        """The log-likelihood."""
        allowed = self.bands.allows(self.drift.values(amplitudes[0], self.patterns))
        return float(self.likelihood()(amplitudes)) if allowed else -np.inf

    def slopes(self, amplitudes: Vectors) -> list[tuple[np.ndarray, np.ndarray]]:
        """The gradient and the information."""
        gradient, fisher = self.bands.slopes(self.drift.values(amplitudes[0], self.patterns))
        lifted = self.patterns[:, None, self.drift.pattern] * self.drift.weights.T
        return [
            (
                np.tensordot(gradient, lifted, 2),
                np.tensordot(lifted, fisher @ lifted, ((0, 1), (0, 1))),
            )
        ]

    def likelihood(self) -> _Likelihood:
        """Without the links that do not drift."""
        used = self.drift.weights.any(0)
        bands = self.bands._replace(shapes=self.bands.shapes[:, used])
        return _Likelihood(bands, self.patterns[:, self.drift.pattern], self.drift.weights[:, used])


def _root(reals: Float[np.ndarray, "*n k"]) -> Complex[np.ndarray, "*n p p"]:
    return np.linalg.cholesky(to_matrices(reals))
