"""Fill a record's gaps: `x = z + K (x − z)` there, for a free draw z and the continuation K."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from lisanoise_psd._amounts import CHUNK, PASSES, first_few
from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import in_order, serial_blas
from lisanoise_psd.filling.continuation import MAX_STEPS, Continuation
from lisanoise_psd.filling.leftovers import Leftover, leftover
from lisanoise_psd.filling.patches import Patch
from lisanoise_psd.filling.root_filters import RootFilters, fast_length
from lisanoise_psd.series import intervals
from lisanoise_psd.series.block_filter import through
from lisanoise_psd.series.blocks import Reader
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.significance import NOTABLE

_LOGGER = logging.getLogger(__name__)
_CORE = 12  # reaches, that the patches which are settled in one solve may span
_UNLIKE = "Slow wander does that: remove it with a high-pass filter, and fit again."

Filled = tuple[int, Float[np.ndarray, "p _"]]  # a first sample, and the values from there


@dataclass(frozen=True)
class Filler:
    """For one record, whose `read` gives the fitted channels. Times are in samples."""

    filters: RootFilters
    continuation: Continuation
    read: Reader
    holes: Intervals
    n_samples: int
    seed: tuple[int, ...] | None  # None gives the mean
    trend: Callable[[int, int], Float[np.ndarray, "p _"]]
    _loud: list[Leftover] = field(default_factory=list)

    def filled(self) -> Iterator[Filled]:
        """Yield the values of all holes, in order of time."""
        patches = list(self.continuation.memory.patches(self.holes, self.n_samples))
        tasks = [(own[0].start, partial(self._chain, own)) for own in self._chains(patches)]
        inner = intervals.merged(
            [*intervals.complement(self.holes, 0, self.n_samples), *(p[:2] for p in patches)]
        )
        for start, stop in intervals.complement(inner, 0, self.n_samples).tolist():
            for first in range(start, stop, CHUNK):
                tasks.append((first, partial(self._interior, first, min(first + CHUNK, stop))))
        tasks.sort(key=lambda task: task[0])
        # A chain may reach past the middle of a long gap, which is a task of its own.
        waiting: list[Filled] = []
        with serial_blas():
            done = in_order(lambda task: task[1](), tasks, "Filling gaps")
            for values, following in zip(
                done, [*(task[0] for task in tasks[1:]), np.inf], strict=False
            ):
                waiting = sorted([*waiting, *values], key=lambda each: each[0])
                while waiting and waiting[0][0] < following:
                    yield waiting.pop(0)
        self._warn()

    def hidden_glitches(self, edges: Intervals) -> Intervals:
        """Return the samples to cut for what is left beside the holes, or beside other `edges`."""
        found, latest = intervals.merged([]), np.array([[0, self.n_samples]])
        for _ in range(PASSES):
            holes = intervals.merged([*self.holes, *edges, *found])
            search = replace(self, holes=holes, seed=None, _loud=[])
            chains = search._chains(list(self.continuation.memory.patches(holes, self.n_samples)))
            chains = [c for c in chains if len(intervals.within(latest, c[0].start, c[-1].stop))]
            with serial_blas():
                list(in_order(search._chain, chains, "Looking beside the gaps"))
            # A glitch rises quickly, and decays.
            cuts = [(at - width, at + 2 * width) for _, at, width in search._loud]
            if not len(latest := intervals.within(intervals.merged(cuts), 0, self.n_samples)):
                break
            found = intervals.merged([*found, *latest])
            if np.diff(found).sum() > NOTABLE * self.n_samples:
                raise InputError(f"recut would replace over a tenth of the record. {_UNLIKE}")
        return found

    def _chains(self, patches: list[Patch]) -> list[list[Patch]]:
        """The runs of them that the whitening joins, but for those wholly outside the record."""
        gaps = np.array([b.start - a.stop for a, b in pairwise(patches)])
        apart = (np.flatnonzero(gaps >= 2 * self.filters.reach) + 1).tolist()
        runs = (patches[first:stop] for first, stop in pairwise([0, *apart, len(patches)]))
        return [run for run in runs if any(p.stop > 0 and p.start < self.n_samples for p in run)]

    def extension(
        self, tail: Float[np.ndarray, "p _"], head: Float[np.ndarray, "p _"], size: int
    ) -> Float[np.ndarray, "p size"]:
        """Return so many samples that lead from the filled record's `tail` back to its `head`."""
        end, reach, kept = self.n_samples, self.filters.reach, tail.shape[1]
        stream, turn = self.seed and (*self.seed, 1), end + size // 2
        values = self._free(stream, end - kept, end + size + kept, turn)
        # The trend returns to its first value as gently as it can.
        fade = special.betainc(4, 4, np.arange(-kept, size + kept).clip(0, size) / size)
        after, before = self.trend(end - kept, end + size + kept), self.trend(-size - kept, kept)
        values += (1 - fade) * after + fade * before
        rest = np.hstack([tail, values[:, kept:-kept], head]) - values
        patches = list(
            self.continuation.memory.patches(np.array([[kept, kept + size]]), len(rest.T))
        )
        halves = [(patches, end)] if size < 4 * reach else [(patches[:2], end), (patches[2:], 0)]
        left = []
        for own, at in halves:
            first = own[0].start - 2 * reach
            window = np.zeros((len(rest), fast_length(own[-1].stop + 2 * reach - first)))
            low, high = max(first, 0), min(own[-1].stop + 2 * reach, len(rest.T))
            window[:, low - first : high - first] = rest[:, low:high]
            inner = [patch for patch in own if 0 < patch.start < len(rest.T)]
            with serial_blas():
                left += self._solved(window, first, own, inner, at)
            for patch in inner:
                solved = window[:, patch.start - first : patch.stop - first]
                values[:, patch.start : patch.stop] += solved
        if left:
            _LOGGER.warning(
                "The %d added samples do not join the record's ends as its noise would, and leave "
                "a transient of SNR %.3g. Add at least %d, or cut any signal at the ends.",
                *(size, max(left).snr, reach),
            )
        return values[:, kept:-kept]

    def _free(
        self, seed: tuple[int, ...] | None, start: int, stop: int, turn: int | None = None
    ) -> Float[np.ndarray, "p n"]:
        if seed is None:
            return np.zeros((self.filters.state.channels.size, stop - start))
        return self.filters.free(seed, start, stop, turn)

    def _interior(self, start: int, stop: int) -> list[Filled]:
        return [(start, self._free(self.seed, start, stop) + self.trend(start, stop))]

    def _chain(self, patches: list[Patch]) -> list[Filled]:
        """Settle a few patches at a time, given those before and with the next ones left open."""
        reach, far = self.filters.reach, self.continuation.memory.far
        settled: list[Filled] = []  # of x − z
        found: list[Filled] = []
        starts, first = np.array([patch.start for patch in patches]), 0
        while first < len(patches):
            last = int(np.searchsorted(starts, starts[first] + _CORE * reach))
            halo = int(np.searchsorted(starts, patches[last - 1].stop + 2 * reach))
            open_ = patches[first:halo]
            core = patches[first : halo if halo == len(patches) else last]
            start, known = core[0].start - 2 * reach, open_[-1].stop + 2 * reach
            if halo < len(patches):  # all from the next gap on is taken as unknown
                known = patches[halo].start
                open_ += [Patch(known, known + far, True, False)] * patches[halo].follows_data
            stop = open_[-1].stop + 2 * reach
            free = self._free(self.seed, start, stop) + self.trend(start, stop)
            window = np.zeros((len(free), fast_length(stop - start)))
            stretch = max(start, 0), min(known, stop, self.n_samples)
            seen = slice(stretch[0] - start, stretch[1] - start)
            window[:, seen] = self._observed(*stretch, free[:, seen])
            settled = [(at, values) for at, values in settled if at + values.shape[1] > start]
            for at, values in settled:
                inside = values[:, max(start - at, 0) :]
                window[:, max(at - start, 0) : at + values.shape[1] - start] = inside
            real = [patch for patch in core if patch.stop > 0 and patch.start < self.n_samples]
            self._loud.extend(
                self._solved(window, start, open_, real, (core[0].start + core[-1].stop) // 2)
            )
            settled += [(p.start, window[:, p.start - start : p.stop - start].copy()) for p in core]
            for patch in real:
                low, high = max(patch.start, 0) - start, min(patch.stop, self.n_samples) - start
                found.append((low + start, window[:, low:high] + free[:, low:high]))
            first += len(core)
        return found

    def _observed(
        self, start: int, stop: int, free: Float[np.ndarray, "p n"]
    ) -> Float[np.ndarray, "p n"]:
        """x − z, and zero in the holes."""
        rest = self.read(start, stop).T - free
        for low, high in (intervals.within(self.holes, start, stop) - start).tolist():
            rest[:, low:high] = 0.0
        return rest

    def _solved(
        self,
        window: Float[np.ndarray, "p n"],
        start: int,
        patches: Sequence[Patch],
        examined: Sequence[Patch],
        at: int,
    ) -> list[Leftover]:
        """Solve in place, with the filters `at` a time. Return any signal beside the `examined`."""
        epoch, seen = self.filters.epoch_at(at), self.filters.state.observation
        white, precision = self.filters.whitening(epoch, window.shape[1])
        placed = [p._replace(start=p.start - start, stop=p.stop - start) for p in patches]
        if not self.continuation.solve(window, placed, precision, epoch):
            raise InputError(
                f"The filling of the gaps near t = {seen.time(at):.15g} s has not converged in "
                f"{MAX_STEPS} steps: they lie too close, or the spectrum is too steep. Join close "
                "gaps into one, or decimate the record."
            )
        if not examined:
            return []
        whitened = fft.irfft(through(white, fft.rfft(window)), window.shape[1])
        reach, variance = self.filters.reach, 1 if self.seed is None else 2  # that of x − z
        valid = slice(examined[0].start - reach - start, examined[-1].stop + reach - start)
        found = leftover(self.filters.state, whitened, valid, reach, variance)
        return [found._replace(sample=found.sample + start)] if found else []

    def _warn(self) -> None:
        if loud := sorted(self._loud, reverse=True):
            time = self.filters.state.observation.time
            _LOGGER.warning(
                "A signal or an uncut glitch of SNR %.3g or more lies beside %d gap(s), at t = %s "
                "s, and spoils the filling. Subtract it, or replace it with --recut (recut=True). "
                f"At nearly every gap, it is no glitch. {_UNLIKE}",
                loud[0].snr,
                len(loud),
                first_few([f"{time(each.sample):.15g}" for each in loud]),
            )
