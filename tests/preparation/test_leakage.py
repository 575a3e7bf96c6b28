"""Power outside the band, or in a louder channel, that a window would leak into it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import lisanoise_psd as lp
from helpers import DAY, LAPLACE, NOISE5A, TIANQIN, UNEQUAL_ARMS, assert_close
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import BlockGrid, Transform
from lisanoise_psd.series.windows import steep

LOW = np.geomspace(1.5e-4, 2e-3, 12)


def over_truth(fit, model, f=LOW):
    found, truth = (each.spectrum(f, basis="AET") for each in (fit, model))
    return np.einsum("fii->fi", found).real / np.einsum("fii->fi", truth).real


def swing(samples, frequency, size):
    phase = 2 * np.pi * frequency * 2 * np.arange(len(samples))[:, None] + [0, 1, 2.5]
    return samples + size * samples.std() * np.sin(phase)


def high_passed(samples, order, corner):
    sos = signal.butter(order, corner, "high", fs=0.5, output="sos")
    return signal.sosfiltfilt(sos, samples, axis=0)


@pytest.mark.parametrize("ramp", [1 / 8, 1 / 3, 1])
def test_a_steep_window_leaks_nothing_beyond_its_main_lobe(ramp):
    window = steep(4096, np.array([[0, 4000], [4050, 4096]]), 4000 * ramp, 24)
    kernel = np.abs(np.fft.rfft(window.values, 2**16))
    beyond = np.fft.rfftfreq(2**16) > 1.5 * 24 / (np.pi * 4000 * ramp)
    assert kernel[beyond].max() < 1e-10 * kernel[0]
    assert not window.values[4000:].any()


@pytest.mark.parametrize("glitches", [True, False])
@pytest.mark.parametrize(
    "spoil",
    [lambda x: high_passed(x, 4, 3e-5), lambda x: swing(x, 4e-5, 1e3)],
    ids=["transient", "swing"],
)
def test_power_below_the_band_stays_out_of_t(week, spoil, glitches, caplog):
    fit = lp.fit(lp.TDI(spoil(week.read()), 2.0), "H2", replace(LAPLACE, glitches=glitches))
    np.testing.assert_allclose(np.log(over_truth(fit, NOISE5A)), 0, atol=0.4)
    assert "glitch" not in set(fit.cuts.reason)
    assert not caplog.records


@pytest.mark.slow
def test_what_leaks_under_every_window_is_left_out_and_named(week, caplog):
    samples = swing(week.read(), 7e-5, 10)
    samples[::20_000] = np.nan
    fit = lp.fit(lp.TDI(samples, 2.0, arms=8.3), "H2", replace(LAPLACE, glitches=False))
    assert "leaks there under every window" in caplog.text
    assert "as loud" not in caplog.text
    assert fit.excised[0][0] == 1e-4 < fit.excised[0][1] < 1e-3
    f = np.geomspace(fit.excised[0][1], 0.02, 12)
    np.testing.assert_allclose(np.log(over_truth(fit, NOISE5A, f)), 0, atol=0.5)


def test_a_t_far_quieter_than_lisas_is_right():
    samples = lp.synthesise(TIANQIN, 8, seed=0).read(0, 300_000)
    fit = lp.fit(lp.TDI(samples, 2.0), "H2", LAPLACE)
    np.testing.assert_allclose(np.log(over_truth(fit, TIANQIN)), 0, atol=0.3)
    assert not fit.excised


@pytest.mark.slow
@pytest.mark.parametrize("draws", [None, 1])
@pytest.mark.parametrize("block_duration", [None, 2e5])
def test_bins_zeroed_outside_the_band_do_not_reach_a_refit(week, block_duration, draws):
    samples = week.read(0, 290_000)
    recipe = replace(LAPLACE, block_duration=block_duration)
    fit = lp.fit(lp.TDI(samples, 2.0, arms=8.3), "H2", recipe)
    f = np.fft.rfftfreq(len(samples), 2.0)
    transform = 2.0 * np.fft.rfft(samples, axis=0) * ((f >= 1e-4) & (f <= 0.1))[:, None]
    refit = fit.refit(transform, draws=draws)
    np.testing.assert_allclose(np.log(over_truth(refit, NOISE5A)), 0, atol=0.6)
    assert_close(refit.spectrum([0.02, 0.0995]), NOISE5A.spectrum([0.02, 0.0995]), 0.2)


def test_leakage_is_seen_in_a_quiet_combination_of_loud_channels():
    rng, time = np.random.default_rng(0), np.arange(20_000)
    loud, quiet = rng.standard_normal((2, len(time)))
    x = np.column_stack([1e4 * loud, 1e4 * loud + quiet + 1e5 * np.sin(2 * np.pi * 0.01003 * time)])
    fit = lp.fit_series(x, recipe=replace(LAPLACE, f_min=0.013))
    difference = np.array([-1, 1])
    found = difference @ fit.spectrum(np.linspace(0.013, 0.5, 50)).real @ difference
    np.testing.assert_allclose(found, 2, rtol=0.3)


@pytest.mark.slow
def test_a_spectrum_that_rises_to_zero_frequency_does_not_leak_from_there():
    f, errors = np.geomspace(12, 5000, 20) / 20_000, []
    for seed in range(8):  # one alone scatters by a factor of two
        x = np.random.default_rng(seed).standard_normal(20_000).cumsum().cumsum()
        power = lp.fit_series(x, recipe=LAPLACE).spectrum(f)[:, 0, 0].real
        errors.append(np.log(power * (2 * np.sin(np.pi * f)) ** 4 / 2))
    np.testing.assert_allclose(np.mean(errors, 0), 0, atol=0.4)


def test_a_seismometers_steep_spectrum_gets_no_warning(caplog):
    """A microseism 10⁶ above the floor, and a digitiser's filter below Nyquist."""
    rng = np.random.default_rng(0)
    peak = signal.butter(2, [0.1, 0.3], "bandpass", fs=20, output="sos")
    taps = signal.firwin(101, 8.8, window=("kaiser", 8), fs=20)
    x = 1e3 * signal.sosfilt(peak, rng.standard_normal(80_000)) + rng.standard_normal(80_000)
    x = np.convolve(x, taps, "valid")[5000:] + 0.01 * rng.standard_normal(74_900)
    f = np.geomspace(0.05, 9.9, 100)
    gain = np.abs([signal.freqz_sos(peak, f, fs=20)[1], signal.freqz(taps, worN=f, fs=20)[1]]) ** 2
    ratio = lp.fit_series(x, 0.05, recipe=LAPLACE).spectrum(f)[:, 0, 0].real / (
        0.1 * ((1e6 * gain[0] + 1) * gain[1] + 1e-4)
    )
    assert np.median(np.abs(ratio - 1)) < 0.1
    assert not caplog.records


@pytest.mark.slow
def test_steady_or_drifting_noise_keeps_its_usual_window():
    grid = BlockGrid(blocks=[range(20_000)], dt=1.0, taper=0.1, ramps=(1000.0,))
    growth = np.linspace(1, 3, 20_000)[:, None]
    switched = 0
    for seed in range(40):
        samples = np.random.default_rng(seed).standard_normal((20_000, 3)) * growth ** (seed % 2)
        switched += bool(
            Transform(grid, samples, range(20_000), intervals.merged([])).checked.steep
        )
    assert switched <= 1


@pytest.mark.slow
@pytest.mark.parametrize("hypothesis", ["H0", "H2"])
def test_unequal_gains_leak_a_and_e_into_t_and_the_fit_follows(week, hypothesis, caplog, tmp_path):
    gains = np.array([1.02, 1.0, 0.99])
    fit = lp.fit(lp.TDI(week.read() * gains, 2.0), hypothesis, LAPLACE)
    truth = NOISE5A.spectrum(LOW) * np.outer(gains, gains)
    assert "unequal gains" in caplog.text
    if hypothesis == "H0":
        assert not np.any(fit.spectrum(LOW, basis="AET") * (1 - np.eye(3)))
        np.testing.assert_allclose(fit.spectrum(LOW).sum((1, 2)), truth.sum((1, 2)), rtol=0.3)
    else:
        assert_close(fit.spectrum(LOW), truth, 0.35)
    fit.save(tmp_path / "fit.nc")
    again = lp.load_fit(tmp_path / "fit.nc").refit(week.read() * gains)
    assert_close(again.spectrum(LOW), fit.spectrum(LOW), 1e-3)


@pytest.mark.slow
def test_unequal_arms_that_no_null_shows_are_followed_too():
    model = replace(NOISE5A, arms=UNEQUAL_ARMS, generation=1.5, fs=0.1, filters="continuous")
    fit = lp.fit(lp.TDI(lp.synthesise(model, 28, seed=0).read(), 10.0), "H2", LAPLACE)
    assert_close(fit.spectrum(LOW), model.spectrum(LOW), 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("oms", [7.9e-12, 3e-13, 1e-16])
def test_clean_lisa_data_keeps_the_baseline_design(oms):
    fit = lp.fit(lp.synthesise(replace(NOISE5A, oms=oms), 3, seed=1), "H0", LAPLACE)
    design = fit._state.design
    assert (design.admixture, design.white, design.model.oms_knee) == ((0, 0), 0, 2e-3)


def test_what_moving_arms_leak_into_t_is_no_floor(caplog):
    """The arms trade places, so on average they are equal."""
    times = np.linspace(0, 40 * DAY, 41)
    sides = 8.3 + 0.004 * np.outer(times / DAY - 20, [1, 0, -1])
    orbits = lp.Orbits(times, np.c_[sides, sides[:, ::-1]])
    model = replace(NOISE5A, orbits=orbits, fs=0.02, filters="continuous")
    fit = lp.fit(lp.TDI(lp.synthesise(model, 40).read(), 50.0, arms=orbits), "H0", LAPLACE)
    assert fit._state.design.white == 0
    assert "as loud" not in caplog.text


def test_aliases_that_swamp_t_are_followed_and_named(caplog):
    model = replace(NOISE5A, filters="continuous")
    taps = signal.firwin(41, 0.5)
    samples = signal.convolve(lp.synthesise(model, 7, seed=0).read(), taps[:, None], "valid")
    fit = lp.fit(lp.TDI(samples[::2], 4.0, arms=8.3), "H2", LAPLACE)
    truth = sum(
        np.abs(signal.freqz(taps, worN=f, fs=0.5)[1])[:, None, None] ** 2 * part(model.spectrum(f))
        for f, part in ((LOW, np.asarray), (0.25 - LOW, np.conj))
    )
    assert_close(fit.spectrum(LOW), truth, 0.4)
    assert "Aliasing" in caplog.text


def test_a_filters_round_off_in_tianqins_t_is_named(caplog):
    samples = high_passed(lp.synthesise(TIANQIN, 3, seed=0).read(), 2, 1e-5)
    lp.fit(lp.TDI(samples, 2.0), "H0", LAPLACE)
    assert "as loud beside A and E as the arms explain" in caplog.text


def test_rounding_that_swamps_t_is_named(two_days, caplog):
    samples = two_days.read()
    lp.fit(lp.TDI(samples + 30 * samples.std(), 2.0), "H0", LAPLACE)
    assert not caplog.records
    lp.fit(lp.TDI((samples + 30 * samples.std()).astype(np.float32), 2.0), "H0", LAPLACE)
    assert "rounded to single precision" in caplog.text
