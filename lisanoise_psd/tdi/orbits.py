"""Light travel times that change: from arrays, from an orbit file, or from Kepler's laws."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import WEEK
from lisanoise_psd._errors import InputError, check_number, in_unit, prefixed
from lisanoise_psd._files import attribute, dataset, open_hdf5
from lisanoise_psd.tdi.conventions import (
    ASTRONOMICAL_UNIT,
    LINKS,
    NOMINAL_ARM,
    as_arms,
    light_times,
)

SPACING = 10_800.0  # s; the arms are smooth, so times that are closer than this are thinned
_SLACK = 600.0  # s by which the data may outlast the times
_MAX_TIMES = 2**18
YEAR = 31_558_149.8  # s, sidereal


@dataclass(frozen=True, repr=False)
class Orbits:
    """Six light travel times as functions of time, interpolated by cubic splines.

    Args:
        times: ascending, in seconds on the data's clock.
        arms: in seconds, shaped (len(times), 6), for the links 12, 23, 31, 13, 32, 21.

    Examples:
        >>> lp.Orbits([0.0, 1e6], [[8.30] * 6, [8.32] * 6])
        <Orbits from 0 to 1000000 s, with arms of 8.3000 to 8.3200 s>
    """

    times: Any
    arms: Any

    def __post_init__(self) -> None:
        times, arms = in_unit("times", self.times, "s"), light_times(self.arms)
        try:
            times, arms = np.asarray(times, float), np.asarray(arms, float)
        except (TypeError, ValueError):
            raise InputError("The orbits are not numeric. Give two arrays of seconds.") from None
        if times.ndim != 1 or len(times) < 2 or arms.shape != (len(times), 6):
            raise InputError(
                f"The orbits have times of shape {times.shape} and arms of shape {arms.shape}. "
                "Give n times, at least two, and an (n, 6) array."
            )
        if not (np.isfinite(times).all() and np.all(np.diff(times) > 0)):
            raise InputError("The orbits' times do not ascend. Sort them, and drop any repeats.")
        as_arms(arms.min(0))
        as_arms(arms.max(0))
        kept = np.unique((times - times[0]) // SPACING, return_index=True)[1]
        kept = np.append(kept[(times[kept] < times[-1] - SPACING / 2) | (kept == 0)], -1)
        object.__setattr__(self, "times", tuple(times[kept].tolist()))
        object.__setattr__(self, "arms", tuple(map(tuple, arms[kept].tolist())))

    def __repr__(self) -> str:
        return (
            f"<Orbits from {self.times[0]:.15g} to {self.times[-1]:.15g} s, with arms of "
            f"{np.min(self.arms):.4f} to {np.max(self.arms):.4f} s>"
        )

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> "Orbits":
        """Read the light travel times in TCB from the file that lisaorbits wrote at `path`.

        Examples:
            >>> import h5py
            >>> with h5py.File("orbits.h5", "w") as file:  # all that is read of such a file
            ...     file["tcb/ltt"] = np.full((4, 6), 8.3)
            ...     file.attrs.update(t0=0.0, dt=1e5)
            >>> lp.Orbits.from_file("orbits.h5").times[-1]
            300000.0
        """
        remedy = "Give an orbit file from lisaorbits."
        with open_hdf5(Path(path)) as file, prefixed(path):
            if "tcb/l_12" in file and "tcb/ltt" not in file:  # version 1
                times = dataset(file, "tcb/t", remedy)
                links = [dataset(file, f"tcb/l_{link}", remedy) for link in LINKS]
                if any("tt" not in (d.dtype.names or ()) or d.shape != times.shape for d in links):
                    raise InputError(f"a link has no tt for each of the times. {remedy}")
                rows = thinned(len(times), np.ptp(times[:2]) or SPACING)
                return cls(times[rows], np.column_stack([link[rows]["tt"] for link in links]))
            values = dataset(file, "tcb/ltt", remedy)
            dt = check_number("dt", attribute(file, "dt"), 0, exclusive=True)
            rows = thinned(len(values), dt)
            return cls(check_number("t0", attribute(file, "t0")) + dt * rows, values[rows])

    @classmethod
    def keplerian(cls, days: float) -> "Orbits":
        """Return LISA's Keplerian cartwheel, with 2.5 million km arms, from a day before time 0.

        Args:
            days: how long after time 0 the orbits must last.

        Examples:
            >>> moving = lp.NoiseModel(orbits=lp.Orbits.keplerian(days=30))
        """
        days = check_number("days", days, 0, 36_525, exclusive=True)
        times = 2 * SPACING * np.arange(-4, 4 * days + 5)
        arms = []
        for receiver, emitter in ((int(link[0]), int(link[1])) for link in LINKS):
            arm = np.full(len(times), NOMINAL_ARM)
            for _ in range(3):  # the light left the emitter that long ago
                offset = _position(receiver, times) - _position(emitter, times - arm)
                arm = np.linalg.norm(offset, axis=0)
            arms.append(arm)
        return cls(times, np.transpose(arms))

    def at(self, t: Float[Any, "..."]) -> Float[np.ndarray, "... 6"]:
        """Return the six light travel times at the times `t`, all in seconds.

        Examples:
            >>> lp.Orbits.keplerian(days=2).at([0.0, 86_400.0]).shape
            (2, 6)
        """
        t = in_unit("t", t, "s")
        check_spans(self, np.min(t), np.max(t))
        return self._spline(t)

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import make_interp_spline  # slow to load

        return make_interp_spline(self.times, self.arms, k=min(3, len(self.times) - 1))


def arms_at(orbits: Orbits, t: float) -> tuple[float, ...]:
    """The six arms at one time, all in seconds."""
    return tuple(orbits.at(t).tolist())


def mean_arms(orbits: Orbits, start: float, stop: float) -> tuple[float, ...]:
    """Their means between two times."""
    return tuple(sampled_arms(orbits, start, stop).mean(0).tolist())


def sampled_arms(orbits: Orbits, start: float, stop: float) -> Float[np.ndarray, "n 6"]:
    """The arms at evenly spaced times from `start` to `stop`."""
    return orbits.at(np.linspace(start, stop, int((stop - start) / SPACING) + 2))


def arms_and_rates(
    orbits: Orbits, times: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "n 6"], Float[np.ndarray, "n 6"]]:
    """The arms and their derivatives, extrapolated where `times` outlast the orbits."""
    return orbits._spline(times), orbits._spline(times, 1)


def joined_orbits(parts: Sequence[Orbits]) -> Orbits:
    """Return the orbits through the times of all."""
    times, first = np.unique(np.concatenate([part.times for part in parts]), return_index=True)
    return Orbits(times, np.concatenate([part.arms for part in parts])[first])


def extended(orbits: Orbits, start: float, stop: float) -> Orbits:
    """Let them reach over times without data: on at their last rates, and then level off."""
    ends = np.array([orbits.times[0], orbits.times[-1]])
    if ends[0] <= start and stop <= ends[1]:
        return orbits
    parts = [orbits]
    for end, arms, rates, reach, sign in zip(
        ends, *arms_and_rates(orbits, ends), (start, stop), (-1, 1), strict=True
    ):
        steps = sign * SPACING * np.arange(2 * (sign * (reach - end) // SPACING + 1) + 1)[::sign]
        if len(steps) > 1:
            parts.append(Orbits(end + steps, arms + WEEK * np.tanh(steps / WEEK)[:, None] * rates))
    return joined_orbits(parts)


def check_spans(orbits: Orbits, start: float, stop: float) -> None:
    """Refuse orbits that do not reach from `start` to `stop`."""
    first, last = orbits.times[0], orbits.times[-1]
    if not (first - _SLACK <= start and stop <= last + _SLACK):
        raise InputError(
            f"The light travel times span {first:.15g} to {last:.15g} s, "
            f"but are needed from {start:.15g} to {stop:.15g} s. Give ones that span the "
            "data, on its clock, or let the fit find the arms with --arms nulls."
        )


def thinned(size: int, dt: float) -> np.ndarray:
    """Which of `size` evenly spaced rows of light travel times are worth reading."""
    stride = max(int(SPACING / dt), size // _MAX_TIMES + 1)
    return np.unique(np.append(np.arange(0, size, stride), max(size - 1, 0)))[:size]


def arms_or_orbits(times: np.ndarray, arms: np.ndarray) -> tuple[float, ...] | Orbits | None:
    """What a file's light travel times amount to. Zeros stand for none."""
    if not arms.any():
        return None
    if np.ptp(arms, axis=0).max() <= 1e-9 * arms.max():
        return as_arms(arms[0])
    return Orbits(times, arms)


def named_orbits(name: str, days: float, folder: Path = Path()) -> Orbits:
    """Keplerian orbits for `days`, or else those in the file of that name."""
    return Orbits.keplerian(days) if name == "keplerian" else Orbits.from_file(folder / name)


def _position(spacecraft: int, times: Float[np.ndarray, " n"]) -> Float[np.ndarray, "3 n"]:
    """In light seconds from the Sun. The tilt is the one for which the arms flex least."""
    size = NOMINAL_ARM / (2 * ASTRONOMICAL_UNIT)
    tilt = np.pi / 3 + 5 / 8 * size
    # At aphelion a spacecraft is the triangle's top corner.
    top = 1 + 2 * size / np.sqrt(3) * np.exp(1j * tilt)
    eccentricity, inclination = abs(top) - 1, np.angle(top)
    turn = 2 * np.pi * (spacecraft - 1) / 3
    anomaly = mean_anomaly = 2 * np.pi * times / YEAR - turn
    for _ in range(6):
        anomaly = mean_anomaly + eccentricity * np.sin(anomaly)
    along = np.cos(anomaly) - eccentricity
    across = np.sqrt(1 - eccentricity**2) * np.sin(anomaly)
    in_plane = (along * np.cos(inclination) + 1j * across) * np.exp(1j * turn)
    return ASTRONOMICAL_UNIT * np.array(
        [in_plane.real, in_plane.imag, -along * np.sin(inclination)]
    )
