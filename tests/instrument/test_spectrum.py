"""What counts as a spectrum, and its mean over cells against a dense sum."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import lisanoise_psd as lp
from helpers import DAY, LASER, NOISE5A, refused
from lisanoise_psd.api.fit import with_fits_opened
from lisanoise_psd.instrument.cell_means import CellGrid, cell_means
from lisanoise_psd.instrument.spectrum import Checked, Spectrum, Timing, as_spectrum
from lisanoise_psd.series.matrices import interpolated
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.wishart.exposure import Exposure

F, T = np.array([1e-3, 2e-3]), 1e7
MODEL = replace(NOISE5A, galaxy=1.0)
STATED = Channels(3, "AET", "fractional", LASER)


def plain(f, t=None):
    return MODEL.spectrum(f, t=t, basis="AET", units="fractional")


def labelled(f, t):
    names = {"i": list("XYZ"), "j": list("XYZ"), "frequency": f}
    values = 1e6 * MODEL.spectrum(f, t=t)
    return xr.DataArray(values, names, ("frequency", "i", "j"), attrs={"units": "mHz^2/Hz"})


class Block:
    def noise(self, f, *, time=None):
        return plain(f, time)


FOLLOWING = {
    "object": MODEL,
    "method": MODEL.spectrum,
    "partial of a method": partial(MODEL.spectrum, basis="XYZ", builder="analytic"),
    "optional t": plain,
    "second argument": lambda f, when: plain(f, when),
    "positional only": lambda f, t, /: plain(f, t),
    "keyword only": Block().noise,
    "after an option": lambda f, gain=1.0, t=0.0: gain * plain(f, t),
    "partial of a function": partial(lambda gain, f, t: gain * plain(f, t), 1.0),
    "wrapper": lambda f, **options: MODEL.spectrum(f, **options),
    "wrapper of t alone": lambda f, **options: plain(f, **options),
    "other object": SimpleNamespace(spectrum=lambda f, t, **view: MODEL.spectrum(f, t=t, **view)),
    "labels": labelled,
}
CONSTANT = {
    "bound t": (partial(MODEL.spectrum, t=0.0), 0.0),
    "an option that is no time": (lambda f, gain=1.0, units="SI": gain * plain(f), None),
}


@pytest.mark.parametrize("form", FOLLOWING)
def test_a_spectrum_follows_time_in_the_basis_and_units_asked_for(form):
    spectrum = as_spectrum("given", FOLLOWING[form], STATED)
    found = spectrum.spectrum(F, t=T, basis="XYZ", units="Hz")
    np.testing.assert_allclose(found, MODEL.spectrum(F, t=T), rtol=1e-9)
    assert not np.allclose(found, MODEL.spectrum(F), rtol=0.05, atol=0)


@pytest.mark.parametrize("form", CONSTANT)
def test_no_time_goes_to_an_argument_that_is_bound_or_is_something_else(form):
    given, t = CONSTANT[form]
    spectrum = as_spectrum("given", given, STATED)
    assert spectrum.timing is None
    np.testing.assert_allclose(
        spectrum.spectrum(F, t=T), MODEL.spectrum(F, t=t, units="fractional")
    )


@pytest.mark.parametrize("given", [lp.NoiseModel, lambda: None, lambda f, t, gain: None])
def test_what_is_no_function_of_frequency_and_time_is_refused(given):
    with refused("^given cannot be called with f"):
        as_spectrum("given", given, STATED)


def test_fits_and_models_are_spectra_and_a_constant_fit_serves_at_any_time(laplace_fit):
    assert isinstance(laplace_fit, Spectrum) and isinstance(MODEL, Spectrum)
    for given in (laplace_fit, laplace_fit.spectrum, partial(laplace_fit.spectrum, basis="AE")):
        spectrum = as_spectrum("given", with_fits_opened(given), STATED)
        spectrum.check_covers((1e-3, 0.1), (T, 2 * T))
        found = spectrum.spectrum(F, t=T, basis="XYZ", units="Hz")
        np.testing.assert_allclose(found, laplace_fit.spectrum(F), rtol=1e-9)
        with refused("^given has values from 0.0001 to 0.1 Hz"):
            spectrum.check_covers((1e-5, 0.1), (0, 1))


def test_a_model_with_orbits_serves_only_while_they_last():
    moving = replace(NOISE5A, orbits=lp.Orbits([T, 2 * T], np.full((2, 6), 8.3)))
    with refused("^given follows time from t = 10000000 to 20000000 s"):
        as_spectrum("given", moving, STATED).check_covers((1e-3, 0.1), (0, T))


FOURIER, WEEK, ONE = np.linspace(1e-3, 0.1, 1000), 7 * DAY, Channels(1)
WINDOW = np.hanning(130)[1:-1] ** 2
GRID = CellGrid(
    fourier=FOURIER,
    runs=np.column_stack([[0, *range(1, 1000, 37)], [*range(1, 1000, 37), 1000]])[:-1].clip(0, 999),
    frequency=np.append(FOURIER[0], FOURIER[1:].reshape(-1, 37).mean(1))[:-1],
    time=WEEK * np.array([0.5, 1.5]),
    exposure=Exposure(WEEK * np.array([[0.0, 1], [1, 2]]), np.tile(WINDOW / WINDOW.sum(), (2, 1))),
    channels=ONE,
    whitening=lambda f, t: (f / 0.01)[:, None, None] + 0j,
    moving=False,
    level=1.0,
    precision=1e-3,
)
IN_TIME = {
    "constant": lambda t: 1 + 0 * t,
    "step": lambda t: 1 + 99 * (t > 0.71 * WEEK),
    "burst": lambda t: 1 + 99 * (abs(t - 1.37 * WEEK) < 5400),
    "daily": lambda t: 1 + np.cos(2 * np.pi * t / DAY) ** 2,
    "decay": lambda t: 30 * np.exp(-t / DAY),
}


@pytest.mark.parametrize("change", IN_TIME)
@pytest.mark.parametrize("line", [0, 1e3])
def test_a_cells_mean_is_the_dense_sum_over_its_frequencies_and_its_window(change, line):
    def shape(f):
        return (1 + line * np.exp(-(((f - 0.0413) / 1e-4) ** 2))) / (f / 0.01) ** 2

    def function(f, t):
        return (shape(f) * IN_TIME[change](t))[:, None, None]

    times = WEEK * (np.arange(128 * 200) + 0.5) / (128 * 200) + [[0], [WEEK]]
    in_time = np.average(IN_TIME[change](times), 1, WINDOW.repeat(200))
    white = shape(FOURIER) * (FOURIER / 0.01) ** 2
    expected = np.outer(in_time, [white[low:high].mean() for low, high in GRID.runs])
    found = cell_means(as_spectrum("given", function, ONE), GRID)[..., 0, 0].real
    np.testing.assert_allclose(found, expected, rtol=0.02 if change == "burst" else 4e-3, atol=2e-3)


def test_breaks_that_a_spectrum_names_are_found_with_few_calls():
    calls, breaks = [], (0.4 * WEEK, 0.402 * WEEK)

    def function(f, t):
        calls.append(t)
        return (
            np.full((len(f), 1, 1), 1 + 99.0 * (breaks[0] <= t < breaks[1]))
            / (f / 0.01)[:, None, None] ** 2
        )

    found = cell_means(Checked("given", function, ONE, timing=Timing(breaks=breaks)), GRID)
    share = 0.002 * 128 * WINDOW[51] / WINDOW.sum()
    np.testing.assert_allclose(found[:, 3, 0, 0].real, [1 + 99 * share, 1], rtol=0.01)
    assert len(calls) < 30


def test_matrices_are_interpolated_entry_by_entry():
    nodes, x = np.array([0.0, 1, 3]), np.array([-1, 0.5, 1, 2.5, 4])
    matrices = np.random.default_rng(0).standard_normal((2, 3, 2, 2))
    expected = np.apply_along_axis(lambda y: np.interp(x, nodes, y), 1, matrices)
    np.testing.assert_allclose(interpolated(x, nodes, matrices), expected)
