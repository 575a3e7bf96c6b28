"""Estimates from files: what is read, how it is interpolated, and what is refused."""

import json
import logging
from dataclasses import replace
from functools import partial

import h5py
import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import DAY, LAPLACE, LAPLACE_FLAGS, NOISE5A, UNEQUAL_ARMS, refused
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.series.matrices import decorrelating, sandwich

MODEL = replace(NOISE5A, filters="continuous", arms=UNEQUAL_ARMS)
GRID, F = np.geomspace(1e-5, 1, 1000), np.geomspace(1e-4, 0.1, 1500)[1:-1]


def errors(found, true):
    """The worst in any combination of channels."""
    return np.abs(sandwich(decorrelating(true), found) - np.eye(true.shape[-1])).max((1, 2))


def powers(matrices):
    return np.einsum("fii->fi", matrices).real


def mojito(path, rows, times=(0.0, DAY)):
    with h5py.File(path, "w") as file:
        file.attrs["laser_frequency"] = MODEL.laser_frequency
        group = file.create_group("noise_estimates")
        group.create_group("sampling").attrs.update(
            t0=times[0], dt=times[1] - times[0], size=len(rows)
        )
        axis = group.create_group("log_frequency_sampling")
        axis.attrs.update(fmin=GRID[0], fmax=GRID[-1], size=np.shape(rows)[1])
        group["XYZ"], group["AET"] = rows, 0 * np.array(rows)
    return path


def text(path, header, *columns, frequency=GRID):
    np.savetxt(path, np.column_stack([frequency, *columns]), header=header)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"galaxy": 1.0}, {"generation": 1.5}])
def test_a_thousand_points_give_moving_arms_to_one_percent(tmp_path, changes):
    model, times = replace(MODEL, orbits=lp.Orbits.keplerian(110), **changes), DAY * np.r_[100:104]
    path = mojito(tmp_path / "n.h5", [model.spectrum(GRID, t=t) for t in times], times)
    table, t, f = lp.load_noise(path), 101.4 * DAY, np.geomspace(1e-4, 1, 4000)
    found, true = (each.spectrum(f, t=t, basis="AET") for each in (table, model))
    kept = outside(f, table.excised(t))
    assert errors(found, true)[kept].max() < 0.01
    assert kept[f < 0.1].mean() > 0.97 and kept[f > 0.1].mean() > 0.4
    assert table.generation == model.generation
    with refused("follows time from"):
        table.spectrum(f, t=0.0)
    with refused("has values from 1e-05 to 1 Hz"):
        table.spectrum(2.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "options", "scale"),
    [
        ("n.h5", "mojito", {}, 1),
        ("n.h5", "mojito", {"f": np.geomspace(1e-5, 1, 4000), "outside": "ignore"}, 1),
        ("n.h5", "hdf5", {"basis": "AET", "units": "fractional"}, 1),
        ("n.csv", "csv", {}, 1),
        ("n.csv", "csv", {"basis": "AE", "f": GRID, "outside": "nan"}, 1),
        ("n.npz", "lisatools", {}, 1),
        ("n.npz", "enchilada", {}, 1),
        ("n.dat", "glass", {"f": GRID, "outside": "hold"}, 1),
        ("n.dat", "glass", {"basis": "AE"}, 1),
        ("n.dat", "glass-psd", {}, 2),
    ],
)
def test_every_export_is_read_back(laplace_fit, tmp_path, name, kind, options, scale):
    laplace_fit.export(tmp_path / name, kind, **options)
    table = lp.load_noise(tmp_path / name, scale=scale)
    low, high = table.frequency_range  # to a step of the export's grid
    assert 0.999e-4 < low < 1.06e-4 and 0.098 < high < 0.1001
    f = F[(low < F) & (high > F)]
    kept = outside(f, table.excised())
    basis = "AET"[: len(table.channels)]
    found, true = (each.spectrum(f[kept], basis=basis, units="Hz") for each in (table, laplace_fit))
    held = {"complex": true, "real": true.real, "none": true * np.eye(len(basis))}
    assert errors(found, held[table.cross_terms]).max() < 0.01 and kept.mean() > 0.95


@pytest.mark.slow
def test_a_saved_fit_and_a_model_are_themselves(laplace_fit, tmp_path):
    laplace_fit.save(tmp_path / "fit.nc")
    assert np.array_equal(lp.load_noise(tmp_path / "fit.nc").spectrum(F), laplace_fit.spectrum(F))
    (tmp_path / "model.toml").write_text('preset = "noise5a"')
    assert lp.load_noise(tmp_path / "model.toml") == NOISE5A
    with refused("no option applies"):
        lp.load_noise(tmp_path / "model.toml", scale=2)


@pytest.mark.parametrize(
    ("header", "units", "power", "options"),
    [
        ("f SnA SnE SnT", "fractional", 1, {}),
        ("frequency[Hz] PSD_A2[Hz^2/Hz] PSD_E2[Hz^2/Hz] PSD_T2[Hz^2/Hz]", "Hz", 1, {}),
        ("freq ASD_A ASD_E ASD_T", "fractional", 0.5, {}),
        ("f A[Hz/sqrt(Hz)] E[Hz/sqrt(Hz)] T[Hz/sqrt(Hz)]", "Hz", 0.5, {}),
        ("", "Hz", 0.5, {"channels": "AET", "asd": True}),
    ],
)
def test_a_plain_table_is_read_by_its_header_or_its_size(tmp_path, header, units, power, options):
    columns = powers(MODEL.spectrum(GRID, basis="AET", units=units)).T ** power
    table = lp.load_noise(text(tmp_path / "n.txt", header, *columns), **options)
    assert (table.channels, table.cross_terms, table.units) == ("AET", "none", units)
    f = F[outside(F, table.excised())]
    found, true = (each.spectrum(f, basis="AET", units="Hz") for each in (table, MODEL))
    assert errors(found, true * np.eye(3)).max() < 0.01 and len(f) > 0.95 * len(F)


def test_one_channel_in_millihertz_gives_only_itself(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    low = GRID[GRID < 0.02][::-1]
    column = MODEL.spectrum(low)[:, 0, 0].real
    table = lp.load_noise(text(tmp_path / "n.txt", "f(mHz) X", column, frequency=1e3 * low))
    assert "one-sided PSD of frequency in Hz, by its size" in caplog.text and table.arms() is None
    f = F[F < 0.019]
    np.testing.assert_allclose(table.spectrum(f), MODEL.spectrum(f)[:, :1, :1], rtol=0.01)
    with refused("holds only X, which do not give AET"):
        table.spectrum(f, basis="AET")


def test_a_coarse_table_says_where_it_misses_a_bump(tmp_path):
    def bumped(f):
        return MODEL.spectrum(f)[:, 0, 0].real * (1 + np.exp(-((np.log(f / 3e-3) / 0.1) ** 2)))

    grid = GRID[::8]
    table = lp.load_noise(text(tmp_path / "n.txt", "f X", bumped(grid), frequency=grid))
    wrong = np.abs(table.spectrum(F)[:, 0, 0] / bumped(F) - 1) > 0.01
    kept = outside(F, table.excised())
    assert wrong.any() and not (wrong & kept).any() and kept.mean() > 0.7


@pytest.mark.slow
def test_six_digits_of_x_y_and_z_keep_a_and_e_and_give_up_t(laplace_fit, tmp_path, caplog):
    """As GLASS prints them. Some of its frequencies then coincide."""
    grid = np.sort([*GRID[GRID < 0.2], GRID[700] * (1 + 1e-8)])
    entries = NOISE5A.spectrum(grid, units="fractional")[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    np.savetxt(tmp_path / "n.dat", np.column_stack([grid, entries.real]), "%g")
    table, f = lp.load_noise(tmp_path / "n.dat"), F[F < 0.025]
    found, true = (each.spectrum(f, basis="AET", units="Hz").real + 0j for each in (table, NOISE5A))
    kept = outside(f, table.excised())
    assert errors(found[:, :2, :2], true[:, :2, :2]).max() < 0.01
    assert errors(found, true)[kept].max() < 0.01 and not kept[0] and kept[f > 8e-3].all()
    lp.compare([laplace_fit], table)
    assert "has no imaginary parts" in caplog.text


def test_what_is_no_estimate_is_refused(tmp_path):
    whole, path = MODEL.spectrum(GRID), tmp_path / "n.txt"
    x, frequency = whole[:, 0, 0].real, MODEL.laser_frequency
    mojitos = {
        "all zeros, or empty": [0 * whole],
        "all zeros in X, in row 1": [whole, 0 * whole],
        "placeholder": [whole[:1]],
        'size of fractional.*units="fractional"': [whole / frequency**2],
    }
    for words, rows in mojitos.items():
        with refused(words):
            lp.load_noise(mojito(tmp_path / "n.h5", rows))
    tables = {
        "size of amplitudes": ("f X", x**0.5),
        "says ASD": ("f ASD_X", x),
        "far from LISA's noise": ("f X", 1e30 * x),
        "negative power at": ("f X", np.where(GRID > 0.5, -x, x)),
        "not finite at": ("f X", np.where(abs(GRID - 0.5) < 0.1, np.nan, x)),
        "column 'Y' is empty": ("f X Y", x, np.nan * x),
        "no header names its 2 columns": ("", x),
        "some cross-terms": ("f XX YY ZZ XY", x, x, x, x / 2),
        "two columns for one entry": ("f X S_XX", x, x),
        "not all in one unit": ("f X[Hz^2/Hz] Y[1/Hz]", x, x),
        "it is in m": ("f X[m^2/Hz]", x),
    }
    for words, table in tables.items():
        with refused(words):
            lp.load_noise(text(path, *table))
    with refused("names 2"):
        lp.load_noise(path, channels="AE")


@pytest.mark.slow
def test_data_and_broken_files_are_refused(tdi_file, tmp_path):
    with refused("holds no noise estimate"):
        lp.load_noise(tdi_file)
    np.savez(tmp_path / "n.npz", other=GRID)
    with refused("holds no spectrum"):
        lp.load_noise(tmp_path / "n.npz")
    (tmp_path / "n.bin").write_bytes(bytes(range(256)))
    with refused("not HDF5, .npz or text"):
        lp.load_noise(tmp_path / "n.bin")


@pytest.mark.slow
def test_a_table_scores_a_fit_as_its_model_does(laplace_fit, tmp_path):
    path = mojito(tmp_path / "n.h5", [NOISE5A.spectrum(np.minimum(GRID, 0.24))])
    by_table, by_model = (
        lp.compare([laplace_fit], m).table for m in (lp.load_noise(path), NOISE5A)
    )
    for score in ("rise", "whitened_error"):
        assert by_table[score].item() == pytest.approx(by_model[score].item(), rel=0.02)


@pytest.mark.slow
def test_a_reference_that_cannot_serve_is_refused_before_the_fit(two_days, tmp_path, caplog):
    compare = partial(lp.compare, two_days, hypotheses=["H0"], recipe=LAPLACE)
    older = mojito(tmp_path / "n.h5", [replace(MODEL, generation=1.5).spectrum(GRID)])
    with refused("nulls of TDI 1.5, and the data is TDI 2"):
        compare(lp.load_noise(older))
    columns = powers(MODEL.spectrum(GRID, basis="AET")).T
    with refused("holds only A, E"):
        compare(lp.load_noise(text(tmp_path / "n.txt", "f A E", *columns[:2])))
    with refused("has values from"):
        compare(
            lp.load_noise(
                text(tmp_path / "n.txt", "f A E T", *columns[:, :600], frequency=GRID[:600])
            )
        )
    compare(lp.load_noise(text(tmp_path / "n.txt", "f A E T", *columns)))
    assert "has no cross-terms" in caplog.text


@pytest.mark.slow
def test_a_table_serves_as_known_noise_and_on_the_command_line(two_days, run, tdi_file, tmp_path):
    half = replace(NOISE5A, oms=4e-12, test_mass=1e-15)
    path = mojito(tmp_path / "n.h5", [half.spectrum(np.minimum(GRID, 0.24))])
    fit = lp.fit(two_days, "budget", LAPLACE)
    levels = [fit.refit(two_days.read(), known=k).budget.level for k in (lp.load_noise(path), half)]
    np.testing.assert_allclose(levels[0][:6], levels[1][:6], rtol=0.005)
    mojito(path, [NOISE5A.spectrum(np.minimum(GRID, 0.24))])
    out = run("fit", tdi_file, "--reference", path, "--json", *LAPLACE_FLAGS)[1]
    assert json.loads(out)["fits"]["H2"]["whitened_error"] < 0.1
