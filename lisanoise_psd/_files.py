"""Atomic writes, and reads that give a useful message when they fail."""

import codecs
import hashlib
import os
import re
import secrets
import shutil
import socket
import sys
import time
import tomllib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from lisanoise_psd._amounts import DAY
from lisanoise_psd._errors import InputError, one_line

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_SCRATCH = re.compile(r"(\.[0-9a-f]{12}\.partial)(\.lock)?")
_ABANDONED = 7 * DAY  # s without a write, where a free lock proves nothing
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


def file_checksum(path: Path) -> str:
    """Return the SHA-256 of a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` only if the body finishes."""
    check_writable(path)
    target = path.resolve()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with scratch_path(target.parent) as scratch:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it ({_reason(error)}). Free some space or choose another path."
        ) from error


@contextmanager
def scratch_path(folder: Path) -> Iterator[Path]:
    """Yield a hidden name for a file or a folder, which is removed afterwards.

    If this process is killed first, a later call for the same `folder` removes it.
    """
    _clear_abandoned(folder)
    scratch = folder / f".{secrets.token_hex(6)}.partial"
    try:
        # The lock has a file of its own, as HDF5 locks the files that it writes.
        with _lock_of(scratch).open("xb", buffering=0) as lock:
            with suppress(OSError):
                _take(lock)
                lock.write(_machine())  # only now, so that a signed lock is held or abandoned
            yield scratch
    finally:
        _remove(scratch)


def _clear_abandoned(folder: Path) -> None:
    """Remove what dead writers left. Any doubt, or any error, leaves it there."""
    with suppress(OSError), os.scandir(folder) as entries:
        for name in {found[1] for entry in entries if (found := _SCRATCH.fullmatch(entry.name))}:
            with suppress(OSError):
                if _is_abandoned(folder / name):
                    _remove(folder / name)


def _is_abandoned(scratch: Path) -> bool:
    """A dead writer's lock is free. Other hosts may not share locks, so their files must age."""
    lock = _lock_of(scratch)
    written = [path.stat().st_mtime for path in (scratch, lock) if path.exists()]
    is_old = time.time() - max(written, default=np.inf) > _ABANDONED
    if not lock.is_file():  # earlier releases took no lock
        return is_old and scratch.is_file() and not scratch.is_symlink()
    with lock.open("rb+") as file:
        is_local = file.read(len(_machine()) + 1) == _machine()
        if not (is_local or is_old):
            return False
        try:
            _take(file)
        except OSError as error:  # held, or a file system without locks
            return is_old and not isinstance(error, BlockingIOError)
    return True


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for the lock at `path`, and hold it. The system frees that of a killed process."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as lock:
        if sys.platform == "win32":
            msvcrt.locking(lock.fileno(), msvcrt.LK_LOCK, 1)  # which gives up after ten seconds
        else:
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _take(lock: BinaryIO) -> None:
    """Lock a file until it is closed, or raise OSError."""
    if sys.platform == "win32":
        raise OSError("no flock")
    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _machine() -> bytes:
    """Names the running kernel, since containers on different hosts can share a host name."""
    boot = b""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    return f"lisanoise-psd on {socket.gethostname()} ".encode() + boot


def _lock_of(scratch: Path) -> Path:
    return scratch.with_name(f"{scratch.name}.lock")


def _remove(scratch: Path) -> None:
    if scratch.is_dir():
        shutil.rmtree(scratch)
    scratch.unlink(missing_ok=True)
    _lock_of(scratch).unlink(missing_ok=True)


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
