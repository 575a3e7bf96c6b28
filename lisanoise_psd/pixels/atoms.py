"""The window of a pixel: how its power is spread in frequency, and in time.

Offsets in frequency are in bins of `1 / length` cycles a sample. Those in time are in samples.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Inexact, Real
from scipy import fft, special

_NEAR_BINS = 16  # a Hann window has 1e-8 of its power beyond them
_TABLE_STEPS = 64  # in a bin, of a sampled window's kernel
_PROFILE_STEPS = 16  # in a pixel, of a Meyer window's profile in time
_PROFILE_PIXELS = 2**16  # at most; beyond them that profile has fallen by 1e-18
_AVERAGED = 4, 32  # pixels on either side, which hold all but 1e-3 and 1e-6 of it
_LONG = 2**13  # times, up to which a grid's pixels are long enough to need the latter
_SPACING = 1.75  # standard deviations: samples so far apart still give a bell's variance to 4%


class Atom(ABC):
    """What the folding needs to know of a transform's window."""

    real: bool  # whether the coefficients are
    periodic: bool  # whether the transform joins the record's ends, or pads them with zeros
    has_tails: bool  # beyond `reach`
    oversampling: int  # the points in a bin that a sum over its kernel needs

    @property
    @abstractmethod
    def length(self) -> int:
        """The samples whose Fourier bin is the unit of frequency."""

    @property
    @abstractmethod
    def reach(self) -> float:
        """The bins on either side that hold the kernel, but for its tails."""

    @property
    @abstractmethod
    def stride(self) -> float:
        """The samples between times that resolve the profile."""

    @property
    @abstractmethod
    def extent(self) -> float:
        """The samples on either side over which a changing spectrum is averaged."""

    @abstractmethod
    def kernel(self, offset: Real[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        """The share of the power in one bin, that far above the pixel and within `reach`."""

    def shares(self, size: int) -> Float[np.ndarray, " size"]:
        """The kernel at the offsets of a Fourier transform of this `size`. It sums to 1."""
        shares = self.kernel(fft.fftfreq(size) * self.length)
        return shares / shares.sum()

    @property
    @abstractmethod
    def profile(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """Even offsets from the pixel's time, and the share of the power in a sample at each."""


@dataclass(frozen=True)
class MeyerAtom(Atom):
    """Flat for `a` layers, and zero from `1 - a` on. The incomplete beta function of `d` ramps."""

    step: int  # samples between pixels
    n_times: int
    a: float
    d: float

    real, periodic, has_tails, oversampling = True, True, False, 8

    @property
    def length(self) -> int:
        """A bin is then a layer."""
        return 2 * self.step

    @property
    def reach(self) -> float:
        """Where the window ends."""
        return 1 - self.a

    @property
    def stride(self) -> float:
        """One pixel, as the profile has no faster part."""
        return self.step

    @property
    def extent(self) -> float:
        """Far for long pixels, whose tails see a null after it has moved."""
        return _AVERAGED[self.n_times <= _LONG] * self.step

    def kernel(self, offset: Real[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        """The squared window."""
        left = np.clip((self.reach - np.abs(offset)) / (1 - 2 * self.a), 0.0, 1.0)
        return np.sin(np.pi / 2 * special.betainc(self.d, self.d, left)) ** 2

    @cached_property
    def profile(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """It wraps around the record, so its two ends are one time."""
        steps, pixels = min(_PROFILE_STEPS, self.step), min(self.n_times, _PROFILE_PIXELS)
        size = steps * pixels
        window = np.sqrt(self.kernel(2 * np.arange(pixels // 2 + 1) / pixels))
        power = fft.fftshift(fft.irfft(window, size)) ** 2
        spacing = self.step / steps
        power /= power.sum() * spacing
        return (np.arange(size + 1) - size // 2) * spacing, np.append(power, power[0])


@dataclass(frozen=True, eq=False)
class SampledAtom(Atom):
    """Any window of a short-time Fourier transform. Its time is that of sample `length // 2`."""

    window: Inexact[np.ndarray, " length"]

    real, periodic, has_tails, oversampling = False, False, True, 3

    @property
    def length(self) -> int:
        """The window's."""
        return len(self.window)

    @property
    def reach(self) -> float:
        """Short of Nyquist, so that no frequency counts twice."""
        return min(_NEAR_BINS, (self.length - 1) / 2)

    @cached_property
    def stride(self) -> float:
        """A quarter of the window, or less if it is narrow."""
        offset, power = self.profile
        deviation = np.sqrt(power @ (offset - power @ offset) ** 2)
        return max(min(self.length / 4, float(_SPACING * deviation)), 1.0)

    @property
    def extent(self) -> float:
        """Half of the window."""
        return self.length / 2

    @cached_property
    def energy(self) -> float:
        """The sum of the squared window."""
        return float(np.vdot(self.window, self.window).real)

    def kernel(self, offset: Real[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        """From a table of the amplitude, which keeps the zeros between the side lobes."""
        amplitude = np.interp(offset, *self._table)
        return np.abs(amplitude) ** 2 / (self.length * self.energy)

    def shares(self, size: int) -> Float[np.ndarray, " size"]:
        """With the tails. SciPy multiplies the samples by the window's conjugate."""
        return np.abs(fft.fft(self.window, size)) ** 2 / (size * self.energy)

    @cached_property
    def profile(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """With a zero at either end."""
        power = np.pad(np.abs(self.window) ** 2 / self.energy, 1)
        return np.arange(len(power)) - 1.0 - self.length // 2, power

    @cached_property
    def _table(self) -> tuple[Float[np.ndarray, " n"], Inexact[np.ndarray, " n"]]:
        from scipy.signal import zoom_fft  # slow to import

        edge = _NEAR_BINS + 1
        offset = np.linspace(-edge, edge, 2 * edge * _TABLE_STEPS + 1)
        values = zoom_fft(self.window, [-edge, edge], len(offset), fs=self.length, endpoint=True)
        return offset, values * np.exp(1j * np.pi * offset)  # about the window's middle
