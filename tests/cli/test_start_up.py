"""What a command loads, and what it leaves in the user's cache."""

import gc
import os
import subprocess
import sys

import pytest

from helpers import LAPLACE_FLAGS
from lisanoise_psd.cli.start_up import importing, use_cache
from lisanoise_psd.inference import program_store

OF_JAX = f"jit_sample-{64 * 'a'}-cache"
UNUSED = {"jax", "numpyro", "xarray", "h5netcdf", "dask", "matplotlib", "rich"}


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "lisanoise_psd", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.split("|")[-1].strip() for line in result.stderr.splitlines()}


@pytest.mark.slow
def test_a_laplace_fit_loads_only_what_it_uses(tdi_file, tmp_path):
    imported = imported_by("fit", tdi_file, "--out", tmp_path / "fit.nc", *LAPLACE_FLAGS)
    assert "h5py" in imported
    assert not imported & UNUSED


def test_help_loads_neither_scipy_nor_pandas():
    assert not imported_by("fit", "--help") & {"scipy", "pandas"}


def test_garbage_is_collected_again_after_an_import_that_fails():
    with pytest.raises(ImportError), importing():
        assert not gc.isenabled()
        raise ImportError
    assert gc.isenabled()


def test_a_cache_is_kept_small_and_not_used_if_others_can_write_it(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setattr(program_store, "_MAX_BYTES", 10)
    use_cache()
    del os.environ["JAX_COMPILATION_CACHE_DIR"]
    (folder,) = (tmp_path / "lisanoise-psd").iterdir()
    (folder / OF_JAX).write_bytes(bytes(11))
    folder.chmod(0o777)
    use_cache()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ
    assert not list(folder.iterdir())


def test_a_full_cache_loses_only_what_we_wrote(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    top, elsewhere = tmp_path / "lisanoise-psd", tmp_path / "elsewhere"
    host = top / "jax-another-host"
    programs = host / program_store.FOLDER
    for folder in (programs, host / "runs", top / "empty", elsewhere):
        folder.mkdir(parents=True)
    (top / "jax-link").symlink_to(elsewhere)
    theirs = [top / "year.h5", top / OF_JAX, host / "fit.nc", host / "runs" / OF_JAX]
    theirs += [programs / "notes", programs / (64 * "b"), elsewhere / OF_JAX]
    ours = [host / OF_JAX, programs / f"{64 * 'c'}.x1.partial", programs / (64 * "d")]
    for path in theirs + ours:
        path.write_bytes(bytes(2000))
    program_store.keep(ours[-1], bytes(1000))
    for age, path in enumerate(ours):
        os.utime(path, (age, age))
    os.utime(top / "empty", (0, 0))
    monkeypatch.setattr(program_store, "_MAX_BYTES", 2500)
    use_cache()
    assert all(path.exists() for path in [*theirs, top / "empty"])
    assert [path.exists() for path in ours] == [False, False, True]


def test_jax_names_its_files_as_the_cache_expects(tmp_path, monkeypatch):
    program = "import jax; jax.jit(lambda x: x + 1)(1.0)"
    variables = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    subprocess.run([sys.executable, "-c", program], env=os.environ | variables, check=True)
    assert list(tmp_path.iterdir())
    monkeypatch.setattr(program_store, "_MAX_BYTES", 0)
    program_store.prune([tmp_path])
    assert not list(tmp_path.iterdir())
