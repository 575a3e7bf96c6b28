import json
from dataclasses import replace

import numpy as np
import pytest
import segwo.cov
import segwo.response
from pytdi import michelson
from scipy import integrate, signal, stats

import lisanoise_psd as lp
from helpers import FREQUENCY, assert_close, refused, welch
from lisanoise_psd.models.background.amplitudes import Amplitudes
from lisanoise_psd.models.background.expansion import Quadratic, marginal_of
from lisanoise_psd.models.background.forms import SLOPES, Form

DT, OMEGA, HUBBLE = 20.0, 5e-11, 67.66e3 / 3.0857e22
QUIET = lp.NoiseModel(fs=1 / DT, filters="continuous", galaxy=1.0)
LOUD = replace(QUIET, background=OMEGA)
slow = pytest.mark.slow


def record(samples, **options):
    return lp.TDI(samples, DT, arms=8.3, generation=2, **options)


def holds(draws, true):
    return np.all(np.abs(draws.mean(0) - true) < 3.5 * draws.std(0))


@pytest.fixture(scope="module")
def tdi():
    return record(lp.synthesise(LOUD, 14, seed=0).read())


@pytest.fixture(scope="module")
def data(tdi):
    return lp.prepare(tdi)


@pytest.fixture(scope="module")
def found(data):
    return lp.background(data, freedom=0.1)


def test_a_model_has_the_long_wave_response_to_omega():
    """X has (4x sin x)² 3/20 of each polarisation, A has 3/2 of that, and TDI 2 adds 4 sin² 2x."""
    f = np.array([1e-4, 3e-4])
    x, strain = 2 * np.pi * f * 8.3, 3 * HUBBLE**2 * 1e-10 / (4 * np.pi**2 * f**3)
    flat = replace(QUIET, background=1e-10, background_slope=0)
    with_it, without = (m.spectrum(f, basis="AET", units="fractional") for m in (flat, QUIET))
    expected = 4 * 16 * 3 / 20 * 2 * 3 / 2 * (x * np.sin(x) * np.sin(2 * x)) ** 2 * strain
    np.testing.assert_allclose((with_it - without)[:, 0, 0].real, expected, 1e-3)


def test_the_isotropic_response_is_segwos():
    angle, ltts, f = 2 * np.pi * np.arange(3) / 3, np.full((1, 6), 8.3), FREQUENCY
    positions = 299_792_458 * 8.3 / 3**0.5 * np.c_[np.cos(angle), np.sin(angle), 0 * angle][None]
    geometry = ltts, positions
    if hasattr(segwo.response, "Geometry"):  # from version 2
        geometry = (segwo.response.Geometry.lisa_like(positions, ltts),)
    links = [f"eta_{link}" for link in (12, 23, 31, 13, 32, 21)]
    channels = michelson.X2_ETA, michelson.Y2_ETA, michelson.Z2_ETA
    mixing = segwo.cov.construct_mixing_from_pytdi(f, links, channels, ltts)
    theirs = segwo.response.compute_isotropic_signal_cov(f, *geometry, nside=4, mixings=mixing)[0]
    theirs *= (3 * HUBBLE**2 * 1e-11 / (2 * np.pi**2 * f**3))[:, None, None]  # both polarisations
    sky = lp.NoiseModel(oms=1e-30, test_mass=1e-30, background=1e-11, background_slope=0)
    ours = sky.spectrum(f, units="fractional")
    assert_close(ours[f > 2e-3], theirs[f > 2e-3], 0.02)  # T is too faint to compare at first
    np.testing.assert_allclose(ours[:, 0, 0], theirs[:, 0, 0], rtol=0.02)


@pytest.mark.parametrize("galaxy", [None, pytest.param(1.0, marks=slow)])
def test_the_synthesised_background_has_the_models_matrix(galaxy):
    model = lp.NoiseModel(background=1e-6, background_slope=3, filters="continuous", galaxy=galaxy)
    f, matrix = welch(lp.synthesise(model, 3, seed=1).read(basis="AET"), 2.0, 512)
    for low, high in ((0.006, 0.024), (0.036, 0.054), (0.066, 0.084)):
        used = (low < f) & (f < high)
        assert_close(matrix[used].mean(0), model.spectrum(f[used], basis="AET").mean(0), 0.06)


@pytest.mark.parametrize(
    "form",
    [Form(highest=4.0), Form(slope=None, highest=4.0), Form(centres=(1e-3, 9e-3), highest=4.0)],
)
def test_the_posterior_and_the_bayes_factor_are_those_of_a_direct_integral(form):
    """On a linear model, where the data's covariance holds the foreground."""
    rng, f = np.random.default_rng(0), np.geomspace(1e-3, 9e-3, 12)
    slopes, deviations = rng.standard_normal((12, 3)), np.array([0.3, 1.0, 0.0])
    values = 0.8 + rng.standard_normal(12)
    quadratic = Quadratic(values @ slopes, values, slopes.T @ slopes, slopes, np.ones(12))
    amplitudes = Amplitudes(marginal_of(quadratic, deviations), form, f)
    points, log_factor = amplitudes.points(4000, rng)

    own = np.linspace(0, 4, 201)
    first, second = np.meshgrid(own, np.linspace(*SLOPES, 201) if form.is_free else own)
    if form.centres:
        omega = np.stack([first, second], -1) @ form.shapes(f, 0.0).T
    else:
        omega = first[..., None] * (f / 3e-3) ** (second[..., None] if form.is_free else 2 / 3)
    normal = stats.multivariate_normal(values, np.eye(12) + slopes * deviations**2 @ slopes.T)
    ratio = normal.pdf(omega) / normal.pdf(0 * f)
    total, mean = (integrate.trapezoid(integrate.trapezoid(ratio * w)) for w in (1, first))
    assert log_factor == pytest.approx(np.log(total / 200**2), abs=0.05)
    assert amplitudes.drawn(points).amplitudes[:, 0].mean() == pytest.approx(mean / total, 0.04)


def test_a_background_under_the_galaxy_is_found_with_its_parts(found):
    assert found.detected and holds(found.omega, OMEGA) and found.omega.std() < 0.05 * OMEGA
    assert "67.66 km/s/Mpc" in found.sentence and "modulation hardly shows" in found.sentence
    f, t = np.array([1e-3, 2e-3]), 7 * 86_400.0
    links = replace(QUIET, galaxy=None).spectrum(f)
    true = {
        "galaxy": QUIET.spectrum(f, t=t) - links,
        "background": LOUD.spectrum(f) - QUIET.spectrum(f),
    }
    for name, matrix in true.items():
        ratio = found.fit.spectrum(f, component=name)[:, 0, 0] / matrix[:, 0, 0]
        np.testing.assert_allclose(ratio.real, 1, atol=0.2)


@slow
def test_the_limit_rises_with_the_freedom_as_other_fits_have_it(found, data):
    table, other = found.by_freedom, lp.background(data, freedom=0.3)
    assert table.limit[1.0] > table.limit[0.0] and table.log_bayes_factor.is_monotonic_decreasing
    assert table.limit[0.3] == pytest.approx(other.upper_limit(), 0.02)
    assert other.omega.std() > found.omega.std()


@slow
def test_freedom_in_the_links_loosens_the_limit(week):
    data = lp.prepare(week)
    rigid, free = (lp.background(data, freedom=each).upper_limit() for each in (0.0, 1.0))
    assert 1e-13 < rigid < free / 1.5


def test_the_galaxy_alone_is_no_background():
    none = lp.background(record(lp.synthesise(QUIET, 14, seed=1).read()))
    assert none.log_bayes_factor < 0 and not none.detected and not none.doubts
    assert none.upper_limit() < OMEGA / 5 and none.sentence.startswith("No background")


@slow
def test_a_free_slope_a_template_and_bins_find_the_same(data, found):
    free = lp.background(data, "free", 0.1)
    assert holds(free.slope, 2 / 3) and holds(free.omega, OMEGA) and free.slope.std() < 0.15
    grid = np.geomspace(1e-5, 1, 50)
    for template in (lambda f: 7 * f ** (2 / 3), (grid, grid ** (2 / 3))):
        given = lp.background(data, freedom=0.1, template=template)
        np.testing.assert_allclose(given.omega, found.omega, 2e-3)
    centres = np.geomspace(1e-3, 0.016, 6)
    binned = lp.background(data, freedom=0.1, bins=centres)
    assert holds(binned.omega[:, 2:5], OMEGA * (centres[2:5] / 3e-3) ** (2 / 3))
    assert binned.detected and binned.upper_limit().shape == (6,)


@slow
@pytest.mark.parametrize("form", [{}, {"slope": "free"}])
def test_nuts_agrees_with_laplace(data, form):
    recipe = lp.Recipe(n_bins=48, chains=2, draws=500)
    quick, exact = (
        lp.background(data, freedom=0.1, recipe=recipe, engine=name, **form).omega
        for name in ("laplace", "nuts")
    )
    assert abs(quick.mean() - exact.mean()) < 0.3 * exact.std()
    assert quick.std() == pytest.approx(exact.std(), 0.15)


@slow
def test_moving_arms_and_gaps():
    model = replace(LOUD, orbits=lp.Orbits.keplerian(100), background=1e-11)
    samples, gaps = lp.synthesise(model, 100, seed=2).read(), [(3e5, 3.2e5), (4e6, 4.3e6)]
    moving = lp.background(lp.TDI(samples, DT, arms=model.orbits, gaps=gaps), freedom=0.1)
    assert moving.detected and holds(moving.omega, 1e-11) and "three months" not in moving.sentence


@slow
def test_the_galaxy_is_followed_to_the_ends_of_half_a_year():
    samples = lp.synthesise(QUIET, 182, seed=3).read()
    fit, f = lp.background(record(samples)).fit, np.linspace(1e-3, 2e-3, 5)
    for t in (3e5, 1.54e7):
        ratio = (
            fit.draws(f, 200, basis="AE", t=t)[..., 0, 0]
            / QUIET.spectrum(f, basis="AE", t=t)[:, 0, 0]
        )
        assert holds(ratio.real, 1) and ratio.real.std(0).max() < 0.04


@slow
def test_a_and_e_alone_are_warned_of(tdi, caplog):
    alone = lp.background(record(tdi.read(basis="AE"), basis="AE"), freedom=0.1)
    assert holds(alone.omega, OMEGA) and "Without T" in caplog.text


@slow
def test_a_posterior_at_its_priors_bound_says_so(data, caplog):
    assert lp.background(data, highest=OMEGA).upper_limit() <= OMEGA
    assert "presses on its prior's bound of 5e-11" in caplog.text


@slow
def test_a_wrong_slope_and_a_bound_below_the_truth_are_doubted(data):
    assert "another form" in lp.background(data, 0, 0.1).doubts[0]
    assert "above its prior's bound" in lp.background(data, highest=OMEGA / 5).doubts[0]


@slow
def test_a_template_that_is_faint_where_omega_is_stated_is_warned_of(data):
    narrow = lp.background(data, template=lambda f: np.exp(-((np.log(f / 8e-3) / 0.2) ** 2)))
    assert "a million times wider" in narrow.sentence


@slow
def test_the_fit_serves_as_any_other_but_not_in_parts(found, tdi, tmp_path):
    found.fit.export(tmp_path / "a.h5", "mojito")
    f = np.array([1e-3, 1e-2])
    read = lp.load_noise(tmp_path / "a.h5").spectrum(f, units="Hz")
    assert_close(read, found.fit.spectrum(f, units="Hz"), 0.05)
    with refused("1 draw.* give no limit"):
        lp.Background(found.fit.refit(tdi, draws=1))
    with refused("all data at once"):
        lp.fit(tdi, "background", lp.Recipe(every="7d"), engine="laplace")
    for recipe in (lp.Recipe(every="7d"), lp.Recipe(evolving=True)):
        with refused("all data at once"):
            lp.background(tdi, recipe=recipe)


def bumped(samples):
    """The readouts and the test masses get twice their power around 8 mHz."""
    f = np.fft.rfftfreq(len(samples), DT).clip(1e-9)
    gain = np.sqrt(1 + np.exp(-(np.log(f / 8e-3) ** 2) / 0.5))
    return np.fft.irfft(np.fft.rfft(samples, axis=0) * gain[:, None], len(samples), 0)


def with_binaries(samples):
    t, rng = DT * np.arange(len(samples)), np.random.default_rng(0)
    for f in (4e-3, 5e-3, 7e-3):
        size = np.sqrt(LOUD.spectrum(f)[0, 0].real * 2000 / t[-1])
        samples = samples + size * np.outer(np.sin(2 * np.pi * f * t + rng.random()), [1, -1, 0])
    return samples


def swelling(samples):
    return samples * (1 + 0.2 * signal.square(np.arange(len(samples)) / 2000))[:, None]


@slow
@pytest.mark.parametrize(
    ("spoil", "words"),
    [(bumped, "more freedom"), (with_binaries, "sources"), (swelling, "changes|not Gaussian")],
)
def test_no_detection_is_claimed_of_data_that_the_model_does_not_fit(tdi, spoil, words):
    doubted = lp.background(record(spoil(tdi.read())), freedom=0.01)
    assert doubted.log_bayes_factor > 3 and not doubted.detected and "claimed" in doubted.sentence
    assert any(word in " ".join(doubted.doubts) for word in words.split("|"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"template": lambda f: 1e-3 - f}, "The template: it is -.* Give a finite Ω"),
        ({"template": ([1e-5, 1.0], [1.0, np.nan])}, "The template: it is nan"),
        ({"template": ([1e-3, 1e-2], [1.0, 1.0])}, "The template"),
        ({"template": "bump"}, "no function"),
        ({"slope": 0, "bins": 4}, "Choose one"),
        ({"bins": [1e-3, 5.0]}, "inside the band"),
        ({"frequency": 3}, "stated at 3 Hz"),
        ({"freedom": -1}, "freedom"),
        ({"baseline": "mojito"}, "Give a NoiseModel"),
    ],
)
def test_bad_input_gets_one_line(data, arguments, words):
    with refused(words):
        lp.background(data, **arguments)


def test_a_saved_fit_gives_the_same_answer(found, laplace_fit, tmp_path):
    found.fit.save(tmp_path / "a.nc")
    again, f = lp.Background(lp.load_fit(tmp_path / "a.nc")), [1e-3, 1e-2]
    assert again.sentence == found.sentence and again.binned.equals(found.binned)
    np.testing.assert_allclose(again.fit.band(f), found.fit.band(f))
    with refused("no fit of a background"):
        lp.Background(laplace_fit)


@slow
def test_the_command_takes_a_template_and_reopens_its_fit(run, tmp_path):
    model = 'preset = "noise4a"', "fs = 0.1"
    (tmp_path / "model.toml").write_text("\n".join(model))
    (tmp_path / "shape.txt").write_text("frequency,omega\n1e-5,1\n1,1\n")
    sky = "--background", "1e-10", "--background-slope", "0"
    assert run("simulate", "model.toml", "--days", "7", "--fast", *sky, "--out", "a.h5")[0] == 0
    code, text, _ = run("background", "a.h5", "--template", "shape.txt", "--json")
    answer = json.loads(text)
    assert code == 0 and answer["detected"]
    assert answer["omega_quantiles"]["0.5"] == pytest.approx(1e-10, 0.15)
    assert json.loads(run("background", "background/background.nc", "--json")[1]) == answer
    assert "--slope has no effect" in run("background", "background/background.nc", "--slope=0")[2]
    assert (tmp_path / "background" / "report.html").read_text("utf-8").count("<img") == 6
