"""Start quickly: keep the compiled sampler between runs, and spare the garbage collector."""

import gc
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lisanoise_psd.inference.program_store import FOLDER, is_private, prune

_VARIABLE = "JAX_COMPILATION_CACHE_DIR"


def use_cache() -> None:
    """Point JAX, which is not loaded yet, at the user's cache, unless the user has done so."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    if _VARIABLE not in os.environ:
        with suppress(OSError, RuntimeError):  # a home that is missing or read-only only costs time
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            # By host, as a cluster's machines share a home but not an instruction set.
            folder = home / "lisanoise-psd" / f"jax-{platform.node()}"
            hosts = [host for host in folder.parent.glob("jax-*") if not host.is_symlink()]
            prune([*hosts, *(host / FOLDER for host in hosts)])  # JAX sets no limit on its files
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK) and (os.name == "nt" or is_private(folder.stat())):
                os.environ[_VARIABLE] = str(folder)


@contextmanager
def importing() -> Iterator[None]:
    """Collect nothing while the body imports, and never search what it has made."""
    was_enabled, n_modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > n_modules:
            gc.freeze()
        if was_enabled:
            gc.enable()
