"""The sensitivity against SEGWO 2 and lisagwresponse, and SNRs against LISA Analysis Tools."""

import subprocess
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import jax
import numpy as np
import pytest

import lisanoise_psd as lp

C, DAYS, LINKS = 299_792_458.0, 91, [12, 23, 31, 13, 32, 21]
REQUIRED = lp.NoiseModel(oms=15e-12, test_mass=3e-15, test_mass_break=8e-3, filters="continuous")
MODEL = replace(REQUIRED, arms=2.5e9 / C)


@pytest.fixture(scope="module")
def fit():
    return lp.fit(lp.synthesise(MODEL, 28, seed=0), engine="laplace")


@pytest.mark.parametrize("t", [0.0, 1e7])
def test_the_required_noise_has_segwos_sensitivity_on_real_orbits(package, t):
    michelson = package("pytdi.michelson")
    cov, response, sensitivity = (package(f"segwo.{n}") for n in ("cov", "response", "sensitivity"))
    orbits, f = package("lisaorbits").KeplerianOrbits(), np.geomspace(1e-4, 1, 120)
    ltts, places = orbits.compute_ltt([t], LINKS), orbits.compute_position([t], [1, 2, 3])
    channels = [michelson.X2_ETA, michelson.Y2_ETA, michelson.Z2_ETA]
    mixing = cov.construct_mixing_from_pytdi(f, [f"eta_{k}" for k in LINKS], channels, ltts)
    geometry = response.Geometry.lisa_like(places, (ltts + ltts[:, ::-1]) / 2)  # at rest
    if geometry.receivers[0] != 0:  # 2.0.0 has link 12 received at spacecraft 2, unlike PyTDI
        geometry = response.Geometry(
            links=geometry.links[:, ::-1], positions=places, ltts=geometry.ltts
        )
    signal = response.compute_isotropic_signal_cov(f, geometry, nside=24, mixings=mixing)[0]
    model = replace(REQUIRED, arms=ltts[0])
    noise = model.spectrum(f, units="fractional", builder="segwo")
    ratio = model.sensitivity(f) / sensitivity.compute_sensitivity_from_eigenvalues(noise, signal)
    print(f"within {np.abs(ratio - 1).max():.2%}")
    np.testing.assert_allclose(ratio, 1, atol=0.01)


@pytest.mark.parametrize("frequency", [0.01, 0.05, 0.07])
def test_simulated_binaries_have_the_curves_snr_on_average(package, frequency, tmp_path):
    """By lisagwresponse and PyTDI. Links that ran the other way would be 20% off at 50 mHz."""
    path, t = str(tmp_path / "orbits.h5"), 1e4 + np.arange(2000) / 2
    package("lisaorbits").EqualArmlengthOrbits().write(path, dt=1e3, size=30, t0=0.0)
    heights, weights = np.polynomial.legendre.leggauss(8)
    inverse, squared = np.linalg.inv(MODEL.spectrum(frequency, units="fractional")), 0.0
    michelson = package("pytdi.michelson")
    delays = {f"d_{link}": MODEL.arms[0] for link in LINKS}
    channels = [getattr(michelson, f"{name}2_ETA").build(delays, 2.0) for name in "XYZ"]
    for (height, weight), ra in product(
        zip(heights, weights, strict=True), np.arange(16) * np.pi / 8
    ):
        # Face on, each polarisation has twice the amplitude A.
        source = package("lisagwresponse").GalacticBinary(
            A=0.5e-21, f=frequency, ra=ra, dec=np.arcsin(height), orbits=path
        )
        links = source.compute_gw_response(t, LINKS).T
        etas = {f"eta_{link}": each for link, each in zip(LINKS, links, strict=True)}
        xyz = np.array([channel(etas) for channel in channels])[:, 400:1600]
        amplitudes = 2 * xyz @ np.exp(-2j * np.pi * frequency * t[400:1600]) / 1200
        squared += weight / 32 * np.vdot(amplitudes, inverse @ amplitudes).real
    ratio = squared * MODEL.sensitivity(frequency) / 2e-42
    print(f"simulated over ours: {ratio:.4f}")
    assert ratio == pytest.approx(1, 0.01)


@pytest.mark.parametrize("frequency", [1e-3, 4e-3, 0.015])
def test_a_binary_has_the_snr_of_lisa_analysis_tools(package, fit, frequency, caplog):
    duration, size = DAYS * 86_400.0, DAYS * 43_200
    orbits = package("lisaorbits").EqualArmlengthOrbits()
    source = package("jaxgb.jaxgb").JaxGB(orbits, t_obs=duration, n=256)
    parameters = np.array([[frequency, 1e-17, 1e-22, 4.6, -0.4, 0.7, 1.0, 0.3]])
    with jax.enable_x64(True):
        narrow = np.array(source.get_tdi(jax.numpy.array(parameters), tdi_generation=2))[:, 0]
        index = int(source.get_kmin(parameters[:, 0])[0]) + np.arange(256)
    dft = np.zeros((size // 2 + 1, 3), complex)
    dft[index] = narrow.T
    found = fit.snr(np.fft.irfft(dft, size, 0) / 2.0, units="fractional")

    # LISA Analysis Tools takes only a real matrix, which that of equal links is.
    f = index / duration
    matrices = {
        "fit": fit.spectrum(f, units="fractional"),
        "true": MODEL.spectrum(f, units="fractional"),
    }
    theirs = {}
    for name, matrix in matrices.items():
        noise = package("lisatools.sensitivity").SensitivityMatrix(
            f, np.moveaxis(matrix.real, 0, -1)
        )
        theirs[name] = package("lisatools.diagnostic").snr(list(narrow), f_arr=f, psd=noise)
    print(f"ours {np.quantile(found, [0.05, 0.5, 0.95])}, theirs {theirs}")
    assert np.median(found) == pytest.approx(theirs["fit"], rel=0.01)
    assert 0.005 < np.mean(found < theirs["true"]) < 0.995 and "other arms" not in caplog.text


def test_the_gallerys_file_is_what_mojito_writes(tmp_path):
    script = Path(__file__).with_name("write_mojito_noise.py")
    subprocess.run([sys.executable, script, tmp_path / "a.h5"], check=True)
    kept = script.parents[1] / "examples" / "mojito_noise.h5"
    assert lp.difference(kept, tmp_path / "a.h5").table.change.abs().max() < 1e-6
