"""The parts of the gaps that the samples around them bear on, and a basis for each.

Noise forgets its loud, high frequencies within a few delays of TDI, and its low ones slowly. So the
samples next to an edge are free one by one, and those further in only as ever wider B-splines.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.interpolate import BSpline

from lisanoise_psd.series.intervals import Intervals

_GROWTH = 6, 1.5  # a knot's distance from the edge over its spacing; the same for a line's envelope
_CLOSE = 0.5  # of the far memory; two gaps further apart take about ten steps by themselves
_MOST = 2000  # unknowns in a cluster, beyond which its factor costs more than the steps it saves


class Patch(NamedTuple):
    """Samples of a gap, and whether each end of them is the gap's own."""

    start: int
    stop: int
    follows_data: bool
    precedes_data: bool

    @property
    def form(self) -> tuple[int, bool, bool]:
        """All that its basis depends on."""
        return self.stop - self.start, self.follows_data, self.precedes_data


@dataclass(frozen=True)
class Memory:
    """How far into a gap the noise is remembered, in samples."""

    near: int  # at all frequencies
    far: int  # at low ones, and in the lines
    lines: tuple[float, ...] = ()  # cycles a sample

    def patches(self, holes: Intervals, n_samples: int) -> Iterator[Patch]:
        """Yield those of the `holes`, and of the time before and after the record."""
        first, last = (holes[0, 1] * (holes[0, 0] == 0), holes[-1]) if len(holes) else (0, (0, 0))
        end = last[0] if last[1] == n_samples else n_samples
        yield Patch(int(first) - self.far, int(first), False, True)
        for start, stop in holes[(holes[:, 0] > 0) & (holes[:, 1] < n_samples)].tolist():
            if stop - start <= 2 * self.far:
                yield Patch(start, stop, True, True)
            else:
                yield Patch(start, start + self.far, True, False)
                yield Patch(stop - self.far, stop, False, True)
        yield Patch(int(end), int(end) + self.far, True, False)

    def clusters(self, patches: Sequence[Patch], n_channels: int) -> list[list[Patch]]:
        """Return the runs of them that are solved as one. The closest are joined first.

        Few samples between two gaps fix neither's values, and an iteration would take long to.
        """
        runs = {index: [patch] for index, patch in enumerate(patches)}  # by the first one's index
        first = list(runs)  # of each patch's run
        apart = [after.start - before.stop for before, after in pairwise(patches)]
        for index in np.argsort(apart, kind="stable").tolist():
            joined = runs[first[index]] + runs[index + 1]
            size = n_channels * sum(min(patch.form[0], 3 * self.near) for patch in joined)
            if patches[index].precedes_data and apart[index] < _CLOSE * self.far and size <= _MOST:
                own = first[index]
                runs[own], first[own : own + len(joined)] = joined, [own] * len(joined)
                del runs[index + 1]
        return list(runs.values())

    def joint_basis(
        self, run: Sequence[Patch]
    ) -> tuple[Int[np.ndarray, " alone"], sparse.csc_array]:
        """Return the same as `basis`, from the first patch's start to the last one's stop."""
        alone, smooth, size = [], [], run[-1].stop - run[0].start
        for patch in run:
            (own, functions), offset = self.basis(patch), patch.start - run[0].start
            alone.append(offset + own)
            parts = functions.data, offset + functions.indices, functions.indptr
            smooth.append(sparse.csc_array(parts, (size, functions.shape[1])))
        return np.concatenate(alone), sparse.csc_array(sparse.hstack(smooth))

    def basis(self, patch: Patch) -> tuple[Int[np.ndarray, " alone"], sparse.csc_array]:
        """Return the samples that are free by themselves, and the smooth functions."""
        size, follows, precedes = patch.form
        place = np.arange(size)
        if size <= (1 + follows + precedes) * self.near:
            return place, sparse.csc_array((size, 0))
        alone = follows & (place < self.near) | precedes & (place >= size - self.near)
        smooth = [self._splines(patch, _GROWTH[0])]
        if self.lines:
            envelopes = self._splines(patch, _GROWTH[1])
            phase = 2 * np.pi * np.outer(self.lines, place)
            smooth += [envelopes * wave[:, None] for wave in (*np.cos(phase), *np.sin(phase))]
        return place[alone], sparse.csc_array(sparse.hstack(smooth))

    def _splines(self, patch: Patch, growth: float) -> sparse.csr_array:
        """Cubic ones, which all rise from zero within the patch."""
        size, follows, precedes = patch.form
        end, knots = size / 2 if follows and precedes else size, [0.0]
        while knots[-1] + 1.5 * (step := max(self.near / 3, knots[-1] / growth)) < end:
            knots.append(knots[-1] + step)
        if follows and precedes:
            inner = np.array([*knots, end, *(size - knot for knot in reversed(knots))])
        else:
            inner = np.array([*knots, end])
            inner = inner if follows else size - inner[::-1]
        if len(inner) < 5:
            return sparse.csr_array((size, 0))
        return BSpline.design_matrix(np.arange(size) + 0.5, np.pad(inner, 3, "edge"), 3)[:, 3:-3]
