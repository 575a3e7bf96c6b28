"""Pixel covariances and masks, against dense sums, SciPy and wavelets built from their formula."""

import tracemalloc
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import signal, special

import lisanoise_psd as lp
from helpers import DAY, LAPLACE, NOISE5A, assert_close, refused, relative_to
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.wishart.line_profiles import Line
from lisanoise_psd.wishart.line_search import LineRegion

SIZE, DT = 86_400, 2.0  # of two days
SERIES = 2**13


def meyer(u, a=1 / 3, d=1):
    """The window, `u` layers from its centre."""
    ramp = special.betainc(d, d, np.clip((np.abs(u) - a) / (1 - 2 * a), 0, 1))
    return np.cos(np.pi / 2 * ramp) * (np.abs(u) < 1 - a)


def wavelet(size, n_times, n, m, *shape):
    """The samples that a coefficient is the product with. Their squares sum to `size`."""
    k = np.arange(size // 2 + 1)
    dft = meyer(2 * k / n_times - m, *shape) * np.exp(-2j * np.pi * k * n / n_times)
    samples = np.fft.irfft(dft * 1j ** ((n + m) % 2), size)
    return samples * np.sqrt(size / (samples @ samples))


def on_fourier_grid(spectrum, size=SIZE, band=(1e-4, 0.1)):
    frequency = np.fft.rfftfreq(size, DT)
    inside = (frequency >= band[0]) & (frequency <= band[1])
    values = np.zeros((len(frequency), 3, 3), complex)
    values[inside] = spectrum(frequency[inside])
    return values


def covariance_of(samples, spectrum):
    """Of the product of real `samples` with stationary noise."""
    return np.tensordot(np.abs(np.fft.rfft(samples)) ** 2, spectrum.real, 1) / (len(samples) * DT)


def changed(fit, **fields):
    return lp.Fit(replace(fit._state, **fields))


@pytest.fixture(scope="module")
def spectrum(laplace_fit):
    return on_fourier_grid(lambda f: laplace_fit.spectrum(f, basis="AET"))


@pytest.fixture(scope="module")
def series_fit():
    noise = np.random.default_rng(0).standard_normal((SERIES + 1, 2))
    return lp.fit_series(np.c_[noise[1:, 0], noise[:-1, 0] + noise[1:, 1]], recipe=LAPLACE)


@pytest.fixture(scope="module")
def flying():
    """Its nulls cross a layer of `n_times=32` in about a pixel."""
    slow = lp.Orbits.keplerian(120)
    model = replace(NOISE5A, orbits=lp.Orbits(np.divide(slow.times, 30), slow.arms))
    fit = lp.fit(lp.synthesise(NOISE5A, 4, seed=2), "H2", LAPLACE)
    return changed(fit, geometry=replace(fit._state.geometry, orbits=model.orbits, loop_errors=()))


@pytest.mark.parametrize("shape", [(1 / 3, 1), (0.25, 4)])
def test_wdm_is_the_variance_of_a_wavelet_even_at_a_null(laplace_fit, spectrum, shape):
    found = laplace_fit.pixel_covariance("wdm", 120, window=("meyer", *shape), basis="AET")
    assert found.shape == (120, 721, 3, 3)
    assert found.dtype == float
    for m in (1, 2, 9, 86, 87, 88, 150, 173, 174, 260, 287):
        expected = covariance_of(wavelet(SIZE, 120, 7, m, *shape), spectrum)
        if m > 1 or shape[1] == 1:  # the wider window reaches below the band
            assert_close(found[7, m], expected, 5e-3)


@pytest.mark.parametrize("grid", ["wdm", "stft"])
def test_every_layer_is_positive_definite_and_exactly_hermitian(flying, grid):
    found = flying.pixel_covariance(grid, 720, times=slice(300, 330))
    np.linalg.cholesky(found)
    assert np.isfinite(found).all()
    assert np.array_equal(found, found.conj().swapaxes(-1, -2))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scale_to": "psd", "fft_mode": "onesided2X", "mfft": 45},
        {"scale_to": "magnitude", "fft_mode": "onesided2X"},
        {"fft_mode": "centered", "mfft": 37},
        {"fft_mode": "twosided"},
    ],
)
def test_a_short_time_fft_is_matched_in_shape_and_scale(series_fit, options):
    turning = np.exp(0.3j * np.arange(32)) if options.get("fft_mode") == "twosided" else 1
    transform = signal.ShortTimeFFT(signal.get_window("hamming", 32) * turning, 12, 1.0, **options)
    found = series_fit.pixel_covariance(transform)
    assert found.shape == (*transform.stft(np.zeros(SERIES)).T.shape, 2, 2)
    # The transform of each unit impulse, against the autocovariance.
    rows = np.array([transform.stft(x, p0=4, p1=5)[:, 0] for x in np.eye(96)]).T
    frequency = np.fft.rfftfreq(1024).clip(*series_fit.frequency_range)
    lags = np.fft.irfft(series_fit.spectrum(frequency), axis=0) / 2
    dense = lags[np.subtract.outer(np.arange(96), np.arange(96))]
    expected = np.einsum("ms,mt,stij->mij", rows, rows.conj(), dense)
    np.testing.assert_allclose(relative_to(found[5], expected) - np.eye(2), 0, atol=2e-3)


def test_stft_by_name_whitens_scipys_coefficients(two_days, laplace_fit):
    transform = signal.ShortTimeFFT(signal.get_window("hann", 720), 360, 1 / DT)
    coefficients = transform.stft(two_days.read().T, p0=0, p1=240).T
    found, kept = laplace_fit.pixel_covariance("stft", 240), ~laplace_fit.pixel_mask("stft", 240)
    assert np.array_equal(
        found, laplace_fit.pixel_covariance("stft", hop=360, window=transform.win)
    )
    assert kept[1:, 5:140].all()
    assert not kept[0].any()
    assert not kept[:, 145:].any()
    white = np.linalg.solve(np.linalg.cholesky(found), coefficients[..., None])[1:, 5:140, :, 0]
    power = np.mean(np.abs(white) ** 2, axis=0)
    assert np.abs(power - 1).max() < 4.5 * np.sqrt(1.06 / 239)  # half-overlapping Hann windows
    assert power.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_a_moving_null_is_averaged_over_the_pixels_time(flying):
    found = flying.pixel_covariance("wdm", 32, times=slice(16, 17), basis="AET")[0]
    step = 2 * SIZE // 32
    layer, u = 1 / (2 * step * DT), (np.arange(32) + 0.5) / 24 - 2 / 3
    arms = flying.orbits.at(2 * DAY)
    layers = np.round(1 / (arms[0] + arms[5]) / layer).astype(int) + np.arange(-2, 3)
    layers = np.append(layers, [4, 10, 400])
    offsets = np.arange(-15, 15.1, 0.5)
    in_time = (meyer(u) * np.cos(np.pi * offsets[:, None] * u)).sum(1) ** 2
    at = [
        flying.spectrum((layers[:, None] + u) * layer, t=2 * DAY + k * step * DT, basis="AET").real
        for k in offsets
    ]
    folded = np.einsum("u,tmuij->tmij", meyer(u) ** 2 / 24, at) * SIZE / DT
    assert_close(found[layers], np.tensordot(in_time / in_time.sum(), folded, 1), 0.02)
    assert np.abs(relative_to(found[layers], folded[30]) - np.eye(3)).max() > 0.5


@pytest.mark.slow
def test_slices_agree_with_the_whole(flying):
    grid = {"grid": "wdm", "n_times": 48, "layers": slice(850, 880)}
    whole, mask = flying.pixel_covariance(**grid), flying.pixel_mask(**grid)
    grid |= {"times": slice(20, 30, 3), "layers": slice(860, 870)}
    assert_close(flying.pixel_covariance(**grid), whole[20:30:3, 10:20], 1e-6)
    assert np.array_equal(flying.pixel_mask(**grid), mask[20:30:3, 10:20])


@dataclass(frozen=True)
class Stepping(Posterior):
    """White noise that swings slowly, and trebles at one time."""

    t: float = 0.0
    steps, n_channels, follows_time = (5000.5,), 2, True

    @staticmethod
    def level(t):
        return (2 + np.sin(t / 500)) * np.where(t > 5000.5, 3, 1)

    def during(self, epochs):
        return replace(self, t=epochs[0][0])

    def central_root(self, frequency):
        return np.sqrt(self.level(self.t)) * np.tile(np.eye(2) + 0j, (len(frequency), 1, 1))

    def spectra(self, frequency, draws):
        raise NotImplementedError


def test_a_step_is_no_wider_than_the_window(series_fit):
    (segment,) = series_fit._state.segments
    posterior = Stepping(segment.posterior.axis, segment.posterior.factors)
    fit = changed(series_fit, segments=(replace(segment, posterior=posterior),))
    found = fit.pixel_covariance("stft", hop=8, layers=slice(3, 4))[:, 0, 0, 0].real
    t = 8.0 * np.arange(len(found))
    clear = np.abs(t - 5000.5) > 8
    np.testing.assert_allclose(found[clear], 3 * Stepping.level(t[clear]), rtol=3e-3)


@pytest.mark.parametrize("grid", ["wdm", "stft"])
def test_a_narrow_line_puts_its_whole_power_where_a_sinusoid_would(series_fit, grid):
    frequency, power, width = 0.20371, 50.0, 1e-9
    edges = frequency + width * np.array([-0.5, 0.5])
    region = LineRegion(tuple(edges), tuple(edges))
    line = Line(region, edges, np.array([power / width]), np.ones(1), np.ones(1), np.eye(2))
    fit = changed(series_fit, lines=(line,))
    added = (fit.pixel_covariance(grid, 64) - series_fit.pixel_covariance(grid, 64))[9, 1:-1, 0, 0]
    if grid == "wdm":
        rows = np.array([wavelet(SERIES, 64, 32, m) for m in range(1, 128)])
    else:
        phasors = np.exp(-2j * np.pi * np.outer(np.arange(1, 128), np.arange(256)) / 256)
        rows = signal.get_window("hann", 256) * phasors
    phase = 2 * np.pi * frequency * np.arange(rows.shape[1])
    expected = power * (np.abs(rows @ np.cos(phase)) ** 2 + np.abs(rows @ np.sin(phase)) ** 2)
    np.testing.assert_allclose(added, expected, rtol=0.01, atol=1e-6 * expected.max())


def test_a_draw_is_the_one_that_draws_gives(laplace_fit):
    n = laplace_fit._state.n_draws
    frequency = (40 + (np.arange(32) + 0.5) / 24 - 2 / 3) / (2 * 720 * DT)
    drawn = laplace_fit.draws(frequency, n, units="fractional")[17].real
    expected = np.tensordot(meyer(frequency * 2 * 720 * DT - 40) ** 2 / 24, drawn, 1) * SIZE / 4
    found = laplace_fit.pixel_covariance("wdm", 120, draw=17, units="fractional")
    assert_close(found[0, 40], expected, 1e-3)


def test_a_gibbs_step_and_segments_have_pixels(two_days, laplace_fit):
    step = laplace_fit.refit(two_days, draws=1, seed=0)
    assert_close(step.pixel_covariance("wdm", 120, draw=0), step.pixel_covariance("wdm", 120), 1e-6)
    fit = lp.fit(two_days, "H2", LAPLACE, every="1d")
    found = fit.pixel_covariance("wdm", 120, layers=slice(40, 41))[:, 0]
    for n in (5, 45, 70, 110):
        expected = fit.spectrum(40 / (2 * 720 * DT), t=n * 720 * DT).real * SIZE / 4
        assert_close(found[n], expected, 2e-3)


@pytest.mark.slow
def test_a_budgets_components_sum_to_the_whole(two_days):
    fit = lp.fit(two_days, "budget", LAPLACE)
    parts = [
        fit.pixel_covariance("stft", 240, times=slice(1), component=name)
        for name in ("oms", "test_mass", "sky", "lines", None)
    ]
    assert_close(sum(parts[:-1]), parts[-1], 1e-5)
    assert np.all(parts[0][..., 0, 0].real < parts[-1][..., 0, 0].real)


def test_the_mask_follows_the_exact_leakage_of_a_gap(laplace_fit, spectrum):
    fit = changed(laplace_fit, cuts=(Cut(43_000, 44_000, "NaN"),))
    mask, present = fit.pixel_mask("wdm", 720), np.ones(SIZE)
    present[43_000:44_000] = 0

    def error(n, m):
        samples = wavelet(SIZE, 720, n, m)
        whole, cut = (covariance_of(samples * w, spectrum) for w in (1, present))
        return np.abs(np.linalg.eigvalsh(relative_to(cut, whole)) - 1).max()

    margins = {}
    for m in (2, 4, 10, 22, 29):
        first = 367 + np.argmin(mask[367:, m])
        margins[m] = first - 367
        assert not mask[first, m]
        assert 2e-4 < max(error(n, m) for n in range(first, first + 6)) < 0.01
    assert margins[2] > 2 * margins[22]  # T is quiet there
    assert margins[29] > 2 * margins[22]  # a null
    assert mask[[0, -1]].all()
    assert fit.pixel_mask("wdm", 720, basis="AE")[:, 2].sum() < mask[:, 2].sum()


def test_the_ends_reach_the_middle_of_the_record_in_quiet_layers(laplace_fit):
    middle = laplace_fit.pixel_mask("wdm", 24, layers=slice(300))[12]
    assert middle[:30].all()
    assert not middle[-1]


def test_a_glitch_spoils_its_wake_and_a_gap_does_not(laplace_fit):
    gap, glitch = (
        changed(laplace_fit, cuts=(Cut(4000, 5000, reason),)).pixel_mask("stft", hop=100)[:, 10]
        for reason in ("NaN", "glitch")
    )
    assert np.flatnonzero(gap[1:-1]).tolist() == list(range(39, 50))
    assert np.flatnonzero(glitch[1:-1]).tolist() == list(range(39, 60))


def test_a_stopband_is_masked_and_a_null_is_not(laplace_fit):
    frequency, excised = np.arange(721) / (2 * 720 * DT), laplace_fit.excised
    mask = laplace_fit.pixel_mask("wdm", 120, window=("meyer", 0.25, 4))[60]
    assert any(low < 1 / 16.6 < high for low, high in excised)
    assert not mask[(frequency > 1e-3) & (frequency < 0.099)].any()
    assert mask[(frequency < 1e-4) | (frequency > 0.1)].all()
    for low, high in ((0.012, 0.014), (0.026, 0.034)):
        others = [hole for hole in excised if hole[1] < low or hole[0] > high]
        fit = changed(laplace_fit, excised=tuple(sorted([*others, (low, high)])))
        added = fit.pixel_mask("wdm", 120, window=("meyer", 0.25, 4))[60] & ~mask
        assert added[(frequency > low) & (frequency < high)].all()
        assert not added[(frequency < low - 3e-4) | (frequency > high + 3e-4)].any()


def test_a_window_that_leaks_from_outside_the_band_spoils_the_quiet_layers(laplace_fit):
    hann, boxcar = (laplace_fit.pixel_mask("stft", 60, window=w)[30] for w in ("hann", "boxcar"))
    assert not hann[[20, 260, 346]].any()
    assert boxcar[[20, 346]].all()
    assert not boxcar[260]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"n_times": 1024}, "n_times = 900 or 960 or 1080 or 1200, or .* n_samples = 86016"),
        ({"n_times": 128}, "even length"),
        ({"grid": "stft", "n_times": 7}, "n_times = 5 or 6 or 8 or 9"),
        ({"n_times": None}, "Give n_times"),
        ({"grid": "stft", "hop": 9}, "one of them"),
        ({"grid": "morlet"}, "'wdm', 'stft'"),
        ({"window": "hann"}, "meyer"),
        ({"window": ("meyer", 0.7)}, "window's a"),
        ({"grid": "stft", "window": "square"}, "get_window"),
        ({"grid": "stft", "window": np.zeros(8)}, "not all zero"),
        ({"grid": signal.ShortTimeFFT(np.ones(8), 4, 1.0), "n_times": None}, "fs = 1 Hz"),
        ({"times": slice(500, 600)}, "120 times"),
        ({"layers": 3}, "721 layers"),
        ({"draw": 10**6}, "draw is"),
        ({"component": "sky"}, "only a budget"),
    ],
)
def test_a_bad_grid_gets_one_line(laplace_fit, arguments, cause):
    with refused(cause):
        laplace_fit.pixel_covariance(**{"n_times": 120} | arguments)


def test_a_huge_grid_is_refused_unmade_and_can_be_had_in_slices(laplace_fit):
    fit = changed(laplace_fit, observation=replace(laplace_fit._state.observation, n_samples=2**34))
    tracemalloc.start()
    with refused(r"would take 1,238.2 GB.*times=slice\(0, \d+\)"):
        fit.pixel_covariance("wdm", 2**24)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    assert fit.pixel_covariance("wdm", 2**24, times=slice(3)).shape == (3, 1025, 3, 3)


@pytest.mark.slow
def test_exports_have_each_consumers_layout_and_scale(laplace_fit, run):
    laplace_fit.save("fit.nc")
    flags = "--n-times", 120, "--times", "59:63", "--window", "meyer,0.25,4"
    assert (
        run("export", "fit.nc", "--format", "lisatools-wdm", *flags, "-o", "lisatools-wdm.npz")[0]
        == 0
    )
    for kind in ("wdm", "stft", "enchilada-wdm"):
        laplace_fit.export(f"{kind}.npz", kind, n_times=120, times=slice(59, 63))
    for kind in ("wdm", "stft"):
        with np.load(f"{kind}.npz") as file:
            np.testing.assert_array_equal(file["mask"], laplace_fit.pixel_mask(kind, 120)[59:63])
            assert_close(file["covariance"], laplace_fit.pixel_covariance(kind, 120)[59:63], 1e-6)
            np.testing.assert_array_equal(file["time"], 720 * DT * np.arange(59, 63))
    for kind, units in (("lisatools-wdm", "fractional"), ("enchilada-wdm", "Hz")):
        with np.load(f"{kind}.npz") as file:
            found = file["covariance"]
            assert found.shape == (3, 3, *file["mask"].shape) == (3, 3, 720, 4)
            assert (file["a"], file["d"], file["units"]) == (0.25, 4, units)
            half = laplace_fit.spectrum(file["frequency"][40], units=units).real / 2
            assert_close(found[:, :, 40, 0], half, 2e-3)
            assert found[0, 0, 0, 0] == found[0, 0, 0, 2] > 100 * found[0, 0, 0, 1]  # Nyquist
    for flags, cause in (([], "--n-times"), (["--n-times", 120, "--times", "x"], "no slice")):
        code, _, messages = run("export", "fit.nc", "--format", "wdm", "-o", "bad.npz", *flags)
        assert code
        assert cause in messages
