"""What a stretch of the samples says of their units and basis, whatever their labels say."""

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Interval, Intervals
from lisanoise_psd.tdi.conventions import XYZ_TO_AET, Basis, Units
from lisanoise_psd.tdi.layouts import column_names
from lisanoise_psd.tdi.samples import Samples, read

_PROBE_SECONDS = 40_000.0
_PROBE_PLACES = 8
_ENOUGH = 4096  # samples, for a median
_APART = 1e-11  # no T is this much quieter than A, unless their units differ
_QUIET_BAND = 5e-4, 4e-3  # Hz, where T is far below A and E
_SPREADS: dict[Units, Interval] = {"fractional": (1e-26, 1e-15), "Hz": (1e-11, 1e-1)}


def probe(samples: Samples, holes: Intervals, dt: float) -> Float[np.ndarray, "n 3"]:
    """A long stretch of samples with no gap, from near the middle."""
    size = int(min(_PROBE_SECONDS / dt + 64, len(samples), 2**20))
    best = np.zeros((0, 3))
    starts = np.linspace(0, len(samples) - size, _PROBE_PLACES).astype(int).tolist()
    for start in sorted(set(starts), key=lambda start: abs(2 * start + size - len(samples))):
        values = read(samples, start, start + size, intervals.within(holes, start, start + size))
        good = intervals.runs(np.isfinite(values).all(1) & values.any(1)).tolist()
        best = max([best, *(values[a:b] for a, b in good)], key=len)
        if len(best) == size:
            break
    return best


def check_no_clock(samples: Float[np.ndarray, "n 3"], names: list[str]) -> None:
    """Refuse a channel that holds times: it alone never falls, and its steps are even."""
    steps = np.diff(samples, axis=0)
    rising = np.flatnonzero((steps >= 0).all(0))
    if len(steps) < 16 or len(rising) != 1 or not steps[:, rising].any():
        return
    name, step = names[rising[0]], np.median(steps[:, rising])
    if column_names.is_time(name) or np.median(np.abs(steps[:, rising] - step)) <= 1e-4 * step:
        raise column_names.two_channels(name or f"channel {rising[0] + 1}")


def units_by_size(samples: Float[np.ndarray, "n 3"]) -> tuple[Units | None, float]:
    """The units in which these are like TDI noise, if any, and by how much they vary.

    The two are 14 orders of magnitude apart.
    """
    if not len(samples):
        return None, 0.0
    some = samples[:: len(samples) // _ENOUGH + 1]
    spreads = np.median(np.abs(some - np.median(some, 0)), 0)
    spread = float(spreads.max())
    found = next((units for units, (low, high) in _SPREADS.items() if low < spread < high), None)
    if found == "Hz" and np.any((spreads > 0) & (spreads < _APART * spread)):
        raise InputError(
            f"the channels vary by {', '.join(f'{spread:.0e}' for spread in spreads)}, so some are "
            "in Hz and some are fractional. Convert them to one unit."
        )
    return found, spread


def basis_of(samples: Float[np.ndarray, "n 3"], dt: float, notes: list[str]) -> Basis:
    """T is the quiet channel at low frequency. It is the third, or else the sum of all."""
    if len(samples) * dt * _QUIET_BAND[1] > 8:
        tapered = (samples - samples.mean(0)) * np.blackman(len(samples))[:, None]
        frequency = np.fft.rfftfreq(len(samples), dt)
        dft = np.fft.rfft(tapered, axis=0)[slice(*np.searchsorted(frequency, _QUIET_BAND))]
        loud = np.abs(dft[:, :2]).mean(1)
        for basis, quiet in (("AET", dft[:, 2]), ("XYZ", dft @ XYZ_TO_AET[2])):
            if len(dft) and np.mean(np.abs(quiet) < 0.3 * loud) > 0.6:
                notes.append(f"the channels are taken to be {basis}, from their low frequencies")
                return "AET" if basis == "AET" else "XYZ"
    notes.append("the channels are assumed to be XYZ; if they are not, give --basis AET")
    return "XYZ"
