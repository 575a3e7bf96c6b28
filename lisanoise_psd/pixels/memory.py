"""Refuse a grid that the machine cannot hold, before any of it is made."""

import os
from contextlib import suppress
from pathlib import Path

from lisanoise_psd._errors import InputError
from lisanoise_psd.pixels.tiling import Tiling

_SHARE = 0.5  # of the memory: the caller has the data and its transform to hold too
_ASSUMED = 2**34  # bytes, where the system does not say
_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check_room(tiling: Tiling, pixel_bytes: int) -> None:
    """For an array with so many bytes in each pixel."""
    (n_times, n_layers), room = tiling.shape, _SHARE * _memory()
    needed = n_times * n_layers * pixel_bytes
    if needed > room:
        rows = max(int(room / 2 / (n_layers * pixel_bytes)), 1)
        raise InputError(
            f"{n_times:,} times by {n_layers:,} layers would take {needed / 1e9:,.1f} GB, and "
            f"there is room for {room / 1e9:,.1f} GB. Ask for slices, such as "
            f"times=slice(0, {rows}) (--times 0:{rows}), or for fewer layers (layers=, --layers)."
        )


def _memory() -> int:
    """In bytes: the machine's, or its container's."""
    total = _ASSUMED
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in _LIMITS:
        with suppress(ValueError, OSError):
            total = min(total, int(Path(name).read_text("ascii")))
    return total
