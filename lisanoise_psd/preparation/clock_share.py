"""How much of a record's power is the clocks', by comparing it with its cleaned self."""

import logging
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.significance import CERTAIN, NOTABLE
from lisanoise_psd.tdi.conventions import Basis
from lisanoise_psd.tdi.record import TDI, without_clock_noise

_LOGGER = logging.getLogger(__name__)

_EXAMINED = 2**17  # samples at most, since cleaning is slow
_BETA = 20.0  # of the Kaiser window, whose sidelobes lie 155 dB down
_SCATTER = np.pi / np.sqrt(3)  # of the log ratio of two independent periodograms


@dataclass(frozen=True)
class ClockShare:
    """Where the clocks' noise matters, and an octave and channel in which it is at its worst."""

    band: Interval  # Hz: in which it is over `NOTABLE` of some channel's power
    channel: str
    frequency: float  # Hz
    factor: float  # the power with it, over the power without it


def clock_share(
    name: str, tdi: TDI, basis: Basis, stretch: range, band: Interval
) -> ClockShare | None:
    """Measure it in each octave of the `band`, on a `stretch` of samples that has no gaps."""
    cleaned = without_clock_noise(tdi)
    both = None if cleaned is None else _side_by_side(name, tdi, cleaned, basis, stretch)
    if both is None:
        return None
    size = both.shape[1]
    window = np.kaiser(size, _BETA)
    width = size * (window @ window) / window.sum() ** 2  # Fourier frequencies: its noise bandwidth
    power = np.abs(np.fft.rfft(window[:, None] * both, axis=1)) ** 2
    gain = np.subtract(*np.log(power + np.finfo(float).tiny))
    frequency, found = np.fft.rfftfreq(size, tdi.dt), []
    for high in band[1] / 2 ** np.arange(np.log2(band[1] / band[0])):
        low = max(high / 2, band[0])
        inside = gain[(frequency > low) & (frequency <= high)]
        if not len(inside):
            continue
        # Subtracting an unrelated noise of relative power e, as the sidebands' own is, changes the
        # mean of n log ratios by -e ± √(2e/n). For any e, so many sigmas stay below this.
        chance = CERTAIN**2 / (2 * len(inside) / width)
        mean = inside.mean(0)
        if mean.max() > max(chance, -np.log1p(-NOTABLE)):
            # The worst octave is the surest one, and not the one with the fewest frequencies.
            least = mean.max() - CERTAIN * _SCATTER / np.sqrt(len(inside) / width)
            found.append((least, float(mean.max()), "AET"[mean.argmax()], low, high))
    if not found:
        return None
    _, worst, channel, low, high = max(found)
    return ClockShare((found[-1][-2], found[0][-1]), channel, np.sqrt(low * high), np.exp(worst))


def _side_by_side(
    name: str, tdi: TDI, cleaned: TDI, basis: Basis, stretch: range
) -> Float[np.ndarray, "2 n p"] | None:
    """Read both in the first part of the stretch that gaps in the sidebands leave half of."""
    for start in stretch[::_EXAMINED]:
        stop = min(start + _EXAMINED, stretch.stop)
        both = np.array([each.read(start, stop, basis=basis) for each in (tdi, cleaned)])
        for low, high in intervals.runs(np.isfinite(both).all((0, 2))):
            if high - low > (stop - start) / 2:
                return both[:, low:high]
    _LOGGER.warning(
        "%s: the sidebands have too many gaps to measure the clock noise. The fit includes any "
        'that there is. Take it out with --clean clock (clean=["clock"]), which makes them gaps.',
        name,
    )
    return None
