"""The real packages write what we read, and read what we write. Run by `make interop`.

Each test imports its own through `package`, so that one that crashes takes no other with it.
"""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import lisanoise_psd as lp
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.simulation.simulated_file import simulate_file

LINKS = ("12", "23", "31", "13", "32", "21")
LASER, T0, DAYS = 2.8e14, 9e7, 4
KEPLERIAN = lp.Orbits.keplerian(DAYS)
MODEL = replace(lp.NoiseModel.preset("noise5a"), fs=0.4, orbits=KEPLERIAN, laser_frequency=LASER)
F = np.geomspace(1e-3, 0.025, 30)


@pytest.fixture(scope="module")
def tdi():
    return lp.synthesise(MODEL, DAYS)


@pytest.fixture(scope="module")
def mojito_file(package, tdi, tmp_path_factory):
    writer, uniform = package("mojito.writer"), package("mojito.sampling").UniformTimeSampling
    path = tmp_path_factory.mktemp("mojito") / "l1.h5"
    xyz = dict(zip(("x2", "y2", "z2"), tdi.read().T, strict=True))
    ltts = KEPLERIAN.at(100.0 * np.arange(DAYS * 864 + 1)).T
    with package("mojito").MojitoL1File(path, "w") as file:
        writer.write_attrs(file, pipeline_name="test", laser_frequency=LASER, lolipops_version="1")
        writer.create_tdis(file, uniform(t0=T0, dt=2.5, size=len(tdi)), data=SimpleNamespace(**xyz))
        sampling = uniform(t0=T0, dt=100.0, size=ltts.shape[1])
        named = {f"ltt_{link}": values for link, values in zip(LINKS, ltts, strict=True)}
        writer.create_ltts(file, sampling, data=SimpleNamespace(**named))
    return path


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """Of a file that no other package had a hand in."""
    path = tmp_path_factory.mktemp("ours") / "tdi.h5"
    simulate_file(path, MODEL, DAYS, seed=0, fast=True)
    return lp.fit(lp.load_tdi(path), engine="laplace")


def test_we_read_what_mojito_writes(tdi, mojito_file):
    found = lp.load_tdi(mojito_file)
    np.testing.assert_array_equal(found.read(), tdi.read())
    assert (found.t0, found.dt, found.units, found.laser_frequency) == (T0, 2.5, "Hz", LASER)
    np.testing.assert_allclose(found.orbits.at(T0 + 1e5), KEPLERIAN.at(1e5), rtol=1e-9)


def test_mojito_reads_our_export(package, fit, tmp_path):
    fit.export(tmp_path / "noise.h5", "mojito")
    with package("mojito").MojitoL1File(tmp_path / "noise.h5") as file:
        noise = file.noise_estimates
        f, t = noise.freq_sampling.f(), noise.time_sampling.t()
        assert (len(t), file.laser_frequency) == (DAYS, LASER)
        xyz, aet = noise.xyz[:], noise.aet[:]
    low = f < 0.029  # beside the nulls the values are raised
    np.testing.assert_allclose(xyz[-1, low], fit.spectrum(f[low], t=t[-1]), rtol=1e-7)
    np.testing.assert_allclose(aet[0, low], fit.spectrum(f[low], basis="AET", t=t[0]), rtol=1e-7)
    np.linalg.cholesky(CubicSpline(f, xyz.mean(0))(np.linspace(f[0], f[-1], 500_000)))


def test_mojito_reads_a_filled_file(package, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    source, out = fit.provenance["input"]["path"], tmp_path / "whole.h5"
    command = ["fill", tmp_path / "fit.nc", source, "--gap", "9000:9500", "--out", out]
    subprocess.run([sys.executable, "-m", "lisanoise_psd", *command], check=True)
    with package("mojito").MojitoL1File(out) as file:
        xyz, flags = file.tdis.xyz_doppler[:], file.tdis.xyz_flags[:]
        time = file.tdis.time_sampling.t()
    np.testing.assert_allclose(xyz, lp.load_tdi(out).read(units="fractional"), rtol=1e-12)
    np.testing.assert_array_equal(
        np.reshape(flags, (len(time), -1)).any(1), (time >= 9000) & (time < 9500)
    )


def test_we_read_the_estimate_that_mojito_writes(package, tmp_path):
    sampling, writer = package("mojito.sampling"), package("mojito.writer")
    model, grid = replace(MODEL, filters="continuous"), np.geomspace(1e-5, 1, 1000)
    rows = np.array([model.spectrum(grid, t=86_400.0 * day) for day in range(DAYS)])
    with package("mojito").MojitoL1File(tmp_path / "noise.h5", "w") as file:
        writer.write_attrs(file, pipeline_name="test", laser_frequency=LASER, lolipops_version="1")
        writer.create_noise_estimates(
            file,
            sampling.UniformTimeSampling(t0=T0, dt=86_400.0, size=DAYS),
            sampling.LogUniformFrequencySampling(fmin=1e-5, fmax=1.0, size=len(grid)),
            data=SimpleNamespace(xyz=rows),
        )
    table, f, t = lp.load_noise(tmp_path / "noise.h5"), np.geomspace(1e-4, 1, 3000), 1.5e5
    f = f[outside(f, table.excised(T0 + t))]
    view = {"basis": "AET", "units": "fractional"}
    found, true = table.spectrum(f, t=T0 + t, **view), model.spectrum(f, t=t, **view)
    assert np.abs(np.linalg.eigvals(np.linalg.solve(true, found)) - 1).max() < 0.01
    assert len(f) > 2400


def test_mojito_reads_our_simulation(package, tmp_path):
    simulate_file(tmp_path / "a.h5", MODEL, 1, seed=0, fast=True)
    with package("mojito").MojitoL1File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal(file.tdis.y2[:], lp.load_tdi(tmp_path / "a.h5").read()[:, 1])
        np.testing.assert_allclose(
            file.ltts.ltt_31[:], KEPLERIAN.at(file.ltts.time_sampling.t())[:, 2]
        )


@pytest.mark.parametrize(
    "window", [{}, {"window": "tukey"}, {"window": "planck"}, {"window": "hann"}]
)
def test_we_read_what_mojito_processor_writes(package, tdi, fit, tmp_path, window):
    processor = package("MojitoProcessor")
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
    segments = processor.process_pipeline(data, **settings)
    processor.write(tmp_path / "a.h5", segments, data, **settings)
    found = lp.fit(lp.load_tdi(tmp_path / "a.h5"), engine="laplace")
    assert (found.units, found.provenance["arms_source"]) == ("fractional", "given")
    ratio = found.spectrum(F, units="Hz")[:, 0, 0] / fit.spectrum(F)[:, 0, 0]
    np.testing.assert_allclose(ratio, 1, atol=0.05)


def test_our_keplerian_orbits_and_our_reader_agree_with_lisaorbits(package, tmp_path):
    orbits, times = package("lisaorbits").KeplerianOrbits(), np.linspace(0, 3e7, 7)
    orbits.write(str(tmp_path / "orbits.h5"), dt=1e5, size=320, t0=-1e5)
    expected = orbits.compute_ltt(times, [int(link) for link in LINKS])
    np.testing.assert_allclose(
        lp.Orbits.from_file(tmp_path / "orbits.h5").at(times), expected, atol=1e-7
    )
    np.testing.assert_allclose(lp.Orbits.keplerian(365).at(times), expected, atol=2e-4)


def test_lisa_analysis_tools_gives_the_expected_inner_product(package, fit, tmp_path):
    f = np.linspace(1e-3, 0.025, 4000)
    fit.export(tmp_path / "a.npz", "lisatools", f=f)
    with np.load(tmp_path / "a.npz") as file:
        matrix = package("lisatools.sensitivity").SensitivityMatrix(file["f"], file["S"])
    signal = 1e-20 * np.outer([1, -0.3 + 0.5j, -0.7], np.exp(-(((f - 0.01) / 2e-3) ** 2)))
    inverse = np.linalg.inv(fit.spectrum(f, units="fractional").real)
    expected = 4 * np.trapezoid(np.einsum("if,fij,jf->f", signal.conj(), inverse, signal).real, f)
    inner_product = package("lisatools.diagnostic").inner_product
    found = inner_product(list(signal), list(signal), f_arr=f, psd=matrix)
    assert found == pytest.approx(expected, rel=1e-6)


def test_lisa_analysis_tools_takes_a_and_e_alone(package, fit, tmp_path):
    f = np.linspace(1e-3, 0.025, 4000)
    fit.export(tmp_path / "a.npz", "lisatools", f=f, basis="AE")
    with np.load(tmp_path / "a.npz") as file:
        matrix = package("lisatools.sensitivity").SensitivityMatrix(file["f"], file["S"])
    signal = 1e-20 * np.outer([1, -0.3 + 0.5j], np.exp(-(((f - 0.01) / 2e-3) ** 2)))
    inverse = np.linalg.inv(fit.spectrum(f, basis="AE", units="fractional").real)
    expected = 4 * np.trapezoid(np.einsum("if,fij,jf->f", signal.conj(), inverse, signal).real, f)
    inner_product = package("lisatools.diagnostic").inner_product
    found = inner_product(list(signal), list(signal), f_arr=f, psd=matrix)
    assert found == pytest.approx(expected, rel=1e-6)


def test_lisa_analysis_tools_weighs_the_datas_own_transform(package, tdi, fit, tmp_path):
    fit.save(tmp_path / "H2.nc")
    command = "-m lisanoise_psd export H2.nc -o a.npz --format lisatools --fourier"
    subprocess.run([sys.executable, *command.split()], cwd=tmp_path, check=True)
    with np.load(tmp_path / "a.npz") as file:
        matrix = package("lisatools.sensitivity").SensitivityMatrix(file["f"], file["S"])
    window = np.minimum(np.sin(np.pi * np.arange(len(tdi)) / len(tdi)) * 8, 1) ** 3
    data = 2.5 * np.fft.rfft(tdi.read(units="fractional").T * window / np.sqrt(np.mean(window**2)))
    f = np.fft.rfftfreq(len(tdi), 2.5)
    used = (f > 1e-3) & (f < 0.028)
    inner_product = package("lisatools.diagnostic").inner_product
    found = inner_product(list(data * used), list(data * used), f_arr=f, psd=matrix)
    # Each channel has a real and an imaginary part at each frequency.
    assert found / used.sum() == pytest.approx(6, rel=0.02)


@pytest.mark.parametrize("basis", ["AET", "AE"])
def test_enchilada_gives_the_expected_inner_product(package, tdi, fit, tmp_path, basis):
    fit.export(tmp_path / "a.npz", "enchilada", basis=basis)
    with np.load(tmp_path / "a.npz") as file:
        f, covariance, inside = file["f"], file["covariance"], file["in_band"]

    def psd(frequency, channel="A"):
        index = basis.index(channel)
        return np.interp(frequency, f, covariance[index, index].real) * 2 / tdi.duration

    window = np.minimum(np.sin(np.pi * np.arange(len(tdi)) / len(tdi)) * 8, 1) ** 3
    channels = dict(
        zip(basis, tdi.read(basis=basis).T * window / np.sqrt(np.mean(window**2)), strict=True)
    )
    residuals = (
        package("enchilada")
        .Residuals(
            tdi=channels,
            sample_rate=0.4,
            channels=tuple(basis),
            tdi_generation="2.0",
            observable="frequency",
            noise=SimpleNamespace(psd=psd),
        )
        .to_frequency()
    )
    used = inside & (f > 1e-3) & (f < 0.028)
    dft = np.array([residuals.tdi[channel][used] for channel in basis]).T
    weighted = np.linalg.solve(np.moveaxis(covariance, -1, 0)[used], dft[..., None])[..., 0]
    # Noise has an inner product with itself of one for each channel and frequency.
    assert np.vdot(dft, weighted).real / dft.size == pytest.approx(1, abs=0.02)
    own = np.abs(dft[:, 1]) ** 2 / (tdi.duration / 2 * residuals.noise_psd("E")[used])
    assert own.mean() == pytest.approx(1, abs=0.03)


def test_a_package_that_crashes_is_named_and_the_other_tests_run(tmp_path):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    (tmp_path / "fragile.py").write_text("import signal\nsignal.raise_signal(signal.SIGILL)")
    (tmp_path / "test_two.py").write_text(
        "def test_a(package): package('fragile')\ndef test_b(package): package('json')"
    )
    command = [sys.executable, "-m", "pytest"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert "fragile crashes on import: Illegal instruction" in output
    assert "1 failed, 1 passed" in output
