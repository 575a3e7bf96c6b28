"""The work of `prepare` and `monitor`."""

import json
import logging
import textwrap
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._errors import InputError
from lisanoise_psd._files import check_writable, locked, write_bytes
from lisanoise_psd.cli.inputs import chosen_recipe, load, split
from lisanoise_psd.fitting.estimation import cause_of, estimate
from lisanoise_psd.mission import store_file
from lisanoise_psd.mission.assembly import empty_store, prepared_of
from lisanoise_psd.mission.bulletin import Bulletin
from lisanoise_psd.mission.growing import Store
from lisanoise_psd.mission.state_folder import State, advanced, read_state, write_state
from lisanoise_psd.models.named import HYPOTHESES
from lisanoise_psd.preparation.prepared import with_recipe
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.reports.table_text import printable
from lisanoise_psd.results import netcdf
from lisanoise_psd.results.identity import check_replaceable
from lisanoise_psd.tdi.intake import tdi_intake
from lisanoise_psd.tdi.joining import files_of
from lisanoise_psd.tdi.loading import as_paths
from lisanoise_psd.tdi.record import TDI

_LOGGER = logging.getLogger(__name__)
_FIT, _PAGE, _LOCK = "fit.nc", "report.html", ".lock"
# They are independent, and so place a band's edge to 7% of a deviation. More would fill the state.
MONITOR_DRAWS = 1000
_RUNS = 2  # of files for each worker, so that a slow one holds up little


@dataclass(frozen=True)
class Run:
    """What a run of the monitor has done."""

    bulletin: Bulletin
    on_fit: str = ""
    failed: bool = False  # the fit has
    converged: bool = True

    def text(self) -> str:
        """For a person."""
        return textwrap.fill(printable(f"{self.bulletin.text()} {self.on_fit}"), 100)

    def json(self) -> str:
        """For a pipeline."""
        return json.dumps(self.bulletin.record() | {"fit": self.on_fit}, indent=2)


def prepare_files(
    files: Sequence[Path], out: Path, workers: int | None, scheduler: str | None, **settings: Any
) -> dict[str, Any]:
    """Sum the files in blocks of a day, here or on Dask, and save the store. Return its input."""
    store_file.check_replaceable(out)
    reading, amendments = split(settings)
    tdi = load(files, **reading)
    empty = empty_store(tdi, chosen_recipe(**amendments))
    if workers or scheduler:
        store = _on_dask(empty, tdi, reading, workers, scheduler)
    else:
        store = empty.with_record(tdi)
    prepared = prepared_of(store)
    store_file.write(out, store)
    seen = prepared.observation
    _LOGGER.info(
        "Wrote %s, which uses %.2f%% of the samples", out, 100 * seen.n_used / seen.n_samples
    )
    return {"store": str(out), "input": asdict(seen)}


def monitor_files(
    folder: Path,
    files: Sequence[Path],
    say: Callable[[Run], None],
    *,
    hypothesis: str,
    replace_files: bool,
    seed: int,
    **settings: Any,
) -> Run:
    """The store is written last, after `say`: a run that is killed is simply made again."""
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give the state's folder first, and then the files.")
    reading, amendments = split(settings)
    for name in ("t_min", "t_max", "gap"):
        if reading[name]:
            raise InputError(
                f"--{name.replace('_', '-')} would mean other times in each run. Leave it out, and "
                "flag those samples in their file."
            )
    paths, recipe = as_paths(files), chosen_recipe(**amendments)
    HYPOTHESES.chosen(hypothesis, "hypothesis")
    check_writable(folder / _LOCK)
    with locked(folder / _LOCK):
        check_replaceable(folder / _FIT)
        before = read_state(folder)
        _check_page(folder / _PAGE)

        def loaded(paths: Sequence[Path], **options: Any) -> TDI:
            return load(paths, **reading | options)

        after = advanced(before, paths, loaded, recipe, replace_files)
        if after is None:
            assert before is not None
            if (folder / _FIT).exists() and (folder / _PAGE).exists():
                say(run := Run(Bulletin(before, before)))
                return run
            before = after = replace(before, prepared=prepared_of(before.store))
        own, asked = after.store.plan.recipe, recipe.block_duration or 0.0
        if abs(asked - float(own.block_duration or 0)) <= after.store.first.dt:
            amendments["block_duration"] = own.block_duration  # in whole samples
        recipe = chosen_recipe(base=own, **amendments)
        recipe = replace(recipe, engine=amendments.get("engine") or "laplace")
        if recipe.engine == "laplace" and not amendments.get("draws"):
            recipe = replace(recipe, draws=max(MONITOR_DRAWS // recipe.chains, 4))
        run = _refitted(Run(Bulletin(before, after)), after, recipe, hypothesis, seed, folder)
        from lisanoise_psd.reports.mission_page import mission_page  # which loads Matplotlib

        write_bytes(folder / _PAGE, mission_page(run.bulletin, run.on_fit).encode())
        say(run)
        write_state(folder, after)
    return run


def _check_page(path: Path) -> None:
    check_writable(path)
    if (
        path.is_file()
        and b'<meta name="generator" content="lisanoise-psd">' not in path.read_bytes()
    ):
        raise InputError(f"{path} is not the monitor's own page. Choose another folder.")


def _refitted(
    run: Run, state: State, recipe: Recipe, hypothesis: str, seed: int, folder: Path
) -> Run:
    """A fit that fails must cost neither the data nor an alarm."""
    assert state.prepared is not None
    prepared = with_recipe(state.prepared, recipe)
    earlier = None
    with suppress(InputError):  # there is none yet, or it is damaged
        earlier = netcdf.read(folder / _FIT)
    try:
        fit = estimate(prepared, hypothesis, seed, earlier)
    except Exception as error:  # a plug-in may raise anything
        words = f"The {hypothesis} fit failed, so any {_FIT} is older: {cause_of(error)}"
        return replace(run, on_fit=words, failed=True)
    netcdf.write(folder / _FIT, fit)
    failing = [name for name, check in fit.checks.items() if not check.passed]
    words = f"{_FIT} is {hypothesis} of all of it"
    words += f", and fails the check(s) {', '.join(failing)}" * bool(failing)
    words += ": it is a mean over time, unless you give --evolving" * (
        "stationary" in failing and not recipe.evolving
    )
    return replace(run, on_fit=words + ".", converged=fit.diagnostics.converged)


def _on_dask(
    empty: Store, tdi: TDI, reading: dict[str, Any], workers: int | None, scheduler: str | None
) -> Store:
    """Each worker opens a run of files itself. Their stores are merged in order of time."""
    from lisanoise_psd.studies.cluster import connected  # Dask takes a second to load

    records, whole = files_of(tdi), tdi_intake(tdi)
    given = [
        (tdi.t0 + tdi.dt * c.start, tdi.t0 + tdi.dt * c.stop)
        for c in whole.gaps
        if c.reason == "given"
    ]
    with connected(workers, scheduler) as client:
        size = min(len(records), _RUNS * max(len(client.nthreads()), workers or 1))
        futures = []
        for indices in np.array_split(np.arange(len(records)), size):
            own = records[indices[0] : indices[-1] + 1]
            start, stop = own[0].t0, max(each.t0 + each.duration for each in own)
            options = reading | {
                "orbits": reading.get("orbits") and reading["orbits"].absolute(),
                "units": tdi.units,
                "t_min": start,
                "t_max": stop,
                "gap": [(a, b) for a, b in given if a < stop and start < b],
            }
            paths = [Path(str(tdi_intake(record).origin.path)) for record in own]
            futures.append(client.submit(partial(_summed, empty, paths, options), pure=False))
        return reduce(Store.with_store, (future.result() for future in futures))


def _summed(empty: Store, paths: list[Path], options: dict[str, Any]) -> Store:
    return empty.with_record(load(paths, **options))
