"""The exports whose readers interpolate them, read as those readers do."""

from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
from scipy import signal
from scipy.interpolate import CubicSpline

import lisanoise_psd as lp
from helpers import DAY, FREQUENCY, LAPLACE, LASER, NOISE5A, UNEQUAL_ARMS, refused, relative_to

MODELS = {
    "equal": NOISE5A,
    "unequal": replace(NOISE5A, arms=UNEQUAL_ARMS),
    "moving": replace(NOISE5A, orbits=lp.Orbits.keplerian(2)),
    "tdi 1.5": replace(NOISE5A, generation=1.5),
    "unequal tdi 1.5": replace(NOISE5A, generation=1.5, arms=UNEQUAL_ARMS),
    "taiji": replace(NOISE5A, arms=10.0),  # its nulls fall on Fourier frequencies
    "lines": NOISE5A,
}
LINES = np.array([0.0031, 0.0112, 0.045])
FOURIER = np.arange(1, 100_001) / 400_000
BAND = FOURIER[(FOURIER >= 1e-4) & (FOURIER <= 0.1)]
PROBES = BAND[::7]


@cache
def fit_of(name):
    model = MODELS[name]
    samples = lp.synthesise(model, 2, seed=1).read()
    if name == "lines":
        phase = 2 * np.pi * 2.0 * np.arange(len(samples))[:, None] * LINES
        amplitude = 100 * np.sqrt(model.spectrum(LINES)[:, 0, 0].real / (2 * DAY))
        samples = samples + np.stack([np.cos(phase + shift) @ amplitude for shift in (0, 1, 3)], 1)
    tdi = lp.TDI(samples, 2.0, arms=model.orbits or model.arms, generation=model.generation)
    return lp.fit(tdi, "H2", LAPLACE)


def features(name):
    """The frequencies of the nulls, and of the lines."""
    nulls = np.arange(1, 5) / (4 * np.mean(fit_of(name).arms))
    return np.append(nulls, LINES if name == "lines" else [])


def far_from(places, distance):
    return np.abs(PROBES[:, None] - places).min(1) > distance


def mojito_splines(fit, path, **options):
    """Of the mean over time, as most scripts take, and of the last row."""
    fit.export(path, "mojito", **options)
    with h5py.File(path) as file:
        grid = file["noise_estimates/log_frequency_sampling"].attrs
        f = np.logspace(np.log10(grid["fmin"]), np.log10(grid["fmax"]), grid["size"])
        rows = file["noise_estimates/XYZ"][:] / LASER**2
    return CubicSpline(f, rows.mean(0)), CubicSpline(f, rows[-1])


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_splined_mojito_is_positive_definite_and_right_away_from_nulls(name, tmp_path):
    fit = fit_of(name)
    mean, last = mojito_splines(fit, tmp_path / "a.h5")
    for spline in (mean, last):
        np.linalg.cholesky(spline(BAND))
    probes = PROBES[far_from(features(name), 1.2e-3)]
    expected = fit.spectrum(probes, units="fractional", t=1.5 * DAY)
    np.testing.assert_allclose(np.linalg.eigvalsh(relative_to(last(probes), expected)), 1, 0.01)


@pytest.mark.parametrize("outside", ["hold", "ignore"])
@pytest.mark.parametrize("name", ["equal", "moving", "lines"])
def test_mojito_on_the_published_grid_is_positive_definite(name, outside, tmp_path, caplog):
    fit, f = fit_of(name), np.geomspace(1e-5, 1, 1000)
    spline, _ = mojito_splines(fit, tmp_path / "a.h5", f=f, outside=outside)
    np.linalg.cholesky(spline(FOURIER[FOURIER >= 1e-5]))
    assert "More points narrow that" in caplog.text
    gain = spline([2e-5, 0.2])[:, 0, 0] / fit.spectrum([1e-4, 0.1], units="fractional")[:, 0, 0]
    np.testing.assert_allclose(gain, 1e12 if outside == "ignore" else 1, 0.01)


def test_splined_mojito_never_overweights_a_null(tmp_path):
    fit = fit_of("unequal")
    spline, _ = mojito_splines(fit, tmp_path / "a.h5", f=np.geomspace(1e-4, 0.1, 1000))
    ratio = relative_to(spline(PROBES), fit.spectrum(PROBES, units="fractional"))
    assert np.linalg.eigvalsh(ratio).min() > 0.98


@pytest.mark.parametrize("points", [500, 5000])
def test_mojito_keeps_a_lines_power_on_any_grid(points, tmp_path, caplog):
    fit = fit_of("lines")
    spline, _ = mojito_splines(fit, tmp_path / "a.h5", f=np.geomspace(1e-4, 0.1, points))
    assert "spreads it" in caplog.text
    for line in LINES:
        f = line * np.linspace(0.9, 1.1, 40_001)
        power = np.trapezoid(fit.spectrum(f, units="fractional")[:, 0, 0].real, f)
        assert spline.integrate(f[0], f[-1])[0, 0].real / power == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("points", [2, 3, 50])
def test_a_mojito_grid_that_cannot_be_splined_is_named(points, tmp_path, caplog):
    fit, f = fit_of("equal"), np.geomspace(1e-4, 0.1, points)
    spline, _ = mojito_splines(fit, tmp_path / "a.h5", f=f)
    assert "too few to spline" in caplog.text
    np.testing.assert_allclose(spline(f), fit.spectrum(f, units="fractional"), 1e-6)


def glass_noise(path, f):
    table = np.loadtxt(path)
    return CubicSpline(table[:, 0], table[:, 1:], bc_type="natural")(f)


def test_noise_has_the_chi_squared_that_glass_expects(laplace_fit, two_days, tmp_path, caplog):
    laplace_fit.export(tmp_path / "psd.dat", "glass-psd")
    assert "tlittenberg/glass" in caplog.text
    x, y, z = two_days.read().T / LASER
    window = signal.windows.tukey(len(x), 0.1)
    channels = np.array([(z - x) / 2**0.5, (x - 2 * y + z) / 6**0.5]) * window
    data = np.fft.rfft(channels).T * np.sqrt(2 * DAY / np.mean(window**2)) / len(x)
    f = np.fft.rfftfreq(len(x), 2.0)
    used = (f > 1e-3) & (f < 0.028)
    chi_squared = 2 * np.abs(data[used]) ** 2 / glass_noise(tmp_path / "psd.dat", f[used])
    np.testing.assert_allclose(chi_squared.mean(0), 2, 0.03)  # a real and an imaginary part


@pytest.mark.parametrize("name", MODELS)
def test_glasss_spline_is_positive_and_follows_the_fit(name, tmp_path):
    fit, path = fit_of(name), tmp_path / "psd.dat"
    fit.export(path, "glass-psd")
    assert glass_noise(path, BAND).min() > 0
    probes = PROBES[far_from(features(name), 1e-5)]
    if name == "lines":
        probes = np.append(PROBES[far_from(features(name), 3e-4)], fit.lines.frequency)
    expected = np.einsum("fii->fi", fit.spectrum(probes, basis="AET", units="fractional")).real
    np.testing.assert_allclose(glass_noise(path, probes), expected[:, :2] / 2, 0.01)


def test_glass_gets_given_frequencies_as_they_are_with_a_warning(laplace_fit, tmp_path, caplog):
    path = tmp_path / "psd.dat"
    laplace_fit.export(path, "glass-psd", f=FREQUENCY)
    assert glass_noise(path, BAND).min() < 0
    assert "falls below zero" in caplog.text
    expected = laplace_fit.spectrum(FREQUENCY, basis="AET")[:, 1, 1].real / LASER**2 / 2
    np.testing.assert_allclose(np.loadtxt(path)[:, 2], expected)
    with refused("ascending"):
        laplace_fit.export(tmp_path / "b.dat", "glass-psd", f=FREQUENCY[::-1])
    with refused("every frequency"):
        laplace_fit.export(tmp_path / "b.dat", "glass-psd", outside="nan")
