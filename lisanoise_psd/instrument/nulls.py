"""Where the TDI spectral matrix is singular, and what to cut around those frequencies."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from lisanoise_psd.instrument.design import Design
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.series.window_kernel import Kernel
from lisanoise_psd.tdi.conventions import round_trips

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
    """Where, around a null, leakage moves the design's expected periodogram by more than 1%."""
    model = design.model
    return merge(
        [
            (_first_clean(design, kernel, null, -1), _first_clean(design, kernel, null, 1))
            for null in null_frequencies(model.arms, model.generation, band[1] + _reach(design))
        ],
        band,
    )


def lowest_unspoiled(design: Design, kernel: Kernel) -> float:
    """In Hz. The spectrum falls as steeply towards zero frequency as towards a null."""
    return _first_clean(design, kernel, 0.0, 1)


def _reach(design: Design) -> float:
    """Half-way to the neighbouring null, at the least, in Hz."""
    return 1 / (4 * round_trips(design.model.arms).max())


def _first_clean(design: Design, kernel: Kernel, null: float, side: int) -> float:
    """The frequency at which a walk away from `null` first meets no bias."""
    n_probes = max(int(np.log(_reach(design) / kernel.resolution) / np.log(_PROBE_RATIO)), 0) + 1
    probes = null + side * kernel.resolution * _PROBE_RATIO ** np.arange(n_probes)
    for first in range(0, n_probes, _PROBES_AT_ONCE):
        some = probes[first : first + _PROBES_AT_ONCE]
        expected = kernel.contributions(design.spectrum, some).sum(1)
        ratio = sandwich(np.linalg.inv(design.root(some)), expected)
        bias = np.abs(np.linalg.eigvalsh(ratio) - 1).max(axis=1)
        if bias.min() <= TOLERATED_BIAS:
            return float(some[np.argmax(bias <= TOLERATED_BIAS)])
    return float(probes[-1])
