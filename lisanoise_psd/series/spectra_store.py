"""A first pass's transforms, kept up to a fixed amount of memory, to spare later ones the FFT."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import GLANCE
from lisanoise_psd.series.blocks import BlockGrid, BlockSpectra, usable_stretches
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.windows import Tapered

_BYTES = 330 * 10**6


class SpectraStore:
    """A block under several usual windows is kept in single precision.

    That is after the FFT and the mixing, so each coefficient is rounded by 6e-8 of its own size,
    and nothing passes from a loud frequency or channel into a quiet one.
    """

    def __init__(self, grid: BlockGrid) -> None:
        self._grid = grid
        self._kept: dict[range, tuple[BlockSpectra, Float[np.ndarray, "p 1"] | None]] = {}
        # One allocation gets large pages, and goes back to the system whole.
        self._room = np.empty(_BYTES // np.dtype(float).itemsize)

    def offer(self, spectra: BlockSpectra) -> None:
        """Keep a copy, if there is room."""
        if not spectra.tapered or (spectra.steep and not spectra.broken):
            return
        first, single = spectra.tapered[0].dft, len(spectra.tapered) > 1
        # Only the smoothest window and those that stand in for it serve above the band.
        top = int(np.searchsorted(self._grid.frequency, self._grid.band[1])) + 1
        sharper = [each.below(top) for each in spectra.tapered[1:]]
        spectra = replace(spectra, tapered=[spectra.tapered[0], *sharper])
        floats = 1 if single else 2  # for each coefficient
        if floats * sum(t.dft.size for t in (*spectra.tapered, *spectra.steep)) > len(self._room):
            return
        # A power of two that brings any units within the range of single precision.
        scale = np.ldexp(1.0, np.frexp(np.abs(first[:, ::GLANCE]).max(1, keepdims=True))[1])

        def kept(tapered: Tapered) -> Tapered:
            place, self._room = np.split(self._room, [floats * tapered.dft.size])
            dft = place.view(np.complex64 if single else complex).reshape(tapered.dft.shape)
            if single:
                np.multiply(tapered.dft.view(float), 1 / scale, out=dft.view(np.float32))
            else:
                dft[:] = tapered.dft
            return replace(tapered, dft=dft)

        self._kept[spectra.block] = spectra.mapped(kept).light(), scale if single else None

    def recall(self, grid: BlockGrid, block: range, gaps: Intervals) -> BlockSpectra | None:
        """None unless it was kept, under the windows that this grid and these gaps give it."""
        spectra, scale = self._kept.get(block, (None, None))
        if spectra is None or not spectra.broken:
            return spectra
        # A stopband changes the ramps, and an overlapping block may have cut this one since.
        alike = (grid.band, grid.ramps) == (self._grid.band, self._grid.ramps[: len(grid.ramps)])
        stretches = spectra.tapered[0].window.stretches
        if not (alike and np.array_equal(stretches, usable_stretches(gaps, block))):
            return None

        def restored(tapered: Tapered) -> Tapered:
            assert scale is not None
            return replace(tapered, dft=(tapered.dft.view(np.float32) * scale).view(complex))

        # A copy of each window, so that its values are not kept if they are made again.
        return (spectra if scale is None else spectra.mapped(restored)).light()
