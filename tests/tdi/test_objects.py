"""The containers of pandas and xarray. `interop` has those of GWpy and astropy."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lisanoise_psd as lp
from helpers import refused

AET = 1e-21 * np.random.default_rng(0).standard_normal((500, 3))
TIMES = 1000 + 2.5 * np.arange(len(AET))
SHUFFLED = dict(zip("TAE", AET.T[[2, 0, 1]], strict=True))
FRAME = pd.DataFrame(SHUFFLED, index=TIMES)
DATASET = xr.Dataset({name: ("time", x) for name, x in SHUFFLED.items()}, {"time": TIMES})
DATES = pd.to_datetime(TIMES, unit="s")

CONTAINERS = {
    "index": FRAME,
    "column": FRAME.rename_axis("t").reset_index(),
    "dates": FRAME.set_index(DATES),
    "zoned dates": FRAME.set_index(DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "column of dates": FRAME.reset_index(drop=True).assign(time=DATES),
    "spans": FRAME.set_index(pd.to_timedelta(TIMES, unit="s")),
    "nullable": FRAME.astype("Float64"),
    "series": [FRAME[name] for name in FRAME],
    "dict": {**SHUFFLED, "t": TIMES},
    "dataset": DATASET,
    "days": DATASET.assign_coords(time=("time", TIMES / 86_400, {"units": "days"})),
    "attributes": DATASET.drop_vars("time").assign_attrs(fs=0.4, t0=np.array(1000)),
    "wide array": DATASET.to_dataarray("channel"),
    "tall array": DATASET.to_dataarray("channel").T,
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_container_gives_its_sampling_basis_and_units(name):
    tdi = pickle.loads(pickle.dumps(lp.TDI(CONTAINERS[name])))
    assert (tdi.t0, tdi.dt, tdi.units) == (pytest.approx(1000), 2.5, "fractional")
    np.testing.assert_array_equal(tdi.read(basis="AET"), AET)


def test_rows_that_were_dropped_are_a_gap():
    tdi = lp.TDI(FRAME.drop(TIMES[10:13]), t0=0, gaps=[(100, 105)])
    assert np.flatnonzero(np.isnan(tdi.read()[:, 0])).tolist() == [10, 11, 12, 40, 41]


@pytest.mark.parametrize("columns", [None, list("abc"), list("UVT"), ["x1", "x2", "x3"]])
def test_three_columns_with_other_names_are_taken_in_order(columns):
    tdi = lp.TDI(pd.DataFrame(1e21 * AET, columns=columns)[7:], 2.0)
    assert (tdi.t0, tdi.dt, tdi.units) == (0, 2, "Hz")
    np.testing.assert_array_equal(tdi.read(), 1e21 * AET[7:])


def test_an_open_dataset_and_a_list_of_rows_are_still_arrays(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for data in (file.create_dataset("x", data=AET), AET.tolist(), list(AET)):
            np.testing.assert_array_equal(lp.TDI(data, 2.0, "fractional").read(), AET)


def test_a_conflicting_dt_does_not_pass_silently(caplog):
    for name in ("column", "dates", "days", "attributes"):
        assert lp.TDI(CONTAINERS[name], 2.5).dt == 2.5
        with refused("is 2.5 s, but dt is given as 2 s"):
            lp.TDI(CONTAINERS[name], 2)
    assert lp.TDI(FRAME, 2).dt == 2  # the index has no unit
    assert "is 2.5 s, but dt is given as 2 s" in caplog.text


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (AET, {}, "sampling is unknown"),
        (FRAME.reset_index(drop=True), {}, "sampling is unknown"),
        (FRAME, {"basis": "XYZ"}, "the channels read are AET"),
        (FRAME[["A"]], {}, "has the columns 'A'"),
        (FRAME[::-1], {}, "runs backward"),
        (FRAME + 0j, {}, "real numbers"),
        ([FRAME["A"], FRAME["E"], FRAME["T"].set_axis(TIMES + 1)], {}, "different times"),
        (DATASET.to_dataarray().assign_attrs(units="m"), {}, "are in m"),
        ({}, {"dt": 1}, "has the columns nothing"),
    ],
)
def test_an_unclear_container_is_refused(data, options, cause):
    with refused(cause):
        lp.TDI(data, **options)
