"""A study's TOML file, checked in full before any case runs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from lisanoise_psd._errors import (
    MAX_SEED,
    InputError,
    check_choice,
    check_integer,
    check_keys,
    check_number,
    prefixed,
)
from lisanoise_psd._files import read_toml
from lisanoise_psd.instrument import noise_model
from lisanoise_psd.models.named import HYPOTHESES
from lisanoise_psd.preparation.recipe import Recipe, recipe_from_table
from lisanoise_psd.simulation.simulator import check_can_simulate
from lisanoise_psd.simulation.synthesis import sample_count
from lisanoise_psd.simulation.var import PROCESSES
from lisanoise_psd.studies.case import Case, grid
from lisanoise_psd.studies.data_sets import (
    CleanedFileData,
    DataSet,
    FileData,
    SeriesData,
    SimulatedData,
    files_checksum,
)
from lisanoise_psd.tdi.conventions import as_arms
from lisanoise_psd.tdi.loading import as_paths, load_tdi, noises_to_clean

_Value = TypeVar("_Value")

_MAX_CASES = 1_000_000
_DATA_KEYS = {
    "file": ("file", "days", "reference", "arms", "clean"),
    "model": ("model", "days", "simulator"),
    "process": ("process", "size"),
}


def read_study(path: Path) -> list[Case]:
    """The cases that the file describes. Paths in it are relative to its own folder."""
    values = read_toml(path)
    with prefixed(path):
        check_keys(values, ("data", "recipes", "hypotheses", "seeds", "save_fits"))
        recipes = _named(values, "recipes", recipe_from_table) or {"default": Recipe()}
        hypotheses = _distinct("hypotheses", values.get("hypotheses", ["H2"]))
        for hypothesis in hypotheses:
            check_choice("hypothesis", hypothesis, HYPOTHESES.names)
        seeds = _seeds(values.get("seeds", 1))
        save_fits = values.get("save_fits", False)
        check_choice("save_fits", save_fits, (True, False))
        data = _named(values, "data", lambda table: _data_set(table, path.parent))
        if not data:
            raise InputError("there is no data. Add a table such as [data.month].")
        if hypotheses != ["H2"] and any(isinstance(d, SeriesData) for d in data.values()):
            raise InputError('a VAR process has no A, E and T. Set hypotheses = ["H2"].')
        size = len(data) * len(hypotheses) * len(recipes) * len(seeds)
        if size > _MAX_CASES:
            raise InputError(f"the grid has {size:,} cases. Split it into at most {_MAX_CASES:,}.")
    return grid(data, hypotheses, recipes, seeds, bool(save_fits))


def _named(
    values: dict[str, Any], section: str, build: Callable[[dict[str, Any]], _Value]
) -> dict[str, _Value]:
    tables = values.get(section, {})
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise InputError(f"{section} must hold named tables. Write each as [{section}.NAME].")
    built = {}
    for name, table in tables.items():
        with prefixed(f"[{section}.{name}]"):
            built[name] = build(table)
    return built


def _distinct(name: str, values: Any) -> list[Any]:
    if not isinstance(values, list) or not values or len(set(map(repr, values))) < len(values):
        raise InputError(f"{name} is {repr(values)[:60]}. Give a list of distinct values.")
    return values


def _seeds(value: Any) -> list[int]:
    if isinstance(value, list):
        return [check_integer("a seed", seed, 0, MAX_SEED) for seed in _distinct("seeds", value)]
    return list(range(check_integer("seeds", value, 1, _MAX_CASES)))


def _data_set(table: dict[str, Any], folder: Path) -> DataSet:
    kinds = [kind for kind in _DATA_KEYS if kind in table]
    if len(kinds) != 1:
        raise InputError("the source is unclear. Set exactly one of file, model and process.")
    check_keys(table, _DATA_KEYS[kinds[0]])
    if "process" in table:
        check_choice("process", table["process"], PROCESSES)
        return SeriesData(table["process"], check_integer("size", table.get("size"), 64, 10**7))
    days: Any = table.get("days")
    if days is not None or "model" in table:
        days = check_number("days", days, 0, exclusive=True)
    if "model" in table:
        model, simulator = _model(table["model"], folder), table.get("simulator", "fast")
        check_choice("simulator", simulator, ("fast", "lisainstrument"))
        sample_count(model, days)
        if simulator != "fast":
            check_can_simulate(model)
        return SimulatedData(model, days, simulator == "fast")
    names = table["file"] if isinstance(table["file"], list) else [table["file"]]
    paths = as_paths([(folder / str(name)).absolute() for name in names])
    reference = _model(table["reference"], folder) if "reference" in table else None
    arms = as_arms(table["arms"]) if "arms" in table else None
    clean = noises_to_clean(table.get("clean"))
    load_tdi(paths, arms=arms, clean=clean)
    settings = tuple(map(str, paths)), files_checksum(paths), days, reference, arms
    return CleanedFileData(*settings, clean) if clean else FileData(*settings)


def _model(name: Any, folder: Path) -> noise_model.NoiseModel:
    name = str(name)
    return noise_model.named_model(name if name in noise_model.PRESETS else str(folder / name))
