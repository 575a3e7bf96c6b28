"""A private folder of compiled programs. Whatever goes wrong with it costs only time."""

import hashlib
import os
import re
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

FOLDER = "lisanoise-psd-programs"  # inside JAX's cache
_MAX_BYTES = 2**28  # over a hundred programs
_DIGEST = "[0-9a-f]{64}"
# A program, one whose writer was killed, and what JAX compiles for us.
_NAMES = re.compile(rf"{_DIGEST}(\.\w+\.partial)?|jit_.*-{_DIGEST}-cache")
_DIGEST_BYTES = hashlib.sha256().digest_size
_PACKAGE = Path(__file__).parents[1]
_IMPORTED = time.time()


def entry_for(folder: Path, description: str) -> Path | None:
    """The file for what this package's source makes of `description`, if one can be trusted."""
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if is_private(folder.stat()) and (source := _source_digest()):
            return folder / hashlib.sha256(source + description.encode()).hexdigest()
    return None


def fetch(entry: Path) -> bytes | None:
    """What was kept, if it is whole and nobody else could have written it."""
    if (content := _content(entry)) is not None:
        with suppress(OSError):
            os.utime(entry)  # for `prune`
    return content


def keep(entry: Path, content: bytes) -> None:
    """Atomically, as other processes may be reading."""
    with suppress(OSError):
        descriptor, name = tempfile.mkstemp(".partial", f"{entry.name}.", entry.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(entry, content) + content)
            Path(name).replace(entry)
        finally:
            Path(name).unlink(missing_ok=True)
    prune([entry.parent])


def prune(folders: Iterable[Path]) -> None:
    """Remove our files that were used longest ago, until the rest are within the limit.

    Only files that lie directly in the `folders` are looked at. Any other file is the user's: it
    neither counts towards the limit nor goes.
    """
    files = []
    for folder in folders:
        with suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                if _NAMES.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                    status = entry.stat()
                    files.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    if sum(size for _, size, _ in files) <= _MAX_BYTES:
        return  # without reading any
    total = 0
    for _, size, entry in sorted(files, key=lambda file: -file[0]):
        path = Path(entry)
        # Other tools name files by a bare digest too, so ours must show their checksum.
        if re.fullmatch(_DIGEST, path.name) and _content(path) is None:
            continue
        total += size
        if total > _MAX_BYTES:
            with suppress(OSError):
                path.unlink()


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can write there. Loading a program runs what its file says."""
    return hasattr(os, "getuid") and status.st_uid == os.getuid() and not status.st_mode & 0o022


def _content(entry: Path) -> bytes | None:
    """What `keep` wrote there; None for any other file."""
    with suppress(OSError), entry.open("rb") as file:
        status = os.fstat(file.fileno())
        if is_private(status) and status.st_size <= _MAX_BYTES:
            digest, content = file.read(_DIGEST_BYTES), file.read()
            if digest == _checksum(entry, content):
                return content
    return None


def _checksum(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


@cache
def _source_digest() -> bytes | None:
    """None if the files may not be the code that is running, as after an upgrade beneath it."""
    digest, paths = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    for path in paths:
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    changed = max((path.stat().st_ctime for path in paths), default=_IMPORTED)
    return digest.digest() if changed < _IMPORTED else None
