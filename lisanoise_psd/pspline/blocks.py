"""How a series is cut into blocks, and each block's Fourier coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from lisanoise_psd.pspline import intervals
from lisanoise_psd.pspline.intervals import Intervals
from lisanoise_psd.pspline.peaks import strong_peaks, without
from lisanoise_psd.pspline.windows import Window, gapped, tukey, unbroken

Reader = Callable[[int, int], Float[np.ndarray, "n p"]]
"""Returns the samples from `start` up to `stop`, as float64."""

MAX_BLOCK = 2**26  # samples
SHORTEST_STRETCH = 16  # samples; anything shorter between two gaps holds too little to use
_MIN_CYCLES = 1.5  # in a typical stretch, below which removing its mean removes signal too
_CACHE_BYTES = 2**28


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
class Tapered:
    """A block under one window."""

    window: Window
    dft: Complex[np.ndarray, "p nf"]  # data units / √Hz
    lowest: float  # Hz: it serves no lower frequency
    share: float  # of the block's information that it keeps


@dataclass(frozen=True)
class BlockSpectra:
    """A block under each of its windows, the smoothest first. An empty block has none."""

    block: range
    tapered: list[Tapered]
    broken: bool  # by a gap


@dataclass(frozen=True, kw_only=True)
class Tiling:
    """Equal blocks on one grid of frequencies.

    An unbroken block gets a Tukey window. A block with gaps gets a window for each of `ramps`:
    low frequencies need long ramps against leakage, while high ones keep more data with short.
    """

    blocks: Sequence[range]
    dt: float  # s
    taper: float
    ramps: tuple[float, ...]  # s, descending
    highest: float = np.inf  # Hz
    enbw: bool = False  # count the window's cost by the paper's rule
    detrend: bool = False  # remove slopes, wander, and the leakage of strong lines
    mixing: Float[np.ndarray, "p p"] | None = None  # from the channels read to those analysed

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

    def spectra(
        self, samples: Float[np.ndarray, "length p"], block: range, gaps: Intervals
    ) -> BlockSpectra:
        """Transform the `samples` of `block`. The `gaps` count from the start of the series."""
        stretches = intervals.complement(gaps, block.start, block.stop) - block.start
        broken = stretches.tolist() != [[0, len(block)]]
        windows = self._gapped(stretches) if broken else [(self.window, 0.0)]
        tapered = [self._tapered(samples, *each) for each in windows[:1]]
        edge = round(len(block) * self.dt / self.ramps[0]) if self.detrend else 0
        found = strong_peaks(tapered[0].dft, tapered[0].window, edge) if tapered and edge else []
        tapered += [self._tapered(samples, *each) for each in windows[1:]]
        if found:
            # A line stays, without the leakage around it. Wander goes altogether.
            left = without(samples, tapered[0].window, found)
            whole, tapered = tapered, [self._tapered(left, *each) for each in windows]
            for before, after in zip(whole, tapered, strict=True):
                for near in (peak.near for peak in found if peak.carrier):
                    after.dft[:, near] = before.dft[:, near]
        return BlockSpectra(block, tapered, broken)

    def _gapped(self, stretches: Intervals) -> list[tuple[Window, float]]:
        """A window for each ramp, with the lowest frequency that it serves."""
        stretches = stretches[np.diff(stretches)[:, 0] >= SHORTEST_STRETCH]
        windows: list[tuple[Window, float]] = []
        for ramp in self.ramps if len(stretches) else ():
            window = gapped(self.length, stretches, ramp / self.dt)
            lowest = _MIN_CYCLES / (window.typical_stretch * self.dt)
            windows.append((window, max(lowest, (1 - 1e-9) / ramp) if windows else lowest))
        return windows

    def _tapered(
        self, samples: Float[np.ndarray, "length p"], window: Window, lowest: float
    ) -> Tapered:
        dft = window.transform(samples, self.dt, len(self.frequency), self.detrend)
        if self.mixing is not None:
            dft = (self.mixing @ dft.view(float)).view(complex)
        share = 1 / window.noise_bandwidth if self.enbw else window.information_share
        return Tapered(window, dft, lowest, share)


class Source:
    """A series and its gaps. It remembers unbroken blocks, up to a fixed amount of memory."""

    def __init__(self, read: Reader, gaps: Intervals) -> None:
        self.read, self.gaps = read, gaps
        self._kept: dict[range, BlockSpectra] = {}
        self._room: Complex[np.ndarray, " free"] | None = None

    def spectra(self, tiling: Tiling, block: range) -> BlockSpectra:
        """The block's coefficients."""
        if block in self._kept:
            return self._kept[block]
        if not len(intervals.complement(self.gaps, block.start, block.stop)):
            return BlockSpectra(block, [], broken=True)
        return tiling.spectra(self.read(block.start, block.stop), block, self.gaps)

    def n_used(self, span: range) -> int:
        """The samples of `span` in stretches that are long enough to use."""
        lengths = np.diff(intervals.complement(self.gaps, span.start, span.stop))
        return int(lengths[lengths >= min(SHORTEST_STRETCH, len(span))].sum())

    def remember(self, spectra: BlockSpectra) -> None:
        """Spare a later pass this block's transform."""
        if self._room is None:
            # One allocation gets large pages, and goes back to the system whole.
            self._room = np.empty(_CACHE_BYTES // np.dtype(complex).itemsize, complex)
        if spectra.broken or spectra.tapered[0].dft.size > len(self._room):
            return
        (tapered,) = spectra.tapered
        place, self._room = np.split(self._room, [tapered.dft.size])
        place[:] = tapered.dft.ravel()
        kept = replace(tapered, dft=place.reshape(tapered.dft.shape))
        self._kept[spectra.block] = replace(spectra, tapered=[kept])
