"""One case of a study: a data set, a hypothesis, a recipe and a seed."""

import hashlib
import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import product
from typing import Any

from threadpoolctl import threadpool_limits

from lisanoise_psd.fitting.estimation import cause_of
from lisanoise_psd.instrument.noise_model import as_record
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.results.state import FitState
from lisanoise_psd.studies.data_sets import DataSet


@dataclass(frozen=True)
class Case:
    """The names label the table's row. Only the settings decide whether it must be run."""

    data_name: str
    data: DataSet
    hypothesis: str
    recipe_name: str
    recipe: Recipe
    seed: int
    save_fit: bool = False

    def __str__(self) -> str:
        return f"{self.data_name}, {self.hypothesis}, {self.recipe_name}, seed {self.seed}"

    @property
    def labels(self) -> dict[str, Any]:
        """The first columns of its row."""
        names = {"data": self.data_name, "hypothesis": self.hypothesis, "recipe": self.recipe_name}
        return {**names, "seed": self.seed}

    @property
    def settings(self) -> dict[str, Any]:
        """All that the result depends on."""
        data = {name: value for name, value in as_record(self.data).items() if name != "path"}
        recipe = asdict(self.recipe)
        return {"data": data, "hypothesis": self.hypothesis, "recipe": recipe, "seed": self.seed}

    @cached_property
    def key(self) -> str:
        """A name for the result, which changes when any setting does."""
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Result:
    """What comes back from a worker: a row, or else why there is none."""

    row: dict[str, Any] | None = None
    fit_file: bytes | None = None
    warnings: tuple[str, ...] = ()
    failure: str | None = None


def grid(
    data: Mapping[str, DataSet],
    hypotheses: Sequence[str],
    recipes: Mapping[str, Recipe],
    seeds: Sequence[int],
    save_fits: bool = False,
) -> list[Case]:
    """Every combination, seed after seed, so that a study cut short is still balanced."""
    return [
        Case(data_name, data[data_name], hypothesis, name, recipes[name], seed, save_fits)
        for seed, data_name, name, hypothesis in product(seeds, data, recipes, hypotheses)
    ]


def run_case(case: Case) -> Result:
    """Fit and score. An error becomes the result, so that it stops no other case."""
    try:
        # BLAS rounds differently on more threads, and the result must not depend on the worker.
        with threadpool_limits(1), _collected_warnings() as warnings:
            fit, row = case.data.analyse(case.hypothesis, case.recipe, case.seed)
            return Result(row, _encoded(fit) if case.save_fit else None, tuple(warnings))
    except Exception as error:
        return failed(error)


def _encoded(fit: FitState) -> bytes:
    from lisanoise_psd.results.netcdf import encode  # xarray is slow to load

    return encode(fit)


def failed(error: BaseException) -> Result:
    """The result of a case that raised `error`."""
    return Result(failure=cause_of(error))


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Keep a fit's messages off the screen, where thousands of cases would bury the progress."""
    collected: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            collected.append(record.getMessage())

    logger = logging.getLogger("lisanoise_psd")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [Collector(logging.WARNING)], False
    try:
        yield collected
    finally:
        logger.handlers, logger.propagate = before
