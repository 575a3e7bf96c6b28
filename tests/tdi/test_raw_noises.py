"""lisainstrument with the noises and settings that TDI alone does not undo.

Each record is set against one of the same seed with the link noises alone.
"""

import logging
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import signal

import lisanoise_psd as lp
from helpers import LAPLACE, LAPLACE_FLAGS, NOISE5A, UNEQUAL_ARMS, refused
from lisanoise_psd.simulation.simulator import write_orbits
from lisanoise_psd.studies.study_file import read_study
from lisanoise_psd.tdi import combination, raw_channels
from lisanoise_psd.tdi.conventions import LINKS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SIZE, DT = 12_000, 2.0
ORBITS, SHORT = lp.Orbits.keplerian(1), replace(LAPLACE, f_min=5e-4)
OCTAVES = 1e-3 * 2.0 ** np.arange(1, 7)
ELECTRONIC = dict(zip(LINKS, np.linspace(1e-6, 3e-6, 6).tolist(), strict=True)), 2e-6, 1.3e-6


@pytest.fixture(scope="module")
def simulate(tmp_path_factory):
    """Runs on Keplerian orbits, with these noises beside the links'. Each is made once."""
    from lisainstrument import Instrument

    folder, made = tmp_path_factory.mktemp("raw"), {}
    orbits = write_orbits(folder / "orbits.h5", ORBITS, 0.0, SIZE * DT)
    defaults = {"size": SIZE, "dt": DT, "t0": 0.0, "physics_upsampling": 1, "aafilter": None}
    defaults["lock"] = "N1-12"

    def simulated(*noises, **settings):
        settings = defaults | settings
        key = repr((noises, settings))
        if key not in made:
            made[key] = folder / f"{len(made)}.h5"
            logging.getLogger("lisainstrument").setLevel(logging.ERROR)
            instrument = Instrument(seed=0, orbits=orbits, orbit_dataset="tcb/ltt", **settings)
            instrument.disable_all_noises(excluding=["test-mass", "oms", *noises])
            instrument.export_hdf5(str(made[key]))
        return made[key]

    return simulated


def ratios(found, expected):
    """Of the power in A, E and T, in each octave from 2 to 64 mHz."""
    start = max(found.t0, expected.t0)
    series = [tdi.read(round((start - tdi.t0) / DT), basis="AET") for tdi in (found, expected)]
    (f, first), (_, second) = (
        signal.welch(x[:11_000], 1 / DT, ("kaiser", 30), 4000, 3000, axis=0) for x in series
    )
    return np.array([(first / second)[(f >= low) & (f < 2 * low)].mean(0) for low in OCTAVES[:-1]])


def assert_alike(found, expected):
    np.testing.assert_allclose(ratios(found, expected), 1, atol=0.05)


def edited(path, folder):
    return h5py.File(shutil.copy(path, folder / "edited.h5"), "r+")


def warnings_of(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.slow
def test_ranging_noise_does_not_let_the_laser_through_on_moving_arms(simulate):
    assert_alike(lp.load_tdi(simulate("laser", "ranging")), lp.load_tdi(simulate()))


@pytest.mark.slow
def test_clocks_that_drift_fast_do_not_let_the_laser_through(simulate):
    drifts = {"1": 0.0, "2": 3e-5, "3": 2e-5}
    settings = {"clock_freqoffsets": drifts, "clock_asds": 0.0, "size": 4000}
    with_laser, without = (
        lp.load_tdi(simulate("clock", *laser, **settings)).read() for laser in (["laser"], [])
    )
    # In X, which is not moved to another clock.
    f, (leak, links) = signal.welch(
        np.array([with_laser - without, without])[..., 0],
        1 / DT,
        ("kaiser", 30),
        2000,
        detrend=False,
    )
    assert (leak / links)[(f > 1e-3) & (f < 1e-2)].max() < 1e-6


@pytest.mark.slow
def test_chunks_and_pages_leave_no_seam(simulate, monkeypatch):
    path = simulate("laser", "ranging", "clock")
    whole = lp.load_tdi(path, clean=True).read()
    monkeypatch.setattr(combination, "_CHUNK", 1777)
    monkeypatch.setattr(raw_channels, "CHUNK", 4999)
    np.testing.assert_allclose(lp.load_tdi(path, clean=True).read(), whole, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("generation", [1.5, 2])
@pytest.mark.parametrize("lock", ["N1-12", "six"])
def test_clock_noise_is_taken_out(simulate, lock, generation):
    path, links = (
        simulate("clock", lock=lock),
        lp.load_tdi(simulate(lock=lock), generation=generation),
    )
    assert ratios(lp.load_tdi(path, generation=generation), links)[0, :2].min() > 100
    assert_alike(lp.load_tdi(path, generation=generation, clean=["clock"]), links)


@pytest.mark.slow
def test_the_correction_follows_the_frequency_plan(simulate, tmp_path):
    """The locking beatnotes change by 2 MHz."""
    with h5py.File(tmp_path / "plan.h5", "w") as file:
        file.attrs.update(version="1.1", dt=12_000.0, size=6)
        for index, link in enumerate(LINKS):
            for kind in ("isi", "rfi"):
                file[f"N1-12/{kind}_{link}"] = (-1) ** index * (7.0 + index + np.arange(6))
    path = simulate("clock", fplan=str(tmp_path / "plan.h5"))
    with h5py.File(path) as file:
        assert np.ptp(file["debug/ref_carrier_offsets/12"]) > 1.9e6
    # Cleaned too, as the correction brings in more of the readouts' noise at these frequencies.
    links = lp.load_tdi(simulate(fplan=str(tmp_path / "plan.h5")), clean=True)
    np.testing.assert_allclose(ratios(lp.load_tdi(path, clean=True), links), 1, atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("basis", [None, "AE"])
def test_a_fit_says_how_much_is_the_clocks_and_blames_nothing_else(simulate, caplog, basis):
    path = simulate("laser", "ranging", "clock")
    lp.fit(lp.load_tdi(path, basis=basis), "H0", SHORT)
    (warning,) = warnings_of(caplog)
    factor = float(warning.partition("makes ")[2].split()[0])
    expected = ratios(lp.load_tdi(path), lp.load_tdi(simulate())).max()
    assert expected / 3 < factor < 3 * expected
    assert "--clean clock" in warning


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "clean"), [("clock", True), ("modulation", False)])
def test_there_is_no_warning_without_clock_noise(simulate, caplog, noise, clean):
    lp.fit(lp.load_tdi(simulate(noise, lock="six"), clean=clean), "H0", SHORT)
    assert not warnings_of(caplog)


@pytest.mark.slow
def test_sidebands_that_are_mostly_missing_do_not_silence_the_warning(simulate, tmp_path, caplog):
    with edited(simulate("laser", "ranging", "clock"), tmp_path) as file:
        file["debug/sci_usb_fluctuations/12"][::1000] = np.nan
    lp.fit(lp.load_tdi(tmp_path / "edited.h5"), "H0", SHORT)
    assert "too many gaps to measure the clock noise" in caplog.text


@pytest.mark.slow
def test_electronic_delays_and_ranging_biases_are_taken_out(simulate):
    path = simulate("laser", "ranging", electro_delays=ELECTRONIC, ranging_biases=ELECTRONIC[0])
    assert_alike(lp.load_tdi(path), lp.load_tdi(simulate()))


@pytest.mark.slow
@pytest.mark.parametrize("lock", ["N1-12", "six"])
def test_the_lasers_resolve_ambiguous_ranges(simulate, lock):
    clocks = {"1": 0.0, "2": 1.2, "3": -0.4}
    path = simulate("laser", "ranging", "clock", lock=lock, prn_ambiguity=3e5, clock_offsets=clocks)
    assert_alike(lp.load_tdi(path, clean=True), lp.load_tdi(simulate(lock=lock)))


@pytest.mark.slow
def test_an_ambiguity_that_no_laser_resolves_is_refused_until_it_is_lifted(simulate, tmp_path):
    path, plain = simulate(prn_ambiguity=3e5, size=2000), simulate(size=2000)
    with refused("ambiguous by 300000 m .prn_ambiguity."):
        lp.load_tdi(path)
    with edited(path, tmp_path) as file, h5py.File(plain) as other:
        for link in LINKS:
            file["mprs"][link][:] = other["mprs"][link][:]
    assert lp.load_tdi(tmp_path / "edited.h5").arms == lp.load_tdi(plain).arms


@pytest.mark.slow
def test_the_filters_delay_is_not_in_the_times(simulate):
    """The arms pass through the filter too, and change by up to 3e-7 s in its 37 s."""
    path = simulate(size=2000, physics_upsampling=2, aafilter=("kaiser", 240, 0.14, 0.36))
    tdi = lp.load_tdi(path)
    t = tdi.t0 + 1000
    np.testing.assert_allclose(tdi.orbits.at(t), ORBITS.at(t), rtol=0, atol=2e-8)
    with h5py.File(path) as file:
        left_out = len(file["mprs/12"]) - len(tdi)
    assert tdi.t0 == 100 + DT * (left_out - 50) / 2 - 37  # 100 s settle, and both ends have margins


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "fill"),
    [
        (["mprs/23"], np.nan),
        ([f"mprs/{link}" for link in LINKS], 0.0),
        (["debug/tmi_carrier_fluctuations/21"], np.nan),
        (["debug/sci_usb_fluctuations/13"], np.inf),
    ],
)
@pytest.mark.parametrize("gap", [slice(0, 3000), slice(5000, 8000), slice(9000, SIZE)])
def test_a_gap_in_any_series_is_a_gap_and_spoils_nothing_else(simulate, tmp_path, names, fill, gap):
    path = simulate("laser", "ranging", "clock")
    with edited(path, tmp_path) as file:
        for name in names:
            file[name][gap] = fill
    tdi, whole = (lp.load_tdi(each, clean=True) for each in (tmp_path / "edited.h5", path))
    kept = np.isfinite(tdi.read()).all(1)
    assert 0.72 < kept.mean() < 0.78
    np.testing.assert_allclose(tdi.arms, whole.arms, atol=1e-5)
    # The laser is far louder near Nyquist, where no interpolation cancels it.
    error = signal.welch((tdi.read() - whole.read())[kept], 1 / DT, ("kaiser", 30), 512, axis=0)[1]
    power = signal.welch(whole.read(), 1 / DT, ("kaiser", 30), 512, axis=0)[1]
    assert np.all(error[10:25] < 1e-2 * power[10:25])


def test_ranges_that_are_all_missing_are_refused(simulate, tmp_path):
    with edited(simulate("laser", "ranging"), tmp_path) as file:
        file["mprs/31"][:] = np.nan
    with refused("ranges .mprs. are all NaN"):
        lp.load_tdi(tmp_path / "edited.h5")


@pytest.mark.slow
def test_version_1_keeps_its_settings_as_text(simulate, tmp_path):
    path = simulate("laser", "clock", electro_delays=ELECTRONIC)
    renamed = {"sci": "isi", "tmi": "tmi", "ref": "rfi"}
    with h5py.File(path) as new, h5py.File(tmp_path / "old.h5", "w") as old:
        series = {f"{renamed[name[:3]]}{name[3:]}": group for name, group in new["debug"].items()}
        for name, group in {**series, "mprs": new["mprs"]}.items():
            columns = [np.broadcast_to(group[link], SIZE) for link in LINKS]
            old[name] = np.rec.fromarrays(columns, names=LINKS)
        old.attrs.update(fs=1 / DT, t0=0.0, prn_ambiguity="None", aafilter_coeffs="None")
        old.attrs["modulation_freqs"] = str(
            dict(zip(LINKS, [2.4e9] * 3 + [2.401e9] * 3, strict=True))
        )
        for kind, delay in zip(renamed.values(), ELECTRONIC, strict=True):
            by_link = delay if isinstance(delay, dict) else dict.fromkeys(LINKS, delay)
            old.attrs[f"electro_delays_{kind}s"] = str(by_link)
    found, expected = (lp.load_tdi(each, clean=True).read() for each in (tmp_path / "old.h5", path))
    np.testing.assert_array_equal(found, expected)


def test_without_sidebands_cleaning_is_refused_and_the_clock_is_named(simulate, tmp_path, caplog):
    with edited(simulate("laser", "ranging", "clock"), tmp_path) as file:
        del file["debug/ref_usb_fluctuations"]
    with refused("has no debug/ref_usb_fluctuations/12"):
        lp.load_tdi(tmp_path / "edited.h5", clean=True)
    lp.load_tdi(tmp_path / "edited.h5")
    assert "simulated with clock noise" in warnings_of(caplog)[0]


@pytest.mark.parametrize(
    ("clean", "pattern"),
    [
        (["ttl"], "nor the angles"),
        ("clocks", "is 'clocks'"),
        (3, "is 3"),
        (True, "has no effect"),
    ],
)
def test_cleaning_that_cannot_be_done_is_refused(_simulated_file, clean, pattern):
    with refused(pattern):
        lp.load_tdi(_simulated_file, clean=clean)


@pytest.mark.slow
def test_a_study_can_clean_its_file(simulate, tmp_path):
    path = simulate("laser", "ranging", "clock")
    table = f"file = {str(path)!r}\n"
    (tmp_path / "study.toml").write_text(f'[data.a]\n{table}[data.b]\n{table}clean = ["clock"]')
    raw, cleaned = read_study(tmp_path / "study.toml")
    assert raw.key != cleaned.key
    np.testing.assert_array_equal(cleaned.data.load().read(), lp.load_tdi(path, clean=True).read())


@pytest.mark.slow
def test_simulate_runs_every_noise_and_keeps_the_measurements(run):
    command = "simulate", "--days", 0.15, "--noises", "all", "--measurements", "raw.h5"
    assert run(*command)[0] == 0
    written, kept = lp.load_tdi("tdi.h5"), lp.load_tdi("raw.h5", clean=["clock"])
    assert (written.t0, len(written)) == (0, 6480)
    expected = written.read(0, 6000)
    found = kept.read(round(-kept.t0 / DT))[:6000]
    # Their clocks are brought together from the same ranges, less the first few.
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.std())
    flags = "-q", "--f-min", 1e-3, *LAPLACE_FLAGS
    assert "clock noise raises" in run("fit", "raw.h5", *flags)[2]
    assert run("fit", "raw.h5", "--clean", *flags)[::2] == (0, "")
    assert "taken out through the sidebands" in run("inspect", "raw.h5", "--clean", "clock")[1]
    for more, message in [
        (("-o", "other.h5"), "raw.h5 exists"),
        (("--fast", "--overwrite"), "needs lisainstrument"),
        (("-o", "raw.h5", "--overwrite"), "Give two files"),
    ]:
        code, _, messages = run(*command, *more)
        assert code == 2
        assert message in messages


@pytest.mark.slow
@pytest.mark.parametrize("arms", [8.3, UNEQUAL_ARMS])
@pytest.mark.parametrize("gain", [30, 1000])
def test_one_loud_readout_does_not_make_t_too_loud(caplog, arms, gain):
    model = replace(NOISE5A, arms=arms, oms=[8e-12, gain * 8e-12, *[8e-12] * 4])
    lp.fit(lp.synthesise(model, days=2, seed=0), "H0", LAPLACE)
    assert "as loud" not in caplog.text
