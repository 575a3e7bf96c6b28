"""The noise model: twelve link noises, six arms and a TDI generation."""

from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from lisanoise_psd._amounts import SINGLE_ROUNDING
from lisanoise_psd._errors import InputError, check_choice, check_keys, check_number, prefixed
from lisanoise_psd._files import check_preset_or_file, read_toml
from lisanoise_psd.instrument import analytic, galaxy, segwo_builder
from lisanoise_psd.tdi import conventions
from lisanoise_psd.tdi.conventions import Basis, Units
from lisanoise_psd.tdi.orbits import Orbits, arms_at, named_orbits

_FOREGROUND_PIVOT = 1e-3  # Hz
_KEPLERIAN_DAYS = 3660  # that a file's `orbits = "keplerian"` span
_BUILDERS = {"analytic": analytic.spectrum, "segwo": segwo_builder.spectrum}
BUILDERS = tuple(_BUILDERS)

PRESETS: dict[str, dict[str, Any]] = {
    "noise4a": {},
    "noise5a": {
        "test_mass": (
            3.298721e-15,
            2.206832e-15,
            4.799588e-15,
            3.711603e-15,
            4.271679e-15,
            4.467581e-15,
        ),
        "oms": (
            13.592816e-12,
            11.705105e-12,
            11.098305e-12,
            9.415022e-12,
            10.832545e-12,
            7.680149e-12,
        ),
    },
}


@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """Test-mass and optical metrology (OMS) noise, and perhaps a galactic foreground.

    `test_mass`, `oms` and `arms` each take one number, six for the links 12, 23, 31, 13, 32, 21,
    or a dict by link; they are kept as six. The defaults are those of noise4a.

    Examples:
        >>> lp.NoiseModel(oms=1e-11, arms=8.339).oms
        (1e-11, 1e-11, 1e-11, 1e-11, 1e-11, 1e-11)
    """

    test_mass: Any = 2.4e-15  # m/s²/√Hz
    oms: Any = 7.9e-12  # m/√Hz
    arms: Any = 8.3  # s
    generation: float = 2  # or 1.5
    filters: Literal["discrete", "continuous"] = "discrete"  # lisainstrument's are discrete
    fs: float = 0.5  # Hz: the rate of the discrete filters, and of simulated data
    test_mass_knee: float = 4e-4  # Hz
    test_mass_break: float | None = None  # Hz
    oms_knee: float = 2e-3  # Hz
    laser_frequency: float = conventions.LASER_FREQUENCY  # Hz
    orbits: Orbits | None = None  # moving arms, in place of `arms`
    foreground: float = 0.0  # its power in A at 1 mHz, over the instrument's
    galaxy: float | None = None  # the modulated Galaxy, as this many years of data leave it

    def __post_init__(self) -> None:
        check_choice("generation", self.generation, conventions.GENERATIONS)
        check_choice("filters", self.filters, ("discrete", "continuous"))
        checked: dict[str, Any] = {
            "test_mass": conventions.per_link("test_mass", self.test_mass),
            "oms": conventions.per_link("oms", self.oms),
            "arms": conventions.as_arms(self.arms),
            "generation": float(self.generation),
        }
        if not isinstance(self.orbits, Orbits | None):
            raise InputError("orbits is not an Orbits. Make one with Orbits.from_file(path).")
        for name in ("test_mass_knee", "oms_knee", "foreground"):
            checked[name] = check_number(name, getattr(self, name), 0)
        for name in ("fs", "laser_frequency", "test_mass_break"):
            if name != "test_mass_break" or self.test_mass_break is not None:
                checked[name] = check_number(name, getattr(self, name), 0, exclusive=True)
        if self.galaxy is not None:
            checked["galaxy"] = check_number(
                "galaxy, in years,", self.galaxy, *galaxy.OBSERVED_YEARS
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def preset(cls, name: str) -> "NoiseModel":
        """Return the paper's model of that `name`: "noise4a" (equal links) or "noise5a" (unequal).

        Examples:
            >>> lp.NoiseModel.preset("noise4a") == lp.NoiseModel()
            True
        """
        check_choice("preset", name, PRESETS)
        return cls(**PRESETS[name])

    @classmethod
    def from_toml(cls, path: str | PathLike[str]) -> "NoiseModel":
        """Read the file at `path`. Its keys are this class's fields, and a `preset` to amend.

        Examples:
            >>> with open("model.toml", "w") as file:
            ...     print('preset = "noise5a"', "generation = 1.5", sep="\\n", file=file)
            >>> lp.NoiseModel.from_toml("model.toml").generation
            1.5
        """
        values = read_toml(Path(path))
        with prefixed(path):
            check_keys(values, ["preset", *cls.__dataclass_fields__])
            if "preset" not in values and not {"test_mass", "oms"} <= set(values):
                raise InputError(
                    "the noise levels are missing. Set test_mass and oms, or a preset."
                )
            preset = values.pop("preset", "noise4a")
            check_choice("preset", preset, PRESETS)
            if "orbits" in values:
                values["orbits"] = named_orbits(
                    str(values["orbits"]), _KEPLERIAN_DAYS, Path(path).parent
                )
            return cls(**{**PRESETS[preset], **values})

    @property
    def frequency_range(self) -> tuple[float, float]:
        """The frequencies, in Hz, at which the model has a value; zero itself is not among them."""
        return 0.0, self.fs / 2 if self.filters == "discrete" else np.inf

    def spectrum(
        self,
        f: ArrayLike,
        *,
        basis: Basis = "XYZ",
        units: Units = "Hz",
        builder: Literal["analytic", "segwo"] = "analytic",
        t: float | None = None,
    ) -> Complex[np.ndarray, "*f p p"]:
        """Return the one-sided spectral matrix, in `units`² / Hz.

        Args:
            f: frequencies in Hz.
            basis: "XYZ", "AET" or "AE".
            units: "Hz" or "fractional".
            builder: our own transfer functions, "analytic", or those of "segwo".
            t: a time in seconds, which a model with orbits needs. Without it, the Galaxy has its
                yearly mean.

        Examples:
            >>> model.spectrum(f, basis="AE").shape
            (50, 2, 2)
        """
        check_choice("builder", builder, BUILDERS)
        frequency = conventions.as_frequencies(f)
        highest = self.frequency_range[1]
        t = None if t is None else check_number("t", t, unit="s")
        outside = frequency[~((frequency > 0) & (frequency <= highest * (1 + SINGLE_ROUNDING)))]
        if outside.size:
            raise InputError(
                f"The noise model has no value at {outside[0]:g} Hz. "
                f"Ask for frequencies above 0 and up to {highest:g} Hz."
            )
        flat = frequency.ravel()
        arms = model_arms(self, t)
        power, axes = galaxy.modulation(t if self.galaxy else None)
        xyz = _BUILDERS[builder](
            flat, noise_spectra(self, flat, power), arms, self.generation, axes
        )
        factor = conventions.amplitude_factor("Hz", units, self.laser_frequency)
        rotated = conventions.rotate_spectrum(xyz, "XYZ", basis)
        return factor**2 * rotated.reshape(*frequency.shape, *rotated.shape[1:])

    @cached_property
    def _foreground_level(self) -> float:
        pivot = np.array([_FOREGROUND_PIVOT])
        bare = replace(self, foreground=0.0, galaxy=None, orbits=None, filters="continuous")
        instrument = bare.spectrum(pivot, basis="AET")[0, 0, 0].real
        waves = analytic.mixing(pivot, self.arms, self.generation, analytic.N_LINK_NOISES + 2)
        response = np.sum(np.abs(conventions.XYZ_TO_AET[0] @ waves[0, :, -2:]) ** 2)
        return float(self.foreground * instrument / (response * _foreground_shape(pivot)[0]))


def model_arms(model: NoiseModel, t: float | None) -> tuple[float, ...]:
    """The six arms at time `t`, all in seconds."""
    if model.orbits is None:
        return model.arms
    return arms_at(model.orbits, check_number("t, which a model with orbits needs,", t))


def noise_spectra(
    model: NoiseModel,
    frequency: Float[np.ndarray, " nf"],
    swing: Float[np.ndarray, " 2"] | None = None,
) -> Float[np.ndarray, "nf noises"]:
    """The link spectra and then, if there is any sky, those of its two polarisations.

    `swing` is the Galaxy's power in each, over its yearly mean.
    """
    links = link_spectra(model, frequency)
    if not (model.foreground or model.galaxy):
        return links
    waves = np.zeros((len(frequency), 2))
    if model.foreground:
        waves += model._foreground_level * _foreground_shape(frequency)[:, None]
    if model.galaxy:
        mean = model.laser_frequency**2 * galaxy.head_on_spectrum(frequency, model.galaxy)
        waves += mean[:, None] * (1.0 if swing is None else swing)
    return np.hstack([links, waves])


def link_spectra(
    model: NoiseModel, frequency: Float[np.ndarray, " nf"]
) -> Float[np.ndarray, "nf 12"]:
    """The six OMS spectra and then the six test-mass spectra, in Hz²/Hz."""
    omega = 2 * np.pi * frequency
    rising = falling = omega**2
    if model.filters == "discrete":
        # The simulator differentiates by central differences, and integrates by summing.
        rising = (model.fs * np.sin(omega / model.fs)) ** 2
        falling = (2 * model.fs * np.sin(omega / (2 * model.fs))) ** 2
    knee = (2 * np.pi * model.test_mass_knee) ** 2
    test_mass = 1 / falling + knee / falling**2
    if model.test_mass_break is not None:
        test_mass += (knee + rising) / (2 * np.pi * model.test_mass_break) ** 4
    oms = rising + (2 * np.pi * model.oms_knee) ** 4 / falling
    spectra = [
        np.outer(oms, np.square(model.oms)),
        np.outer(test_mass, np.square(model.test_mass)),
    ]
    return (model.laser_frequency / conventions.SPEED_OF_LIGHT) ** 2 * np.hstack(spectra)


def _foreground_shape(frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, " nf"]:
    """The power law of inspiralling binaries, cut off where they can be resolved one by one."""
    knee = 1 + np.tanh((2.5e-3 - frequency) / 6e-4)
    return frequency ** (-7 / 3) * np.exp(-((frequency / 2e-3) ** 1.6)) * knee


def named_model(name: str) -> NoiseModel:
    """The preset of that name or, failing that, the TOML file."""
    check_preset_or_file(name, PRESETS)
    return NoiseModel.preset(name) if name in PRESETS else NoiseModel.from_toml(name)
