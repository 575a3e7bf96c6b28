"""Take in a record for a fit, and give it back whole, a chunk at a time."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import CHUNK, MAX_HELD
from lisanoise_psd._errors import BlankError, InputError, check_integer
from lisanoise_psd._parallel import in_order
from lisanoise_psd.filling.beyond_band import Beyond, beyond_band
from lisanoise_psd.filling.continuation import Continuation
from lisanoise_psd.filling.filler import Filler
from lisanoise_psd.filling.patches import Memory
from lisanoise_psd.filling.root_filters import RootFilters, line_heights, reach_of
from lisanoise_psd.fitting.basis_check import check_basis, probe_of
from lisanoise_psd.fitting.residual_input import check_generation, check_same_times
from lisanoise_psd.pixels.fitted_noise import FittedNoise
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series import envelope, intervals
from lisanoise_psd.series.blocks import SHORTEST_STRETCH
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.matrices import decorrelating, diagonal, sandwich
from lisanoise_psd.series.scan import check_no_infinity, stuck_in
from lisanoise_psd.tdi.conventions import IMPLAUSIBLE, NOMINAL_ARM, TDI_DELAYS
from lisanoise_psd.tdi.intake import Intake, further_intake
from lisanoise_psd.tdi.layouts.found_table import Table
from lisanoise_psd.tdi.orbits import extended
from lisanoise_psd.tdi.record import TDI, checked_options, to_record, with_filled

_LOGGER = logging.getLogger(__name__)
_NAME = "The record"
_RINGING = 24  # samples, in which a delay's interpolation dies down
_UNKNOWNS = 768  # that stand for single samples at an edge, at most; their factor then takes 0.1 s
_LINES = 8  # the loudest, which are carried on into a gap
_BYTES = 2**28  # of factors that are kept: as many as leave the filling of a year under 2 GB


class Fillings:
    """What the fillings by a fit, its draws and its refits keep from one to the next."""

    def __init__(self, state: FitState) -> None:
        self.reach = reach_of(state)
        # Each channel's spectrum at zero frequency. TDI has so little there that any trend counts.
        lowest = FittedNoise(state).smooth(np.array(state.frequency_range[:1]), None)[0, 0]
        self.lowest = diagonal(lowest) * (not state.channels.is_tdi)
        self._memory = _memory_of(state, self.reach)
        self._filters: RootFilters | None = None
        self._continuation: Continuation | None = None
        self._said: set[str] = set()

    def warn_once(self, message: str) -> None:
        """A sampler fills many times."""
        if message not in self._said:
            self._said.add(message)
            _LOGGER.warning("%s", message)

    def tools(
        self, state: FitState, draw: int | None, beyond: Beyond
    ) -> tuple[RootFilters, Continuation]:
        """Return those that are kept, as far as they suit."""
        old = self._filters
        if not (old and self._continuation and old.beyond.is_like(beyond)):
            old, self._continuation = None, Continuation(self._memory, _BYTES)
        if not (old and old.state is state and old.draw == draw):
            old = self._filters = RootFilters(state, draw, self.reach, beyond)
        return old, self._continuation


@dataclass(frozen=True)
class Filling:
    """A record, and what will stand in its holes."""

    intake: Intake
    filler: Filler
    n_samples: int  # with any that are added
    colouring: Float[np.ndarray, "p p"]  # from the filler's channels to the record's

    @property
    def filled(self) -> Intervals:
        """The samples that are made up."""
        return intervals.merged([*self.filler.holes, (self.intake.n_samples, self.n_samples)])

    def chunks(self) -> Iterator[Float[np.ndarray, "n p"]]:
        """Yield all samples in the record's own channels."""
        kept = min(2 * self.filler.filters.reach, self.intake.n_samples)
        head = tail = np.zeros((0, self.intake.channels.size))
        for chunk in self._own():
            head = np.vstack([head, chunk[: kept - len(head)]])
            tail = np.vstack([tail, chunk[-kept:]])[-kept:]
            yield chunk
        if added := self.n_samples - self.intake.n_samples:
            tail, head = (np.linalg.solve(self.colouring, each.T) for each in (tail, head))
            yield (self.colouring @ self.filler.extension(tail, head, added)).T

    def _own(self) -> Iterator[Float[np.ndarray, "n p"]]:
        done, read = 0, self.intake.read

        def measured(stop: int) -> Iterator[Float[np.ndarray, "n p"]]:
            return (read(first, min(first + CHUNK, stop)) for first in range(done, stop, CHUNK))

        for start, values in self.filler.filled():
            yield from measured(start)
            yield (self.colouring @ values).T
            done = start + values.shape[1]
        yield from measured(self.intake.n_samples)


def filling_of(
    state: FitState,
    kept: Fillings,
    record: Any,
    seed: tuple[int, ...] | None,
    *,
    draw: int | None = None,
    recut: bool = False,
    n_samples: int | None = None,
    basis: str | None = None,
    units: str | None = None,
) -> Filling:
    """Check the arguments of `Fit.fill`. Without a `seed`, it gives the mean."""
    seen, fitted = state.observation, state.channels.orthogonal
    size = seen.n_samples if n_samples is None else n_samples
    size = check_integer("n_samples, with those added,", size, seen.n_samples, 2 * seen.n_samples)
    draw = None if draw is None else check_integer("draw", draw, 0, state.n_draws - 1)
    intake = further_intake("record", record, state.defaults, basis, units)
    if not isinstance(record, TDI):
        intake.origin.log()
    check_same_times(_NAME, seen, intake)
    if intake.channels.size != fitted.size:
        raise InputError(
            f"{_NAME} has {intake.channels.size} channels, and the fit has {fitted.size}. "
            f"Give the fitted ones{', as with basis=AE' * (fitted.basis == 'AE')}."
        )
    check_generation(state, intake)
    holes, mixing = _holes(state, intake), intake.channels.mixing(fitted)

    def read(start: int, stop: int) -> Float[np.ndarray, "n p"]:
        return intake.read(start, stop) @ mixing.T

    beyond = beyond_band(read, holes, seen.n_samples, seen.dt, 2 * kept.reach, kept.lowest)
    if fitted.is_tdi:
        _check_level(state, beyond)
        probe = probe_of(state, seen.n_samples, seen.dt, seen.t0, holes)
        check_basis(_NAME, probe, intake.read, intake.channels, state.channels)
    stretches = np.diff(intervals.complement(holes, 0, seen.n_samples))[:, 0]
    if fitted.is_tdi and (typical := np.average(stretches, weights=stretches)) < kept.reach:
        kept.warn_once(
            f"The record has a gap about every {typical * seen.dt:.3g} s, so the filling can leave "
            f"T twice as loud as it should be, below {1 / (typical * seen.dt):.2g} Hz. "
            "Leave that out."
        )
    tools = kept.tools(state, draw, beyond)
    filler = Filler(*tools, read, holes, seen.n_samples, seed, beyond.trend_at)
    if recut:  # the fit's windows hide the ends of its blocks too
        ends = np.linspace(seen.span.start, seen.span.stop, seen.n_blocks + 1).astype(int)
        found = filler.hidden_glitches(ends.clip(0, seen.n_samples - 1)[:, None] + np.arange(2))
        filler = replace(filler, holes=intervals.merged([*holes, *found]))
        _LOGGER.info("%d more stretch(es) are cut and filled, for what was left there", len(found))
    return Filling(replace(intake, t0=seen.t0), filler, size, np.linalg.inv(mixing))


def whole_record(state: FitState, filling: Filling) -> TDI | Float[np.ndarray, "n p"]:
    """Return it in memory, with the record's arms or else the fit's."""
    given, own, tdi = filling.intake, filling.intake.channels, filling.intake.tdi
    if filling.n_samples > MAX_HELD:
        raise InputError(
            f"{filling.n_samples:,} samples are too many to hold. Use the command fill."
        )
    samples, done = np.empty((own.size, filling.n_samples)).T, 0
    for chunk in filling.chunks():
        samples[done : (done := done + len(chunk))] = chunk
    if not own.is_tdi:
        return samples
    geometry = state.geometry if state.geometry and state.geometry.source == "given" else None
    source = tdi if tdi is not None and tdi.arms else geometry
    table = Table(
        layout="array", samples=samples, names=own.names, costly=True, dt=given.dt, t0=given.t0
    )
    if source is not None and source.orbits:
        table.arms = extended(source.orbits, given.t0, given.t0 + given.dt * done)
    stated = checked_options(
        units=own.units,
        basis=own.basis,
        laser_frequency=own.laser_frequency,
        generation=tdi.generation if tdi is not None else None,
    )
    whole = to_record(table, stated)
    whole.arms = source.arms if source is not None else None
    return with_filled(whole, filling.filled, tdi)


def _holes(state: FitState, intake: Intake) -> Intervals:
    """The fit's cuts, and the record's own gaps."""
    size = intake.n_samples
    known = intervals.covered([*state.cuts, *intake.gaps])

    def missing(start: int) -> list[list[int]]:
        samples = intake.read(start, stop := min(start + CHUNK, size))
        if np.isfinite(samples.sum()) and samples[:, 0].all():
            return []
        bad = ~np.isfinite(samples)
        for low, high in stuck_in(samples).tolist() if intake.channels.is_tdi else ():
            bad[low:high] = True
        for low, high in (intervals.within(known, start, stop) - start).tolist():
            bad[low:high] = False
        if not bad.any():
            return []
        check_no_infinity(np.where(bad, samples, 0.0), start, intake.origin.channels, _NAME)
        return (start + intervals.runs(bad.any(1))).tolist()

    found = (pair for pairs in in_order(missing, range(0, size, CHUNK)) for pair in pairs)
    holes = intervals.merged([*known, *found])
    if np.diff(intervals.complement(holes, 0, size)).max(initial=0) < SHORTEST_STRETCH:
        raise BlankError(
            f"{_NAME} has no stretch of samples to fill from. Check it, and its flags."
        )
    if any(cut.reason == envelope.REASON for cut in state.cuts):
        gaps = intervals.covered(cut for cut in state.cuts if cut.reason != envelope.REASON)
        if envelope.applied_window(intake.read, gaps, size).matters(size):
            raise InputError(f"{_NAME} has been tapered by a window. Give it without that window.")
    return holes


def _check_level(state: FitState, beyond: Beyond) -> None:
    seen, middle = state.observation, np.array([np.sqrt(np.prod(state.frequency_range))])
    index = round(middle[0] * seen.dt * 2 * (len(beyond.spectrum) - 1))
    expected = FittedNoise(state).smooth(middle, seen.t0)
    ratio = diagonal(beyond.spectrum[index]).sum() / diagonal(expected).sum()
    if not 1 / IMPLAUSIBLE < ratio < IMPLAUSIBLE:
        raise InputError(
            f"{_NAME} has {ratio:.0e} times the power of the fit. Check its units, and give units= "
            "if they are not the fit's."
        )


def _memory_of(state: FitState, reach: int) -> Memory:
    seen, near = state.observation, min(reach // 2, _UNKNOWNS // state.channels.size)
    if state.channels.is_tdi:
        near = round(TDI_DELAYS * max(state.arms or [NOMINAL_ARM]) / seen.dt) + _RINGING
    if not state.lines:
        return Memory(near, reach)
    noise, step = FittedNoise(state), 1 / (2 * reach * seen.dt)
    place, heights = line_heights(noise, None, step)
    relative = sandwich(decorrelating(noise.smooth(place * step, None)[:, 0]), heights)
    loudness, lines = diagonal(relative).sum(1), list[float]()
    while len(lines) < _LINES and loudness.max(initial=0) > 1:
        # An envelope that rises within the reach serves the bins around it too.
        near_it = np.abs(place - place[loudness.argmax()]) < _LINES
        lines.append(float(np.average(place[near_it], weights=loudness[near_it])) / (2 * reach))
        loudness[near_it] = 0.0
    return Memory(near, reach, tuple(lines))
