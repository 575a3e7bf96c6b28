"""`load_noise`: anyone's estimate of the noise, as a spectrum."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

from h5py import is_hdf5

from lisanoise_psd._errors import InputError, check_choice, check_number, prefixed
from lisanoise_psd._files import check_preset_or_file, check_readable, open_hdf5
from lisanoise_psd.api.fit import load_fit
from lisanoise_psd.estimates.array_files import read_hdf5, read_npz
from lisanoise_psd.estimates.found import checked, in_power
from lisanoise_psd.estimates.noise_table import NoiseTable
from lisanoise_psd.estimates.text_tables import read_text
from lisanoise_psd.instrument.noise_model import NoiseModel, named_model
from lisanoise_psd.instrument.presets import PRESETS
from lisanoise_psd.results.identity import holds_fit
from lisanoise_psd.tdi.conventions import UNITS, Units

_LOGGER = logging.getLogger(__name__)


def load_noise(
    path: str | PathLike[str],
    *,
    channels: Sequence[str] | None = None,
    units: Units | None = None,
    asd: bool | None = None,
    scale: float = 1.0,
) -> Any:
    """Read a noise estimate, to evaluate it or to use it as a reference or as `known`.

    The result has `spectrum(f, t=, basis=, units=)` and `frequency_range`. A table is interpolated
    with the TDI transfer function divided out. A saved fit gives a `Fit`, and a `.toml` file a
    `NoiseModel`.

    Args:
        path: a Mojito file with `noise_estimates`, one of our exports, or a text table.
        channels: for text, what the columns after the frequency hold, in place of any header:
            "A" or "AA" for a power, "XY" and "XY_imag" for a cross-term, and "" to leave one out.
        units: "Hz" or "fractional". By default the file's, or else what its size suggests.
        asd: whether the values are amplitudes. By default they are only if a header says so.
        scale: the factor from the file's powers to a one-sided PSD: 2 for GLASS's own files.

    Examples:
        >>> fit.export("estimate.csv", overwrite=True)
        >>> lp.load_noise("estimate.csv").spectrum(f, basis="AET").shape
        (50, 3, 3)
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"The path is a {type(path).__name__}. Give the name of a file.")
    check_readable(path := Path(path))
    for name, value, choices in (("units", units, UNITS), ("asd", asd, (True, False))):
        if value is not None:
            check_choice(name, value, choices)
    scale = check_number("scale", scale, 0, exclusive=True)
    if isinstance(channels, str):
        channels = channels.split(",") if "," in channels else list(channels)
    if channels is not None and not (
        isinstance(channels, list | tuple) and all(isinstance(name, str) for name in channels)
    ):
        raise InputError('channels is no list of names. Give one such as ["A", "E", "T"].')
    if path.suffix.lower() == ".toml" or holds_fit(path):
        if (channels, units, asd, scale) != (None, None, None, 1.0):
            raise InputError(f"{path} is no table, so no option applies. Give only its path.")
        return load_fit(path) if holds_fit(path) else NoiseModel.from_toml(path)
    reader = read_hdf5 if is_hdf5(path) else read_npz if is_zipfile(path) else None
    with prefixed(path):
        if reader and channels is not None:
            raise InputError("it names its own channels. Leave out channels.")
        found = in_power(checked(reader(path) if reader else read_text(path, channels)), units, asd)
    table = NoiseTable(str(path), replace(found, values=scale * found.values))
    for note in table.notes:
        _LOGGER.info("%s: %s", path, note)
    return table


def named_reference(name: str, tilt: bool) -> Any:
    """Return a preset, the model of a TOML file or of raw measurements, or else an estimate."""
    return load_noise(name) if is_table(name) or holds_fit(Path(name)) else named_model(name, tilt)


def named_estimates(names: Sequence[str], **reading: Any) -> list[Any]:
    """Return the same for a command's arguments. The options of `reading` are for its tables."""
    reading = {name: value for name, value in reading.items() if value is not None}
    if reading and not any(map(is_table, names)):
        raise InputError(
            f"--{next(iter(reading))} is for a table, and there is none. Leave it out."
        )
    return [load_noise(n, **reading) if is_table(n) else named_reference(n, True) for n in names]


def is_table(name: str) -> bool:
    """Say whether it names a file that is neither a model nor a fit."""
    check_preset_or_file(name, PRESETS)
    return not (name in PRESETS or _is_model(Path(name)) or holds_fit(Path(name)))


def _is_model(path: Path) -> bool:
    if is_hdf5(path):
        with open_hdf5(path) as file:
            return "mprs" in file
    if path.suffix.lower() in (".csv", ".dat") or is_zipfile(path):
        return False
    with path.open("rb") as file:  # a model's file may have any name
        lines = file.read(4096).splitlines()
    is_text = not any(b"\0" in line for line in lines)
    assigns = any(b"=" in line.partition(b"#")[0] for line in lines)
    return path.suffix.lower() == ".toml" or (is_text and assigns)
