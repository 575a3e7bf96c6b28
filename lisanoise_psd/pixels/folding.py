"""The spectrum at one time, averaged over each layer's kernel in frequency.

The sums run over a lattice of frequencies, several to a layer, that goes once round from zero to
the sampling rate. The spectrum is evaluated at nodes that crowd towards the nulls, and interpolated
between them. Near a layer the sum is direct, as its positive terms hold in the deepest null. Only
the kernel's far tails are summed by FFT, whose round-off is as much smaller as they are.
"""

import math
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int
from scipy import fft, sparse

from lisanoise_psd.pixels.fitted_noise import FittedNoise
from lisanoise_psd.pixels.lagrange import applied, compacted, interpolation
from lisanoise_psd.pixels.tiling import Tiling

_MIN_POINTS = 2**13  # of the lattice below the band's top, so that wide layers miss no peak
_CROWD = 12  # nodes on either side of a null, before their spacing doubles
_BAND_NODES = 128  # at the least, in the band and in each such width above it
_LINE_POINTS = 16  # in a bin, at which a line meets the kernel

Rows = Int[np.ndarray, " rows"]  # places among the tiling's layers


class Folding:
    """Gives stacks of matrices, as `FittedNoise` does. For real coefficients they are real."""

    def __init__(self, noise: FittedNoise, tiling: Tiling) -> None:
        self.noise, self.tiling = noise, tiling
        atom, dt, band = tiling.atom, tiling.seen.dt, noise.state.frequency_range
        wanted = max(atom.oversampling * atom.length, _MIN_POINTS / (band[1] * dt))
        in_a_layer = math.ceil(wanted / tiling.period)
        self.size = tiling.period * in_a_layer
        self.frequency = np.abs(fft.fftfreq(self.size, dt))  # Hz, of the lattice
        self.outside = (self.frequency < band[0]) | (self.frequency > band[1])
        self._resolution = 1 / (self.size * dt)
        self._centres = tiling.orders * in_a_layer % self.size

        reach = int(atom.reach * self.size / atom.length)
        offsets = np.arange(-reach, reach + 1)
        self._tails = atom.shares(self.size)
        self._near = sparse.csr_array(
            (
                np.tile(self._tails[offsets], len(self._centres)),
                ((self._centres[:, None] + offsets) % self.size).ravel(),
                len(offsets) * np.arange(len(self._centres) + 1),
            ),
            shape=(len(self._centres), self.size),
        )
        self._tails[offsets] = 0.0

    def near(self, t: float | None, rows: Rows) -> Inexact[np.ndarray, "rows stack p p"]:
        """Through the kernel without its tails."""
        weights, points = compacted(self._near[rows])
        folded = applied(weights, self._smooth(t, points))
        if self.noise.state.lines:
            weights, points = compacted(self._near_lines[rows])
            if len(points):
                folded += applied(weights, self._lines(t, points))
        return folded

    def everywhere(self, t: float | None) -> Inexact[np.ndarray, "size stack p p"]:
        """The spectrum on the lattice. Each line's power is shared between neighbouring points."""
        values = self._smooth(t, np.arange(self.size))
        if self.noise.state.lines:
            place, width = np.divide(self._line_points, self._resolution)
            below, above = np.floor(place).astype(int), place % 1
            lines = self._lines(t, np.arange(len(place)))
            for points, share in ((below, 1 - above), (below + 1, above)):
                np.add.at(values, points % self.size, (share * width * lines.T).T)
        return values

    def far(self, values: Inexact[np.ndarray, "size ..."]) -> Inexact[np.ndarray, "layers ..."]:
        """`values` on the lattice, through the tails."""
        return self.correlated(values, self._tails)

    def whole(
        self, values: Inexact[np.ndarray, "size ..."], chosen: Bool[np.ndarray, " size"]
    ) -> Inexact[np.ndarray, "layers ..."]:
        """The `chosen` ones of `values` on the lattice, through all of the kernel."""
        values = (values.T * chosen).T
        near = applied(self._near, values)
        return near + self.far(values) if self.tiling.atom.has_tails else near

    def correlated(
        self, values: Inexact[np.ndarray, "size ..."], kernel: Float[np.ndarray, " size"]
    ) -> Inexact[np.ndarray, "layers ..."]:
        """Hermitian matrices on the lattice, through any `kernel`, by FFT."""
        # The real parts are symmetric and the others antisymmetric, so their sum holds both.
        packed = np.ascontiguousarray(np.moveaxis(values.real + values.imag, 0, -1))
        packed = fft.irfft(fft.rfft(packed) * fft.rfft(kernel).conj(), self.size)
        packed = np.moveaxis(packed[..., self._centres], -1, 0)
        turned = packed.swapaxes(-1, -2)
        real = (packed + turned) / 2
        return real if self.tiling.atom.real else real + 0.5j * (packed - turned)

    def _smooth(
        self, t: float | None, points: Int[np.ndarray, " n"]
    ) -> Inexact[np.ndarray, "n stack p p"]:
        nodes, mirrored = self._nodes(t), 2 * points > self.size
        targets = np.where(mirrored, self.size - points, points)
        # Above the band the nodes ignore the nulls, so only straight lines stay positive definite.
        straight = self.frequency[points] > self.noise.state.frequency_range[1]
        below = np.searchsorted(nodes, targets, "right") - 1
        stop = np.where(straight, np.minimum(below + 2, len(nodes)), len(nodes))
        weights, used = compacted(interpolation(nodes, targets, below * straight, stop))
        # A design has no value at zero frequency.
        frequency = np.maximum(nodes[used], 0.25) * self._resolution
        values = applied(weights, self._as_seen(self.noise.smooth(frequency, t)))
        return self._conjugated(values, mirrored)

    def _lines(
        self, t: float | None, points: Int[np.ndarray, " n"]
    ) -> Inexact[np.ndarray, "n stack p p"]:
        frequency = self._line_points[0][points]
        values = self._as_seen(self.noise.lines(np.abs(frequency), t))
        return self._conjugated(values, frequency < 0)

    def _as_seen(self, values: Complex[np.ndarray, "*n"]) -> Inexact[np.ndarray, "*n"]:
        return values.real.copy() if self.tiling.atom.real else values

    def _conjugated(
        self, values: Inexact[np.ndarray, "n *rest"], negative: Bool[np.ndarray, " n"]
    ) -> Inexact[np.ndarray, "n *rest"]:
        if not self.tiling.atom.real:
            values.imag[negative] *= -1
        return values

    def _nodes(self, t: float | None) -> Int[np.ndarray, " nodes"]:
        """They do not depend on the layers that are asked for, so slices agree with the whole."""
        return np.union1d(self._fixed_nodes, self._crowded(self.noise.nulls(t), _CROWD))

    def _crowded(self, places: Float[np.ndarray, " n"], count: int) -> Int[np.ndarray, " nodes"]:
        """Multiples of each power of two, `count` to either side of each of the `places` in Hz."""
        spacing = 2 ** np.arange(self._coarsest + 1)[:, None, None]
        nearest = np.round(places[:, None] / self._resolution / spacing).astype(int)
        return ((nearest + np.arange(-count, count + 1)) * spacing).clip(0, self.size // 2).ravel()

    @cached_property
    def _coarsest(self) -> int:
        """The log to base two of the widest spacing."""
        return int(np.log2(self.noise.state.frequency_range[1] / self._resolution / _BAND_NODES))

    @cached_property
    def _fixed_nodes(self) -> Int[np.ndarray, " nodes"]:
        """As dense as the fit's bins, and crowded towards zero and the band's edges."""
        state, top = self.noise.state, self.size // 2
        bins = np.unique(state.bins.frequency) / self._resolution
        nodes = np.append(np.arange(0, top, 2**self._coarsest), top)
        while True:
            crowded = np.diff(np.searchsorted(bins, nodes)) > 1
            halves = np.setdiff1d((nodes[:-1] + nodes[1:])[crowded] // 2, nodes)
            if not len(halves):
                break
            nodes = np.union1d(nodes, halves)
        edges = self._crowded(np.array(state.frequency_range), 3)
        return np.unique(np.concatenate([nodes, edges, self._crowded(np.zeros(1), 2 * _CROWD)]))

    @cached_property
    def _line_points(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """In Hz: the middles of pieces of the lines, with either sign, and their widths."""
        edges = np.unique(np.concatenate([line.edges for line in self.noise.state.lines]))
        covered = np.zeros(len(edges), bool)
        for line in self.noise.state.lines:
            covered[slice(*np.searchsorted(edges, line.edges[[0, -1]]))] = True
        low, width = edges[covered], np.diff(edges)[covered[:-1]]
        finest = 1 / (_LINE_POINTS * self.tiling.atom.length * self.tiling.seen.dt)
        counts = np.ceil(width / finest).astype(int)
        width = np.repeat(width / counts, counts)
        middles = np.repeat(low, counts) + (_counted(counts) + 0.5) * width
        return np.append(middles, -middles), np.tile(width, 2)

    @cached_property
    def _near_lines(self) -> sparse.csr_array:
        """From the pieces of the lines to the layers, by the kernel at their very frequencies."""
        atom, (frequency, width) = self.tiling.atom, self._line_points
        in_bins = atom.length * self.tiling.seen.dt
        place = frequency * in_bins % atom.length
        order = np.argsort(place)
        around = np.concatenate([place[order] + turn * atom.length for turn in (-1, 0, 1)])
        centres = self._centres * atom.length / self.size
        first, stop = np.searchsorted(around, [centres - atom.reach, centres + atom.reach])
        counts = stop - first
        taken = np.repeat(first, counts) + _counted(counts)
        columns = order[taken % len(order)]
        weights = atom.kernel(around[taken] - np.repeat(centres, counts)) * width[columns] * in_bins
        return sparse.csr_array(
            (weights, columns, np.append(0, np.cumsum(counts))), shape=(len(centres), len(order))
        )


def _counted(counts: Int[np.ndarray, " n"]) -> Int[np.ndarray, " total"]:
    """From zero up to each of `counts`, end to end."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
