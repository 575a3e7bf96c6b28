"""Which estimate describes a record: each one's score and residual checks, on the same cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.comparisons.contrast import scale_hint
from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate, picked
from lisanoise_psd.comparisons.frame import N_TILES, Frame, frame_of
from lisanoise_psd.comparisons.same_noise import chances, shared_samples, tiled
from lisanoise_psd.comparisons.side import Side
from lisanoise_psd.estimates.holdings import WHOLE, Holdings
from lisanoise_psd.evaluation.block_fits import BlockFits, whole_cells
from lisanoise_psd.evaluation.residual_checks import Residuals, run_checks
from lisanoise_psd.evaluation.verdict import clearly_behind, relative_scores
from lisanoise_psd.fitting.estimation import epochs_of
from lisanoise_psd.fitting.through_time import history_of
from lisanoise_psd.inference.interface import Leverage
from lisanoise_psd.inference.posterior import BAND_DRAWS
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import band_of
from lisanoise_psd.results.check_outcome import Check, where
from lisanoise_psd.series.matrices import decorrelating, diagonal, sandwich, squared
from lisanoise_psd.series.significance import HINT
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import BlockCells, Whitening


@dataclass(frozen=True)
class Scores:
    """By label."""

    # `score`, less the best one's; its `standard_error`; and the `parameters` that were charged.
    table: pd.DataFrame
    checks: dict[str, dict[str, Check]]
    behind: tuple[str, ...]  # those that are clearly worse than the best
    notes: tuple[str, ...]

    @property
    def with_checks(self) -> pd.DataFrame:
        """The table, and the p-value of each check."""
        chances = {k: {name: c.p_value for name, c in v.items()} for k, v in self.checks.items()}
        return self.table.join(pd.DataFrame(chances).T)

    @property
    def sentence(self) -> str:
        """The answer."""
        level = [label for label in self.table.index if label not in self.behind]
        failing = {
            label: [
                f"{name} ({where(c)})" for name, c in self.checks[label].items() if not c.passed
            ]
            for label in level
        }
        if len(self.table) == 1:
            verb = "does not describe" if failing[level[0]] else "describes"
            words = [f"{level[0]} {verb} the data."]
        elif len(level) == 1:
            words = [f"{level[0]} predicts the data best."]
        else:
            words = [f"{' and '.join(level)} predict the data equally well."]
        if self.behind and len(level) > 1:
            words.append(f"Clearly behind: {', '.join(self.behind)}.")
        words += [f"{k} fails the check(s) {'; '.join(v)}." for k, v in failing.items() if v]
        return " ".join(words)


def scores_of(estimates: Sequence[Estimate], prepared: Prepared) -> Scores:
    """Return the Whittle log-likelihood of each, less what a fit has gained by seeing the data."""
    seen = prepared.observation
    if not (prepared.geometry and prepared.plan.design):
        raise InputError(
            f"{seen.name} is not whitened, or lacks TDI's nulls, so its cells fit no smooth "
            "estimate. Give Michelson TDI, prepared by the default recipe."
        )
    estimates = [each.on(prepared.geometry) for each in estimates]
    for each in estimates:
        each.check_times(seen.name, (seen.t0, seen.time(seen.n_samples)))
        if each.generation != prepared.geometry.generation:
            raise InputError(
                f"{each.label} is of TDI {each.generation:g}, and {seen.name} is TDI "
                f"{prepared.geometry.generation:g}. Give an estimate of the data's generation."
            )
    record = _Record(prepared, estimates)
    pointwise, charged, checks, notes = {}, {}, {}, []
    for each in estimates:
        expected, (parameters, is_own) = record.expected(each), record.parameters(each)
        pointwise[each.label] = record.cells.log_likelihood(expected).sum(0) - parameters
        charged[each.label] = parameters.sum()
        alone = _Record(prepared, [each])
        own_checks = each.state.checks if is_own and isinstance(each, FitEstimate) else {}
        checks[each.label] = dict(own_checks) or alone.checks(each)
        notes.append(scale_hint(each, record.power_ratios(expected), seen.name))
    if record.frame.holds != WHOLE:
        notes.insert(0, f"All are scored on {record.frame.holds}.")
    if not all(isinstance(each, FitEstimate) for each in estimates):
        notes.append("A table or model that was made from this data is not charged for that.")
    scores = relative_scores(pd.DataFrame(pointwise))
    behind = tuple(label for label in pointwise if clearly_behind(scores, label, HINT))
    table = scores.rename(columns={"difference": "score"}).assign(parameters=pd.Series(charged))
    return Scores(table.rename_axis("estimate"), checks, behind, (*filter(None, notes),))


@dataclass(frozen=True)
class _Record:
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
        """Return its matrix in each cell. A fit that steps within a block is averaged over it."""
        frequency, channels = self.cells.frequency, self.frame.holds.channels
        steps = estimate.state.posterior.steps if isinstance(estimate, FitEstimate) else ()
        blocks = [[(t, 1.0)] for t in self._times(self.cells)]
        if steps:
            blocks = [*map(list, self.prepared.exposure(self.cells).epochs(steps))]

        def at(t: float) -> Complex[np.ndarray, "nf q q"]:
            own = estimate.matrices(frequency, t, channels)
            return self.frame.whitened(own, frequency, self._geometry.at(t))

        found = np.array(
            [np.average([at(t) for t, _ in own], 0, [s for _, s in own]) for own in blocks]
        )
        if (wrong := ~(np.linalg.eigvalsh(found)[..., 0] > 0).all(0)).any():
            raise InputError(
                f"{estimate.label} is not positive definite at {frequency[wrong][0]:g} Hz. Give an "
                "estimate of the whole noise, with all of its digits."
            )
        return found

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
        side, share = Side(estimate, self._epochs, self.frame), 1.0
        if not is_own and (bins := side.bins()):
            both = (bins, self.cells.sum_time())
            sums = [tiled(each, side.central(each.frequency), self.frame) for each in both]
            share = min(shared_samples(*sums) * np.sqrt(bins.count.sum() / count.sum()), 1.0)
        elif not is_own:
            share = 0.0
        nodes, variance = frequency[:: max(len(frequency) // (2 * N_TILES), 1)], 0.0
        for t, weight in (self._epochs if estimate.span else [(None, 1.0)]) if share else ():
            draws = replace(side, times=[(t, 1.0)]).draws(nodes, BAND_DRAWS)
            white = sandwich(decorrelating(draws.mean(0)), draws - draws.mean(0))
            variance += weight * squared(white).sum((2, 3)).mean(0)
        spread = np.interp(frequency, nodes, variance + np.zeros(len(nodes)))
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

        def average(frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
            times, shares = zip(*self._epochs[: None if moves else 1], strict=True)
            return np.average([at(frequency, t) for t in times], 0, shares)

        fitted = np.array([at(cells.frequency, t) for t in self._times(cells)]) if moves else None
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
    def _holds(self) -> Holdings:
        return Holdings(str(self.prepared.plan.channels.basis), "complex")

    @cached_property
    def _epochs(self) -> Sequence[tuple[float, float]]:
        return epochs_of(self.prepared, 1)

    def _times(self, cells: BlockCells) -> list[float]:
        return list(map(self.prepared.observation.time, cells.centre))

    def _root(self, frequency: Float[np.ndarray, " nf"], t: float) -> Complex[np.ndarray, "nf p p"]:
        """That by which the cells were whitened, in fractional frequency."""
        plan = self.prepared.plan
        assert plan.design is not None
        mixing = plan.channels.mixing(replace(plan.channels, units="fractional"))
        return mixing @ plan.design.at(self._geometry.at(t)).root(frequency)
