"""The ground on which estimates meet: the frequencies, times and entries that they all have.

A matrix S is taken as `W = L⁻¹ S L⁻ᴴ`, where L is the root of the design spectrum for its arms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Complex, Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate, ModelEstimate, Times
from lisanoise_psd.estimates.holdings import WHOLE, Holdings
from lisanoise_psd.estimates.transfer import Transfer
from lisanoise_psd.instrument import nulls
from lisanoise_psd.series.intervals import Interval, outside
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.conventions import LASER_FREQUENCY, NULL_REACH, USUAL_BAND, round_trips
from lisanoise_psd.wishart.bins import FrequencyAxis

N_TILES = 128  # as in the residual checks: each holds a few of a fit's bins
_N_TIMES = 12  # that stand for a span: enough for the Galaxy's harmonics over a year


@dataclass(frozen=True, kw_only=True)
class Frame:
    """What some estimates have in common."""

    holds: Holdings
    band: Interval  # Hz
    holes: tuple[Interval, ...]  # Hz: the nulls' surroundings, and what any of them leaves out
    generation: float

    @cached_property
    def band_edges(self) -> Float[np.ndarray, " edges"]:
        """In Hz."""
        return half_decades(self.band)

    @cached_property
    def tile_edges(self) -> Float[np.ndarray, " edges"]:
        """In Hz. Each band is a run of tiles."""
        axis, parts = FrequencyAxis(*self.band, 0.5), []
        for low, high in pairwise(self.band_edges):
            start, stop = axis.position(np.array([low, high]))
            size = max(round(N_TILES * (stop - start)), 1)
            parts.append([low, *axis.frequency(np.linspace(start, stop, size + 1)[1:-1])])
        return np.concatenate([*parts, [self.band[1]]])

    def keeps(self, frequency: Float[np.ndarray, " nf"]) -> Bool[np.ndarray, " nf"]:
        """Say which frequencies, in Hz, are compared."""
        inside = (frequency >= self.band[0]) & (frequency < self.band[1])
        return inside & outside(frequency, self.holes)

    def gain(
        self, frequency: Float[np.ndarray, " nf"], arms: tuple[float, ...]
    ) -> Complex[np.ndarray, "nf q q"]:
        """Return L⁻¹, for fractional frequency."""
        transfer = Transfer(
            channels=self.holds.channels,
            cross_terms=self.holds.cross_terms,
            arms=tuple((round_trips(arms) / 2).tolist()),
            generation=self.generation,
        )
        return LASER_FREQUENCY * np.linalg.inv(transfer.root(frequency))

    def whitened(
        self,
        matrices: Complex[np.ndarray, "*n nf q q"],
        frequency: Float[np.ndarray, " nf"],
        arms: tuple[float, ...],
    ) -> Complex[np.ndarray, "*n nf q q"]:
        """Return W, with only the entries that are held."""
        return sandwich(self.gain(frequency, arms), self.holds.of(matrices))


def half_decades(band: Interval) -> Float[np.ndarray, " edges"]:
    """Return edges in Hz. A sliver at either end joins its neighbour."""
    low, high = 2 * np.log10(band)
    inner = 10 ** (np.arange(np.ceil(low + 1 / 2), np.floor(high - 1 / 2) + 1) / 2)
    return np.concatenate([[band[0]], inner, [band[1]]])


def shared_band(estimates: Sequence[Estimate], limit: Interval | None = None) -> Interval:
    """Return the frequencies in Hz that all have. Without a fit, the mission's band limits them."""
    if limit is None and not any(isinstance(each, FitEstimate) for each in estimates):
        limit = USUAL_BAND
    lows, highs = zip(*(each.band for each in estimates), limit or (0.0, np.inf), strict=True)
    if max(lows) >= min(highs):
        bands = "; ".join("{} has {:g} to {:g} Hz".format(e.label, *e.band) for e in estimates)
        within = " within {:g} to {:g} Hz".format(*limit) if limit else ""
        raise InputError(f"There is no band in common{within}: {bands}. Give some that overlap.")
    return max(lows), min(highs)


def shared_holdings(estimates: Sequence[Estimate], limit: Holdings = WHOLE) -> Holdings:
    """Return the entries that all give."""
    holds = reduce(Holdings.shared_with, (each.holds for each in estimates), limit)
    if not holds.channels:
        each = "; ".join(f"{each.label} has {each.holds}" for each in estimates)
        raise InputError(f"There is no channel in common: {each}. Give a fuller estimate.")
    return holds


def frame_of(
    timed: Sequence[tuple[Estimate, Times]],
    holds: Holdings = WHOLE,
    band: Interval | None = None,
    holes: Sequence[Interval] = (),
) -> Frame:
    """Return that of some estimates, each at its times, within any other limits."""
    estimates, holes = [each for each, _ in timed], list(holes)
    first, band = estimates[0], shared_band(estimates, band)
    for each, times in timed:
        if each.generation != first.generation:
            raise InputError(
                f"{first.label} is of TDI {first.generation:g}, and {each.label} of TDI "
                f"{each.generation:g}. Give estimates of one generation."
            )
        for t, _ in times:
            holes += [
                *nulls.around_nulls(each.arms(t), each.generation, NULL_REACH, band),
                *each.excised(t),
            ]
        if isinstance(each, FitEstimate):
            holes += [line.region.extent for line in each.state.lines]
    frame = Frame(
        holds=shared_holdings(estimates, holds),
        band=band,
        holes=nulls.merge(holes, band),
        generation=first.generation,
    )
    if frame.keeps(frame.tile_edges).sum() < 2:
        names = " and ".join(each.label for each in estimates)
        raise InputError(
            f"Hardly a frequency is left at which {names} are all known, away from the nulls. Give "
            "a wider band, or a table with more digits."
        )
    return frame


def own_times(estimate: Estimate) -> Times:
    """Return times that stand for a fit's data, or else for the estimate's span."""
    if isinstance(estimate, FitEstimate):
        return estimate.state.epochs if estimate.span else [(None, 1.0)]
    return estimate.best_times(evenly(estimate.span), estimate.span or (0.0, 0.0))


def evenly(span: Interval | None) -> Times:
    """Return times that stand for a span. An endless one is the Galaxy's, which has its mean."""
    if span is None or not np.isfinite(span).all():
        return [(None, 1.0)]
    times = span[0] + (span[1] - span[0]) * (np.arange(_N_TIMES) + 0.5) / _N_TIMES
    return [(t, 1 / _N_TIMES) for t in times.tolist()]


def paired(estimate: Estimate, other: Estimate) -> tuple[Estimate, Times]:
    """Return an estimate, and the times at which it is held against the `other`.

    A fit keeps its own, so that one month can be held against the next.
    """
    if isinstance(estimate, FitEstimate):
        return estimate, own_times(estimate)
    if isinstance(other, FitEstimate):
        estimate = estimate.on(other.geometry)
        estimate.check_times(other.label, other.state.time_range)
        times: Times = other.state.epochs if estimate.span else [(None, 1.0)]
        return estimate, estimate.best_times(times, other.state.time_range)
    if isinstance(other, ModelEstimate):
        estimate = estimate.on(Geometry(other.model.arms, other.generation, "given"))
    if not (estimate.span and other.span):
        return estimate, own_times(estimate)
    estimate.check_times(other.label, other.span)
    starts, stops = zip(estimate.span, other.span, strict=True)
    span = max(starts), min(stops)
    return estimate, estimate.best_times(evenly(span), span)
