import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import signal

import lisanoise_psd as lp
from helpers import LAPLACE, LASER, NOISE5A, UNEQUAL_ARMS, refused
from lisanoise_psd.filling import continuation
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.simulation.schedule import Kick, add_kick
from lisanoise_psd.simulation.var import TRIVARIATE

MODEL, DT = replace(NOISE5A, fs=0.1, filters="continuous"), 10.0
GAPS = [(20_000, 20_200), (23_000, 26_000), (60_000, 100_000), (150_000, 150_010)]
slow = pytest.mark.slow


def whitened_power(fit, record, basis="AET"):
    """Of one FFT with no window, in each decade of the band and each channel."""
    dft, f = np.fft.rfft(record.read(basis=basis), axis=0), np.fft.rfftfreq(len(record), record.dt)
    low, high = fit.frequency_range
    used = (
        (f > max(low, 2e-4))
        & (f < high)
        & outside(f, [(a - 1e-4, b + 1e-4) for a, b in fit.excised])
    )
    root = np.linalg.cholesky(fit.spectrum(f[used], basis=basis))
    power = (
        np.abs(np.linalg.solve(root, dft[used, :, None])[..., 0]) ** 2 * 2 * record.dt / len(record)
    )
    return np.array(
        [own.mean(0) for own in np.split(power, np.searchsorted(f[used], [2e-3, 2e-2])) if len(own)]
    )


@pytest.fixture(scope="module")
def noise():
    return lp.synthesise(MODEL, 4, seed=4).read(0, 25_920)  # whose ends do not meet


@pytest.fixture(scope="module")
def tdi(noise):
    return lp.TDI(noise, DT, arms=8.3, gaps=GAPS)


@pytest.fixture(scope="module")
def fit(tdi):
    return lp.fit(tdi, "H2", LAPLACE)


@pytest.mark.parametrize(
    "gaps",
    [
        [(100, 108), (112, 115)],
        pytest.param([(0, 6), (200, 260), (395, 400)], marks=slow),
        pytest.param([(at, at + 1) for at in range(3, 400, 20)], marks=slow),
    ],
)
def test_the_draws_have_the_dense_conditional_mean_and_covariance(gaps):
    x = TRIVARIATE.simulate(400, 1)
    fit, missing = lp.fit_series(x, recipe=replace(LAPLACE, lines=False)), np.zeros(x.shape, bool)
    for start, stop in gaps:
        missing[start:stop] = True
    f = np.fft.rfftfreq(2**13).clip(*fit.frequency_range)
    lags, index, hidden = np.fft.irfft(fit.spectrum(f), axis=0) / 2, np.arange(400), missing.ravel()
    dense = lags[index[:, None] - index].swapaxes(1, 2).reshape(1200, 1200)
    gain = np.linalg.solve(dense[~hidden][:, ~hidden], dense[~hidden][:, hidden]).T
    covariance = dense[hidden][:, hidden] - gain @ dense[~hidden][:, hidden]
    mean, down = gain @ x[~missing], np.linalg.inv(np.linalg.cholesky(covariance))
    gapped = np.where(missing, np.nan, x)
    assert np.abs(down @ (fit.fill(gapped, mean=True)[missing] - mean)).max() < 0.03
    white = np.array([down @ (fit.fill(gapped)[missing] - mean) for _ in range(200)])
    excess = (white.T @ white / len(white) - np.eye(len(mean))) * np.sqrt(len(white))
    assert np.abs(white.mean(0)).max() < 0.3 and white.var() == pytest.approx(1, abs=0.05)
    assert np.abs(excess).max() < 6 and excess.std() == pytest.approx(1, abs=0.1)


def test_one_fft_of_an_extended_record_is_white_and_the_samples_stay(fit, tdi, noise, caplog):
    whole = fit.fill(tdi, seed=1, n_samples=27_000)
    assert whole.filled.tolist() == [*map(list, GAPS), [tdi.duration, 270_000]] and not caplog.text
    kept = np.isfinite(tdi.read())
    np.testing.assert_array_equal(whole.read(0, len(tdi))[kept], noise[kept])
    np.testing.assert_allclose(whitened_power(fit, whole), 1, atol=0.12)
    assert whitened_power(fit, lp.TDI(np.nan_to_num(tdi.read()), DT)).max() > 1e3


def test_gaps_that_nearly_touch_are_solved_together(fit, noise, monkeypatch):
    monkeypatch.setattr(continuation, "MAX_STEPS", 30)
    gaps = [(120_000 + 240 * index, 120_200 + 240 * index) for index in range(6)]
    whole = fit.fill(lp.TDI(noise, DT, gaps=gaps), seed=1, n_samples=27_000)
    np.testing.assert_allclose(whitened_power(fit, whole), 1, atol=0.12)


def test_a_seed_repeats_and_without_one_each_filling_is_new(fit, tdi):
    one, two = (fit.fill(tdi, seed=3).read() for _ in range(2))
    np.testing.assert_array_equal(one, two)
    others = [fit.fill(tdi, **options).read() for options in ({}, {}, {"seed": 3, "draw": 7})]
    assert len({each[8000, 0] for each in (one, *others)}) == 4
    assert np.corrcoef(one[6000:10_000, 0], others[2][6000:10_000, 0])[0, 1] > 0.99
    assert np.abs(fit.fill(tdi, mean=True).read(7000, 9000)).max() < 1e-3 * one.std()
    assert len(pickle.dumps(fit)) < 1e7


def test_other_units_bases_and_an_offset_give_the_same_filling(fit, tdi):
    expected = fit.fill(tdi, seed=2).read(basis="AET")
    offset = 1e-3 * (1 + np.arange(len(tdi))[:, None] / len(tdi))
    given = (tdi.read(basis="AET") + offset) / LASER
    found = fit.fill(given, seed=2, basis="AET", units="fractional").read(basis="AET", units="Hz")
    np.testing.assert_allclose(found - offset, expected, atol=1e-2 * expected.std())


def test_filled_samples_are_gaps_to_a_fit_and_samples_to_whiten(fit, tdi):
    whole = fit.fill(tdi, seed=0)
    again = lp.fit(whole, "H2", LAPLACE)
    assert set(again.cuts.reason) == {"filled"}
    np.testing.assert_allclose(again.spectrum(3e-3), fit.spectrum(3e-3), rtol=1e-6)
    assert np.isfinite(fit.whiten(whole)[6000:10_000]).all()


def test_the_mask_knows_of_a_filling(fit):
    layers = slice(2, 50)
    assert fit.pixel_mask("wdm", 360, layers=layers).mean() > 0.2
    ends = fit.pixel_mask("wdm", 360, layers=layers, filled=True)
    assert ends[0].any() and not ends[100:260, 10:].any()
    assert not fit.pixel_mask("wdm", 360, n_samples=27_360, layers=layers, filled=True).any()
    assert fit.pixel_mask("wdm", 360, n_samples=27_360, layers=layers)[-5].all()


def test_a_glitch_beside_a_gap_is_named_and_can_be_filled_too(fit, noise, caplog):
    samples = noise.copy()
    add_kick(samples, MODEL, Kick(100_500.0, 6, 300.0, 1e-10))
    spoiled = fit.fill(samples, seed=0, n_samples=27_000)
    assert "uncut glitch" in caplog.text and "t = 10" in caplog.text
    caplog.clear()
    mended = fit.fill(samples, seed=0, n_samples=27_000, recut=True)
    assert "uncut glitch" not in caplog.text and np.diff(mended.filled).sum() < 7e4
    assert whitened_power(fit, spoiled).max() > 3 and whitened_power(fit, mended).max() < 1.2


def test_what_cannot_be_filled_is_refused(fit, tdi, noise, monkeypatch):
    for record, cause in (
        (noise[1:], "25,919 samples"),
        (lp.TDI(noise, DT, t0=500.0), "starts at t = 500"),
        (noise / LASER, "times the power"),
        (noise[:, :2], "has 2 channels"),
        (tdi.read(basis="AET"), "AET"),
        (np.where(np.arange(len(noise))[:, None] == 9, np.inf, noise), "infinite at sample 9"),
        (np.nan * noise, "no stretch"),
        (fit, "is a Fit, which holds no samples"),
    ):
        with refused(cause):
            fit.fill(record)
    with refused("n_samples"):
        fit.fill(tdi, n_samples=100)
    monkeypatch.setattr(continuation, "MAX_STEPS", 1)
    with refused("has not converged"):
        fit.fill(tdi)


@slow
def test_ends_that_cannot_be_joined_get_a_warning(caplog):
    tdi = lp.TDI(lp.synthesise(NOISE5A, 2, seed=1).read(0, 60_000), 2.0, arms=8.3)
    fit = lp.fit(tdi, "H0", LAPLACE)
    for added, warned in ((3000, False), (1, True)):
        fit.fill(tdi, n_samples=len(tdi) + added)
        assert ("do not join the record's ends" in caplog.text) == warned


def test_a_refit_refuses_filled_samples_that_it_would_count(fit, noise):
    whole = fit.fill(lp.TDI(noise, DT, gaps=[(180_000, 240_000)]))
    with refused("would count as measured"):
        fit.refit(whole, draws=1)


@slow
def test_a_gap_that_holds_two_steps_is_filled_at_its_neighbours_levels():
    x = np.random.default_rng(0).standard_normal(20_000) * np.where(
        np.arange(20_000) > 11_500, 4, 1
    )
    x[10_000:13_000] = np.nan
    whole = lp.fit_series(x, recipe=LAPLACE, evolving=True, steps=[10_500, 12_500]).fill(x)
    assert whole.shape == x.shape
    assert [whole[a : a + 400].std() for a in (10_000, 12_600)] == pytest.approx([1, 4], rel=0.15)
    assert 0.8 < whole[10_600:12_400].std() < 4.5


@slow
def test_low_passed_data_is_filled(noise):
    passed = signal.sosfiltfilt(signal.butter(4, 0.03, fs=0.1, output="sos"), noise, axis=0)
    tdi = lp.TDI(passed[500:-500], DT, arms=8.3, gaps=GAPS)
    fit = lp.fit(tdi, "H2", LAPLACE)
    np.testing.assert_allclose(
        whitened_power(fit, fit.fill(tdi, n_samples=27_000))[:2], 1, atol=0.12
    )


@slow
def test_wander_and_dense_gaps_are_named(fit, noise, caplog):
    fit.fill(lp.TDI(noise, DT, gaps=[(t, t + 10) for t in range(500, 259_000, 3000)]))
    assert "a gap about every" in caplog.text
    wandering = noise + 1e-7 * np.sin(np.arange(len(noise))[:, None] / 3000 + np.arange(3))
    fit.fill(wandering)
    assert "Slow wander" in caplog.text
    with refused("over a tenth of the record"):
        fit.fill(wandering, recut=True)


WORLDS = {
    "A and E": (MODEL, {"basis": "AE"}, {}),
    "a budget with a sky": (replace(MODEL, foreground=10.0), {}, {"hypothesis": "budget"}),
    "unequal arms, TDI 1.5": (replace(MODEL, arms=UNEQUAL_ARMS, generation=1.5), {}, {}),
    "moving arms": (
        replace(MODEL, orbits=lp.Orbits.keplerian(7), galaxy=1.0),
        {},
        {"evolving": True},
    ),
    "a narrow band": (MODEL, {}, {"recipe": replace(LAPLACE, f_min=3e-3, f_max=0.01)}),
    "2 Hz": (replace(MODEL, fs=2.0), {}, {}),
    "many gaps": (MODEL, {"gaps": [(t, t + 100) for t in range(5000, 500_000, 9000)]}, {}),
}


@slow
@pytest.mark.parametrize("world", WORLDS)
def test_any_fit_fills(world, caplog):
    model, reading, fitting = WORLDS[world]
    samples = lp.synthesise(model, 6, seed=2).read()
    tdi = lp.TDI(
        samples, 1 / model.fs, arms=model.orbits or model.arms, **{"gaps": GAPS, **reading}
    )
    fit = lp.fit(tdi, **{"recipe": LAPLACE, **fitting})
    whole = fit.fill(tdi, n_samples=round(540_000 * model.fs))
    assert "spoils" not in caplog.text and "do not join" not in caplog.text
    np.testing.assert_allclose(whitened_power(fit, whole, reading.get("basis", "AET")), 1, atol=0.1)


@slow
def test_a_loud_line_goes_on_through_a_gap_and_leaks_nothing(noise, caplog):
    time = DT * np.arange(len(noise))
    line = np.outer(np.cos(2 * np.pi * 5.03e-3 * time), [3e-6, -1e-6, -2e-6])
    fit = lp.fit(tdi := lp.TDI(noise + line, DT, arms=8.3, gaps=GAPS), "H2", LAPLACE)
    mean = fit.fill(tdi, mean=True).read() - fit.fill(noise, mean=True).read()
    assert len(fit.lines) and np.abs(mean - line)[2000:2020].mean() < 0.05 * np.abs(line).mean()
    f, power = signal.welch(fit.fill(tdi).read(basis="AET"), 1 / DT, ("kaiser", 20), 4096, axis=0)
    away = (f > 5e-4) & (f < 0.025) & (np.abs(f - 5e-3) > 1e-3)
    ratio = power[away] / np.einsum("fii->fi", MODEL.spectrum(f[away], basis="AET")).real
    np.testing.assert_allclose(ratio.mean(0), 1, atol=0.1)
    assert "spoils" not in caplog.text


@slow
@pytest.mark.parametrize(
    ("model", "flags"), [("noise5a", ()), ("old.toml", ()), ("noise5a", ("--basis", "AE"))]
)
def test_the_command_writes_a_file_whose_filled_samples_never_count(run, tmp_path, model, flags):
    (tmp_path / "old.toml").write_text('preset = "noise5a"\ngeneration = 1.5\n')
    assert run("simulate", model, "--fast", "--days", 2, "--gaps", "--out", "gapped.h5")[0] == 0
    assert run("fit", "gapped.h5", "--engine", "laplace", "--draws", 50, *flags)[0] == 0
    assert run("fill", "H2.nc", "gapped.h5", "--out", "whole.h5", "--n-samples", 90_000)[0] == 0
    before, after = (
        lp.load_tdi("gapped.h5", basis=(*flags, None)[len(flags) // 2]),
        lp.load_tdi("whole.h5"),
    )
    fit = lp.load_fit("H2.nc")
    np.testing.assert_array_equal(after.read(), fit.fill(before, seed=0, n_samples=90_000).read())
    np.testing.assert_array_equal(after.filled[:-1], fit.cuts[["start", "stop"]])
    again = lp.fit(after, "H2", LAPLACE)
    assert again.provenance["input"]["n_used"] == fit.provenance["input"]["n_used"]
    with h5py.File("whole.h5") as file:
        assert ("tdis" in file) == (model == "noise5a")
    for out, cause in (
        ("whole.h5", "--overwrite"),
        ("gapped.h5", "is the input"),
        ("H2.nc", "other data"),
    ):
        code, _, error = run("fill", "H2.nc", "gapped.h5", "--out", out)
        assert code == 2 and cause in error
