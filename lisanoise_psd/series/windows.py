"""Windows for a block, with or without gaps, and the block's Fourier transform under one."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from lisanoise_psd._memo import lazy
from lisanoise_psd.series.tapering import lowest_frequencies, tapered
from lisanoise_psd.series.window_kernel import Kernel, kernel_of

_CACHED_SAMPLES = 2**20
_SHORTEST_SHARE = 0.7  # of its ramp, for a stretch to get a steep window


@dataclass(frozen=True, eq=False)
class Window:
    """Weights for the samples of a block, which are zero outside its unbroken stretches.

    A block with gaps has several windows of its own, so no other array of that length is kept.
    """

    length: int
    stretches: Int[np.ndarray, "n 2"]  # samples from the block's start
    weights: Callable[[], Float[np.ndarray, " length"]]
    _relative_powers: dict[int, np.ndarray] = field(default_factory=dict, repr=False)
    _kernels: dict[float, Kernel] = field(default_factory=dict, repr=False)

    @lazy
    def values(self) -> Float[np.ndarray, " length"]:
        """The weights, which are made when they are first needed."""
        return self.weights()

    @property
    def key(self) -> Hashable:
        """Equal for equal windows."""
        return self.length, self.stretches.tobytes(), self.energy

    def light(self) -> "Window":
        """A copy that keeps what has been worked out, but no long array."""
        copy = replace(self, _relative_powers={})
        vars(copy).update({k: v for k, v in vars(self).items() if isinstance(v, float)})
        return copy

    def kernel(self, dt: float) -> Kernel:
        """On samples `dt` seconds apart."""
        if dt not in self._kernels:
            self._kernels[dt] = kernel_of(self.values, dt)
        return self._kernels[dt]

    @property
    def power(self) -> Float[np.ndarray, " length"]:
        """The squared weights."""
        return self.values**2

    @lazy
    def energy(self) -> float:
        """Their sum."""
        return float(self.values @ self.values)

    @lazy
    def information_share(self) -> float:
        """`(Σw²)² / (n Σw⁴)`: the share of the information on a smooth spectrum that survives."""
        power = self.power
        return self.energy**2 / (len(power) * float(power @ power))

    @lazy
    def noise_bandwidth(self) -> float:
        """`n Σw² / (Σw)²`, in bins (Eq. 5). The paper takes its inverse as the share (Eq. 16)."""
        return len(self.values) * self.energy / float(self.values.sum()) ** 2

    @lazy
    def centre(self) -> float:
        """The mean sample, by power."""
        return float(np.arange(len(self.values), dtype=float) @ self.power) / self.energy

    @lazy
    def typical_stretch(self) -> float:
        """The length of the stretch in which the power lies, on average."""
        parts = (self.values[start:stop] for start, stop in self.stretches.tolist())
        return float(sum(len(part) * (part @ part) for part in parts)) / self.energy

    @lazy
    def width(self) -> float:
        """The rms width of the window's spectral kernel, in cycles a sample."""
        return float(np.linalg.norm(np.diff(self.values)) / (2 * np.pi * np.sqrt(self.energy)))

    def relative_power(self, size: int) -> Float[np.ndarray, " size"]:
        """The power at `size` even times, over its mean at them."""
        if size not in self._relative_powers:
            power = self.values[np.arange(size) * len(self.values) // size] ** 2
            self._relative_powers[size] = power / power.mean()
        return self._relative_powers[size]

    def transform(
        self,
        samples: Float[np.ndarray, "length p"],
        dt: float,
        n_frequencies: int,
        detrend: bool,
        mixing: Float[np.ndarray, "q p"] | None = None,
    ) -> Complex[np.ndarray, "q n_frequencies"]:
        """The DFT (Eq. 2) from the first frequency above zero, whose square is a density.

        Each stretch loses its mean and, with `detrend`, their common slope.
        """
        channels, scale = samples.T, np.sqrt(2 * dt / self.energy)

        def spectrum(some: Float[np.ndarray, "k length"]) -> Float[np.ndarray, "k parts"]:
            rows = tapered(some, self.values, self.stretches, detrend)
            return lowest_frequencies(rows, n_frequencies).view(float)

        # The FFT is quicker on several channels at once, as long as they fit in the cache.
        together = max(_CACHED_SAMPLES // self.length, 1)
        if together >= len(channels):
            parts = spectrum(channels)
        else:
            parts = np.empty((len(channels), 2 * n_frequencies))
            for first in range(0, len(channels), together):
                parts[first : first + together] = spectrum(channels[first : first + together])
        return (scale * parts if mixing is None else (scale * mixing) @ parts).view(complex)


@dataclass(frozen=True)
class Tapered:
    """A block under one window."""

    window: Window
    dft: Complex[np.ndarray, "p nf"]  # data units / √Hz
    lowest: float  # Hz: it serves no lower frequency
    share: float  # of the block's information that it keeps
    leaks: Bool[np.ndarray, " nf"] | None = None  # as measured on the data; None for nowhere

    def below(self, size: int) -> "Tapered":
        """At its lowest `size` frequencies."""
        leaks = None if self.leaks is None else self.leaks[:size]
        return replace(self, dft=self.dft[:, :size], leaks=leaks)


def unbroken(values: Float[np.ndarray, " length"]) -> Window:
    """A window on a block that has no gap."""
    return Window(len(values), np.array([[0, len(values)]]), partial(np.asarray, values))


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
    return Window(length, stretches, partial(_ramped, length, stretches, ramp))


def _ramped(
    length: int, stretches: Int[np.ndarray, "n 2"], ramp: float
) -> Float[np.ndarray, " length"]:
    values, rise = np.zeros(length), _rise(ramp)
    fall = rise[::-1].copy()
    for start, stop in stretches.tolist():
        n = min(len(rise), stop - start)
        values[start : start + n] = rise[:n]
        values[start + n : stop] = 1.0
        values[stop - n : stop] *= fall[len(fall) - n :]
    return values


def steep(length: int, stretches: Int[np.ndarray, "n 2"], ramp: float, beta: float) -> Window:
    """A window that leaks almost nothing beyond about `beta / (π ramp)` cycles a sample.

    Each stretch gets a box, smoothed by a bump of `ramp` samples that is much like Kaiser's
    window. A stretch far shorter than that would leak further, and is left out.
    """
    kept = stretches[np.diff(stretches)[:, 0] >= _SHORTEST_SHARE * ramp]
    return Window(length, kept, partial(_smoothed, length, kept, ramp, beta))


def _smoothed(
    length: int, stretches: Int[np.ndarray, "n 2"], ramp: float, beta: float
) -> Float[np.ndarray, " length"]:
    values = np.zeros(length)
    bump = cache(partial(_bump, beta))  # all but the shortest stretches share one
    for start, stop in stretches.tolist():
        size = stop - start
        width = min(max(round(ramp), 1), size)
        half = bump(width)
        if width < size:
            # Only the rising half, as the differences of large sums would not be smooth enough.
            box = size - width + 1
            half = np.cumsum(np.append(half, np.zeros(size - width))[: size // 2 + 1])
            half[box:] -= half[: max(len(half) - box, 0)].copy()
        half = half[: (size + 1) // 2] / half[size // 2]
        values[start : start + len(half)], values[stop - len(half) : stop] = half, half[::-1]
    return values


def _bump(beta: float, width: int) -> Float[np.ndarray, " width"]:
    inside = 1 - np.linspace(-1, 1, width + 2)[1:-1] ** 2
    return inside**2 * np.exp(beta * (np.sqrt(inside) - 1))


@lru_cache(maxsize=32)
def _rise(ramp: float) -> Float[np.ndarray, " n"]:
    """It starts as the fourth power of time, which also smothers what a cut leaves of a glitch."""
    half_hann = np.sin(np.pi / 2 * np.arange(0.5, max(ramp, 0.5)) / max(ramp, 0.5)) ** 2
    return np.sin(np.pi / 2 * half_hann) ** 2
