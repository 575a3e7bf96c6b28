"""Fit other samples with all that a fit has settled: its arms, cuts, blocks, bins and knots."""

import time
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import in_order, serial_blas
from lisanoise_psd.fitting.basis_check import Probe, check_basis, probe_of
from lisanoise_psd.fitting.estimation import estimate_with, warn_unless_converged, with_crossover
from lisanoise_psd.fitting.misfit_warning import warn_of_misfit
from lisanoise_psd.hypotheses.hypothesis import Hypothesis
from lisanoise_psd.inference import gibbs
from lisanoise_psd.inference.diagnostics import worst_of
from lisanoise_psd.preparation import block_grids
from lisanoise_psd.preparation.outline import fall_of
from lisanoise_psd.preparation.prepare_series import reader_of
from lisanoise_psd.preparation.prepared import (
    Blocks,
    Prepared,
    binned,
    in_basis,
    kept_in,
    lost_in,
    report_losses,
)
from lisanoise_psd.preparation.recipe import sampler_of, splines_of
from lisanoise_psd.preparation.segments import DROPPED, without_sparse_segments
from lisanoise_psd.preparation.whitening import Instrument, Whitener
from lisanoise_psd.pspline.density import build_model
from lisanoise_psd.pspline.splines import Splines
from lisanoise_psd.references import nulls
from lisanoise_psd.results.state import FitState, Segment
from lisanoise_psd.series import envelope, intervals
from lisanoise_psd.series.blocks import BlockGrid, Reader, Source, plan_blocks
from lisanoise_psd.series.glitches import survey
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.scan import as_columns, scan
from lisanoise_psd.tdi.conventions import amplitude_factor, rotation
from lisanoise_psd.tdi.record import TDI
from lisanoise_psd.wishart.bins import WishartBins, temper

_NAME = "residual"
_LATER = "transient", "glitch", DROPPED  # were cut once the window had been looked for
_PROBED = 32  # samples between those that are looked at for zeros
_FAINT = 1e-12  # of the loudest of them
_IMPLAUSIBLE = 1e20  # times the power, or as many times less


class Refitter:
    """Shared by a fit and its refits, so that Gibbs steps carry on one chain from any of them."""

    def __init__(self, state: FitState) -> None:
        self._state, self._features = state, tuple(line.region for line in state.lines)
        seen = state.observation
        self._gaps = intervals.covered(state.cuts)
        self._blocks = plan_blocks(seen.span, seen.n_spanned / seen.n_blocks)
        self._grids: dict[tuple[str, float], BlockGrid] = {}
        grid = self._grid("XYZ", 1.0)
        self._whitener = Whitener(
            _NAME,
            grid,
            state.frequency_range,
            state.excised,
            instrument_of(state),
            bool(state.design),
        )
        self._splines = with_crossover(_splines_of(state), state.design)
        diagonal_design = state.design.diagonal if state.design else state.channels.basis != "XYZ"
        self._hypothesis = Hypothesis(
            n_cross_basis=self._splines.cross_size, diagonal_design=diagonal_design
        )
        self._view = self._whitener.view(diagonal_design)
        self._chains: list[gibbs.Chain] = []
        self._warned = False  # a long chain of steps says once what is wrong with its data

    def blocks_of(self, residual: Any, basis: str | None, units: str | None) -> Blocks:
        """Check that the residual is like the data, and make it ready to be read."""
        seen = self._state.observation
        if seen.units is None and (basis or units or isinstance(residual, TDI)):
            raise InputError("This is a fit of a series. Give an array, with no basis or units.")
        read: Reader
        if isinstance(residual, TDI):
            if len(residual) != seen.n_samples or not np.isclose(residual.dt, seen.dt, rtol=1e-9):
                raise InputError(
                    f"The residual has {len(residual):,} samples {residual.dt:g} s apart, and the "
                    f"fit has {seen.n_samples:,} samples {seen.dt:g} s apart. Make a new fit of it."
                )
            if residual.t0 and abs(residual.t0 - seen.t0) > seen.dt / 2:
                raise InputError(
                    f"The residual starts at t = {residual.t0:.10g} s, and the fit at "
                    f"{seen.t0:.10g} s. Make a new fit of it."
                )
            check_generation(self._state, residual)
            read, basis, units = residual._stored, residual._basis, residual.units
        else:
            read = self._reader(residual)
        read, factor = self._unwindowed(read), 1.0
        if seen.units and seen.laser_frequency:
            factor = amplitude_factor(units or seen.units, seen.units, seen.laser_frequency)
            read = partial(self._without_new_zeros, read)
            check_basis("The residual", self._probe, read, basis or "XYZ", factor)
        return Blocks(Source(read, self._gaps), self._grid(basis or "XYZ", factor), self._whitener)

    def fit(self, blocks: Blocks, seed: int) -> FitState:
        """A whole posterior, with its diagnostics and checks."""
        started = time.perf_counter()
        state, seen = self._state, self._state.observation
        names = [f"column {index}" for index in range(len(state.posterior.scale))]
        with serial_blas():
            found = scan(blocks.source.read, seen.n_samples, names, _NAME, state.cuts)
            if len(found.gaps) > len(state.cuts):
                raise _new_gaps()
            surveyed = survey(blocks.source, blocks.grid, False, fall_of if seen.units else None)
            moments = [moment for block in surveyed for moment in block.moments]
            views = blocks.periodograms([self._view])
            self._check_level(views[self._view].fine)
        report_losses(views[self._view], ())
        prepared = Prepared(
            recipe=state.recipe,
            observation=replace(seen, name=_NAME, sha256=found.sha256, layout="array", notes=()),
            views=views,
            moments=moments,
            cuts=state.cuts,
            blocks=blocks if state.recipe.every else None,
            geometry=state.geometry,
            design=state.design,
            excised=nulls.merge(
                [*state.excised, *lost_in(views[self._view])], state.frequency_range
            ),
            regions=self._features,
            seconds=time.perf_counter() - started,
        )
        with serial_blas():
            prepared = without_sparse_segments(prepared, find_lines=False)
        return estimate_with(prepared, state.hypothesis, self._hypothesis, self._splines, seed)

    def step(self, blocks: Blocks, rng: np.random.Generator) -> FitState:
        """One draw. The lines stay as they were."""
        started = time.perf_counter()
        state, recipe, seen = self._state, self._state.recipe, self._state.observation
        axis, segments, chains, diagnostics = state.posterior.axis, [], [], []
        with serial_blas():
            self._chains = self._chains or [self._first_chain(s) for s in state.segments]
            for segment, chain in zip(state.segments, self._chains, strict=True):
                some = [
                    block
                    for block in self._blocks
                    if segment.start < seen.time((block.start + block.stop) / 2) < segment.stop
                ]
                with np.errstate(invalid="ignore"):
                    data = blocks.periodograms([self._view], some)[self._view]
                kept = kept_in(data, (), self._features)
                bins, log_jacobian = binned(
                    in_basis(data, state.channels.basis or "AET"), kept, axis, recipe.n_bins
                )
                self._check_level(bins)
                if not self._warned and (data.leaks & (data.fine.count == 0)).any():
                    self._warned = True
                    report_losses(data, ())
                moved, diagnosed = gibbs.advance(
                    chain, temper(bins, recipe.eta), sampler_of(recipe), rng
                )
                chains.append(moved)
                diagnostics.append(diagnosed)
                segments.append(
                    replace(
                        segment, bins=bins, log_jacobian=log_jacobian, posterior=moved.posterior
                    )
                )
        self._chains = chains
        if recipe.engine == "laplace":  # NUTS diverges now and then in any long chain of steps
            warn_unless_converged(state.hypothesis, worst_of(diagnostics))
        stepped = replace(
            state,
            observation=replace(seen, name=_NAME, sha256=None, layout="array", notes=()),
            segments=tuple(segments),
            checks={},
            diagnostics=worst_of(diagnostics),
            seconds=time.perf_counter() - started,
        )
        self._warned = self._warned or warn_of_misfit(stepped)
        return stepped

    @cached_property
    def _probe(self) -> Probe | None:
        seen = self._state.observation
        return probe_of(self._state, seen.n_samples, seen.dt, seen.t0, self._gaps)

    def _first_chain(self, segment: Segment) -> gibbs.Chain:
        posterior, bins = segment.posterior, temper(segment.bins, self._state.recipe.eta)
        splines = replace(self._splines, bases=posterior.bases)
        return gibbs.Chain(build_model(bins, posterior.axis, splines, posterior.scale), posterior)

    def _unwindowed(self, read: Reader) -> Reader:
        """The fit's cuts already take the ramps of its own window, but not those of a new one."""
        cuts, size = self._state.cuts, self._state.observation.n_samples
        if any(cut.reason == envelope.REASON for cut in cuts):
            gaps = intervals.covered(c for c in cuts if c.reason not in (envelope.REASON, *_LATER))
            return envelope.applied_window(read, gaps, size).undone(read)
        if envelope.applied_window(read, self._gaps, size).matters(size):
            raise InputError(
                "The residual has been tapered by a window, and the fitted data had not. "
                "Give it without that window."
            )
        return read

    def _without_new_zeros(self, read: Reader, start: int, stop: int) -> Float[np.ndarray, "n 3"]:
        """A transform leaves zeros as rounding errors, so anything that faint counts as one."""
        samples = read(start, stop)
        size = np.abs(samples[::_PROBED]).max(1)
        faint = np.flatnonzero(size <= _FAINT * np.fmax.reduce(size, initial=0.0))
        holes = intervals.within(self._gaps, start, stop)
        if len(faint) and intervals.outside(start + _PROBED * faint + 0.5, holes).any():
            raise _new_gaps()
        return samples

    def _check_level(self, bins: WishartBins) -> None:
        """Hz and fractional frequency are 1e29 apart in power."""
        level, before = (diagonal(b.total).sum() / b.count.sum() for b in (bins, self._state.bins))
        if not level > 0:
            raise _new_gaps()
        if self._state.observation.units and not 1 / _IMPLAUSIBLE < level / before < _IMPLAUSIBLE:
            raise InputError(
                f"The residual has {level / before:.0e} times the power of the fitted data. "
                "Check its units, and give units= if they are not the fit's."
            )

    def _reader(self, residual: Any) -> Reader:
        seen, n_channels = self._state.observation, len(self._state.posterior.scale)
        spectral = isinstance(residual, np.ndarray) or hasattr(residual, "dtype")
        spectral = spectral and np.iscomplexobj(residual)
        values = np.asarray(residual) if spectral else as_columns(_NAME, residual)
        values = values[:, None] if values.ndim == 1 else values
        shapes = (seen.n_samples, n_channels), (seen.n_samples // 2 + 1, n_channels)
        if values.shape != shapes[spectral]:
            raise InputError(
                f"The residual has shape {values.shape}. Give real samples of shape {shapes[0]}, "
                f"or their complex dt·rfft of shape {shapes[1]}; for other data, make a new fit."
            )
        if not spectral:
            return reader_of(values)

        def inverse(channel: Complex[np.ndarray, " nf"]) -> Float[np.ndarray, " n"]:
            return fft.irfft(np.multiply(channel, 1 / seen.dt, dtype=complex), seen.n_samples)

        channels = list(in_order(inverse, list(values.T)))
        return lambda start, stop: np.array([channel[start:stop] for channel in channels]).T

    def _grid(self, basis: str, factor: float) -> BlockGrid:
        if (basis, factor) not in self._grids:
            seen, recipe = self._state.observation, self._state.recipe
            if seen.units:
                grid = block_grids.tdi_grid(self._blocks, seen.dt, recipe, basis)
                grid = replace(grid, mixing=factor * rotation(basis, "AET"))
            else:
                gaps = intervals.covered(c for c in self._state.cuts if c.reason not in _LATER)
                grid = block_grids.series_grid(self._blocks, seen.dt, recipe, gaps)
            self._grids[basis, factor] = grid
        return self._grids[basis, factor]


def instrument_of(state: FitState) -> Instrument | None:
    """The arms and design with which the fit's data was prepared."""
    seen = state.observation
    if not (state.geometry and seen.units and seen.laser_frequency):
        return None
    if state.design:
        return Instrument(state.geometry, replace(state.design, diagonal=False), seen.t0)
    return Instrument.of(state.geometry, seen.units, seen.laser_frequency, seen.t0)


def check_generation(state: FitState, tdi: TDI) -> None:
    """Refuse a record of another TDI generation than the fit's."""
    stated = None if tdi._origin.generation_guessed else tdi.generation
    if state.geometry and stated not in (None, state.geometry.generation):
        raise InputError(
            f"{tdi._origin.name} is TDI {stated:g}, and the fit is of TDI "
            f"{state.geometry.generation:g}. Make a new fit of it."
        )


def _splines_of(state: FitState) -> Splines:
    """The fit's own curves and knots, which are neither placed nor refined again."""
    first, *cross = state.posterior.bases[-1]
    size = state.recipe.n_basis
    assert size is not None
    cross_size = 0 if not cross else size if cross[0].size == first.size else cross[0].size
    return replace(splines_of(state.recipe, cross_size), refine=False, bases=state.posterior.bases)


def _new_gaps() -> InputError:
    return InputError(
        "The residual has NaNs, infinities or zeros where the fit had data. "
        "Mend it, or make a new fit."
    )
