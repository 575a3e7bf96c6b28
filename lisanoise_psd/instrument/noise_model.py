"""The noise model: the links' noises and any others, six arms and a TDI generation."""

from dataclasses import asdict, dataclass, field, fields, replace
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
from lisanoise_psd.instrument.component import Component, component_from
from lisanoise_psd.instrument.entries import ENTRIES, TILT_COUPLINGS, entry_component
from lisanoise_psd.instrument.field_checks import checked_components, checked_couplings, one_or_each
from lisanoise_psd.instrument.further_noises import further_matrices
from lisanoise_psd.instrument.presets import PRESETS
from lisanoise_psd.instrument.sensitivity import Form, in_form, strain_psd
from lisanoise_psd.instrument.shapes import ACCELERATION, DISPLACEMENT, Filters, Shape
from lisanoise_psd.instrument.stochastic import PIVOT, background_matrix, polarisation_psd
from lisanoise_psd.tdi import conventions
from lisanoise_psd.tdi.conventions import Basis, Units
from lisanoise_psd.tdi.orbits import Orbits, arms_at, named_orbits

_FOREGROUND_PIVOT = 1e-3  # Hz
_KEPLERIAN_DAYS = 3660  # that a file's `orbits = "keplerian"` span
_BUILDERS = {"analytic": analytic.spectrum, "segwo": segwo_builder.spectrum}
BUILDERS = tuple(_BUILDERS)

# Older files and stored keys lack the later fields, so a record has them only where they are set.
_FIRST_FIELDS = 13


@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """Test-mass and optical metrology (OMS) noise, any further noises, and perhaps a sky.

    `test_mass`, `oms` and `arms` each take one number, six for the links 12, 23, 31, 13, 32, 21,
    or a dict by link; they are kept as six. The defaults are those of noise4a. The knees, the
    break and the further noises, from `backlink` to `spacecraft_jitter`, take one number or one for
    each MOSA or spacecraft. `components` are noises of your own.

    Examples:
        >>> lp.NoiseModel(oms=1e-11, arms=8.339).oms
        (1e-11, 1e-11, 1e-11, 1e-11, 1e-11, 1e-11)
        >>> with_backlink = lp.NoiseModel(backlink=3e-12, test_mass_break=8e-3)
    """

    test_mass: Any = 2.4e-15  # m/s²/√Hz
    oms: Any = 7.9e-12  # m/√Hz
    arms: Any = 8.3  # s
    generation: float = 2  # or 1.5
    filters: Literal["discrete", "continuous"] = "discrete"  # lisainstrument's are discrete
    fs: float = 0.5  # Hz: the rate of the discrete filters, and of simulated data
    test_mass_knee: Any = 4e-4  # Hz
    test_mass_break: Any = None  # Hz
    oms_knee: Any = 2e-3  # Hz
    laser_frequency: float = conventions.LASER_FREQUENCY  # Hz
    orbits: Orbits | None = None  # moving arms, in place of `arms`
    foreground: float = 0.0  # its power in A at 1 mHz, over the instrument's
    galaxy: float | None = None  # the modulated Galaxy, as this many years of data leave it
    test_mass_relaxation: Any = 0.0  # Hz
    flattening: float = 0.0  # Hz, below which the red noises level off, as a simulator's do
    backlink: Any = 0.0  # m/√Hz
    backlink_knee: Any = 2e-3  # Hz
    reference_readout: Any = 0.0  # m/√Hz
    test_mass_readout: Any = 0.0  # m/√Hz
    correlated_test_masses: Any = 0.0  # m/s²/√Hz: one noise in both of a spacecraft's
    correlated_readouts: Any = 0.0  # m/√Hz
    mosa_jitter: Any = 0.0  # rad/√Hz; if twelve, the six yaws and then the pitches
    spacecraft_jitter: Any = 0.0  # rad/√Hz; if nine, the three yaws, the pitches and the rolls
    jitter_knee: float = 8e-4  # Hz
    # m/rad, by link: of the yaw, locally and at the far end, and then of the pitch.
    tilt_couplings: Any = field(default=TILT_COUPLINGS, repr=False)
    components: Any = ()
    background: float = 0.0  # an isotropic one's Ω at 3 mHz
    background_slope: float = 2 / 3  # of Ω against frequency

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
        for name in ("foreground", "flattening", "jitter_knee"):
            checked[name] = check_number(name, getattr(self, name), 0)
        checked["background"] = check_number("background", self.background, 0, 1)
        checked["background_slope"] = check_number(
            "background_slope", self.background_slope, -10, 10
        )
        for name in ("fs", "laser_frequency"):
            checked[name] = check_number(name, getattr(self, name), 0, exclusive=True)
        for name in ("test_mass_knee", "oms_knee", "test_mass_relaxation", "backlink_knee"):
            checked[name] = one_or_each(name, getattr(self, name))
        if self.test_mass_break is not None:
            breaks = conventions.per_link("test_mass_break", self.test_mass_break)
            checked["test_mass_break"] = one_or_each("test_mass_break", breaks)
        for name, entry in ENTRIES.items():
            checked[name] = one_or_each(name, getattr(self, name), entry.size)
        if self.tilt_couplings is not TILT_COUPLINGS:
            checked["tilt_couplings"] = checked_couplings(self.tilt_couplings)
        checked["components"] = checked_components(self.components)
        if self.galaxy is not None:
            checked["galaxy"] = check_number(
                "galaxy, in years,", self.galaxy, *galaxy.OBSERVED_YEARS
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def preset(cls, name: str) -> "NoiseModel":
        """Return the model of that `name`.

        "noise4a" (equal links) and "noise5a" (unequal) are the paper's. "lisainstrument" is that
        simulator's defaults, without clock and tilt noise. "sangria", "spritz" and "mojito" are the
        nominal instruments of those data sets.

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
            return model_from_table(values, Path(path).parent)

    @classmethod
    def from_lisainstrument(
        cls, path: str | PathLike[str], *, generation: float = 2, tilt: bool = True
    ) -> "NoiseModel":
        """Return the noise that lisainstrument was told to simulate, from its file's metadata.

        It lacks the clocks' noise, and what a correction for that or for the tilts brings in.

        Args:
            path: the simulator's measurements, whose ranges give the arms.
            generation: that of TDI.
            tilt: include the jitters. Leave them out for data that is cleaned of them.

        Examples:
            >>> from lisainstrument import Instrument
            >>> Instrument(size=3000, backlink_asds=4e-12).export_hdf5("measurements.h5")
            >>> lp.NoiseModel.from_lisainstrument("measurements.h5").backlink
            4e-12
        """
        from lisanoise_psd.instrument.simulator_settings import model_fields
        from lisanoise_psd.tdi.loading import load_tdi

        settings, tdi = model_fields(Path(path), tilt), load_tdi(path)
        return cls(generation=generation, arms=tdi.arms, orbits=tdi.orbits, **settings)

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
        spectra = noise_spectra(self, flat, power)
        shared, own = further_matrices(self._further, filters_of(self, flat))
        xyz = _BUILDERS[builder](flat, spectra, arms, self.generation, axes, shared) + own
        if self.background:
            readouts = analytic.mixing(flat, arms, self.generation)[..., : len(conventions.LINKS)]
            xyz += background_matrix(background_psd(self, flat), flat, readouts, arms)
        factor = conventions.amplitude_factor("Hz", units, self.laser_frequency)
        rotated = conventions.rotate_spectrum(xyz, "XYZ", basis)
        return factor**2 * rotated.reshape(*frequency.shape, *rotated.shape[1:])

    def sensitivity(
        self, f: ArrayLike, *, t: float | None = None, form: Form = "psd"
    ) -> Float[np.ndarray, "*f"]:
        """Return the sky-averaged strain sensitivity of all three channels together.

        Args:
            f, t: as for `spectrum`.
            form: as for `Fit.sensitivity`.

        Examples:
            >>> amplitude = np.sqrt(model.sensitivity(f))  # 1/√Hz
        """
        frequency = conventions.as_frequencies(f)
        flat = frequency.ravel()
        noise = self.spectrum(flat, basis="AET", units="fractional", t=t)
        psd = strain_psd(noise, flat, "AET", model_arms(self, t), self.generation)
        return in_form(psd, flat, form).reshape(frequency.shape)

    @cached_property
    def _further(self) -> tuple[Component, ...]:
        present = (name for name in ENTRIES if np.any(getattr(self, name)))
        return (*(entry_component(name, self) for name in present), *self.components)

    @cached_property
    def _foreground_unit(self) -> float:
        pivot = np.array([_FOREGROUND_PIVOT])
        bare = replace(
            self, foreground=0.0, galaxy=None, background=0.0, orbits=None, filters="continuous"
        )
        instrument = bare.spectrum(pivot, basis="AET")[0, 0, 0].real
        waves = analytic.mixing(pivot, self.arms, self.generation, analytic.N_LINK_NOISES + 2)
        response = np.sum(np.abs(conventions.XYZ_TO_AET[0] @ waves[0, :, -2:]) ** 2)
        return float(instrument / (response * _foreground_shape(pivot)[0]))


def as_record(value: Any) -> dict[str, Any]:
    """Return `asdict` of a model, or of what holds one, without later fields that are not set."""
    later = {each.name: each.default for each in fields(NoiseModel)[_FIRST_FIELDS:]}

    def record(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return {k: v for k, v in pairs if k not in later or later[k] != v}

    return asdict(value, dict_factory=record)


def foreground_unit(model: NoiseModel) -> float:
    """Return the scale of a foreground that has the instrument's power in A at 1 mHz."""
    return model._foreground_unit


def further_noises(model: NoiseModel) -> tuple[Component, ...]:
    """Return those besides the links' and the sky."""
    return model._further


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
        waves += model.foreground * foreground_unit(model) * _foreground_shape(frequency)[:, None]
    if model.galaxy:
        mean = model.laser_frequency**2 * galaxy.head_on_spectrum(frequency, model.galaxy)
        waves += mean[:, None] * (1.0 if swing is None else swing)
    return np.hstack([links, waves])


def background_psd(
    model: NoiseModel, frequency: Float[np.ndarray, " nf"]
) -> Float[np.ndarray, " nf"]:
    """Return each polarisation's strain spectrum times the squared laser frequency, in Hz²/Hz."""
    omega = model.background * (frequency / PIVOT) ** model.background_slope
    return model.laser_frequency**2 * polarisation_psd(omega, frequency)


def filters_of(model: NoiseModel, frequency: Float[np.ndarray, " nf"]) -> Filters:
    """Return those by which the model's noises are shaped."""
    omega = 2 * np.pi * frequency[:, None]
    rising = falling = omega**2
    if model.filters == "discrete":
        # The simulator differentiates by central differences, and integrates by summing.
        rising = (model.fs * np.sin(omega / model.fs)) ** 2
        falling = (2 * model.fs * np.sin(omega / (2 * model.fs))) ** 2
    falling = falling + (2 * np.pi * model.flattening) ** 2
    return Filters(frequency, rising, falling, model.laser_frequency)


def link_spectra(
    model: NoiseModel, frequency: Float[np.ndarray, " nf"]
) -> Float[np.ndarray, "nf 12"]:
    """The six OMS spectra and then the six test-mass spectra, in Hz²/Hz."""
    filters = filters_of(model, frequency)
    corners = model.test_mass_knee, model.test_mass_break, model.test_mass_relaxation
    oms = Shape(model.oms, model.oms_knee).power(DISPLACEMENT, filters)
    return np.hstack([oms, Shape(model.test_mass, *corners).power(ACCELERATION, filters)])


def _foreground_shape(frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, " nf"]:
    """The power law of inspiralling binaries, cut off where they can be resolved one by one."""
    knee = 1 + np.tanh((2.5e-3 - frequency) / 6e-4)
    return frequency ** (-7 / 3) * np.exp(-((frequency / 2e-3) ** 1.6)) * knee


def model_from_table(values: dict[str, Any], folder: Path) -> NoiseModel:
    """Make one of a table in a TOML file that lies in `folder`."""
    check_keys(values, ["preset", *NoiseModel.__dataclass_fields__])
    if "preset" not in values and not {"test_mass", "oms"} <= set(values):
        raise InputError("the noise levels are missing. Set test_mass and oms, or a preset.")
    preset = values.pop("preset", "noise4a")
    check_choice("preset", preset, PRESETS)
    if "orbits" in values:
        values["orbits"] = named_orbits(str(values["orbits"]), _KEPLERIAN_DAYS, folder)
    if isinstance(values.get("components"), list):
        values["components"] = [component_from(own, folder) for own in values["components"]]
    return NoiseModel(**{**PRESETS[preset], **values})


def named_model(name: str, tilt: bool = True) -> NoiseModel:
    """The preset of that name or, failing that, the TOML file or lisainstrument's measurements."""
    from h5py import is_hdf5

    check_preset_or_file(name, PRESETS)
    if name in PRESETS:
        return NoiseModel.preset(name)
    if is_hdf5(name):
        return NoiseModel.from_lisainstrument(name, tilt=tilt)
    return NoiseModel.from_toml(name)
