"""`refit`, `whiten` and `fit_series` read a container as `TDI` does. `interop` has quantities."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lisanoise_psd as lp
from helpers import FREQUENCY, LAPLACE, LASER, assert_close, refused

START = 2_077_090_123.0
SERIES = np.random.default_rng(0).standard_normal((2048, 2)) * [1, 5]
TIMES = START + 0.5 * np.arange(len(SERIES))


def dataset(samples, names, times=None, **attributes):
    variables = {name: ("time", x, attributes) for name, x in zip(names, samples.T, strict=True)}
    return xr.Dataset(variables, None if times is None else {"time": times})


TDI_FORMS = {
    "millihertz": lambda tdi: dataset(1e3 * tdi.read(), "XYZ", units="mHz"),
    "other order": lambda tdi: pd.DataFrame(tdi.read(), columns=list("XYZ"))[list("ZXY")],
    "other basis and units": lambda tdi: dataset(
        tdi.read(basis="AET", units="fractional"), "AET", units="fractional"
    ),
    "time column": lambda tdi: np.rec.fromarrays(
        [np.arange(len(tdi)) / 30, *tdi.read().T], names="time [min],X,Y,Z"
    ),
    "no labels": lambda tdi: pd.DataFrame(tdi.read()),
    "masked": lambda tdi: np.ma.masked_invalid(tdi.read()),
}


@pytest.mark.parametrize("form", TDI_FORMS)
def test_refit_and_whiten_honour_a_containers_labels(two_days, laplace_fit, form):
    data = TDI_FORMS[form](two_days)
    assert_close(laplace_fit.refit(data).spectrum(FREQUENCY), laplace_fit.spectrum(FREQUENCY), 1e-5)
    np.testing.assert_allclose(laplace_fit.whiten(data), laplace_fit.whiten(two_days), atol=1e-6)


@pytest.mark.parametrize("unit", ["mHz", "mHz s"])
def test_a_transform_keeps_its_unit_and_its_names(two_days, laplace_fit, unit):
    transform = 2e3 * np.fft.rfft(two_days.read(basis="AET"), axis=0)
    given = xr.DataArray(
        transform, {"channel": list("AET")}, ("f", "channel"), None, {"units": unit}
    )
    assert_close(laplace_fit.refit(given).spectrum(0.01), laplace_fit.spectrum(0.01), 1e-5)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda x: dataset(x, "XYZ", 5.0 * np.arange(len(x))), {}, "5 s apart"),
        (lambda x: dataset(x, "XYZ", dt=2.0001), {}, "2.0001 s apart"),
        (lambda x: dataset(x, "XYZ", dt=2, t0=START + 0.5), {}, "t = 2077090123.5 s"),
        (lambda x: dataset(x, "XYZ", units="m"), {}, "residual: the channels are in m"),
        (lambda x: dataset(x, "XYZ"), {"basis": "AET"}, "residual: the channels read are XYZ"),
        (lambda x: pd.DataFrame(x).drop(range(100, 200)), {}, "NaNs"),
        (lambda x: pd.DataFrame(x).assign(flags=np.arange(len(x)) == 999), {}, "NaNs"),
        (lambda x: np.ma.masked_greater(np.fft.rfft(x, axis=0), 0), {}, "masked"),
        (lambda x: "tdi.h5", {}, "^residual is a str"),
    ],
)
def test_a_residual_whose_labels_differ_is_refused(two_days, laplace_fit, change, options, cause):
    with refused(cause):
        laplace_fit.refit(change(two_days.read()), draws=1, **options)


def test_whiten_refuses_bare_samples_in_the_other_units(two_days, laplace_fit):
    with refused("^data has .* times the power"):
        laplace_fit.whiten(two_days.read() / LASER)


SERIES_FORMS = {
    "column": pd.DataFrame({"a": SERIES[:, 0], "Time": TIMES, "T": SERIES[:, 1]}),
    "index": pd.DataFrame(SERIES, TIMES),
    "dates": pd.DataFrame(SERIES).assign(when=pd.to_datetime(TIMES, unit="s")),
    "dataset": dataset(SERIES, "ab", TIMES),
    "attributes": dataset(SERIES, "ab", fs=2, t0=START),
    "array": dataset(SERIES, "ab", TIMES).to_dataarray().T,
    "list": [pd.Series(x, TIMES) for x in SERIES.T],
    "dict": {"t": TIMES, "a": SERIES[:, 0], "b": SERIES[:, 1]},
}


@pytest.fixture(scope="module")
def bare_fit():
    return lp.fit_series(SERIES, 0.5, recipe=LAPLACE)


@pytest.mark.parametrize("form", SERIES_FORMS)
def test_fit_series_takes_the_rate_and_the_start_and_no_time_for_a_channel(bare_fit, form):
    fit = lp.fit_series(SERIES_FORMS[form], recipe=LAPLACE)
    assert fit.time_range == (START, START + 1024)
    np.testing.assert_allclose(fit.spectrum([0.1, 0.7]), bare_fit.spectrum([0.1, 0.7]), 1e-9)
    np.testing.assert_allclose(fit.whiten(SERIES_FORMS[form]), bare_fit.whiten(SERIES), atol=1e-9)


def test_fit_series_tells_a_bare_clock_from_a_channel_that_drifts():
    drifting = 1e4 * np.arange(len(SERIES)) + SERIES[:, 0]
    fit = lp.fit_series(np.c_[TIMES, drifting, SERIES[:, 1]], 0.5, recipe=LAPLACE)
    assert fit.spectrum(0.1).shape == (2, 2)


def test_fit_series_warns_if_a_clock_with_no_unit_leaves_dt_at_one(caplog):
    fit = lp.fit_series({"elapsed": TIMES, "x": SERIES[:, 0]}, recipe=LAPLACE)
    assert fit.spectrum(0.1).shape == (1, 1)
    assert "elapsed rises by 0.5 a row" in caplog.text


def test_fit_series_cuts_missing_and_flagged_rows():
    frame = SERIES_FORMS["column"].assign(flags=np.arange(2048) // 10 == 150).drop(range(600, 700))
    cuts = lp.fit_series(frame, recipe=LAPLACE).cuts
    assert (cuts[["start", "stop"]] - START).to_numpy().tolist() == [[300, 350], [750, 755]]


def test_fit_series_refuses_a_dt_that_the_data_contradicts():
    with refused("^x: its own sampling interval is 0.5 s"):
        lp.fit_series(SERIES_FORMS["column"], 2)


def test_fit_series_takes_uneven_dates_in_order_with_a_warning(caplog):
    days = pd.Series(SERIES[:, 0], pd.bdate_range("2035-01-01", periods=len(SERIES)))
    assert lp.fit_series(days, recipe=LAPLACE).time_range == (0, len(SERIES))
    assert "follow each other evenly" in caplog.text


@pytest.mark.slow
def test_a_saved_series_fit_knows_its_channels_names_and_units(tmp_path):
    lp.fit_series(dataset(SERIES, "ab", TIMES, units="Hz"), recipe=LAPLACE).save(tmp_path / "a.nc")
    fit = lp.load_fit(tmp_path / "a.nc")
    other = dataset(1e3 * SERIES[:, ::-1], "ba", TIMES, units="mHz")
    np.testing.assert_allclose(*(fit.refit(x).spectrum(0.3) for x in (other, SERIES)), 1e-6)
    with refused("^data: a channel is in V, and the fit's is in Hz"):
        fit.whiten(dataset(SERIES, "ab", units="V"))
    with refused("0.25 s apart"):
        fit.refit(dataset(SERIES, "ab", fs=4))


@pytest.mark.slow
def test_a_part_is_whitened_at_its_own_time_or_with_a_warning(caplog):
    x = np.random.default_rng(0).standard_normal(2**14) * np.repeat([1, 2], 2**13)
    whole = pd.Series(x, START + np.arange(len(x)))
    fit = lp.fit_series(whole, recipe=replace(LAPLACE, evolving=True))
    for data in (x, whole.iloc[-6000:], whole.iloc[:6000]):
        assert np.nanvar(fit.whiten(data)) == pytest.approx(1, abs=0.1)
    assert "has no times" not in caplog.text
    fit.whiten(x[-6000:])
    assert "taken to start at t = 2077090123 s" in caplog.text
    with refused("^data runs from t = 2077090122 to"):
        fit.whiten(whole.set_axis(whole.index - 1))
