"""Where the TDI spectral matrix is singular, and what to cut around those frequencies."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from lisanoise_psd.pspline import intervals
from lisanoise_psd.pspline.bins import sandwich
from lisanoise_psd.pspline.intervals import Interval
from lisanoise_psd.pspline.leakage import Kernel
from lisanoise_psd.references.design import Design
from lisanoise_psd.tdi.conventions import round_trips

TOLERATED_BIAS = 0.01  # of the expected periodogram, in any combination of channels
_PROBES_AT_ONCE = 10
_PROBE_RATIO = 1.15  # between successive distances from a null


def null_frequencies(
    arms: tuple[float, ...], generation: float, f_max: float
) -> Float[np.ndarray, " nulls"]:
    """The nulls up to `f_max`, in Hz, ascending. Unequal arms split each into several."""
    trips = round_trips(arms)
    periods = [*trips, *(trips + np.roll(trips, 1))] if generation == 2 else trips
    nulls = np.concatenate([np.arange(1, int(f_max * period) + 1) / period for period in periods])
    return np.unique(nulls.round(13))


def merge(holes: Iterable[Interval], band: Interval) -> tuple[Interval, ...]:
    """The union of `holes` within `band`, ascending."""
    inside = intervals.within(intervals.merged(list(holes)).astype(float), *band)
    return tuple((low, high) for low, high in inside.tolist())


def complement(holes: Iterable[Interval], band: Interval) -> list[Interval]:
    """The unbroken stretches of `band` that `holes` leave."""
    left = intervals.complement(intervals.merged(list(holes)).astype(float), *band)
    return [(low, high) for low, high in left.tolist()]


def around_nulls(
    arms: tuple[float, ...], generation: float, half_width: float, band: Interval
) -> tuple[Interval, ...]:
    """`half_width` Hz on either side of every null that reaches into `band`."""
    nulls = null_frequencies(arms, generation, band[1] + half_width)
    return merge(((null - half_width, null + half_width) for null in nulls), band)


def spoiled_by_window(design: Design, kernel: Kernel, band: Interval) -> tuple[Interval, ...]:
    """Where leakage moves the design's expected periodogram by more than 1%.

    The spectrum falls steeply towards zero frequency too, which therefore counts as a null.
    """
    resolution = kernel.resolution
    model = design.model
    reach = 1 / (2 * round_trips(model.arms).max())  # to the neighbouring null, at the least
    nulls = np.append(0.0, null_frequencies(model.arms, model.generation, band[1] + reach / 2))
    n_probes = max(int(np.log(reach / 2 / resolution) / np.log(_PROBE_RATIO)), 0) + 1
    distance = resolution * _PROBE_RATIO ** np.arange(n_probes)

    def first_clean(probes: Float[np.ndarray, " n"]) -> float:
        """The distance at which a walk away from the null first meets no bias."""
        for first in range(0, n_probes, _PROBES_AT_ONCE):
            some = probes[first : first + _PROBES_AT_ONCE]
            expected = kernel.contributions(design.spectrum, some).sum(1)
            ratio = sandwich(np.linalg.inv(design.root(some)), expected)
            bias = np.abs(np.linalg.eigvalsh(ratio) - 1).max(axis=1)
            if bias.min() <= TOLERATED_BIAS:
                return distance[first + np.argmax(bias <= TOLERATED_BIAS)]
        return distance[-1]

    holes = [(0.0, first_clean(distance))]
    for null in nulls[1:]:
        holes.append((null - first_clean(null - distance), null + first_clean(null + distance)))
    return merge(holes, band)
