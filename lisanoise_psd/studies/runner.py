"""Run what is missing of a study, saving each case as it finishes."""

import logging
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from lisanoise_psd._files import check_writable
from lisanoise_psd._progress import report_progress
from lisanoise_psd.reports.table_text import write_csv
from lisanoise_psd.studies import store
from lisanoise_psd.studies.case import Case, Result, run_case

_LOGGER = logging.getLogger(__name__)
_SCORES = ("rise", "l2", "delta_psd", "whitened_error", "coverage_linear", "coverage_log")
_LOGGED_STEPS = 20  # lines of progress in a log


@dataclass(frozen=True, eq=False)
class Outcome:
    """A row for each finished case, in the grid's order, and the cases that failed."""

    table: pd.DataFrame
    failures: list[tuple[Case, str]]

    def summary(self) -> str:
        """Mean scores over the seeds, and each failure."""
        lines = [f"FAILED {case}: {reason}" for case, reason in self.failures]
        if len(self.table):
            groups = self.table.groupby(["data", "recipe", "hypothesis"], sort=False)
            means = groups[[name for name in _SCORES if name in self.table]].mean()
            means = means.assign(cases=groups.size(), converged=groups.converged.sum())
            if self.table.approximate.any():
                means["approximate"] = groups.approximate.any()
            lines.insert(0, means.to_string(float_format="{:.3g}".format, na_rep="-"))
        return "\n".join(lines)


def run_study(
    cases: list[Case], folder: Path, workers: int | None = None, scheduler: str | None = None
) -> Outcome:
    """Run in this process, on `workers` local ones, or on `scheduler`; write `cases.csv`."""
    check_writable(folder / "cases.csv")
    rows = {case.key: store.load_row(folder, case) for case in cases}
    missing = list({case.key: case for case in cases if rows[case.key] is None}.values())
    _LOGGER.info("%d cases, of which %d are still to run", len(rows), len(missing))

    failures = []
    with closing(_results(missing, workers, scheduler)) as results:
        for done, (case, result) in enumerate(results, 1):
            if result.failure is None:
                store.save(folder, case, result)
                rows[case.key] = result.row
            else:
                failures.append((case, result.failure))
                _LOGGER.warning("%s failed: %s", case, result.failure)
            report_progress("Running cases", done, len(missing))
            if done % (len(missing) // _LOGGED_STEPS + 1) == 0:
                _LOGGER.info("%d of %d done", done, len(missing))

    table = pd.DataFrame(
        [{**case.labels, **row, "key": case.key} for case in cases if (row := rows[case.key])]
    )
    if len(table):
        write_csv(folder / "cases.csv", table.set_index("data"))
    return Outcome(table, failures)


def _results(
    cases: list[Case], workers: int | None, scheduler: str | None
) -> Generator[tuple[Case, Result], None, None]:
    if cases and (workers or scheduler):
        from lisanoise_psd.studies.cluster import run_on_dask  # Dask takes a second to load

        yield from run_on_dask(cases, workers, scheduler)
    else:
        yield from ((case, run_case(case)) for case in cases)
