"""The arms and the TDI generation: the record's, checked against the nulls, or else the nulls'."""

import copy
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Protocol

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.series.significance import CERTAIN
from lisanoise_psd.tdi import null_search, null_tracks
from lisanoise_psd.tdi.conventions import GENERATIONS, MISSION_ARMS, round_trips
from lisanoise_psd.tdi.null_search import Loops, Power, Reading
from lisanoise_psd.tdi.null_tracks import Snapshot
from lisanoise_psd.tdi.orbits import SPACING, Orbits, arms_at, mean_arms
from lisanoise_psd.tdi.record import TDI

_LOGGER = logging.getLogger(__name__)
ARM_TOLERANCE = 1e-3  # relative: two estimates whose arms are further apart get a warning
_NOMINAL_ERROR = 0.01  # relative: how far LISA's arms stray
_ARM_TOLERANCE = 5e-5  # relative; given arms this close to the nulls are always accepted
_PER_MATCH, _SURPRISE = 10.0, 0.25  # as shares of the misfit of a wrong generation
_SHARP = 3.0  # widths of the window, to which a null that nothing fills is placed
_MISPLACED = 0.5  # of the arms' error: the blur that does as much harm
_QUIETEST_T = 0.15  # of its power for the arms
_HALF_TOLERANCE = 0.35  # in factors of two
_DEFINITION = " Check too that A = (Z−X)/√2, E = (X−2Y+Z)/√6 and T = (X+Y+Z)/√3, our AET."

Snapshots = Callable[[Float[np.ndarray, " 3"], float, float | None], Sequence[Snapshot]]
"""Measures the nulls block by block, from rough loop times, the generation and a duration."""


@dataclass(frozen=True)
class Geometry:
    """The arms with which a record is whitened."""

    arms: tuple[float, ...]  # s, in link order; the mean, if they move
    generation: float
    source: Literal["given", "nulls", "nominal"]  # nominal: no null lies below Nyquist
    blur: float = 0.0  # Hz: how much wider the nulls are than these arms and the window explain
    error: float = 0.0  # relative, of each arm
    orbits: Orbits | None = None
    # If the arms come from the nulls: the relative standard error of each channel's loop time, as
    # an rms over time, and the number of weights in the spline that follows it.
    loop_errors: tuple[float, ...] = ()
    track_size: int = 1

    def at(self, t: float | None) -> tuple[float, ...]:
        """The arms at a time, or their mean."""
        return self.arms if self.orbits is None or t is None else arms_at(self.orbits, t)

    def arm_shifts(self) -> Float[np.ndarray, "3 6"]:
        """In seconds: what one standard error of each loop time does to the arms."""
        return _one_way(np.diag(self.loop_errors * _loop_times(self.arms)))

    def error_shares(self, t: float | None) -> tuple[float, float]:
        """The part of `loop_errors` that lasts through the data, and that which passes at `t`."""
        if self.orbits is None or t is None:
            return 1.0, 0.0
        span = self.orbits.times[0], self.orbits.times[-1]
        lasting = 1 / self.track_size
        variance = null_tracks.relative_variance(span, self.track_size, t)
        return lasting**0.5, max(variance - lasting, 0.0) ** 0.5

    def describe(self) -> str:
        """In words."""
        sources = {"given": "as given", "nulls": "found from the nulls"}
        source = sources.get(self.source, "nominal, as no null is sampled")
        arms = ("moving arms, on average " if self.orbits else "arms of ") + describe_arms(
            self.arms
        )
        return f"TDI {self.generation:g} with {arms} ({source})"


class Shape(Protocol):
    """What the broad shape of the spectrum says of the instrument."""

    def misfit(self, arm: float, generation: float) -> float:
        """About 0 for the right instrument; a wrong generation adds 1, and so do halved arms."""

    def has_quiet_t(self, arms: tuple[float, ...]) -> bool:
        """Whether the third channel is about as quiet as T is at low frequency."""

    def t_excess(self, arms: tuple[float, ...]) -> float | None:
        """The log of T's power over A's and E's, less that for these arms; None if unknown."""

    def unlikeness(self, arms: tuple[float, ...]) -> float:
        """About 0 if the channels' levels are those of such arms."""


def find_geometry(
    tdi: TDI, power: Power, shape: Shape, snapshots: Snapshots, slack: float = 0.0
) -> Geometry | None:
    """Check the record's arms against its nulls or, if it has no arms, fit them to the nulls.

    `power` is that of the whole record, as far as it has noise. Returns None if it should show
    nulls and does not. The record's arms may be off by the share `slack`.
    """
    # A filter's zeros pass for nulls, but not if T is far too quiet for such arms.
    readings = [
        reading
        for reading in null_search.search(power)
        if (shape.t_excess((float(reading.loops.mean()) / 4,) * 6) or 0) > np.log(_QUIETEST_T)
    ]
    if tdi._origin.combined:  # clock noise fills some nulls, and the rest pass for another TDI's
        readings = [reading for reading in readings if not any(_contradictions(tdi, reading))]
    reading = _likeliest(tdi, readings, shape) if readings else None
    if tdi.trust_arms and tdi.arms:
        generation = tdi.generation or (reading and reading.generation)
        generation = generation or _by_shape(shape, tdi.arms)
        return Geometry(tdi.arms, generation, "given", orbits=tdi.orbits)
    if reading is None:
        return _without_nulls(tdi, shape, power.frequency[-1] if len(power.frequency) else 0.0)
    generation, rough = reading.generation, reading.loops
    _check_generation(tdi, generation, "nulls are those")
    _check_definition(tdi, shape, tdi.arms or (float(rough.mean()) / 4,) * 6)
    highest = power.frequency[-1]

    if tdi.orbits:
        times, loops = null_tracks.stacked(snapshots(rough, generation, None))
        return _confirmed(tdi, tdi.orbits.at(times), loops, generation, highest, slack)
    loops = null_search.measure(power, rough, generation)
    if tdi.arms:
        return _confirmed(tdi, np.array(tdi.arms), loops, generation, highest, slack)
    # An arm is a difference of loop times, and a filled null lies off its ideal place.
    error = float(np.hypot(np.linalg.norm(loops.error), loops.width.max() / 4))
    blur = float(loops.width.max() * highest)
    loop_errors = tuple(np.hypot(loops.error, loops.width / 4 / np.sqrt(3)).tolist())
    fixed = Geometry(_arms_of(loops), generation, "nulls", blur, error, loop_errors=loop_errors)
    # Differences can hide unequal arms in their errors, which are then wider than a sharp null's.
    hidden = power.differences and loops.error.max() * highest > _SHARP * power.window_width
    if len(set(fixed.arms)) == 1 and not (fixed.blur or hidden or loops.widened):
        return fixed
    found = _tracked(tdi, fixed, partial(snapshots, rough, generation), highest) or fixed
    if power.differences:  # nulls that fill each other are placed less well than a window resolves
        return replace(found, blur=float(np.hypot(found.blur, _MISPLACED * found.error * highest)))
    return found


def check_geometry(
    tdi: TDI, geometry: Geometry, power: Power, shape: Shape, snapshots: Snapshots
) -> None:
    """Refuse a record whose nulls are not those of the `geometry` of earlier data."""
    if tdi.trust_arms or geometry.source == "nominal":
        return
    known = copy.copy(tdi)
    known.arms, known.orbits, known.generation = geometry.arms, geometry.orbits, geometry.generation
    known._origin = replace(tdi._origin, generation_guessed=False)
    try:
        # A day's nulls stray by up to 3e-4, and no sound day may be refused.
        find_geometry(known, power, shape, snapshots, ARM_TOLERANCE)
    except InputError:
        raise InputError(
            f"{tdi._origin.name} does not have the nulls of {geometry.describe()}, on which the "
            "store rests. Check its generation. If the arms move, start a store with their orbits."
        ) from None


def describe_arms(arms: tuple[float, ...]) -> str:
    """Arms in words, without repeating equal ones."""
    shown = arms[:1] if len(set(arms)) == 1 else arms[:3] if arms[:3] == arms[:2:-1] else arms
    return ", ".join(f"{arm:.5f}" for arm in shown) + " s"


def _likeliest(tdi: TDI, readings: Sequence[Reading], shape: Shape) -> Reading:
    """TDI 1.5 has the nulls of TDI 2 with half the arms, but not its shape."""
    best = max(reading.match for reading in readings)

    def doubt(reading: Reading) -> float:
        arm = float(reading.loops.mean()) / 4
        surprises = [not null_search.is_likely(np.array(arm)), *_contradictions(tdi, reading)]
        missed = _PER_MATCH * (1 - reading.match / best)
        return missed + shape.misfit(arm, reading.generation) + _SURPRISE * sum(surprises)

    return min(readings, key=doubt)


def _contradictions(tdi: TDI, reading: Reading) -> tuple[bool, bool]:
    """Whether a reading of the nulls contradicts the record's generation, and its arms."""
    arm = float(reading.loops.mean()) / 4
    return (
        tdi.generation not in (None, reading.generation),
        tdi.arms is not None and bool(abs(np.log(arm / np.mean(tdi.arms))) > _NOMINAL_ERROR),
    )


def _nearest_mission(shape: Shape) -> tuple[float, ...]:
    """The nominal arms that best explain how quiet T is or, without T, how quiet A and E are."""
    nominal = [(arm,) * 6 for arm in MISSION_ARMS.values()]
    return min(nominal, key=shape.unlikeness)


def _by_shape(shape: Shape, arms: tuple[float, ...]) -> float:
    """The generation whose slope the spectrum has."""
    return min(GENERATIONS, key=lambda generation: shape.misfit(float(np.mean(arms)), generation))


def _without_nulls(tdi: TDI, shape: Shape, highest: float) -> Geometry | None:
    """The given arms or those of the nearest mission, unless they would put a null in the data."""
    arms = tdi.arms or _nearest_mission(shape)
    by_shape = _by_shape(shape, arms)

    def has_null(generation: float) -> bool:
        return bool(null_search.simple_harmonics(_loop_times(arms).min(), generation, highest))

    generation = tdi.generation or by_shape
    if has_null(generation):
        # The shape alone proves little, as a filter can tilt it. With a missing null it does.
        if has_null(by_shape):
            return None
        _check_generation(tdi, by_shape, "shape and lack of a null are those")
        generation = by_shape
    if tdi.arms:
        _check_definition(tdi, shape, arms)
        return Geometry(arms, generation, "given", orbits=tdi.orbits)
    return Geometry(arms, generation, "nominal", error=_NOMINAL_ERROR)


def _check_generation(tdi: TDI, generation: float, evidence: str) -> None:
    if tdi.generation in (None, generation):
        return
    if not tdi._origin.generation_guessed:
        raise InputError(
            f"{tdi._origin.name} is labelled TDI {tdi.generation:g}, but its {evidence} of "
            f"TDI {generation:g}. Correct the label with --generation, or check dt."
        )
    _LOGGER.info("The data's %s of TDI %g, which overrules the layout", evidence, generation)


def _check_definition(tdi: TDI, shape: Shape, arms: tuple[float, ...]) -> None:
    """The other common A, E and T leave T half of the power that ours do, beside A and E."""
    excess = shape.t_excess(arms) if tdi._basis == "AET" and shape.has_quiet_t(arms) else None
    if excess is None or abs(excess / np.log(2) + 1) > _HALF_TOLERANCE:
        return
    cause = (
        f"{tdi._origin.name} seems to have another definition of AET, such as A = (2X−Y−Z)/3, "
        "E = (Z−Y)/√3, T = (X+Y+Z)/3"
    )
    remedy = "Give X = T + A and Y, Z = T − A/2 ∓ √3 E/2 in its place."
    if len(set(arms)) > 1:
        raise InputError(f"{cause}, with which unequal arms cannot be followed. {remedy}")
    _LOGGER.warning("%s. The fit is right for those channels, but not in XYZ. %s", cause, remedy)


def _confirmed(
    tdi: TDI,
    given: Float[np.ndarray, "*blocks 6"],
    loops: Loops,
    generation: float,
    highest: float,
    slack: float,
) -> Geometry:
    """The record's own arms, unless they miss the nulls of most blocks in some channel."""
    assert tdi.arms is not None

    def typical(values: Float[np.ndarray, "*blocks 3"]) -> float:
        return float(np.median(values.reshape(-1, 3), axis=0).max())

    mismatch = np.abs(_loop_times(given) / loops.time - 1) - CERTAIN * loops.error
    if typical(mismatch - loops.width) > _ARM_TOLERANCE + slack and not tdi._origin.combined:
        worst = np.argmax(mismatch.reshape(-1, 3).max(1))
        seen = Loops(*(v.reshape(-1, 3)[worst] for v in (loops.time, loops.error, loops.width)))
        said = describe_arms(tuple(given.reshape(-1, 6)[worst].tolist()))
        raise InputError(
            f"{tdi._origin.name}: the arms given ({said}) disagree with the data's nulls, which "
            f"give {describe_arms(_arms_of(seen))}. Correct them, or use --arms nulls or "
            f"--trust-arms.{_DEFINITION * (tdi._basis != 'XYZ')}"
        )
    width = loops.width
    # Unequal arms fill these nulls. The design knows that, and so did a fit of the differences.
    if generation == 1.5 and tdi._basis != "AE":
        width = np.maximum(width - np.ptp(tdi.arms) / np.mean(tdi.arms), 0.0)
    blur = typical(np.hypot(width, np.maximum(mismatch, 0.0))) * highest
    return Geometry(tdi.arms, generation, "given", float(blur), orbits=tdi.orbits)


def _tracked(
    tdi: TDI, fixed: Geometry, of_duration: Callable[..., Sequence[Snapshot]], highest: float
) -> Geometry | None:
    """Moving arms, if the nulls clearly move."""
    span, snapshots = (tdi.t0, tdi.t0 + tdi.duration), of_duration(None)
    track = null_tracks.follow(snapshots, span, None if tdi._basis == "AE" else of_duration)
    if track is None:
        return None
    times = np.linspace(*span, int(tdi.duration / (2 * SPACING)) + 4)
    orbits = Orbits(times, _one_way(track.loop_times(times)))
    blur = float(np.median(null_tracks.stacked(snapshots)[1].width, axis=0).max() * highest)
    return replace(
        fixed,
        arms=mean_arms(orbits, *span),
        orbits=orbits,
        blur=blur,
        error=track.error,
        loop_errors=(track.error / 3**0.5,) * 3,
        track_size=track.weights.shape[1],
    )


def _loop_times(arms: tuple[float, ...] | Float[np.ndarray, "... 6"]) -> Float[np.ndarray, "... 3"]:
    trips = round_trips(arms)
    return trips + np.roll(trips, 1, axis=-1)


def _one_way(loops: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 6"]:
    """Nulls cannot tell the two directions of an arm apart."""
    arms = (loops.sum(-1, keepdims=True) - 2 * np.roll(loops, 1, axis=-1)) / 4
    return np.concatenate([arms, arms[..., ::-1]], axis=-1)


def _arms_of(loops: Loops) -> tuple[float, ...]:
    """Equal arms unless the channels clearly differ."""
    common = np.average(loops.time, weights=loops.error**-2)
    if np.all(np.abs(loops.time / common - 1) < CERTAIN * loops.error):
        return (float(common) / 4,) * 6
    return tuple(_one_way(loops.time).tolist())
