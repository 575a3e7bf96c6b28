"""A noise's dependence on frequency: a formula of the simulator's kind, or a table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Inexact

from lisanoise_psd._errors import InputError
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import diagonal, sandwich
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.tdi.conventions import SPEED_OF_LIGHT, XYZ_TO_AET

DISPLACEMENT, ACCELERATION = "m", "m/s2"

_PROBES = 2**13  # on a linear and on a logarithmic grid: a narrower feature may be missed
# Of each entry, over the root of its two powers. It leaves a tolerable bias in what is a hundred
# times fainter than the noise that is tabulated.
_TOLERANCE = TOLERATED_BIAS / 100
_FINEST = 1e-7  # Hz: about the resolution of four months


class Filters(NamedTuple):
    """ω² as a derivative and as an integral apply it. Discrete filters make the two differ."""

    frequency: Float[np.ndarray, " nf"]  # Hz
    rising: Float[np.ndarray, "nf 1"]  # 1/s²
    falling: Float[np.ndarray, "nf 1"]
    laser_frequency: float  # Hz

    def white(self, unit: str) -> Float[np.ndarray, "nf 1"]:
        """Return the Doppler noise, in Hz²/Hz, of a white noise of 1 `unit`/√Hz."""
        return Shape(1.0).power(unit, self)


@dataclass(frozen=True)
class Shape:
    """A level and its corners in Hz. Each is one number, or one for each copy of a noise.

    A displacement has the power `level² [1 + (knee / f)⁴]`. An acceleration has
    `level² [1 + (knee / f)²] [1 + (f / break)⁴] [1 + (relaxation / f)⁴]`.
    """

    level: Any
    knee: Any = 0.0
    test_mass_break: Any = None
    relaxation: Any = 0.0

    def power(self, unit: str, filters: Filters) -> Float[np.ndarray, "nf copies"]:
        """Return the Doppler noise in Hz²/Hz."""
        _, rising, falling, laser_frequency = filters
        knee = (2 * np.pi * np.asarray(self.knee)) ** 2
        if unit == DISPLACEMENT:
            speed = rising + knee**2 / falling
        else:
            speed = 1 / falling + knee / falling**2
            if self.test_mass_break is not None:
                speed = speed + (knee + rising) / (2 * np.pi * np.array(self.test_mass_break)) ** 4
            if np.any(self.relaxation):
                speed = speed * (1 + (2 * np.pi * np.array(self.relaxation)) ** 4 / falling**2)
        return (laser_frequency / SPEED_OF_LIGHT) ** 2 * (speed * np.square(self.level))


@dataclass(frozen=True, repr=False)
class Table:
    """Amplitudes, or 3×3 matrices, against frequency in Hz. Beyond its ends, they stand in.

    A matrix is kept as the sum of its real and imaginary parts, of which one is symmetric and the
    other antisymmetric.
    """

    frequency: tuple[float, ...]
    values: tuple[Any, ...]

    def __repr__(self) -> str:
        return f"<table from {self.frequency[0]:g} to {self.frequency[-1]:g} Hz>"

    @classmethod
    def of(cls, frequency: Float[np.ndarray, " n"], values: Inexact[np.ndarray, "n ..."]) -> Self:
        """Make it of arrays."""
        rows = (values.real + values.imag).tolist()
        rows = rows if values.ndim == 1 else [tuple(map(tuple, row)) for row in rows]
        return cls(tuple(frequency.tolist()), tuple(rows))

    @cached_property
    def arrays(self) -> tuple[Float[np.ndarray, " n"], Inexact[np.ndarray, "n ..."]]:
        """The frequencies and the values."""
        values = np.array(self.values, float)
        if values.ndim == 3:
            turned = values.swapaxes(1, 2)
            values = (values + turned + 1j * (values - turned)) / 2
        return np.array(self.frequency), values

    def __call__(self, frequency: Float[np.ndarray, " nf"]) -> Inexact[np.ndarray, "nf ..."]:
        """Interpolate it."""
        return power_law_between(*self.arrays, frequency)

    def check_covers(self, band: Interval) -> None:
        """Refuse a table that ends inside the `band`."""
        low, high = self.frequency[0], self.frequency[-1]
        if not np.allclose(np.clip(band, low, high), band, TOLERATED_BIAS, 0):
            raise InputError(
                f"its table runs from {low:g} to {high:g} Hz, and the fit from {band[0]:g} to "
                f"{band[1]:g} Hz. Extend the table, or narrow the band."
            )


def tabulated(
    function: Callable[[Float[np.ndarray, " nf"]], Inexact[np.ndarray, "nf ..."]], band: Interval
) -> Table:
    """Return a table that follows `function` over the `band`, with few points where it is plain.

    Each step of the table takes the probe that it misses by most, until it misses none. A new step
    gets a probe in its middle, so the table can close in on a null.
    """
    probes = np.union1d(np.geomspace(*band, _PROBES), np.linspace(*band, _PROBES))
    values, kept = function(probes), np.isin(probes, probes[[0, -1]])
    while True:
        error = _errors(power_law_between(probes[kept], values[kept], probes), values) * ~kept
        step = np.cumsum(kept) - 1
        worst = np.maximum.reduceat(error, np.flatnonzero(kept))[step]
        if not (taken := (error == worst) & (error > _TOLERANCE)).any():
            return Table.of(probes[kept], values[kept])
        kept |= taken
        bare = np.flatnonzero(kept[:-1] & kept[1:] & (np.diff(probes) > 2 * _FINEST))
        if len(bare) and len(probes) < 4 * _PROBES:  # or else it is as rough as noise
            middles = (probes[bare] + probes[bare + 1]) / 2
            values = np.insert(values, bare + 1, function(middles), 0)
            probes, kept = np.insert(probes, bare + 1, middles), np.insert(kept, bare + 1, False)


def power_law_between(
    nodes: Float[np.ndarray, " n"],
    values: Inexact[np.ndarray, "n ..."],
    frequency: Float[np.ndarray, " nf"],
) -> Inexact[np.ndarray, "nf ..."]:
    """The size as a power law, and a matrix over its trace linearly, so that it stays positive."""
    place = np.interp(np.log(frequency), np.log(nodes), np.arange(len(nodes)))
    low = place.astype(int).clip(max=len(nodes) - 2)
    size, share = (values if values.ndim == 1 else diagonal(values).sum(1)), place - low
    left, right = size[low], size[low + 1]
    # No power law reaches zero.
    level = np.where(
        np.minimum(left, right) > 0,
        left ** (1 - share) * right**share,
        left * (1 - share) + right * share,
    )
    if values.ndim == 1:
        return level
    unit = values / np.where(size > 0, size, 1.0)[:, None, None]
    mixed = (1 - share[:, None, None]) * unit[low] + share[:, None, None] * unit[low + 1]
    trace = diagonal(mixed).sum(1)
    return mixed * (level / np.where(trace > 0, trace, 1.0))[:, None, None]


def _errors(
    found: Inexact[np.ndarray, "n ..."], true: Inexact[np.ndarray, "n ..."]
) -> Float[np.ndarray, " n"]:
    """Relative to the values, down to a floor: the far tails of a bump matter to no fit."""
    if true.ndim == 1:
        return np.abs(found - true) / np.maximum(true, true.max() * _TOLERANCE**3)
    difference, powers = sandwich(XYZ_TO_AET, found - true), diagonal(sandwich(XYZ_TO_AET, true))
    floor = np.maximum(powers.max(1, keepdims=True) * _TOLERANCE**2, powers.max() * _TOLERANCE**6)
    root = np.sqrt(np.maximum(powers, floor))
    return np.abs(difference / root[:, :, None] / root[:, None]).max((1, 2))
