import io
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray as xr

from lisanoise_psd._tree import Group
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.tree_writer import netcdf_bytes
from lisanoise_psd.results.wide_bands import psd_band, wide_band

VALUES = np.arange(12.0).reshape(4, 3)
GROUPS = {
    "/": Group(attrs={"text": "µHz", "whole": 2**40, "real": 0.5}),
    "table": Group(
        {
            "real": (("frequency", "row"), VALUES, {"degree": 3}),
            "turned": (("row", "frequency"), VALUES.T.astype(np.float32)),
            "square": (("row", "column"), VALUES[:3].astype(int)),
            "truth": ("frequency", VALUES[:, 0] > 4),
            "number": ((), 1.5),
        },
        {"frequency": ("frequency", VALUES[:, 1], {"units": "Hz"}), "row": ["X", "Y", "Z"]},
        {"level": 0.9},
    ),
    "segment_1/empty": Group(coords={"row": np.arange(5)}),
}


def layout(content):
    """All that a NetCDF library reads, but for the order in which dimensions are numbered."""
    found = {}

    def note(name, node):
        attrs = {key: node.attrs.get_id(key) for key in node.attrs}
        found[name] = {key: (each.dtype.kind, each.shape) for key, each in attrs.items()}
        if isinstance(node, h5py.Dataset):
            scales = [[scale.name for scale in axis.values()] for axis in node.dims]
            found[name]["form"] = node.dtype, node.shape, scales, node.attrs.get("NAME")

    with h5py.File(io.BytesIO(content)) as file:
        note("/", file)
        file.visititems(note)
    return found


def test_the_file_is_the_one_that_xarray_writes():
    datasets = {path: xr.Dataset(g.variables, g.coords, g.attrs) for path, g in GROUPS.items()}
    tree = xr.DataTree.from_dict(datasets)
    ours = netcdf_bytes(GROUPS)
    assert layout(ours) == layout(bytes(tree.to_netcdf(engine="h5netcdf")))
    with xr.open_datatree(io.BytesIO(ours), engine="h5netcdf") as opened:
        xr.testing.assert_identical(opened, tree)
        assert opened["table"].truth.dtype == bool


def test_what_netcdf_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="b has 3 along n"):
        netcdf_bytes({"/": Group({"a": ("n", np.ones(2)), "b": ("n", np.ones(3))})})
    with pytest.raises(TypeError, match="complex"):
        netcdf_bytes({"/": Group({"a": ("n", np.ones(2, complex))})})


@pytest.mark.parametrize("size", [1, 30])
def test_a_band_in_parts_is_the_whole_band(quick_fit, size):
    frequency = np.geomspace(1e-3, 0.1, size)
    found = wide_band(Evaluator(quick_fit._state), frequency, 0.9)
    np.testing.assert_allclose(found, quick_fit.band(frequency), rtol=1e-9)
    own = psd_band(Evaluator(quick_fit._state), frequency, 0.9)
    np.testing.assert_array_equal(own, found.diagonal(0, 2, 3).real)


def test_saving_loads_neither_xarray_nor_pandas():
    program = (
        "import sys, lisanoise_psd.results.netcdf;"
        "assert not {'xarray', 'pandas', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
