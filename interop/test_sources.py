"""The budget among binaries whose response comes from JaxGB, on Keplerian orbits."""

from dataclasses import replace

import jax
import numpy as np
from scipy import fft

import lisanoise_psd as lp
from lisanoise_psd.evaluation import metrics
from lisanoise_psd.simulation.sources import add_mergers

DAYS, N_BINARIES, WIDTH = 364, 3000, 256


def binaries(package, model, n_samples, rng):
    """Their transform. Two thirds lie in the Galaxy's bulge, and the rest anywhere."""
    duration = n_samples / model.fs
    orbits = package("lisaorbits").KeplerianOrbits()
    source = package("jaxgb.jaxgb").JaxGB(orbits, t_obs=duration, n=WIDTH)
    bulge = rng.random(N_BINARIES) < 2 / 3
    frequency = 2e-4 * 125 ** rng.beta(2, 2, N_BINARIES)
    parameters = np.column_stack(
        [
            frequency,
            2e-18 * (frequency / 1e-3) ** (11 / 3),
            np.full(N_BINARIES, 1e-22),
            np.where(bulge, rng.normal(4.65, 0.2, N_BINARIES), rng.uniform(0, 6.28, N_BINARIES)),
            np.where(
                bulge, rng.normal(-0.5, 0.1, N_BINARIES), np.arcsin(rng.uniform(-1, 1, N_BINARIES))
            ),
            rng.uniform(0, np.pi, N_BINARIES),
            np.arccos(rng.uniform(-1, 1, N_BINARIES)),
            rng.uniform(0, 2 * np.pi, N_BINARIES),
        ]
    )
    with jax.enable_x64(True):
        signals = np.stack(source.get_tdi(jax.numpy.array(parameters), tdi_generation=2), -1)
        first = np.asarray(source.get_kmin(parameters[:, 0]))
    weighted = np.linalg.solve(model.spectrum(frequency)[:, None], signals[..., None])[..., 0]
    snr = np.sqrt(4 / duration * np.sum(signals.conj() * weighted, (1, 2)).real)
    wanted = 1 / rng.uniform(1 / 700, 1 / 7, N_BINARIES)
    dft = np.zeros((n_samples // 2 + 1, 3), complex)
    np.add.at(dft, first[:, None] + np.arange(WIDTH), signals * (wanted / snr)[:, None, None])
    return dft * model.fs


def test_real_binaries_do_not_bend_the_links(package):
    model, rng = replace(lp.NoiseModel.preset("noise5a"), arms=8.339), np.random.default_rng(0)
    samples = lp.synthesise(model, DAYS, seed=0).read()
    samples += fft.irfft(binaries(package, model, len(samples), rng), len(samples), axis=0)
    add_mergers(samples, model, 4, rng)
    fit = lp.fit(lp.TDI(samples, 1 / model.fs, "Hz"), "budget", engine="laplace")

    f = np.geomspace(1e-4, 0.028, 300)
    truth, instrument = model.spectrum(f), fit.spectrum(f, component="instrument")
    error = metrics.whitened_error(instrument, truth)
    coverage = metrics.coverage(*fit.band(f, component="instrument"), truth)
    print(f"whitened error {error:.2%}, coverage {coverage:.2f}, {len(fit.lines)} lines")
    assert metrics.whitened_error(fit.spectrum(f), truth) > 1
    assert error <= 0.06 and coverage >= 0.8
