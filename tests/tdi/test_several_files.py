import json
import logging
from dataclasses import replace

import h5py
import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, refused, scores_of, write_day
from lisanoise_psd.tdi.layouts.hdf5_columns import Stored

HALF = 43_200  # samples: a day at 2 s


@pytest.fixture
def days(two_days, tmp_path):
    tdi = lp.TDI(two_days.read(), 2.0, arms=8.3)
    return [write_day(tmp_path / f"{i}.h5", tdi, i * HALF, (i + 1) * HALF) for i in (0, 1)]


def test_files_in_any_order_are_one_record(two_days, days, laplace_fit):
    tdi = lp.load_tdi([days[1], days[0], str(days[1])])
    np.testing.assert_array_equal(tdi.read(), two_days.read())
    fit = lp.fit(lp.load_tdi(iter(days), arms="nulls"), "H2", LAPLACE)
    assert fit.provenance["input"]["sha256"] == laplace_fit.provenance["input"]["sha256"]
    assert [*fit.provenance["input"]["files"]] == [str(day) for day in days]


def test_only_the_files_of_a_stretch_are_read(days, monkeypatch):
    tdi, read, original = lp.load_tdi(days), [], Stored.__getitem__
    monkeypatch.setattr(Stored, "__getitem__", lambda s, i: read.append(s._name) or original(s, i))
    tdi.read(HALF + 5, HALF + 50)
    assert read == [str(days[1])]


def test_flags_and_missing_time_are_gaps(two_days, tmp_path):
    early = write_day(tmp_path / "a.h5", two_days, 0, 30_000, flagged=slice(100, 200))
    late = write_day(tmp_path / "b.h5", two_days, 40_000, 2 * HALF, flagged=slice(0, 50))
    tdi = lp.load_tdi([late, early], t_min="+100s", gaps=[(150_000, 150_100)])
    cuts = lp.fit(tdi, "H0", LAPLACE).cuts
    assert cuts[["start", "stop", "reason"]].to_numpy().tolist() == [
        [200, 400, "flagged"],
        [60_000, 80_000, "no file"],
        [80_000, 80_100, "flagged"],
        [150_000, 150_100, "given"],
    ]


def test_an_overlap_must_hold_the_same_samples(two_days, tmp_path):
    holed = write_day(tmp_path / "a.h5", two_days, 0, 50_000, flagged=slice(1000, 2000))
    late = write_day(tmp_path / "b.h5", two_days, 500, 2500)
    rest = write_day(tmp_path / "c.h5", two_days, 49_000, 2 * HALF)
    np.testing.assert_array_equal(lp.load_tdi([rest, late, holed]).read(), two_days.read())
    with h5py.File(rest, "r+") as file:
        file["tdis/Y2"][10] *= 1.001
    with refused(r"c.h5 overlaps .*a.h5, and has other samples at t = 98020 s"):
        lp.load_tdi([rest, holed])


@pytest.mark.parametrize(
    ("scale", "step", "names", "what"),
    [
        (1.0, 4.0, "X2 Y2 Z2", "sampling interval"),
        (1 / 2.816e14, 2.0, "X2 Y2 Z2", "units"),
        (1.0, 2.0, "X1 Y1 Z1", "TDI generation"),
    ],
)
def test_unlike_files_are_refused_by_name(two_days, days, tmp_path, scale, step, names, what):
    channels = dict(zip(names.split(), scale * two_days.read(0, 9000).T, strict=True))
    np.savez(tmp_path / "odd.npz", t=1e6 + step * np.arange(9000), **channels)
    with refused(f"odd.npz differs from .*0.h5 in its {what}"):
        lp.load_tdi([*days, tmp_path / "odd.npz"])


@pytest.mark.parametrize(
    "change", [{"generation": 1.5}, pytest.param({"test_mass": 2e-14}, marks=pytest.mark.slow)]
)
def test_a_generation_that_no_file_states_is_told_from_a_change_of_the_noise(tmp_path, change):
    model = replace(NOISE5A, fs=0.25, filters="continuous")
    paths = [tmp_path / f"{day}.npz" for day in range(3)]
    loud = replace(model, oms=5 * np.array(model.oms))  # which must not hide the other two
    for day, own in enumerate((model, replace(model, **change), loud)):
        channels = dict(zip("XYZ", lp.synthesise(own, 1, seed=day).read().T, strict=True))
        np.savez(paths[day], t=86_400 * day + 4.0 * np.arange(21_600), **channels)
    if "generation" in change:
        with refused("1.npz has the spectrum of TDI 1.5, and .*npz that of TDI 2"):
            lp.prepare(lp.load_tdi(paths))
    else:
        assert lp.prepare(lp.load_tdi(paths)).arms == pytest.approx(model.arms, 1e-3)


def test_other_bad_lists_are_refused(two_days, days, tmp_path):
    np.savez(tmp_path / "bare.npz", xyz=two_days.read(), dt=2.0)
    with refused("bare.npz does not say when it starts"):
        lp.load_tdi([*days, tmp_path / "bare.npz"])
    with refused("list of files is empty"):
        lp.load_tdi([])
    with refused("A path is a int"):
        lp.load_tdi([days[0], 3])
    other = write_day(tmp_path / "o.h5", lp.TDI(two_days.read(), 2.0, arms=8.4), HALF, 2 * HALF)
    with refused("o.h5 has other constant arms"):
        lp.load_tdi([days[0], other])
    assert lp.load_tdi([days[0], other], arms="nulls").arms is None


def test_a_blank_file_and_one_off_the_grid(two_days, days, tmp_path, caplog):
    t = 2.0 * np.arange(1000)
    blank = dict.fromkeys("XYZ", np.full(1000, np.nan))
    np.savez(tmp_path / "blank.npz", t=t + 172_800, **blank)
    late = dict(zip("XYZ", two_days.read(0, 1000).T, strict=True))
    np.savez(tmp_path / "late.npz", t=t + 174_800.6, **late)
    with caplog.at_level(logging.WARNING):
        tdi = lp.load_tdi([tmp_path / "blank.npz", *days, tmp_path / "late.npz"])
    assert "gives no arms" in caplog.text
    missing = np.isnan(tdi.read()).any(1)
    assert np.flatnonzero(missing).tolist() == list(range(2 * HALF, 2 * HALF + 1001))


def test_each_files_light_travel_times_are_joined(tmp_path):
    orbits = lp.Orbits.keplerian(days=30)
    tdi = lp.TDI(np.random.default_rng(0).normal(0, 1e-6, (259_200, 3)), 10.0, arms=orbits)
    files = [write_day(tmp_path / f"{d}.h5", tdi, 8640 * d, 8640 * (d + 1)) for d in (0, 1, 2, 29)]
    times = 86_400 * np.r_[np.linspace(0, 3), np.linspace(29, 30)]
    np.testing.assert_allclose(lp.load_tdi(files).orbits.at(times), orbits.at(times), atol=1e-9)


@pytest.mark.slow
def test_files_that_do_not_continue_each_other_are_fitted_rightly(tmp_path):
    """Separate simulations meet with a jump, which would leak into T."""
    files = [
        write_day(tmp_path / f"{d}.h5", lp.TDI(noise.read(), 2.0, t0=86_400 * d), 0, HALF)
        for d, noise in enumerate(lp.synthesise(NOISE5A, 1, seed=40 + d) for d in range(7))
    ]
    assert scores_of(lp.fit(lp.load_tdi(files), "H2", LAPLACE))["whitened_error"] < 0.08


@pytest.mark.slow
def test_commands_take_several_files(run, days, tmp_path):
    facts = json.loads(run("inspect", *days, "--json")[1])
    assert facts["n_samples"] == 2 * HALF and facts["files"] == [str(day) for day in days]
    quick = "--engine", "laplace", "--hypotheses", "H0"
    assert run("compare", *reversed(days), *quick, "--out", tmp_path / "r")[0] == 0
    assert len(lp.load_fit(tmp_path / "r/H0.nc").provenance["input"]["files"]) == 2
    assert "0.h5, 1.h5" in (tmp_path / "r/report.html").read_text()
    assert "holds data" in run("export", tmp_path / "r/H0.nc", "-o", days[1], "--format", "csv")[2]
