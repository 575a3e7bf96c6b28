"""Whiten each block by the design for its own arms, and undo what its gaps do to its spectrum."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float, Inexact

from lisanoise_psd._errors import InputError
from lisanoise_psd.preparation.instrument import Instrument
from lisanoise_psd.references.design import Design
from lisanoise_psd.references.nulls import TOLERATED_BIAS, null_frequencies
from lisanoise_psd.series.blocks import BlockGrid, BlockSpectra
from lisanoise_psd.series.interpolation import Nodes
from lisanoise_psd.series.intervals import Interval, outside
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.series.window_kernel import kernel_of
from lisanoise_psd.wishart.cells import Whitening
from lisanoise_psd.wishart.periodograms import Whitened

_MIN_FREQUENCIES = 8
_ROOT_SPACING = 0.08  # of the distance to a null: the whitening is then good to about 1e-4
_LEAKAGE_SPACING = 0.2
_NEAR = 10  # distances to a null, within which the whitened spectrum is taken to be level
_MAX_FAR_LEAKAGE = 0.03
_MAX_CORRECTION = 2.0

Matrices = Inexact[np.ndarray, "p p nf"] | Float[np.ndarray, "p nf"]  # the latter, if diagonal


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
        if len(self.index) < _MIN_FREQUENCIES:
            raise too_little_data(name, len(self.index), band)
        self._grid, self._instrument = grid, instrument
        self._fixed: dict[Whitening, tuple[Matrices, Float[np.ndarray, " nf"]]] = {}

    def __call__(self, spectra: BlockSpectra, whitenings: Collection[Whitening]) -> Whitened | None:
        """The block under each of `whitenings`, all corrected for its gaps; None if it is empty."""
        if not spectra.tapered:
            return None
        centre = spectra.block.start + spectra.tapered[-1].window.centre
        design = self._instrument.design_at(centre * self._grid.dt) if self._instrument else None
        first = spectra.tapered[0]
        if spectra.broken and design:
            dft, share = self._blended(spectra, design)
        else:
            dft, share = spectra.unleaked(self.index)
            share *= self.frequency >= first.lowest
        leaks = None if first.leaks is None else first.leaks[self.index]
        dfts: dict[Whitening, Complex[np.ndarray, "p nf"]] = {}
        jacobians: dict[Whitening, Float[np.ndarray, " nf"]] = {}
        for whitening in whitenings:
            if whitening is Whitening.NONE:
                dfts[whitening], jacobians[whitening] = dft, np.zeros(len(share))
            else:
                assert design is not None
                inverse, jacobians[whitening] = self._inverse_root(design, whitening)
                dfts[whitening] = _apply(inverse, dft)
        return Whitened(dfts, jacobians, share, centre, leaks)

    def _inverse_root(
        self, design: Design, whitening: Whitening
    ) -> tuple[Matrices, Float[np.ndarray, " nf"]]:
        if whitening in self._fixed:
            return self._fixed[whitening]
        root = replace(design, diagonal=whitening is Whitening.DIAGONAL).root(self._nodes.frequency)
        jacobian = self._nodes.spread(2 * np.linalg.slogdet(root)[1])
        found = self._spread(np.linalg.inv(root)), jacobian
        if self._instrument and not self._instrument.geometry.orbits:
            self._fixed[whitening] = found
        return found

    def _spread(
        self, matrices: Complex[np.ndarray, "nodes p p"], nodes: Nodes | None = None
    ) -> Matrices:
        """From the nodes to all frequencies."""
        if not np.any(matrices * (1 - np.eye(matrices.shape[-1]))):
            matrices = np.einsum("fjj->fj", matrices).real
        return np.ascontiguousarray(np.moveaxis((nodes or self._nodes).spread(matrices), 0, -1))

    def _blended(
        self, spectra: BlockSpectra, design: Design
    ) -> tuple[Complex[np.ndarray, "p nf"], Float[np.ndarray, " nf"]]:
        """At each frequency, the sharpest window that leaks little or, failing that, the smoothest.

        The design says what leakage is left, which is divided out. That holds while the leakage
        comes from nearby, where the noise stands in the same ratio to the design.
        """
        probes = self._probes
        inverse = np.linalg.inv(design.root(probes.frequency))
        whitening = self._inverse_root(design, Whitening.FULL)[0]
        size = inverse.shape[-1]
        white, share = np.zeros((size, len(self.index)), complex), np.zeros(len(self.index))
        candidates = [*reversed(spectra.tapered), *spectra.steep]
        for rank, candidate in enumerate(candidates, 1):
            free = (share == 0) & (self.frequency >= candidate.lowest)
            if candidate.leaks is not None:
                free &= ~candidate.leaks[self.index]
            if not free.any():
                continue
            kernel = kernel_of(candidate.window.values, self._grid.dt)
            parts = kernel.contributions(design.spectrum, probes.frequency)
            values, vectors = np.linalg.eigh(sandwich(inverse, parts.sum(1)))
            values = values.clip(1e-6)
            if rank >= len(spectra.tapered):
                far = np.abs(kernel.offsets) > _NEAR * self._distance[probes.chosen, None]
                leaked = sandwich(inverse, np.einsum("fs,fsij->fij", far, parts))
                excess = np.maximum(
                    np.linalg.eigvalsh(leaked)[:, -1] / _MAX_FAR_LEAKAGE,
                    np.abs(np.log(values)).max(1) / np.log(_MAX_CORRECTION),
                )
            else:
                excess = np.abs(values - 1).max(1) / TOLERATED_BIAS
            chosen = free & (probes.spread(excess) <= 1)
            correction = self._spread(
                sandwich(vectors, values[:, None] ** -0.5 * np.eye(size)), probes
            )
            corrected = _apply(correction, _apply(whitening, candidate.dft.take(self.index, 1)))
            white[:, chosen], share[chosen] = corrected[:, chosen], candidate.share
        return _apply(self._spread(design.root(self._nodes.frequency)), white), share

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
    def _probes(self) -> Nodes:
        return Nodes(self.frequency, self._grid.frequency[0], _LEAKAGE_SPACING * self._distance, 2)


def too_little_data(name: str, n_frequencies: int, band: Interval) -> InputError:
    """The refusal of a band that holds too few periodograms."""
    return InputError(
        f"{name}: too little data, with {n_frequencies} usable Fourier frequencies from "
        f"{band[0]:g} to {band[1]:g} Hz. Give a longer series, a wider band or more taper."
    )


def _apply(matrices: Matrices, dft: Complex[np.ndarray, "p nf"]) -> Complex[np.ndarray, "p nf"]:
    return matrices * dft if matrices.ndim == 2 else np.einsum("ijf,jf->if", matrices, dft)
