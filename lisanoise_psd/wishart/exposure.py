"""When, within each block, its data was taken."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float

Epochs = tuple[tuple[float, float], ...]  # times, and their shares

MAX_EPOCHS = 24  # that stand for the data in a time average
_NEGLIGIBLE = 1e-6  # of a block


@dataclass(frozen=True)
class Exposure:
    """Each block in equal parts. Times are in seconds."""

    spans: Float[np.ndarray, "nt 2"]
    shares: Float[np.ndarray, "nt parts"]  # of the block's data; they sum to 1
    steps: tuple[float, ...] = ()  # that the samples show
    breaks: tuple[float, ...] = ()  # at which blocks are split: those, and steep drifts

    @property
    def times(self) -> Float[np.ndarray, "nt parts"]:
        """The middle of each part."""
        n_parts = self.shares.shape[1]
        return self.spans[:, :1] + np.diff(self.spans) * (np.arange(n_parts) + 0.5) / n_parts

    @property
    def jumps(self) -> tuple[float, ...]:
        """The breaks or, if the blocks were not split, the steps."""
        return self.breaks or self.steps

    @property
    def stretches(self) -> Bool[np.ndarray, "stretches nt"]:
        """Which blocks lie mostly in each stretch between the `jumps`, if any do."""
        n_before = np.sum(self.after(np.array(self.jumps)) > 0.5, 1)
        return n_before == np.unique(n_before)[:, None]

    @property
    def n_slots(self) -> int:
        """The blocks that there would be without gaps."""
        return round(float(np.ptp(self.spans) / np.diff(self.spans).max()))

    def after(self, time: Float[np.ndarray, " n"]) -> Float[np.ndarray, "nt n"]:
        """Each block's share that comes after each time."""
        edges = np.linspace(self.spans[:, 0], self.spans[:, 1], self.shares.shape[1] + 1, axis=1)
        left = 1 - np.pad(self.shares.cumsum(1), ((0, 0), (1, 0)))
        return np.array([np.interp(time, *own) for own in zip(edges, left, strict=True)]).clip(0)

    def epochs(self, steps: Sequence[float] = ()) -> list[Epochs]:
        """For each block, the middle and share of each piece into which `steps` cut it."""
        ends = np.array([-np.inf, *sorted(steps), np.inf])
        found = []
        for times, shares, after in zip(self.times, self.shares, self.after(ends), strict=True):
            pieces = []
            for (low, high), share in zip(pairwise(ends), -np.diff(after), strict=True):
                if share > _NEGLIGIBLE:
                    weights = shares * ((low <= times) & (times < high)) + _NEGLIGIBLE**2
                    middle = np.clip(np.average(times, weights=weights), low, np.nextafter(high, 0))
                    pieces.append((float(middle), float(share)))
            found.append(tuple(pieces))
        return found

    def of(self, chosen: Bool[np.ndarray, " nt"]) -> "Exposure":
        """That of some blocks."""
        return replace(self, spans=self.spans[chosen], shares=self.shares[chosen])


def pooled_epochs(
    exposure: Exposure, count: Float[np.ndarray, " nt"], n_runs: int, steps: Sequence[float] = ()
) -> Epochs:
    """The middles of a few runs of blocks, split at `steps`, and their shares of the `count`."""
    n_runs = min(n_runs, len(count))
    starts, sums = np.arange(n_runs) * len(count) // n_runs, dict[tuple[int, int], np.ndarray]()
    for block, pieces in enumerate(exposure.epochs(steps)):
        for time, share in pieces:
            key = int(np.sum(starts <= block)), sum(step <= time for step in steps)
            sums[key] = sums.get(key, 0) + (count[block] + 1e-12) * share * np.array([time, 1])
    whole = sum(weight for _, weight in sums.values())
    return tuple((float(total / weight), float(weight / whole)) for total, weight in sums.values())
