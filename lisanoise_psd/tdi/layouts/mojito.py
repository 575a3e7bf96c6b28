"""Mojito L1: TDI 2 in Hz under `tdis`, with flags, and light travel times under `ltts`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, check_number, prefixed
from lisanoise_psd._files import attribute, dataset
from lisanoise_psd.tdi.conventions import LINKS, XYZ_TO_AET
from lisanoise_psd.tdi.layouts import hdf5_columns
from lisanoise_psd.tdi.layouts.found_table import Table
from lisanoise_psd.tdi.orbits import SPACING, Orbits, arms_or_orbits, thinned

_XYZ, _AET = ("X2", "Y2", "Z2"), ("A2", "E2", "T2")


@hdf5_columns.loader
def load(path: Path, file: h5py.File, options: dict[str, Any]) -> Table | None:
    """The package's writer fills what it is not given with zeros, so zeros stand for nothing."""
    group = file.get("tdis")
    if not isinstance(group, h5py.Group) or options.get("group", "tdis").strip("/") != "tdis":
        return None
    wanted = options.get("channels")
    if not wanted and not _holds_data(group, _XYZ[0]) and _holds_data(group, _AET[0]):
        wanted = _AET if _holds_data(group, _AET[2]) else _AET[:2]
    table = hdf5_columns.table_at(path, group, "Mojito L1", wanted)
    table.units = "Hz"
    declared = "sampling" in group and attribute(group["sampling"], "size")
    if declared and check_number("tdis/sampling's size", declared) != len(table.samples):
        raise InputError(
            f"tdis/sampling gives {declared:,} samples, but {table.names[0]} has "
            f"{len(table.samples):,}. Check that the file is whole."
        )
    if "arms" not in options and "ltts" in file:
        with prefixed("ltts"):
            table.arms = _light_travel_times(file["ltts"])
    return table


def write(
    file: h5py.File,
    chunks: Iterable[Float[np.ndarray, "n p"]],
    size: int,
    dt: float,
    arms: tuple[float, ...] | Orbits,
    t0: float = 0.0,
    n_channels: int = 3,
) -> None:
    """Write `size` samples of TDI 2 in Hz, from `chunks` of X, Y and Z, or of A and E."""
    file.attrs.update(pipeline_name="lisanoise-psd", lolipops_version="none")
    tdis, ltts = file.create_group("tdis"), file.create_group("ltts")
    write_sampling(tdis, t0, dt, size)
    tdis.create_dataset("tdi_flags", (size,), int)
    datasets = [tdis.create_dataset(name, (size,), float) for name in _XYZ + _AET]
    if n_channels == len(_XYZ):
        hdf5_columns.fill(datasets, chunks, lambda _, chunk: [*chunk.T, *XYZ_TO_AET @ chunk.T])
    else:
        hdf5_columns.fill(datasets[len(_XYZ) :][:n_channels], chunks, lambda _, chunk: [*chunk.T])

    times, step = np.linspace(t0, t0 + size * dt, int(size * dt / SPACING) + 2, retstep=True)
    values = arms.at(times) if isinstance(arms, Orbits) else np.tile(arms, (len(times), 1))
    write_sampling(ltts, t0, float(step), len(times))
    for link, series in zip(LINKS, values.T, strict=True):
        ltts[f"ltt_{link}"], ltts[f"ltt_derivative_{link}"] = series, np.gradient(series, step)


def write_sampling(group: h5py.Group, t0: float, dt: float, size: int) -> None:
    """Give `group` its subgroup `sampling`."""
    attributes = {"t0": t0, "dt": dt, "size": size, "fs": 1 / dt, "duration": size * dt}
    group.create_group("sampling").attrs.update(attributes)


def _holds_data(group: h5py.Group, name: str) -> bool:
    values = group.get(name)
    if (
        not isinstance(values, h5py.Dataset)
        or not values.shape
        or not hdf5_columns.is_written(values)
    ):
        return False
    return bool(np.any(values[:: len(values) // 16 + 1]))


def _light_travel_times(group: h5py.Group) -> tuple[float, ...] | Orbits | None:
    if not any(name.startswith("ltt_") for name in group):
        return None
    series = [
        dataset(group, f"ltt_{link}", "Mend the file, or use --arms nulls.") for link in LINKS
    ]
    if not any(map(hdf5_columns.is_written, series)):
        return None
    dt, t0 = hdf5_columns.sampling([group.get("sampling")])
    dt = check_number("dt", dt, 0, exclusive=True)
    rows = thinned(min(map(len, series)), dt)
    values = np.column_stack([values[rows] for values in series])
    return arms_or_orbits(check_number("t0", t0) + dt * rows, values)
