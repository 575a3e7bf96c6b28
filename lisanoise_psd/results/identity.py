"""How to know a saved fit, and where one may be written."""

from contextlib import suppress
from pathlib import Path

import h5py

from lisanoise_psd._errors import InputError
from lisanoise_psd._files import check_writable, open_hdf5

FORMAT = "lisanoise-psd fit"
FORMAT_VERSION = 10


def check_replaceable(path: Path, suffix: str = ".nc") -> None:
    """Refuse to write where that is impossible, or would destroy a file of another kind."""
    check_writable(path)
    if not path.is_file() or not path.stat().st_size:
        return
    ours = path.suffix.lower() == suffix
    if h5py.is_hdf5(path):
        with suppress(InputError), open_hdf5(path) as file:  # if it is damaged, the name decides
            ours = is_fit(file)
    if not ours:
        raise InputError(f"{path} holds other data, not an earlier result. Choose another name.")


def is_fit(file: h5py.File) -> bool:
    """Whether the file says that it is a saved fit."""
    label = file.attrs.get("format")
    return isinstance(label, str | bytes) and label in (FORMAT, FORMAT.encode())


def holds_fit(path: Path) -> bool:
    """Whether the file at `path` is a saved fit."""
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with open_hdf5(path) as file:
        return is_fit(file)
