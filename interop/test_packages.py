"""The real packages write what we read, and read what we write. Run by `make interop`."""

from dataclasses import replace
from types import SimpleNamespace

import lisaorbits
import MojitoProcessor
import numpy as np
import pytest
from enchilada import Residuals
from lisatools.diagnostic import inner_product
from lisatools.sensitivity import SensitivityMatrix
from mojito import MojitoL1File, writer
from mojito.sampling import UniformTimeSampling

import lisanoise_psd as lp

LINKS = ("12", "23", "31", "13", "32", "21")
LASER, T0, DAYS = 2.8e14, 9e7, 4
KEPLERIAN = lp.Orbits.keplerian(DAYS)
MODEL = replace(lp.NoiseModel.preset("noise5a"), fs=0.4, orbits=KEPLERIAN, laser_frequency=LASER)
F = np.geomspace(1e-3, 0.025, 30)


@pytest.fixture(scope="module")
def tdi():
    return lp.synthesise(MODEL, DAYS)


@pytest.fixture(scope="module")
def mojito_file(tdi, tmp_path_factory):
    path = tmp_path_factory.mktemp("mojito") / "l1.h5"
    xyz = dict(zip(("x2", "y2", "z2"), tdi.read().T, strict=True))
    ltts = KEPLERIAN.at(100.0 * np.arange(DAYS * 864 + 1)).T
    with MojitoL1File(path, "w") as file:
        writer.write_attrs(file, pipeline_name="test", laser_frequency=LASER, lolipops_version="1")
        writer.create_tdis(
            file, UniformTimeSampling(t0=T0, dt=2.5, size=len(tdi)), data=SimpleNamespace(**xyz)
        )
        sampling = UniformTimeSampling(t0=T0, dt=100.0, size=ltts.shape[1])
        named = {f"ltt_{link}": values for link, values in zip(LINKS, ltts, strict=True)}
        writer.create_ltts(file, sampling, data=SimpleNamespace(**named))
    return path


@pytest.fixture(scope="module")
def fit(mojito_file):
    return lp.fit(lp.load_tdi(mojito_file), engine="laplace")


def test_we_read_what_mojito_writes(tdi, mojito_file):
    found = lp.load_tdi(mojito_file)
    np.testing.assert_array_equal(found.read(), tdi.read())
    assert (found.t0, found.dt, found.units, found.laser_frequency) == (T0, 2.5, "Hz", LASER)
    np.testing.assert_allclose(found.orbits.at(T0 + 1e5), KEPLERIAN.at(1e5), rtol=1e-9)


def test_mojito_reads_our_export(fit, tmp_path):
    fit.export(tmp_path / "noise.h5", "mojito")
    with MojitoL1File(tmp_path / "noise.h5") as file:
        noise = file.noise_estimates
        f, t = noise.freq_sampling.f(), noise.time_sampling.t()
        assert (len(t), file.laser_frequency) == (DAYS, LASER)
        np.testing.assert_allclose(noise.xyz[:][-1], fit.spectrum(f, t=t[-1]), rtol=1e-7)
        np.testing.assert_allclose(noise.aet[:][0], fit.spectrum(f, basis="AET", t=t[0]), rtol=1e-7)


def test_mojito_reads_our_simulation(tmp_path):
    from lisanoise_psd.simulation.files import simulate_file

    simulate_file(tmp_path / "a.h5", MODEL, 1, seed=0, fast=True)
    with MojitoL1File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal(file.tdis.y2[:], lp.load_tdi(tmp_path / "a.h5").read()[:, 1])
        np.testing.assert_allclose(
            file.ltts.ltt_31[:], KEPLERIAN.at(file.ltts.time_sampling.t())[:, 2]
        )


@pytest.mark.parametrize(
    "window", [{}, {"window": "tukey"}, {"window": "planck"}, {"window": "hann"}]
)
def test_we_read_what_mojito_processor_writes(tdi, fit, tmp_path, window):
    times = T0 + 2.5 * np.arange(len(tdi))
    data = {
        "tdis": dict(zip("XYZ", tdi.read().T, strict=True)),
        "fs": 0.4,
        "t_tdi": times,
        "metadata": {"laser_frequency": LASER},
        "ltts": dict(zip(LINKS, KEPLERIAN.at(times - T0).T, strict=True)),
        "ltt_times": times,
    }
    settings = {
        "filter_kwargs": {"highpass_cutoff": 5e-6},
        "trim_kwargs": {"fraction": 0.02},
        "truncate_kwargs": {"days": 1.9},
        "window_kwargs": window,
    }
    segments = MojitoProcessor.process_pipeline(data, **settings)
    MojitoProcessor.write(tmp_path / "a.h5", segments, data, **settings)
    found = lp.fit(lp.load_tdi(tmp_path / "a.h5"), engine="laplace")
    assert (found.units, found.provenance["arms_source"]) == ("fractional", "given")
    ratio = found.spectrum(F, units="Hz")[:, 0, 0] / fit.spectrum(F)[:, 0, 0]
    np.testing.assert_allclose(ratio, 1, atol=0.05)


def test_our_keplerian_orbits_and_our_reader_agree_with_lisaorbits(tmp_path):
    orbits, times = lisaorbits.KeplerianOrbits(), np.linspace(0, 3e7, 7)
    orbits.write(str(tmp_path / "orbits.h5"), dt=1e5, size=320, t0=-1e5)
    expected = orbits.compute_ltt(times, [int(link) for link in LINKS])
    np.testing.assert_allclose(
        lp.Orbits.from_file(tmp_path / "orbits.h5").at(times), expected, atol=1e-7
    )
    np.testing.assert_allclose(lp.Orbits.keplerian(365).at(times), expected, atol=2e-4)


def test_lisa_analysis_tools_gives_the_expected_inner_product(fit, tmp_path):
    f = np.linspace(1e-3, 0.025, 4000)
    fit.export(tmp_path / "a.npz", "lisatools", f=f)
    with np.load(tmp_path / "a.npz") as file:
        matrix = SensitivityMatrix(file["f"], file["S"])
    signal = 1e-20 * np.outer([1, -0.3 + 0.5j, -0.7], np.exp(-(((f - 0.01) / 2e-3) ** 2)))
    inverse = np.linalg.inv(fit.spectrum(f, units="fractional").real)
    expected = 4 * np.trapezoid(np.einsum("if,fij,jf->f", signal.conj(), inverse, signal).real, f)
    found = inner_product(list(signal), list(signal), f_arr=f, psd=matrix)
    assert found == pytest.approx(expected, rel=1e-6)


def test_enchilada_gives_the_expected_inner_product(tdi, fit, tmp_path):
    fit.export(tmp_path / "a.npz", "enchilada", basis="AET")
    with np.load(tmp_path / "a.npz") as file:
        f, covariance, inside = file["f"], file["covariance"], file["in_band"]

    def psd(frequency, channel="A"):
        index = "AET".index(channel)
        return np.interp(frequency, f, covariance[index, index].real) * 2 / tdi.duration

    window = np.minimum(np.sin(np.pi * np.arange(len(tdi)) / len(tdi)) * 8, 1) ** 3
    channels = dict(
        zip("AET", tdi.read(basis="AET").T * window / np.sqrt(np.mean(window**2)), strict=True)
    )
    residuals = Residuals(
        tdi=channels,
        sample_rate=0.4,
        channels=tuple("AET"),
        tdi_generation="2.0",
        observable="frequency",
        noise=SimpleNamespace(psd=psd),
    ).to_frequency()
    used = inside & (f > 1e-3) & (f < 0.028)
    dft = np.array([residuals.tdi[channel][used] for channel in "AET"]).T
    weighted = np.linalg.solve(np.moveaxis(covariance, -1, 0)[used], dft[..., None])[..., 0]
    # Noise has an inner product with itself of one for each channel and frequency.
    assert np.vdot(dft, weighted).real / dft.size == pytest.approx(1, abs=0.02)
    own = np.abs(dft[:, 1]) ** 2 / (tdi.duration / 2 * residuals.noise_psd("E")[used])
    assert own.mean() == pytest.approx(1, abs=0.03)
