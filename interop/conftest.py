"""Imports that cannot end the test run."""

import importlib
import signal
import subprocess
import sys
from functools import cache

import pytest


@cache
def _import_failure(module):
    """Tried in another process first, as nothing can catch an illegal instruction."""
    result = subprocess.run([sys.executable, "-c", f"import {module}"], capture_output=True)
    if result.returncode < 0:
        return f"{module} crashes on import: {signal.strsignal(-result.returncode)}"
    if result.returncode:
        last = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        return f"{module} fails on import: {last or f'exit code {result.returncode}'}"
    return None


@pytest.fixture(scope="session")
def package():
    """Import a module of another package, or fail the one test that needs it, by name."""

    def load(module):
        if failure := _import_failure(module):
            pytest.fail(failure, pytrace=False)
        return importlib.import_module(module)

    return load
