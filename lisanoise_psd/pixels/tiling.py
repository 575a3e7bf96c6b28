"""The grid of pixels that a user's arguments name."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from lisanoise_psd._amounts import LISTED, SINGLE_ROUNDING
from lisanoise_psd._errors import InputError, check_choice, check_integer, check_number, one_line
from lisanoise_psd.pixels.atoms import Atom, MeyerAtom, SampledAtom
from lisanoise_psd.preparation.observation import Observation

_MEYER = "meyer", 1 / 3, 1  # wdm-transform's default
_MAX_ORDER = 64


@dataclass(frozen=True)
class Tiling:
    """Pixels at even times and frequencies, of the first `n_samples` of a record."""

    atom: Atom
    seen: Observation
    n_samples: int
    samples: range  # at each pixel's time
    layers: range  # their frequencies, in units of `1 / period` cycles a sample
    period: int
    scale: float  # 1/s: a coefficient's variance, over the one-sided spectrum
    edge_scale: float  # the same at zero frequency and at Nyquist

    @property
    def shape(self) -> tuple[int, int]:
        """The number of times, and of layers."""
        return len(self.samples), len(self.layers)

    @property
    def centres(self) -> Int[np.ndarray, " times"]:
        """The sample at each pixel's time."""
        return np.arange(self.samples.start, self.samples.stop, self.samples.step)

    @property
    def orders(self) -> Int[np.ndarray, " layers"]:
        """Each layer's number, which is negative for a negative frequency."""
        numbers = np.arange(self.layers.start, self.layers.stop, self.layers.step)
        return np.where(2 * numbers > self.period, numbers - self.period, numbers)

    @property
    def time(self) -> Float[np.ndarray, " times"]:
        """In seconds on the input's clock."""
        return self.seen.t0 + self.seen.dt * self.centres

    @property
    def frequency(self) -> Float[np.ndarray, " layers"]:
        """In Hz."""
        return self.orders / (self.period * self.seen.dt)

    @property
    def at_edge(self) -> Bool[np.ndarray, " layers"]:
        """Which layers lie at zero frequency or at Nyquist."""
        return 2 * self.orders % self.period == 0

    def sliced(self, times: Any, layers: Any) -> "Tiling":
        """The part that two slices choose. None is all."""
        return replace(
            self,
            samples=_part("times", self.samples, times),
            layers=_part("layers", self.layers, layers),
        )


def tiling_of(
    seen: Observation,
    grid: Any,
    n_times: int | None = None,
    *,
    window: Any = None,
    hop: int | None = None,
    n_samples: int | None = None,
) -> Tiling:
    """For "wdm", "stft" or a `scipy.signal.ShortTimeFFT`, on the record that was `seen`."""
    size = seen.n_samples
    size = size if n_samples is None else check_integer("n_samples", n_samples, 4, 2 * size)
    if not isinstance(grid, str):
        from scipy.signal import ShortTimeFFT  # slow to import

        if isinstance(grid, ShortTimeFFT):
            if not (n_times is None and window is None and hop is None):
                raise InputError(
                    "A ShortTimeFFT has its own times and window. "
                    "Leave out n_times, window and hop."
                )
            return _of_scipy(seen, size, grid)
    check_choice("grid, unless it is a ShortTimeFFT,", grid, ("wdm", "stft"))
    if grid == "wdm":
        if hop is not None or n_times is None:
            raise InputError("A WDM grid is set by its number of times. Give n_times, and no hop.")
        step = _step(size, n_times, even=True)
        atom = MeyerAtom(step, size // step, *_meyer(_MEYER if window is None else window))
        scale = size / (2 * seen.dt)
        return Tiling(
            atom, seen, size, range(0, size, step), range(step + 1), 2 * step, scale, scale / 2
        )
    if (n_times is None) == (hop is None):
        raise InputError("An STFT grid is set by n_times or by hop. Give one of them.")
    step = _step(size, n_times, even=False) if hop is None else check_integer("hop", hop, 1, size)
    sampled = SampledAtom(_window("hann" if window is None else window, 2 * step))
    scale, length = sampled.energy / (2 * seen.dt), sampled.length
    return Tiling(
        sampled, seen, size, range(0, size, step), range(length // 2 + 1), length, scale, scale
    )


def _of_scipy(seen: Observation, size: int, transform: Any) -> Tiling:
    if abs(transform.T / seen.dt - 1) > SINGLE_ROUNDING:
        raise InputError(
            f"The ShortTimeFFT has fs = {transform.fs:g} Hz, and the fitted record "
            f"{1 / seen.dt:g} Hz. Make it with the record's."
        )
    if transform.m_num > 2 * size - 1:
        raise InputError(
            f"The ShortTimeFFT's window has {transform.m_num:,} samples, and the record "
            f"{size:,}. Shorten the window."
        )
    atom, hop, period = SampledAtom(_window(transform.win, 0)), transform.hop, transform.mfft
    first = -(period // 2) if transform.fft_mode == "centered" else 0
    scale = atom.energy / (2 * seen.dt)
    doubled = (2 if transform.scaling == "psd" else 4) if transform.fft_mode == "onesided2X" else 1
    samples = range(transform.p_min * hop, transform.p_max(size) * hop, hop)
    layers = range(first, first + transform.f_pts)
    return Tiling(atom, seen, size, samples, layers, period, doubled * scale, scale)


def _step(size: int, n_times: Any, even: bool) -> int:
    """The samples between pixels. A WDM grid needs an even number of them, and of pixels."""
    n_times, factor = check_integer("n_times", n_times, 1, size), 2 if even else 1
    if not (size % (factor * n_times) or n_times % factor):
        return size // n_times
    low = np.arange(1, math.isqrt(size) + 1)
    low = low[size % low == 0]
    fitting = np.union1d(low, size // low)
    fitting = fitting[(fitting % factor == 0) & (size // fitting % factor == 0)]
    place = np.searchsorted(fitting, n_times)
    nearby = fitting[max(place - LISTED // 2, 0) : place + LISTED // 2].tolist()
    remedies = [f"Use n_times = {' or '.join(map(str, nearby))}"] * bool(nearby)
    if (shorter := size - size % (factor * n_times)) and not n_times % factor:
        remedies.append(f"transform only the first n_samples = {shorter}")
    remedy = ", or ".join(remedies) or "Give an even n_times, and n_samples that twice it divides"
    raise InputError(
        f"n_times = {n_times} does not divide the record's {size:,} samples"
        f"{' into an even number of pixels of even length' * even}. "
        f"{remedy[0].upper()}{remedy[1:]}."
    )


def _meyer(window: Any) -> tuple[float, float]:
    window = (window,) if isinstance(window, str) else window
    if not (
        isinstance(window, tuple | list) and 0 < len(window) <= 3 and str(window[0]) == "meyer"
    ):
        raise InputError(
            f'window is {one_line(repr(window))[:60]}. For WDM give ("meyer", a, d), '
            'such as ("meyer", 0.25, 4).'
        )
    _, a, d = tuple(window) + _MEYER[len(window) :]
    a = check_number("The Meyer window's a", a, 0, 0.49)
    return a, check_number("The Meyer window's d", d, 1, _MAX_ORDER)


def _window(window: Any, length: int) -> np.ndarray:
    """One that SciPy knows by name gets that `length`."""
    named = isinstance(window, tuple) and window and isinstance(window[0], str)
    try:
        if named or isinstance(window, str):
            from scipy.signal import get_window  # slow to import

            window = get_window(window, length)
        values = np.array(window, complex if np.iscomplexobj(window) else float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"window cannot be used: {one_line(error)[:100].rstrip('.')}. "
            "Give its samples, or a name that scipy.signal.get_window knows."
        ) from None
    if values.ndim != 1 or len(values) < 2 or not (np.isfinite(values).all() and values.any()):
        raise InputError(
            f"window has shape {values.shape}, or no usable values. "
            "Give a row of at least two finite samples, not all zero."
        )
    return values


def _part(name: str, whole: range, chosen: Any) -> range:
    try:
        part = whole if chosen is None else whole[chosen]
    except (TypeError, ValueError, IndexError):
        part = None
    if not (isinstance(part, range) and part and part.step > 0):
        raise InputError(
            f"{name} is {one_line(repr(chosen))[:60]}, and the grid has {len(whole):,} {name}. "
            f"Give a rising slice that holds some, such as slice(0, {min(len(whole), 100)})."
        )
    return part
