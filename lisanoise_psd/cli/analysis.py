"""The work of `fit` and `compare`: from a file to saved fits, a table and a figure."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from lisanoise_psd._errors import InputError
from lisanoise_psd.evaluation.comparison import fit_each
from lisanoise_psd.evaluation.reference import Reference
from lisanoise_psd.evaluation.table import score_table
from lisanoise_psd.hypotheses.hypothesis import HYPOTHESES
from lisanoise_psd.hypotheses.recipe import named_recipe, recipe_from_table
from lisanoise_psd.hypotheses.result_file import check_replaceable
from lisanoise_psd.references.noise_model import named_model
from lisanoise_psd.reports.table_text import write_csv
from lisanoise_psd.tdi.conventions import Units
from lisanoise_psd.tdi.paper_layout import load_tdi

_LOGGER = logging.getLogger(__name__)


def compare_file(folder: Path, **settings: Any) -> pd.DataFrame:
    """Analyse a file under every hypothesis, into `folder`."""
    results = {name: folder / f"{name}.nc" for name in HYPOTHESES}
    return analyse(results, folder / "table.csv", folder / "matrix.png", **settings)


def analyse(
    results: dict[str, Path],
    csv: Path | None,
    figure: Path | None,
    *,
    file: Path,
    seed: int,
    reference: str | None = None,
    builder: Literal["analytic", "segwo"] = "analytic",
    arms: list[float] | None = None,
    units: Units | None = None,
    recipe: str = "default",
    **amendments: Any,
) -> pd.DataFrame:
    """Fit each hypothesis in `results`, and save it at its path as soon as it is done."""
    # Whatever can be refused is refused before the first fit.
    given = {name: value for name, value in amendments.items() if value is not None}
    settings = recipe_from_table(asdict(named_recipe(recipe)) | given)
    truth = None if reference is None else Reference(named_model(reference), builder)
    tdi = load_tdi(file, arms=arms, units=units)
    if figure and (
        figure.suffix.lower() != ".png"
        or any(figure.resolve() == path.resolve() for path in results.values())
    ):
        raise InputError(
            f"{figure}: the figure is a PNG file. Give it its own name, ending in .png."
        )
    outputs = dict.fromkeys(results.values(), ".nc")
    outputs |= {path: path.suffix.lower() for path in (csv, figure) if path}
    for path, suffix in outputs.items():
        check_replaceable(path, suffix)

    fits = []
    for fit in fit_each(tdi, list(results), settings, seed, truth):
        fit.save(results[fit.hypothesis])
        fits.append(fit)
    table = score_table(fits, truth)
    if csv:
        write_csv(csv, table)
    if figure:
        # Imported on use, so that a fit with no figure does not wait for Matplotlib.
        from lisanoise_psd.reports.matrix_figure import matrix_figure, write_png

        write_png(figure, matrix_figure(fits, truth))
    _LOGGER.info("Wrote %s", ", ".join(map(str, outputs)))
    return table
