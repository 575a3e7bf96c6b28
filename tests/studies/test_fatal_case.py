"""A case that kills its worker fails alone."""

import os
import sys
from dataclasses import dataclass
from types import SimpleNamespace

import cloudpickle
import dask
import pytest

from lisanoise_psd.studies.cluster import run_on_dask


@dataclass(frozen=True)
class Data:
    fatal: bool

    def analyse(self, hypothesis, recipe, seed):
        if self.fatal:
            os._exit(1)
        return None, {"seed": seed}


@pytest.mark.slow
def test_cases_that_wait_behind_a_fatal_one_are_still_run(request):
    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import the tests
    request.addfinalizer(lambda: cloudpickle.unregister_pickle_by_value(sys.modules[__name__]))
    cases = [
        SimpleNamespace(data=Data(seed == 0), hypothesis="", recipe=None, seed=seed, save_fit=False)
        for seed in range(3)
    ]
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        results = {case.seed: result for case, result in run_on_dask(cases, 1, None)}
    assert "died" in results[0].failure
    assert [results[seed].row for seed in (1, 2)] == [{"seed": 1}, {"seed": 2}]
