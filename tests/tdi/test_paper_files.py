import tracemalloc

import h5py
import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import refused


def test_the_file_gives_back_its_samples(tdi_file, two_days):
    tdi = lp.load_tdi(str(tdi_file))
    assert (len(tdi), tdi.dt, tdi.units, tdi.generation, tdi.arms) == (86_400, 2, "Hz", 2, None)
    np.testing.assert_array_equal(tdi.read(), two_days.read())


def test_a_stretch_is_read_without_the_rest(tdi_file, two_days):
    tdi = lp.load_tdi(tdi_file)
    tracemalloc.start()
    stretch = tdi.read(500, 600)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 100_000
    np.testing.assert_array_equal(stretch, two_days.read(500, 600))


@pytest.mark.parametrize("userblock", [0, 1024])
@pytest.mark.parametrize(
    "storage", ["plain", "single", "big-endian", "mixed", "gzip", "column", "linked", "external"]
)
def test_every_read_gives_the_samples_however_they_are_stored(
    tmp_path, two_days, storage, userblock
):
    samples, path = two_days.read().astype(np.float32), tmp_path / "stored.h5"
    types = {"single": ["f4"] * 3, "big-endian": [">f8"] * 3, "mixed": ["f8", "f4", "f8"]}
    with h5py.File(path, "w", userblock_size=userblock) as file:
        file.attrs["dt"] = 2.0
        for name, values, dtype in zip("XYZ", samples.T, types.get(storage, "ddd"), strict=True):
            other = tmp_path / f"{name}.other"
            options = {"gzip": {"compression": "gzip"}, "external": {"external": other}}
            data = values[:, None] if storage == "column" else values
            if storage == "linked":
                with h5py.File(other, "w") as linked:
                    linked["values"] = values
                file[name] = h5py.ExternalLink(other, "values")
            else:
                file.create_dataset(name, data=data.astype(dtype), **options.get(storage, {}))
    tdi = lp.load_tdi(path)
    for start, stop in ((0, len(samples)), (500, 600), (7, 7), (86_399, 86_400)):
        np.testing.assert_array_equal(tdi.read(start, stop), samples[start:stop])


def test_what_this_process_has_yet_to_flush_is_read(tdi_file):
    with h5py.File(tdi_file, "r+") as file:
        channel = file["X2"]
        channel[5] = 1.0
        tdi = lp.load_tdi(tdi_file)
        assert [tdi.read(5, 6)[0, 0] for _ in range(2)] == [1.0, 1.0]


def test_the_sampling_comes_from_the_times_or_from_the_attributes(tdi_file, edit):
    with edit() as file:
        del file.attrs["dt"]
        file["t"][:] = 1e8 + 2.5 * np.arange(86_400)
    assert (lp.load_tdi(tdi_file).t0, lp.load_tdi(tdi_file).dt) == (1e8, 2.5)
    with edit() as file:
        del file["t"]
    with refused("sampling is unknown"):
        lp.load_tdi(tdi_file)
    with edit() as file:
        file.attrs.update(dt=[4.0], t0=7)
    assert (lp.load_tdi(tdi_file).t0, lp.load_tdi(tdi_file).dt) == (7, 4)


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("Y2", None, "no dataset Y2"),
        ("Y2", np.zeros(86_399), "Y2 has 86,399 samples but X2 has 86,400"),
        ("Z2", np.zeros((86_400, 2)), "Z2 has shape"),
        ("X2", np.full(86_400, b"a"), "real numbers"),
        (
            "t",
            2.0 * np.arange(86_400) + (np.arange(86_400) > 99) / 2,
            "steps by 2.5 after sample 99",
        ),
        ("t", 5.0 * np.arange(86_400), "t steps by 5 s, but dt is 2 s"),
        ("t", -2.0 * np.arange(86_400), "t runs backward"),
        ("t", np.arange(86_400) // 2 * 4.0, "t (repeats|is uneven)"),
        ("t", np.where(np.arange(86_400) == 7, np.nan, 2.0 * np.arange(86_400)), "not a finite"),
        ("t", 2.0 * np.arange(86_400) + 1e13 * (np.arange(86_400) > 99), "uneven"),
    ],
)
def test_a_bad_dataset_is_refused(tdi_file, edit, name, values, cause):
    with edit() as file:
        del file[name]
        if values is not None:
            file[name] = values
    with refused(cause):
        lp.load_tdi(tdi_file)


def test_what_is_not_a_whole_hdf5_file_is_refused(tdi_file, tmp_path):
    with refused("no such file"):
        lp.load_tdi(tmp_path / "missing.h5")
    with refused("is a folder"):
        lp.load_tdi(tmp_path)
    for content in (tdi_file.read_bytes()[:100_000], b"t,X,Y,Z\n"):
        tdi_file.write_bytes(content)
        with refused("cannot read it as HDF5"):
            lp.load_tdi(tdi_file)


def test_a_file_that_changes_after_loading_is_refused(tdi_file, edit):
    tdi = lp.load_tdi(tdi_file)
    tdi.read()
    with edit() as file:
        file["more"] = np.zeros(1000)
    with refused("has changed"):
        tdi.read()
    tdi_file.unlink()
    with refused("no such file"):
        tdi.read()
