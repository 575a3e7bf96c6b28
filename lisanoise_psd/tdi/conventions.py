"""Channel bases, units and the order of the links."""

from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError, check_choice, check_number, in_unit
from lisanoise_psd.series.matrices import sandwich

Basis = Literal["XYZ", "AET", "AE"]
Units = Literal["Hz", "fractional"]

BASES: tuple[Basis, ...] = ("XYZ", "AET", "AE")
UNITS = ("Hz", "fractional")
GENERATIONS = (1.5, 2)
LINKS = ("12", "23", "31", "13", "32", "21")
OPPOSITE = [LINKS.index(link[::-1]) for link in LINKS]  # where ji stands, for each link ij
LASER_FREQUENCY = 2.816e14  # Hz
SPEED_OF_LIGHT = 299_792_458.0  # m/s
ASTRONOMICAL_UNIT = 149_597_870_700.0 / SPEED_OF_LIGHT  # s
SOLAR_MASS = 4.925491e-6  # s
USUAL_BAND = 1e-4, 0.1  # Hz: the mission's, which a fit takes by default
NULL_REACH = 1e-3  # Hz on either side of a null, within which it shapes the spectrum
# Of the power, beyond which the units must be wrong: Hz and fractional frequency are 1e29 apart.
IMPLAUSIBLE = 1e20
SUSPECT = 1e12  # the same, against a design or a part of the noise, from which data may be far
NOMINAL_ARM = 8.339  # s: 2.5 million km
MISSION_ARMS = {"LISA": NOMINAL_ARM, "Taiji": 10.007, "TianQin": 0.578}  # s
TDI_DELAYS = 8  # arms, that TDI 2 spans
MAX_ARM = 1000.0  # s; anything longer was given in other units

XYZ_TO_AET = np.array([[-1, 0, 1], [1, -2, 1], [1, 1, 1]]) / np.sqrt([[2], [6], [3]])  # Eq. 42


class Cleanable(NamedTuple):
    """A noise that can be subtracted from raw measurements, as messages call it."""

    name: str
    witness: str  # the series that measure it


CLEANABLE = {
    "clock": Cleanable("clock noise", "sidebands"),
    "ttl": Cleanable("tilt-to-length noise", "angles"),
}
ALL_NOISES = "all"  # of those, that a file has the means to subtract


def rotation(source: str, target: str) -> Float[np.ndarray, "q p"]:
    """The matrix that takes a vector of channels from one basis to another: the paper's M_AET."""
    check_choice("basis", source, BASES)
    check_choice("basis", target, BASES)
    if len(target) > len(source):
        raise InputError(
            f"{target} needs three channels, and the data has only A and E, without T. "
            'Use basis="AE" (--basis AE), or give data that has all three.'
        )
    if source == target or "XYZ" not in (source, target):
        return np.eye(len(target), len(source))
    return XYZ_TO_AET[: len(target)] if source == "XYZ" else XYZ_TO_AET.T


def channel_rows(source: str, channels: str) -> Float[np.ndarray, "q p"]:
    """The same to some single channels, from a whole basis or from any that include them."""
    if set(channels) <= set(source):
        return np.eye(len(source))[[source.index(name) for name in channels]]
    target = "XYZ" if channels[0] in "XYZ" else "AET"
    return rotation(source, target)[[target.index(name) for name in channels]]


def rotate_series(
    samples: Float[np.ndarray, "n p"], source: str, target: str
) -> Float[np.ndarray, "n q"]:
    """A series in another basis."""
    matrix = rotation(source, target)
    return samples if source == target else samples @ matrix.T


def rotate_spectrum(
    spectrum: Complex[np.ndarray, "*n p p"], source: str, target: str
) -> Complex[np.ndarray, "*n q q"]:
    """Spectral matrices in another basis."""
    return sandwich(rotation(source, target), spectrum)


def amplitude_factor(source: str, target: str, laser_frequency: float) -> float:
    """What a series is multiplied by to change its units; a spectrum takes the square."""
    check_choice("units", source, UNITS)
    check_choice("units", target, UNITS)
    if source == target:
        return 1.0
    return laser_frequency if target == "Hz" else 1 / laser_frequency


def as_frequencies(f: Any) -> Float[np.ndarray, "..."]:
    """The user's frequencies, in Hz, as an array of floats."""
    f = in_unit("f", f, "Hz")
    try:
        return np.asarray(f, dtype=float)
    except (TypeError, ValueError):
        raise InputError("f is not numeric. Give a frequency in Hz, or an array of them.") from None


def per_link(name: str, value: Any) -> tuple[float, ...]:
    """Six positive numbers in link order, from one number, six, or a mapping by link."""
    order = ", ".join(LINKS)
    if isinstance(value, dict):
        by_link = {str(link): number for link, number in value.items()}
        if set(by_link) != set(LINKS):
            raise InputError(f"{name} has the links {sorted(by_link)}. Give exactly {order}.")
        value = [by_link[link] for link in LINKS]
    if hasattr(value, "to_value"):
        raise InputError(f"{name} is a quantity. Give bare numbers in SI units.")
    if getattr(value, "ndim", 0):
        value = list(np.asarray(value))
    values = list(value) if isinstance(value, list | tuple) else [value]
    if len(values) not in (1, 6):
        raise InputError(f"{name} has {len(values)} values. Give one, or six for links {order}.")
    numbers = tuple(check_number(name, number, 0, exclusive=True) for number in values)
    return numbers * (6 // len(numbers))


def light_times(arms: Any) -> Any:
    """Arms in seconds, in the same form, where they are quantities of time or of length."""
    if isinstance(arms, dict):
        return {link: light_times(arm) for link, arm in arms.items()}
    if isinstance(arms, list | tuple):
        return [light_times(arm) for arm in arms]
    if hasattr(arms, "to_value") and hasattr(arms, "unit") and arms.unit.is_equivalent("m"):
        return arms.to_value("m") / SPEED_OF_LIGHT
    return in_unit("arms", arms, "s")


def as_arms(value: Any) -> tuple[float, ...]:
    """Six light travel times in seconds, in link order."""
    arms = per_link("arms", light_times(value))
    if max(arms) > MAX_ARM:
        raise InputError(
            f"arms reach {max(arms):g}. Give light travel times in seconds: not in milliseconds, "
            "and not lengths in metres or km."
        )
    return arms


def round_trips(arms: Float[Any, "... 6"]) -> Float[np.ndarray, "... 3"]:
    """The round-trip times of the arms 12, 23 and 31, in seconds."""
    arms = np.asarray(arms)
    return arms[..., :3] + arms[..., :2:-1]
