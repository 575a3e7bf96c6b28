"""What the design lacks: lines, a foreground, a filter's roll-off, and noise in the nulls."""

from dataclasses import replace

import numpy as np
import pytest
from artefacts import Resonance
from scipy import signal

import lisanoise_psd as lp
from helpers import FREQUENCY, LAPLACE, NOISE5A, assert_close, scores_of
from lisanoise_psd.evaluation import metrics

LINES = [
    Resonance(3e-3, 1e-5, 1000, 0),
    Resonance(0.015, 2e-5, 10, 1),
    Resonance(0.045, 1e-5, 100, 2),
]


@pytest.fixture(scope="module")
def lined():
    samples, rng = lp.synthesise(NOISE5A, 28, seed=0).read(), np.random.default_rng(0)
    for line in LINES:
        line.add_to(samples, NOISE5A, rng)
    return lp.TDI(samples, 2.0)


@pytest.mark.slow
def test_lines_are_listed_and_included_and_do_not_bend_the_rest(lined, tmp_path):
    fit = lp.fit(lined, "H2", LAPLACE)
    assert len(fit.lines) == 3
    for line, found in zip(LINES, fit.lines.itertuples(), strict=True):
        f, step = np.linspace(-60, 60, 6000, retstep=True)
        f, step = line.frequency + f * line.width, step * line.width
        power = step * np.trace(line.spectrum(NOISE5A, f).sum(0)).real
        assert found.frequency == pytest.approx(line.frequency, abs=line.width / 2)
        assert found.width == pytest.approx(line.width, rel=0.5)
        assert abs(found.power - power) < 3 * found.power_error < 0.6 * power
        included = step * np.trace((fit.spectrum(f) - NOISE5A.spectrum(f)).sum(0)).real
        assert included == pytest.approx(power, abs=4 * found.power_error)
        lower, upper = np.real(fit.band(line.frequency))[:, 0, 0]
        assert lower < fit.spectrum(line.frequency)[0, 0].real < upper
    away = FREQUENCY[np.all([np.abs(FREQUENCY - line.frequency) > 4e-4 for line in LINES], 0)]
    truth = NOISE5A.spectrum(away) + sum(line.spectrum(NOISE5A, away) for line in LINES)
    assert metrics.whitened_error(fit.spectrum(away), truth) < 0.06
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        lp.load_fit(tmp_path / "fit.nc").draws(3e-3, 9), fit.draws(3e-3, 9)
    )


def test_h0_stays_diagonal_on_a_line(lined):
    assert not np.any(lp.fit(lined, "H0", LAPLACE).draws(3e-3, 5, basis="AET") * (1 - np.eye(3)))


def test_an_unmodelled_line_fails_the_whiteness_check_where_it_is(week):
    samples = week.read()
    LINES[1].add_to(samples, NOISE5A, np.random.default_rng(0))
    check = lp.fit(lp.TDI(samples, 2.0), "H2", replace(LAPLACE, lines=False)).checks["white"]
    assert not check.passed
    np.testing.assert_allclose(check.frequency, 0.015, atol=2e-4)


def test_a_sinusoid_is_one_line_with_its_power(week):
    samples, amplitude = week.read(), 1e-6
    samples[:, 1] += amplitude * np.sin(2 * np.pi * 0.0123456 * 2 * np.arange(len(samples)))
    fit = lp.fit(lp.TDI(samples, 2.0), "H2", LAPLACE)
    ((frequency, width, power, _, *channels),) = fit.lines.values
    assert frequency == pytest.approx(0.0123456, abs=2e-6)
    assert width < 3 / week.duration
    np.testing.assert_allclose(
        [power, *channels], amplitude**2 / 2 * np.array([1, 0, 1, 0]), atol=0.03 * power
    )
    assert fit.cuts.empty


@pytest.mark.parametrize(("frequency", "amplitude"), [(5e-5, 3e-9), (5e-4, 1.3e-8), (5e-3, 5e-5)])
def test_a_strong_sinusoid_in_one_channel_does_not_leak_into_t(
    week, week_fit, frequency, amplitude
):
    samples = week.read()
    samples[:, 0] += amplitude * np.sin(2 * np.pi * frequency * 2 * np.arange(len(samples)))
    fit = lp.fit(lp.TDI(samples, 2.0), "H2", LAPLACE)
    assert (len(fit.cuts), len(fit.lines)) == (0, frequency > 1e-4)
    away = FREQUENCY[np.abs(FREQUENCY - frequency) > 4e-5]
    assert_close(fit.spectrum(away), week_fit.spectrum(away), 0.25)


def test_a_line_beside_a_null_does_not_move_the_arms(week):
    samples = week.read()
    samples[:, 0] += 5e-7 * np.sin(2 * np.pi * 0.0302 * 2 * np.arange(len(samples)))
    np.testing.assert_allclose(lp.fit(lp.TDI(samples, 2.0), "H0", LAPLACE).arms, 8.3, rtol=3e-5)


@pytest.mark.slow
def test_a_foreground_ten_times_the_noise_is_followed():
    model = replace(NOISE5A, foreground=10)
    fit = lp.fit(lp.synthesise(model, 28, seed=1), "H2", LAPLACE)
    assert scores_of(fit, model)["whitened_error"] < 0.06
    assert fit.lines.empty


@pytest.mark.slow
def test_a_filters_roll_off_gets_knots_of_its_own(week):
    taps = signal.ellip(8, 1.0, 80, 0.078, fs=0.5, output="sos")
    samples = signal.sosfilt(taps, week.read(), axis=0)
    f = np.linspace(0.063, 0.085, 60)
    truth = NOISE5A.spectrum(f) * np.abs(signal.sosfreqz(taps, f, fs=0.5)[1])[:, None, None] ** 2
    recipe = replace(LAPLACE, f_max=0.088)
    refined, plain = (
        lp.fit(lp.TDI(samples, 2.0, arms=8.3), "H2", replace(recipe, refine_knots=on))
        for on in (True, False)
    )
    errors = [metrics.whitened_error(fit.spectrum(f), truth) for fit in (refined, plain)]
    assert errors[0] < min(0.06, errors[1])
    assert np.diff(refined._state.posterior.bases[0][0].knots)[:15] == pytest.approx(1 / 37)


@pytest.mark.parametrize("level", [1e-9, 1e-7])
def test_noise_that_fills_the_nulls_is_cut_and_the_rest_is_white(week, level):
    # Rising as laser noise does after TDI, so that it matters only in the nulls.
    floor = level * np.diff(np.random.default_rng(0).standard_normal((len(week) + 4, 3)), 4, axis=0)
    fit = lp.fit(lp.TDI(week.read() + floor, 2.0, arms=8.3), "H2", LAPLACE)
    assert fit.lines.empty
    assert fit.checks["white"].passed
    assert_close(fit.spectrum([0.02, 0.045]), NOISE5A.spectrum([0.02, 0.045]), 0.06)


@pytest.mark.slow
def test_steep_line_rich_data_of_another_detector_is_whitened():
    fs, size, rng = 1024.0, 2**20, np.random.default_rng(0)
    centres = np.linspace(30, 480, 25) + rng.uniform(-8, 8, 25)

    def psd(f):
        lines = sum(300 / (1 + ((f - centre) / 0.01) ** 2) for centre in centres)
        return (
            1e-46
            * ((20 / np.maximum(f, 6)) ** 12 + (60 / np.maximum(f, 6)) ** 2 + 1 + (f / 200) ** 2)
            * (1 + lines)
        )

    f = np.fft.rfftfreq(size, 1 / fs)
    x = np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) * np.sqrt(psd(f) * fs / 2))
    x += 3e-23 * np.sin(2 * np.pi * 50.0 * np.arange(size) / fs)
    fit = lp.fit_series(x, 1 / fs, recipe=replace(LAPLACE, f_min=10))
    found = fit.lines.frequency.to_numpy()
    assert np.abs(found[:, None] - [50.0, *centres]).min(0).max() < 0.03
    assert len(found) <= 27
    frequency, power = signal.welch(fit.whiten(x)[50_000:-50_000, 0], fs, nperseg=2048)
    flat = power[(frequency > 11) & (frequency < 510)] * fs / 2
    assert np.abs(flat - 1).max() < 0.4
    assert flat.mean() == pytest.approx(1, abs=0.02)
