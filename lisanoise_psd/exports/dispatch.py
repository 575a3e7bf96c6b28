"""What every export shares: choosing the writer, and never destroying a file."""

import inspect
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from lisanoise_psd._errors import InputError, check_choice
from lisanoise_psd._files import atomic_path, check_writable, open_hdf5
from lisanoise_psd._plugins import Registry
from lisanoise_psd.exports import (
    glass_psd_writer,
    hdf5_writer,
    mojito_writer,
    noise_model_writer,
    npz_writers,
    pixel_writers,
    text_writers,
)
from lisanoise_psd.results.identity import is_fit
from lisanoise_psd.results.state import FitState

_LOGGER = logging.getLogger(__name__)
EXPORTERS = Registry(
    "exporters",
    {
        "mojito": mojito_writer.write,
        "lisatools": npz_writers.write_lisatools,
        "enchilada": npz_writers.write_enchilada,
        "glass-psd": glass_psd_writer.write,
        "glass": text_writers.write_glass,
        "hdf5": hdf5_writer.write,
        "csv": text_writers.write_csv,
        "noise-model": noise_model_writer.write,
        **pixel_writers.WRITERS,
    },
)
_BY_SUFFIX = {
    ".csv": "csv",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".dat": "glass",
    ".toml": "noise-model",
}
_WHOLE_INSTRUMENT = "mojito", "glass-psd", "noise-model"  # they hold no smaller component
_INVERTED = "lisatools", "enchilada", "lisatools-wdm", "enchilada-wdm"  # by their consumers
_FLAGS = {"f": "f (--f-min, --f-max, --points)", "t": "t (--time)"}  # where the names differ
_DATA = ("tdis", "X2", "X1", "obs", "processed", "H5LISA", "mprs")  # names that mark a data file


def export(
    fit: FitState,
    public: object,
    path: Path,
    kind: str | None,
    overwrite: bool,
    options: dict[str, Any],
) -> None:
    """Write `fit` atomically. A plug-in's writer gets the `public` object that stands for it."""
    kind = kind or _BY_SUFFIX.get(path.suffix.lower())
    if kind is None:
        raise InputError(
            f"{path}: its name does not say which format to write. "
            f"Give --format (format=) as one of {', '.join(EXPORTERS.names)}."
        )
    write = EXPORTERS.chosen(kind, "format")
    check_choice("overwrite", overwrite, (True, False))
    component = options.get("component")
    # The pixels' writers need the whole noise beside a component.
    if kind in EXPORTERS.built_in and kind not in pixel_writers.WRITERS:
        fit = fit.of(options.pop("component", None))
        if kind in _WHOLE_INSTRUMENT and fit.component not in (None, "instrument"):
            raise InputError(
                f'The format {kind} holds the whole noise or the "instrument", but not '
                f'"{fit.component}" alone. Use hdf5 or csv.'
            )
    parameters = list(inspect.signature(write).parameters.values())[2:]
    unknown = sorted(set(options) - {parameter.name for parameter in parameters})
    extra = ", ".join(_FLAGS.get(name, name) for name in unknown)
    if extra and not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        raise InputError(f"The format {kind} has no room for {extra}. Leave that out.")
    check_writable(path)
    if path.exists():
        if _holds_input(path, [fit.observation.path, *fit.observation.files]):
            raise InputError(
                f"{path} holds data or a fit, which no export replaces. Choose another name."
            )
        if not overwrite:
            raise InputError(
                f"{path} exists. Choose another name, or pass --overwrite (overwrite=True)."
            )
    with atomic_path(path) as scratch:
        write(fit if kind in EXPORTERS.built_in else public, scratch, **options)
    if kind in _INVERTED and component not in (None, "instrument"):
        _LOGGER.warning('"%s" has no inverse. Add it to other noise before use.', component)


def _holds_input(path: Path, sources: list[str | None]) -> bool:
    if any(source and Path(source).exists() and path.samefile(source) for source in sources):
        return True
    if path.is_file() and h5py.is_hdf5(path):
        with suppress(InputError), open_hdf5(path) as file:
            return is_fit(file) or any(name in file for name in _DATA)
    return False
