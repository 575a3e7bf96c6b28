"""The budget finds each link's level, and says no more than the data can."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import artefacts
import h5py
import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy import fft

import lisanoise_psd as lp
from helpers import FREQUENCY, NOISE5A, UNEQUAL_ARMS, assert_close, refused, relative_to, scores_of
from lisanoise_psd.fitting.problem import Problem
from lisanoise_psd.instrument.analytic import mixing
from lisanoise_psd.instrument.noise_model import link_spectra
from lisanoise_psd.models.budget.budget_model import BudgetModel

QUICK = lp.Recipe(engine="laplace", draws=250)
LINKS = ("12", "23", "31", "13", "32", "21")
LEVELS = np.concatenate([NOISE5A.oms, NOISE5A.test_mass])


@pytest.fixture(scope="module")
def data(week):
    return lp.prepare(week, QUICK)


@pytest.fixture(scope="module")
def fit(data):
    return lp.fit(data, "budget")


def errors(table, truth):
    """In standard deviations."""
    return (table.level - np.array(truth)) / (table.upper - table.lower) * 3.29


def with_bump(samples, link, centre):
    """One readout's noise is three times as loud around `centre`."""
    f = fft.rfftfreq(len(samples), 2.0)[1:]
    power = 2 * np.exp(-(((f - centre) / 2e-4) ** 2) / 2) * link_spectra(NOISE5A, f)[:, link]
    white = fft.rfft(np.random.default_rng(0).standard_normal(len(samples)))[1:] / 2
    dft = mixing(f, NOISE5A.arms, 2)[..., link] * (white * np.sqrt(power))[:, None]
    return samples + fft.irfft(np.pad(dft, ((1, 0), (0, 0))), len(samples), axis=0)


def test_the_table_has_each_links_level(fit):
    table = fit.budget
    assert list(table.index) == [
        f"{kind}_{link}" for kind in ("oms", "test_mass") for link in LINKS
    ]
    assert np.abs(errors(table, LEVELS)).max() < 3.5
    np.testing.assert_allclose(table.level[:6], NOISE5A.oms, rtol=0.03)
    assert list(table.separated) == [True] * 6 + [False] * 6


def test_the_sums_of_test_masses_are_tighter_than_their_links(fit):
    sums, masses = fit.budget_sums.filter(like="+ test_mass", axis=0), np.array(NOISE5A.test_mass)
    assert np.abs(errors(sums, np.hypot(masses[:3], masses[:2:-1]))).max() < 3.5
    single = fit.budget[6:]
    assert (sums.upper / sums.lower).max() < (single.upper / single.lower).min()


@pytest.mark.slow
def test_it_is_more_accurate_than_the_full_matrix(fit, week_fit):
    ours, full = scores_of(fit), scores_of(week_fit)
    assert ours["rise"] < full["rise"] / 2 and ours["whitened_error"] < full["whitened_error"]
    assert all(fit.checks[name].passed for name in ("white", "uncorrelated", "stationary"))


def test_the_components_are_the_noise_models_own_and_sum_to_the_whole(fit):
    def part(name):
        return fit.spectrum(FREQUENCY, component=name)

    assert not part("sky").any() and not part("lines").any()
    assert_close(part("instrument"), fit.spectrum(FREQUENCY), 1e-7)
    assert_close(part("test_mass") + sum(part(f"oms_{k}") for k in LINKS), part("instrument"), 1e-6)
    alone = replace(NOISE5A, oms=np.where(np.arange(6) == 3, NOISE5A.oms, 1e-30), test_mass=1e-30)
    difference = part("oms_13") - alone.spectrum(FREQUENCY)
    assert np.abs(relative_to(difference, NOISE5A.spectrum(FREQUENCY))).max() < 0.02
    lower, upper = fit.band(FREQUENCY, component="oms_13")
    assert np.all((lower.real < part("oms_13").real)[:, 0, 0] & (upper > lower)[:, 0, 0])
    assert fit.draws(FREQUENCY, 5, component="test_mass_12", basis="AE").shape == (5, 50, 2, 2)


@pytest.mark.slow
def test_the_potential_is_the_users_likelihood_and_the_prior(data, double_precision):
    """The prior drops out between two points that differ in the readouts' filter alone."""
    density = Problem(data._prepared, BudgetModel()).density()[0]
    model, target = lp.numpyro_model(data, "budget"), density.factors[0].target()
    values = []
    for shift in (0.0, 30.0):
        point = np.append(np.zeros(target.dimension - 1), shift)
        trace = handlers.trace(handlers.substitute(model, {"round_weights": point})).get_trace()
        prior = np.sum((trace["weights_filter"]["value"] / np.array([1, 0.3, 0.1])) ** 2) / 2
        likelihood = data.log_likelihood(trace["spectrum"]["value"])
        values.append((prior - likelihood, target.potential(point)))
    expected, found = np.diff(values, axis=0)[0]
    assert expected > 100 and found == pytest.approx(expected, rel=0.01)
    step = 1e-4 * np.random.default_rng(0).standard_normal(len(point))
    rise = target.potential(point + step) - target.potential(point - step)
    assert 2 * jax.grad(target.potential)(point) @ step == pytest.approx(rise, rel=1e-4)


@pytest.mark.slow
def test_round_coordinates_have_an_inverse_and_the_jacobian_they_claim(data):
    coordinates = Problem(data._prepared, BudgetModel()).density()[0].factors[0].coordinates
    logs = []
    for point in 1.5 * np.random.default_rng(0).standard_normal((5, len(coordinates.mean))):
        weights, claimed = coordinates.weights(point)
        np.testing.assert_allclose(coordinates.point(weights), point, atol=1e-6)
        jacobian = (coordinates.weights(point + 1e-6 * np.eye(len(point)))[0] - weights) / 1e-6
        logs.append(np.linalg.slogdet(jacobian)[1] + np.log1p(-(weights[:6] ** 2)).sum() - claimed)
    assert np.ptp(logs) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["XYZ", "AE"])
def test_nuts_converges_and_agrees_with_laplace(week, basis):
    data = lp.prepare(lp.TDI(week.read(basis=basis), 2.0, "Hz", basis=basis), lp.Recipe(n_bins=64))
    exact, quick = (lp.fit(data, "budget", engine=engine) for engine in ("nuts", "laplace"))
    assert exact.diagnostics.converged
    width = exact.budget.upper - exact.budget.lower
    for column in ("level", "lower", "upper"):
        assert (np.abs(quick.budget[column] - exact.budget[column]) < 0.12 * width).all()
    assert exact.budget.separated[:6].all() == (basis == "XYZ")


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"generation": 1.5},
        {"arms": UNEQUAL_ARMS},
        {"orbits": lp.Orbits.keplerian(7)},
        {"test_mass_break": 8e-3},
        {"test_mass_knee": 8e-4},
    ],
    ids=lambda change: next(iter(change)),
)
def test_other_instruments_are_fitted_with_no_sky(change):
    model = replace(NOISE5A, **change)
    fit = lp.fit(lp.synthesise(model, 7, seed=1), "budget", QUICK)
    assert scores_of(fit, model, 3e5)["whitened_error"] < 0.06
    assert np.abs(errors(fit.budget[:6], NOISE5A.oms)).max() < 4
    assert not fit.spectrum(FREQUENCY, component="sky").any()


@pytest.mark.slow
def test_gaps_glitches_and_a_line_are_dealt_with(week):
    samples, rng = week.read().copy(), np.random.default_rng(0)
    artefacts.Resonance(0.012, 4e-6, 300).add_to(samples, NOISE5A, rng)
    artefacts.add_glitches(samples, NOISE5A, rng)
    artefacts.add_gaps(samples, 2.0, rng)
    fit = lp.fit(lp.TDI(samples, 2.0, "Hz"), "budget", QUICK)
    whole, instrument, lines = (
        fit.spectrum([0.012], component=c) for c in (None, "instrument", "lines")
    )
    assert_close(fit.spectrum([0.005, 0.02]), NOISE5A.spectrum([0.005, 0.02]), 0.04)
    assert lines[0, 0, 0].real > 20 * instrument[0, 0, 0].real
    assert_close(instrument + lines, whole, 1e-9)


@pytest.mark.slow
def test_a_bump_is_given_to_its_link(week):
    fit = lp.fit(lp.TDI(with_bump(week.read(), 1, 0.012), 2.0, "Hz"), "budget", QUICK)
    for index, link in enumerate(LINKS):
        ends = [fit.spectrum(f, component=f"oms_{link}").trace().real for f in (0.012, 0.016)]
        alone = replace(NOISE5A, oms=np.where(np.arange(6) == index, 1e-11, 1e-30), test_mass=1e-30)
        plain = alone.spectrum([0.012, 0.016]).trace(0, 1, 2).real
        rise = ends[0] / ends[1] / (plain[0] / plain[1])
        assert rise == pytest.approx(3.0 if link == "23" else 1.0, rel=0.2)


@pytest.mark.slow
def test_the_verdict_takes_the_budget_unless_noise_is_left_over(two_days):
    verdict = lp.compare(two_days, hypotheses=["H0", "H2", "budget"], recipe=QUICK).verdict
    assert (verdict.hypothesis, verdict.status) == ("budget", "clear")
    for share in (0.01, 0.2):
        samples = two_days.read().copy()
        samples[:, 0] += share * samples[:, 1]
        crossed = lp.compare(lp.TDI(samples, 2.0, "Hz"), hypotheses=["budget", "H2"], recipe=QUICK)
        assert crossed.verdict.hypothesis == "H2"
        assert "leave some of the noise unexplained" in crossed.verdict.sentence


@pytest.mark.slow
def test_refits_and_gibbs_steps_follow_a_residual(week, fit, tmp_path):
    fit.save(tmp_path / "budget.nc")
    louder = with_bump(1.2 * week.read(), 1, 0.012)
    np.testing.assert_allclose(fit.refit(louder).budget.level[:6], 1.2 * fit.budget.level[:6], 0.01)
    for start in (lp.load_fit(tmp_path / "budget.nc"), pickle.loads(pickle.dumps(fit))):
        step = start.refit(louder, draws=1, seed=0).refit(louder, draws=1)
        np.testing.assert_allclose(step.budget.level[:6], 1.2 * fit.budget.level[:6], rtol=0.05)
        rise = step.spectrum(0.012, component="oms_23") / fit.spectrum(0.012, component="oms_23")
        assert rise[1, 1].real == pytest.approx(1.44 + 2, rel=0.25)


def test_segments_each_have_their_levels():
    samples = lp.synthesise(NOISE5A, 4, seed=2).read()
    samples[len(samples) // 2 :] *= 1.5
    fit = lp.fit(lp.TDI(samples, 2.0, "Hz"), "budget", replace(QUICK, glitches=False), every="2d")
    early, late = (fit.spectrum(0.01, t=t, component="oms")[0, 0].real for t in fit.time_range)
    assert late / early == pytest.approx(2.25, rel=0.05)


def test_the_noise_model_file_reproduces_the_instrument(fit, tmp_path):
    fit.export(tmp_path / "model.toml")
    model = lp.NoiseModel.from_toml(tmp_path / "model.toml")
    assert (model.filters, model.fs) == ("discrete", 0.5)
    assert_close(model.spectrum(FREQUENCY), fit.spectrum(FREQUENCY), 0.03)


def test_exports_take_a_component(fit, tmp_path):
    fit.export(tmp_path / "part.h5", f=FREQUENCY, component="oms_12", draws=2)
    with h5py.File(tmp_path / "part.h5") as file:
        assert file.attrs["component"] == "oms_12"
        np.testing.assert_array_equal(file["spectrum"], fit.spectrum(FREQUENCY, component="oms_12"))
    for name in ("mojito", "glass-psd", "lisatools", "csv"):
        fit.export(tmp_path / name, name, f=FREQUENCY, component="instrument")
    with refused('holds the whole noise or the "instrument"'):
        fit.export(tmp_path / "sky.h5", "mojito", component="sky")


def test_bad_requests_are_refused(fit, week_fit, two_days, tmp_path):
    with refused("component.*instrument.*sky.*oms_12.*test_mass_21"):
        fit.spectrum(0.01, component="laser")
    with refused("only a budget has components"):
        week_fit.band(0.01, component="sky")
    with refused("H2, which has no budget"):
        week_fit.export(tmp_path / "model.toml")
    with refused("does not whiten"):
        lp.fit(two_days, "budget", "paper")
    with refused("needs the arms"):
        lp.fit(lp.synthesise(replace(NOISE5A, arms=0.58), 2), "budget")
    with refused("TDI"):
        lp.fit(two_days.read(), "budget")


@pytest.mark.slow
def test_the_command_prints_the_table_and_writes_the_report(run, tdi_file):
    code, output, _ = run("budget", tdi_file, "--engine", "laplace", "--draws", 100)
    assert code == 0 and "Use budget" in output
    assert "test_mass_12 + test_mass_21" in output and "does not separate" in output
    page = Path("budget/report.html").read_text("utf-8")
    assert all(f"<h2>{title}</h2>" in page for title in ("The budget", "What is left unexplained"))
    assert "It does so nowhere" in page and Path("budget/budget.csv").exists()

    flags = "--hypothesis", "budget", "--engine", "laplace", "--draws", 100, "--json"
    table = json.loads(run("fit", tdi_file, *flags)[1])["fits"]["budget"]["budget"]
    assert table["oms_12"]["level"] == lp.load_fit("budget/budget.nc").budget.level["oms_12"]
    code, _, messages = run("budget", "budget/H2.nc")
    assert code == 2 and "has no budget" in messages


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [["test_mass"], ["test_mass", "oms"]], ids=" and ".join)
def test_a_step_in_the_links_is_neither_sky_nor_a_transient(kinds, caplog):
    later = replace(NOISE5A, **{kind: 1.5 * np.array(getattr(NOISE5A, kind)) for kind in kinds})
    first, second = (lp.synthesise(model, 6, seed=0).read() for model in (NOISE5A, later))
    samples = np.vstack([first[: len(first) // 2], second[len(first) // 2 :]])
    recipe = replace(QUICK, block_duration=3 * 86_400, glitches=False)
    fit = lp.fit(lp.TDI(samples, 2.0, "Hz"), "budget", recipe)
    mean = (NOISE5A.spectrum(FREQUENCY) + later.spectrum(FREQUENCY)) / 2
    assert_close(fit.spectrum(FREQUENCY, component="instrument"), mean, 0.1)
    assert "levels change with time" in caplog.text and not fit.checks["stationary"].passed
