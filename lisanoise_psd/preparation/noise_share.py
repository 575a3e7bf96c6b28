"""How much of a record's power is a noise that can be subtracted, by cleaning a part of it."""

import logging
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.power_ratio import log_power_ratio
from lisanoise_psd.series.significance import CERTAIN, NOTABLE
from lisanoise_psd.tdi.conventions import CLEANABLE, Basis
from lisanoise_psd.tdi.record import TDI, part_of, without_noise

_LOGGER = logging.getLogger(__name__)

_EXAMINED = 2**17  # samples at most, since cleaning is slow
_SCATTER = np.pi / np.sqrt(3)  # of the log ratio of two independent periodograms


@dataclass(frozen=True)
class NoiseShare:
    """Where a noise matters, and an octave and channel in which it is at its worst."""

    band: Interval  # Hz: in which it is over `NOTABLE` of some channel's power
    channel: str
    frequency: float  # Hz
    factor: float  # the power with it, over the power without it


def noise_share(
    name: str, tdi: TDI, noise: str, basis: Basis, stretch: range, band: Interval
) -> NoiseShare | None:
    """Measure it in each octave of the `band`, on a `stretch` of samples that has no gaps."""
    both = _side_by_side(name, tdi, noise, basis, stretch)
    if both is None:
        return None
    edges = np.r_[band[0], band[1] / 2 ** np.arange(np.log2(band[1] / band[0]))[::-1]]
    means, counts = log_power_ratio(both, tdi.dt, edges)
    found = []
    for low, high, mean, count in zip(edges[:-1], edges[1:], means, counts, strict=True):
        # Subtracting an unrelated noise of relative power e, as the sidebands' own is, changes the
        # mean of n log ratios by -e ± √(2e/n). For any e, so many sigmas stay below this.
        if count and mean.max() > max(CERTAIN**2 / (2 * count), -np.log1p(-NOTABLE)):
            # The worst octave is the surest one, and not the one with the fewest frequencies.
            least = mean.max() - CERTAIN * _SCATTER / np.sqrt(count)
            found.append((least, float(mean.max()), "AET"[mean.argmax()], low, high))
    if not found:
        return None
    _, worst, channel, low, high = max(found)
    return NoiseShare((found[0][-2], found[-1][-1]), channel, np.sqrt(low * high), np.exp(worst))


def _side_by_side(
    name: str, tdi: TDI, noise: str, basis: Basis, stretch: range
) -> Float[np.ndarray, "2 n p"] | None:
    """Read both in the first part of the stretch that the cleaning's own gaps leave half of."""
    for start in stretch[::_EXAMINED]:
        part = part_of(tdi, start, min(start + _EXAMINED, stretch.stop))
        cleaned = without_noise(part, noise)
        if cleaned is None:
            return None
        if noise == "ttl" and cleaned.tilt and not cleaned.tilt.duration:
            continue
        both = np.array([each.read(basis=basis) for each in (part, cleaned)])
        for low, high in intervals.runs(np.isfinite(both).all((0, 2))):
            if high - low > len(part) / 2:
                return both[:, low:high]
    _LOGGER.warning(
        "%s: the %s have too many gaps to measure the %s. The fit includes any that there is. "
        'Take it out with --clean %s (clean=["%s"]), which makes them gaps.',
        *(name, CLEANABLE[noise].witness, CLEANABLE[noise].name, noise, noise),
    )
    return None
