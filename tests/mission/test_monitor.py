import json
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, scores_of, write_day
from lisanoise_psd.cli.main import main

SIZE, SLOW = 21_600, replace(NOISE5A, fs=0.25)
COMMAND = sys.executable, "-m", "lisanoise_psd", "monitor"


@pytest.fixture(scope="module")
def record():
    return lp.TDI(lp.synthesise(SLOW, 8, seed=21).read(), 4.0, arms=8.3)


@pytest.fixture(scope="module")
def days(record, tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    return [write_day(folder / f"{d}.h5", record, d * SIZE, (d + 1) * SIZE) for d in range(8)]


@pytest.fixture(scope="module")
def _begun(days, tmp_path_factory):
    folder = tmp_path_factory.mktemp("begun") / "state"
    with pytest.raises(SystemExit, match="0"):
        main(["monitor", str(folder), *map(str, days[:3])])
    return folder


@pytest.fixture
def state(_begun, tmp_path):
    return shutil.copytree(_begun, tmp_path / "state")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def scaled_day(record, path, day, factor):
    tdi = lp.TDI(factor * record.read(), 4.0, "Hz", arms=8.3)
    return write_day(path, tdi, day * SIZE, (day + 1) * SIZE)


def test_a_change_exits_with_5_and_is_on_the_page(run, state, record, tmp_path):
    loud = scaled_day(record, tmp_path / "<b>.h5", 3, 1.2)
    code, out, _ = run("monitor", state, loud, "--json")
    said = json.loads(out)
    (alarm,) = said["alarms"]
    assert code == 5 and alarm["start"] == 3 * 86_400 and "all links" in alarm["causes"]
    assert "(day 4): all" in said["sentence"] and "% in amplitude" in said["sentence"]
    page = (state / "report.html").read_text("utf-8")
    assert "(day 4): all" in page and "&lt;b&gt;.h5" in page and "<b>" not in page
    assert len(lp.load_fit(state / "fit.nc").provenance["input"]["files"]) == 4


def test_a_repeated_or_a_refused_file_changes_nothing(run, state, days, record, tmp_path):
    before = contents(state)
    for again in (days[1], shutil.copy(days[2], tmp_path / "copy.h5")):
        code, out, _ = run("monitor", state, again)
        assert code == 0 and out.startswith("Nothing is new")
    other = scaled_day(record, tmp_path / "other.h5", 1, 1.2)
    code, _, message = run("monitor", state, days[3], other)
    assert code == 2 and "other.h5 overlaps" in message and "--replace" in message
    wide = write_day(tmp_path / "wide.h5", record, SIZE - 1, 2 * SIZE)
    assert "only a part of" in run("monitor", state, wide, "--replace")[2]
    assert "other.h5 overlaps" in run("monitor", state, days[1], other, "--replace")[2]
    assert "other times in each run" in run("monitor", state, days[3], "--gap", "+1h:+2h")[2]
    assert "Give the state's folder first" in run("monitor", days[0], days[1])[2]
    (tmp_path / "report.html").write_text("mine")
    assert "not the monitor's own page" in run("monitor", tmp_path, days[0])[2]
    assert contents(state) == before


@pytest.mark.slow
def test_blank_late_and_corrected_files(run, state, days, record, tmp_path):
    blank = scaled_day(record, tmp_path / "blank.h5", 3, np.nan)
    assert "with no usable data" in run("monitor", state, blank)[1]
    wrong = scaled_day(record, tmp_path / "4.h5", 4, 2.0)
    assert run("monitor", state, wrong, days[5])[0] == 5
    assert run("monitor", state, days[3])[0] == 0
    shutil.copy(days[4], wrong)
    assert run("monitor", state, wrong)[0] == 2
    code, out, _ = run("monitor", state, wrong, "--replace")
    assert code == 0 and "Added 4.h5, 100% usable. It takes the place of 4.h5. The alarm" in out
    assert "There has been none" in (state / "report.html").read_text("utf-8")
    assert run("prepare", *days[:6], "--out", "all.nc")[0] == 0
    f = np.geomspace(2e-4, 0.02, 9)
    fits = [lp.fit(lp.load_prepared(path), "H2", LAPLACE) for path in (state, "all.nc")]
    np.testing.assert_allclose(*(abs(fit.spectrum(f)) for fit in fits), rtol=0.03)
    blank.unlink()
    before = contents(state)
    scaled_day(record, wrong, 4, 2.0)
    assert "blank.h5 has gone" in run("monitor", state, wrong, "--replace")[2]
    assert contents(state) == before


@pytest.mark.slow
def test_corrected_arms_replace_a_file_which_then_stays_out(run, tmp_path):
    orbits = lp.Orbits.keplerian(days=3)
    samples = lp.synthesise(replace(SLOW, orbits=orbits), 2, seed=3).read()
    right = lp.TDI(samples, 4.0, arms=orbits)
    wrong = lp.TDI(samples, 4.0, arms=lp.Orbits(orbits.times, np.array(orbits.arms) + 1e-4))
    first, old = write_day("0.h5", right, 0, SIZE), write_day("old.h5", wrong, SIZE, 2 * SIZE)
    run("monitor", "state", first, old, "--block-duration", 86_401)
    new = write_day("new.h5", right, SIZE, 2 * SIZE)
    assert "the place of old.h5" in run("monitor", "state", new, "--replace")[1]
    np.testing.assert_allclose(lp.load_prepared("state").orbits.at(13e4), orbits.at(13e4), 1e-9)
    assert run("monitor", "state", first, old, new)[1].startswith("Nothing is new")


@pytest.mark.slow
def test_commands_take_a_store_from_dask(run, days, record):
    gap = "--gap", "+1.5d:+2.5d"
    assert run("prepare", *days, *gap, "--workers", 2, "--out", "spread.nc")[0] == 0
    assert run("prepare", *days, *gap, "--out", "here.nc")[0] == 0
    spread, here = map(lp.load_prepared, ("spread.nc", "here.nc"))
    np.testing.assert_allclose(spread._cells.total, here._cells.total, 1e-6, 1e-6)
    assert run("fit", "spread.nc", "--engine", "laplace")[0] == 0
    fit = lp.load_fit("H2.nc")
    assert scores_of(fit, SLOW)["whitened_error"] < 0.07 and fit.excised[0][0] > 0.02
    assert scores_of(fit.refit(record), SLOW)["whitened_error"] < 0.07
    assert "predicts the data best" in run("compare", "noise4a", "H2.nc", "--data", "here.nc")[1]
    assert "no effect on a store" in run("fit", "here.nc", "--arms", "8.3")[2]


@pytest.mark.slow
def test_two_runs_at_once_do_not_mix(state, days):
    runs = [subprocess.Popen([*COMMAND, state, day]) for day in days[3:5]]
    assert [each.wait() for each in runs] == [0, 0]
    assert len(lp.load_prepared(state).time) == 5


@pytest.mark.slow
def test_a_kill_leaves_the_state_whole(state, days):
    """It is killed as it writes each of its three files."""
    for written in ("", "fit.nc", "report.html"):
        stamp = (state / written).stat().st_mtime_ns
        process = subprocess.Popen([*COMMAND, state, days[3]], stdout=subprocess.DEVNULL)
        while process.poll() is None and (state / written).stat().st_mtime_ns == stamp:
            time.sleep(1e-3)
        process.kill()
        process.wait()
        assert len(lp.load_prepared(state).time) in (3, 4) and lp.load_fit(state / "fit.nc")
    subprocess.run([*COMMAND, state, days[3], days[4]], check=True)
    assert len(lp.load_prepared(state).time) == 5
    assert not list(state.glob("*.partial"))


def test_the_first_format_of_a_state_opens_and_goes_on(run, tmp_path):
    """It has 3.5 blocks of four hours of noise5a, of which the third is twice as loud."""
    (tmp_path / "state").mkdir()
    shutil.copy(Path(__file__).parents[1] / "data/store-v1.nc", tmp_path / "state/store.nc")
    model = replace(NOISE5A, fs=0.1)
    later = lp.TDI(lp.synthesise(model, 1, seed=9).read(), 10.0, t0=50_400.0, arms=8.3)
    code, out, _ = run("monitor", "state", write_day(tmp_path / "d.h5", later, 0, 2160), "--json")
    assert code == 0 and json.loads(out)["n_files"] == 2
    assert "from t = 28800 s" in (tmp_path / "state/report.html").read_text("utf-8")
    assert lp.load_prepared("state").time == pytest.approx(14_400 * (np.arange(5) + 0.5), abs=900)


def test_the_second_format_of_a_store_opens_with_its_glitch():
    data = lp.load_prepared(Path(__file__).parents[1] / "data/store-v2.nc")
    assert list(lp.fit(data, "H0", engine="laplace").glitches.origin) == ["test_mass_23"]


@pytest.mark.slow
def test_a_fit_that_has_gone_is_made_again(run, days, tmp_path):
    assert run("monitor", "state", days[0])[0] == 0
    (tmp_path / "state/fit.nc").unlink()
    code, out, _ = run("monitor", "state", days[0])
    assert code == 0 and "Nothing is new" in out and lp.load_fit("state/fit.nc")
