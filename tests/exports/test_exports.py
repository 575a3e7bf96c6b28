import importlib
import tomllib
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import lisanoise_psd as lp
from helpers import DAY, FREQUENCY, LAPLACE, LAPLACE_FLAGS, LASER, NOISE5A, refused, relative_to
from lisanoise_psd import _plugins

PLUGIN = Path(__file__).parents[2] / "examples" / "plugin"


@pytest.fixture
def saved(laplace_fit, run):
    laplace_fit.save("H2.nc")
    return laplace_fit


@pytest.mark.slow
def test_mojito_has_its_grid_its_two_bases_and_hz(run, two_days):
    fit = lp.fit(lp.TDI(two_days.read(units="fractional"), 2.0, "fractional"), "H2", LAPLACE)
    fit.save("H2.nc")
    wide = "export H2.nc -o a.h5 --format mojito --f-min 1e-5 --f-max 1"
    assert run(*wide.split())[2].endswith("with --outside hold or ignore.\n")
    assert not Path("a.h5").exists()
    code, _, messages = run(*wide.split(), "--outside", "nan")
    assert (code, "refuse NaN" in messages) == (0, True)
    with h5py.File("a.h5") as file:
        group = file["noise_estimates"]
        grid = dict(group["log_frequency_sampling"].attrs)
        assert (grid, group["sampling"].attrs["fs"]) == (
            {"fmin": 1e-5, "fmax": 1, "size": 1000},
            1 / (2 * DAY),
        )
        f = np.geomspace(1e-5, 1, 1000)
        inside = (f >= 1e-4) & (f <= 0.1)
        for basis in ("XYZ", "AET"):
            expected = LASER**2 * fit.spectrum(f[inside], basis=basis)
            np.testing.assert_allclose(group[basis][0][inside], expected, rtol=1e-7)
            assert np.isnan(group[basis][0][~inside]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("every", "rows"), [(None, 6), ("2d", 3)])
def test_mojito_follows_time(tmp_path, every, rows):
    model = replace(NOISE5A, orbits=lp.Orbits.keplerian(6))
    fit = lp.fit(
        lp.TDI(lp.synthesise(model, 6).read(), 2.0, arms=model.orbits), "H2", LAPLACE, every=every
    )
    fit.export(tmp_path / "a.h5", "mojito", f=FREQUENCY)
    with h5py.File(tmp_path / "a.h5") as file:
        sampling, matrices = (
            dict(file["noise_estimates/sampling"].attrs),
            file["noise_estimates/AET"][:],
        )
    assert (sampling["size"], len(matrices), sampling["dt"]) == (rows, rows, 6 * DAY / rows)
    t = sampling["t0"] + sampling["dt"] * (rows - 1)
    np.testing.assert_allclose(matrices[-1], fit.spectrum(FREQUENCY, basis="AET", t=t))


@pytest.mark.slow
def test_enchiladas_covariance_is_that_of_the_transform(laplace_fit, two_days, tmp_path, caplog):
    laplace_fit.export(tmp_path / "a.npz", "enchilada", draws=2)
    assert "get the matrix at the band's edge" in caplog.text
    with np.load(tmp_path / "a.npz") as file:
        covariance, inside = np.moveaxis(file["covariance"], -1, 0), file["in_band"]
        assert file["draws"].shape == (2, 3, 3, 43_201)
    np.testing.assert_array_equal(covariance, covariance.conj().swapaxes(1, 2))
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert not covariance[[0, -1]].imag.any()
    dft = 2.0 * np.fft.rfft(two_days.read(), axis=0)[inside]
    ratio = relative_to(dft[:, :, None] * dft[:, None].conj(), covariance[inside])
    np.testing.assert_allclose(np.median(np.trace(ratio, axis1=1, axis2=2).real), 2.674, rtol=0.02)


def test_lisatools_and_glass_get_real_fractional_values(laplace_fit, tmp_path, caplog):
    xyz, aet = (laplace_fit.spectrum(FREQUENCY, basis=b).real / LASER**2 for b in ("XYZ", "AET"))
    laplace_fit.export(tmp_path / "a.npz", "lisatools", f=FREQUENCY)
    np.testing.assert_allclose(np.load(tmp_path / "a.npz")["S"], np.moveaxis(xyz, 0, -1))
    assert "Only the real part" in caplog.text
    laplace_fit.export(tmp_path / "xyz.dat", f=FREQUENCY)
    entries = [xyz[:, int(i), int(j)] for i, j in ("00", "11", "22", "01", "02", "12")]
    np.testing.assert_allclose(np.loadtxt(tmp_path / "xyz.dat").T, [FREQUENCY, *entries])
    laplace_fit.export(tmp_path / "aet.dat", f=FREQUENCY, basis="AET")
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "aet.dat").T, [FREQUENCY, aet[:, 0, 0], aet[:, 1, 1]]
    )


@pytest.mark.slow
def test_lisatools_gets_the_datas_fourier_grid(saved, run):
    command = ["export", "H2.nc", "-o", "a.npz", "--overwrite", "--format", "lisatools"]
    assert "--fourier" in run(*command)[2]
    for flags, size, dt in (("--fourier", 86_400, 2), ("--n-samples 1001 --dt 10", 1001, 10)):
        assert run(*command, *flags.split())[0] == 0
        with np.load("a.npz") as file:
            f, matrices = file["f"], np.moveaxis(file["S"], -1, 0)
        np.testing.assert_allclose(f, np.arange(size // 2 + 1) / (size * dt))
        expected = saved.spectrum(f.clip(1e-4, 0.1), units="fractional").real
        np.testing.assert_allclose(matrices, expected)
    assert "both given" in run(*command, "--fourier", "--points", 9)[2]
    assert "--fourier is for" in run("export", "H2.nc", "-o", "a.csv", "--fourier")[2]


@pytest.mark.slow
def test_hdf5_and_csv_hold_the_matrix_and_its_band(saved, run):
    assert run("export", "H2.nc", "-o", "a.h5", "--draws", 5, "--basis", "AET")[0] == 0
    with h5py.File("a.h5") as file:
        f = file["frequency"][:]
        np.testing.assert_array_equal(file["draws"], saved.draws(f, 5, basis="AET"))
        np.testing.assert_allclose(file["log_determinant"], saved.inverse(f)[1], atol=1e-6)
    assert run("export", "H2.nc", "-o", "a.csv", "--points", 50)[0] == 0
    table = pd.read_csv("a.csv")
    np.testing.assert_allclose(table.S_XZ_imag, saved.spectrum(FREQUENCY)[:, 0, 2].imag)
    np.testing.assert_allclose(table.S_YY_upper, saved.band(FREQUENCY)[1][:, 1, 1].real)


@pytest.mark.slow
def test_an_export_replaces_only_an_export_and_only_when_told(saved, run, tdi_file):
    np.save("data.npy", lp.load_tdi(tdi_file).read())
    fit = lp.fit(lp.load_tdi("data.npy", dt=2), "H0", LAPLACE)
    for path in ("data.npy", "H2.nc", tdi_file):
        before = Path(path).read_bytes()
        with refused("no export replaces"):
            fit.export(path, "mojito", overwrite=True)
        assert Path(path).read_bytes() == before
    Path("a.csv").write_text("mine")
    assert "--overwrite" in run("export", "H2.nc", "-o", "a.csv")[2]
    assert (
        "no room for draws" in run("export", "H2.nc", "-o", "a.csv", "--overwrite", "--draws", 2)[2]
    )
    assert "does not say which format" in run("export", "H2.nc", "-o", "a.npz")[2]
    assert Path("a.csv").read_text() == "mine"
    assert run("export", "H2.nc", "-o", "a.csv", "--overwrite")[0] == 0


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """The example package, with the metadata that installing it would write."""
    project = tomllib.loads((PLUGIN / "pyproject.toml").read_text())["project"]
    info = tmp_path / "site" / "example-1.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Name: {project['name']}\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "".join(
            f"[{group}]\n" + "".join(f"{name} = {target}\n" for name, target in points.items())
            for group, points in project["entry-points"].items()
        )
    )
    monkeypatch.syspath_prepend(info.parent)
    monkeypatch.syspath_prepend(PLUGIN)
    importlib.invalidate_caches()
    _plugins._points.cache_clear()
    yield
    _plugins._points.cache_clear()


@pytest.mark.slow
def test_another_package_adds_a_loader_a_hypothesis_and_an_exporter(plugin, run, two_days):
    two_days.read().tofile("data.f64")
    code, output, _ = run(
        "compare", "data.f64", "--dt", 2, "--hypotheses", "H0,coarse,H2", *LAPLACE_FLAGS
    )
    assert (code, "Use coarse" in output or "Use H2" in output) == (0, True)
    fit = lp.load_fit("results/coarse.nc")
    assert [basis.size for basis in fit._state.posterior.bases[1]] == [40, 12, 12]
    assert fit.provenance["input"]["layout"] == "raw"
    assert run("export", "results/coarse.nc", "--format", "asd", "-o", "asd.txt")[0] == 0
    f, x, *_ = np.loadtxt("asd.txt").T
    np.testing.assert_allclose(x**2, fit.spectrum(f)[:, 0, 0].real)
