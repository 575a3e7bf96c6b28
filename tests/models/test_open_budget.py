"""A budget on instruments that are not its baseline, and with noises that are added to it."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lisanoise_psd as lp
from helpers import NOISE4A, NOISE5A, assert_close, refused
from lisanoise_psd.models.budget.shrinkage import shrunk_deviations

QUICK = lp.Recipe(engine="laplace", draws=250)
F = np.geomspace(3e-4, 0.025, 9)
BASE = replace(NOISE4A, fs=0.25, filters="continuous")
BROKEN = replace(BASE, test_mass_break=8e-3)


def record(*models, days=7):
    """The sum of separate simulations."""
    samples = sum(lp.synthesise(m, days, seed=seed).read() for seed, m in enumerate(models))
    return lp.TDI(samples, 4.0, arms=8.3)


def findings(fit):
    return " ".join(fit._state.summary.findings)


def in_a(matrices):
    return matrices[..., 0, 0].real


def covers(fit, component, truth, level=0.99):
    lower, upper = map(in_a, fit.band(F, level, basis="AET", component=component))
    true = in_a(truth.spectrum(F, basis="AET"))
    return np.all((lower < true) & (true < upper))


@pytest.fixture(scope="module")
def with_backlink():
    return lp.prepare(record(replace(BROKEN, backlink=4e-12)), QUICK)


def test_a_backlink_widens_the_test_masses_band_and_joins_the_readouts(with_backlink, tmp_path):
    fit = lp.fit(with_backlink, "budget")
    assert covers(fit, "test_mass", replace(BROKEN, oms=1e-30), 0.95)
    assert covers(fit, "oms", replace(BROKEN, oms=np.hypot(7.9e-12, 4e-12), test_mass=1e-30))
    assert len(fit.budget) == 12 and (fit.budget.upper / fit.budget.lower)[:6].max() < 1.05
    assert "A backlink of" in findings(fit) and "not known to a factor of two" in findings(fit)
    fit.export(tmp_path / "model.toml")
    assert_close(
        lp.NoiseModel.from_toml(tmp_path / "model.toml").spectrum(F), fit.spectrum(F), 0.03
    )


def test_a_named_backlink_is_measured_only_once_the_break_is_declared(with_backlink):
    declared, undeclared = (
        lp.fit(with_backlink, lp.Budget(["backlink"], baseline=BROKEN, freedom=freedom))
        for freedom in (0.0, None)
    )
    for fit in (declared, undeclared):
        assert covers(fit, "backlink", replace(BROKEN, oms=1e-30, test_mass=1e-30, backlink=4e-12))
        assert covers(fit, "oms", replace(BROKEN, test_mass=1e-30))
    (_, tight, _), (_, loose, _) = (
        f.budget.loc["backlink"].iloc[:3] for f in (declared, undeclared)
    )
    assert loose < 0.9 * tight and tight == pytest.approx(4e-12, rel=0.1)
    assert declared.budget.separated["backlink"] and not undeclared.budget.separated["backlink"]
    parts = (declared.spectrum(F, component=name) for name in ("oms", "test_mass", "backlink"))
    assert_close(sum(parts), declared.spectrum(F), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"oms_knee": 0.0, "backlink": 3e-12},
        {"oms_knee": 0.0, "test_mass_knee": 0.0},
        {"test_mass_knee": 1e-3, "test_mass_relaxation": 2e-4},
        {"test_mass_break": 3e-3, "test_mass": NOISE5A.test_mass},
        {"test_mass": [2.4e-14, *[2.4e-15] * 5], "backlink": 3e-12},
    ],
    ids=["Spritz", "no knees", "red", "low break", "one loud test mass"],
)
def test_other_shapes_need_no_sky_and_no_splines(changes):
    model = replace(BROKEN, **changes)
    fit = lp.fit(record(model), "budget", QUICK)
    assert fit.diagnostics.converged and not fit.spectrum(F, component="sky").any()
    assert not any(term.optional for term in fit._state.posterior.terms.each)
    assert covers(fit, None, model, 0.998)
    assert covers(fit, "test_mass", replace(model, oms=1e-30, backlink=0.0), 0.998)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_sky_a_thousand_times_the_noise_leaves_the_test_masses_their_power(seed):
    """Without a sky, the links strain to explain it. The fit with one must not start from there."""
    fit = lp.fit(lp.synthesise(replace(NOISE5A, foreground=1000), 28, seed=seed), "budget", QUICK)
    level = fit.budget_sums.level["test_mass"]
    assert level == pytest.approx(np.linalg.norm(NOISE5A.test_mass), rel=0.3)


def test_the_findings_claim_only_what_holds():
    fit = lp.fit(record(replace(BASE, oms_knee=3e-3)), "budget", QUICK)
    text = findings(fit)
    low, high = map(float, text.split("readouts lies between ")[1].split()[:3:2])
    assert low - 0.03 < 3 < high + 0.03
    measured, by_shape = (
        text.split(words)[1].split(". ")[0] for words in ("in power:", "assumed shapes:")
    )
    # The three relations between the links leave each kind's sum alone, and no single readout.
    assert "sum of all readouts" in measured and "single readouts" in by_shape
    assert "single" not in measured and "two test masses are taken to be independent" in text
    assert "A backlink of" not in text and "knee of the test masses" not in text
    assert not fit._state.model.suspects(fit._state)


@pytest.mark.slow
def test_a_component_is_measured_saved_exported_and_reported(tmp_path):
    """The truth is a second simulation, of one test mass whose noise is white in acceleration."""
    truth = replace(BASE, oms=1e-22, test_mass=[3e-14, *[1e-24] * 5], test_mass_knee=0.0)
    heater = lp.Component("my heater", {"test_mass_12": 1.0}, asd=lambda f: 2e-14)
    fit = lp.fit(record(BASE, truth), lp.Budget([heater], freedom=0.0), QUICK)
    pickle.loads(pickle.dumps(fit)).save(tmp_path / "b.nc")
    fit, f = lp.load_fit(tmp_path / "b.nc"), np.array([1e-3, 3e-3])
    assert fit.budget.level["my heater"] == pytest.approx(1.5, rel=0.05)
    found = fit.spectrum(f, component="my heater")
    np.testing.assert_allclose(found[:, :2, :2], truth.spectrum(f)[:, :2, :2], rtol=0.1)
    parts = (fit.spectrum(f, component=name) for name in ("oms", "test_mass", "my heater"))
    np.testing.assert_allclose(sum(parts), fit.spectrum(f), rtol=1e-6)
    fit.export(tmp_path / "model.toml")
    assert_close(
        lp.NoiseModel.from_toml(tmp_path / "model.toml").spectrum(F), fit.spectrum(F), 0.03
    )
    assert ">my heater</th>" in lp.compare([fit]).report(tmp_path / "report.html").read_text()


@pytest.fixture(scope="module")
def tilted():
    tilt = replace(BASE, oms=1e-30, test_mass=1e-30, spacecraft_jitter=4e-9)
    return tilt, lp.prepare(record(BASE, tilt), QUICK)


@pytest.mark.slow
def test_a_matrix_is_measured_and_a_free_shape_follows_the_truth(tilted, tmp_path):
    tilt, data = tilted
    declared = lp.Component("tilt", matrix=lambda f: tilt.spectrum(f) / 4)
    lp.fit(data, lp.Budget(declared)).save(tmp_path / "b.nc")
    assert lp.load_fit(tmp_path / "b.nc").budget.level["tilt"] == pytest.approx(2, rel=0.03)
    sloped = lambda f: tilt.spectrum(f) * (f[:, None, None] / 0.01) ** 0.3  # noqa: E731
    for freedom in (0.0, 0.5):
        fit = lp.fit(
            data, lp.Budget(lp.Component("tilt", matrix=sloped, freedom=freedom), freedom=0)
        )
        assert covers(fit, "tilt", tilt, 0.998) == bool(freedom)


@pytest.mark.slow
def test_the_verdict_names_tilt_unless_the_budget_has_it(tilted):
    data = tilted[1]
    verdict = lp.compare(data, hypotheses=["budget", "H2"]).verdict
    assert verdict.hypothesis == "H2" and "Tilt-to-length" in str(verdict)
    verdict = lp.compare(data, hypotheses=[lp.Budget("spacecraft_jitter"), "H2"]).verdict
    assert verdict.hypothesis == "budget" and "Tilt-to-length" not in str(verdict)


@pytest.mark.parametrize("engine", ["laplace", pytest.param("nuts", marks=pytest.mark.slow)])
def test_noises_that_cannot_be_told_apart_are_named_and_get_wide_bands(engine, tmp_path):
    model = replace(BASE, oms=NOISE5A.oms)
    twins = [lp.Component(name, {"oms_12": 1, "oms_13": -1}, 3e-12) for name in ("one", "other")]
    data = lp.prepare(record(replace(model, components=twins)), lp.Recipe(engine=engine))
    fit = lp.fit(data, lp.Budget([*twins, "reference_readout"], freedom=0.0))
    table, text = fit.budget.iloc[12:], findings(fit)
    assert fit.diagnostics.converged and not table.separated.any()
    assert np.all(table.upper > 3 * table.lower) and table.lower["one"] < 1 < table.upper["one"]
    assert "one cannot be told apart from other" in text
    assert "reference_readout cannot be told apart from oms" in text
    # No more of it than the quietest readout has, within that readout's error.
    assert table.upper["reference_readout"] < 1.05 * min(model.oms)
    fit.export(tmp_path / "model.toml")
    assert_close(
        lp.NoiseModel.from_toml(tmp_path / "model.toml").spectrum(F), fit.spectrum(F), 0.02
    )
    # The whole is known as well as if neither pair were there.
    plain = lp.fit(data, lp.Budget(twins[0], freedom=0.0))
    widths = [in_a(np.diff(each.band(F, basis="AET"), axis=0)) for each in (fit, plain)]
    np.testing.assert_allclose(*widths, rtol=0.25)


@pytest.mark.parametrize("engine", ["laplace", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_noise_that_is_absent_gets_an_upper_limit(engine):
    fit = lp.fit(record(BASE), lp.Budget("correlated_readouts"), engine=engine)
    level, lower, upper = fit.budget.loc["correlated_readouts"].iloc[:3]
    assert fit.diagnostics.converged and lower < 0.3 * level and upper < 2e-12


@pytest.mark.slow
def test_a_declared_floor_takes_the_place_of_the_whitenings_own(tmp_path):
    floor = lp.Component("floor", matrix=lambda f: 1e-18 * np.eye(3))
    data = lp.prepare(record(replace(BASE, components=floor)), QUICK)
    comparison = lp.compare(data, hypotheses=[lp.Budget(floor), "H2"])
    comparison.fits["budget"].save(tmp_path / "b.nc")
    assert lp.load_fit(tmp_path / "b.nc").budget.level["floor"] == pytest.approx(1, rel=0.05)
    assert comparison.verdict.hypothesis == "budget"
    assert "floor of noise" in findings(lp.fit(data, lp.Budget("correlated_readouts")))


def test_a_baselines_noise_that_is_left_out_is_named(caplog):
    baseline = lp.NoiseModel.preset("lisainstrument")
    lp.Budget(baseline=baseline)
    lp.Budget(["backlink", "test_mass_readout"], baseline=baseline, freedom=0)
    assert not caplog.text
    lp.Budget("backlink", baseline=baseline, freedom=0)
    assert "baseline has test_mass_readout, which" in caplog.text


@pytest.mark.slow
def test_a_loud_backlink_does_not_make_single_test_masses_look_measured():
    model = replace(BASE, backlink=3e-11, test_mass=[3e-15] * 3 + [1.5e-15] * 3)
    assert not lp.fit(record(model), "budget", QUICK).budget.separated[6:].any()


@pytest.mark.slow
def test_a_chain_and_segments_follow_a_component_that_grows():
    heater = lp.Component("heater", {"oms_12": 1, "oms_13": 1}, 5e-12)
    links = lp.synthesise(BASE, 6).read()
    own = lp.synthesise(replace(BASE, components=heater), 6).read() - links
    fit = lp.fit(lp.TDI(links + own, 4.0, arms=8.3), lp.Budget(heater), QUICK)
    step = fit.refit(links + 4 * own, draws=1, seed=0).refit(links + 4 * own, draws=1)
    assert step.budget.level["heater"] == pytest.approx(4, rel=0.05)
    own[len(own) // 2 :] *= 3
    tdi, recipe = lp.TDI(links + own, 4.0, arms=8.3), replace(QUICK, glitches=False)
    for options in ({"every": "3d"}, {"evolving": True}):
        fit = lp.fit(tdi, lp.Budget(heater), recipe, **options)
        early, late = (
            fit.spectrum(0.02, t=t, component="heater")[1, 1].real for t in fit.time_range
        )
        assert late / early == pytest.approx(9, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(("fall", "backlink"), [(10, 4e-12), (60, 0.0)])
def test_an_evolving_budget_follows_a_large_fall_with_its_backlink(fall, backlink):
    """A backlink's excess is negative. Left at its mean, it would outweigh the quiet time."""
    samples = record(replace(BASE, backlink=backlink), days=8).read()
    samples[len(samples) // 2 :] /= fall
    fit = lp.fit(lp.TDI(samples, 4.0, arms=8.3), "budget", QUICK, evolving=True)
    early, late = (in_a(fit.spectrum(0.02, t=t, basis="AET")) for t in fit.time_range)
    assert early / late == pytest.approx(fall**2, rel=0.05)
    assert not fit.spectrum(F, component="sky").any()


@pytest.mark.slow
def test_segments_do_not_average_a_backlink_into_being():
    fit = lp.fit(record(BASE, days=16), lp.Budget("backlink"), QUICK, every="2d")
    assert len(fit.segments) == 8 and fit.budget.lower["backlink"] == 0


def test_shrinking_keeps_the_mean_of_the_mixture():
    """One weight is measured as m ± s. It is zero, or with odds of 1 to 3 a unit normal."""
    s = 0.1
    for m in (0.0, 0.2, 0.3, 1.0):
        odds = stats.norm.pdf(m, 0, np.hypot(1, s)) / stats.norm.pdf(m, 0, s) / 3
        one = np.ones(1)
        (deviation,) = shrunk_deviations(
            np.eye(1) / s**2, m * one / s**2, np.zeros(1, int), one / 3
        )
        shrinkage = deviation**2 / (deviation**2 + s**2)
        assert shrinkage == pytest.approx(odds / (1 + odds) / (1 + s**2), rel=0.02)


def test_bad_declarations_are_refused(two_days, tmp_path):
    heater = lp.Component("heater", {"oms_12": 1}, 1e-12)
    with refused("'laser'.*backlink.*spacecraft_jitter"):
        lp.Budget(["laser"])
    for add in ([heater, heater], ["backlink"] * 2, [replace(heater, name="sky")]):
        with refused("already has a component"):
            lp.Budget(add)
    with refused("baseline is a str"):
        lp.Budget(baseline="spritz")
    with refused("two budgets"):
        lp.compare(two_days, hypotheses=["budget", lp.Budget(heater)])
    for asd, words in (
        (([1e-3, 1e-2], [1, 1]), "table runs from 0.001"),
        (lambda f: 0, "zero throughout"),
        (lambda f: float(f), "raised TypeError"),
    ):
        with refused(f"heater: .*{words}"):
            lp.fit(two_days, lp.Budget(replace(heater, asd=asd)), QUICK)
    for text, words in (
        ("[[components]]\nname = 'x'\nmatrix = 'budget.toml'", "holds no matrix"),
        ("", "declares nothing"),
    ):
        (tmp_path / "budget.toml").write_text(text)
        with refused(words):
            lp.Budget.from_toml(tmp_path / "budget.toml")
    assert replace(heater, name="e\u0301tuve").name == "e\u0301tuve"


@pytest.mark.slow
def test_the_command_takes_a_budget_file(run, tdi_file):
    f = np.geomspace(1e-4, 0.1, 50)
    np.savez("own.npz", frequency=f, matrix=1e-16 * np.tile(np.eye(3), (50, 1, 1)))
    Path("budget.toml").write_text(
        'add = ["backlink"]\nfreedom = 0.1\n[baseline]\ntest_mass_break = 0.05\n'
        '[[components]]\nname = "heater"\nenters = {test_mass_12 = 1, test_mass_13 = 1}\n'
        "asd = {frequency = [1e-4, 0.1], values = [2e-14, 2e-17]}\n"
        '[[components]]\nname = "floor"\nmatrix = "own.npz"\n'
    )
    flags = "--budget", "budget.toml", "--engine", "laplace", "--draws", 100
    table = json.loads(run("fit", tdi_file, *flags, "--json")[1])["fits"]["budget"]["budget"]
    assert list(table)[12:] == ["backlink", "heater", "floor"]
    assert table["oms_12"]["level"] == pytest.approx(NOISE5A.oms[0], rel=0.05)
    code, _, messages = run("fit", tdi_file, *flags, "--hypothesis", "H2")
    assert code == 2 and "--budget has no effect" in messages
