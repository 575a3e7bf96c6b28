"""The work of `background`."""

import logging
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._errors import InputError, prefixed
from lisanoise_psd.api.backgrounds import Background, background
from lisanoise_psd.api.fit import load_fit, state_of
from lisanoise_psd.api.prepared_data import PreparedData
from lisanoise_psd.cli.inputs import check_unused, chosen_recipe, load, split, stored
from lisanoise_psd.estimates.text_tables import two_columns
from lisanoise_psd.instrument.noise_model import named_model
from lisanoise_psd.models.background.answer import Answer
from lisanoise_psd.reports.json_summary import dumps
from lisanoise_psd.reports.table_text import printable
from lisanoise_psd.results.identity import check_replaceable, holds_fit

_LOGGER = logging.getLogger(__name__)
_ARGUMENTS = "slope", "freedom", "bins", "frequency", "highest", "seed"


def background_files(
    files: Sequence[Path], out: Path, template: Path | None, baseline: str | None, **settings: Any
) -> Background:
    """Fit a record or a store, or open a saved fit; and report into the folder `out`."""
    saved, page = out / "background.nc", out / "report.html"
    for path in (saved, page):
        check_replaceable(path, path.suffix)
    given = {name: value for name in _ARGUMENTS if (value := settings.pop(name)) is not None}
    if holds_fit(files[0]):
        others = {"template": template, "baseline": baseline, "seed": given["seed"] or None}
        check_unused(given | others | settings)
        if len(files) > 1:
            raise InputError(f"{files[0]} is a saved fit. Give it alone, or give only the data.")
        result = Background(load_fit(files[0]))
    else:
        if template:
            with prefixed(template):
                given["template"] = tuple(two_columns(template, ("^f", "omega|Ω")).T)
        given["baseline"] = named_model(baseline) if baseline else None
        (reading, amendments), kept = split(settings), stored(files, settings)
        data = PreparedData(kept) if kept else load(files, **reading)
        recipe = kept.recipe if kept else chosen_recipe(**amendments)
        result = background(data, **given, recipe=recipe, engine=amendments["engine"] or "laplace")
        result.fit.save(saved)
    result.report(page)
    _LOGGER.info("Wrote the results to %s", out)
    return result


def as_text(result: Background, out: Path) -> str:
    """For a person."""
    lines = (textwrap.fill(printable(each), 100) for each in Answer(state_of(result.fit)).sentences)
    return "\n".join([*lines, f"Report: {out / 'report.html'}"])


def as_json(result: Background) -> str:
    """For a pipeline."""
    answer, levels = Answer(state_of(result.fit)), [0.05, 0.5, 0.95]
    return dumps(
        {
            "sentence": answer.sentence,
            "detected": result.detected,
            "log_bayes_factor": result.log_bayes_factor,
            "upper_limit": np.array(result.upper_limit()).tolist(),
            "omega_quantiles": dict(
                zip(levels, np.quantile(result.omega, levels, 0).tolist(), strict=True)
            ),
            "slope_quantiles": None
            if result.slope is None
            else dict(zip(levels, np.quantile(result.slope, levels), strict=True)),
            "doubts": answer.doubts,
            "cautions": answer.cautions,
            "priors": answer.priors,
            "by_freedom": result.by_freedom.reset_index().to_dict("records"),
            "binned": result.binned.to_dict("records"),
        }
    )
