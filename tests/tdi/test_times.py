"""Times under any name, type and unit, in memory and in files."""

from datetime import datetime, timedelta

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lisanoise_psd as lp
from helpers import refused

KEPT = np.r_[0:200, 230:500]
WHOLE = 1e-6 * np.random.default_rng(0).standard_normal((500, 3))
CHANNELS = dict(zip("XYZ", WHOLE[KEPT].T, strict=True))
FRAME = pd.DataFrame(CHANNELS)
START = 2_051_222_400  # the seconds from 1970 to 2035
SECONDS = 2.0 * KEPT
DATES = pd.Timestamp("2035-01-01") + pd.to_timedelta(SECONDS, "s")
ISO = np.array(DATES.strftime("%Y-%m-%dT%H:%M:%S"), str)

DATED = {
    "column": FRAME.assign(when=DATES),
    "beside other names": FRAME.set_axis(list("uvw"), axis=1).assign(when=DATES),
    "zoned": FRAME.assign(when=DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "periods": FRAME.set_index(DATES.to_period("s")),
    "column of periods": FRAME.assign(time=DATES.to_period("s")),
    "text": FRAME.assign(stamp=ISO),
    "index of text": FRAME.set_index(ISO),
    "categories": FRAME.assign(when=pd.Categorical(DATES)),
    "level": FRAME.set_index([np.zeros(len(KEPT), int), DATES]),
    "objects": {**CHANNELS, "utc": [datetime(2035, 1, 1) + timedelta(0, s) for s in SECONDS]},
    "beside facts": {**CHANNELS, "when": DATES, "meta": {"run": 1}, "gain": 2.0, "tags": ["a"]},
    "spans": {**CHANNELS, "lag": [timedelta(0, START + s) for s in SECONDS]},
    "records": np.rec.fromarrays([DATES.to_numpy(), *CHANNELS.values()], names="epoch,X,Y,Z"),
    "coordinate": xr.Dataset(
        {name: ("row", x) for name, x in CHANNELS.items()},
        {"age": ("row", (START + SECONDS) / 3600, {"units": "hours since 1970-01-01"})},
    ),
}
COUNTED = {
    "dropna": pd.DataFrame(WHOLE, columns=list("XYZ")).drop(range(200, 230)),
    "named index": FRAME.set_index(pd.Index(SECONDS / 7, name="elapsed")),
    "column": FRAME.assign(sample=KEPT),
}


def assert_in_place(tdi, t0):
    assert (tdi.dt, tdi.t0) == (pytest.approx(2), pytest.approx(t0, abs=1e-3))
    expected = np.where(np.isin(np.arange(500), KEPT)[:, None], WHOLE, np.nan)
    np.testing.assert_allclose(tdi.read(), expected, rtol=1e-12)


def write_hdf5(path, label=None, **columns):
    with h5py.File(path, "w") as file:
        file.update(CHANNELS | columns)
        for name in columns if label else ():
            file[name].attrs["units"] = label
    return path


@pytest.mark.parametrize("dt", [None, 2])
@pytest.mark.parametrize("form", DATED)
def test_dates_give_the_sampling_and_keep_their_missing_rows(form, dt):
    assert_in_place(lp.TDI(DATED[form], dt), START)


@pytest.mark.parametrize("form", COUNTED)
def test_numbers_that_count_the_rows_keep_the_missing_ones(form):
    assert_in_place(lp.TDI(COUNTED[form], 2), 0)
    with refused("sampling is unknown"):
        lp.TDI(COUNTED[form])


def test_a_flag_moves_with_its_row():
    tdi = lp.TDI(FRAME.assign(sample=KEPT, flags=KEPT == 300), 2)
    assert np.flatnonzero(np.isnan(tdi.read()[:, 0])).tolist() == [*range(200, 230), 300]


@pytest.mark.parametrize(
    "dates", [DATES.strftime("run %d/%m/%Y, shift %S"), DATES[::-1], DATES.where(KEPT != 7)]
)
def test_dates_that_cannot_place_the_rows_get_a_warning(dates, caplog):
    assert len(lp.TDI(FRAME.assign(when=dates), 2)) == len(KEPT)
    assert "follow each other evenly" in caplog.text


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S", "%d.%m.%Y %H:%M:%S"])
def test_local_dates_keep_their_missing_rows_across_midnight(form, tmp_path):
    frame = FRAME.assign(when=(DATES + pd.Timedelta(days=2, seconds=-100)).strftime(form))
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert_in_place(lp.TDI(frame, 2), 0)
    assert_in_place(lp.load_tdi(tmp_path / "a.csv", dt=2), 0)


def test_one_date_in_every_row_is_no_clock(caplog):
    assert len(lp.TDI(FRAME.assign(made=DATES[0]), 2)) == len(KEPT)
    assert "evenly" not in caplog.text


def test_dates_in_a_file_keep_their_missing_rows(tmp_path):
    FRAME.assign(when=DATES).to_csv(tmp_path / "a.csv", index=False)
    FRAME.set_index(DATES.rename("time")).to_csv(tmp_path / "b.csv")
    FRAME.set_index(DATES).to_csv(tmp_path / "c.csv")
    np.savez(tmp_path / "a.npz", when=DATES.to_numpy(), **CHANNELS)
    np.savez(tmp_path / "b.npz", time=DATES.to_numpy(), xyz=WHOLE[KEPT])
    np.savez(tmp_path / "c.npz", when=ISO, xyz=WHOLE[KEPT])
    np.save(tmp_path / "a.npy", DATED["records"])
    write_hdf5(tmp_path / "a.h5", when=ISO.astype(bytes))
    write_hdf5(tmp_path / "b.h5", "min", age=(START + SECONDS) / 60)
    for path in sorted(tmp_path.iterdir()):
        assert_in_place(lp.load_tdi(path, dt=2), START)


@pytest.mark.parametrize("place", [0, 3])
def test_dates_of_any_name_give_a_text_file_its_rate_wherever_they_stand(place, tmp_path):
    frame = FRAME.copy()
    frame.insert(place, "utc", DATES)
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert_in_place(lp.load_tdi(tmp_path / "a.csv"), START)


def test_row_numbers_in_a_file_keep_the_missing_rows(tmp_path):
    COUNTED["dropna"].to_csv(tmp_path / "a.csv")
    np.savez(tmp_path / "a.npz", sample=KEPT, **CHANNELS)
    write_hdf5(tmp_path / "a.h5", sample=KEPT)
    for path in sorted(tmp_path.iterdir()):
        assert_in_place(lp.load_tdi(path, dt=2), 0)


def in_each_form(folder, times, unit):
    """Yield calls that read the channels at these times, labelled with this unit."""
    variables = {name: ("time", x) for name, x in CHANNELS.items()}
    dataset = xr.Dataset(variables, {"time": ("time", times, {"units": unit})})
    frame = FRAME.assign(time=times)
    frame.attrs.update(time_unit=unit, units="Hz")
    rows = frame.to_csv(index=False, header=False)
    (folder / "row.csv").write_text(f"X,Y,Z,time\n,,,{unit}\n{rows}")
    header = f"# %ECSV 1.0\n# datatype:\n# - {{name: time, unit: {unit}, datatype: float64}}\n"
    (folder / "a.ecsv").write_text(f"{header}X,Y,Z,time\n{rows}")
    np.savez(folder / "a.npz", t=times, time_unit=unit, **CHANNELS)
    write_hdf5(folder / "a.h5", unit, time=times)
    dataset.to_netcdf(folder / "a.nc", engine="h5netcdf")
    yield from (lambda data=data: lp.TDI(data) for data in (dataset, frame))
    yield from (lambda path=path: lp.load_tdi(path) for path in sorted(folder.iterdir()))


@pytest.mark.parametrize(("unit", "seconds"), [("ks", 1e3), ("min", 60), ("days", 86_400)])
def test_a_times_unit_is_read(unit, seconds, tmp_path):
    for read in in_each_form(tmp_path, (100 + SECONDS) / seconds, unit):
        assert_in_place(read(), 100)


@pytest.mark.parametrize("unit", ["yr", "Ms", "m", "fortnight"])
def test_a_times_unit_that_is_not_known_is_refused_by_name(unit, tmp_path):
    for read in in_each_form(tmp_path, SECONDS / 1e6, unit):
        with refused(rf"\[{unit}\].? is unknown"):
            read()


def test_dt_gives_the_scale_of_times_in_an_unknown_unit(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", "fortnight", time=(100 + SECONDS) / 1_209_600)
    assert_in_place(lp.load_tdi(path, dt=2), 100)


def test_a_refused_time_and_its_bounds_are_printed_in_full():
    fit = lp.fit_series({"t": START + 0.25 + np.arange(500), "x": WHOLE[:, 0]}, engine="laplace")
    with refused("is 2051222400.125. .* at least 2051222400.25 and at most 2051222900.25"):
        fit.spectrum(0.1, t=START + 0.125)


def test_a_group_is_refused_for_a_file_that_has_none(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    np.save(tmp_path / "a.npy", WHOLE)
    for path in sorted(tmp_path.iterdir()):
        with refused("no groups"):
            lp.load_tdi(path, dt=2, group="obs")
