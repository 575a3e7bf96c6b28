"""Where the TDI spectral matrix is singular, and what to cut around those frequencies."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from lisanoise_psd.pspline.bins import sandwich
from lisanoise_psd.pspline.leakage import expected_periodogram
from lisanoise_psd.references.design import Design
from lisanoise_psd.tdi.conventions import round_trips

Interval = tuple[float, float]  # Hz

_TOLERATED_BIAS = 0.01  # of the expected periodogram, in any combination of channels
_PROBE_RATIO = 1.15  # between successive distances from a null


def null_frequencies(
    arms: tuple[float, ...], generation: float, f_max: float
) -> Float[np.ndarray, " nulls"]:
    """The nulls up to `f_max`, in Hz, ascending. Unequal arms split each into several."""
    trips = round_trips(arms)
    periods = [*trips, *(trips + np.roll(trips, 1))] if generation == 2 else trips
    nulls = np.concatenate([np.arange(1, int(f_max * period) + 1) / period for period in periods])
    return np.unique(nulls.round(13))


def merge(intervals: Iterable[Interval], band: Interval) -> tuple[Interval, ...]:
    """The union of `intervals` within `band`, ascending."""
    merged: list[Interval] = []
    for low, high in sorted(intervals):
        low, high = float(max(low, band[0])), float(min(high, band[1]))
        if merged and low <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(high, merged[-1][1])
        elif low < high:
            merged.append((low, high))
    return tuple(merged)


def complement(holes: Iterable[Interval], band: Interval) -> list[Interval]:
    """The unbroken stretches of `band` that `holes` leave."""
    edges = [band[0], *(edge for hole in merge(holes, band) for edge in hole), band[1]]
    return [(low, high) for low, high in zip(edges[::2], edges[1::2], strict=True) if low < high]


def outside(
    frequency: Float[np.ndarray, " nf"], holes: Iterable[Interval]
) -> Bool[np.ndarray, " nf"]:
    """Which frequencies lie in no hole."""
    keep = np.ones(len(frequency), bool)
    for low, high in holes:
        keep &= (frequency < low) | (frequency > high)
    return keep


def around_nulls(
    arms: tuple[float, ...], generation: float, half_width: float, band: Interval
) -> tuple[Interval, ...]:
    """`half_width` Hz on either side of every null that reaches into `band`."""
    nulls = null_frequencies(arms, generation, band[1] + half_width)
    return merge(((null - half_width, null + half_width) for null in nulls), band)


def spoiled_by_window(
    design: Design, window: Float[np.ndarray, " length"], dt: float, band: Interval
) -> tuple[Interval, ...]:
    """Where leakage moves the design's expected periodogram by more than 1%.

    The spectrum falls steeply towards zero frequency too, which therefore counts as a null.
    """
    resolution = 1 / (len(window) * dt)
    model = design.model
    reach = 1 / (2 * round_trips(model.arms).max())  # to the neighbouring null, at the least
    nulls = np.append(0.0, null_frequencies(model.arms, model.generation, band[1] + reach / 2))
    n_probes = max(int(np.log(reach / 2 / resolution) / np.log(_PROBE_RATIO)), 0) + 1
    distance = resolution * _PROBE_RATIO ** np.arange(n_probes)

    def first_clean(probes: Float[np.ndarray, " n"]) -> float:
        """The distance at which a walk away from the null first meets no bias."""
        expected = expected_periodogram(design.spectrum, probes, window, dt)
        ratio = sandwich(np.linalg.inv(design.root(probes)), expected)
        bias = np.abs(np.linalg.eigvalsh(ratio) - 1).max(axis=1)
        clean = np.flatnonzero(bias <= _TOLERATED_BIAS)
        return distance[clean[0] if len(clean) else -1]

    holes = [(0.0, first_clean(distance))]
    for null in nulls[1:]:
        holes.append((null - first_clean(null - distance), null + first_clean(null + distance)))
    return merge(holes, band)
