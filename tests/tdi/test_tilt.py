"""Tilt-to-length noise in lisainstrument's files.

The couplings are set against those that the simulator was given, and the cleaned samples against
those of the same seed without jitter.
"""

import json
import logging
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import signal, stats

import lisanoise_psd as lp
from helpers import LAPLACE, LAPLACE_FLAGS, refused
from lisanoise_psd.simulation.simulator import write_orbits
from lisanoise_psd.tdi import combination, raw_channels, tilt_fit
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.measurements import measurements_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SIZE, DT = 12_000, 2.0
SHORT = replace(LAPLACE, f_min=5e-4)
TRUTH = np.random.default_rng(0).uniform(-3e-3, 3e-3, (4, 6))
JITTER = "angular-jitters", "dws"


@pytest.fixture(scope="module")
def simulate(tmp_path_factory):
    """Runs on Keplerian orbits, with these noises beside the links'. Each is made once."""
    from lisainstrument import Instrument

    folder, made = tmp_path_factory.mktemp("tilt"), {}
    orbits = write_orbits(folder / "orbits.h5", lp.Orbits.keplerian(1), 0.0, SIZE * DT)
    defaults = {"size": SIZE, "dt": DT, "t0": 0.0, "physics_upsampling": 1, "aafilter": None}
    defaults["ttl_coeffs"] = tuple(dict(zip(LINKS, row.tolist(), strict=True)) for row in TRUTH)

    def simulated(*noises, **settings):
        key = repr((noises, settings))
        if key not in made:
            made[key] = folder / f"{len(made)}.h5"
            logging.getLogger("lisainstrument").setLevel(logging.ERROR)
            instrument = Instrument(
                seed=0, orbits=orbits, orbit_dataset="tcb/ltt", **defaults | settings
            )
            instrument.disable_all_noises(excluding=["test-mass", "oms", *noises])
            instrument.export_hdf5(str(made[key]))
        return made[key]

    return simulated


def edited(path, folder):
    return h5py.File(shutil.copy(path, folder / "edited.h5"), "r+")


def warnings_of(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


def chi_square(tilt, couplings=None):
    error = np.subtract(couplings or tilt.couplings, TRUTH.ravel())
    return error @ np.linalg.solve(tilt.covariance, error)


def assert_agrees(tilt, within=3e-4):
    assert 1e-3 < stats.chi2.cdf(chi_square(tilt), 24) < 1 - 1e-3
    assert max(tilt.errors) < within


def ratios(found, expected, octaves):
    """Of the power in A, E and T."""
    (f, first), (_, second) = (
        signal.welch(tdi.read(basis="AET"), 1 / DT, ("kaiser", 20), 8000, 7000, axis=0)
        for tdi in (found, expected)
    )
    gain = np.log(first / second)
    return np.exp([gain[(f > low) & (f <= high)].mean(0) for low, high in octaves])


def test_the_couplings_are_the_simulators_though_the_file_does_not_give_them(simulate, tmp_path):
    with edited(simulate(*JITTER), tmp_path) as file:
        settings = json.loads(file.attrs["metadata_json"])
        kept = {name: value for name, value in settings.items() if "ttl" not in name}
        assert len(kept) < len(settings)
        file.attrs["metadata_json"] = json.dumps(kept)
    tilt = lp.load_tdi(tmp_path / "edited.h5", clean=["ttl"]).tilt
    assert_agrees(tilt)
    assert not tilt.open
    assert tilt.names[7] == "distant_phi_23"


@pytest.mark.slow
@pytest.mark.parametrize("generation", [1.5, 2])
def test_what_is_left_is_the_links_noise_down_to_the_lowest_frequencies(simulate, generation):
    path = simulate(*JITTER)
    raw, links = (lp.load_tdi(each, generation=generation) for each in (path, simulate()))
    cleaned = lp.load_tdi(path, generation=generation, clean=["ttl"])
    assert_agrees(cleaned.tilt)
    octaves = [(low, 2 * low) for low in 2e-4 * 2.0 ** np.arange(9)]
    assert ratios(raw, links, octaves)[-1].min() > 3
    # A link gets the angles' 0.21 nrad of noise through four couplings of under 3 mm/rad.
    left = lp.TDI(cleaned.read() - links.read(), DT)
    assert ratios(left, links, octaves).max() < 4 * (0.21e-9 * 3e-3 / 7e-12) ** 2
    # The power that it says it removed, where an octave has enough frequencies to compare.
    removed = 1 - ratios(links, raw, cleaned.tilt.octaves[-4:])
    np.testing.assert_allclose(cleaned.tilt.removed[-4:], removed, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("clean", [True, ["ttl"]])
def test_lasers_and_clocks_that_are_apart_do_not_bias_it(simulate, clean):
    clocks = {"1": 0.0, "2": 1.2, "3": -0.4}
    path = simulate(*JITTER, "laser", "ranging", "clock", clock_offsets=clocks)
    assert_agrees(lp.load_tdi(path, clean=clean).tilt, 1e-3)


@pytest.mark.slow
def test_clocks_that_drift_fast_do_not_bias_it(simulate):
    drifts = {"1": 0.0, "2": 2e-4, "3": -1e-4}
    path = simulate(*JITTER, "clock", clock_freqoffsets=drifts, clock_asds=0.0)
    assert_agrees(lp.load_tdi(path, clean=["ttl"]).tilt, 1e-3)


@pytest.mark.slow
def test_noise_in_the_angles_shrinks_what_is_subtracted_but_not_the_couplings(simulate, tmp_path):
    path = simulate(*JITTER, dws_asds=1.2e-9)
    tilt = lp.load_tdi(path, clean=["ttl"]).tilt
    assert_agrees(tilt, 1e-3)
    assert stats.chi2.sf(chi_square(tilt, tilt.subtracted), 24) < 1e-9
    with edited(path, tmp_path) as file:
        settings = json.loads(file.attrs["metadata_json"])
        del settings["dws_asds"]
        file.attrs["metadata_json"] = json.dumps(settings)
    plain = lp.load_tdi(tmp_path / "edited.h5", clean=["ttl"]).tilt
    assert (plain.unbiased, plain.subtracted) == (False, tilt.subtracted)


@pytest.mark.slow
def test_the_angles_readout_noise_is_the_simulators(simulate):
    """The filter and the central differences each take a good part of it from the band."""
    path = simulate("dws", size=4000, physics_upsampling=2, aafilter=("kaiser", 120, 0.02, 0.2))
    with h5py.File(path) as file:
        source = measurements_in(path, file)
    f, power = signal.welch(source.angles(100, 4000), 1 / DT, nperseg=512)
    band = (f > 0.08) & (f < 0.1)
    ratio = power[..., band] / source.angle_readout(f[band]) ** 2
    assert ratio.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_mosas_that_do_not_yaw_leave_open_what_enters_as_a_laser_does(simulate, caplog):
    caplog.set_level(logging.INFO)
    tdi = lp.load_tdi(simulate(*JITTER, mosa_angular_jitter_asds=(0.0, 2e-9)), clean=["ttl"])
    # Each spacecraft's yaw, in both beams that it receives, and opposite in both that it sends.
    own = np.array([[link[0] == craft for link in LINKS] for craft in "123"], float)
    expected = np.hstack([own, -own, 0 * own, 0 * own])
    found = np.array(tdi.tilt.open)
    np.testing.assert_allclose(np.linalg.pinv(found) @ found, expected.T @ expected / 4, atol=0.02)
    assert stats.chi2.sf(chi_square(tdi.tilt), 24) > 1e-3
    assert "leaves 3 combination(s) open" in caplog.text
    np.testing.assert_allclose(ratios(tdi, lp.load_tdi(simulate()), [(2e-4, 0.1)]), 1, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("noises", [(), ("dws",)])
def test_without_jitter_nothing_is_subtracted_or_warned_of(simulate, caplog, noises):
    path = simulate(*noises)
    cleaned = lp.load_tdi(path, clean=True)
    np.testing.assert_array_equal(cleaned.read(), lp.load_tdi(path, clean=["clock"]).read())
    assert cleaned.tilt is None or len(cleaned.tilt.open) == 24
    lp.fit(lp.load_tdi(path), "H0", SHORT)
    assert not warnings_of(caplog)


def test_a_gap_in_an_angle_is_a_gap_and_spoils_nothing_else(simulate, tmp_path):
    with edited(simulate(*JITTER), tmp_path) as file:
        file["sci_dws_etas/31"][4000:5000] = np.nan
        file["sci_dws_phis/12"][9000] = np.inf
    tdi = lp.load_tdi(tmp_path / "edited.h5", clean=["ttl"])
    assert 1000 < np.isnan(tdi.read()).any(1).sum() < 1400
    assert_agrees(tdi.tilt)


def test_zeros_in_the_beatnotes_stay_a_gap(simulate, tmp_path):
    with edited(simulate(*JITTER), tmp_path) as file:
        for kind in ("sci", "tmi", "ref"):
            for series in file[f"debug/{kind}_carrier_fluctuations"].values():
                series[4000:6000] = 0
    tdi = lp.load_tdi(tmp_path / "edited.h5", clean=["ttl"])
    assert np.isnan(tdi.read(4100, 5700)).all()
    assert_agrees(tdi.tilt)


@pytest.mark.parametrize("name", ["debug/sci_carrier_fluctuations/12", "sci_dws_phis/23"])
def test_a_glitch_does_not_wreck_it(simulate, tmp_path, name):
    with edited(simulate(*JITTER), tmp_path) as file:
        file[name][3000:3003] += 1e5 * np.std(file[name][:])
    assert_agrees(lp.load_tdi(tmp_path / "edited.h5", clean=["ttl"]).tilt)


def test_it_is_fitted_to_the_times_that_are_asked_for(simulate, tmp_path):
    with edited(simulate(*JITTER), tmp_path) as file:
        for part in (slice(0, 2000), slice(6000, 8000)):  # where the couplings are then wrong
            file["sci_dws_phis/12"][part] *= -1
    times = {"t_min": 4500, "gaps": [(11_900, 16_300)]}
    tdi = lp.load_tdi(tmp_path / "edited.h5", clean=["ttl"], basis="AE", **times)
    assert_agrees(tdi.tilt, 5e-4)
    whole = lp.load_tdi(simulate(*JITTER), clean=["ttl"], **times)
    np.testing.assert_allclose(tdi.read(), whole.read(basis="AE"), rtol=0, atol=1e-15)


@pytest.mark.slow
def test_chunks_and_pages_leave_no_seam(simulate, monkeypatch):
    whole = lp.load_tdi(simulate(*JITTER), clean=["ttl"]).read()
    monkeypatch.setattr(combination, "_CHUNK", 1777)
    monkeypatch.setattr(raw_channels, "_COMPARED", 4999)
    found = lp.load_tdi(simulate(*JITTER), clean=["ttl"]).read()
    np.testing.assert_allclose(found, whole, rtol=0, atol=1e-6 * whole.std())
    monkeypatch.setattr(tilt_fit, "_LONGEST", 2500)
    assert_agrees(lp.load_tdi(simulate(*JITTER), clean=["ttl"]).tilt, 5e-4)


def test_what_a_file_lacks_is_named(simulate, tmp_path, caplog):
    path = tmp_path / "edited.h5"
    with edited(simulate(*JITTER), tmp_path) as file:
        del file["sci_dws_etas"]
    with refused("has no sci_dws_etas/12, and without the angles"):
        lp.load_tdi(path, clean=["clock", "ttl"])
    assert lp.load_tdi(path, clean=True).tilt is None
    assert "has no sci_dws_etas/12" in warnings_of(caplog)[0]
    with h5py.File(path, "r+") as file:
        del file["debug/sci_usb_fluctuations"]
    with refused("without the sidebands.*without the angles"):
        lp.load_tdi(path, clean=True)


def test_angles_that_are_mostly_missing_are_left_alone_with_a_warning(simulate, tmp_path, caplog):
    with edited(simulate(*JITTER), tmp_path) as file:
        file["sci_dws_phis/12"][::500] = np.nan
    cleaned, raw = (lp.load_tdi(tmp_path / "edited.h5", clean=each) for each in ("ttl", False))
    np.testing.assert_array_equal(cleaned.read(), raw.read())
    assert "that noise is left in" in warnings_of(caplog)[0]


@pytest.mark.slow
@pytest.mark.parametrize("others", [(), ("clock",)])
def test_a_fit_says_how_much_is_the_tilt(simulate, caplog, others):
    lp.fit(lp.load_tdi(simulate(*JITTER, *others)), "H0", SHORT)
    *rest, warning = warnings_of(caplog)
    assert len(rest) == len(others)
    near, channel = (
        float(warning.partition("Near ")[2].split()[0]),
        warning.partition("% of ")[2][0],
    )
    octave = [(near / np.sqrt(2), near * np.sqrt(2))]
    expected = ratios(lp.load_tdi(simulate(*JITTER)), lp.load_tdi(simulate()), octave)
    factor = float(warning.partition("makes ")[2].split()[0])
    assert factor == pytest.approx(expected[0, "AET".index(channel)], rel=0.2)
    assert "--clean ttl" in warning


@pytest.mark.slow
def test_the_couplings_reach_the_log_the_json_the_saved_fit_and_its_report(simulate, run):
    path = simulate(*JITTER)
    tilt = lp.load_tdi(path, clean=True).tilt
    code, out, log = run("fit", "--clean", path, "--json", "--f-min", 1e-3, *LAPLACE_FLAGS)
    assert code == 0
    assert "Warning" not in log
    assert "local_phi of the MOSAs" in log
    assert "removed from T" in log
    assert json.loads(out)["fits"]["H2"]["input"]["tilt"]["couplings"] == list(tilt.couplings)
    assert lp.load_fit("H2.nc").provenance["input"]["tilt"]["errors"] == tilt.errors
    shutil.copy("H2.nc", "again.nc")
    assert run("compare", "H2.nc", "again.nc")[0] == 0
    page = Path("results/report.html").read_text("utf-8")
    assert page.count('alt="share of the power removed"') == 1
    assert log.partition("in mm/rad: ")[2].partition(",")[0] in page


@pytest.mark.slow
def test_a_budget_says_what_the_clock_correction_leaves(simulate, tmp_path):
    path, recipe = simulate(*JITTER), replace(LAPLACE, f_min=1e-3)
    for clean in (True, ["ttl"]):
        lp.fit(lp.load_tdi(path, clean=clean), "budget", recipe).save(tmp_path / "budget.nc")
        findings = lp.load_fit(tmp_path / "budget.nc")._state.summary.findings
        assert ("The clock correction leaves" in " ".join(findings)) == (clean is True)


@pytest.mark.parametrize(
    ("words", "clean"),
    [
        ("FILE --clean", "all"),
        ("--clean FILE", "all"),
        ("--clean --json FILE", "all"),
        ("--clean clock FILE", "clock"),
        ("FILE --clean=clock", "clock"),
        ("--clean clock,ttl FILE", "clock,ttl"),
        ("--clean clocks FILE", "clocks"),
        ("FILE", None),
    ],
)
@pytest.mark.parametrize("file", ["raw.h5", "raw"])
def test_the_option_needs_no_value(run, monkeypatch, tmp_path, words, clean, file):
    def load_tdi(paths, **options):
        raise lp.InputError(f"{paths[0]} {options['clean']}")

    monkeypatch.setattr("lisanoise_psd.cli.inputs.load_tdi", load_tdi)
    for name in ("raw", "clock"):
        (tmp_path / name).touch()
    assert run("inspect", *words.replace("FILE", file).split())[2] == f"Error: {file} {clean}\n"
