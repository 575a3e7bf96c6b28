from dataclasses import replace

import artefacts
import numpy as np
import pytest
from scipy import signal

import lisanoise_psd as lp
from helpers import DAY, FREQUENCY, LAPLACE, NOISE5A, UNEQUAL_ARMS, assert_close, scores_of, welch


@pytest.mark.slow
def test_every_kind_of_gap_gives_the_same_fit(two_days, tmp_path):
    gap, fits = slice(30_000, 31_000), {}
    for kind, fill in (("NaN", np.nan), ("constant", 0.0), ("given", 1.0), ("jump in time", None)):
        rows = np.column_stack([2.0 * np.arange(len(two_days)), two_days.read()])
        rows[gap, 1:] = fill
        np.save(tmp_path / "a.npy", np.delete(rows, gap, 0) if fill is None else rows)
        tdi = lp.load_tdi(tmp_path / "a.npy", gaps=[(60_000, 62_000)] * (kind == "given"))
        fits[kind] = fit = lp.fit(tdi, "H2", LAPLACE)
        assert fit.cuts.values.tolist() == [[60_000, 62_000, kind]]
        assert fit.provenance["input"]["n_used"] == 85_400
        assert_close(fit.spectrum(FREQUENCY), fits["NaN"].spectrum(FREQUENCY), 1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_gap_that_was_filled_by_interpolation_is_a_gap(two_days, dtype):
    samples = two_days.read()
    samples[30_000:33_001] = np.linspace(samples[30_000], samples[33_000], 3001)
    fit = lp.fit(lp.TDI(samples.astype(dtype), 2.0), "H0", LAPLACE)
    assert fit.cuts.values.tolist() == [[60_002, 66_000, "constant"]]


@pytest.mark.slow
def test_a_month_with_gaps_and_glitches_is_nearly_as_good_as_a_clean_one(month):
    samples, rng = lp.synthesise(NOISE5A, 28, seed=0).read(), np.random.default_rng(0)
    artefacts.add_gaps(samples, 2.0, rng)
    glitches = artefacts.add_glitches(samples, NOISE5A, rng)
    fit = lp.fit(lp.TDI(samples, 2.0), "H2", LAPLACE)
    found, cuts = scores_of(fit), fit.cuts
    for name in ("rise", "whitened_error"):
        assert found[name] < 2 * month.table[name]["H2"]
    for at, snr in glitches:
        assert snr < 30 or ((cuts.start - 500 < 2 * at) & (2 * at < cuts.stop + 500)).any()
    assert month.fits["H2"].cuts.empty


@pytest.mark.slow
def test_glitches_are_cut_from_data_that_leaks_too(week):
    samples, rng = week.read(), np.random.default_rng(1)
    artefacts.add_glitches(samples, NOISE5A, rng)
    samples += 100 * week.read().std() * np.sin(4e-4 * np.arange(len(week))[:, None] + [0, 1, 2])
    fit = lp.fit(lp.TDI(samples, 2.0, arms=8.3), "H2", LAPLACE)
    f = np.geomspace(1e-3, 0.025, 30)
    assert_close(fit.spectrum(f), NOISE5A.spectrum(f), 0.2)


@pytest.mark.slow
def test_a_glitch_is_listed_and_the_switch_leaves_it_in(week, week_fit):
    samples = week.read()
    artefacts.add_glitch(samples, NOISE5A, 100_000, 300, np.random.default_rng(0))
    cut, kept = (
        lp.fit(lp.TDI(samples, 2.0), "H2", replace(LAPLACE, glitches=on)) for on in (True, False)
    )
    ((start, stop, reason),) = cut.cuts.values
    assert start < 200_000 < stop < start + 3000
    assert reason == "glitch"
    assert_close(cut.spectrum(FREQUENCY), week_fit.spectrum(FREQUENCY), 0.1)
    assert kept.cuts.empty
    assert kept.checks["gaussian"].p_value < 1e-10
    assert scores_of(kept)["whitened_error"] > 1


@pytest.mark.slow
@pytest.mark.parametrize("arms", [8.3, UNEQUAL_ARMS])
def test_dense_gaps_do_not_bias_the_steep_parts(arms):
    model = replace(NOISE5A, arms=arms)
    samples = lp.synthesise(model, 14, seed=0).read()
    samples[::9000] = np.nan
    fit = lp.fit(lp.TDI(samples, 2.0, arms=arms), "H2", LAPLACE)
    f = np.array([1.5e-4, 3e-4, 1e-3, 0.0295, 0.059, 0.0615])
    assert_close(fit.spectrum(f), model.spectrum(f), 0.25)
    assert_close(fit.spectrum(f[3:]), model.spectrum(f[3:]), 0.04)
    assert all(check.passed for check in fit.checks.values())


@pytest.mark.slow
def test_dense_gaps_do_not_leak_the_galaxy_into_its_own_steep_flank():
    model = replace(NOISE5A, galaxy=1.0, fs=0.05, filters="continuous")
    whole = lp.synthesise(model, 120, seed=0).read()
    gapped, recipe = whole.copy(), replace(LAPLACE, lines=False, glitches=False)
    gapped[::400] = np.nan
    fits = (lp.fit(lp.TDI(x, 20.0, arms=8.3, generation=2), "H2", recipe) for x in (gapped, whole))
    found, expected = (fit.spectrum(np.array([4e-4, 6e-4]))[:, 0, 0].real for fit in fits)
    assert np.mean(found / expected) == pytest.approx(1, abs=0.06)


def test_stretches_too_short_for_the_band_are_used_above_it_and_said_so(two_days, caplog):
    samples = two_days.read()
    samples[::500] = np.nan
    fit = lp.fit(lp.TDI(samples, 2.0, arms=8.3), "H2", LAPLACE)
    assert "too short for frequencies below" in caplog.text
    assert fit.excised[0][1] > 1e-3
    assert_close(fit.spectrum([0.02, 0.045]), NOISE5A.spectrum([0.02, 0.045]), 0.15)


@pytest.mark.slow
def test_empty_blocks_and_gaps_at_the_ends_are_skipped(week):
    hole = np.full((round(20 * DAY / 2), 3), np.nan)
    samples = np.vstack(
        [hole[:1000], week.read()[:200_000], hole, week.read()[200_000:], 0 * week.read()[:99]]
    )
    fit = lp.fit(lp.TDI(samples, 2.0), "H2", LAPLACE)
    assert fit.provenance["input"]["n_used"] == len(week)
    assert scores_of(fit)["whitened_error"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("gap", [slice(0), slice(100_000, 100_500)], ids=["whole", "gapped"])
def test_a_high_pass_filters_transient_is_neither_a_glitch_nor_noise(week, gap):
    samples = week.read()
    filtered = signal.sosfiltfilt(
        signal.butter(2, 5e-6, "high", fs=0.5, output="sos"), samples, axis=0
    )
    assert np.abs(filtered - samples).max() > 0.1 * samples.std()
    samples[gap] = filtered[gap] = np.nan
    plain, found = (lp.fit(lp.TDI(x, 2.0, arms=8.3), "H2", LAPLACE) for x in (samples, filtered))
    assert "glitch" not in set(found.cuts.reason)
    assert_close(found.spectrum(FREQUENCY), plain.spectrum(FREQUENCY), 0.1)


def test_an_odd_length_and_power_at_dc_and_nyquist_do_no_harm(two_days, laplace_fit):
    samples = two_days.read(0, 86_399)
    samples += 10 * samples.std() * (1 + (-1.0) ** np.arange(86_399))[:, None]
    fit = lp.fit(lp.TDI(samples, 2.0), "H2", LAPLACE)
    assert_close(fit.spectrum(FREQUENCY), laplace_fit.spectrum(FREQUENCY), 0.02)


@pytest.mark.parametrize("taper", [0.1, 1.0])
def test_neither_the_window_nor_a_median_biases_the_level(week, taper):
    fit = lp.fit(week, "H2", replace(LAPLACE, taper=taper, estimate="median", block_duration=DAY))
    f = np.linspace(0.005, 0.025, 50)
    found, truth = fit.spectrum(f), NOISE5A.spectrum(f)
    assert np.mean(found[:, 0, 0] / truth[:, 0, 0]).real == pytest.approx(1, abs=0.03)
    # A week's imaginary part scatters by 5%, so it is held against this realisation's own.
    fine, own = welch(week.read(), 2.0, 43_200, ("tukey", taper), noverlap=0)
    own = own[(fine >= f[0]) & (fine <= f[-1]), 0, 1].imag.mean()
    assert found[:, 0, 1].imag.mean() / own == pytest.approx(1, abs=0.1)
