"""How a series is cut into blocks, and each block's Fourier coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise, starmap
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft

from lisanoise_psd._memo import lazy
from lisanoise_psd.series import intervals, leakage
from lisanoise_psd.series.intervals import Interval, Intervals
from lisanoise_psd.series.strong_peaks import EDGE, Peak, strong_peaks, without
from lisanoise_psd.series.windows import Tapered, Window, gapped, tukey, unbroken

Reader = Callable[[int, int], Float[np.ndarray, "n p"]]
"""Returns the samples from `start` up to `stop`, as float64."""

MAX_BLOCK = 2**26  # samples
SHORTEST_STRETCH = 16  # samples; anything shorter between two gaps holds too little to use
_MIN_CYCLES = 1.5  # in a typical stretch, below which removing its mean removes signal too


def plan_blocks(span: range, target_length: float) -> list[range]:
    """Cover all of `span` with equal blocks of about `target_length` samples.

    The length is rounded up to one that the FFT likes, so neighbours may share a few samples at
    their tapered ends.
    """
    n_blocks = max(1, round(len(span) / max(target_length, 1)))
    length = min(fft.next_fast_len(-(-len(span) // n_blocks)), len(span))
    starts = np.linspace(span.start, span.stop - length, n_blocks).round().astype(int)
    return [range(start, start + length) for start in starts]


@dataclass(frozen=True)
class BlockSpectra:
    """A block under each of its windows, the smoothest first. An empty block has none."""

    block: range
    tapered: list[Tapered]
    broken: bool  # by a gap
    steep: Sequence[Tapered] = ()  # for where even the smoothest leaks; the mildest first

    def mapped(self, change: Callable[[Tapered], Tapered]) -> "BlockSpectra":
        """With the `change` made under each window."""
        return replace(self, tapered=[*map(change, self.tapered)], steep=[*map(change, self.steep)])

    def light(self) -> "BlockSpectra":
        """Without the values of any windows that are the block's own."""
        if not self.broken:
            return self
        return self.mapped(lambda each: replace(each, window=each.window.light()))

    def unleaked(
        self, chosen: Int[np.ndarray, " n"] | slice
    ) -> tuple[Complex[np.ndarray, "p n"], Float[np.ndarray, " n"]]:
        """The smoothest window's coefficients and share or, where it leaks, a steep one's.

        Where all of them leak, the share is zero.
        """

        def at(tapered: Tapered) -> Complex[np.ndarray, "p n"]:
            return (
                tapered.dft[:, chosen] if isinstance(chosen, slice) else tapered.dft.take(chosen, 1)
            )

        first = self.tapered[0]
        dft = at(first)
        share = np.full(dft.shape[1], first.share)
        if first.leaks is None:
            return dft, share
        left = first.leaks[chosen]
        for other in self.steep:
            dft, share = np.where(left, at(other), dft), np.where(left, other.share, share)
            left = left & (other.leaks is not None and other.leaks[chosen])
        return dft, share * ~left


@dataclass(frozen=True, kw_only=True)
class BlockGrid:
    """Equal blocks on one grid of frequencies.

    An unbroken block gets a Tukey window. A block with gaps gets a window for each of `ramps`:
    low frequencies need long ramps against leakage, while high ones keep more data with short.
    """

    blocks: Sequence[range]
    dt: float  # s
    taper: float
    ramps: tuple[float, ...]  # s, descending
    band: Interval = (0.0, np.inf)  # Hz: that which is fitted
    highest: float = np.inf  # Hz
    enbw: bool = False  # count the window's cost by the paper's rule
    detrend: bool = False  # remove slopes, wander, and the leakage of strong lines
    breaks: tuple[int, ...] = ()  # samples, ascending, across which no window reaches
    ramped: bool = False  # even an unbroken block gets the windows of one with gaps

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds none of the long arrays."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def length(self) -> int:
        """The samples in a block."""
        return len(self.blocks[0])

    @cached_property
    def frequency(self) -> Float[np.ndarray, " nf"]:
        """In Hz. DC and Nyquist are left out, as their coefficients are real."""
        frequency = np.arange(1, (self.length + 1) // 2) / (self.length * self.dt)
        return frequency[frequency <= self.highest * (1 + 1e-9)]

    @cached_property
    def window(self) -> Window:
        """That of an unbroken block."""
        return unbroken(tukey(self.length, self.taper))

    def pieces(self, blocks: Sequence[range] | None = None) -> list[range]:
        """Its blocks, or some, split at the `breaks`. Each piece is a time of its own."""
        found: list[range] = []
        for block in self.blocks if blocks is None else blocks:
            inner = [each for each in self.breaks if block.start < each < block.stop]
            found += starmap(range, pairwise([block.start, *inner, block.stop]))
        return found

    def around(self, piece: range, gaps: Intervals) -> tuple[range, Intervals]:
        """A block that holds a `piece`, and the `gaps` with the rest of that block among them."""
        if len(piece) == self.length:
            return piece, gaps
        block = next(b for b in self.blocks if b.start <= piece.start and piece.stop <= b.stop)
        rest = (block.start, piece.start), (piece.stop, block.stop)
        return block, intervals.merged([*intervals.within(gaps, block.start, block.stop), *rest])

    def share_of(self, window: Window) -> float:
        """Of a block's information, what counts as kept under the `window`."""
        return 1 / window.noise_bandwidth if self.enbw else window.information_share


class Transform:
    """A block under its usual windows, and then under steeper ones if those prove to leak."""

    def __init__(
        self,
        grid: BlockGrid,
        samples: Float[np.ndarray, "length p"],
        block: range,
        gaps: Intervals,
        mixing: Float[np.ndarray, "q p"] | None = None,
    ) -> None:
        """The `gaps` count from the start of the series. `mixing` is as for a `Source`."""
        self._grid, self._block, self._samples, self._mixing = grid, block, samples, mixing
        self._edge = round(len(block) * grid.dt * grid.band[0])
        whole = [[block.start, block.stop]]
        left = intervals.complement(gaps, block.start, block.stop).tolist()
        self.broken = grid.ramped or left != whole
        self._windows = [grid.window]
        if self.broken:
            stretches = usable_stretches(gaps, block)
            ramps = grid.ramps if len(stretches) else ()
            self._windows = [gapped(grid.length, stretches, ramp / grid.dt) for ramp in ramps]
        self._raw: dict[int, Tapered] = {}

    @property
    def sharpest(self) -> Tapered | None:
        """Under that window alone, with any strong peaks still in it. None if it is empty."""
        return self._raw_under(len(self._windows) - 1) if self._windows else None

    @lazy
    def peaks(self) -> list[Peak]:
        """Those that are so strong that they are taken out."""
        if not (self._windows and self._grid.detrend):
            return []
        dft = self._raw_under(0).dft
        return strong_peaks(dft, self._windows[0], self._edge, below=self.broken)

    def unchecked(self) -> BlockSpectra:
        """Under the usual windows, whatever leaks."""
        return BlockSpectra(self._block, self._with_lines(self._usual), self.broken)

    @lazy
    def checked(self) -> BlockSpectra:
        """With the leakage of each window measured."""
        usual, steeper = leakage.examined(
            self._usual, self._under, self._grid.frequency, self._grid.band, self.broken
        )
        return BlockSpectra(
            self._block, self._with_lines(usual), self.broken, self._with_lines(steeper)
        )

    @lazy
    def _rest(self) -> Float[np.ndarray, "length p"]:
        """The samples without their strong peaks."""
        return without(self._samples, self._windows[0], self.peaks) if self.peaks else self._samples

    @lazy
    def _usual(self) -> list[Tapered]:
        if self.peaks:
            return [
                self._under(each, self._lowest(rank)) for rank, each in enumerate(self._windows)
            ]
        return [self._raw_under(rank) for rank in range(len(self._windows))]

    def _lowest(self, rank: int) -> float:
        grid, window = self._grid, self._windows[rank]
        if not self.broken:
            return 0.0
        return lowest_served(window, grid.dt, grid.ramps[rank] if rank else None)

    def _raw_under(self, rank: int) -> Tapered:
        if rank not in self._raw:
            window = self._windows[rank]
            dft, share = self._dft(self._samples, window), self._grid.share_of(window)
            self._raw[rank] = Tapered(window, dft, self._lowest(rank), share)
        return self._raw[rank]

    def _under(self, window: Window, lowest: float) -> Tapered:
        return Tapered(window, self._dft(self._rest, window), lowest, self._grid.share_of(window))

    def _dft(
        self, samples: Float[np.ndarray, "length p"], window: Window
    ) -> Complex[np.ndarray, "q nf"]:
        grid = self._grid
        return window.transform(samples, grid.dt, len(grid.frequency), grid.detrend, self._mixing)

    def _with_lines(self, tapered: list[Tapered]) -> list[Tapered]:
        """A strong line stays, without the leakage around it. Wander goes altogether."""
        lines = [peak for peak in self.peaks if peak.carrier]
        if not lines:
            return tapered
        near, outside = np.zeros((2, len(self._grid.frequency)), bool)
        for line in lines:
            # What a line at or below the band's edge puts into the band is leakage.
            (near if line.carrier > self._edge + EDGE else outside)[line.near] = True
        return [
            replace(
                each,
                dft=np.where(near, self._dft(self._samples, each.window), each.dft),
                leaks=leakage.either(each.leaks, outside),
            )
            for each in tapered
        ]


@dataclass(frozen=True)
class Source:
    """A series and its gaps."""

    read: Reader
    gaps: Intervals
    mixing: Float[np.ndarray, "q p"] | None = None  # from the channels read to those analysed
    # Gives a block as an earlier pass left it, if it can.
    recall: Callable[[BlockGrid, range, Intervals], BlockSpectra | None] | None = None

    def spectra(self, grid: BlockGrid, piece: range) -> BlockSpectra:
        """The Fourier coefficients of a block, or of a piece of one."""
        block, gaps = grid.around(piece, self.gaps)
        if self.recall and (known := self.recall(grid, block, gaps)):
            return known
        if not len(intervals.complement(gaps, block.start, block.stop)):
            return BlockSpectra(block, [], broken=True)
        samples = self.read(block.start, block.stop)
        return Transform(grid, samples, block, gaps, self.mixing).checked


def lowest_served(window: Window, dt: float, ramp: float | None) -> float:
    """In Hz, for a window with gaps. The smoothest has no `ramp` to limit it."""
    lowest = _MIN_CYCLES / (window.typical_stretch * dt)
    return max(lowest, (1 - 1e-9) / ramp) if ramp else lowest


def usable_stretches(gaps: Intervals, block: range) -> Int[np.ndarray, "n 2"]:
    """Those between the `gaps` that are long enough to use, in samples from the block's start."""
    stretches = intervals.complement(gaps, block.start, block.stop) - block.start
    return stretches[np.diff(stretches)[:, 0] >= SHORTEST_STRETCH]


def usable_samples(gaps: Intervals, span: range) -> int:
    """The samples of `span` in stretches that are long enough to use."""
    lengths = np.diff(intervals.complement(gaps, span.start, span.stop))
    return int(lengths[lengths >= min(SHORTEST_STRETCH, len(span))].sum())
