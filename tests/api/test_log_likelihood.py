import os
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import artefacts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal

import lisanoise_psd as lp
from helpers import FREQUENCY, LAPLACE, LASER, NOISE5A, UNEQUAL_ARMS, refused
from lisanoise_psd.pspline.cholesky import curves_of, log_likelihood, regression

OTHER = replace(NOISE5A, oms=1.1e-11, test_mass=3e-15)


pytestmark = pytest.mark.usefixtures("double_precision")


@pytest.fixture(scope="module")
def data(two_days):
    return lp.prepare(two_days, LAPLACE)


@pytest.fixture(scope="module")
def truth(data):
    return NOISE5A.spectrum(data.frequency)


def whittle_sum(tdi, recipe, excised, model):
    """Over every Fourier frequency of a record that is one block, weighted for its window."""
    samples = tdi.read()
    window = signal.windows.tukey(len(samples), recipe.taper, sym=False)
    times = np.arange(len(samples))
    line = np.polynomial.polynomial.polyfit(times, samples, 1, w=np.sqrt(window))
    tapered = (samples - line[0] - np.outer(times, line[1])) * window[:, None]
    dft = np.fft.rfft(tapered, axis=0) * np.sqrt(2 * tdi.dt / (window @ window))
    f = np.fft.rfftfreq(len(samples), tdi.dt)
    kept = (f >= recipe.f_min * (1 - 1e-9)) & (f <= recipe.f_max * (1 + 1e-9))
    for low, high in excised:
        kept &= (f < low) | (f > high)
    spectrum, dft = model.spectrum(f[kept]), dft[kept]
    quadratic = np.einsum("fi,fi->", dft.conj(), np.linalg.solve(spectrum, dft[..., None])[..., 0])
    share = np.mean(window**2) ** 2 / np.mean(window**4)
    return -recipe.eta * share * (np.linalg.slogdet(spectrum)[1].sum() + quadratic.real)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arms", "recipe", "tolerance"),
    [
        (8.3, {"n_bins": 65_536, "whiten": False, "eta": 0.5}, 1e-9),
        (UNEQUAL_ARMS, {"n_bins": 65_536}, 1e-5),  # the whitening is interpolated
        (8.3, {}, 1e-5),  # and a cell's matrix stands for all of its frequencies
    ],
)
def test_it_equals_a_dense_whittle_sum(arms, recipe, tolerance):
    model = replace(NOISE5A, arms=arms)
    tdi = lp.TDI(lp.synthesise(model, 2, seed=4).read(), 2.0, arms=arms)
    data = lp.prepare(tdi, replace(LAPLACE, f_min=3e-4, **recipe))
    excised = data._prepared.excised
    models = model, replace(model, oms=np.multiply(model.oms, 1.02))
    expected = [whittle_sum(tdi, data.recipe, excised, each) for each in models]
    found = [data.log_likelihood(each.spectrum(data.frequency)) for each in models]
    np.testing.assert_allclose(found, expected, tolerance)
    np.testing.assert_allclose(np.diff(found), np.diff(expected), 1e3 * tolerance)


def test_it_equals_the_rows_fast_path(data):
    prepared = data._prepared
    spectrum = OTHER.spectrum(data.frequency, basis="AET")
    inverse = np.linalg.inv(prepared.plan.design.root(data.frequency))
    rows = curves_of(inverse @ spectrum @ inverse.conj().swapaxes(1, 2))
    by_rows = sum(
        log_likelihood(regression(prepared.cells.sum_time(), j, j), curves[0], curves[1:])[0]
        for j, curves in enumerate(rows)
    )
    found = data.log_likelihood(spectrum, basis="AET") + prepared.cells.log_jacobian.sum()
    assert found == pytest.approx(by_rows, rel=1e-11)


def test_basis_units_and_a_time_axis_change_nothing(data, truth):
    expected = pytest.approx(float(data.log_likelihood(truth)), abs=1e-3)
    assert (
        data.log_likelihood(NOISE5A.spectrum(data.frequency, basis="AET"), basis="AET") == expected
    )
    assert data.log_likelihood(truth / LASER**2, units="fractional") == expected
    assert data.log_likelihood(np.tile(truth, (len(data.time), 1, 1, 1))) == expected
    assert pickle.loads(pickle.dumps(data)).log_likelihood(truth) == expected


@pytest.mark.slow
def test_jit_grad_and_vmap_work(data, truth):
    other = OTHER.spectrum(data.frequency)

    def mixed(share):
        return data.log_likelihood(truth + share * (other - truth))

    shares = jnp.array([0.0, 0.1, 0.5])
    np.testing.assert_allclose(jax.jit(jax.vmap(mixed))(shares), list(map(mixed, shares)), 1e-10)
    step = 1e-3
    below, at, above = (float(mixed(0.1 + offset)) for offset in (-step, 0, step))
    assert jax.grad(mixed)(0.1) == pytest.approx((above - below) / (2 * step), rel=1e-4)
    assert jax.hessian(mixed)(0.1) == pytest.approx((above - 2 * at + below) / step**2, rel=1e-3)


def best_level(data, spectrum):
    """The factor on `spectrum` with the greatest likelihood, less 1, in standard errors."""
    found = optimize.minimize_scalar(
        lambda level: -data.log_likelihood(level * spectrum), bounds=(0.1, 100), method="bounded"
    )
    curvature = jax.hessian(lambda level: -data.log_likelihood(level * spectrum))(found.x)
    return (found.x - 1) * np.sqrt(curvature)


@pytest.mark.slow
def test_gaps_glitches_and_lines_are_dealt_with(week):
    samples, rng = week.read().copy(), np.random.default_rng(0)
    artefacts.add_glitches(samples, NOISE5A, rng)
    artefacts.add_gaps(samples, 2.0, rng)
    samples[:, 0] += (
        0.1 * np.nanstd(samples) * np.sin(2 * np.pi * 0.0123 * 2 * np.arange(len(samples)))
    )
    data = lp.prepare(lp.TDI(samples, 2.0))
    assert abs(best_level(data, NOISE5A.spectrum(data.frequency))) < 3


@pytest.mark.slow
def test_it_follows_moving_arms(caplog):
    model = replace(NOISE5A, orbits=lp.Orbits.keplerian(28))
    data = lp.prepare(lp.TDI(lp.synthesise(model, 28, seed=2).read(), 2.0, arms=model.orbits))
    followed = np.array([model.spectrum(data.frequency, t=t) for t in data.time])
    assert abs(best_level(data, followed)) < 3
    assert "arms move" not in caplog.text
    still = replace(model, orbits=None, arms=data.arms).spectrum(data.frequency)
    assert data.log_likelihood(still) < data.log_likelihood(followed) - 100
    assert "arms move" in caplog.text


@pytest.mark.parametrize("entry", [(0, 0), (1, 1), (2, 2), (0, 2)])
@pytest.mark.parametrize("factor", [-1.0, 0.0, 50j, np.nan, np.inf])
def test_a_matrix_that_is_not_positive_definite_gives_minus_infinity(data, truth, entry, factor):
    def spoiled(level):
        return data.log_likelihood((level * jnp.asarray(truth)).at[(7, *entry)].set(value))

    with np.errstate(invalid="ignore"):
        value = factor * truth[(7, *entry)]
    assert jax.value_and_grad(spoiled)(1.0) == (-np.inf, 0.0)
    assert spoiled(1.0) == -np.inf


def test_a_matrix_of_the_wrong_shape_basis_or_type_is_refused(data, truth):
    aet = NOISE5A.spectrum(data.frequency, basis="AET")
    for pattern, spectrum, options in [
        (r"shape \(3, 3, \d+\)", truth.T, {}),
        ("shape", truth[1:], {}),
        ("matches the data in AET", 4 * aet * np.eye(3), {}),
        ("matches the data in XYZ", truth, {"basis": "AET"}),
        ("basis is 'ABC'", truth, {"basis": "ABC"}),
        ("AE has two channels", aet[:, :2, :2], {"basis": "AE"}),
        ("complex64", truth.astype(np.complex64), {}),
        ("not an array", NOISE5A, {}),
    ]:
        with refused(pattern):
            data.log_likelihood(spectrum, **options)
    with refused("shape"):
        jax.jit(data.log_likelihood)(truth[1:])


def test_uncorrelated_x_y_and_z_are_a_model_and_not_a_mistake(data, truth):
    assert -np.inf < data.log_likelihood(truth * np.eye(3)) < data.log_likelihood(truth)


def test_other_units_get_a_warning(data, truth, caplog):
    data.log_likelihood(truth / LASER**2)
    assert "give units=" in caplog.text


def test_arms_that_are_only_nominal_get_a_warning(two_days, caplog):
    slow = signal.resample(two_days.read(), len(two_days) // 16)
    lp.prepare(lp.TDI(slow, 32.0, arms=8.3))
    assert "nominal" not in caplog.text
    assert lp.prepare(lp.TDI(slow, 32.0)).arms == (8.339,) * 6
    assert "only a mission's nominal" in caplog.text


def test_single_precision_is_refused(data, truth):
    with jax.enable_x64(False):
        for function in (data.log_likelihood, jax.jit(data.log_likelihood)):
            with refused("enable_x64"):
                function(truth)


def test_a_gradient_with_respect_to_the_samples_raises(two_days, truth):
    with refused("no gradient"):
        jax.grad(lambda x: lp.prepare(lp.TDI(x, 2.0)).log_likelihood(truth))(two_days.read())


@pytest.mark.slow
def test_a_fit_of_prepared_data_is_that_of_the_record(data, two_days, laplace_fit):
    np.testing.assert_array_equal(lp.fit(data).spectrum(FREQUENCY), laplace_fit.spectrum(FREQUENCY))
    other = replace(LAPLACE, n_basis=20)
    found, expected = (lp.compare(each, recipe=other) for each in (data, two_days))
    np.testing.assert_array_equal(found.verdict.scores, expected.verdict.scores)
    with refused("f_max is 0.05, but the data was prepared with 0.1"):
        lp.fit(data, "H2", replace(LAPLACE, f_max=0.05))


@pytest.mark.slow
def test_the_example_recovers_its_two_levels():
    path = Path(__file__).parents[2] / "examples" / "own_model.py"
    printed = subprocess.check_output(
        [sys.executable, path], text=True, env=os.environ | {"MPLBACKEND": "agg"}
    )
    rows = {row[0]: row[1:3] for row in map(str.split, printed.splitlines()) if row}
    for name, true in (("oms", 9.0), ("test_mass", 3.0)):
        mean, deviation = map(float, rows[name])
        assert abs(mean - true) <= 3 * deviation < 0.05 * true
