"""Bring the records of an earlier format version up to the present one."""

from typing import Any

from lisanoise_psd._tree import Tree
from lisanoise_psd.models.cholesky_splines import CholeskySplines
from lisanoise_psd.series import intervals


def migrated(version: int, records: dict[str, Any], tree: Tree) -> dict[str, Any]:
    """Other fields that a version added have defaults that are what earlier ones meant."""
    records = {"glitches": [], **records}
    if version < 7 and records["design"]:
        records = records | {"design": {**records["design"], "sky_by_link": False}}
    if version < 2:
        records = _from_version_1(records)
    if version < 4:
        records = _from_version_3(records, tree)
    return _from_version_4(records) if version < 5 else records


def _from_version_1(records: dict[str, Any]) -> dict[str, Any]:
    """It had one segment, fixed arms, and no gaps, lines or checks."""
    seen = records["input"]
    first, last = seen["first_used"], seen["first_used"] + seen["n_used"]
    ends = intervals.merged([(0, first), (last, seen["n_samples"])]).tolist()
    start, stop = (seen["t0"] + seen["dt"] * sample for sample in (first, last))
    method = "nuts" if records["diagnostics"].get("elbo_rise") is None else "svi"
    return records | {
        "recipe": {**records["recipe"], "glitches": False, "lines": False, "refine_knots": False},
        "input": {**seen, "n_spanned": seen["n_used"]},
        "diagnostics": {**records["diagnostics"], "method": method},
        "cuts": [(*end, "transient") for end in ends],
        "epochs": [((start + stop) / 2, 1.0)],
        "segments": [(start, (start + stop) / 2, stop)],
        "lines": [],
        "checks": {},
    }


def _from_version_3(records: dict[str, Any], tree: Tree) -> dict[str, Any]:
    """It had one kind of model and did not store it, so the sizes of the bases must tell."""
    draws, design = tree["posterior"], records["design"]
    first, cross = "weights_log_variance_0", "weights_theta_1_0_real"
    size = draws[cross].shape[-1] if cross in draws else 0
    model = {
        "kind": CholeskySplines.kind,
        "n_cross_basis": None if size == draws[first].shape[-1] else size,
        "diagonal_design": design["diagonal"] if design else records["basis"] == "AET",
    }
    if records["hypothesis"] == "H2":  # also where no design, or a single channel, hides that
        model |= {"n_cross_basis": None, "diagonal_design": False}
    return records | {"model": model}


def _from_version_4(records: dict[str, Any]) -> dict[str, Any]:
    """It split no bins, and its H1 had splines. A refit learns the penalty anew."""
    recipe = records["recipe"]
    smoothing = "global" if recipe["knots"] == "adaptive" else "local"
    return records | {
        "recipe": {**recipe, "smoothing": smoothing, "restricted": "splines"},
        "splits": [],
    }
