"""Atomic writes, and reads that give a useful message when they fail."""

import codecs
import os
import secrets
import tomllib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lisanoise_psd._errors import InputError, one_line

_MAX_TOML_BYTES = 2**20
_LISTED = 10


def check_writable(path: Path) -> Path:
    """Refuse a path at which no file can be written; return its nearest existing folder."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise InputError(f"{path}: {folder} is a file, not a folder. Choose another path.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"{path}: {folder} is not writable. Choose another folder.")
    return folder


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` only if the body finishes."""
    check_writable(path)
    target = path.resolve()
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it ({_reason(error)}). Free some space or choose another path."
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    """Write `content` to `path` atomically."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    """Create an HDF5 file."""
    # Through a Python file, a full disk is an ordinary OSError; HDF5's own driver can crash.
    with path.open("wb+") as raw, h5py.File(raw, "w") as file:
        yield file


def check_readable(path: Path) -> None:
    """Refuse a path that is not a file."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not path.exists():
        raise InputError(f"{path}: no such file. Check the path.")


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open an HDF5 file to read it."""
    check_readable(path)
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, RuntimeError, KeyError) as error:  # h5py raises all three on damaged files
        raise InputError(
            f"{path}: cannot read it as HDF5 ({_reason(error)}). "
            "Check that it is the right file and that it is whole."
        ) from error


def dataset(group: h5py.Group, name: str, remedy: str) -> h5py.Dataset:
    """The dataset of that name, which must have rows."""
    found = group.get(name)
    if not isinstance(found, h5py.Dataset) or not found.shape:
        raise InputError(f"there is no dataset {name} (found {listing(group)}). {remedy}")
    return found


def attribute(node: h5py.HLObject, name: str, default: Any = None) -> Any:
    """An attribute as a Python value, even if it is stored as an array of one or as bytes."""
    value = np.squeeze(node.attrs.get(name, default))
    value = value.item() if value.ndim == 0 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def listing(names: Iterable[str]) -> str:
    """The first few names, for a message."""
    first = [repr(name[:40]) for name in islice(names, _LISTED + 1)]
    return ", ".join(first[:_LISTED] + ["..."] * (len(first) > _LISTED)) or "nothing"


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file, however Unix and Windows editors save it."""
    check_readable(path)
    try:
        if path.stat().st_size > _MAX_TOML_BYTES:
            raise InputError(f"{path} is too large to be a settings file. Give a TOML file.")
        content = path.read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        # Keys and values are ASCII, so a legacy code page can only affect comments.
        text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        values = tomllib.loads("\n".join(text.splitlines()))
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({_reason(error)}). Check the file.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {one_line(error)}. Write lines of the form `key = value`."
        ) from None
    return values


def check_preset_or_file(name: str, presets: Collection[str]) -> None:
    """Refuse a `name` that is neither."""
    if name not in presets and not Path(name).is_file():
        raise InputError(
            f"{name!r} is neither a preset nor a file. Give {', '.join(presets)} or a TOML file."
        )


def _reason(error: Exception) -> str:
    return (
        os.strerror(error.errno) if isinstance(error, OSError) and error.errno else one_line(error)
    )
