"""Whiten each block by the design for its own arms, and undo what its gaps do to its spectrum."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from lisanoise_psd._errors import InputError
from lisanoise_psd._memo import Memo
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.instrument.nulls import null_frequencies
from lisanoise_psd.preparation.blending import Blender
from lisanoise_psd.preparation.instrument import Instrument
from lisanoise_psd.series.blocks import BlockGrid, BlockSpectra
from lisanoise_psd.series.interpolation import Nodes
from lisanoise_psd.series.intervals import Interval, outside
from lisanoise_psd.series.matrices import interpolated
from lisanoise_psd.series.significance import MIN_COUNT
from lisanoise_psd.wishart.cells import Whitening
from lisanoise_psd.wishart.periodograms import Whitened

_ROOT_SPACING = 0.08  # of the distance to a null: the whitening is then good to about 1e-4

Matrices = Inexact[np.ndarray, "p p nf"] | Float[np.ndarray, "p nf"]  # the latter, if diagonal


class _Root(NamedTuple):
    """Of a design, at the nodes."""

    matrix: Complex[np.ndarray, "nodes p p"]
    inverse: Complex[np.ndarray, "nodes p p"]
    log_jacobian: Float[np.ndarray, " nodes"]


class Whitener:
    """Works on the Fourier frequencies of the grid's band, outside `holes`."""

    def __init__(
        self,
        name: str,
        grid: BlockGrid,
        holes: Collection[Interval] = (),
        instrument: Instrument | None = None,
    ) -> None:
        frequency, band = grid.frequency, grid.band
        inside = (frequency >= band[0] * (1 - 1e-9)) & (frequency <= band[1] * (1 + 1e-9))
        self.index = np.flatnonzero(inside & outside(frequency, holes))
        self.frequency = frequency[self.index]
        if len(self.index) < MIN_COUNT:
            raise too_little_data(name, len(self.index), band)
        self._grid, self._instrument = grid, instrument
        self._fixed: dict[Whitening, tuple[Matrices, Float[np.ndarray, " nf"]]] = {}
        self._roots: Memo[_Root] = Memo()

    def __call__(self, spectra: BlockSpectra, whitenings: Collection[Whitening]) -> Whitened | None:
        """The block under each of `whitenings`, all corrected for its gaps; None if it is empty."""
        if not spectra.tapered:
            return None
        centre = spectra.block.start + spectra.tapered[-1].window.centre
        design = self._instrument.design_at(centre * self._grid.dt) if self._instrument else None
        first = spectra.tapered[0]
        dfts: dict[Whitening, Complex[np.ndarray, "p nf"]] = {}
        jacobians: dict[Whitening, Float[np.ndarray, " nf"]] = {}
        if spectra.broken and design:
            dft, share, correction = self._blender(spectra, design)
            inverse, jacobians[Whitening.FULL] = self._inverse_root(design, Whitening.FULL)
            white = _apply(np.moveaxis(correction, 0, -1), _apply(inverse, dft))
            dfts[Whitening.FULL] = white
            if set(whitenings) - {Whitening.FULL}:
                dft = _apply(self._spread(self._root(design, Whitening.FULL).matrix), white)
        else:
            dft, share = spectra.unleaked(self.index)
            share *= self.frequency >= first.lowest
        leaks = None if first.leaks is None else first.leaks[self.index]
        for whitening in set(whitenings) - set(dfts):
            if whitening is Whitening.NONE:
                dfts[whitening], jacobians[whitening] = dft, np.zeros(len(share))
            else:
                assert design is not None
                inverse, jacobians[whitening] = self._inverse_root(design, whitening)
                dfts[whitening] = _apply(inverse, dft)
        return Whitened({each: dfts[each] for each in whitenings}, jacobians, share, centre, leaks)

    def rough_inverse(
        self, design: Design, frequency: Float[np.ndarray, " nf"]
    ) -> Complex[np.ndarray, "nf p p"]:
        """Return the full whitening between its own frequencies, to about 1%."""
        inverse = self._root(design, Whitening.FULL).inverse
        return interpolated(frequency, self._nodes.frequency, inverse)

    def _inverse_root(
        self, design: Design, whitening: Whitening
    ) -> tuple[Matrices, Float[np.ndarray, " nf"]]:
        if whitening in self._fixed:
            return self._fixed[whitening]
        root = self._root(design, whitening)
        found = self._spread(root.inverse), self._nodes.spread(root.log_jacobian)
        if self._instrument and not self._instrument.geometry.orbits:
            self._fixed[whitening] = found
        return found

    def _root(self, design: Design, whitening: Whitening) -> _Root:
        def make() -> _Root:
            diagonal = whitening is Whitening.DIAGONAL
            root = replace(design, diagonal=diagonal).root(self._nodes.frequency)
            return _Root(root, np.linalg.inv(root), 2 * np.linalg.slogdet(root)[1])

        return self._roots.get((design.model.arms, whitening), make)

    def _spread(self, matrices: Complex[np.ndarray, "nodes p p"]) -> Matrices:
        """From the nodes to all frequencies."""
        if not np.any(matrices * (1 - np.eye(matrices.shape[-1]))):
            matrices = np.einsum("fjj->fj", matrices).real
        return np.ascontiguousarray(np.moveaxis(self._nodes.spread(matrices), 0, -1))

    @cached_property
    def _distance(self) -> Float[np.ndarray, " nf"]:
        """To the nearest frequency that is a null at any time, or to zero."""
        assert self._instrument is not None
        geometry, dt = self._instrument.geometry, self._grid.dt
        epochs = [self._instrument.t0 + dt * (b.start + b.stop) / 2 for b in self._grid.blocks]
        top = 2 * self.frequency[-1]
        found = [
            null_frequencies(a, geometry.generation, top) for a in set(map(geometry.at, epochs))
        ]
        nulls = np.unique(np.concatenate([[0.0, np.inf], *found]))
        above = np.searchsorted(nulls, self.frequency)
        return np.minimum(self.frequency - nulls[above - 1], nulls[above] - self.frequency)

    @cached_property
    def _nodes(self) -> Nodes:
        return Nodes(self.frequency, self._grid.frequency[0], _ROOT_SPACING * self._distance, 4)

    @cached_property
    def _blender(self) -> Blender:
        return Blender(self._grid, self.index, self._distance)


class TooLittleError(InputError):
    """The blocks hold too few periodograms."""


def too_little_data(name: str, n_frequencies: int, band: Interval) -> InputError:
    """The refusal of a band that holds too few periodograms."""
    return TooLittleError(
        f"{name}: too little data, with {n_frequencies} usable Fourier frequencies from "
        f"{band[0]:g} to {band[1]:g} Hz. Give a longer series, a wider band or more taper."
    )


def _apply(matrices: Matrices, dft: Complex[np.ndarray, "p nf"]) -> Complex[np.ndarray, "p nf"]:
    return (
        matrices * dft if matrices.ndim == 2 else np.einsum("ijf,jf->if", matrices, dft, order="C")
    )
