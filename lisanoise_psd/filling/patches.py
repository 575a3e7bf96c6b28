"""The parts of the gaps that the samples around them bear on, and a basis for each.

Noise forgets its loud, high frequencies within a few delays of TDI, and its low ones slowly. So the
samples next to an edge are free one by one, and those further in only as ever wider B-splines.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.interpolate import BSpline

from lisanoise_psd.series.intervals import Intervals

_GROWTH = 6, 1.5  # a knot's distance from the edge over its spacing; the same for a line's envelope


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
