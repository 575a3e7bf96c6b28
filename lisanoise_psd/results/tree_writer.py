"""Groups of arrays as a NetCDF-4 file, which is HDF5 with a dimension scale for each axis.

xarray writes the same tree, and the tests compare them. Through h5netcdf it takes as long as a
Laplace fit, and as long again to import pandas and Dask.
"""

import io
from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

import h5py
import numpy as np

from lisanoise_psd._tree import Group

_NO_COORDINATE = "This is a netCDF dimension but not a netCDF variable."
_PROPERTIES = f"version=2,hdf5={h5py.version.hdf5_version},h5py={h5py.__version__}"


def netcdf_bytes(groups: Mapping[str, Group]) -> bytes:
    """The file that holds each group at its path. No group shares a dimension with another."""
    buffer, numbers = io.BytesIO(), count()
    with h5py.File(buffer, "w", track_order=True) as file:
        for path, group in groups.items():
            node = file
            for name in filter(None, path.split("/")):
                node = node[name] if name in node else node.create_group(name, track_order=True)
            _fill(node, group, numbers)
        file.attrs["_NCProperties"] = np.bytes_(_PROPERTIES)
    return buffer.getvalue()


def _fill(node: h5py.Group, group: Group, numbers: Iterator[int]) -> None:
    """`numbers` counts the dimensions of the whole file."""
    coords = {k: v if isinstance(v, tuple) else (k, v) for k, v in group.coords.items()}
    axes: dict[str, tuple[str, ...]] = {}
    stored: dict[str, h5py.Dataset] = {}
    sizes: dict[str, int] = {}
    for name, (dims, values, *attrs) in {**group.variables, **coords}.items():
        axes[name] = (dims,) if isinstance(dims, str) else tuple(dims)
        stored[name] = _variable(node, name, np.asarray(values), dict(*attrs))
        for dim, size in zip(axes[name], stored[name].shape, strict=True):
            if sizes.setdefault(dim, size) != size:
                raise ValueError(f"{name} has {size} along {dim}, and others have {sizes[dim]}")
    ids = {dim: np.int32(next(numbers)) for dim in sizes}
    for dim, size in sizes.items():
        if dim in axes:
            stored[dim].make_scale(dim)
        else:
            stored[dim] = node.create_dataset(dim, (size,), ">f4", track_order=True)
            stored[dim].make_scale(f"{_NO_COORDINATE}{size:10}")
        stored[dim].attrs["_Netcdf4Dimid"] = ids[dim]
    for name, dims in axes.items():
        if dims:
            stored[name].attrs["_Netcdf4Coordinates"] = [ids[dim] for dim in dims]
        for axis, dim in enumerate(() if name in sizes else dims):
            stored[name].dims[axis].attach_scale(stored[dim])
    _annotate(node, group.attrs)


def _variable(
    node: h5py.Group, name: str, values: np.ndarray, attrs: Mapping[str, Any]
) -> h5py.Dataset:
    """Truth values, text and missing numbers are stored as xarray expects them."""
    fill = None
    match values.dtype.kind:
        case "b":
            values, attrs = values.astype(np.int8), {**attrs, "dtype": "bool"}
        case "U":
            values = values.astype(h5py.string_dtype())
        case "f":
            fill = values.dtype.type(np.nan)
            attrs = {"_FillValue": fill, **attrs}
        case "c":
            raise TypeError(f"{name} is complex, which NetCDF cannot hold")
    dataset = node.create_dataset(name, data=values, fillvalue=fill, track_order=True)
    _annotate(dataset, attrs)
    return dataset


def _annotate(node: h5py.HLObject, attrs: Mapping[str, Any]) -> None:
    for name, value in attrs.items():
        node.attrs[name] = value if isinstance(value, str) else np.atleast_1d(value)
