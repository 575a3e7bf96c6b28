"""NumPy's `.npy` and `.npz` files. Nothing in them is ever unpickled."""

import math
import zipfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from lisanoise_psd._amounts import MAX_HELD
from lisanoise_psd._errors import InputError, check_number, one_line, prefixed
from lisanoise_psd._files import listing
from lisanoise_psd.series.scan import MAX_CHANNELS, check_size
from lisanoise_psd.tdi.conventions import Basis
from lisanoise_psd.tdi.layouts import column_names, time_columns, unit_words
from lisanoise_psd.tdi.layouts.found_table import Table, check_columns, table_of
from lisanoise_psd.tdi.record import TDI, to_record
from lisanoise_psd.tdi.samples import Columns

_BY_KEY: dict[tuple[str, int], Basis] = {("aet", 3): "AET", ("ae", 2): "AE"}


def load(path: Path, **options: Any) -> TDI | None:
    """An `.npy` is mapped, and read only when it is needed."""
    with path.open("rb") as file:
        magic = file.read(6)
    zipped = magic.startswith(b"PK") and path.suffix.lower() != ".xlsx"
    if not (magic == npy.MAGIC_PREFIX or zipped or path.suffix.lower() in (".npy", ".npz")):
        return None
    with prefixed(path):
        try:
            table = _zipped(path, options) if zipped else _mapped(path, options)
        except InputError:
            raise
        except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(
                f"cannot read it as a NumPy file ({one_line(error)[:80]}). Check that it is whole."
            ) from error
        return to_record(table, options)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def _check_not_pickled(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(
            "it holds pickled Python objects, which are not safe to load. Save plain arrays, "
            "as in np.savez(path, t=t, X=X, Y=Y, Z=Z)."
        )


def _mapped(path: Path, options: dict[str, Any]) -> Table:
    with path.open("rb") as file:
        shape, dtype = _header(file)
    _check_not_pickled(dtype)
    if "group" in options:
        raise InputError("it holds one array, and has no groups. Leave out --group (group=).")
    check_size("it", max(shape, default=0))
    return _from_array("npy", np.load(path, mmap_mode="r"), options)


def _from_array(layout: str, array: np.ndarray, options: dict[str, Any]) -> Table:
    if array.dtype.names:
        names = array.dtype.names
        choice = column_names.by_name(names, options.get("channels"))
        return _named(layout, names, choice, lambda index: array[names[index]])
    if array.ndim != 2 or min(array.shape) > MAX_CHANNELS:
        raise InputError(
            f"it has shape {array.shape}. Save a column for each channel, and any times."
        )
    rows = array if array.shape[0] < array.shape[1] else array.T
    choice = column_names.by_position(len(rows), options.get("channels"))
    return _named(layout, [""] * len(rows), choice, lambda index: rows[index])


def _named(
    layout: str,
    names: Sequence[str],
    choice: column_names.Choice,
    column: Callable[[int], np.ndarray],
    spare: Callable[[int], bool] = lambda _: True,
) -> Table:
    """The chosen columns. Without a time among them, any `spare` one may place the rows."""
    table = table_of(layout, names, choice, lambda index: _undated(column(index)))
    if table.times is None:
        unused = [i for i in range(len(names)) if i not in choice.used and spare(i)]
        _adopt_clock(table, [(names[i] or f"column {i + 1}", column(i)) for i in unused])
    return table


def _adopt_clock(table: Table, columns: Iterable[tuple[str, np.ndarray]]) -> None:
    spares = (time_columns.spare_of(name, values) for name, values in columns)
    time_columns.adopt_clock(table, filter(None, spares))


def _undated(values: np.ndarray) -> np.ndarray:
    seconds = time_columns.seconds_of(values)
    return values if seconds is None else seconds


def _zipped(path: Path, options: dict[str, Any]) -> Table:
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                headers[member.removesuffix(".npy")] = _header(file)

        def read(name: str) -> np.ndarray:
            shape, dtype = headers[name]
            _check_not_pickled(dtype)
            # An .npz cannot be read in parts, and an array may hold the times and three channels.
            check_size(name, math.prod(shape) * max(dtype.itemsize // 8, 1), 4 * MAX_HELD)
            with archive.open(f"{name}.npy") as file:
                return npy.read_array(file)

        def is_row(name: str, size: int) -> bool:
            return headers[name][0] == (size,) and not headers[name][1].hasobject

        names = [name for name, (shape, _) in headers.items() if math.prod(shape) > 1]
        tables = [n for n in names if headers[n][1].names or sum(s > 1 for s in headers[n][0]) > 1]
        key = options.get("group")
        if key is None and len(tables) == 1 and sum(map(column_names.is_known, names)) < 3:
            key = tables[0]
        if key is None:
            for _, dtype in headers.values() if not names else ():
                _check_not_pickled(dtype)
            choice = column_names.by_name(names, options.get("channels"), "array")
            size = math.prod(headers[names[choice.channels[0]]][0])
            table = _named(
                "npz", names, choice, lambda i: read(names[i]), lambda i: is_row(names[i], size)
            )
        elif key not in headers:
            raise InputError(
                f"there is no array {key} (found {listing(headers)}). Correct --group."
            )
        else:
            table = _from_array("npz", read(key), options)
            table.basis = table.basis or _BY_KEY.get((column_names.plain(key), len(table.names)))
            for name in (name for name in names if name != key):
                is_time = column_names.is_time(name) and table.times is None
                if is_time or column_names.is_flags(name):
                    values = _undated(read(name).ravel())
                    check_columns(
                        [key, name], [values.dtype] * 2, [len(table.samples), len(values)]
                    )
                    if is_time:
                        table.times, table.time_unit = (
                            Columns([values]),
                            column_names.time_unit(name),
                        )
                    else:
                        table.flags.append(Columns([values]))
            if table.times is None:
                rows = [name for name in names if name != key and is_row(name, len(table.samples))]
                _adopt_clock(table, [(name, read(name)) for name in rows])

        known = ("dt", "fs", "t0", "units", "laser_frequency", *unit_words.TIME_UNIT_KEYS)
        facts = {n: read(n).item() for n in known if n in headers and math.prod(headers[n][0]) == 1}
    for label in (facts[key] for key in unit_words.TIME_UNIT_KEYS if key in facts):
        table.time_unit = unit_words.time_unit(label, table.time_unit)
        table.time_name += f" [{label}]"
    if "fs" in facts:
        table.dt = 1 / check_number("fs", facts["fs"], 0, exclusive=True)
    table.dt, table.t0 = facts.get("dt", table.dt), facts.get("t0")
    table.laser_frequency = facts.get("laser_frequency")
    if isinstance(facts.get("units"), str):
        table.unit_labels = [facts["units"]] * len(table.names)
    return table
