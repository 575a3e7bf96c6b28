"""What `--json` prints."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from lisanoise_psd.evaluation.verdict import Verdict
from lisanoise_psd.results.change_table import change_rows
from lisanoise_psd.results.data_frames import cut_table, line_table
from lisanoise_psd.results.glitch_excess import glitch_excess
from lisanoise_psd.results.glitch_table import glitch_table
from lisanoise_psd.results.state import FitState


def of_fits(
    fits: Mapping[str, FitState], table: pd.DataFrame, verdict: Verdict | None
) -> dict[str, Any]:
    """Each fit's row of the table, its checks and what it left out; and the verdict."""
    rows = table.to_dict("index")
    return {
        "verdict": verdict
        and {
            **vars(verdict),
            "scores": verdict.scores.to_dict("index"),
            "changes": verdict.changes.to_dict("records"),
        },
        "fits": {label: _of_fit(fit, rows[label]) for label, fit in fits.items()},
    }


def _of_fit(fit: FitState, row: dict[str, Any]) -> dict[str, Any]:
    facts = {
        "hypothesis": fit.hypothesis,
        "basis": fit.channels.asked().basis,
        **row,
        "problems": fit.diagnostics.problems,
        "checks": {n: {**asdict(c), "passed": c.passed} for n, c in fit.checks.items()},
        "band": fit.frequency_range,
        "arms": fit.arms,
        "segments": fit.spans,
        "steps": fit.posterior.steps,
        "changes": change_rows(fit),
        "excised": fit.excised,
        "cuts": cut_table(fit).to_dict("records"),
        "glitches": glitch_table(fit).to_dict("records"),
        "glitch_excess": [row._asdict() for row in glitch_excess(fit)],
        "lines": line_table(fit).to_dict("records"),
        "seed": fit.seed,
        "recipe": asdict(fit.recipe),
        **fit.provenance,
    }
    if summary := fit.summary:
        facts["findings"] = summary.findings
        for name, table in summary.tables.items():  # none may replace one of the facts
            facts["summary_" * (name in facts) + name] = table.to_dict("index")
    return facts


def dumps(summary: dict[str, Any]) -> str:
    """Strict JSON, in which a missing number is null."""
    return json.dumps(_plain(summary), indent=1, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
