"""The layout of the paper's noise4a and noise5a files.

HDF5, with datasets `t`, `X2`, `Y2` and `Z2` in Hz, and root attributes `t0`, `dt` and `size`.
An attribute `laser_frequency` is optional. TDI 1.5 has `X1`, `Y1` and `Z1` instead.
"""

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, check_number
from lisanoise_psd._files import atomic_path, open_hdf5
from lisanoise_psd.tdi.conventions import LASER_FREQUENCY, Units
from lisanoise_psd.tdi.record import TDI, Origin, StoredSamples

_CHANNELS = {2: ("X2", "Y2", "Z2"), 1.5: ("X1", "Y1", "Z1")}
_TIME_CHUNK = 2**20  # samples
_TIME_TOLERANCE = 0.01  # of dt


class _Datasets(StoredSamples):
    def __init__(self, path: Path, channels: tuple[str, ...], size: int) -> None:
        self.origin = Origin(str(path), channels)
        self._path = path.absolute()
        self._size = size
        self._stamp = self._current_stamp()

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, stretch: slice) -> Float[np.ndarray, "n 3"]:
        with open_hdf5(self._path) as file:
            if self._current_stamp() != self._stamp:
                raise InputError(
                    f"{self.origin.name} has changed since it was loaded. Load it again."
                )
            return np.array([file[name][stretch] for name in self.origin.channels]).T

    def _current_stamp(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns


def load_tdi(
    path: str | PathLike[str],
    *,
    arms: float | Sequence[float] | dict[str, float] | None = None,
    units: Units | None = None,
) -> TDI:
    """Open a TDI file. Its samples are read only when they are needed.

    Args:
        path: an HDF5 file in the layout of the paper's data.
        arms: light travel times in seconds, one or six. If left out, a fit finds them.
        units: "fractional", if the file is not in Hz as the layout says.
    """
    path = Path(path)
    with open_hdf5(path) as file:
        generation = max(_CHANNELS, key=lambda g: sum(name in file for name in _CHANNELS[g]))
        channels = _CHANNELS[generation]
        size = _common_length(path, file, [*channels, *(["t"] if "t" in file else [])])
        t0, dt = _sampling(path, file, size)
        laser = _attribute(file, "laser_frequency", LASER_FREQUENCY)
    return TDI(
        _Datasets(path, channels, size),
        dt,
        units or "Hz",
        arms=arms,
        generation=generation,
        t0=t0,
        laser_frequency=check_number(f"{path}: laser_frequency", laser, 0, exclusive=True),
    )


def write_tdi(
    path: Path,
    chunks: Iterable[Float[np.ndarray, "n 3"]],
    size: int,
    dt: float,
    generation: float,
    **attributes: str | float,
) -> None:
    """Write `size` samples of X, Y and Z in Hz, which arrive in `chunks`, starting at t = 0."""
    # Through a Python file, a full disk is an ordinary OSError; HDF5's own driver can crash.
    with atomic_path(path) as scratch, scratch.open("wb+") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(t0=0.0, dt=dt, size=size, **attributes)
        datasets = [file.create_dataset(n, (size,), float) for n in ("t", *_CHANNELS[generation])]
        start = 0
        for chunk in chunks:
            stop = start + len(chunk)
            for dataset, values in zip(
                datasets, [dt * np.arange(start, stop), *chunk.T], strict=True
            ):
                dataset[start:stop] = values
            start = stop


def _common_length(path: Path, file: h5py.File, names: list[str]) -> int:
    for name in names:
        dataset = file.get(name)
        if not isinstance(dataset, h5py.Dataset):
            found = ", ".join(map(repr, list(file)[:8])) or "nothing"
            raise InputError(
                f"{path}: there is no dataset {name} (found {found}). "
                "Give a file with X2, Y2 and Z2, or with X1, Y1 and Z1."
            )
        if dataset.ndim != 1 or dataset.dtype.kind not in "fiu":
            raise InputError(
                f"{path}: {name} has shape {dataset.shape} and type {dataset.dtype}. "
                "Store it as one row of real numbers."
            )
        if len(dataset) != len(file[names[0]]):
            raise InputError(
                f"{path}: {name} has {len(dataset):,} samples but {names[0]} has "
                f"{len(file[names[0]]):,}. Cut the channels to the same length."
            )
    return len(file[names[0]])


def _sampling(path: Path, file: h5py.File, size: int) -> tuple[float, float]:
    """`t0` and `dt` in seconds. The time column, where there is one, must agree with `dt`."""
    times = file["t"] if "t" in file and size > 1 else None
    if times is None and "dt" not in file.attrs:
        raise InputError(f"{path}: the sampling is unknown. Add a dataset t or an attribute dt.")
    mean_step = None if times is None else (float(times[-1]) - float(times[0])) / (size - 1)
    dt = check_number(f"{path}: dt", _attribute(file, "dt", mean_step), 0, exclusive=True)
    if times is None:
        return check_number(f"{path}: t0", _attribute(file, "t0", 0.0)), dt
    for start in range(0, size - 1, _TIME_CHUNK):
        chunk = times[start : start + _TIME_CHUNK + 1]
        steps = np.diff(chunk.astype(float))
        rounding = np.spacing(np.abs(chunk[[0, -1]]).max()) if chunk.dtype.kind == "f" else 0
        uneven = np.flatnonzero(~(np.abs(steps - dt) <= _TIME_TOLERANCE * dt + rounding))
        if len(uneven):
            raise InputError(
                f"{path}: t steps by {steps[uneven[0]]:g} s after sample {start + uneven[0]:,}, "
                f"but dt is {dt:g} s. Gaps are not handled: give an evenly sampled stretch."
            )
    return float(times[0]), dt


def _attribute(file: h5py.File, name: str, default: float | None) -> object:
    value = np.squeeze(file.attrs.get(name, default))
    return value.item() if value.ndim == 0 else value
