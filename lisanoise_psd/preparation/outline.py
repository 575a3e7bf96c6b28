"""The broad shape of the power in A, E and any T, and what it says of the instrument.

The ratio of T to A and E depends on the arms, but on no filter and hardly on the links' levels.
The slope of A and E depends on the generation. Without T, only their slope and level are left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy import ndimage

from lisanoise_psd.instrument.design import Design
from lisanoise_psd.instrument.noise_model import NoiseModel
from lisanoise_psd.series.blocks import BlockSpectra
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.tdi.conventions import GENERATIONS, LASER_FREQUENCY, MISSION_ARMS

_PROBES = 512  # Fourier frequencies in each factor of e
_CELL = 8  # probes
_READOUT = 0.012  # Hz, above which the readouts' noise outweighs the test masses'
_RISING = 8e-4  # Hz, from which on TDI noise rises
_HUMP = 0.022  # Hz, by which it has reached its first peak
_NULL = 1.3  # no null is as wide as this factor in frequency
_LINE_CELLS = 15  # over twice as many as a strong line fills
_UNLIKE = np.log(100.0)  # in power; TianQin's readouts are 60 times as quiet as LISA's
DEEPEST = 1e-20  # the gain below which a filter leaves only rounding
_UNITS = 0.0, 2 * np.log(LASER_FREQUENCY)  # to Hz, from Hz and from fractional frequency
_LEVEL = 1.0  # the interquartile range of the log power of noise, over a design's
_FALLEN = 0.02  # of the greatest power below; between its nulls, TDI noise keeps 0.15


@dataclass(frozen=True)
class Outline:
    """The summed periodograms at some Fourier frequencies, which are averaged in cells."""

    probes: Float[np.ndarray, " probes"]  # Hz
    total: Complex[np.ndarray, "probes p p"]
    spoiled: Bool[np.ndarray, " probes"]  # by leakage, in every block
    count: int
    resolution: float  # Hz

    @property
    def has_t(self) -> bool:
        """Whether there is more than A and E."""
        return self.total.shape[-1] > 2

    @cached_property
    def frequency(self) -> Float[np.ndarray, " cells"]:
        """In Hz."""
        return _in_cells(self.probes)

    @cached_property
    def level(self) -> Float[np.ndarray, "rows cells"]:
        """The mean log power of A and E together, and of any T. A line hardly moves it."""
        return _log_level(diagonal(self.total).T / self.count)

    def unspoiled(self, band: Interval) -> Interval:
        """The `band`, from above any leakage at its low end."""
        spoiled = self.probes[self.spoiled & (self.probes < max(_RISING, 2 * band[0]))]
        return max(band[0], spoiled.max(initial=0.0) + _CELL * self.resolution), band[1]

    def relative(self, design: Design) -> Float[np.ndarray, "rows cells"]:
        """`level`, less the design's."""
        return self.level - _log_level(diagonal(design.spectrum(self.probes)).T)[: len(self.level)]

    @cached_property
    def fall(self) -> float:
        """Beyond which frequency, in Hz, the power falls for longer than in a null; or infinity."""
        first = np.searchsorted(self.frequency, _RISING)
        frequency, level = self.frequency[first:], self.level[:, first:]
        if not len(frequency):
            return np.inf
        reach = _NULL * frequency
        if not self.has_t:  # the end of a foreground is then known by the noise that rises after it
            reach = np.maximum(reach, _HUMP)
        ends = np.searchsorted(frequency, reach, "right")
        ahead = np.maximum.reduceat(
            np.c_[level, level[:, -1]], np.c_[: len(ends), ends].ravel(), axis=1
        )[:, ::2]
        typical = [ndimage.median_filter(row, _LINE_CELLS, mode="nearest") for row in level]
        # A foreground ends too, but T hardly has it.
        fallen = np.all(ahead < np.maximum.accumulate(typical, axis=1) + np.log(_FALLEN), axis=0)
        return float(frequency[max(fallen.argmax() - 1, 0)]) if fallen.any() else np.inf

    @cached_property
    def top(self) -> float:
        """`fall`, unless level noise follows it, as after a band-stop filter or loud signals."""
        beyond = np.flatnonzero(self.frequency > self.fall)
        before = (self.frequency > self.fall / 4) & (self.frequency <= self.fall)
        for arm, generation in product(MISSION_ARMS.values() if len(beyond) else (), GENERATIONS):
            level = self.relative(_baseline((arm,) * 6, generation))[0]
            low, left, high = np.quantile(level[beyond[len(beyond) // 2 :]], [0.25, 0.5, 0.75])
            recovers = (
                len(beyond) > 2 * _LINE_CELLS and abs(np.median(level[before]) - left) < _LEVEL
            )
            instrument = any(-_UNLIKE < left + unit < _UNLIKE / 2 for unit in _UNITS)
            signals = instrument and _UNLIKE < level[before].max() - left < -np.log(DEEPEST)
            if high - low < _LEVEL and (recovers or signals):
                return np.inf
        return self.fall

    def t_excess(self, arms: tuple[float, ...]) -> float | None:
        """The log of T's power over A's and E's, less that for these arms; None if unknown."""
        if not self.has_t or self._readouts.sum() < _CELL:
            return None
        relative = self.relative(_baseline(arms, 2))[:, self._readouts]
        return float(np.median(relative[1] - relative[0]))

    def unlikeness(self, arms: tuple[float, ...]) -> float:
        """How far T is from its share for these arms or, without T, the level from any likely."""
        if self.has_t or not self._readouts.any():
            return abs(self.t_excess(arms) or 0)
        levels = (self.relative(_baseline(arms, g))[0, self._readouts] for g in GENERATIONS)
        offsets = np.add.outer([np.median(level) for level in levels], _UNITS)
        return max(float(np.abs(offsets).min() - _UNLIKE), 0.0)

    @cached_property
    def _readouts(self) -> Bool[np.ndarray, " cells"]:
        """The highest cells that hold noise, if that is the readouts'."""
        highest = min(self.top, self.frequency[-1])
        return (self.frequency >= max(_READOUT, highest / 3)) & (self.frequency <= highest)

    def has_quiet_t(self, arms: tuple[float, ...]) -> bool:
        """Whether the third channel is about as quiet as T is, below the readouts' frequencies."""
        if not self.has_t:
            return False
        ratio = np.diff(self.relative(_baseline(arms, 2)), axis=0)[0]
        return bool(np.interp(_READOUT / 3, self.frequency, ratio) < _UNLIKE / 2)

    def generation_ratio(self, arms: tuple[float, ...]) -> Float[np.ndarray, " cells"]:
        """The log of TDI 2's power in A and E over that of TDI 1.5."""
        older, newer = (self.relative(_baseline(arms, each))[0] for each in GENERATIONS)
        return older - newer

    def misfit(self, arm: float, generation: float) -> float:
        """About 0 for the right instrument; a wrong generation adds 1, and so do halved arms."""
        lowest, highest = self.frequency[0], min(self.top, self.frequency[-1])
        below = np.geomspace(max(lowest, 2e-4), max(highest / 2, 2e-4), 64)
        if not self.has_t and highest > 4 * _READOUT:
            # The slope must then decide alone, so it is taken above any floor or foreground.
            below = np.geomspace(_READOUT / 2, _READOUT, 64)
        level = self.relative(_baseline((arm,) * 6, generation))[0]
        low, high = (np.interp(f, self.frequency, level) for f in (below, 2 * below))
        return float(abs(np.median(high - low)) + abs(self.t_excess((arm,) * 6) or 0)) / np.log(4)


def outline_of(spectra: BlockSpectra, frequency: Float[np.ndarray, " nf"]) -> Outline:
    """Of one block that holds data."""
    probes = _probes(len(frequency))
    dft, share = spectra.unleaked(probes)
    dft = dft.T
    spoiled = (share == 0) | (frequency[probes] < spectra.tapered[0].lowest)
    return Outline(
        frequency[probes], dft[:, :, None] * dft[:, None].conj(), spoiled, 1, frequency[0]
    )


def fall_of(spectra: BlockSpectra, frequency: Float[np.ndarray, " nf"]) -> float:
    """`Outline.fall`, for one block."""
    return outline_of(spectra, frequency).fall if spectra.tapered else np.inf


def summed(outlines: Sequence[Outline]) -> Outline:
    """Of several blocks of one length. A spoiled one counts only where all of them are."""
    spoiled = np.array([each.spoiled for each in outlines])
    always = np.logical_and.reduce(spoiled)
    weights = ~spoiled | always
    weights = weights / weights.mean(0)
    total = sum(w[:, None, None] * each.total for w, each in zip(weights, outlines, strict=True))
    return replace(outlines[0], total=total, spoiled=always, count=len(outlines))


@cache
def _probes(n_frequencies: int) -> Int[np.ndarray, " probes"]:
    size = int(_PROBES * np.log(n_frequencies)) + 2
    probes = np.unique(np.geomspace(1, n_frequencies, size).round().astype(int)) - 1
    return probes[len(probes) % _CELL :] if len(probes) > _CELL else np.resize(probes, _CELL)


def _in_cells(values: Float[np.ndarray, "... probes"]) -> Float[np.ndarray, "... cells"]:
    return values.reshape(*values.shape[:-1], -1, _CELL).mean(-1)


def _log_level(power: Float[np.ndarray, "p probes"]) -> Float[np.ndarray, "rows cells"]:
    logs = _in_cells(np.log(power.clip(np.finfo(float).tiny)))
    return np.array([(logs[0] + logs[1]) / 2, *logs[2:]])


def _baseline(arms: tuple[float, ...], generation: float) -> Design:
    model = NoiseModel(arms=arms, generation=generation, filters="continuous")
    return Design(model, "Hz", diagonal=False)
