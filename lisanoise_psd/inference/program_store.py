"""A private folder of compiled programs. Whatever goes wrong with it costs only time."""

import hashlib
import os
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

_MAX_BYTES = 2**28  # over a hundred programs
_IDLE = 86_400.0  # seconds, after which an empty folder is not about to be filled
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
    with suppress(OSError), entry.open("rb") as file:
        if is_private(os.fstat(file.fileno())):
            digest, content = file.read(_DIGEST_BYTES), file.read()
            if digest == _checksum(entry, content):
                with suppress(OSError):
                    os.utime(entry)  # for `prune`
                return content
    return None


def keep(entry: Path, content: bytes) -> None:
    """Atomically, as other processes may be reading."""
    with suppress(OSError):
        descriptor, name = tempfile.mkstemp(dir=entry.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(entry, content) + content)
            Path(name).replace(entry)
        finally:
            Path(name).unlink(missing_ok=True)
    prune(entry.parent)


def prune(folder: Path) -> None:
    """Remove the files that were used longest ago, until the rest are within the limit."""
    files = []
    for parent, folders, names in os.walk(folder, topdown=False):
        for path in (Path(parent, name) for name in names):
            with suppress(OSError):
                status = path.lstat()
                files.append((max(status.st_atime, status.st_mtime), status.st_size, path))
        for path in (Path(parent, name) for name in folders):
            with suppress(OSError):
                if time.time() - path.lstat().st_mtime > _IDLE:
                    path.rmdir()  # only if it is empty
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > _MAX_BYTES:
            with suppress(OSError):
                path.unlink()


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can write there. Loading a program runs what its file says."""
    return hasattr(os, "getuid") and status.st_uid == os.getuid() and not status.st_mode & 0o022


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
