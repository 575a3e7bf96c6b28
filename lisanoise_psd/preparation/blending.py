"""Choose a window at each frequency of a block with gaps, and divide out what it leaks.

The design says how much that is. It holds while the leakage comes from nearby, where the noise
stands in the same ratio to the design. The Galaxy rises too steeply for that, and is added.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from lisanoise_psd._memo import Memo
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.series.blocks import BlockGrid, BlockSpectra
from lisanoise_psd.series.interpolation import Nodes
from lisanoise_psd.series.intervals import runs
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.series.window_kernel import common_offsets, shifted
from lisanoise_psd.series.windows import Window

_SPACING = 0.2  # of the distance to a null, between the frequencies at which leakage is worked out
_MAX_CORRECTION = 2.0  # beyond it, a periodogram holds more leakage than noise of its own
_SKY_REACH = 2e-3  # Hz; above it the Galaxy is not sure to have its usual shape


class Blend(NamedTuple):
    """A block's coefficients, each from the window that serves its frequency."""

    dft: Complex[np.ndarray, "p nf"]
    share: Float[np.ndarray, " nf"]  # of the block's information; 0 where no window serves
    correction: Complex[np.ndarray, "nf p p"]  # for the coefficients, once the design whitens them


class _Surroundings(NamedTuple):
    """What leaks into each probe. It is the same for all windows."""

    inverse_root: Complex[np.ndarray, "probes p p"]
    spectrum: Complex[np.ndarray, "probes offsets p p"]
    # At the lowest probes, if there is a sky: its spectrum, and the root of the whitened sum.
    sky: Complex[np.ndarray, "low offsets p p"]
    level: Complex[np.ndarray, "low p p"]


class _Leakage(NamedTuple):
    """What the design predicts for one window."""

    excess: Float[np.ndarray, " probes"]  # above 1 where it leaks too much to be used
    correction: Complex[np.ndarray, "probes p p"]


class Blender:
    """Works on the frequencies of the grid that `index` picks, `distance` Hz from any null.

    A window's leakage does not depend on the samples, so later passes and Gibbs steps reuse it.
    """

    def __init__(
        self, grid: BlockGrid, index: Int[np.ndarray, " nf"], distance: Float[np.ndarray, " nf"]
    ) -> None:
        self._grid, self._index, self._frequency = grid, index, grid.frequency[index]
        self._probes = Nodes(self._frequency, grid.frequency[0], _SPACING * distance, 2)
        self._offsets = common_offsets(grid.length, grid.dt)
        self._leakages: Memo[_Leakage] = Memo()
        self._latest: tuple[Design, _Surroundings] | None = None

    def __call__(self, spectra: BlockSpectra, design: Design) -> Blend:
        """The sharpest window that leaks little or, failing that, the smoothest."""
        size, n_channels = len(self._index), len(spectra.tapered[0].dft)
        dft, share = np.zeros((n_channels, size), complex), np.zeros(size)
        surroundings = cache(partial(self._surroundings, design))
        choice = np.zeros(size, np.intp)
        corrections: list[Complex[np.ndarray, "probes p p"]] = []
        for rank, candidate in enumerate([*reversed(spectra.tapered), *spectra.steep], 1):
            free = (share == 0) & (self._frequency >= candidate.lowest)
            if candidate.leaks is not None:
                free &= ~candidate.leaks[self._index]
            if not free.any():
                continue
            window, last_resort = candidate.window, rank >= len(spectra.tapered)
            leakage = self._leakages.get(
                (spectra.block, window.key, last_resort),
                partial(self._leakage, window, surroundings, last_resort),
            )
            for start, stop in runs(free & (self._probes.spread(leakage.excess) <= 1)).tolist():
                dft[:, start:stop] = candidate.dft.take(self._index[start:stop], 1)
                share[start:stop], choice[start:stop] = candidate.share, len(corrections)
            corrections.append(leakage.correction)
        if not corrections:
            return Blend(dft, share, np.zeros((size, n_channels, n_channels), complex))
        return Blend(dft, share, self._probes.spread_chosen(np.array(corrections), choice))

    def _leakage(
        self, window: Window, surroundings: Callable[[], _Surroundings], last_resort: bool
    ) -> _Leakage:
        inverse, spectrum, sky, level = surroundings()
        shares = window.kernel(self._grid.dt).shares_at(self._offsets)

        def whitened(
            weights: Float[np.ndarray, "... offsets"], of: np.ndarray = spectrum
        ) -> Complex[np.ndarray, "n p p"]:
            total = weights[..., None, :] @ of.reshape(*of.shape[:2], -1).view(float)
            return sandwich(inverse[: len(of)], total.view(complex).reshape(-1, *of.shape[2:]))

        values, vectors = np.linalg.eigh(leaked := whitened(shares))
        values = values.clip(1e-6)
        if last_resort:
            excess = np.abs(np.log(values)).max(1) / np.log(_MAX_CORRECTION)
        else:
            excess = np.abs(values - 1).max(1) / TOLERATED_BIAS
        correction = _inverse_root(values, vectors)
        if len(sky):
            down = np.linalg.inv(level)
            relative = sandwich(down, leaked[: len(sky)] + whitened(shares, sky))
            correction[: len(sky)] = level @ _inverse_root(*np.linalg.eigh(relative)) @ down
        return _Leakage(excess, correction)

    def _surroundings(self, design: Design) -> _Surroundings:
        """Fixed arms give every block the same design."""
        latest, grid, frequency = self._latest, self._grid, self._probes.frequency
        if latest is None or latest[0] is not design:
            spectrum = shifted(
                design.spectrum, frequency, self._offsets, grid.dt, grid.frequency[0]
            )
            inverse = np.linalg.inv(design.root(frequency))
            found = _Surroundings(inverse, spectrum, spectrum[:0], inverse[:0])
            if design.sky and len(low := frequency[frequency < _SKY_REACH]):
                sky = shifted(design.galaxy, low, self._offsets, grid.dt, grid.frequency[0])
                own = sandwich(inverse[: len(low)], design.sky * design.galaxy(low))
                level = np.linalg.cholesky(own + np.eye(design.n_channels))
                found = found._replace(sky=design.sky * sky, level=level)
            self._latest = latest = design, found
        return latest[1]


def _inverse_root(
    values: Float[np.ndarray, "n p"], vectors: Complex[np.ndarray, "n p p"]
) -> Complex[np.ndarray, "n p p"]:
    return (vectors * values.clip(1e-6)[:, None] ** -0.5) @ vectors.conj().swapaxes(1, 2)
