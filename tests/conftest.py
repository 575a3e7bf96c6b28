import os
import shutil

import h5py
import jax
import pytest
from hypothesis import settings

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, QUICK
from lisanoise_psd.cli.main import main
from lisanoise_psd.simulation.simulated_file import simulate_file

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _shared_compilation(tmp_path_factory):
    """Let the test processes, and those that they start, reuse each other's compiled samplers."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(base / "compiled"))
        patch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
        jax.config.update("jax_compilation_cache_dir", str(base / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        yield


@pytest.fixture(scope="session")
def two_days():
    return lp.synthesise(NOISE5A, 2, seed=1)


@pytest.fixture(scope="session")
def quick_fit(two_days):
    return lp.fit(two_days, "H2", QUICK)


@pytest.fixture(scope="session")
def laplace_fit(two_days):
    return lp.fit(two_days, "H2", LAPLACE)


@pytest.fixture(scope="session")
def week():
    return lp.synthesise(NOISE5A, 7, seed=3)


@pytest.fixture(scope="session")
def week_fit(week):
    return lp.fit(week, "H2", LAPLACE)


@pytest.fixture(scope="session")
def month():
    """All three hypotheses, with the default recipe, on 28 days of noise5a."""
    return lp.compare(lp.synthesise(NOISE5A, 28, seed=0), NOISE5A)


@pytest.fixture(scope="session")
def _simulated_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "tdi.h5"
    simulate_file(path, NOISE5A, 2, 1, fast=True)
    return path


@pytest.fixture
def tdi_file(_simulated_file, tmp_path):
    """`two_days`, in a file that the test may change."""
    return shutil.copy(_simulated_file, tmp_path / "tdi.h5")


@pytest.fixture
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def edit(tdi_file):
    """Open `tdi_file` for changes."""
    return lambda: h5py.File(tdi_file, "r+")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder; give its exit code, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run
