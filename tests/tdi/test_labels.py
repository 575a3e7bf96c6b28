"""What a file says of its columns is weighed against what they hold."""

import h5py
import numpy as np
import pandas as pd
import pytest

import lisanoise_psd as lp
from helpers import LASER, refused

XYZ = 1e-6 * np.random.default_rng(0).standard_normal((4000, 3))
TIMES = 1000 + 2.5 * np.arange(len(XYZ))


def records(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


def from_hdf5(path, columns, **options):
    with h5py.File(path / "a.h5", "w") as file:
        file.update(columns)
    return lp.load_tdi(path / "a.h5", **options)


def from_compound(path, columns, **options):
    return from_hdf5(path, {"data": records(columns)}, group="data", **options)


def from_npz(path, columns, **options):
    np.savez(path / "a.npz", **columns)
    return lp.load_tdi(path / "a.npz", **options)


def from_npy(path, columns, **options):
    np.save(path / "a.npy", records(columns))
    return lp.load_tdi(path / "a.npy", **options)


def from_text(path, columns, **options):
    pd.DataFrame(columns).to_csv(path / "a.csv", index=False)
    return lp.load_tdi(path / "a.csv", **options)


def from_frame(path, columns, **options):
    return lp.TDI(pd.DataFrame(columns), **options)


@pytest.fixture(params=[from_hdf5, from_compound, from_npz, from_npy, from_text, from_frame])
def load(request, tmp_path):
    return lambda columns, **options: request.param(tmp_path, columns, **options)


def named(names, samples=XYZ):
    return dict(zip(names, samples.T, strict=True))


def warnings_in(caplog):
    return " ".join(r.getMessage() for r in caplog.records if r.levelname == "WARNING")


@pytest.mark.parametrize("options", [{}, {"dt": 2.5, "units": "Hz"}, {"basis": "AE"}])
@pytest.mark.parametrize("names", ["tAE", "tae", "TAE", "TEA"])
def test_the_time_is_never_channel_t(load, names, options):
    columns = XYZ[:, :2] if names[1] in "aA" else XYZ[:, 1::-1]
    tdi = load(named(names, np.c_[TIMES, columns]), **options)
    assert (tdi.t0, tdi.dt) == (1000, 2.5)
    np.testing.assert_array_equal(tdi.read(), XYZ[:, :2])


def test_a_and_e_may_come_with_flags_jumps_and_no_time(load):
    row = np.arange(len(XYZ))
    pair = {**named(["A2", "E2"], XYZ[:, :2]), "flags": 1 * (row == 7)}
    tdi = load({"time": TIMES + 25 * (row >= 100), **pair})
    assert tdi.generation == 2
    assert np.flatnonzero(np.isnan(tdi.read()[:, 1])).tolist() == [7, *range(100, 110)]
    np.testing.assert_array_equal(load(pair, dt=2).read()[8:], XYZ[8:, :2])


@pytest.mark.parametrize("options", [{}, {"basis": "AE"}])
@pytest.mark.parametrize("names", ["XY", "AT"])
def test_two_channels_that_are_not_a_and_e_are_refused(load, names, options):
    with refused("Give X, Y and Z; or A, E and T; or A and E"):
        load({"time": TIMES, **named(names, XYZ[:, :2])}, **options)


def test_basis_ae_keeps_a_and_e_of_three_channels(load):
    x, y, z = XYZ.T
    expected = np.c_[(z - x) / 2**0.5, (x - 2 * y + z) / 6**0.5]
    np.testing.assert_allclose(load(named("XYZ"), dt=2, basis="AE").read(), expected, atol=1e-20)
    no_t = load(named("AET", XYZ * [1, 1, np.nan]), dt=2, basis="AE")
    np.testing.assert_array_equal(no_t.read(), XYZ[:, :2])
    with refused("only A and E, without T"):
        no_t.read(basis="XYZ")
    with refused("two channels, and AET needs three"):
        load(named("AE", XYZ[:, :2]), dt=2, basis="AET")


def test_a_stuck_channel_stays_a_gap_in_a_and_e():
    samples = XYZ.copy()
    samples[100:120, 1] = 1e-6
    tdi = lp.TDI(named("XYZ", samples), 2.0, basis="AE")
    assert np.flatnonzero(np.isnan(tdi.read()[:, 0])).tolist() == list(range(100, 120))
    assert np.isnan(tdi.read(118, 125)[:, 0]).tolist() == [True] * 2 + [False] * 5


def test_times_with_no_name_are_not_a_channel_either():
    with refused("channel 1 is the time"):
        lp.TDI(np.c_[TIMES / 86_400, XYZ[:, :2]], 2.5)
    assert len(lp.TDI(XYZ + 1e-4 * np.c_[TIMES] * [1, 0, 0], 2.5)) == len(XYZ)  # only a drift


def test_channel_t_is_never_the_time(load):
    tdi = load({**named("XYZ"), **named("AET", 2 * XYZ), "t": TIMES})
    assert (tdi.t0, tdi.dt) == (1000, 2.5)
    np.testing.assert_array_equal(tdi.read(), XYZ)
    assert load({**named("XYZ"), **named("AET")}, dt=2).dt == 2
    np.testing.assert_array_equal(load(named("aet"), dt=2).read(basis="AET"), XYZ)


def test_every_flag_of_the_channels_counts_and_no_flag_of_the_links(load):
    row = np.arange(len(XYZ))
    flags = {"eta_flags": 1 * (row < 50), "tdi_flags": 1 * (row == 7), "gap": 1 * (row == 99)}
    tdi = load({"t": TIMES, **named("XYZ"), **flags})
    assert np.flatnonzero(np.isnan(tdi.read()[:, 0])).tolist() == [7, 99]


@pytest.mark.parametrize(("name", "seconds"), [("time_ms", 1e-3), ("t_days", 86_400)])
def test_a_times_name_may_give_its_unit(load, name, seconds):
    tdi = load({name: TIMES / seconds, **named("XYZ")})
    assert (tdi.t0, tdi.dt) == pytest.approx((1000, 2.5), rel=1e-10)


@pytest.mark.parametrize("widened", [False, True])
@pytest.mark.parametrize(("t0", "dt"), [(0, 0.1), (2e6, 0.4), (2e7, 5), (9e7, 2.5)])
def test_float32_times_give_the_step_and_the_jumps(tmp_path, caplog, t0, dt, widened):
    rows = np.r_[:1000, 3000:6000]
    times = (t0 + dt * rows).astype(np.float32).astype(float if widened else np.float32)
    tdi = from_npz(tmp_path, {"t": times, **named("XYZ")})
    assert tdi.dt == pytest.approx(dt, rel=1e-7)
    assert abs(len(tdi) - 6000) <= np.spacing(np.float32(t0)) / dt + 1
    assert ("can hide missing rows" in warnings_in(caplog)) == (t0 == 9e7)


def test_units_that_the_samples_contradict_stand_only_if_the_user_gives_them(load, caplog):
    columns = {"t": TIMES, **named(["X [Hz]", "Y [Hz]", "Z [Hz]"], XYZ / LASER)}
    assert load(columns).units == "fractional"
    assert "should be Hz, but are taken to be fractional" in warnings_in(caplog)
    assert load(columns, units="Hz").units == "Hz"
    assert "taken to be Hz, but seem to be fractional" in warnings_in(caplog)


def test_a_bare_array_stays_in_hz_with_a_warning_if_it_is_far_too_small(caplog):
    lp.TDI(XYZ, 2.0), lp.TDI(XYZ / LASER, 2.0, "fractional")
    assert not warnings_in(caplog)
    assert lp.TDI(XYZ / LASER, 2.0).units == "Hz"
    assert "seem to be fractional" in warnings_in(caplog)
    with refused("Convert them to one unit"):
        lp.TDI(XYZ / [1, 1, LASER], 2.0)


def test_a_phase_is_not_taken_for_hz(load):
    with refused("the channels are in rad"):
        load({"t": TIMES, **named(["X [rad]", "Y [rad]", "Z [rad]"])})


def test_a_multiple_of_hz_is_converted(tmp_path):
    tdi = from_npz(tmp_path, {"t": TIMES, **named("XYZ", 1e6 * XYZ), "units": "uHz"})
    np.testing.assert_allclose(tdi.read(units="Hz"), XYZ)


def test_a_dt_that_overrides_a_files_own_gets_a_warning(tmp_path, caplog):
    from_npz(tmp_path, {"t": TIMES, **named("XYZ")}, dt=2.5)
    assert not warnings_in(caplog)
    assert from_npz(tmp_path, {"dt": 2.5, **named("XYZ")}, dt=2.51).dt == 2.51
    assert "own sampling interval is 2.5 s" in warnings_in(caplog)
