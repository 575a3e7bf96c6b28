"""A and E in files that do not name their columns, and in the layouts that have their own rules."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lisanoise_psd as lp
from helpers import LASER, refused


@pytest.fixture(scope="module")
def xyz(two_days):
    return two_days.read(0, 20_000)


@pytest.fixture(scope="module")
def aet(two_days):
    return two_days.read(0, 20_000, basis="AET")


TIMES = 100 + 2.0 * np.arange(20_000)


@pytest.fixture(params=["npy", "npz", "txt", "h5"])
def unnamed(request, tmp_path):
    def load(columns, **options):
        path = tmp_path / f"data.{request.param}"
        if request.param == "h5":
            with h5py.File(path, "w") as file:
                file["data"] = columns
            return lp.load_tdi(path, group="data", **options)
        {"npy": np.save, "npz": np.savez, "txt": np.savetxt}[request.param](path, columns)
        return lp.load_tdi(path, **options)

    return load


def test_three_unnamed_columns_are_t_a_and_e_only_if_the_first_holds_times(unnamed, xyz, aet):
    for options in ({}, {"basis": "AE"}, {"channels": "1,2,3"}, {"channels": "2,3"}):
        tdi = unnamed(np.c_[TIMES, aet[:, :2]], **options)
        assert (tdi.t0, tdi.dt) == (100, 2)
        np.testing.assert_array_equal(tdi.read(), aet[:, :2])
    np.testing.assert_array_equal(unnamed(xyz, dt=2).read(), xyz)


def test_unnamed_pairs_are_judged_by_their_samples(unnamed, xyz, aet, caplog):
    np.testing.assert_array_equal(unnamed(aet[:, :2], dt=2).read(), aet[:, :2])
    assert "assumed to be A and E" in caplog.text
    with refused("as two of X, Y and Z are"):
        unnamed(np.c_[TIMES, xyz[:, :2]])
    with refused("as T is"):
        unnamed(aet[:, ::2], dt=2)
    with refused("leaves only one channel"):
        unnamed(np.c_[TIMES, aet[:, 0]], dt=2)


def test_basis_ae_needs_to_know_what_three_unnamed_channels_are(unnamed, xyz, aet):
    for samples in (xyz, aet):
        found = unnamed(samples, dt=2, basis="AE").read()
        np.testing.assert_allclose(found, aet[:, :2], atol=1e-18)
    with refused("neither names nor samples say"):
        unnamed(1e-6 * np.random.default_rng(0).standard_normal(xyz.shape), dt=2, basis="AE")


def test_a_bare_pair_needs_its_basis_and_x_and_y_get_a_warning(xyz, aet, caplog):
    with refused('basis="AE"'):
        lp.TDI(aet[:, :2], 2.0)
    lp.TDI(aet[:, :2], 2.0, basis="AE")
    assert not caplog.text
    lp.TDI(xyz[:, :2], 2.0, basis="AE")
    assert "as two of X, Y and Z are" in caplog.text


def test_labelled_objects_need_no_basis(aet):
    pair = {"E": aet[:, 1], "A": aet[:, 0]}
    dataset = xr.Dataset({k: ("time", v) for k, v in pair.items()}, {"time": TIMES})
    for data in ({"t": TIMES, **pair}, pd.DataFrame(pair, TIMES), dataset, dataset.to_array()):
        tdi = lp.TDI(data)
        assert tdi.dt == 2
        np.testing.assert_array_equal(tdi.read(), aet[:, :2])


@pytest.mark.parametrize("channels", ["A,E", "E,A", "t,A,E", "1,2,3"])
def test_channels_names_two_of_a_file_that_has_more(tmp_path, aet, channels):
    pd.DataFrame(np.c_[TIMES, aet], columns=list("tAET")).to_csv(tmp_path / "a.csv", index=False)
    found = lp.load_tdi(tmp_path / "a.csv", channels=channels).read()
    np.testing.assert_array_equal(found, aet[:, :2])


@pytest.mark.parametrize("t_written", [False, True])
def test_a_mojito_file_may_hold_only_a_and_e(tdi_file, edit, two_days, t_written):
    with edit() as file:
        file.clear()
        tdis = file.create_group("tdis")
        tdis.create_group("sampling").attrs.update(dt=2.0, t0=0.0)
        tdis["A2"], tdis["E2"] = two_days.read(basis="AE").T
        for name in ("X2", "Y2", "Z2", *["T2"] * t_written):
            tdis[name] = np.zeros(len(two_days))
    np.testing.assert_array_equal(lp.load_tdi(tdi_file).read(), two_days.read(basis="AE"))


@pytest.mark.parametrize("place", ["obs/tdi", "H5LISA/PreProcess/TDIdata", "processed", "AE"])
def test_other_hdf5_layouts_may_hold_only_a_and_e(tmp_path, aet, place):
    columns = np.c_[TIMES, aet[:, :2] / LASER]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if place == "processed":
            for index, part in enumerate(np.split(columns, 2)):
                segment = file.create_group(f"processed/segment{index}")
                segment.update(zip("tAE", part.T, strict=True))
                segment.attrs["dt"] = 2.0
        elif place == "AE":
            file.update(zip(["time", "AE/A2", "AE/E2"], columns.T, strict=True))
        else:
            named = np.rec.fromarrays(list(columns.T), names=list("tAE"))
            file[place] = named if place == "obs/tdi" else columns
    tdi = lp.load_tdi(tmp_path / "a.h5")
    assert (tdi.t0, tdi.dt, tdi.units) == (100, 2, "fractional")
    np.testing.assert_array_equal(tdi.read(), columns[:, 1:])
