"""Windows for a block, with or without gaps, and the block's Fourier transform under one."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft


@dataclass(frozen=True, eq=False)
class Window:
    """Weights for the samples of a block, which are zero outside its unbroken stretches."""

    values: Float[np.ndarray, " length"]
    stretches: Int[np.ndarray, "n 2"]  # samples from the block's start

    @cached_property
    def power(self) -> Float[np.ndarray, " length"]:
        """The squared weights."""
        return self.values**2

    @cached_property
    def energy(self) -> float:
        """Their sum."""
        return float(self.power.sum())

    @cached_property
    def information_share(self) -> float:
        """The share of a block's information on a smooth spectrum that survives the window."""
        return self.energy**2 / (len(self.values) * float(self.power @ self.power))

    @cached_property
    def noise_bandwidth(self) -> float:
        """The equivalent noise bandwidth in bins. The paper takes its inverse as the share."""
        return len(self.values) * self.energy / float(self.values.sum()) ** 2

    @cached_property
    def centre(self) -> float:
        """The mean sample, by power."""
        return float(np.arange(len(self.values), dtype=float) @ self.power) / self.energy

    @cached_property
    def typical_stretch(self) -> float:
        """The length of the stretch in which the power lies, on average."""
        return sum((b - a) * self.power[a:b].sum() for a, b in self.stretches) / self.energy

    @cached_property
    def width(self) -> float:
        """The rms width of the window's spectral kernel, in cycles a sample."""
        return float(np.linalg.norm(np.diff(self.values)) / (2 * np.pi * np.sqrt(self.energy)))

    @cached_property
    def _trends(self) -> tuple[list[tuple[slice, Float[np.ndarray, "2 n"], float]], float]:
        """Each stretch's tapered constant and ramp and the first's norm; then all ramps' norm."""
        parts, ramp_norm = [], 0.0
        for start, stop in self.stretches:
            weights, ramp = self.values[start:stop], np.arange(stop - start, dtype=float)
            total = weights.sum()
            ramp -= ramp @ weights / total
            shapes = np.array([weights, weights * ramp])
            parts.append((slice(start, stop), shapes, total))
            ramp_norm += shapes[1] @ ramp
        return parts, ramp_norm

    def transform(
        self, samples: Float[np.ndarray, "length p"], dt: float, n_frequencies: int, detrend: bool
    ) -> Complex[np.ndarray, "p n_frequencies"]:
        """The DFT from the first frequency above zero, scaled so that its square is a density.

        Each stretch loses its mean and, with `detrend`, their common slope. These are weighted by
        the window, as a plain mean would itself leak power into the lowest frequencies.
        """
        parts, ramp_norm = self._trends
        dft = np.empty((samples.shape[1], n_frequencies), complex)
        tapered = np.zeros(len(samples))
        # Channel by channel, so that the work stays in the processor's cache.
        for channel, values in enumerate(samples.T):
            sums = [shapes @ values[part] for part, shapes, _ in parts]
            slope = sum(pair[1] for pair in sums) / ramp_norm if detrend else 0.0
            for (part, shapes, total), pair in zip(parts, sums, strict=True):
                np.multiply(values[part], shapes[0], out=tapered[part])
                tapered[part] -= np.array([pair[0] / total, slope]) @ shapes
            spectrum = fft.rfft(tapered)[1 : n_frequencies + 1]
            np.multiply(spectrum, np.sqrt(2 * dt / self.energy), out=dft[channel])
        return dft


def unbroken(values: Float[np.ndarray, " length"]) -> Window:
    """A window on a block that has no gap."""
    return Window(values, np.array([[0, len(values)]]))


def tukey(length: int, taper: float) -> Float[np.ndarray, " length"]:
    """The periodic Tukey window. `taper` is the tapered share: 0 is rectangular, 1 is Hann."""
    if taper == 0:
        return np.ones(length)
    phase = np.arange(length) / length
    return np.sin(np.pi * np.minimum(np.minimum(phase, 1 - phase) / taper, 0.5)) ** 2


def gapped(length: int, stretches: Int[np.ndarray, "n 2"], ramp: float) -> Window:
    """A window that rises over `ramp` samples after each gap, and falls as long before the next.

    Rise and fall multiply. A short stretch thus gets little weight, and leaks no more than a long.
    """
    values, rise = np.zeros(length), _rise(ramp)
    for start, stop in stretches:
        n = min(len(rise), stop - start)
        values[start:stop] = 1.0
        values[start : start + n] *= rise[:n]
        values[stop - n : stop] *= rise[:n][::-1]
    return Window(values, stretches)


@lru_cache(maxsize=8)
def _rise(ramp: float) -> Float[np.ndarray, " n"]:
    """It starts as the fourth power of time, which also smothers what a cut leaves of a glitch."""
    half_hann = np.sin(np.pi / 2 * np.arange(0.5, max(ramp, 0.5)) / max(ramp, 0.5)) ** 2
    return np.sin(np.pi / 2 * half_hann) ** 2
