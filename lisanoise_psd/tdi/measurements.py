"""The series in a lisainstrument file, of any version, and the settings that TDI needs."""

import ast
import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, check_integer, check_number
from lisanoise_psd._files import attribute, open_hdf5
from lisanoise_psd.series.scan import MAX_SAMPLES
from lisanoise_psd.tdi.conventions import LINKS, SPEED_OF_LIGHT

CARRIERS = ("sci", "tmi", "ref")  # the science, test-mass and reference interferometers
CLOCK_SERIES = ("sci_sb", "ref_sb", "sci_offset", "ref_offset")
_ANGLES = ("phi", "eta")  # yaw and pitch
# The three interferometers' names in a file: from version 2, from 1.1, and before.
_NAMES = (("debug/sci", "debug/tmi", "debug/ref"), ("isi", "tmi", "rfi"), ("isc", "tm", "ref"))


@dataclass(frozen=True, kw_only=True)
class Measurements:
    """Where a file keeps each series, and how it was measured. Tuples follow `LINKS`."""

    path: Path
    names: dict[str, str]  # of the series in the file, by PyTDI's prefix; "mprs" is the ranges
    size: int
    fs: float  # Hz
    t0: float  # s: when what the first sample shows happened, before the filter delayed it
    filter_delay: float  # s
    electronic_delays: dict[str, tuple[float, ...]]  # s, for each of `CARRIERS`
    ranging_biases: tuple[float, ...]  # s
    ambiguity: float  # s, modulo which the ranges are known; or 0
    modulation: tuple[float, ...]  # Hz; zeros if the file does not say
    clock_offsets: tuple[float, ...]  # s, of the three spacecraft at the first sample
    clock_drifts: tuple[float, ...]  # s/s
    has_clock_noise: bool  # by the simulator's settings
    laser_frequency: Any
    lacking: dict[str, str]  # by noise, the first thing that its subtraction needs and lacks
    has_angles: bool  # that are stored as series, and not as constants
    angle_noise: tuple[float, ...] | None  # rad/√Hz, of their readout, if the file says
    physics_fs: float  # Hz, at which the simulator shaped and filtered its noises
    filter_taps: tuple[float, ...]  # at that rate

    def read(
        self, kinds: Iterable[str], start: int, stop: int
    ) -> dict[str, Float[np.ndarray, "6 n"]]:
        """Return part of each kind of series, with NaN for whatever is not finite."""
        with open_hdf5(self.path) as file:
            found = {kind: _values(file[self.names[kind]], start, stop) for kind in kinds}
        for values in found.values():
            values[np.isinf(values)] = np.nan
        return found

    def angles(self, start: int, stop: int) -> Float[np.ndarray, "2 6 n"]:
        """Return the rates of yaw and pitch in rad/s, which have no electronic delay."""
        return np.array(list(self.read(_ANGLES, start, stop).values()))

    def angle_readout(self, frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, "6 nf"]:
        """Return the amplitude spectrum of the noise in those rates, in rad/s/√Hz.

        The simulator takes central differences of white noise, and filters them.
        """
        phase = 2 * np.pi * frequency / self.physics_fs
        gain = np.abs(np.polyval(self.filter_taps, np.exp(1j * phase)))
        return np.outer(self.angle_noise or np.zeros(6), self.physics_fs * np.sin(phase) * gain)


def measurements_in(path: Path, file: h5py.File) -> Measurements:
    """Describe the open `file`, or refuse it if X, Y and Z cannot be made of it."""
    stems = next((s for s in _NAMES if f"{s[0]}_carrier_fluctuations" in file), _NAMES[0])
    stem = dict(zip(CARRIERS, stems, strict=True))
    names = {kind: f"{stem[kind]}_carrier_fluctuations" for kind in CARRIERS} | {"mprs": "mprs"}
    sizes, settings = _sizes(file, names.values()), settings_in(file)
    missing = [name for name, size in sizes.items() if size is None]
    if "fs" not in settings:
        missing.insert(0, "attribute metadata_json")
    if missing:
        raise InputError(
            f"it looks like lisainstrument's measurements, but has no {missing[0]}. Give a whole "
            "file from lisainstrument, or run PyTDI yourself and save X, Y and Z."
        )
    size = check_integer("size", max(size or 0 for size in sizes.values()), 2, MAX_SAMPLES)
    if not set(sizes.values()) <= {1, size}:
        raise InputError("its measurements differ in length. Check that the file is whole.")

    for kind in ("sci", "ref"):
        names[f"{kind}_sb"] = f"{stem[kind]}_usb_fluctuations"
        offsets, totals = f"{stem[kind]}_carrier_offsets", f"{Path(stem[kind]).name}_carriers"
        names[f"{kind}_offset"] = totals if offsets not in file and totals in file else offsets
    names |= {angle: f"{Path(stem['sci']).name}_dws_{angle}s" for angle in _ANGLES}
    needed = {
        noise: _sizes(file, (names[kind] for kind in kinds))
        for noise, kinds in (("clock", CLOCK_SERIES), ("ttl", _ANGLES))
    }
    lacking = {
        noise: [name for name, length in lengths.items() if length not in (1, size)]
        for noise, lengths in needed.items()
    }
    modulation = _by_key(settings, "modulation_freqs", LINKS)
    lacking["clock"] += ["modulation_freqs"] * (not all(modulation))
    fs = check_number("fs", settings["fs"], 0, exclusive=True)
    physics_fs = check_number("physics_fs", settings.get("physics_fs", fs), 0, exclusive=True)
    filter_delay, taps = _filter_delay(settings), _filter_taps(settings)
    return Measurements(
        path=path.absolute(),
        names=names,
        size=size,
        fs=fs,
        t0=check_number("t0", settings.get("t0", 0.0)) - filter_delay,
        filter_delay=filter_delay,
        electronic_delays={
            kind: _by_key(settings, f"electro_delays_{Path(stem[kind]).name}s", LINKS)
            for kind in CARRIERS
        },
        ranging_biases=_by_key(settings, "ranging_biases", LINKS),
        ambiguity=check_number("prn_ambiguity", settings.get("prn_ambiguity") or 0, 0)
        / SPEED_OF_LIGHT,
        modulation=modulation,
        clock_offsets=_by_key(settings, "clock_offsets", "123"),
        clock_drifts=_by_key(settings, "clock_freqoffsets", "123"),
        has_clock_noise=any(_by_key(settings, "clock_asds", "123")),
        laser_frequency=settings.get("central_freq"),
        lacking={noise: missing[0] for noise, missing in lacking.items() if missing},
        has_angles=not lacking["ttl"] and size in needed["ttl"].values(),
        angle_noise=_by_key(settings, "dws_asds", LINKS) if "dws_asds" in settings else None,
        physics_fs=physics_fs,
        filter_taps=taps or (1.0,),
    )


def _sizes(file: h5py.File, names: Iterable[str]) -> dict[str, int | None]:
    """Return the length of each link's series, if it is there. Version 1 has a field for each."""

    def size_of(name: str, link: str) -> int | None:
        node = file.get(name)
        if isinstance(node, h5py.Dataset):
            return node.size if link in (node.dtype.names or ()) else None
        series = file.get(f"{name}/{link}")
        return series.size if isinstance(series, h5py.Dataset) else None

    return {f"{name}/{link}": size_of(name, link) for name in names for link in LINKS}


def _values(node: h5py.Group | h5py.Dataset, start: int, stop: int) -> Float[np.ndarray, "6 n"]:
    """Read part of each link's series. The simulator may store a constant as a single number."""

    def part(dataset: h5py.Dataset) -> np.ndarray:
        return np.repeat(dataset[()], stop - start) if dataset.size == 1 else dataset[start:stop]

    if isinstance(node, h5py.Group):
        return np.array([part(node[link]) for link in LINKS], float)
    rows = part(node)
    return np.array([rows[link] for link in LINKS], float)


def settings_in(file: h5py.File) -> dict[str, Any]:
    """Version 2 has one attribute for all settings, and version 1 one for each, often as text."""
    try:
        return dict(json.loads(attribute(file, "metadata_json")))
    except (TypeError, ValueError):
        return {name: _literal(attribute(file, name)) for name in file.attrs}


def _literal(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    try:
        return ast.literal_eval(value.replace("np.float64", ""))
    except (SyntaxError, ValueError):
        return value


def _by_key(settings: dict[str, Any], name: str, keys: Iterable[str]) -> tuple[float, ...]:
    """Return a setting for each link or spacecraft, which is 0 where the file has none."""
    value = settings.get(name, 0.0)
    return tuple(
        check_number(name, value.get(key) if isinstance(value, dict) else value) for key in keys
    )


def _filter_taps(settings: dict[str, Any]) -> tuple[float, ...]:
    """Return the anti-aliasing filter's coefficients, if the file gives them and their rate."""
    taps = settings.get("aafilter_coeffs")
    if isinstance(taps, list | np.ndarray) and np.sum(taps) and "physics_fs" in settings:
        return tuple(map(float, taps))
    return ()


def _filter_delay(settings: dict[str, Any]) -> float:
    """Return the anti-aliasing filter's delay at low frequency, in seconds."""
    if taps := _filter_taps(settings):
        centre = np.average(np.arange(len(taps)), weights=taps)
        rate = check_number("physics_fs", settings["physics_fs"], 0, exclusive=True)
        return round(float(centre) / rate, 9)
    return check_number("aafilter_group_delay", settings.get("aafilter_group_delay") or 0.0)
