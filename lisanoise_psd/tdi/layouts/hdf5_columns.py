"""Columns of an HDF5 file, which stay in it until they are read."""

import math
import posixpath
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float, Shaped

from lisanoise_psd._errors import InputError, check_number, prefixed
from lisanoise_psd._files import attribute, listing, open_hdf5
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.series.scan import MAX_CHANNELS
from lisanoise_psd.tdi.layouts import column_names, time_columns, unit_words
from lisanoise_psd.tdi.layouts.found_table import Table, check_columns
from lisanoise_psd.tdi.layouts.hdf5_direct import Contiguous, contiguous
from lisanoise_psd.tdi.record import TDI, to_record
from lisanoise_psd.tdi.samples import StoredSamples

FILLED_FLAG = 128  # of a made-up sample, where the file's attribute `filled_flag` says so
_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nc")


@dataclass(frozen=True)
class Column:
    """A dataset, one of its fields, or one of its columns or rows."""

    dataset: str
    field: str | None = None
    index: int | None = None
    transposed: bool = False


class Stored(StoredSamples):
    """Columns of one length. The file is opened for each read, and must not change."""

    def __init__(self, path: Path, columns: Sequence[Column], size: int) -> None:
        self._name, self._path = str(path), path.absolute()
        self._columns, self._size = columns, size
        self._stamp = self._current_stamp()
        self._contiguous: Contiguous | None = None  # found by the first read

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, stretch: slice) -> Shaped[np.ndarray, "n k"]:
        start, stop, _ = stretch.indices(self._size)
        with suppress(OSError):  # h5py then says what is wrong
            if self._contiguous and self._current_stamp() == self._stamp:
                return self._contiguous.read(start, stop).T
        with open_hdf5(self._path) as file:
            if self._current_stamp() != self._stamp:
                raise InputError(f"{self._name} has changed since it was loaded. Load it again.")
            first = self._columns[0]
            if first.field is None and first.index is None:
                datasets = [file[column.dataset] for column in self._columns]
                self._contiguous = contiguous(self._path, file, datasets)
                dtype = np.result_type(*(dataset.dtype for dataset in datasets))
                values = np.empty((len(datasets), stop - start), dtype)
                for row, dataset in zip(values, datasets, strict=True):
                    if stop > start:
                        dataset.read_direct(row.reshape(-1, *dataset.shape[1:]), np.s_[start:stop])
                return values.T
            dataset = file[first.dataset]
            rows = dataset[:, start:stop].T if first.transposed else dataset[start:stop]
        parts = [rows[c.field].ravel() if c.field else rows[:, c.index] for c in self._columns]
        return np.array(parts).T

    def _current_stamp(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns


def loader(
    describe: Callable[[Path, h5py.File, dict[str, Any]], Table | None],
) -> Callable[..., TDI | None]:
    """Make a loader of a function that finds the table in an open file of its layout."""

    @wraps(describe)
    def load(path: Path, **options: Any) -> TDI | None:
        if path.suffix.lower() not in _SUFFIXES and not h5py.is_hdf5(path):
            return None
        with open_hdf5(path) as file, prefixed(path):
            table = describe(path, file, options)
            return to_record(table, options) if table else None

    return load


def node_at(file: h5py.File, name: str) -> h5py.Group | h5py.Dataset:
    """The group or dataset that the user named."""
    node = file.get(name)
    if node is None:
        raise InputError(f"there is no group {name} (found {contents(file)}). Correct --group.")
    return node


def contents(file: h5py.File) -> str:
    """The first datasets, at any depth, for a message."""
    names: list[str] = []

    def note(name: str, node: h5py.HLObject) -> bool | None:
        if isinstance(node, h5py.Dataset):
            names.append(name)
        return len(names) > 20 or None

    file.visititems(note)
    return listing(names or file)


def table_at(
    path: Path, node: h5py.Group | h5py.Dataset, layout: str, wanted: Sequence[str] | None
) -> Table:
    """The channels, times and flags in a group of datasets, or in one dataset's columns."""
    file = node.file
    if isinstance(node, h5py.Group):
        # By the link's name, as a dataset's own may be one in another file.
        paths = {name: posixpath.join(node.name, name) for name in series_in(node)}
        paths = _with_shared_time(node, paths)
        names, columns = list(paths), [Column(dataset) for dataset in paths.values()]
        choice = column_names.by_name(names, wanted, "dataset")
    elif node.dtype.names:
        names = list(node.dtype.names)
        columns = [Column(node.name, name) for name in names]
        choice = column_names.by_name(names, wanted)
    elif node.ndim == 2 and min(node.shape) <= MAX_CHANNELS:
        wide = node.shape[0] < node.shape[1]
        columns = [Column(node.name, None, index, wide) for index in range(min(node.shape))]
        names = [""] * len(columns)
        choice = column_names.by_position(len(columns), wanted)
    else:
        raise InputError(f"{node.name} has shape {node.shape}. Name a table or a group in --group.")

    used = choice.used
    shown = [names[index] or f"column {index + 1}" for index in used]
    dtypes, lengths = zip(
        *(
            _kind(file[columns[i].dataset], columns[i], name)
            for i, name in zip(used, shown, strict=True)
        ),
        strict=True,
    )
    check_columns(shown, dtypes, lengths)
    channels = [file[columns[index].dataset] for index in choice.channels]
    rates, starts = (
        set(own) - {None} for own in zip(*(sampling([c]) for c in channels), strict=True)
    )
    if len(rates) > 1:
        raise InputError(f"the channels have dt of {sorted(rates)} s. Resample them to one rate.")
    if len(starts) > 1:
        raise InputError(f"the channels start at {sorted(starts)} s. Cut them to one span.")
    described = _astropy_units(node)

    def label(index: int) -> str:
        """The unit of a column that may hold times."""
        own = _unit(file[columns[index].dataset]) if isinstance(node, h5py.Group) else ""
        said = (attribute(n, key) for n in (node, file) for key in unit_words.TIME_UNIT_KEYS)
        return own or described.get(names[index], "") or str(next(filter(None, said), ""))

    time_name, time_unit = "the time", choice.time_unit
    if choice.time is not None:
        time_name = names[choice.time] or time_name
        time_unit = unit_words.time_unit(label(choice.time), time_unit)
        time_name += f" [{label(choice.time)}]" * math.isnan(time_unit)
    flags = [columns[index] for index in choice.flags]
    dt, t0 = sampling(
        [channels[0], node, node.get("sampling") if isinstance(node, h5py.Group) else None, file]
    )
    table = Table(
        layout=layout,
        samples=Stored(path, [columns[index] for index in choice.channels], lengths[0]),
        names=[names[index] for index in choice.channels],
        times=None if choice.time is None else Stored(path, [columns[choice.time]], lengths[0]),
        time_name=time_name,
        time_unit=time_unit,
        flags=[Stored(path, [c], lengths[0]) for c in flags if is_written(file[c.dataset])],
        filled_flag=attribute(file, "filled_flag"),
        unit_labels=[
            column_names.unit_of(names[index])
            or described.get(names[index])
            or _unit(channel, node, file)
            for index, channel in zip(choice.channels, channels, strict=True)
        ],
        dt=dt,
        t0=t0,
        basis=choice.basis,
        generation=choice.generation,
        laser_frequency=attribute(file, "laser_frequency"),
        gaps=[] if all(map(is_written, channels)) else [Cut(0, lengths[0], "never written")],
    )
    if choice.time is None:
        spares = (
            _spare(path, file, columns[index], name or f"column {index + 1}", label(index))
            for index, name in enumerate(names)
            if index not in used
        )
        time_columns.adopt_clock(table, filter(None, spares))
    return table


def _spare(
    path: Path, file: h5py.File, column: Column, name: str, label: str
) -> time_columns.Spare | None:
    """An unused column of numbers, which stays in the file, or one of dates."""
    dataset = file[column.dataset]
    if (column.index is None and dataset.ndim != 1) or not is_written(dataset):
        return None
    dtype, size = _kind(dataset, column, name)
    if dtype.kind in "fiu":
        unit = unit_words.time_unit(label, math.nan)
        return time_columns.Spare(name, Stored(path, [column], size), unit)
    values = dataset.fields(column.field) if column.field else dataset
    if dtype.kind in "OS" and time_columns.seconds_of(values[: time_columns.HEAD]) is not None:
        return time_columns.spare_of(name, values[:])
    return None


def _astropy_units(node: h5py.Group | h5py.Dataset) -> dict[str, str]:
    """Those of a table's columns, which astropy writes in a dataset beside it."""
    header = node.file.get(f"{node.name}.__table_column_meta__")
    if not (isinstance(header, h5py.Dataset) and header.dtype.kind == "S" and header.ndim == 1):
        return {}
    lines = header[: time_columns.HEAD]
    return unit_words.astropy_units(line.decode(errors="replace") for line in lines)


def series_in(group: h5py.Group) -> list[str]:
    """The names of its datasets, but for single numbers, such as a duration called T."""
    nodes = {name: group.get(name) for name in group}
    return [name for name, node in nodes.items() if isinstance(node, h5py.Dataset) and node.shape]


def _with_shared_time(group: h5py.Group, paths: dict[str, str]) -> dict[str, str]:
    """Add the time of the group above, if this one has none. Taiji's files keep it there."""
    if group.name == "/" or any(column_names.is_time(name) and name != "T" for name in paths):
        return paths
    above, shapes = group.parent, {group[name].shape for name in paths}
    beside = series_in(above)
    times = [n for n in beside if column_names.is_time(n) and n != "T" and above[n].shape in shapes]
    return paths | {name: posixpath.join(above.name, name) for name in times}


def sampling(nodes: Sequence[h5py.HLObject | None]) -> tuple[Any, Any]:
    """`dt` and `t0`, each from the first of `nodes` whose attributes give it."""
    dt = t0 = None
    for node in reversed([node for node in nodes if node is not None]):
        for name in {"fs", "sampling_frequency"} & set(node.attrs):
            dt = 1 / check_number(name, attribute(node, name), 0, exclusive=True)
        if "dx" in node.attrs and "xunit" in node.attrs:  # GWpy
            unit = attribute(node, "xunit")
            seconds = unit_words.seconds_in(unit)
            if seconds is None:
                raise InputError(f"{node.name} runs along {unit!r}, not time. Give time series.")
            dt = seconds * check_number("dx", attribute(node, "dx"), 0, exclusive=True)
            t0 = seconds * check_number("x0", attribute(node, "x0", 0.0))
        dt, t0 = attribute(node, "dt", dt), attribute(node, "t0", t0)
    return dt, t0


def _unit(*nodes: h5py.HLObject) -> str:
    """The first that any of the nodes names."""
    found = (attribute(node, key) for node in nodes for key in ("units", "unit"))
    return next((unit for unit in found if isinstance(unit, str) and unit), "")


def is_written(dataset: h5py.Dataset) -> bool:
    """Whether it holds values. One that was only declared reads as zeros, at any length."""
    return bool(dataset.id.get_storage_size() or dataset.is_virtual or not dataset.size)


def _kind(dataset: h5py.Dataset, column: Column, name: str) -> tuple[np.dtype, int]:
    """The column's type and length."""
    if column.index is not None:
        return dataset.dtype, max(dataset.shape)
    if not dataset.shape or dataset.size != len(dataset):
        raise InputError(f"{name} has shape {dataset.shape}. Store it as one row of real numbers.")
    return dataset.dtype[column.field] if column.field else dataset.dtype, len(dataset)


def fill(
    datasets: Sequence[h5py.Dataset],
    chunks: Iterable[Float[np.ndarray, "n p"]],
    columns: Callable[[int, Float[np.ndarray, "n p"]], Sequence[np.ndarray]],
) -> None:
    """Write the `columns` of each chunk, which also get its first sample's index."""
    start = 0
    for chunk in chunks:
        for dataset, values in zip(datasets, columns(start, chunk), strict=True):
            dataset[start : start + len(chunk)] = values
        start += len(chunk)
