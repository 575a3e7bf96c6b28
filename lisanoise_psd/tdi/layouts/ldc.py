"""The LISA Data Challenges: Sangria, Spritz and Radler, all in fractional frequency."""

from pathlib import Path
from typing import Any

import h5py

from lisanoise_psd.tdi.layouts import hdf5_columns
from lisanoise_psd.tdi.layouts.found_table import Table

_RADLER = "H5LISA/PreProcess/TDIdata"
_SPRITZ_CUTOFF = 0.05  # Hz, at its published sampling of 5 s


@hdf5_columns.loader
def load(path: Path, file: h5py.File, options: dict[str, Any]) -> Table | None:
    """Sangria and Spritz look alike, so their generation is a guess that the nulls can overrule."""
    default = next((name for name in (_RADLER, "obs/tdi", "clean/tdi") if name in file), None)
    if default is None:
        return None
    node = hdf5_columns.node_at(file, options.get("group", default))
    if isinstance(node, h5py.Group) and "tdi" in node:
        node = node["tdi"]
    spritz = "clean/tdi" in file or "sampling_frequency" in node.attrs
    name = "Radler" if default == _RADLER else "Spritz" if spritz else "Sangria"
    table = hdf5_columns.table_at(path, node, f"LDC {name}", options.get("channels"))
    table.units, table.basis = (
        "fractional",
        table.basis or ("XYZ" if len(table.names) == 3 else None),
    )
    table.generation, table.generation_guessed = 2 if name == "Spritz" else 1.5, True
    if "clean/tdi" in file and table.dt == 5:
        table.passband = 0.0, _SPRITZ_CUTOFF
        table.notes.append(f"Spritz is low-passed from {_SPRITZ_CUTOFF:g} Hz, where the band ends")
    return table
