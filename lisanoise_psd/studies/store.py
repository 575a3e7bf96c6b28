"""A study's folder: a small file for each finished case, named by its key."""

import json
from pathlib import Path
from typing import Any

from lisanoise_psd._files import write_bytes
from lisanoise_psd.results.state import package_versions
from lisanoise_psd.studies.case import Case, Result


def fit_path(folder: Path, case: Case) -> Path:
    """Where the case's fit is, if it was asked for."""
    return folder / "cases" / f"{case.key}.nc"


def load_row(folder: Path, case: Case) -> dict[str, Any] | None:
    """The saved row, or None if the case must still be run."""
    if case.save_fit and not fit_path(folder, case).is_file():
        return None
    try:
        return dict(json.loads(_record_path(folder, case).read_bytes())["row"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def save(folder: Path, case: Case, result: Result) -> None:
    """Write the fit first: the record is what marks the case as finished."""
    if result.fit_file:
        write_bytes(fit_path(folder, case), result.fit_file)
    record = {
        "row": result.row,
        "warnings": result.warnings,
        "settings": case.settings,
        "versions": package_versions(),
    }
    write_bytes(_record_path(folder, case), json.dumps(record, indent=1).encode())


def _record_path(folder: Path, case: Case) -> Path:
    return fit_path(folder, case).with_suffix(".json")
