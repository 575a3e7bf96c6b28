"""Astropy's quantities, tables and times, and GWpy's series, in every call that takes data."""

import jax
import numpy as np
import pytest

import lisanoise_psd as lp

MODEL, LASER, GPS = lp.NoiseModel.preset("noise5a"), 2.816e14, 2_077_090_123.0
LAPLACE = lp.Recipe(engine="laplace", draws=100)
F = np.geomspace(1e-3, 0.02, 5)


@pytest.fixture(scope="module")
def u(package):
    return package("astropy.units")


@pytest.fixture(scope="module")
def tdi():
    return lp.synthesise(MODEL, 2)


@pytest.fixture(scope="module")
def data(tdi):
    return lp.prepare(tdi, LAPLACE)


def test_refit_and_whiten_convert_a_quantity_and_its_transform(u, tdi, data):
    fit, samples = lp.fit(data), tdi.read() * u.Hz
    transform = np.fft.rfft(samples.to("mHz"), axis=0)
    for given in (samples.to("GHz"), samples.to("1/min")):
        np.testing.assert_allclose(fit.whiten(given), fit.whiten(tdi), atol=1e-6)
    for given in (samples.to("mHz"), 2 * transform, 2 * u.s * transform, transform / (0.5 * u.Hz)):
        np.testing.assert_allclose(fit.refit(given).spectrum(F), fit.refit(tdi).spectrum(F), 1e-5)


def test_a_spectrum_may_be_a_quantity(u, tdi, data):
    hertz, fit = MODEL.spectrum(data.frequency), lp.fit(data, "budget")
    expected = fit.refit(tdi, known=0.2 * hertz).spectrum(F)
    for given in (1e6 * hertz * u.mHz**2 / u.Hz, hertz / LASER**2 / u.Hz):
        np.testing.assert_allclose(fit.refit(tdi, known=0.2 * given).spectrum(F), expected, 1e-3)
        with jax.enable_x64(True):
            found, bare = (float(data.log_likelihood(each)) for each in (given, hertz))
        assert found == pytest.approx(bare, rel=1e-9)
    with pytest.raises(lp.InputError, match=r"^known: it is in m2 / Hz"):
        fit.refit(tdi, known=hertz * u.m**2 / u.Hz)


def test_a_tables_times_keep_their_unit_and_their_missing_rows(u, package, tdi, tmp_path):
    table, time = package("astropy.table"), package("astropy.time")
    kept = np.arange(len(tdi)) // 100 != 5
    seconds = 2.0 * np.flatnonzero(kept) * u.s
    channels = dict(zip("XYZ", tdi.read()[kept].T, strict=True))
    in_hours = table.Table({"time": seconds.to("h"), **channels})
    in_hours.write(tmp_path / "a.ecsv")
    in_hours.write(tmp_path / "a.h5", path="tdi", serialize_meta=True)
    for record in (
        lp.TDI(table.Table({"time": seconds.to("yr"), **channels})),
        lp.TDI(table.QTable({"elapsed": seconds.to("Ms"), **channels})),
        lp.TDI(table.Table({"epoch": time.Time(1e9, format="gps") + seconds, **channels})),
        lp.load_tdi(tmp_path / "a.ecsv"),
        lp.load_tdi(tmp_path / "a.h5"),
    ):
        assert record.dt == pytest.approx(2)
        np.testing.assert_array_equal(np.isfinite(record.read()[:, 0]), kept)


def test_a_fit_of_gwpys_series_keeps_its_clock_and_its_unit(package):
    values = np.random.default_rng(0).standard_normal(2048)
    series = package("gwpy.timeseries").TimeSeries(values, dt=0.5, t0=GPS, unit="m")
    fit = lp.fit_series(series, recipe=LAPLACE)
    assert fit.time_range == (GPS, GPS + 1024)
    np.testing.assert_allclose(fit.whiten(series.to("mm")), fit.whiten(values), atol=1e-9)
