"""The sensitivity, the requirement and a signal's SNR, against independent calculations."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, UNEQUAL_ARMS, refused
from lisanoise_psd.comparisons import merit
from lisanoise_psd.instrument.analytic import mixing
from lisanoise_psd.instrument.sensitivity import scird_psd
from lisanoise_psd.tdi.conventions import XYZ_TO_AET

F = np.geomspace(1e-4, 0.1, 40)
C = 299_792_458.0
REQUIRED = lp.NoiseModel(
    oms=15e-12, test_mass=3e-15, test_mass_break=8e-3, arms=2.5e9 / C, filters="continuous"
)


def by_segwo(model, f):
    """From the spacecraft's places, on a HEALPix sky."""
    from pytdi import michelson
    from segwo import cov, response

    a, b, c = np.array(model.arms[:3]) * C
    x = (a**2 + c**2 - b**2) / (2 * a)
    places = np.array([[[0, 0, 0], [a, 0, 0], [x, np.sqrt(c**2 - x**2), 0]]])
    ltts, links = np.array([model.arms]), ["12", "23", "31", "13", "32", "21"]
    channels = [michelson.X2_ETA, michelson.Y2_ETA, michelson.Z2_ETA]
    to_tdi = cov.construct_mixing_from_pytdi(f, [f"eta_{k}" for k in links], channels, ltts)
    geometry = [ltts, places]
    if hasattr(response, "Geometry"):  # from version 2, whose first release reverses the links
        own = response.Geometry.lisa_like(places, ltts)
        geometry = [
            response.Geometry(
                links=own.links[:, :: 1 - 2 * own.receivers[0]], positions=places, ltts=ltts
            )
        ]
    signal = response.compute_isotropic_signal_cov(f, *geometry, nside=6, mixings=to_tdi)[0]
    noise = model.spectrum(f, units="fractional", builder="segwo")
    return 1 / np.einsum("fii->f", np.linalg.solve(noise, signal)).real


@pytest.mark.parametrize("model", [REQUIRED, replace(NOISE5A, arms=UNEQUAL_ARMS, oms_knee=0)])
def test_the_sensitivity_is_segwos(model):
    np.testing.assert_allclose(model.sensitivity(F), by_segwo(model, F), rtol=0.01)


def test_the_required_noise_follows_the_required_curve():
    """The formula lacks the readouts' knee, the test masses' break, T and the ripples."""
    plain = replace(REQUIRED, oms_knee=0, test_mass_break=None)
    low = F[F < 2e-3]
    np.testing.assert_allclose(plain.sensitivity(low), scird_psd(low), rtol=0.02)
    ratio = np.sqrt(REQUIRED.sensitivity(F) / scird_psd(F))
    assert ratio.min() > 0.65 and ratio[F < 0.05].max() < 1.2 and ratio.max() < 1.6


def test_the_forms_are_those_of_their_definitions():
    psd, hubble = NOISE5A.sensitivity(0.003), 2.1927e-18
    assert NOISE5A.sensitivity(0.003, form="characteristic") == pytest.approx((0.003 * psd) ** 0.5)
    omega = NOISE5A.sensitivity(0.003, form="omega")
    assert omega / (2 * np.pi**2 * 0.003**3 * psd / (3 * hubble**2)) == pytest.approx(1, 1e-3)
    with refused("form"):
        NOISE5A.sensitivity(F, form="asd")


def test_the_generation_does_not_matter():
    np.testing.assert_allclose(
        replace(NOISE5A, generation=1.5).sensitivity(F), NOISE5A.sensitivity(F), rtol=1e-6
    )


def test_a_fits_band_holds_the_true_curve_and_its_export_has_that_curve(week_fit, tmp_path):
    lower, upper = week_fit.sensitivity_band(F, 0.99)
    true = NOISE5A.sensitivity(F)
    assert np.mean((lower < true) & (true < upper)) > 0.9 and np.median(upper / lower) < 1.15
    week_fit.export(tmp_path / "a.h5", "mojito")
    found = lp.load_noise(tmp_path / "a.h5").sensitivity(F)
    known = np.isfinite(found)
    assert known.sum() > 36
    np.testing.assert_allclose(found[known], week_fit.sensitivity(F)[known], rtol=0.01)


def test_a_single_michelson_has_twice_the_curve(tmp_path, caplog):
    f = np.geomspace(1e-4, 0.1, 1000)
    powers = np.einsum("fii->fi", REQUIRED.spectrum(f)).real
    np.savetxt(tmp_path / "a.txt", np.column_stack([f, powers]), header="f X Y Z")
    with caplog.at_level(logging.WARNING):
        found = lp.load_noise(tmp_path / "a.txt").sensitivity(2e-4)
    assert found / REQUIRED.sensitivity(2e-4) == pytest.approx(2, 0.02) and "X alone" in caplog.text


@pytest.mark.slow
def test_the_requirement_names_the_link_that_breaks_it(caplog):
    model = replace(REQUIRED, oms=(1.8e-11, *[1e-11] * 5), test_mass=2e-15, galaxy=1.0)
    tdi = lp.synthesise(model, 4, seed=0)
    table = lp.fit(tdi, lp.Budget(baseline=REQUIRED, freedom=0.0), LAPLACE).requirement()
    at = table[(table.f_min < 0.02) & (table.f_max > 0.02)].set_index("of")
    assert at.margin["oms_12"] == pytest.approx(15 / 18, 0.03) and at.probability["oms_12"] == 0
    assert at.margin["oms_23"] == pytest.approx(1.5, 0.04) and at.probability["oms_23"] == 1
    # The Galaxy is above the requirement here, but is no fault of the instrument's.
    curve = table[(table.of == "sensitivity") & (table.f_min < 2e-3) & (table.f_max > 2e-3)]
    assert model.sensitivity(1.5e-3) > scird_psd(np.array([1.5e-3])) and curve.margin.item() > 1
    # With open shapes, so few days cannot tell that.
    unsure = lp.fit(tdi, "budget", LAPLACE)
    caplog.clear()
    unsure.requirement()
    assert "far outside its intervals" in caplog.text


def test_the_reference_sources_have_the_snrs_of_their_strains():
    f = np.geomspace(1e-4, 0.1, 2000)
    found = merit.source_snrs(scird_psd(f)[None], f, (1e-4, 0.1))
    newton, sun, parsec, years = 6.6743e-11, 1.98841e30, 3.0857e16, 4 * 31_557_600
    chirp = newton * sun / 4**0.6 / C**3
    strain = 4 * chirp ** (5 / 3) * (np.pi * 1e-3) ** (2 / 3) * C / (1e3 * parsec)
    squared = 4 / 5 * strain**2 * years / scird_psd(np.array([1e-3]))
    np.testing.assert_allclose(found["white dwarfs at 1 mHz"], np.sqrt(squared), 1e-3)

    def rate(x):
        """Of ρ² with frequency: that of a steady binary, over the time spent there."""
        mass = 4e6 * chirp
        strain = 4 * mass ** (5 / 3) * (np.pi * x) ** (2 / 3) * C / (26e9 * parsec)
        sweep = 96 / 5 * np.pi ** (8 / 3) * mass ** (5 / 3) * x ** (11 / 3)
        return 4 / 5 * strain**2 / sweep / scird_psd(np.array([x]))[0]

    squared = integrate.quad(rate, 1e-4, 4397 / 4e6)[0]
    np.testing.assert_allclose(found["inspiral of 10⁶ Suns at z = 3"], np.sqrt(squared), 2e-3)


def binary(f, n, arms=NOISE5A.arms, phase=0.0):
    """A steady wave in Hz that does not end on a whole cycle, and its complex amplitudes."""
    amplitudes = (
        1e-7 * mixing(np.array([f]), arms, 2, 14)[0, :, -2:] @ [1, 0.5j] * np.exp(1j * phase)
    )
    return (np.exp(2j * np.pi * f * 2.0 * np.arange(n))[:, None] * amplitudes).real, amplitudes


@pytest.mark.parametrize("f", [7.03e-4, 5.0031e-3, 0.025001, 0.0713])
def test_a_steady_binary_has_the_snr_of_its_formula_under_each_draw(week, week_fit, f):
    samples, amplitudes = binary(f, len(week))
    weighed = np.linalg.solve(week_fit.draws(f, 400), amplitudes) @ amplitudes.conj()
    np.testing.assert_allclose(week_fit.snr(samples), np.sqrt(weighed.real * week.duration), 0.005)


def test_a_burst_has_the_snr_of_its_transform_in_any_basis_and_units(week, week_fit):
    f = np.fft.rfftfreq(len(week), 2.0)[1:]
    wave = f**-0.5 * np.exp(-((f / 0.02) ** 2) - (3e-4 / f) ** 2 - 2j * np.pi * f * 3e5)
    dft = 1e-4 * mixing(f, NOISE5A.arms, 2, 14)[..., -2] * wave[:, None]
    samples = np.fft.irfft(np.pad(dft, ((1, 0), (0, 0))), len(week), 0) / 2.0
    band = (f >= 1e-4) & (f <= 0.1)
    weighed = np.linalg.solve(week_fit.spectrum(f[band]), dft[band, :, None])[..., 0]
    expected = np.sqrt(4 * f[0] * np.vdot(dft[band], weighed).real)
    found = week_fit.snr(samples)
    assert np.median(found) == pytest.approx(expected, 0.005)
    other = week_fit.snr(samples @ XYZ_TO_AET.T / 2.816e14, basis="AET", units="fractional")
    np.testing.assert_allclose(other, found, 1e-6)
    assert 0.9 < np.median(week_fit.snr(samples @ XYZ_TO_AET[:2].T, basis="AE") / found) < 1


@pytest.mark.slow
def test_a_signal_counts_by_the_noise_of_its_own_time():
    samples = lp.synthesise(NOISE5A, 4, seed=2).read()
    samples[len(samples) // 2 :] *= 2
    fit = lp.fit(lp.TDI(samples, 2.0, "Hz"), "H2", LAPLACE, evolving=True, steps=["+2d"])
    wave, amplitudes = binary(0.0101, len(samples))
    steady = np.vdot(amplitudes, np.linalg.solve(NOISE5A.spectrum(0.0101), amplitudes)).real
    assert np.median(fit.snr(wave)) == pytest.approx(np.sqrt(steady * 172_800 * 1.25), 0.03)
    assert fit.sensitivity(0.01, t=3e5) / fit.sensitivity(0.01, t=1e5) == pytest.approx(4, 0.1)
    with refused("runs from t = 0 to 691200"):
        fit.snr(np.tile(wave, (2, 1)))


@pytest.mark.slow
def test_a_signal_that_cannot_be_weighed_is_refused_or_flagged(two_days, laplace_fit, caplog):
    wave = binary(0.001, len(two_days))[0]
    for signal, words in [
        (np.zeros_like(wave), "is zero"),
        (binary(0.15, len(wave))[0], "outside the band"),
        (np.where(np.arange(len(wave))[:, None] == 9, np.nan, wave), "has gaps"),
        (wave[:, :1], "1 column"),
        (lp.TDI(wave, 2.0, "Hz", generation=1.5), "TDI 1.5"),
    ]:
        with refused(words):
            laplace_fit.snr(signal)
    with caplog.at_level(logging.WARNING):
        caplog.clear()
        laplace_fit.snr(wave)
        assert not caplog.text
        laplace_fit.snr(wave / 2.816e14)
        assert "units=" in caplog.text
        laplace_fit.snr(binary(0.001, len(wave), UNEQUAL_ARMS)[0])
        assert "other arms" in caplog.text


def test_error_factors_are_those_of_estimates_in_simulated_noise():
    """Matched filters for a diagonal estimate that is too quiet, in draws of the true noise."""
    size, assumed = 2**14, lp.NoiseModel()
    taper = np.hanning(size)[:, None]
    slopes = {
        "low": binary(0.002, size)[0] * taper,
        "high": binary(0.02, size)[0] * taper,
        "both": (binary(0.002, size, phase=0.5)[0] + binary(0.02, size, phase=0.5)[0]) * taper,
    }
    records = {name: lp.TDI(each, 2.0, "Hz") for name, each in slopes.items()}
    table = lp.difference(NOISE5A, assumed).error_factors(records)

    f = np.fft.rfftfreq(size, 2.0)
    band = (f > 1e-3) & (f < 0.025)
    dfts = np.fft.rfft(list(slopes.values()), axis=1)[:, band] * 2.0
    filters = 4 * f[1] * np.linalg.solve(assumed.spectrum(f[band]), dfts[..., None])[..., 0]
    stated = np.linalg.inv(np.einsum("afi,bfi->ab", filters.conj(), dfts).real)
    white = np.random.default_rng(0).normal(size=(2000, band.sum(), 3, 2)) @ [1, 1j]
    root = np.linalg.cholesky(NOISE5A.spectrum(f[band]) / (4 * f[1]))
    errors = np.einsum("afi,fij,nfj->na", filters.conj(), root, white, optimize=True).real @ stated
    np.testing.assert_allclose(table.stated_error, np.sqrt(stated.diagonal()), 0.01)
    np.testing.assert_allclose(table.factor, errors.std(0) / np.sqrt(stated.diagonal()), 0.05)
    assert table.factor.min() > 1.2
    with refused("combination of the others"):
        lp.difference(NOISE5A, assumed).error_factors(records | {"again": records["low"]})


def test_a_signal_that_was_in_the_data_is_not_its_own_noise(two_days, laplace_fit, caplog):
    wave = 5 * binary(0.005003, len(two_days))[0]
    fit = lp.fit(lp.TDI(two_days.read() + wave, 2.0, "Hz"), "H2", LAPLACE)
    assert len(fit.lines) == 1
    assert np.median(fit.snr(wave)) == pytest.approx(np.median(laplace_fit.snr(wave)), 0.05)
    assert "lies on the fit's lines" in caplog.text


def test_a_fit_of_a_and_e_takes_a_signal_of_either_width(two_days):
    fit = lp.fit(lp.TDI(two_days.read(basis="AE"), 2.0, "Hz", basis="AE"), "H2", LAPLACE)
    wave = binary(0.005, len(two_days))[0]
    np.testing.assert_allclose(fit.snr(wave), fit.snr(wave @ XYZ_TO_AET[:2].T))
