"""What a stretch of the samples says of their units and basis, whatever their labels say."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float, Inexact

from lisanoise_psd._amounts import EXAMINED
from lisanoise_psd._errors import InputError
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Interval, Intervals
from lisanoise_psd.tdi.conventions import XYZ_TO_AET, Basis, Units
from lisanoise_psd.tdi.layouts import column_names
from lisanoise_psd.tdi.samples import Samples, read

PROBE_SECONDS = 40_000.0
_PROBE_PLACES = 8
_APART = 1e-11  # no T is this much quieter than A, unless their units differ
_QUIET_BAND = 5e-4, 4e-3  # Hz, where T is far below A and E
_OPPOSED_BAND = 5e-4, 0.012  # Hz, where X and Y have a correlation near -1/2
_OPPOSED = -0.22  # the mean cosine of their phase difference is then -0.39, and 0 for A and E
_ENOUGH_PHASES = 200  # that mean is then good to 0.07
_SPREADS: dict[Units, Interval] = {"fractional": (1e-26, 1e-15), "Hz": (1e-11, 1e-1)}


def probe(samples: Samples, holes: Intervals, dt: float) -> Float[np.ndarray, "n p"]:
    """A long stretch of samples with no gap, from near the middle."""
    size = int(min(PROBE_SECONDS / dt + 64, len(samples), 2**20))
    best = np.zeros((0, 0))
    starts = np.linspace(0, len(samples) - size, _PROBE_PLACES).astype(int).tolist()
    for start in sorted(set(starts), key=lambda start: abs(2 * start + size - len(samples))):
        values = read(samples, start, start + size, intervals.within(holes, start, start + size))
        good = intervals.runs(np.isfinite(values).all(1) & values.any(1)).tolist()
        best = max([best, *(values[a:b] for a, b in good)], key=len)
        if len(best) == size:
            break
    return best


def clock_among(samples: Float[np.ndarray, "n p"], names: Sequence[str]) -> int | None:
    """The channel that holds times, if any: it alone never falls, and its steps are even."""
    steps = np.diff(samples, axis=0)
    rising = np.flatnonzero((steps >= 0).all(0))
    if len(steps) < 16 or len(rising) != 1 or not steps[:, rising].any():
        return None
    index, step = int(rising[0]), np.median(steps[:, rising])
    even = np.median(np.abs(steps[:, rising] - step)) <= 1e-4 * step
    return index if even or column_names.is_time(names[index]) else None


def units_by_size(samples: Float[np.ndarray, "n p"]) -> tuple[Units | None, float]:
    """The units in which these are like TDI noise, if any, and by how much they vary.

    The two are 14 orders of magnitude apart.
    """
    if not len(samples):
        return None, 0.0
    some = samples[:: len(samples) // EXAMINED + 1]
    spreads = np.median(np.abs(some - np.median(some, 0)), 0)
    spread = float(spreads.max())
    found = next((units for units, (low, high) in _SPREADS.items() if low < spread < high), None)
    if found == "Hz" and np.any((spreads > 0) & (spreads < _APART * spread)):
        raise InputError(
            f"the channels vary by {', '.join(f'{spread:.0e}' for spread in spreads)}, so some are "
            "in Hz and some are fractional. Convert them to one unit."
        )
    return found, spread


def basis_of(samples: Float[np.ndarray, "n p"], dt: float) -> Basis | None:
    """Of three channels. T is the quiet one at low frequency: the third, or else the sum of all."""
    dft = _transform(samples, dt, _QUIET_BAND)
    if not len(dft):
        return None
    loud = np.abs(dft[:, :2]).mean(1)
    if _is_quiet(dft[:, 2], loud):
        return "AET"
    return "XYZ" if _is_quiet(dft @ XYZ_TO_AET[2], loud) else None


def unlike_a_and_e(samples: Float[np.ndarray, "n p"], dt: float) -> str | None:
    """Why two channels do not seem to be A and E, which are equally loud and hardly correlated."""
    dft = _transform(samples, dt, _QUIET_BAND)
    if len(dft) and (_is_quiet(dft[:, 0], dft[:, 1]) or _is_quiet(dft[:, 1], dft[:, 0])):
        return "one of them is far the quieter at low frequency, as T is"
    dft = _transform(samples, dt, _OPPOSED_BAND)
    if len(dft) < _ENOUGH_PHASES:
        return None
    # The phases alone, so that no line or signal outweighs the rest.
    if np.cos(np.angle(dft[:, 0] * dft[:, 1].conj())).mean() < _OPPOSED:
        return "they are anticorrelated at low frequency, as two of X, Y and Z are"
    return None


def _transform(
    samples: Float[np.ndarray, "n p"], dt: float, band: Interval
) -> Complex[np.ndarray, "nf k"]:
    """Empty if the samples are too few to resolve the band."""
    if len(samples) * dt * _QUIET_BAND[1] <= 8:
        return np.zeros((0, 0), complex)
    tapered = (samples - samples.mean(0)) * np.blackman(len(samples))[:, None]
    frequency = np.fft.rfftfreq(len(samples), dt)
    return np.fft.rfft(tapered, axis=0)[slice(*np.searchsorted(frequency, band))]


def _is_quiet(channel: Inexact[np.ndarray, " nf"], other: Inexact[np.ndarray, " nf"]) -> bool:
    return bool(np.mean(np.abs(channel) < 0.3 * np.abs(other)) > 0.6)
