"""The glitches here are made in the time domain, from the definition of TDI 2."""

from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import DAY, LAPLACE, LASER, NOISE5A, refused
from lisanoise_psd.instrument.pulses import ORIGINS, Glitch
from lisanoise_psd.results.glitch_excess import excess_sentence
from lisanoise_psd.simulation.pathfinder import read_catalogue
from lisanoise_psd.simulation.schedule import Kick, add_kick, expected_schedule
from lisanoise_psd.simulation.sources import add_mergers

MODEL, ARM, DT = replace(NOISE5A, fs=0.25), 8.3, 4.0
TIME = DT * np.arange(43_200)
INJECTED = [
    (20_000.0, "test_mass_12", 30.0, 2e-11),
    (50_000.0, "oms_31", 20.0, -4e-8),
    (80_000.0, "test_mass_21", 400.0, -3e-10),
    (110_000.0, "oms_23", 300.0, 5e-6),
]


def glitch(onset, origin, decay, size):
    kind, _, (i, j) = origin.rpartition("_")

    def doppler(t):
        x = np.maximum(t - onset, 0) / decay
        shape = x * np.exp(-x) / decay if kind == "oms" else 1 - (1 + x) * np.exp(-x)
        return size * LASER / 299_792_458 * shape

    def eta(link, t):
        far = doppler(t - ARM) * (link == j + i and kind != "oms")
        return doppler(t) * (link == i + j) + far

    def michelson(a, b, c):
        def trip(far, t):
            return eta(a + far, t) + eta(far + a, t - ARM)

        delays = zip((0, 2, 4, 6), (1, -1, -1, 1), strict=True)
        return sum(s * (trip(c, TIME - n * ARM) - trip(b, TIME - n * ARM)) for n, s in delays)

    return np.column_stack([michelson(*order) for order in ("123", "231", "312")])


@pytest.fixture(scope="module")
def noise():
    return lp.synthesise(MODEL, 2, seed=5).read()


@pytest.fixture(scope="module")
def samples(noise):
    return noise + sum(glitch(*each) for each in INJECTED)


@pytest.fixture(scope="module")
def fit(samples):
    return lp.fit(lp.TDI(samples, DT, arms=ARM, t0=1e6), "H0", LAPLACE)


def assert_injected(table, t0=0.0):
    time, origin, decay, size = zip(*INJECTED, strict=True)
    assert tuple(table.origin) == origin and table.cut.all() and (table.probability > 0.99).all()
    assert list(table.unit) == ["m/s", "m"] * 2
    np.testing.assert_allclose(table.time - t0, time, atol=10)
    np.testing.assert_allclose(table[["duration", "size"]].T, [decay, size], rtol=0.08)


def test_each_glitch_gets_its_link_time_and_size(fit):
    assert_injected(fit.glitches, 1e6)
    np.testing.assert_allclose(fit.glitches.filter(like="p_").sum(axis=1), 1)
    first = fit.snr(glitch(*INJECTED[0])).mean()
    assert fit.glitches.snr[0] == pytest.approx(first, rel=0.1)


def test_they_are_saved_and_kept_by_a_refit(fit, samples, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert lp.load_fit(tmp_path / "fit.nc").glitches.equals(fit.glitches)
    assert fit.refit(samples).glitches.equals(fit.glitches)


@pytest.mark.slow
def test_a_store_keeps_them_in_any_units(samples, tmp_path):
    days = [
        lp.TDI(samples[21_600 * d :][:21_600] / LASER, DT, "fractional", t0=DAY * d, arms=ARM)
        for d in (1, 0)
    ]
    lp.prepare(days[0]).append(days[1]).save(tmp_path / "store.nc")
    table = lp.fit(lp.load_prepared(tmp_path / "store.nc"), "H0", engine="laplace").glitches
    assert_injected(table)


@pytest.mark.slow
def test_a_merger_comes_from_no_link(noise):
    samples = noise.copy()
    ((time, _),) = add_mergers(samples, MODEL, 1, np.random.default_rng(2))
    table = lp.fit(lp.TDI(samples, DT, arms=ARM), "H0", LAPLACE).glitches
    loudest = table.loc[table.snr.idxmax()]
    assert (
        loudest.origin == "none" and np.isnan(loudest["size"]) and abs(loudest.time - time) < 3000
    )


@pytest.mark.slow
def test_the_matched_filter_finds_what_is_not_cut_and_noise_has_none(noise):
    assert lp.fit(lp.TDI(noise, DT, arms=ARM), "H0", LAPLACE).glitches.empty
    noise = lp.synthesise(MODEL, 8, seed=5).read()
    onsets = np.arange(40_000, 650_000, 20_000.0)
    kicks = np.zeros_like(noise)
    for t in onsets:  # each of SNR 6.5
        add_kick(kicks, MODEL, Kick(t, ORIGINS.index("test_mass_31"), 10.0, 4.5e-13))
    fit = lp.fit(lp.TDI(noise + kicks, DT, arms=ARM), "H0", LAPLACE)
    table = fit.glitches
    assert (~table.cut).sum() >= 3 and np.abs(table.time.values[:, None] - onsets).min(
        1
    ).max() < 300
    assert (table.p_test_mass_31 + table.p_test_mass_13).median() > 0.9
    row = fit.glitch_excess.iloc[2]
    assert 0 < row.lower < row.excess < row.upper and row.f_min == pytest.approx(1e-3)


def test_the_excess_of_a_known_list_is_its_energy_over_the_noises(fit):
    seen = replace(fit._state.observation, n_used=10 * len(TIME))

    def with_kicks(n):
        kick = Glitch(0.0, 10.0, 1e-11, 56.0, False, tuple(np.eye(13)[6]))
        return lp.Fit(replace(fit._state, glitches=(kick,) * n, observation=seen))

    wave = glitch(9e4, "test_mass_12", 10.0, 1e-12)
    wave *= 56 / fit.snr(wave).mean()
    f = np.fft.rfftfreq(len(wave), DT)
    power = np.abs(DT * np.fft.rfft(lp.TDI(wave, DT).read(basis="AE"), axis=0)) ** 2
    inside = (f > 1e-3) & (f < 10**-2.5)
    whole = np.trace(fit.spectrum(f[inside], basis="AE"), axis1=1, axis2=2).real
    share = 2 * power[inside].sum(1) / whole / (DT * seen.n_used)
    expected = np.average(share, weights=1 / f[inside])
    assert with_kicks(1).glitch_excess.excess[2] == pytest.approx(expected, rel=0.05)
    assert "too faint to cut" in excess_sentence(with_kicks(3)._state)
    assert with_kicks(0).glitch_excess.empty and not excess_sentence(with_kicks(0)._state)


def test_a_cut_that_was_not_measured_has_an_unknown_origin(fit):
    table = lp.Fit(replace(fit._state, glitches=())).glitches
    assert set(table.origin) == {"unknown"} and list(table.time) == list(fit.cuts.start)


@pytest.mark.parametrize("each", INJECTED[2:])
def test_a_simulated_kick_is_that_of_the_time_domain(each):
    (onset, origin, decay, size), found = each, np.zeros((len(TIME), 3))
    for start in (0, 21_600):
        add_kick(
            found[start:][:21_600], MODEL, Kick(onset, ORIGINS.index(origin), decay, size), start
        )
    found, expected = (np.fft.rfft(x, axis=0)[20:400] for x in (found, glitch(*each)))
    np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())


def test_a_catalogue_is_drawn_from_at_its_rate(tmp_path):
    path = tmp_path / "kicks.txt"
    path.write_text("# Beta [s]  Amplitude [m/s2]  SNR\n0.5 2e-13 7.7\n120 -4e-12 30\n")
    catalogue = read_catalogue(path)
    kicks = expected_schedule(MODEL, 21_600 * 100, 0, catalogue=catalogue).kicks
    assert len(kicks) == pytest.approx(430, abs=60) and {k.link for k in kicks} == {*range(6, 12)}
    assert {(k.decay, k.size) for k in kicks} == {
        (0.5, 2e-13),
        (0.5, -2e-13),
        (120, 4e-12),
        (120, -4e-12),
    }
    path.write_text("2e-13 0.5\n4e-12 120\n")
    with refused("glitch 1 has 2e-13 and 0.5"):
        read_catalogue(path)


@pytest.mark.slow
def test_a_spike_in_one_channel_comes_from_no_link(noise):
    spiked = noise.copy()
    for index in range(6):
        spiked[5000 + 6000 * index, index % 3] += 0.03 * noise.std()
    table = lp.fit(lp.TDI(spiked, DT, arms=ARM), "H0", LAPLACE).glitches
    assert list(table.origin) == ["none"] * 6 and table["size"].isna().all()
    np.testing.assert_allclose(table.time, DT * (5000 + 6000 * np.arange(6)), atol=2000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gap", "f_min"), [((50_300, 50_500), None), ((49_500, 49_700), None), (None, 0.03)]
)
def test_a_glitch_that_is_seen_in_part_gets_no_size(noise, gap, f_min):
    samples = noise + glitch(50_000.0, "oms_31", 20.0, 4e-8)
    tdi = lp.TDI(samples, DT, arms=ARM, gaps=[gap] if gap else [])
    table = lp.fit(tdi, "H0", replace(LAPLACE, f_min=f_min)).glitches
    assert len(table) and table["size"].isna().all()


def test_a_cut_lasts_until_the_glitch_has_died_away(fit):
    onset, _, decay, _ = INJECTED[3]
    x = (fit.cuts.stop.iloc[-1] - 1e6 - onset) / decay
    assert fit.glitches.snr[3] * x * np.exp(-x) < 1
