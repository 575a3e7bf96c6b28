"""Data in memory: arrays, and the containers of pandas, xarray, GWpy and astropy.

They are known by their attributes, so none of these libraries is imported.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from lisanoise_psd._errors import InputError, check_number, in_unit, unwrapped
from lisanoise_psd._files import listing
from lisanoise_psd.series.scan import as_columns
from lisanoise_psd.tdi.layouts import column_names, unit_words
from lisanoise_psd.tdi.layouts.found_table import Table, table_of
from lisanoise_psd.tdi.samples import Columns

_MAX_COLUMNS = 64


@dataclass(frozen=True)
class _Clock:
    """When a series was sampled: at `times`, or every `dt` from `t0`."""

    times: Shaped[np.ndarray, " n"] | None = None
    unit: float | None = None  # s, of the times; None if they are bare numbers
    dt: Any = None
    t0: Any = None

    def matches(self, other: "_Clock", size: int) -> bool:
        """To a hundredth of a step."""
        ours, theirs = self._all(size), other._all(size)
        if ours is None or theirs is None or size < 2:
            return (ours is None) == (theirs is None)
        tolerance = 0.01 * abs(np.nan_to_num(ours[-1] - ours[0])) / size
        return np.allclose(ours, theirs, rtol=0, atol=tolerance, equal_nan=True)

    def _all(self, size: int) -> Float[np.ndarray, " n"] | None:
        if self.times is not None:
            return self.times.astype(float) * (self.unit or 1.0)
        if self.dt is None:
            return None
        dt, t0 = check_number("dt", self.dt, 0, exclusive=True), check_number("t0", self.t0 or 0)
        return t0 + dt * np.arange(size)


def bare(xyz: Any, basis: str | None) -> Table:
    """The table of an (n, 3) array or, if the `basis` is AE, an (n, 2) one."""
    samples = as_columns("xyz", xyz)
    (size, width), wanted = samples.shape, len(basis or "XYZ")
    if width not in (3, wanted):
        remedy = f"Give {'three' if wanted == 3 else 'two'} channels, to make it (n, {wanted})"
        if size in (3, wanted):
            remedy = f"Transpose it, to make it (n, {size})"
        elif 2 in (size, width) and wanted == 3:
            remedy += '; or, for A and E alone, an (n, 2) array with basis="AE"'
        raise InputError(f"xyz has shape {np.shape(xyz)}. {remedy}.")
    return Table(layout="array", samples=samples, names=[""] * width)


def labelled(data: Any) -> Table | None:
    """The table of a container with names, times or units. None for anything else."""
    columns = _columns(data)
    if columns is None:
        return None
    names, series = [str(name) for name, _ in columns], [values for _, values in columns]
    choice = _choice(names)
    table = table_of("array", names, choice, lambda index: _numbers(series[index]))
    channels = [series[index] for index in choice.channels]
    table.unit_labels = [
        _unit(channel) or in_name or _unit(data)
        for channel, in_name in zip(channels, table.unit_labels, strict=True)
    ]
    table.usual_units, table.dt_firm = "Hz", True
    table.laser_frequency = _fact("laser_frequency", "Hz", channels[0], data)

    clock, *others = (_clock(channel, data) for channel in channels)
    if not all(clock.matches(other, len(table.samples)) for other in others):
        raise InputError("the channels are sampled at different times. Put them on one grid.")
    table.dt, table.t0 = clock.dt, clock.t0
    if choice.time is not None:
        table.time_unit = _times(series[choice.time]).unit or table.time_unit
    elif clock.times is not None:
        table.times, table.time_unit = Columns([clock.times]), clock.unit or 1.0
        # An index of bare numbers may count days or rows, which only dt can say.
        table.time_name, table.dt_firm = "its time", clock.unit is not None
    return table


def _columns(data: Any) -> list[tuple[Any, Any]] | None:
    """Each column's name, and the column with whatever labels it has."""
    if hasattr(data, "isel") and getattr(data, "ndim", None) == 2:  # a DataArray
        across = data.dims[int(data.shape[1] <= data.shape[0])]
        if data.sizes[across] > _MAX_COLUMNS:
            return None
        names = data[across].values.astype(str) if across in data.coords else None
        return [
            ("" if names is None else names[index], data.isel({across: index}))
            for index in range(data.sizes[across])
        ]
    if isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "items")):
        return list(data.items())
    if getattr(getattr(data, "dtype", None), "names", None):
        return [(name, data[name]) for name in data.dtype.names]
    if isinstance(data, list | tuple) and 0 < len(data) <= _MAX_COLUMNS:
        if all(_is_series(item) and len(item) > len(data) for item in data):
            return [(getattr(item, "name", None) or "", item) for item in data]
    elif hasattr(data, "unit") and np.shape(data)[1:] in ((2,), (3,)):
        return [("", data[:, index]) for index in range(data.shape[1])]
    return None


def _is_series(item: Any) -> bool:
    return getattr(item, "ndim", None) == 1 and (hasattr(item, "unit") or hasattr(item, "attrs"))


def _choice(names: list[str]) -> column_names.Choice:
    """By the names or, if they are not those of TDI, those that are not times or flags."""
    rest = [
        index
        for index, name in enumerate(names)
        if not (column_names.is_time(name) or column_names.is_flags(name))
    ]
    count = column_names.count_channels(names)
    # Beside A and E, a name such as "T_channel" is that of the third channel.
    spelt_out = len(rest) == 3 and column_names.plain(names[rest[2]]).startswith("t")
    if count == 3 or (count == 2 and not spelt_out):
        return column_names.by_name(names, None)
    if len(names) in (2, 3) and all(i in rest or name == "T" for i, name in enumerate(names)):
        return column_names.Choice(tuple(range(len(names))))
    if len(rest) not in (2, 3):
        raise InputError(
            f"it has the columns {listing(names)}. Give X, Y and Z; or A, E and T; or A and E; "
            "or keep only the channels."
        )
    if len(rest) == 2:  # whose names must still be checked
        return column_names.by_name(names, [names[index] or str(index + 1) for index in rest])
    masked = ["" if index in rest else name for index, name in enumerate(names)]
    return column_names.by_name(masked, [str(index + 1) for index in rest])


def _numbers(column: Any) -> Shaped[np.ndarray, " n"]:
    """The values without their labels. Masked ones become NaN, and dates seconds since 1970."""
    if getattr(getattr(column, "dtype", None), "tz", None):  # pandas would give objects
        column = np.asarray(column, "datetime64[ns]")
    elif hasattr(column, "gps"):  # astropy's Time
        column = column.gps
    try:
        values = np.asarray(column)
    except ValueError:
        raise InputError("a column is ragged. Give one row of real numbers for each.") from None
    if values.dtype.kind in "mM":
        values = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
        return values / np.timedelta64(1, "s")
    mask = getattr(column, "mask", None)  # which in pandas and GWpy is a method
    if isinstance(mask, np.ndarray) and mask.any():
        return np.where(mask, np.nan, values)
    return values


def _unit(column: Any) -> str:
    if isinstance(column, np.ndarray):
        unit = getattr(column, "unit", None)
        return "" if unit is None else str(unit)
    attributes = getattr(column, "attrs", {})
    return str(attributes.get("units", attributes.get("unit", "")))


def _fact(name: str, unit: str, *holders: Any) -> Any:
    """An entry of the `attrs` of pandas and xarray, from the first holder that has it."""
    for holder in holders:
        if name in getattr(holder, "attrs", {}):
            return unwrapped(in_unit(name, holder.attrs[name], unit))
    return None


def _times(axis: Any) -> _Clock:
    if hasattr(axis, "gps") or getattr(getattr(axis, "dtype", None), "kind", "f") in "mM":
        return _Clock(_numbers(axis), 1.0)
    if hasattr(axis, "to_value"):
        return _Clock(_numbers(axis), float(in_unit("the time", 1.0 * axis.unit, "s")))
    name = str(getattr(axis, "name", None))
    named = column_names.time_unit(name) if column_names.is_time(name) else 1.0
    return _Clock(
        _numbers(axis), unit_words.seconds_in(_unit(axis)) or (None if named == 1 else named)
    )


def _clock(column: Any, container: Any) -> _Clock:
    if hasattr(column, "xunit"):  # GWpy, whose dx stands only if it holds no index
        if (index := getattr(column, "_xindex", None)) is not None:
            return _times(index)
        return _Clock(dt=in_unit("dx", column.dx, "s"), t0=in_unit("x0", column.x0, "s"))
    dt, rate = _fact("dt", "s", column, container), _fact("fs", "Hz", column, container)
    if dt is None and rate is not None:
        dt = 1 / check_number("fs", rate, 0, exclusive=True)
    axes = [axis for axis in _axes(column) if _is_time_axis(axis)]
    clock = _times(axes[0]) if axes else _Clock()
    return replace(clock, dt=dt, t0=_fact("t0", "s", column, container))


def _axes(column: Any) -> list[Any]:
    if hasattr(column, "coords"):
        return [axis for axis in column.coords.values() if axis.ndim == 1]
    return [column.index] if hasattr(column, "iloc") else []


def _is_time_axis(axis: Any) -> bool:
    """Whole numbers with no name only count the rows."""
    if axis.name is None:
        return axis.dtype.kind in "fmM"
    return axis.dtype.kind in ("fiumM" if column_names.is_time(str(axis.name)) else "mM")
