"""The patterns in time of which a change is the sum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import linalg

from lisanoise_psd.preparation.defaults import MIN_BLOCKS
from lisanoise_psd.wishart.exposure import Exposure

_FEW_MODES, _MAX_MODES = 32, 96  # between them, there is one for every two blocks
# The weight of all times beside the data's, which bounds a pattern inside a long gap.
_IN_GAPS = 0.03


@dataclass(frozen=True)
class TimeBasis:
    """Steps, and then ever quicker waves. Each has unit rms, and a mean of zero over the data."""

    start: float  # s
    stop: float  # s
    steps: tuple[float, ...]  # s
    mixing: Float[np.ndarray, "raw size"]  # from a constant, the steps and the `waves`

    @property
    def size(self) -> int:
        """The number of patterns."""
        return self.mixing.shape[1]

    def evaluate(self, time: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n size"]:
        """At times in seconds. Beyond the data, they keep their last values."""
        taken = time[:, None] >= np.array(self.steps)
        smooth = waves((time - self.start) / (self.stop - self.start), self.size - len(self.steps))
        return np.column_stack([np.ones(len(time)), taken, smooth]) @ self.mixing

    def means(self, exposure: Exposure) -> Float[np.ndarray, "nt size"]:
        """Over each block."""
        n_waves = self.size - len(self.steps)
        return _block_means(exposure, (self.start, self.stop), self.steps, n_waves) @ self.mixing

    def sides(self, exposure: Exposure, step: int) -> Float[np.ndarray, "2 nt size"]:
        """The same, had each block come wholly before one of the steps, and wholly after it."""
        taken = exposure.after(np.array([self.steps[step]]))
        return self.means(exposure) + np.array([-taken, 1 - taken]) * self.mixing[1 + step]


def can_change(exposure: Exposure) -> bool:
    """Whether there is enough data for a change to be fitted."""
    return len(exposure.spans) >= MIN_BLOCKS or bool(exposure.steps and len(exposure.spans) > 1)


def time_basis(
    exposure: Exposure, count: Float[np.ndarray, " nt"], steps: Sequence[float]
) -> TimeBasis:
    """Each pattern is made orthogonal to those before it, so the data measures it by itself."""
    start, stop, n_slots = (
        float(exposure.spans.min()),
        float(exposure.spans.max()),
        exposure.n_slots,
    )
    n_waves = min(n_slots - 1, max(_FEW_MODES, n_slots // 2), _MAX_MODES)
    if steps:  # more waves could mimic a step from block to block, and ring beside it
        n_times = n_slots + len(exposure.breaks)
        n_waves = min(n_waves, max((n_times - len(steps)) // 2, 1))
    seen = _block_means(exposure, (start, stop), steps, n_waves)
    grid = np.linspace(0, 1, 16 * n_slots)
    taken = start + (stop - start) * grid[:, None] >= np.array(steps)
    always = np.column_stack([grid**0, taken, waves(grid, n_waves)])
    share = count / count.sum()
    centring = np.vstack([-share @ seen[:, 1:], np.eye(seen.shape[1] - 1)])
    seen, always = seen @ centring, always @ centring
    gram = (1 - _IN_GAPS) * (seen.T * share) @ seen + _IN_GAPS * always.T @ always / len(grid)
    root = np.linalg.cholesky(gram + 1e-6 * np.eye(len(gram)))
    mixing = linalg.solve_triangular(root, centring.T, lower=True).T
    return TimeBasis(start, stop, tuple(steps), mixing)


def waves(place: Float[np.ndarray, "*n"], size: int) -> Float[np.ndarray, "*n size"]:
    """A slope on [0, 1], and then the modes of a free beam: the least curved that are orthogonal.

    Unlike cosines, they need not be level at the ends.
    """
    order, x = np.arange(2, size + 1), place.clip(0, 1)[..., None]
    rate = (order - 0.5) * np.pi
    ends = np.exp(-rate * x) + (-1.0) ** order * np.exp(rate * (x - 1))
    bent = np.sqrt(2) * np.cos(rate * x + np.pi / 4) + ends
    return np.concatenate([np.sqrt(3) * (1 - 2 * x), bent], -1)[..., :size]


def mean_waves(exposure: Exposure, size: int) -> Float[np.ndarray, "nt size"]:
    """Over each block, for waves that span them all."""
    return _block_means(exposure, (exposure.spans.min(), exposure.spans.max()), (), size)[:, 1:]


def _block_means(
    exposure: Exposure, span: tuple[float, float], steps: Sequence[float], n_waves: int
) -> Float[np.ndarray, "nt raw"]:
    places = (exposure.times - span[0]) / (span[1] - span[0])
    smooth = [own @ waves(x, n_waves) for own, x in zip(exposure.shares, places, strict=True)]
    return np.column_stack([np.ones(len(smooth)), exposure.after(np.array(steps, float)), smooth])
