"""Read HDF5 datasets that lie whole in their file, without h5py, which serves one thread only."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Shaped


@dataclass(frozen=True)
class Contiguous:
    """Datasets of one type, with a number in each row."""

    path: Path
    offsets: tuple[int, ...]  # bytes from the start of the file
    dtype: np.dtype

    def read(self, start: int, stop: int) -> Shaped[np.ndarray, "k n"]:
        """The rows from `start` up to `stop` of each."""
        values = np.empty((len(self.offsets), stop - start), self.dtype)
        with self.path.open("rb") as file:
            for row, offset in zip(values, self.offsets, strict=True):
                file.seek(offset + start * self.dtype.itemsize)
                if file.readinto(row.view(np.uint8).data) != row.nbytes:
                    raise OSError("it ends too soon")
        return values


def contiguous(path: Path, file: h5py.File, datasets: Sequence[h5py.Dataset]) -> Contiguous | None:
    """None if any is chunked, unwritten, kept in another file, or of a type to be converted."""
    dtype = datasets[0].dtype
    # A file that this process also has open for writing may hold data that is not on disk yet.
    if file.mode != "r" or dtype.kind not in "fiu" or not dtype.isnative:
        return None
    offsets = tuple(dataset.id.get_offset() for dataset in datasets)
    plain = all(
        dataset.id.fileno == file.id.fileno
        and not dataset.external
        and dataset.id.get_type() == h5py.h5t.py_create(dtype)
        and dataset.id.get_storage_size() == dtype.itemsize * len(dataset)
        for dataset in datasets
    )
    return Contiguous(path, offsets, dtype) if plain and None not in offsets else None
