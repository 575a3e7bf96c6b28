"""Lines in crowds: the power that they hold, whose it is, and their draws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, stats

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A
from lisanoise_psd.simulation.sources import add_binaries
from lisanoise_psd.tdi.conventions import XYZ_TO_AET
from lisanoise_psd.wishart.line_profiles import Line, add_lines
from lisanoise_psd.wishart.line_search import LineRegion

SIZE = 2**14
HANN = replace(LAPLACE, taper=1.0)


def with_sinusoids(cycles, amplitudes, seed=0):
    """Unit white noise. A row of `amplitudes` has each channel's, as a complex number."""
    noise = np.random.default_rng(seed).standard_normal((SIZE, np.shape(amplitudes)[1]))
    return noise + (np.exp(2j * np.pi * np.outer(np.arange(SIZE), cycles) / SIZE) @ amplitudes).real


def crowd(seed, n=120):
    rng = np.random.default_rng([seed, 1])
    sizes = 0.1 * (1 + rng.pareto(1.0, (n, 1)))
    # Closer sinusoids would beat, and their power in one record would depend on their phases.
    cycles = rng.choice(np.arange(3000, 5000, 5), n, replace=False) + rng.random(n)
    return cycles, sizes * (rng.standard_normal((n, 3, 2)) @ [1, 1j]) / 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("taper", [0.1, 1.0])
def test_a_crowd_has_its_true_power_in_each_band_and_combination(seed, taper):
    cycles, amplitudes = crowd(seed)
    x = with_sinusoids(cycles, amplitudes, seed)
    grid = np.arange(1, SIZE // 2)
    fitted = lp.fit_series(x, recipe=replace(LAPLACE, taper=taper)).spectrum(grid / SIZE) / SIZE
    for centre in range(3000, 5001, 100):
        # The bands have soft edges, so that it matters little how far a window spreads a line.
        on_grid, on_lines = (np.maximum(1 - np.abs(k - centre) / 100, 0) for k in (grid, cycles))
        for mix in (*np.eye(3), np.ones(3), np.array([1, -1j, 0])):
            noise = 2 * on_grid.sum() / SIZE * np.vdot(mix, mix).real
            true = noise + on_lines @ np.abs(amplitudes @ mix) ** 2 / 2
            assert on_grid @ (mix @ fitted @ mix.conj()).real == pytest.approx(true, rel=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_each_loud_line_of_a_crowd_is_listed_with_its_own_power(seed):
    cycles, amplitudes = crowd(seed)
    lines = lp.fit_series(with_sinusoids(cycles, amplitudes, seed), recipe=HANN).lines
    powers = np.sum(np.abs(amplitudes) ** 2, 1) / 2
    assert lines.power.sum() == pytest.approx(powers.sum(), rel=0.03)
    resolved = np.sort(np.abs(cycles[:, None] - cycles), 1)[:, 1] > 10
    chosen = resolved & (powers > 0.1)
    assert chosen.sum() >= 5
    for place, power in zip(cycles[chosen], powers[chosen], strict=True):
        (listed,) = lines.power[np.abs(lines.frequency * SIZE - place) < 2]
        assert listed == pytest.approx(power, rel=0.3)


def test_the_teeth_of_a_comb_do_not_hide_each_other():
    cycles = 2000.3 + 14.2 * np.arange(50)
    lines = lp.fit_series(with_sinusoids(cycles, np.ones((50, 1))), recipe=HANN).lines
    np.testing.assert_allclose(lines.frequency * SIZE, cycles, atol=1)
    np.testing.assert_allclose(lines.power, 0.5, rtol=0.15)


def test_a_line_in_a_louder_ones_tail_keeps_its_power_and_its_channel():
    x = with_sinusoids([4000.5, 4016.3], [[8, 0], [0, 1]])
    lines = lp.fit_series(x, recipe=replace(LAPLACE, taper=0.1)).lines
    expected = [[32, 0], [0, 0.5]]
    np.testing.assert_allclose(lines[["power_0", "power_1"]], expected, rtol=0.02, atol=0.05)


def test_unresolved_sources_keep_both_polarisations_through_a_refit_and_a_file(tmp_path):
    x = with_sinusoids([4000.0, 4002.0], [[3, 0], [0, 1]])
    fit = lp.fit_series(x, recipe=HANN)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, fit.refit(x), lp.load_fit(tmp_path / "fit.nc")):
        np.testing.assert_allclose(each.lines[["power_0", "power_1"]], [[4.5, 0.5]], rtol=0.1)


@pytest.mark.parametrize("hypothesis", ["H0", "H2"])
def test_one_line_in_a_and_t_has_the_power_of_each(week, hypothesis):
    phase = 2 * np.pi * 0.0071234 * 2 * np.arange(len(week))
    aet = np.column_stack([2e-6 * np.sin(phase), 0 * phase, 1e-7 * np.cos(phase)])
    fit = lp.fit(lp.TDI(week.read() + aet @ XYZ_TO_AET, 2.0), hypothesis, LAPLACE)
    frequency, step = np.linspace(7e-3, 7.25e-3, 5000, retstep=True)
    added = fit.spectrum(frequency, basis="AET") - NOISE5A.spectrum(frequency, basis="AET")
    assert len(fit.lines) == 1
    power = step * np.einsum("fii->i", added).real
    np.testing.assert_allclose(power[[0, 2]], aet.var(0)[[0, 2]], rtol=0.05)


def test_the_splines_keep_the_noise_beside_a_cluster_of_very_loud_lines():
    x = with_sinusoids(4000.4 + 17 * np.arange(6), np.full((6, 1), 30.0))
    fit = lp.fit_series(x, recipe=HANN)
    beside = np.r_[3800:3950, 4135:4300] / SIZE
    np.testing.assert_allclose(fit.spectrum(beside).real, 2.0, rtol=0.3)


@pytest.mark.slow
def test_binaries_leave_each_octave_with_the_periodograms_power(week):
    samples = week.read()
    add_binaries(samples, NOISE5A, 1500, np.random.default_rng(0))
    fit = lp.fit(lp.TDI(samples, 2.0), "H2", LAPLACE)
    assert len(fit.lines) >= 3
    for basis, series in (("XYZ", samples), ("AET", samples @ XYZ_TO_AET.T)):
        frequency, power = signal.periodogram(series, 0.5, ("tukey", 0.1), axis=0)
        for low in 8e-4 * 2.0 ** np.arange(4):
            octave = (frequency >= low) & (frequency < 2 * low)
            fitted = np.einsum("fii->i", fit.spectrum(frequency[octave], basis=basis)).real
            np.testing.assert_allclose(fitted, power[octave].sum(0), rtol=0.15)


def test_every_step_of_every_line_is_drawn_independently_and_alike_from_a_file(tmp_path):
    x = with_sinusoids([1000.5, 3000.5, 6000.5], [[5.0], [3.0], [2.0]])
    fit = lp.fit_series(x, recipe=replace(LAPLACE, taper=0.1, draws=250))
    # The middle of each step that stands well above the noise, whose draws all steps share.
    frequency = np.concatenate(
        [
            ((line.edges[1:] + line.edges[:-1]) / 2)[line.height * line.matrix[0, 0].real > 4]
            for line in fit._state.lines
        ]
    )
    assert len(frequency) >= 6
    draws = fit.draws(frequency, 1000)
    correlation = stats.spearmanr(draws[:, :, 0, 0].real).statistic
    assert np.abs(correlation - np.eye(len(frequency))).max() < 4.5 / np.sqrt(1000)
    fit.save(tmp_path / "fit.nc")
    loaded = lp.load_fit(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.draws(frequency[::-1], 1000)[:, ::-1], draws, rtol=1e-12)


def test_the_heights_are_log_normal_with_the_stated_spread():
    ones, feature = np.ones(4), LineRegion((0.0, 4.0), (0.0, 4.0))
    lines = [Line(feature, np.arange(5.0) + 4 * k, ones, ones / 2, ones, np.eye(1)) for k in (0, 1)]
    drawn = add_lines(np.zeros((2000, 8, 1, 1)), lines, np.arange(0.5, 8), np.arange(2000))
    assert stats.kstest(2 * np.log(drawn[:, :, 0, 0]), "norm").pvalue.min() > 1e-3
