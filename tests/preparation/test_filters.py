"""Data that a filter has been over."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, relative_to
from lisanoise_psd.preparation.passband import narrowed
from lisanoise_psd.series.intervals import outside


def filtered(samples, gain):
    """By an amplitude gain, through the transform of a record that is not periodic."""
    samples = samples[:-1000]
    f = np.fft.rfftfreq(len(samples), 2.0)
    return lp.TDI(np.fft.irfft(np.fft.rfft(samples.T) * gain(f), len(samples)).T, 2.0)


def response(sos):
    return lambda f: np.abs(signal.freqz_sos(sos, f, fs=0.5)[1])


def assert_right_where_kept(fit, gain):
    f = np.union1d(np.geomspace(*fit.frequency_range, 200), np.linspace(*fit.frequency_range, 500))
    f = f[outside(f, fit.excised) & (f > 1.5e-4)]
    ratio = relative_to(fit.spectrum(f), NOISE5A.spectrum(f) * gain(f)[:, None, None] ** 2)
    assert np.linalg.norm(ratio - np.eye(3), axis=(1, 2)).max() / 3**0.5 < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gain", "low", "high"),
    [
        (lambda f: 1.0 * ((f > 5e-4) & (f < 0.04)), 5e-4, 0.04),
        (response(signal.ellip(8, 0.1, 70, 0.025, fs=0.5, output="sos")), 1e-4, 0.025),
        (response(signal.butter(8, 8e-4, "high", fs=0.5, output="sos")), 8e-4, 0.1),
    ],
    ids=["brick wall", "elliptic", "high-pass"],
)
def test_the_band_ends_where_the_noise_does(week, gain, low, high, caplog):
    fit = lp.fit(filtered(week.read(), gain), "H2", LAPLACE)
    assert low <= fit.frequency_range[0] < 1.6 * low
    assert fit.frequency_range[1] == pytest.approx(high, rel=0.15)
    assert_right_where_kept(fit, gain)
    assert "has been filtered" in caplog.text


@pytest.mark.slow
def test_a_stopband_of_a_few_bins_is_left_out_though_the_splines_pass_through_them(week):
    taps = signal.firwin(915, 0.0975, window=("kaiser", 8), fs=0.5)

    def gain(f):
        return np.abs(signal.freqz(taps, worN=f, fs=0.5)[1])

    fit = lp.fit(filtered(week.read(), gain), "H2", LAPLACE)
    assert 0.09 < fit.frequency_range[1] < 0.098
    assert_right_where_kept(fit, gain)


def test_a_given_band_stays_and_its_stopband_is_excised(week, caplog):
    def gain(f):
        return 1.0 * (f < 0.07)

    fit = lp.fit(filtered(week.read(), gain), "H2", replace(LAPLACE, f_max=0.08))
    assert fit.frequency_range[1] == fit.excised[-1][1] == 0.08
    assert_right_where_kept(fit, gain)
    assert "only bridges" in caplog.text


def test_a_gentle_roll_off_is_followed_without_a_word(week, caplog):
    gain = response(signal.butter(6, 0.04, fs=0.5, output="sos"))
    fit = lp.fit(filtered(week.read(), gain), "H2", LAPLACE)
    assert fit.frequency_range == (1e-4, 0.1)
    assert_right_where_kept(fit, gain)
    assert not caplog.records


@pytest.mark.parametrize(
    "gain",
    [
        lambda f: 1.0 * (np.abs(f - 0.015) > 1e-3),
        response(signal.tf2sos(*signal.iirnotch(0.015, 30, fs=0.5))),
        response(signal.butter(6, [0.011, 0.02], "bandstop", fs=0.5, output="sos")),
    ],
    ids=["zeroed", "notch", "band-stop"],
)
def test_a_notch_is_left_out(week, gain, caplog):
    fit = lp.fit(filtered(week.read(), gain), "H2", LAPLACE)
    assert not outside(np.array([0.015]), fit.excised)[0]
    assert fit.frequency_range == (1e-4, 0.1)
    assert_right_where_kept(fit, gain)
    assert "has been filtered" in caplog.text


def test_a_step_that_the_splines_cannot_follow_is_named(caplog):
    noise = np.fft.rfft(np.random.default_rng(0).standard_normal(100_000))
    x = np.fft.irfft(noise * np.where(np.fft.rfftfreq(100_000) < 0.2, 1, 0.1))
    lp.fit_series(x, recipe=replace(LAPLACE, refine_knots=False))
    assert "misses the data's power" in caplog.text


@pytest.mark.parametrize(("stopped", "f_min"), [(1.2e-4, 1e-4), (3e-4, 3e-4)])
def test_the_band_narrows_only_if_the_splines_cannot_reach_its_end(stopped, f_min):
    recipe = lp.Recipe(f_min=1e-4, f_max=0.1)
    assert narrowed("x", recipe, [(0.0, stopped)], (True, True)).f_min == f_min
