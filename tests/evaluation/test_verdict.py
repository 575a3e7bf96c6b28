from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

import lisanoise_psd as lp
from helpers import DAY, LAPLACE, NOISE4A, NOISE5A, UNEQUAL_ARMS, refused
from lisanoise_psd.evaluation.leave_one_out import leave_one_out
from lisanoise_psd.evaluation.verdict import verdict_of
from lisanoise_psd.simulation.var import BIVARIATE


def verdict(model, days, seed=0):
    return lp.compare(lp.synthesise(model, days, seed=seed), recipe=LAPLACE).verdict


@pytest.mark.slow
def test_a_month_of_noise5a_gets_h2_with_room_to_spare(month):
    found = month.verdict
    assert (found.hypothesis, found.status, found.advice) == ("H2", "clear", ())
    assert (found.scores.difference < -10 * found.scores.standard_error)[:2].all()
    assert all(check.passed for check in month.fits["H2"].checks.values())
    assert month.fits["H0"].checks["uncorrelated"].p_value < 1e-50


@pytest.mark.slow
def test_the_score_difference_is_the_information_in_the_true_coherences(month):
    f = np.linspace(1e-4, 0.1, 2000)
    truth = NOISE5A.spectrum(f, basis="AET")
    lost = np.linalg.slogdet(truth)[1] - np.log(np.einsum("fjj->fj", truth).real).sum(1)
    expected = lost.mean() * month.fits["H0"]._state.bins.count.sum()
    assert month.verdict.scores.difference["H0"] == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_equal_links_get_h0():
    found = verdict(NOISE4A, 7)
    assert (found.hypothesis, found.status) == ("H0", "clear")
    assert "may be treated as independent" in found.sentence


@pytest.mark.slow
def test_unequal_arms_alone_correlate_the_channels():
    """H0 and H2 are then whitened differently, and their Jacobians decide."""
    tdi = lp.TDI(
        lp.synthesise(replace(NOISE4A, arms=UNEQUAL_ARMS), 7).read(), 2.0, arms=UNEQUAL_ARMS
    )
    assert lp.compare(tdi, recipe=LAPLACE).verdict.hypothesis == "H2"
    nearly = tuple(8.3 + 1e-7 * np.arange(6))
    tdi = lp.TDI(lp.synthesise(NOISE4A, 7).read(), 2.0, arms=nearly)
    assert lp.compare(tdi, recipe=LAPLACE).verdict.hypothesis == "H0"


@pytest.mark.slow
def test_half_a_day_is_too_short_to_tell():
    assert "too short to tell" in verdict(NOISE4A, 0.6).sentence


@pytest.mark.slow
def test_bins_too_few_to_predict_each_other_give_no_clear_verdict():
    tdi = lp.synthesise(NOISE4A, 7)
    assert lp.compare(tdi, recipe=LAPLACE).verdict.scores.pareto_k.max() < 0.7
    result = lp.compare(tdi, recipe=replace(LAPLACE, n_bins=8))
    assert result.verdict.status != "clear"
    assert "Pareto k is above 0.6" in result.verdict.advice[-1]
    assert result.verdict.scores.pareto_k["H2"] > 0.7


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "status"), [(0.0, "clear"), (30.0, "too short")])
def test_unreliable_bins_matter_only_if_the_choice_rests_on_them(monkeypatch, gain, status):
    def doubtful(posterior, bins):
        found = leave_one_out(posterior, bins)
        if len(posterior.bases[-1]) > 1:
            found.density[200:220] += gain
            found.pareto_k[200:220] = 1.0
        return found

    monkeypatch.setattr("lisanoise_psd.evaluation.verdict.leave_one_out", doubtful)
    found = verdict(NOISE4A, 7)
    assert found.status == status
    assert "in 20 of" in found.advice[-1]


@pytest.mark.slow
def test_no_hypothesis_fits_a_line_that_is_not_modelled(week):
    samples = week.read()
    samples[:, 0] += 2e-8 * np.sin(2 * np.pi * 0.01 * 2 * np.arange(len(samples)))
    found = lp.compare(lp.TDI(samples, 2.0), recipe=replace(LAPLACE, lines=False)).verdict
    assert found.status == "no fit"
    assert found.sentence.startswith("No hypothesis fits")
    assert "0.01 Hz" in found.advice[0]


@pytest.mark.slow
def test_the_p_values_of_correct_fits_are_about_uniform():
    recipe = lp.Recipe(engine="laplace", draws=20, log_share=0, n_basis=16, n_bins=128)
    fits = [lp.fit_series(BIVARIATE.simulate(4096, seed), recipe=recipe) for seed in range(100)]
    for name in ("white", "uncorrelated", "gaussian", "stationary"):
        p_values = np.array([fit.checks[name].p_value for fit in fits])
        assert np.sum(p_values < 0.05) <= stats.binom.ppf(0.999, 100, 0.05)
        assert 0.25 < np.mean(p_values < 0.5) < 0.7
    assert sum(len(fit.lines) > 0 for fit in fits) < 5


def test_the_checks_of_a_series_catch_heavy_tails_and_a_change_within_one_block():
    rng = np.random.default_rng(0)
    assert (
        not lp.fit_series(rng.standard_t(4, (20_000, 2)), recipe=LAPLACE).checks["gaussian"].passed
    )
    samples = rng.standard_normal((20_000, 2))
    samples[15_000:] *= 1.2
    check = lp.fit_series(samples, 0.5, recipe=LAPLACE).checks["stationary"]
    assert not check.passed
    np.testing.assert_allclose(check.time, [7500, 10_000], atol=400)


@pytest.mark.slow
def test_snr_factors_are_the_generalised_eigenvalues(month):
    f = np.array([1e-3, 0.04])
    simple, full = month.fits["H0"].spectrum(f), month.fits["H2"].spectrum(f)
    expected = [linalg.eigvalsh(b, a)[[0, -1]] for a, b in zip(simple, full, strict=True)]
    np.testing.assert_allclose(month.snr_factors(f)["H0"], expected, rtol=1e-6)
    lower, upper = month.fits["H2"].coherence_band(0.04, basis="AET")
    assert (
        0.2 < lower[0, 1] < month.fits["H2"].coherence(0.04, basis="AET")[0, 1] < upper[0, 1] < 0.3
    )


@pytest.mark.slow
def test_saved_fits_are_compared_on_their_common_band_in_one_unit(two_days, laplace_fit, tmp_path):
    fractional = lp.TDI(two_days.read(units="fractional"), 2.0, "fractional", t0=100 * DAY)
    lp.fit(fractional, "H2", replace(LAPLACE, f_min=1e-3)).save(tmp_path / "narrow.nc")
    laplace_fit.save(tmp_path / "wide.nc")
    result = lp.compare([tmp_path / "narrow.nc", str(tmp_path / "wide.nc")], NOISE5A)
    assert (list(result.table.index), result.verdict) == (["narrow", "wide"], None)
    assert result.table.whitened_error["narrow"] == pytest.approx(
        result.table.whitened_error["wide"], rel=0.3
    )
    np.testing.assert_allclose(result.snr_factors(0.02)["narrow"], 1, atol=0.03)
    assert "share samples, so only sizes" in result.report(tmp_path / "a.html").read_text("utf-8")

    low = lp.fit(two_days, "H0", replace(LAPLACE, f_max=9e-4))
    assert verdict_of({"H0": low._state, "H2": laplace_fit._state}) is None
    with refused("no band in common"):
        lp.compare([low, tmp_path / "narrow.nc"])
    with refused("plain series"):
        lp.compare([laplace_fit, lp.fit_series(BIVARIATE.simulate(256, 0), recipe=LAPLACE)])
