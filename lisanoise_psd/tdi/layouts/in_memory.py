"""Data in memory: arrays, and the containers of pandas, xarray, GWpy and astropy.

They are known by their attributes, so none of these libraries is imported.
"""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from lisanoise_psd._errors import InputError, check_number, in_unit, prefixed, unwrapped
from lisanoise_psd._files import listing
from lisanoise_psd.series.scan import MAX_CHANNELS, as_columns
from lisanoise_psd.tdi.layouts import column_names, time_columns, unit_words
from lisanoise_psd.tdi.layouts.found_table import Table, table_of
from lisanoise_psd.tdi.layouts.time_columns import HEAD, Spare, rises_evenly, seconds_of
from lisanoise_psd.tdi.samples import Columns, Scaled

Named = list[tuple[str, Any]]  # each column's name, and the column with whatever labels it has


@dataclass(frozen=True)
class _Clock:
    """When a series was sampled: at `times`, or every `dt` from `t0`."""

    times: Shaped[np.ndarray, " n"] | None = None
    unit: float | None = None  # s, of the times; None for bare numbers, NaN if it is unknown
    dt: Any = None
    t0: Any = None
    name: str = "its time"

    def matches(self, other: "_Clock", size: int) -> bool:
        """To a hundredth of a step."""
        ours, theirs = self._all(size), other._all(size)
        if ours is None or theirs is None or size < 2:
            return (ours is None) == (theirs is None)
        tolerance = 0.01 * abs(np.nan_to_num(ours[-1] - ours[0])) / size
        return np.allclose(ours, theirs, rtol=0, atol=tolerance, equal_nan=True)

    def _all(self, size: int) -> Float[np.ndarray, " n"] | None:
        if self.times is not None:
            return self.times.astype(float) * np.nan_to_num(self.unit or 1.0, nan=1.0)
        if self.dt is None:
            return None
        dt, t0 = check_number("dt", self.dt, 0, exclusive=True), check_number("t0", self.t0 or 0)
        return t0 + dt * np.arange(size)


@dataclass(frozen=True)
class _Labelled:
    """A channel with a name and a unit."""

    magnitude: Float[np.ndarray, " n"]
    name: str
    unit: Any
    ndim = 1

    def __len__(self) -> int:
        return len(self.magnitude)

    def __getitem__(self, stretch: slice) -> Float[np.ndarray, " m"]:
        return self.magnitude[stretch]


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
    """The table of a container of TDI with names, times or units. None for anything else."""
    columns = _columns(data, (2, 3))
    if columns is None:
        return None
    dated = [c for c in columns if not column_names.is_time(c[0]) and _has_dates(c[1])]
    columns = [c for c in columns if not any(c is other for other in dated)]
    table = _table(data, columns + dated, _choice([name for name, _ in columns]))
    table.usual_units = "Hz"
    return table


def series(name: str, x: Any, like: Sequence[tuple[str, str]] = ()) -> Table:
    """The table of any series: each column is a channel, unless it holds times or flags.

    Channels with the names in `like` are put in that order, and quantities in its units.
    """
    columns = [(str(getattr(x, "name", None) or ""), x)] if _is_series(x) else None
    columns = columns or _columns(x, range(1, MAX_CHANNELS + 1))
    if not columns or len(columns) > 2 * MAX_CHANNELS:
        samples = as_columns(name, x)
        few = 1 < samples.shape[1] <= 2 * MAX_CHANNELS
        if not (few and any(rises_evenly(head, exactly=True) for head in samples[:HEAD].T)):
            return Table(layout="array", samples=samples, names=[""] * samples.shape[1])
        columns = [("", column) for column in samples.T]
    with prefixed(name):
        choice = _series_choice(columns)
        places = {columns[index][0]: index for index in choice.channels}
        if len(places) == len(choice.channels) and sorted(places) == sorted(n for n, _ in like):
            choice = replace(choice, channels=tuple(places[known] for known, _ in like))
        table = _table(x, columns, choice)
        if choice.time is None and table.times is not None:
            # The calendar's months and working days are uneven, but make a series all the same.
            index = Spare(table.time_name, table.times, table.time_unit, orders_rows=True)
            if not math.isnan(index.unit):
                table.times = None
                time_columns.adopt_clock(table, [index])
        if len(like) == len(choice.channels):
            own = zip(choice.channels, table.unit_labels, like, strict=True)
            factors = [_factor(columns[i][1], label, unit) for i, label, (_, unit) in own]
            table.samples = Scaled(table.samples, factors)
    return table


def labelled_as(transform: Any, samples: Float[np.ndarray, "n p"]) -> Any:
    """Give `samples` the channels' names and the unit that their `transform`, dt·rfft, carries.

    The transform's unit is that of the samples if dt was a bare number, and else that times s.
    """
    unit, names = unit_of(transform), [""] * samples.shape[1]
    if hasattr(transform, "isel") and transform.ndim == 2 and transform.dims[1] in transform.coords:
        names = transform[transform.dims[1]].values.astype(str).tolist()
    if hasattr(unit, "bases"):  # astropy's
        factors = [base**power for base, power in zip(unit.bases, unit.powers, strict=True)]
        spans = [factor for factor in factors if factor.is_equivalent("s")]
        unit = unit / spans[0].si.bases[0] if spans and len(factors) > 1 else unit
    else:
        unit = re.sub(r"(?<=\w) ?[ *·] ?s(econd)?$", "", str(unit))
    if not (str(unit) or any(names)):
        return samples
    return [_Labelled(*each, unit) for each in zip(samples.T, names, strict=True)]


def _unit_label(holder: Any) -> str:
    """The unit in words; empty if there is none."""
    unit = unit_of(holder)
    if hasattr(unit, "is_equivalent") and unit.is_equivalent("Hz"):
        return str(unit) if unit_words.hertz_in(str(unit)) else f"{unit.to('Hz'):.17g} Hz"
    return str(unit)


def _table(data: Any, columns: Named, choice: column_names.Choice) -> Table:
    """The chosen columns, on whatever clock they, their container or the other columns have."""
    names, series = [name for name, _ in columns], [values for _, values in columns]
    table = table_of("array", names, choice, lambda index: _numbers(series[index]))
    channels = [series[index] for index in choice.channels]
    table.unit_labels = [
        _unit_label(channel) or in_name or _unit_label(data)
        for channel, in_name in zip(channels, table.unit_labels, strict=True)
    ]
    table.dt_firm = True
    table.laser_frequency = _fact("laser_frequency", "Hz", channels[0], data)

    clock, *others = (_clock(channel, data) for channel in channels)
    if not all(clock.matches(other, len(table.samples)) for other in others):
        raise InputError("the channels are sampled at different times. Put them on one grid.")
    table.dt, table.t0 = clock.dt, clock.t0
    if choice.time is not None:
        own = _times(series[choice.time], names[choice.time], data)
        table.time_name, table.time_unit = own.name, own.unit or table.time_unit
    elif clock.times is not None:
        table.times, table.time_unit = Columns([clock.times]), clock.unit or 1.0
        # An index of bare numbers may count days or rows, which only dt can say.
        table.time_name, table.dt_firm = clock.name, clock.unit is not None
    else:
        unused = [column for index, column in enumerate(columns) if index not in choice.used]
        spares = [
            time_columns.spare_of(
                name or "a column", c if _has_dates(c) else _numbers(c), unit_of(c)
            )
            for name, c in unused
            if _is_row(c) and len(c) == len(table.samples)
        ]
        time_columns.adopt_clock(table, [*filter(None, spares), *_counters(channels[0])])
    return table


def _columns(data: Any, widths: Sequence[int]) -> Named | None:
    """The columns of a container. A quantity counts as one if it has one of these `widths`."""
    if hasattr(data, "isel") and getattr(data, "ndim", None) == 2:  # a DataArray
        across = data.dims[int(data.shape[1] <= data.shape[0])]
        if data.sizes[across] > MAX_CHANNELS:
            return None
        names = data[across].values.astype(str) if across in data.coords else None
        return [
            ("" if names is None else str(names[index]), data.isel({across: index}))
            for index in range(data.sizes[across])
        ]
    if isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "items")):
        return [(str(name), column) for name, column in data.items()]
    if hasattr(data, "schema"):  # of Polars or Arrow
        return [(name, data[name]) for name in getattr(data, "column_names", data.columns)]
    if getattr(getattr(data, "dtype", None), "names", None):
        return [(name, data[name]) for name in data.dtype.names]
    if isinstance(data, list | tuple) and 0 < len(data) <= MAX_CHANNELS:
        if all(_is_series(item) and len(item) > len(data) for item in data):
            return [(str(getattr(item, "name", None) or ""), item) for item in data]
    elif _is_quantity(data) and len(np.shape(data)) == 2 and np.shape(data)[1] in widths:
        return [("", data[:, index]) for index in range(data.shape[1])]
    return None


def _is_quantity(item: Any) -> bool:
    """Of astropy, or of Pint. pandas and xarray would take these names for a column's."""
    return not hasattr(item, "attrs") and (hasattr(item, "unit") or hasattr(item, "units"))


def _is_series(item: Any) -> bool:
    return getattr(item, "ndim", None) == 1 and (_is_quantity(item) or hasattr(item, "attrs"))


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


def _series_choice(columns: Named) -> column_names.Choice:
    """A name alone does not make a column the time, as T may be a temperature."""
    heads = [np.ravel(_numbers(column)[:HEAD]) for _, column in columns]
    flags = tuple(i for i, (name, _) in enumerate(columns) if column_names.is_flags(name))
    named, clocks = [], []
    for index, ((name, column), head) in enumerate(zip(columns, heads, strict=True)):
        rises = head.dtype.kind in "fiu" and np.sum(head[1:] >= head[:-1]) > 0.9 * (len(head) - 1)
        if column_names.is_time(name) and (rises or column_names.plain(name).startswith("time")):
            named.append(index)
        elif _has_dates(column) or rises_evenly(head, exactly=True):
            clocks.append(index)
    channels = tuple(i for i in range(len(columns)) if i not in (*named, *clocks, *flags))
    if not channels:
        if len(columns) > 1:
            raise InputError("its columns hold only times and flags. Give one for each channel.")
        return column_names.Choice((0,))
    if not named:
        return column_names.Choice(channels, flags=flags)
    unit = column_names.time_unit(columns[named[0]][0])
    return column_names.Choice(channels, named[0], time_unit=unit, flags=flags)


def _factor(column: Any, label: str, wanted: str) -> float:
    """What turns a channel in the unit `label` into one in the `wanted` unit."""
    if not (label and wanted) or label == wanted:
        return 1.0
    if (own := unit_words.hertz_in(label)) and (other := unit_words.hertz_in(wanted)):
        return own / other
    with suppress(AttributeError, TypeError, ValueError):
        return float(unit_of(column).to(wanted))
    raise InputError(f"a channel is in {label}, and the fit's is in {wanted}. Convert it.")


def _unboxed(column: Any) -> Any:
    """The quantity that a DataArray may hold; or else the column as it is."""
    held = column.data if hasattr(column, "isel") and hasattr(column, "variable") else None
    return held if _is_quantity(held) else column


def _is_row(column: Any) -> bool:
    listed = isinstance(column, list | tuple) or hasattr(column, "to_numpy")
    return getattr(column, "ndim", int(listed)) == 1


def _has_dates(column: Any) -> bool:
    column = _unboxed(column)
    if not _is_row(column):
        return False
    if hasattr(column, "units") and _is_quantity(column):  # Pint warns when NumPy reads it
        return False
    return seconds_of(getattr(column, "iloc", column)[:HEAD]) is not None


def _numbers(column: Any) -> Shaped[np.ndarray, "..."]:
    """The values without their labels. Masked ones become NaN, and dates seconds since 1970."""
    column = _unboxed(column)
    if _has_dates(column) and (seconds := seconds_of(column)) is not None:
        return seconds
    column = column.magnitude if _is_quantity(column) and hasattr(column, "magnitude") else column
    try:
        values = np.asarray(column)
    except ValueError:
        raise InputError("a column is ragged. Give one row of real numbers for each.") from None
    mask = getattr(column, "mask", None)  # which in pandas and GWpy is a method
    if isinstance(mask, np.ndarray) and mask.any():
        return np.where(mask, np.nan, values)
    return np.atleast_1d(values)


def unit_of(column: Any) -> Any:
    """The unit of a quantity or of a labelled array: text, or a library's own unit."""
    column = _unboxed(column)
    if _is_quantity(column):
        unit = getattr(column, "unit", getattr(column, "units", None))
        return "" if unit is None else unit
    attributes = getattr(column, "attrs", {})
    return attributes.get("units", attributes.get("unit", ""))


def _fact(name: str, unit: str, *holders: Any) -> Any:
    """An entry of the `attrs` of pandas and xarray, from the first holder that has it."""
    for holder in holders:
        if name in getattr(holder, "attrs", {}):
            return unwrapped(in_unit(name, holder.attrs[name], unit))
    return None


def _times(axis: Any, name: str, container: Any = None) -> _Clock:
    """The clock of a column or an index of times."""
    shown = name or "its time"
    if _has_dates(axis):
        return _Clock(_numbers(axis), 1.0, name=shown)
    if hasattr(axis, "to_value") and str(axis.unit):
        in_unit("the time", 1.0 * axis.unit, "s")  # which refuses an axis of anything else
    attributes = getattr(container, "attrs", {})
    said = [attributes[key] for key in unit_words.TIME_UNIT_KEYS if key in attributes]
    # A pandas column inherits its frame's attributes, whose unit is that of the channels.
    own = (
        unit_of(axis) if container is None or str(unit_of(axis)) != str(unit_of(container)) else ""
    )
    label = next(filter(str, [own, *said]), "")
    named = column_names.time_unit(name) if column_names.is_time(name) else 1.0
    if unit := unit_words.time_unit(label, 0.0):
        return _Clock(
            _numbers(axis), unit, name=f"{shown} [{label}]" if math.isnan(unit) else shown
        )
    return _Clock(_numbers(axis), None if named == 1 else named, name=shown)


def _clock(column: Any, container: Any) -> _Clock:
    if hasattr(column, "xunit"):  # GWpy, whose dx stands only if it holds no index
        if (index := getattr(column, "_xindex", None)) is not None:
            return _times(index, "")
        return _Clock(dt=in_unit("dx", column.dx, "s"), t0=in_unit("x0", column.x0, "s"))
    if _is_quantity(column) and hasattr(column, "dt"):
        return _Clock(dt=in_unit("dt", column.dt, "s"))
    dt, rate = _fact("dt", "s", column, container), _fact("fs", "Hz", column, container)
    if dt is None and rate is not None:
        dt = 1 / check_number("fs", rate, 0, exclusive=True)
    axes = [axis for axis in _axes(column) if _is_time_axis(axis)]
    clock = _times(axes[0], str(axes[0].name or ""), container) if axes else _Clock()
    return replace(clock, dt=dt, t0=_fact("t0", "s", column, container))


def _axes(column: Any) -> list[Any]:
    if hasattr(column, "coords"):
        return [axis for axis in column.coords.values() if axis.ndim == 1]
    if not hasattr(column, "iloc"):
        return []
    return [column.index.get_level_values(level) for level in range(column.index.nlevels)]


def _is_time_axis(axis: Any) -> bool:
    """Whole numbers with no name only count the rows."""
    if axis.dtype.kind in "mM" or (axis.name is None and axis.dtype.kind == "f"):
        return True
    return column_names.is_time(str(axis.name)) and (axis.dtype.kind in "fiu" or _has_dates(axis))


def _counters(column: Any) -> list[Spare]:
    """The column's other axes. One that rises shows the rows that were dropped."""
    spares = []
    for axis in _axes(column):
        if hasattr(axis, "step") and axis.step > 0:  # a range lacks nothing
            continue
        name, values = str(axis.name or "its index"), getattr(axis, "left", axis)  # of intervals
        if spare := time_columns.spare_of(name, values, unit_of(axis)):
            head = np.ravel(spare.values[:HEAD])
            rises = bool(np.all(head[1:] > head[:-1]))
            spares.append(replace(spare, orders_rows=spare.orders_rows or rises))
    return spares
