"""Data that its user has tapered already."""

import numpy as np
import pytest
from scipy import signal

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, assert_close, refused

F = np.linspace(0.005, 0.025, 30)
NOISE = np.random.default_rng(0).standard_normal(40_000)


def level(fit):
    return np.mean(np.trace(fit.spectrum(F), 0, 1, 2) / np.trace(NOISE5A.spectrum(F), 0, 1, 2)).real


@pytest.mark.parametrize(
    "window", [("tukey", 0.02), ("tukey", 0.3), ("tukey", 0.7), "hann", "hamming", ("kaiser", 3)]
)
def test_a_window_is_noticed_and_undone_in_fit_and_refit(week, window, caplog):
    samples = week.read() * signal.get_window(window, len(week), fftbins=False)[:, None]
    fit = lp.fit(lp.TDI(samples, 2.0), "H2", LAPLACE)
    assert level(fit) == pytest.approx(1, abs=0.03)
    assert_close(fit.spectrum([3e-4, 1e-3]), NOISE5A.spectrum([3e-4, 1e-3]), 0.3)
    assert "under a window already" in caplog.text
    assert "taper" in set(fit.cuts.reason)
    assert fit.checks["stationary"].passed
    assert level(fit.refit(samples)) == pytest.approx(level(fit), rel=1e-3)


@pytest.mark.parametrize("window", ["hann", ("kaiser", 2.2)])
def test_a_window_is_undone_across_a_gap_in_its_middle(week, window, caplog):
    samples = week.read() * signal.get_window(window, len(week))[:, None]
    samples[145_000:160_000] = np.nan
    assert level(lp.fit(lp.TDI(samples, 2.0), "H0", LAPLACE)) == pytest.approx(1, abs=0.03)
    assert "divided by the window" in caplog.text


@pytest.mark.slow
def test_ramps_beside_gaps_are_cut(week):
    samples = week.read()
    for start in range(0, len(samples), 30_240):
        samples[start : start + 30_000] *= signal.windows.tukey(30_000, 0.2)[:, None]
        samples[start + 30_000 : start + 30_240] = 0
    assert level(lp.fit(lp.TDI(samples, 2.0), "H2", LAPLACE)) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("window", [("tukey", 0.3), "hann"])
def test_a_tapered_series_has_its_level(window):
    fit = lp.fit_series(NOISE * signal.get_window(window, len(NOISE)), recipe=LAPLACE)
    assert fit.spectrum(np.linspace(0.02, 0.5, 30)).real.mean() == pytest.approx(2, rel=0.06)


@pytest.mark.parametrize(
    "amplitude",
    [
        lambda t: np.where(t < 0.2, 0.03, 1),
        lambda t: 1 + 100 * np.exp(-(t - 0.45) / 0.05) * (t > 0.45),
        lambda t: 1 + 0.7 * np.sin(np.pi * t),
    ],
    ids=["quiet start", "earthquake", "swell"],
)
def test_noise_that_changes_is_not_a_window(amplitude):
    samples = NOISE * amplitude(np.linspace(0, 1, len(NOISE)))
    assert lp.fit_series(samples, recipe=LAPLACE).cuts.empty


def test_the_silences_of_coarsely_quantised_noise_are_not_a_window():
    assert "taper" not in set(lp.fit_series(np.round(0.25 * NOISE), recipe=LAPLACE).cuts.reason)


@pytest.mark.parametrize("draws", [None, 1])
def test_a_residual_may_not_bring_a_window_of_its_own(two_days, laplace_fit, draws):
    tapered = two_days.read() * signal.windows.tukey(len(two_days), 0.1)[:, None]
    with refused("tapered by a window"):
        laplace_fit.refit(2.0 * np.fft.rfft(tapered, axis=0), draws=draws)
