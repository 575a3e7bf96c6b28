"""The TDI record."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, check_choice, check_integer, check_number
from lisanoise_psd.pspline.series import as_columns
from lisanoise_psd.tdi import conventions
from lisanoise_psd.tdi.conventions import Basis, Units


@dataclass(frozen=True)
class Origin:
    """What to call a record and its channels in messages and results."""

    name: str
    channels: tuple[str, ...]


class Samples(Protocol):
    """Three channels that can be read a stretch at a time."""

    def __len__(self) -> int: ...

    def __getitem__(self, stretch: slice, /) -> Float[np.ndarray, "n 3"]: ...


class StoredSamples:
    """The base of a loader's `Samples`, which stay in their file until they are read."""

    origin: Origin


class TDI:
    """Three evenly sampled TDI channels.

    Args:
        xyz: the samples, shaped (n, 3). They are not copied.
        dt: the sampling interval in seconds.
        units: "Hz" or "fractional".
        arms: light travel times in seconds: one, or six for links 12, 23, 31, 13, 32, 21.
            If left out, a fit finds them from the nulls.
        generation: 1.5 or 2. If left out, a fit finds it from the nulls.
        basis: "AET" if the columns are A, E and T.
        t0: the time of the first sample, in seconds.
        laser_frequency: in Hz; it converts between the two units.
    """

    def __init__(
        self,
        xyz: Float[Any, "n 3"],
        dt: float,
        units: Units = "Hz",
        *,
        arms: float | Sequence[float] | dict[str, float] | None = None,
        generation: float | None = None,
        basis: Basis = "XYZ",
        t0: float = 0.0,
        laser_frequency: float = conventions.LASER_FREQUENCY,
    ) -> None:
        check_choice("units", units, conventions.UNITS)
        check_choice("basis", basis, conventions.BASES)
        if generation is not None:
            check_choice("generation", generation, conventions.GENERATIONS)
        stored = isinstance(xyz, StoredSamples)
        self._samples: Samples = xyz if stored else _three_columns(xyz)
        self._origin = xyz.origin if stored else Origin("TDI array", tuple(basis))
        self._size = len(self._samples)
        self._basis = basis
        self.dt = check_number("dt", dt, 0, exclusive=True)
        self.units = units
        self.arms = None if arms is None else conventions.as_arms(arms)
        self.generation = generation
        self.t0 = check_number("t0", t0)
        self.laser_frequency = check_number("laser_frequency", laser_frequency, 0, exclusive=True)

    def __len__(self) -> int:
        return self._size

    def __repr__(self) -> str:
        return (
            f"<TDI {self._origin.name!r}: {len(self):,} samples, dt = {self.dt:g} s, {self.units}>"
        )

    @property
    def duration(self) -> float:
        """In seconds."""
        return len(self) * self.dt

    def read(
        self,
        start: int = 0,
        stop: int | None = None,
        *,
        basis: Basis = "XYZ",
        units: Units | None = None,
    ) -> Float[np.ndarray, "n 3"]:
        """The samples from `start` up to `stop`, as float64, by default in the record's units."""
        start = check_integer("start", start, 0, len(self))
        stop = check_integer("stop", len(self) if stop is None else stop, start, len(self))
        factor = conventions.amplitude_factor(self.units, units or self.units, self.laser_frequency)
        return factor * conventions.rotate_series(self._stored(start, stop), self._basis, basis)

    def _first(self, size: int) -> "TDI":
        """The record of the first `size` samples, still unread."""
        shorter = copy.copy(self)
        shorter._size = size
        return shorter

    def _stored(self, start: int, stop: int) -> Float[np.ndarray, "n 3"]:
        """The channels as they were given, which is how messages must name them."""
        return np.asarray(self._samples[start:stop], dtype=np.float64)


def _three_columns(xyz: Any) -> Float[np.ndarray, "n 3"]:
    samples = as_columns("xyz", xyz)
    if samples.shape[1] != 3:
        remedy = "Transpose it" if samples.shape[0] == 3 else "Give three channels"
        raise InputError(f"xyz has shape {np.shape(xyz)}. {remedy}, to make it (n, 3).")
    return samples
