"""What a command loads, and what it leaves in the user's cache."""

import gc
import os
import subprocess
import sys

import pytest

from helpers import LAPLACE_FLAGS
from lisanoise_psd.cli.compilation import use_cache
from lisanoise_psd.cli.garbage import importing
from lisanoise_psd.inference import program_store

UNUSED = {"jax", "numpyro", "xarray", "h5netcdf", "dask", "matplotlib", "rich"}


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "lisanoise_psd", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.split("|")[-1].strip() for line in result.stderr.splitlines()}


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
    (folder / "of-jax").write_bytes(bytes(11))
    folder.chmod(0o777)
    use_cache()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ
    assert not list(folder.iterdir())
