"""One series in every layout, written from its description. `interop` has the real writers."""

import json
import zipfile
from dataclasses import replace

import h5py
import numpy as np
import pytest
from pytdi import Data, michelson
from scipy import signal

import lisanoise_psd as lp
from helpers import DAY, FREQUENCY, LAPLACE, LASER, NOISE5A, assert_close, refused
from lisanoise_psd.instrument.noise_model import model_arms
from lisanoise_psd.simulation import simulator
from lisanoise_psd.tdi.conventions import LINKS

T0 = 9e7


def times(tdi):
    return T0 + tdi.dt * np.arange(len(tdi))


def records(tdi, names="tXYZ"):
    return np.rec.fromarrays([times(tdi), *tdi.read(units="fractional").T], names=list(names))


def mojito(path, tdi, basis="XYZ", ltts=None):
    with h5py.File(path, "w") as file:
        file.attrs.update(pipeline_name="test", laser_frequency=LASER, lolipops_version="1")
        file.create_group("tdis/sampling").attrs.update(t0=T0, dt=tdi.dt, size=len(tdi))
        for name in ("X2", "Y2", "Z2", "A2", "E2", "T2", "tdi_flags"):
            file["tdis"].create_dataset(name, (len(tdi),), int if "flags" in name else float)
        for name, values in zip(basis, tdi.read(basis=basis).T, strict=True):
            file[f"tdis/{name}2"][:] = values
        file.create_group("ltts/sampling").attrs.update(t0=T0, dt=3600.0, size=49)
        for index, link in enumerate(LINKS):
            file[f"ltts/ltt_{link}"] = np.zeros(49) if ltts is None else ltts[:, index]


def processor(path, tdi, window=None, n_segments=2, lowpass="None"):
    with h5py.File(path, "w") as file:
        file.create_group("pipeline_params/filter").attrs.update(
            highpass_cutoff=5e-6, lowpass_cutoff=lowpass
        )
        file.create_group("pipeline_params/window").attrs.update(window or {})
        for index, rows in enumerate(np.split(records(tdi), n_segments)):
            group = file.create_group(f"processed/segment{index}")
            group.attrs.update(fs=1 / tdi.dt, dt=tdi.dt, N=len(rows), t0=rows.t[0])
            taper = signal.get_window(tuple(window.values()), len(rows), False) if window else 1
            group.update({"t": rows.t, **{name: rows[name] * taper for name in "XYZ"}})


def ldc(path, tdi, **attributes):
    with h5py.File(path, "w") as file:
        file["obs/tdi"] = records(tdi)[:, None]
        file["obs/tdi"].attrs.update(attributes or {"dt": tdi.dt, "t0": T0})


def radler(path, tdi):
    with h5py.File(path, "w") as file:
        file["H5LISA/PreProcess/TDIdata"] = records(tdi).view((float, 4))


def grouped(path, tdi):
    with h5py.File(path, "w") as file:
        file.create_group("run/1").update({f"c{i}": c for i, c in enumerate(tdi.read().T)})
        file.attrs["fs"] = 1 / tdi.dt


def text(path, tdi):
    np.savetxt(path, np.column_stack([times(tdi), tdi.read(basis="AET")]), header="t A E T")


WRITERS = {
    "mojito.h5": (mojito, {}),
    "mojito-aet.h5": (lambda path, tdi: mojito(path, tdi, "AET"), {}),
    "processor.h5": (processor, {}),
    "sangria.h5": (ldc, {}),
    "spritz.h5": (lambda path, tdi: ldc(path, tdi, sampling_frequency=0.5), {}),
    "radler.hdf5": (radler, {}),
    "grouped.h5": (grouped, {"group": "run/1", "channels": "c0,c1,c2"}),
    "aet.txt": (text, {}),
    "rows.npy": (lambda path, tdi: np.save(path, tdi.read().T), {"dt": 2}),
    "aet.npy": (lambda path, tdi: np.save(path, tdi.read(basis="AET")), {"dt": 2}),
    "timed.npy": (lambda path, tdi: np.save(path, records(tdi).view((float, 4))), {}),
    "named.npy": (lambda path, tdi: np.save(path, records(tdi, ["Time", "x", "y", "z"])), {}),
    "named.npz": (
        lambda path, tdi: np.savez(
            path, **dict(zip("AET", tdi.read(basis="AET").T, strict=True)), t=times(tdi)
        ),
        {},
    ),
    "table.npz": (lambda path, tdi: np.savez_compressed(path, xyz=tdi.read(), fs=0.5), {}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_one_series_in_every_layout_gives_the_same_fit(name, tmp_path, two_days, laplace_fit):
    write, options = WRITERS[name]
    write(tmp_path / name, two_days)
    tdi = lp.load_tdi(tmp_path / name, **options)
    np.testing.assert_allclose(tdi.read(units="Hz"), two_days.read(), atol=1e-19)
    fit = lp.fit(tdi, "H2", LAPLACE)
    assert fit.provenance["generation"] == 2
    assert_close(fit.spectrum(FREQUENCY, units="Hz"), laplace_fit.spectrum(FREQUENCY), 1e-5)


def test_float32_fractional_data_agrees_to_well_within_the_bands(tmp_path, week, week_fit):
    np.save(tmp_path / "a.npy", week.read(units="fractional").astype(np.float32))
    fit = lp.fit(lp.load_tdi(tmp_path / "a.npy", dt=2), "H2", LAPLACE)
    shift = fit.spectrum(FREQUENCY, basis="AET", units="Hz") - week_fit.spectrum(
        FREQUENCY, basis="AET"
    )
    width = np.subtract(*week_fit.band(FREQUENCY, basis="AET")).real
    assert np.abs(shift.real / width).max() < 0.1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("orbits", [None, lp.Orbits.keplerian(1)], ids=["fixed", "moving"])
def test_measurements_give_what_plain_pytdi_gives(tmp_path, orbits):
    model, path = replace(NOISE5A, orbits=orbits), tmp_path / "raw.h5"
    simulator._write_measurements(path, model, np.array(model.arms), range(3000), seed=0)
    tdi, data = lp.load_tdi(path), Data.from_instrument(str(path))
    expected = michelson.Y2.build(**data.args)(data.measurements)[round(tdi.t0 / 2) :][: len(tdi)]
    # The two interpolate in another order, which matters only near Nyquist.
    error, power = (signal.welch(x, 0.5)[1][:50] for x in (tdi.read()[:, 1] - expected, expected))
    assert np.all(error < 1e-5 * power.max())
    np.testing.assert_allclose(tdi.arms, model_arms(model, 3000.0), rtol=1e-7)
    assert (tdi.units, tdi.dt, tdi.generation) == ("Hz", 2, 2)


def test_4_hz_gives_the_spectrum_of_0_4_hz_with_no_aliasing(tmp_path):
    fast = lp.synthesise(replace(NOISE5A, fs=4.0, filters="continuous"), 2).read()
    slow = signal.resample(fast, len(fast) // 10)
    # Decimating to 0.4 Hz would fold this onto 0.05 Hz.
    fast[:, 0] += 100 * fast.std() * np.sin(2 * np.pi * 0.45 * np.arange(len(fast)) / 4)
    spectra = []
    for samples, dt in ((fast, 0.25), (slow, 2.5)):
        mojito(tmp_path / "a.h5", lp.TDI(samples, dt), ltts=np.full((49, 6), 8.3))
        spectra.append(lp.fit(lp.load_tdi(tmp_path / "a.h5"), "H2", LAPLACE).spectrum(FREQUENCY))
    assert_close(*spectra, 3e-3)


def test_mojitos_flags_and_light_travel_times_are_read(tmp_path, two_days):
    path, ltts = tmp_path / "a.h5", lp.Orbits.keplerian(2).at(3600.0 * np.arange(49))
    mojito(path, two_days, ltts=ltts)
    with h5py.File(path, "r+") as file:
        file["tdis/tdi_flags"][100:200], file["tdis/X2"][150] = 1, np.inf
    tdi = lp.load_tdi(path, t_min="+100", t_max=T0 + DAY)
    assert (tdi.t0, len(tdi)) == (T0 + 100, 43_150)
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(tdi.read()[:, 2])), np.arange(50, 150))
    np.testing.assert_allclose(tdi.orbits.at(T0 + 7200), ltts[2], rtol=1e-9)
    assert lp.load_tdi(path, arms="nulls").arms is None
    with refused("disagree with the data's nulls"):
        lp.fit(lp.load_tdi(path), "H2", LAPLACE)

    with h5py.File(path, "r+") as file:
        file["tdis/tdi_flags"][:] = 1
    with refused(r"every sample lies in a gap \(flagged\)"):
        lp.fit(lp.load_tdi(path))
    with h5py.File(path, "r+") as file:
        file["ltts/sampling"].attrs["dt"] = 1800.0
    with refused("light travel times span .* but are needed"):
        lp.load_tdi(path)
    mojito(path, two_days, ltts=3e8 * ltts)
    with refused("ltts: arms reach .* metres"):
        lp.load_tdi(path)
    assert lp.load_tdi(path, arms=8.3).arms == (8.3,) * 6


@pytest.mark.parametrize("window", [{"window": "tukey", "alpha": 0.05}, {"window": "hann"}])
def test_a_processed_files_taper_is_taken_out(tmp_path, two_days, window):
    processor(tmp_path / "a.h5", two_days, window, lowpass=0.08)
    tdi = lp.load_tdi(tmp_path / "a.h5")
    found = tdi.read(units="Hz")
    kept = np.isfinite(found[:, 0])
    assert 0.93 < kept.mean() < 0.96
    np.testing.assert_allclose(found[kept], two_days.read()[kept], atol=1e-18)
    assert lp.fit(tdi, "H0", LAPLACE).frequency_range == (1e-4, 0.08)
    assert len(lp.load_tdi(tmp_path / "a.h5", group="segment1")) == 43_200
    with refused("is filtered to 5e-06 to 0.08 Hz"):
        lp.fit(tdi, recipe=lp.Recipe(f_max=0.1))


def test_sangria_is_tdi_1_5_and_spritz_ends_at_its_filter(tmp_path):
    for generation in (1.5, 2):
        tdi = lp.synthesise(replace(NOISE5A, fs=0.2, arms=8.339, generation=generation), 5)
        ldc(tmp_path / "a.h5", tdi)
        if generation == 2:
            with h5py.File(tmp_path / "a.h5", "r+") as file:
                file["clean/tdi"] = file["obs/tdi"][:1000]
        fit = lp.fit(lp.load_tdi(tmp_path / "a.h5"), "H0", LAPLACE)
        assert fit.provenance["generation"] == generation
        assert fit.frequency_range[1] == (0.05 if generation == 2 else 0.08)
    assert len(lp.load_tdi(tmp_path / "a.h5", group="clean")) == 1000


def test_what_a_file_does_not_say_is_inferred_aloud_or_asked_for(tmp_path, two_days, caplog):
    np.save(tmp_path / "a.npy", two_days.read(basis="AET", units="fractional"))
    with refused("Give --dt"):
        lp.load_tdi(tmp_path / "a.npy")
    with caplog.at_level("INFO"):
        lp.load_tdi(tmp_path / "a.npy", dt=2)
    assert "taken to be fractional" in caplog.text
    assert "taken to be AET" in caplog.text
    np.save(tmp_path / "b.npy", two_days.read() * 1e7)
    with refused("Give --units"):
        lp.load_tdi(tmp_path / "b.npy", dt=2)


def test_an_unknown_layout_is_refused_with_what_was_found(tmp_path, laplace_fit):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["strain/H1"] = np.zeros(10)
    with refused("layout is unknown .found 'strain/H1'"):
        lp.load_tdi(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("mprs")
        file.attrs["metadata_json"] = json.dumps({"fs": 4})
    with refused("has no debug/sci_carrier_fluctuations/12"):
        lp.load_tdi(tmp_path / "a.h5")
    laplace_fit.save(tmp_path / "fit.nc")
    with refused("holds a result"):
        lp.load_tdi(tmp_path / "fit.nc")
    (tmp_path / "a.bin").write_bytes(np.random.default_rng(0).bytes(5000))
    with refused("format is unknown"):
        lp.load_tdi(tmp_path / "a.bin")


def test_flags_beside_a_table_and_fractional_data_under_the_papers_names(tmp_path, two_days):
    np.savez(
        tmp_path / "a.npz", data=two_days.read(), t=times(two_days), flags=np.arange(86_400) < 9
    )
    assert np.isnan(lp.load_tdi(tmp_path / "a.npz").read()).sum() == 27
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(dict(zip(("X2", "Y2", "Z2"), two_days.read(units="fractional").T, strict=True)))
    assert lp.load_tdi(tmp_path / "a.h5", dt=2).units == "fractional"


def test_channels_of_different_rate_are_refused(tdi_file, edit):
    with edit() as file:
        file["X2"].attrs["dt"], file["Y2"].attrs["dt"] = 2.0, 2.5
    with refused("one rate"):
        lp.load_tdi(tdi_file)


def test_pickles_and_damaged_numpy_files_are_refused(tmp_path, two_days):
    np.save(tmp_path / "a.npy", np.array([{"X": 1}] * 2))
    np.savez(tmp_path / "a.npz", data={"X": 1})
    for name in ("a.npy", "a.npz"):
        with refused("pickled"):
            lp.load_tdi(tmp_path / name, dt=2)
    np.save(tmp_path / "a.npy", two_days.read())
    np.savez(tmp_path / "a.npz", xyz=two_days.read())
    for path in (tmp_path / "a.npy", tmp_path / "a.npz"):
        path.write_bytes(path.read_bytes()[:5000])
        with refused("cannot read it as a NumPy file"):
            lp.load_tdi(path, dt=2)


def test_a_tiny_file_that_declares_an_enormous_array_is_refused_at_once(tmp_path):
    def declare(size):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.attrs["dt"] = 0.25
            for name in ("X2", "Y2", "Z2"):
                file.create_dataset(name, (size,), float, chunks=True)
        return tmp_path / "a.h5"

    with refused("the limit is 4,294,967,296"):
        lp.load_tdi(declare(10**13))
    ten_years = lp.load_tdi(declare(round(3653 * DAY * 4)))
    with refused("never written"):
        lp.fit(ten_years)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("xyz.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**11, 3)}
        np.lib.format.write_array_header_1_0(file, header)
    with refused("the limit is"):
        lp.load_tdi(tmp_path / "a.npz", dt=2)


def gwpy(path, samples, names="XYZ", **attributes):
    with h5py.File(path, "w") as file:
        for name, values in zip(names, samples.T, strict=True):
            file[name] = values
            file[name].attrs.update({"dx": 2.0, "x0": T0, "xunit": "s", "unit": "", **attributes})
    return path


def test_gwpys_attributes_give_the_sampling_and_the_units(tmp_path, two_days):
    path, aet = tmp_path / "a.h5", two_days.read(basis="AET")
    names = [f"LISA:TDI-{name}" for name in "AET"]
    tdi = lp.load_tdi(gwpy(path, 1e3 * aet, names, dx=0.5, x0=3, xunit="min", unit="mHz"))
    assert (tdi.dt, tdi.t0, tdi.units) == (30, 180, "Hz")
    np.testing.assert_allclose(tdi.read(basis="AET"), aet)
    assert lp.load_tdi(gwpy(path, aet)).units == "Hz"  # no unit is GWpy's default
    with h5py.File(path, "r+") as file:
        file["Y"].attrs["x0"] = T0 + 2
    with refused("the channels start at"):
        lp.load_tdi(path)
    with refused("runs along 'Hz', not time"):
        lp.load_tdi(gwpy(path, aet, xunit="Hz"))


@pytest.mark.parametrize("groups", [["/"], ["XYZ"], ["AET"], ["XYZ", "AET"]])
def test_taijis_channels_are_found_with_their_time(tmp_path, groups):
    tdi = lp.synthesise(replace(NOISE5A, arms=10.0), 0.1)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time"] = times(tdi)
        for group in groups:
            basis = group.replace("/", "AET")
            for name, values in zip(
                basis, tdi.read(basis=basis, units="fractional").T, strict=True
            ):
                file[f"{group}/{name}2"] = values
    found = lp.load_tdi(tmp_path / "a.h5")
    assert (found.t0, found.dt, found.generation, found.units) == (T0, 2, 2, "fractional")
    np.testing.assert_allclose(found.read(units="Hz"), tdi.read(), atol=1e-19)


def test_of_several_groups_with_channels_none_is_guessed(tmp_path, two_days):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["noise"], file["signal"] = records(two_days), records(two_days)
    with refused("'noise', 'signal' all hold channels"):
        lp.load_tdi(tmp_path / "a.h5")


def test_a_time_datasets_unit_is_read_and_a_duration_called_t_is_not(tmp_path, two_days):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(dict(zip("XYZ", two_days.read().T, strict=True)), T=2.0)
        file["time"] = np.arange(86_400) / 1800
        file["time"].attrs["units"] = "hours since 2035-01-01"
    assert lp.load_tdi(tmp_path / "a.h5").dt == 2


@pytest.mark.parametrize(
    ("write", "units"), [(mojito, "fractional"), (ldc, "Hz"), (processor, "Hz")]
)
def test_a_layouts_usual_units_yield_to_the_samples_size(tmp_path, two_days, write, units):
    samples = two_days.read(units=units)
    write(tmp_path / "a.h5", lp.TDI(samples, 2.0, "Hz" if write is mojito else "fractional"))
    np.testing.assert_allclose(lp.load_tdi(tmp_path / "a.h5").read(units="Hz"), two_days.read())


@pytest.mark.parametrize("settings", [{}, {"target_fs": 0.2, "kaiser_window": 5.0}])
def test_a_downsampled_files_band_ends_before_the_power_falls(tmp_path, two_days, settings):
    window = "kaiser", settings.get("kaiser_window", 31)
    processor(tmp_path / "a.h5", lp.TDI(two_days.read(), 5.0))
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file.create_group("pipeline_params/downsample").attrs.update(settings)
    top = lp.load_tdi(tmp_path / "a.h5")._origin.flat_to

    def power_left(frequency):
        tone = np.sin(2 * np.pi * frequency * 2.5 * np.arange(200_000))
        return 2 * signal.resample_poly(tone, 1, 2, window=window).var()

    assert power_left(top) > 0.975 > power_left(1.05 * top)


def test_a_butterworth_filter_that_reaches_into_the_band_gets_a_warning(tmp_path, two_days, caplog):
    processor(tmp_path / "a.h5", two_days)
    lp.load_tdi(tmp_path / "a.h5")
    assert "Butterworth" not in caplog.text
    processor(tmp_path / "a.h5", two_days, lowpass=0.08)
    lp.load_tdi(tmp_path / "a.h5")
    assert "takes up to 75% of the power at 0.08 Hz" in caplog.text
