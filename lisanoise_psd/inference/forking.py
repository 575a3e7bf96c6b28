"""JAX's threads do not survive a fork, and a child that uses it waits for them for ever."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from lisanoise_psd._errors import InputError

_FORKED_WITHOUT_EXEC = 0x40  # among Linux's process flags
_inherited = False


def check_jax_is_usable() -> None:
    """Refuse to go on in a process that was forked after anyone had started JAX."""
    if _inherited or (_jax_has_started() and _lost_its_threads()):
        raise InputError(
            "This process was forked after JAX had started, so NUTS and SVI would hang in it. "
            'Start workers with multiprocessing.get_context("spawn"), or fit with engine="laplace".'
        )


def _jax_has_started() -> bool:
    # Not `backends_are_initialized`, whose lock another thread may have held at the fork.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _lost_its_threads() -> bool:
    """Finds, on Linux, a fork that came before this module was imported."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except OSError:
        return False
    if not flags & _FORKED_WITHOUT_EXEC:
        return False
    for thread in Path("/proc/self/task").iterdir():
        with suppress(OSError):  # it has just ended
            if b"XLA" in (thread / "comm").read_bytes():
                return False
    return True


def _after_fork() -> None:
    global _inherited
    _inherited = _jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
