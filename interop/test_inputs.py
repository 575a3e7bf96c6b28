"""We read what the real packages write, and take their objects. Run by `make interop`."""

import os
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import lisanoise_psd as lp

LINKS = ("12", "23", "31", "13", "32", "21")
LASER, T0 = 2.816e14, 9e7
MODEL = replace(lp.NoiseModel.preset("noise5a"), fs=0.4)


@pytest.fixture(scope="module")
def tdi():
    return lp.synthesise(MODEL, 4)


@pytest.fixture
def series(package, tdi):
    """T, A and E, in mHz, on a clock that counts minutes."""
    units, gwpy = package("astropy.units"), package("gwpy.timeseries")
    clock = {"dt": 2.5 / 60 * units.min, "x0": T0 / 60 * units.min}
    channels = dict(zip("AET", 1e3 * tdi.read(basis="AET").T, strict=True))
    return gwpy.TimeSeriesDict(
        {c: gwpy.TimeSeries(channels[c], name=f"LISA:TDI-{c}", unit="mHz", **clock) for c in "TAE"}
    )


def assert_same(found, tdi):
    assert (found.t0, found.dt) == pytest.approx((T0, 2.5), rel=1e-8)
    np.testing.assert_allclose(found.read(units="Hz"), tdi.read(), atol=1e-18)


@pytest.mark.parametrize("group", [None, "tdi"])
def test_we_read_gwpys_hdf5(tdi, series, tmp_path, group):
    series.write(tmp_path / "a.h5", group=group)
    assert_same(lp.load_tdi(tmp_path / "a.h5"), tdi)


def test_we_take_gwpys_series_in_any_container(package, tdi, series):
    gwpy = package("gwpy.timeseries")
    listed = list(series.values())
    nameless = [gwpy.TimeSeries(x, t0=T0, sample_rate=0.4) for x in tdi.read(units="fractional").T]
    for data in (series, dict(series), listed, gwpy.TimeSeriesList(*listed), nameless):
        assert_same(lp.TDI(data), tdi)
    assert series["A"].times is not None  # from now on it holds an index
    assert_same(lp.TDI(series, 2.5), tdi)


def test_gwpys_a_and_e_need_no_t(tdi, series, tmp_path):
    del series["T"]
    series.write(tmp_path / "a.h5")
    for found in (lp.TDI(series), lp.TDI(list(series.values())), lp.load_tdi(tmp_path / "a.h5")):
        np.testing.assert_allclose(found.read(units="Hz"), tdi.read(basis="AE"), atol=1e-18)


def test_gwpys_sampling_is_not_contradicted(series):
    with pytest.raises(lp.InputError, match="dt is given as 2 s"):
        lp.TDI(series, 2.0)
    with pytest.raises(lp.InputError, match="different times"):
        lp.TDI([series["A"][1:], series["E"][:-1], series["T"][:-1]])
    with pytest.raises(lp.InputError, match="is in Hz"):
        lp.TDI([channel.fft().abs() for channel in series.values()])


def test_samples_dropped_from_gwpys_series_are_a_gap(tdi, series):
    kept = np.arange(len(tdi)) // 10 != 5
    found = lp.TDI({name: channel[kept] for name, channel in series.items()})
    np.testing.assert_array_equal(np.isfinite(found.read()[:, 0]), kept)


def test_astropys_quantities_are_converted(package, tdi):
    table, units = package("astropy.table"), package("astropy.units")
    samples, start = (tdi.read() * units.Hz).to("uHz"), (T0 * units.s).to("d")
    found = lp.TDI(samples, 2500 * units.ms, t0=start, arms=2.488277 * units.Gm)
    assert_same(found, tdi)
    np.testing.assert_allclose(found.arms, 8.3, rtol=1e-6)
    for arms in ([8300] * 6 * units.ms, dict.fromkeys(LINKS, 8.3 * units.s)):
        np.testing.assert_allclose(lp.TDI(samples, 2.5, arms=arms).arms, 8.3)
    orbits = lp.Orbits([0, 5] * units.d, np.full((2, 6), 2.488277e6) * units.km)
    np.testing.assert_allclose(orbits.at(4 * units.d), 8.3, rtol=1e-6)
    gap = lp.TDI(samples, 2.5, gaps=[[1, 2]] * units.min)
    assert np.flatnonzero(np.isnan(gap.read()[:, 0])).tolist() == list(range(24, 48))

    columns = dict(
        zip("XYZ", samples.T, strict=True), t=start + 2.5 * np.arange(len(tdi)) * units.s
    )
    for data in (columns, table.QTable(columns), table.Table(columns)):
        assert_same(lp.TDI(data), tdi)
    fit = lp.fit(found, "H0", engine="laplace")
    np.testing.assert_allclose(fit.spectrum([10] * units.mHz), fit.spectrum([0.01]))
    with pytest.raises(lp.InputError, match="dt is in Hz"):
        lp.TDI(samples, 0.4 * units.Hz)
    with pytest.raises(lp.InputError, match="are in nm"):
        lp.TDI(tdi.read() * units.nm, 2.5)


def test_mojitos_tdi_flags_are_the_gaps(package, tdi, tmp_path):
    mojito, writer = package("mojito"), package("mojito.writer")
    row = np.arange(len(tdi))
    data = dict(zip(("x2", "y2", "z2"), tdi.read().T, strict=True))
    data.update(eta_flags=1 * (row < 10), tdi_flags=1 * (row // 100 == 1))
    with mojito.MojitoL1File(tmp_path / "a.h5", "w") as file:
        writer.write_attrs(file, pipeline_name="test", laser_frequency=LASER, lolipops_version="1")
        sampling = package("mojito.sampling").UniformTimeSampling(t0=T0, dt=2.5, size=len(tdi))
        writer.create_tdis(file, sampling, data=SimpleNamespace(**data))
    with mojito.MojitoL1File(tmp_path / "a.h5") as file:
        flagged = row[file.tdis.xyz_flags[:].reshape(len(row), -1).any(1)]
    assert row[np.isnan(lp.load_tdi(tmp_path / "a.h5").read()[:, 0])].tolist() == flagged.tolist()
    assert len(flagged) == 100


def test_a_signal_processor_is_written_in_hz(package, tdi, tmp_path):
    library = package("MojitoProcessor")
    channels = dict(zip("XYZAET", [*tdi.read().T, *tdi.read(basis="AET").T], strict=True))
    processor = library.SignalProcessor(channels, fs=0.4, t0=T0)
    library.write(tmp_path / "a.h5", {"segment0": processor})
    assert_same(lp.load_tdi(tmp_path / "a.h5"), tdi)


@pytest.mark.parametrize("recorded", [True, False])
def test_mojito_processors_downsampling_does_not_lower_the_fit(package, tdi, tmp_path, recorded):
    library = package("MojitoProcessor")
    data = {
        "tdis": dict(zip("XYZ", tdi.read().T, strict=True)),
        "fs": 0.4,
        "t_tdi": T0 + 2.5 * np.arange(len(tdi)),
        "metadata": {"laser_frequency": LASER},
    }
    settings = {  # those of its command
        "filter_kwargs": {"highpass_cutoff": 5e-6, "lowpass_cutoff": 0.16, "order": 2},
        "downsample_kwargs": {"target_fs": 0.2},
        "trim_kwargs": {"fraction": 0.02},
    }
    segments = library.process_pipeline(data, **settings)
    library.write(tmp_path / "a.h5", segments, data, **(settings if recorded else {}))
    fit = lp.fit(lp.load_tdi(tmp_path / "a.h5"), engine="laplace")
    f = fit.frequency_range[1] * np.linspace(0.75, 0.95, 5)  # the last 5% hold a null
    ratio = fit.spectrum(f, units="Hz")[:, 0, 0] / MODEL.spectrum(f)[:, 0, 0]
    assert f[-1] > 0.05
    np.testing.assert_allclose(ratio.real, 1, atol=0.06)


@pytest.fixture
def run_with(tmp_path):
    """Run a script with an old release, which cannot be installed beside the new one."""

    def run(release, script):
        folder = str(tmp_path / "packages")
        install = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, *release]
        subprocess.run([sys.executable, *install], check=True)
        environment = {**os.environ, "PYTHONPATH": folder}
        subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path, env=environment)

    return run


def test_we_read_lisainstrument_1_as_pytdi_does(run_with, tmp_path):
    from pytdi import Data, michelson
    from scipy import signal

    run_with(
        ["lisainstrument==1.9.0", "lisaconstants==1.3.6"],
        "import lisainstrument; simulation = lisainstrument.Instrument(size=4000, seed=1); "
        "simulation.disable_all_noises(excluding=['test-mass', 'oms']); simulation.write('a.h5')",
    )
    found, data = lp.load_tdi(tmp_path / "a.h5"), Data.from_instrument(str(tmp_path / "a.h5"))
    first = round(4 * (found.t0 + 4.5))  # our times are less the filter's delay
    expected = michelson.Y2.build(**data.args)(data.measurements)[first:]
    expected = expected[: len(found)]
    error, power = (
        signal.welch(x, 4, detrend=False)[1][:30] for x in (found.read()[:, 1] - expected, expected)
    )
    assert np.all(error < 1e-6 * power.max())
    np.testing.assert_allclose(found.arms, 8.32, atol=0.02)


def test_we_read_lisaorbits_1_as_pytdi_does(run_with, tmp_path):
    from pytdi import Data

    run_with(
        ["lisaorbits==1.0.2", "lisaconstants==1.3.6"],
        "import lisaorbits; lisaorbits.KeplerianOrbits(size=60).write('a.h5')",
    )
    path = str(tmp_path / "a.h5")
    delays = Data.from_orbits(path, 1e-4, dataset="tcb/ltt", sci_12=np.zeros(40)).delays
    found = lp.Orbits.from_file(path).at(1e4 * np.arange(40))
    np.testing.assert_allclose(found.T, [delays[f"d_{link}"] for link in LINKS], rtol=1e-9)
