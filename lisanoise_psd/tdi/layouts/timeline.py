"""From a column of times to an even grid, on which the jumps are gaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from lisanoise_psd._amounts import CHUNK
from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import in_order
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.series.scan import MAX_SAMPLES, check_gap_count, check_size
from lisanoise_psd.tdi.samples import Samples, StoredSamples

TOLERANCE = 0.01  # of a step
_JUMP = 1.5  # steps, at least
_MAX_JUMPS = 0.1  # of all steps; with more, the sampling is uneven


@dataclass(frozen=True)
class Piece:
    """Evenly spaced rows of `samples`, and their place on the grid."""

    samples: Samples
    first: int
    size: int
    place: int


@dataclass(frozen=True)
class Timeline:
    """The grid, and the first row and place of each run of even steps."""

    t0: float
    step: float
    runs: list[tuple[int, int]]
    doubts: tuple[str, ...] = ()

    def pieces(self, samples: Samples) -> list[Piece]:
        """The runs of `samples`, which has a row for each time."""
        ends = [first for first, _ in self.runs[1:]] + [len(samples)]
        return [
            Piece(samples, first, end - first, place)
            for (first, place), end in zip(self.runs, ends, strict=True)
        ]


class Joined(StoredSamples):
    """Pieces on one grid, with NaN between them."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self._pieces, self._width = pieces, pieces[0].samples[:1].shape[1]
        self._spans = np.array([(piece.place, piece.place + piece.size) for piece in pieces])
        check_size("it", len(self))

    def __len__(self) -> int:
        return int(self._spans[-1, 1])

    def __getitem__(self, stretch: slice) -> Float[np.ndarray, "n p"]:
        start, stop, _ = stretch.indices(len(self))
        samples = np.full((self._width, stop - start), np.nan).T
        first = int(np.searchsorted(self._spans[:, 1], start, "right"))
        for piece in self._pieces[first : int(np.searchsorted(self._spans[:, 0], stop))]:
            low, high = max(start, piece.place), min(stop, piece.place + piece.size)
            shift = piece.first - piece.place
            samples[low - start : high - start] = piece.samples[low + shift : high + shift]
        return samples

    def gaps(self) -> list[Cut]:
        """The samples between the pieces."""
        return intervals.labelled(intervals.complement(self._spans, 0, len(self)), "jump in time")


def timeline(times: Samples, name: str, rounding: float = 0.0, unit: float = 1.0) -> Timeline:
    """Read a column of times. `rounding` is the last digit's worth, if they come from text.

    The result is in seconds, of which the column's `unit` holds so many. A stretch after a jump
    is moved to the nearest place on the grid. That does no harm, as stretches are tapered
    one by one.
    """
    size = len(times)
    if size < 2:
        raise InputError(f"it has {size} sample(s), which is too little data. Give a longer file.")
    head, end = np.ravel(times[:CHUNK]), np.ravel(times[size - 1 : size])
    ends = np.abs([head[0], end[0]])
    if head.dtype.kind == "f":
        rounding = max(rounding, float(np.spacing(ends.max())))
    try:
        return _timeline(times, name, rounding, unit, head.astype(float), float(end[0]))
    except InputError:
        # They may have been float32 before they were stored with more digits.
        with np.errstate(over="ignore"):
            single = np.r_[head, end].astype(np.float32)
        coarser = float(np.spacing(np.abs(single).max()))
        if not (coarser > rounding and np.array_equal(single, np.r_[head, end])):
            raise
        return _timeline(times, name, coarser, unit, head.astype(float), float(end[0]))


def _timeline(
    times: Samples,
    name: str,
    rounding: float,
    unit: float,
    head: Float[np.ndarray, " n"],
    end: float,
) -> Timeline:
    size, t0, span = len(times), float(head[0]), end - float(head[0])
    steps = np.diff(head)
    step = float(np.median(steps))
    if rounding >= TOLERANCE * step >= 0:
        # Rounding hides the step, but not its mean between the jumps.
        step = float(steps[steps <= (1 + TOLERANCE) * step + rounding].mean())

    def odd_steps(start: int) -> tuple[Int[np.ndarray, " odd"], Float[np.ndarray, " odd"]]:
        steps = np.diff(np.ravel(times[start : start + CHUNK + 1]).astype(float, copy=False))
        allowed = TOLERANCE * step + rounding
        even = (step - allowed <= steps) & (steps <= step + allowed) if step > 0 else steps > 0
        odd = np.flatnonzero(~even)
        return start + odd, steps[odd]

    runs, skipped, leapt = [(0, 0)], 0, 0.0
    for odd, jumps in in_order(odd_steps, range(0, size - 1, CHUNK)):
        check_gap_count("it", len(runs) + len(odd) * bool(np.all(jumps > step)))
        for index, jump in zip(odd.tolist(), jumps.tolist(), strict=True):
            many = len(runs) > max(_MAX_JUMPS * size, 1)
            if not (step > 0 and _JUMP * step <= jump < MAX_SAMPLES * step) or many:
                raise _uneven(name, index, jump, step)
            skipped += round(jump / step) - 1
            leapt += jump
            runs.append((index + 1, index + 1 + skipped))
    # The mean is far more precise than one step, and the shortest number near it is what was meant.
    mean = unit * (span - leapt) / max(size - len(runs), 1)
    error = unit * (rounding * len(runs) + 1e-12 * span) / size
    shortened = (float(f"{mean:.{digits}g}") for digits in range(1, 18))
    dt = next(value for value in shortened if abs(value - mean) <= error)
    doubt = (
        f"{name} is rounded to {rounding:g}, which can hide missing rows among steps of {step:g}. "
        "Store it with more digits"
    )
    return Timeline(unit * t0, dt, runs, (doubt,) * (rounding >= step))


def _uneven(name: str, index: int, jump: float, step: float) -> InputError:
    where = f"after sample {index:,}"
    if not np.isfinite(jump):
        return InputError(
            f"{name} is not a finite number {where}, nor a date such as 2035-01-31 12:00:00. "
            "Give a time in every row."
        )
    if jump <= 0:
        return InputError(
            f"{name} {'runs backward' if jump else 'repeats'} {where}. Sort the rows by time and "
            "drop repeats; if that column is not the time, name the columns with --channels."
        )
    return InputError(
        f"{name} is uneven: it steps by {jump:g} {where}, and mostly by {step:g}. "
        "Resample the data evenly."
    )
