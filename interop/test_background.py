"""A background from lisagwresponse and PyTDI, and a Galaxy from SEGWO on lisaorbits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import lisanoise_psd as lp
from lisanoise_psd.mission.recent_change import _RATES

C, DAY, YEAR, LINKS = 299_792_458.0, 86_400.0, 31_557_600.0, [12, 23, 31, 13, 32, 21]
HUBBLE = 67.66e3 / 3.0857e22  # 1/s
MODEL = lp.NoiseModel(filters="continuous", arms=2.5e9 / C)
TO_AE = np.array([[-1, 0, 1] / np.sqrt(2), [1, -2, 1] / np.sqrt(6)])


def test_a_simulators_background_is_recovered(package, tmp_path):
    """Loud, so that its interval is a few per cent wide, and a wrong convention would show."""
    omega, dt, days, n_pixels, rng = 1e-10, 8.0, 14, 48, np.random.default_rng(0)
    path, t = str(tmp_path / "orbits.h5"), 1e4 + dt * np.arange(round(days * DAY / dt) + 400)
    package("lisaorbits").EqualArmlengthOrbits().write(path, dt=5e4, size=30, t0=0.0)

    def strain(fs, size):
        """Of one polarisation. Ω = (4π² f³ / 3H₀²) S, where S is the sum over the sky's pixels."""
        f = np.fft.rfftfreq(size, 1 / fs).clip(5e-5)
        psd = 3 * HUBBLE**2 * omega * (f / 3e-3) ** (2 / 3) / (4 * np.pi**2 * f**3)
        return np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) * np.sqrt(psd * fs / 2), size)

    sky = package("lisagwresponse").StochasticBackground(
        np.full(n_pixels, n_pixels**-0.5), strain, t[0], dt, len(t), optim=True, orbits=path
    )
    links = sky.compute_gw_response(t, LINKS).T
    etas = {f"eta_{link}": each for link, each in zip(LINKS, links, strict=True)}
    michelson, delays = package("pytdi.michelson"), {f"d_{k}": MODEL.arms[0] for k in LINKS}
    waves = [getattr(michelson, f"{name}2_ETA").build(delays, 1 / dt)(etas) for name in "XYZ"]
    noise = lp.synthesise(replace(MODEL, fs=1 / dt), days, seed=0).read(units="fractional")
    tdi = lp.TDI(noise + np.transpose(waves)[200:-200], dt, arms=MODEL.arms, units="fractional")
    found = lp.background(tdi, freedom=0.1, recipe=lp.Recipe(f_max=0.02))
    lower, upper = np.quantile(found.omega / omega, [0.05, 0.95])
    print(f"from {lower:.3f} to {upper:.3f} of the truth. {found.sentence}")
    assert lower < 1 < upper < lower + 0.15 and found.detected


@pytest.fixture(scope="module")
def swing(package):
    """Times, and the matrix of A and E at 1 mHz over its mean power, from a disc and a bulge."""
    rng, size, t = np.random.default_rng(0), 1000, np.linspace(0, YEAR, 49)
    radius, angle = rng.gamma(2, 2.5, size), rng.uniform(0, 2 * np.pi, size)  # kpc
    height = 0.2 * np.arctanh(rng.uniform(-1, 1, size))
    disc = np.array([radius * np.cos(angle), radius * np.sin(angle), height])
    places = np.hstack([disc, rng.normal(0, 0.8 / np.sqrt(2), (3, size // 3))])
    places[0] += 8.2
    places = places[:, np.linalg.norm(places, axis=0) > 2]  # the nearest are resolved
    coordinates = package("astropy.coordinates")
    seen = coordinates.SkyCoord(*places, frame="galactic", representation_type="cartesian").icrs
    orbits, f = package("lisaorbits").EqualArmlengthOrbits(), np.array([1e-3])
    michelson, response = package("pytdi.michelson"), package("segwo.response")
    ltts, channels = orbits.compute_ltt(t, LINKS), [getattr(michelson, f"{n}2_ETA") for n in "XYZ"]
    mixing = package("segwo.cov").construct_mixing_from_pytdi(
        f, [f"eta_{k}" for k in LINKS], channels, ltts
    )
    geometry = response.Geometry.lisa_like(orbits.compute_position(t, [1, 2, 3]), ltts)
    links = response.compute_strain2link(f, seen.dec.rad, seen.ra.rad, geometry)
    rows = np.einsum("cx,txl,tnlp->tcnp", TO_AE, mixing[:, 0], links[:, 0])
    matrix = np.einsum("tcnp,n,tdnp->tcd", rows, 1 / np.sum(places**2, 0), rows.conj()).real
    return t, matrix / matrix[:-1, [0, 1], [0, 1]].mean()


def test_a_disc_and_a_bulge_correlate_a_and_e_more_than_our_galaxy_does(swing):
    t, theirs = swing
    model = replace(MODEL, oms=1e-30, test_mass=1e-30, galaxy=1.0)
    ours = np.array([model.spectrum(1e-3, basis="AE", t=each).real for each in t])
    peaks = [np.abs(m[:, 0, 1] / np.sqrt(m[:, 0, 0] * m[:, 1, 1])).max() for m in (ours, theirs)]
    swings = [np.ptp(np.trace(m, 0, 1, 2)) / np.trace(m, 0, 1, 2).mean() for m in (ours, theirs)]
    print(f"ours and theirs: correlations {np.round(peaks, 2)}, swings {np.round(swings, 2)}")
    assert peaks[0] < 0.11 and 0.2 < peaks[1] < 0.4
    assert swings[0] == pytest.approx(swings[1], 0.2)


def test_they_change_at_the_rates_that_the_monitor_allows(swing):
    t, ((a, cross), (_, e)) = swing[0], swing[1].transpose(1, 2, 0)
    rates = np.gradient([a + e, a - e, 2 * cross], t, axis=1) / (a + e)
    np.testing.assert_allclose(np.abs(rates).max(1), _RATES[:3], rtol=0.1)


def test_such_a_galaxy_passes_for_no_background(swing):
    model, rng = replace(MODEL, fs=0.05), np.random.default_rng(0)
    noise = lp.synthesise(model, 182, seed=0).read()
    f, t = np.fft.rfftfreq(len(noise), 20.0).clip(5e-5), 20.0 * np.arange(len(noise))
    galaxy = replace(model, oms=1e-30, test_mass=1e-30, galaxy=1.0)
    grid = np.geomspace(5e-5, 0.025, 2000)
    gain = np.sqrt(np.interp(f, grid, galaxy.spectrum(grid, basis="AE")[:, 0, 0].real) / 40)
    steady = np.fft.irfft(np.fft.rfft(rng.standard_normal((2, len(t)))) * gain, len(t))
    roots = CubicSpline(swing[0], np.linalg.cholesky(swing[1]))(t)
    tdi = lp.TDI(noise + np.einsum("tcd,dt->tc", roots, steady) @ TO_AE, 20.0, arms=MODEL.arms)
    found = lp.background(tdi)
    print(found.sentence)
    assert found.log_bayes_factor < 0 and not found.doubts
