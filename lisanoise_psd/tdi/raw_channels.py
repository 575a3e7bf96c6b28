"""X, Y and Z of raw measurements, with or without the noises that can be subtracted.

They are made when they are first read. PyTDI is slow, so what it has made is kept.
"""

import logging
import threading
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import CHUNK, MAX_HELD
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.power_ratio import MAIN_LOBE, log_power_ratio
from lisanoise_psd.series.scan import check_size
from lisanoise_psd.tdi import samples
from lisanoise_psd.tdi.combination import Combination
from lisanoise_psd.tdi.conventions import SPEED_OF_LIGHT, XYZ_TO_AET
from lisanoise_psd.tdi.tilt import Tilt, described
from lisanoise_psd.tdi.tilt_fit import fit_tilt

_LOGGER = logging.getLogger(__name__)
_READ = "The part read of the measurements"
_COMPARED = 2**19  # samples at a time, before and after a subtraction: they resolve 0.1 mHz at 4 Hz


class Combined(samples.StoredSamples):
    """The channels that a `combination` makes of the file's samples in `span`."""

    def __init__(self, combination: Combination, span: range) -> None:
        self.combination, self.span = combination, span
        self._pages: dict[int, Float[np.ndarray, "n 3"]] = {}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self.span)

    def __getitem__(self, stretch: slice) -> Float[np.ndarray, "n 3"]:
        start, stop, _ = stretch.indices(len(self))
        parts = [np.zeros((0, 3))]
        for first in range(start - start % CHUNK, stop, CHUNK):
            with self._lock:
                if first not in self._pages:
                    check_size(_READ, len(self._pages) * CHUNK, MAX_HELD)
                    page = self.span[first : first + CHUNK]
                    self._pages[first] = np.vstack(list(self.combination.chunks(page)))
            parts.append(self._pages[first][max(start - first, 0) : stop - first])
        return np.vstack(parts)

    def taken(self, part: range) -> Float[np.ndarray, "n 3"]:
        """Return samples for the caller to hold. Unless they are here already, none are kept."""
        if self._pages.keys() >= set(range(part.start - part.start % CHUNK, part.stop, CHUNK)):
            return self[part.start : part.stop]
        check_size(_READ, len(part), MAX_HELD)
        values, done = np.empty((len(part), 3)), 0
        for chunk in self.combination.chunks(self.span[part.start : part.stop]):
            values[done : done + len(chunk)] = chunk
            done += len(chunk)
        return values


class TiltFree(samples.StoredSamples):
    """The channels less their tilt-to-length noise, in the `part` that it is fitted to.

    The fit leaves out the `holes`, which count from the part's start. Its result is logged under
    the record's `name`, if one is given.
    """

    def __init__(
        self,
        combined: Combined,
        part: range,
        holes: Intervals,
        laser_frequency: float,
        name: str | None = None,
    ) -> None:
        self._combined, self._part, self._holes = combined, part, holes
        self._laser_frequency, self._name = laser_frequency, name
        self._made: tuple[Tilt, Float[np.ndarray, "n 3"]] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._combined)

    def __getitem__(self, stretch: slice) -> Float[np.ndarray, "n 3"]:
        start, stop, _ = stretch.indices(len(self))
        index = np.arange(start, stop) - self._part.start
        inside = (index >= 0) & (index < len(self._part))
        values = np.full((len(index), 3), np.nan)
        values[inside] = self._result()[1][index[inside]]
        return values

    @property
    def tilt(self) -> Tilt:
        """The couplings, and the power that they removed."""
        return self._result()[0]

    def _result(self) -> tuple[Tilt, Float[np.ndarray, "n 3"]]:
        with self._lock:
            if self._made is None:
                self._made = self._cleaned()
                level = logging.INFO if self._made[0].duration else logging.WARNING
                for line in described(self._made[0]) if self._name else ():
                    _LOGGER.log(level, "%s: %s", self._name, line)
            return self._made

    def _cleaned(self) -> tuple[Tilt, Float[np.ndarray, "n 3"]]:
        """Fit, and then subtract in place, a page at a time."""
        combination, values = self._combined.combination, self._combined.taken(self._part)
        span = self._combined.span[self._part.start : self._part.stop]

        def read(start: int, stop: int) -> Float[np.ndarray, "n 3"]:
            start, stop = start - span.start, stop - span.start
            return samples.read(values, start, stop, intervals.within(self._holes, start, stop))

        tilt = fit_tilt(combination, read, span, self._laser_frequency)
        if not any(tilt.subtracted):
            return tilt, values
        gains = -self._laser_frequency / SPEED_OF_LIGHT * np.reshape(tilt.subtracted, (2, 2, 6))
        removed = _Removed(combination.source.fs)
        for first in range(0, len(span), _COMPARED):
            page, own = span[first : first + _COMPARED], values[first : first + _COMPARED]
            noise = np.vstack(list(combination.tilt_chunks(page, gains)))
            noise[~own.any(1)] = np.nan  # zeros fill a gap, which must stay one
            before = read(page.start, page.stop)
            removed.add(np.array([before, before - noise]))
            own -= noise
        return removed.noted_in(tilt), values


class _Removed:
    """Sums the log ratio of the power before and after, in each octave that a page resolves."""

    def __init__(self, fs: float) -> None:
        self._dt, self._edges = 1 / fs, fs / 2.0 ** np.arange(int(np.log2(_COMPARED)), 0, -1)
        self._count = np.zeros(len(self._edges) - 1)
        self._total = np.zeros((len(self._count), 3))

    def add(self, both: Float[np.ndarray, "2 n 3"]) -> None:
        for low, high in intervals.runs(np.isfinite(both).all((0, 2))):
            mean, count = log_power_ratio(both[:, low:high] @ XYZ_TO_AET.T, self._dt, self._edges)
            count *= self._edges[:-1] * (high - low) * self._dt > MAIN_LOBE
            self._total += count[:, None] * mean
            self._count += count

    def noted_in(self, tilt: Tilt) -> Tilt:
        seen = self._count > 0
        octaves = np.column_stack([self._edges[:-1], self._edges[1:]])[seen]
        shares = -np.expm1(-self._total[seen] / self._count[seen, None])
        rows = [tuple(map(tuple, table.tolist())) for table in (octaves, shares)]
        return replace(tilt, octaves=rows[0], removed=rows[1])


@dataclass(frozen=True, kw_only=True)
class RawChannels:
    """What can be made of a file's measurements, and which noises a record has had taken out."""

    plain: Combined
    clock_free: Combined
    cleanable: tuple[str, ...]  # the noises that the file has the means to subtract
    cleaned: tuple[str, ...]

    @property
    def combined(self) -> Combined:
        """The channels before any tilt-to-length noise is subtracted."""
        return self.clock_free if "clock" in self.cleaned else self.plain
