"""The layout of the paper's noise4a and noise5a files, and any other HDF5 with named channels.

The paper's has datasets `t`, `X2`, `Y2` and `Z2` in Hz, and root attributes `t0`, `dt` and `size`.
An attribute `laser_frequency` is optional. TDI 1.5 has `X1`, `Y1` and `Z1` instead.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd._files import attribute, listing
from lisanoise_psd.tdi.layouts import column_names, hdf5_columns
from lisanoise_psd.tdi.layouts.found_table import Table


@hdf5_columns.loader
def load(path: Path, file: h5py.File, options: dict[str, Any]) -> Table:
    """The last resort for an HDF5 file, which therefore says what it found if it fails."""
    if str(attribute(file, "format")).startswith("lisanoise-psd"):
        raise InputError("it holds a result of lisanoise-psd, and no TDI data. Give the data file.")
    named = options.keys() & {"group", "channels"}
    node = hdf5_columns.node_at(file, options.get("group", "/")) if named else _with_channels(file)
    table = hdf5_columns.table_at(path, node, "HDF5", options.get("channels"))
    if node.name != "/" and not named:
        table.notes.append(f"the channels are those in {node.name}")
    if node.name == "/" and table.generation and table.basis == "XYZ":
        table.layout, table.usual_units = "paper", "Hz"
    return table


def _with_channels(file: h5py.File) -> h5py.Group | h5py.Dataset:
    """The root or else the one group or compound dataset in it that has named channels."""
    names = hdf5_columns.series_in(file)
    nodes = {name: file.get(name) for name in file}
    counts = {name: column_names.count_channels(_members(node)) for name, node in nodes.items()}
    most = max([2, *counts.values()])  # three channels anywhere go before two
    if column_names.count_channels(names) >= most:
        return file
    found = {name: node for name, node in nodes.items() if counts[name] == most}
    if set(map(column_names.plain, found)) == {"xyz", "aet"}:  # the same data twice
        found = {name: node for name, node in found.items() if column_names.plain(name) == "xyz"}
    if len(found) > 1:
        raise InputError(f"{listing(found)} all hold channels. Choose one with --group.")
    if found:
        return found.popitem()[1]
    if not any(column_names.is_known(name) and not column_names.is_time(name) for name in names):
        raise InputError(
            f"its layout is unknown (found {hdf5_columns.contents(file)}). Name the group or "
            "dataset with --group, and the channels with --channels."
        )
    return file


def _members(node: h5py.HLObject | None) -> list[str]:
    if isinstance(node, h5py.Dataset):
        return list(node.dtype.names or ())
    return hdf5_columns.series_in(node) if isinstance(node, h5py.Group) else []


def write(
    file: h5py.File,
    chunks: Iterable[Float[np.ndarray, "n p"]],
    size: int,
    dt: float,
    generation: float,
    t0: float = 0.0,
    n_channels: int = 3,
) -> None:
    """Write `size` samples in Hz, which arrive in `chunks` of X, Y and Z, or of A and E."""
    file.attrs.update(t0=t0, dt=dt, size=size)
    names = ["t", *(f"{channel}{int(generation)}" for channel in ("AE", "XYZ")[n_channels - 2])]
    datasets = [file.create_dataset(name, (size,), float) for name in names]
    hdf5_columns.fill(
        datasets,
        chunks,
        lambda start, chunk: [t0 + dt * np.arange(start, start + len(chunk)), *chunk.T],
    )
