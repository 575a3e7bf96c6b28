"""Steps and bursts of any size, anywhere: followed, or flagged, and said alike everywhere."""

from dataclasses import replace

import numpy as np
import pytest
from artefacts import with_link_scaled
from matplotlib.figure import Figure
from scipy import signal

import lisanoise_psd as lp
from helpers import DAY, LAPLACE, NOISE5A
from lisanoise_psd.evaluation.metrics import whitened_error

DT, HOUR = 4.0, 3600.0
MODEL = replace(NOISE5A, fs=1 / DT, filters="continuous")
EVOLVING = replace(LAPLACE, evolving=True)
F = np.geomspace(3e-3, 0.025, 20)
SERIES_F = np.linspace(0.05, 0.45, 9)


def louder(days, start, stop, gain, part=MODEL):
    """A record in which `part` of the noise is `gain` times as loud for a while, and its matrix."""
    samples, loud = (
        lp.synthesise(MODEL, days, seed=1).read(),
        slice(int(start / DT), int(stop / DT)),
    )
    samples[loud] += np.sqrt(gain**2 - 1) * lp.synthesise(part, days, seed=2).read()[loud]
    return lp.TDI(samples, DT), MODEL.spectrum(F) + (gain**2 - 1) * part.spectrum(F)


@pytest.mark.slow
@pytest.mark.parametrize(("at", "gain"), [(400, 100), (400, 0.01), (9001, 40), (19_700, 8)])
def test_a_series_is_right_on_both_sides_of_a_large_step(at, gain):
    x = np.random.default_rng(at).standard_normal((20_000, 2))
    x[at:, 1] *= gain
    fit = lp.fit_series(x, recipe=EVOLVING)
    assert fit.steps == pytest.approx([at], abs=16)
    for t, level, size in ((at - 50, 1, at), (at + 50, gain, len(x) - at)):
        truth = np.tile(2.0 * np.diag([1, level**2]), (len(SERIES_F), 1, 1))
        assert whitened_error(fit.spectrum(SERIES_F, t=t), truth) < (0.1 if size > 5000 else 0.5)
    assert fit.checks["stationary"].passed
    assert fit.lines.empty
    assert not fit.changes.empty


def test_a_step_in_a_few_hundred_samples_is_listed():
    x = np.random.default_rng(0).standard_normal((600, 2))
    x[300:, 0] *= 20
    fit = lp.fit_series(x, recipe=EVOLVING)
    assert fit.steps == pytest.approx([300], abs=16)
    assert not fit.changes.empty


@pytest.mark.slow
@pytest.mark.parametrize("name", ["H2", "budget"])
def test_a_loud_start_is_a_step_and_no_transient(name, caplog):
    tdi, loud = louder(4, 0, 5 * HOUR, 6)
    fit = lp.fit(tdi, name, EVOLVING)
    assert fit.steps == pytest.approx([5 * HOUR], abs=120)
    assert "transient" not in set(fit.cuts.reason)
    assert whitened_error(fit.spectrum(F, t=HOUR), loud) < 0.2
    assert whitened_error(fit.spectrum(F, t=6 * HOUR), MODEL.spectrum(F)) < 0.1
    assert "is an extrapolation" in caplog.text


def test_a_burst_that_is_cut_as_a_glitch_warns_once_when_its_time_is_asked_for(caplog, tmp_path):
    test_masses = replace(MODEL, oms=1e-21)
    fit = lp.fit(louder(4, 2.5 * DAY, 2.5 * DAY + HOUR, 5, test_masses)[0], "H2", EVOLVING)
    assert list(fit.cuts.reason) == ["glitch"]
    fit.spectrum(F, t=DAY)
    assert "misses any burst" not in caplog.text
    fit.band(F, t=2.5 * DAY + HOUR / 2)
    fit.spectrum(F, t=2.5 * DAY + HOUR / 3)
    assert caplog.text.count("misses any burst") == 1
    fit.save(tmp_path / "fit.nc")
    lp.load_fit(tmp_path / "fit.nc").plot(t=2.5 * DAY + HOUR / 2, ax=Figure().subplots())
    lp.load_fit(tmp_path / "fit.nc").export(tmp_path / "a.csv", f=F, t=2.5 * DAY + HOUR / 2)
    assert caplog.text.count("misses any burst") == 3


@pytest.fixture(scope="module")
def burst():
    """Of three hours, in one link, where two blocks of a constant fit meet."""
    return louder(
        12, 6 * DAY - 1.5 * HOUR, 6 * DAY + 1.5 * HOUR, 5, with_link_scaled(MODEL, 2, 1, 1e-9)
    )


@pytest.mark.slow
def test_a_burst_that_the_blocks_tapers_hide_fails_a_constant_fits_check(burst):
    result = lp.compare(burst[0], recipe=LAPLACE, hypotheses=["H0", "H2"])
    for fit in result.fits.values():
        check = fit.checks["stationary"]
        assert not check.passed
        assert np.mean(check.time) == pytest.approx(6 * DAY, abs=2 * HOUR)
        assert fit.changes.high.max() > 1.5 * fit.changes.low.min()
    assert "--evolving" in result.verdict.change


@pytest.mark.slow
def test_an_evolving_budget_follows_a_burst_and_gives_it_to_its_link(burst, tmp_path):
    tdi, loud = burst
    lp.fit(tdi, "budget", EVOLVING).save(tmp_path / "fit.nc")
    fit = lp.load_fit(tmp_path / "fit.nc")
    assert fit.steps == pytest.approx([6 * DAY - 1.5 * HOUR, 6 * DAY + 1.5 * HOUR], abs=300)
    assert [name for name in fit.budget.index[:6] if fit.budget.drifts[name]] == ["oms_31"]
    again = fit.refit(tdi)
    assert again.checks["stationary"].passed
    for each in (fit, again, fit.refit(tdi, draws=1, seed=1)):
        assert each.steps == fit.steps
        assert whitened_error(each.spectrum(F, t=6 * DAY), loud) < 0.3


@pytest.mark.slow
def test_a_residual_with_a_new_burst_fails_the_check(burst):
    fit = lp.fit(lp.synthesise(MODEL, 12, seed=1), recipe=LAPLACE)
    assert fit.checks["stationary"].passed
    assert not fit.refit(burst[0]).checks["stationary"].passed


@pytest.mark.slow
def test_a_refit_follows_the_residuals_own_step():
    x, y = np.random.default_rng(0).standard_normal((2, 16_384, 2))
    x[6000:] *= 10
    y[9000:] *= 10
    again = lp.fit_series(x, recipe=EVOLVING).refit(y)
    assert again.steps == pytest.approx([9000], abs=16)
    assert again.spectrum(0.2, t=8900)[0, 0].real == pytest.approx(2, rel=0.2)


@pytest.mark.slow
def test_a_jump_of_the_known_noise_is_not_the_budgets():
    def share(t):
        return np.sin(np.pi / 2 * np.clip(t / HOUR - 60, 0, 1)) ** 2

    own, other = (lp.synthesise(MODEL, 4, seed=seed).read() for seed in (1, 2))
    fit = lp.fit(lp.TDI(own, DT), "budget", replace(LAPLACE, block_duration=DAY))
    both = own + other * share(DT * np.arange(len(own)))[:, None]
    again = fit.refit(both, known=lambda f, t: MODEL.spectrum(f) * share(t) ** 2)
    assert again.checks["stationary"].passed


@pytest.mark.slow
def test_a_loud_step_in_a_narrow_band_is_placed():
    x, other = np.random.default_rng(0).standard_normal((2, 16_384, 2))
    narrow = signal.sosfilt(signal.butter(6, [0.4, 0.6], "band", output="sos"), other[:, 0])
    x[-300:, 0] += 10 * narrow[-300:]
    assert lp.fit_series(x, recipe=EVOLVING).steps == pytest.approx([16_084], abs=24)


@pytest.mark.slow
def test_one_loud_block_that_the_waves_follow_is_named(caplog):
    x = np.random.default_rng(0).standard_normal((16_384, 2))
    x[:, 1] += 50 * np.exp(-(((np.arange(len(x)) - 5600) / 20) ** 2))
    lp.fit_series(x, recipe=EVOLVING)
    assert "from t = 5120 to 6144 s" in caplog.text


@pytest.mark.slow
def test_a_step_is_followed_in_a_record_too_short_for_a_drift(caplog):
    tdi, loud = louder(2, 0.8 * DAY, 2 * DAY, 3)
    fit = lp.fit(tdi, recipe=EVOLVING)
    assert whitened_error(fit.spectrum(F, t=1.5 * DAY), loud) < 0.15
    assert "is constant in time" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"block_duration": 1000}, {"evolving": True}])
def test_changes_and_the_check_agree_for_faint_changes_too(settings):
    outcomes = set()
    for seed, gain in enumerate(np.linspace(1.0, 1.25, 8)):
        x = np.random.default_rng(seed).standard_normal((4000, 2))
        x[3000:] *= gain
        fit = lp.fit_series(x, recipe=replace(LAPLACE, n_basis=6, **settings))
        follows = not np.allclose(*(fit.spectrum(0.2, t=t) for t in (500, 3500)))
        passed = fit.checks["stationary"].passed
        assert follows or passed == fit.changes.empty
        assert passed or not fit.changes.empty
        outcomes.add(fit.changes.empty)
    assert outcomes == {True, False}
