"""A filled record as a file, in which the made-up samples are flagged."""

from pathlib import Path

import h5py
import numpy as np

from lisanoise_psd._files import atomic_path, new_hdf5, open_hdf5
from lisanoise_psd.filling.filled_record import Filling
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.layouts import hdf5_columns, mojito, plain_hdf5
from lisanoise_psd.tdi.orbits import extended


def is_filled(path: Path) -> bool:
    """Say whether `write_filled` wrote it."""
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with open_hdf5(path) as file:
        return "filled_flag" in file.attrs


def write_filled(path: Path, state: FitState, filling: Filling) -> None:
    """Atomically, in Hz. Mojito's layout needs TDI 2 and its arms; the paper's serves otherwise."""
    seen, own, size = state.observation, filling.intake.channels, filling.n_samples
    mixing, geometry = own.mixing(own.asked(units="Hz")), state.geometry
    same = np.array_equal(mixing, np.eye(len(mixing)))
    chunks = (chunk if same else chunk @ mixing.T for chunk in filling.chunks())
    generation = geometry.generation if geometry else 2
    with atomic_path(path) as scratch, new_hdf5(scratch) as file:
        file.attrs.update(laser_frequency=own.laser_frequency, filled_flag=hdf5_columns.FILLED_FLAG)
        if geometry and generation == 2 and geometry.source != "nominal":
            orbits = geometry.orbits and extended(geometry.orbits, seen.t0, seen.time(size))
            mojito.write(file, chunks, size, seen.dt, orbits or geometry.arms, seen.t0, own.size)
            flags = file["tdis/tdi_flags"]
        else:
            plain_hdf5.write(file, chunks, size, seen.dt, generation, seen.t0, own.size)
            flags = file.create_dataset("flags", (size,), np.uint8)
        for start, stop in filling.filled.tolist():
            flags[start:stop] = hdf5_columns.FILLED_FLAG
