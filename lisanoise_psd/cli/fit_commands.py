"""The work of `fit` and `compare`: from a file to saved fits, a table, figures and a report."""

import logging
import shlex
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from lisanoise_psd._errors import InputError
from lisanoise_psd._files import write_bytes
from lisanoise_psd._progress import report_progress
from lisanoise_psd.api.comparison import (
    Comparison,
    compare,
    comparison_of,
    distinct,
    parts_of,
    write_comparison,
)
from lisanoise_psd.api.estimating import fit
from lisanoise_psd.api.fit import Fit, load_fit, state_of
from lisanoise_psd.api.labelling import Loaded, as_estimates, labelled, labels_of
from lisanoise_psd.api.noise_files import named_estimates, named_reference
from lisanoise_psd.api.prepared_data import PreparedData, prepare
from lisanoise_psd.cli.inputs import are_samples, check_unused, chosen_recipe, load, split, stored
from lisanoise_psd.cli.start_up import importing
from lisanoise_psd.evaluation.score_table import Rows, score_rows, table_of
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.evaluation.verdict import Verdict, advice_for
from lisanoise_psd.fitting.estimation import fit_each, prepared_for
from lisanoise_psd.models.budget.declaration import Budget
from lisanoise_psd.models.model import Summary
from lisanoise_psd.models.named import COMPARED, name_of
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.reports.overlay import Overlay, common_band
from lisanoise_psd.reports.table_text import aligned, failure_lines, format_rows, level_cells
from lisanoise_psd.results.change_table import change_sentence
from lisanoise_psd.results.identity import check_replaceable, holds_fit
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.conventions import ALL_NOISES
from lisanoise_psd.tdi.intake import tdi_intake
from lisanoise_psd.tdi.loading import noises_to_clean

if TYPE_CHECKING:
    from lisanoise_psd.comparisons.assessment import Assessment

_LOGGER = logging.getLogger(__name__)

Builder = Literal["analytic", "segwo"]


@dataclass(frozen=True)
class Outcome:
    """Some fits, their scores, and where they are."""

    fits: Mapping[str, FitState]
    rows: Rows
    results: dict[str, Path]
    verdict: Verdict | None = None
    report: Path | None = None
    aside: str = ""  # said after the verdict
    failures: Mapping[str, str] = field(default_factory=dict)  # why a hypothesis has no fit
    assessment: "Assessment | None" = None

    @property
    def converged(self) -> bool:
        """Whether every fit has."""
        return all(state.diagnostics.converged for state in self.fits.values())

    def text(self) -> str:
        """For a person."""
        first = {state.hypothesis: state for state in reversed(list(self.fits.values()))}
        summaries = {name: own for name, state in first.items() if (own := state.summary)}
        lines = [f"{k}:\n" * (len(summaries) > 1) + _summary_text(v) for k, v in summaries.items()]
        lines.append(format_rows(self.rows, self.verdict) if self.rows else "")
        if self.verdict is None:
            lines += [
                f"{label}: {line}"
                for label, state in self.fits.items()
                for line in (change_sentence(state), *advice_for(state))
                if line
            ]
        if self.assessment and (self.assessment.sentences or not self.fits):
            from lisanoise_psd.reports.comparison_text import assessment_text

            lines.append("\n" * bool(self.rows) + assessment_text(self.assessment, not self.fits))
        lines += failure_lines(self.failures)
        lines += [self.aside, f"Report: {self.report}" if self.report else ""]
        return "\n".join(filter(None, lines))

    def json(self) -> str:
        """For a pipeline."""
        from lisanoise_psd.reports import json_summary  # which loads pandas

        summary = json_summary.of_fits(self.fits, table_of(self.rows), self.verdict)
        files = {label: str(path) for label, path in self.results.items()}
        report, failures = self.report and str(self.report), dict(self.failures)
        summary |= {"comparison": self.assessment.record()} if self.assessment else {}
        return json_summary.dumps(
            summary | {"failures": failures, "files": files, "report": report}
        )


def fit_file(
    files: Sequence[Path], hypothesis: str, out: Path, figure: Path | None, **settings: Any
) -> Outcome:
    """Fit one hypothesis, and perhaps draw it."""
    if figure and (figure.suffix.lower() != ".png" or figure.resolve() == out.resolve()):
        raise InputError(
            f"{figure}: the figure is a PNG file. Give it its own name, ending in .png."
        )
    if figure:
        check_replaceable(figure, ".png")
    fits, truth, _ = _fitted(files, {hypothesis: out}, **settings)
    states = {label: state_of(each) for label, each in fits.items()}
    rows = score_rows(states, truth, common_band(states))
    if figure:
        # Imported on use, so that a fit with no figure does not wait for Matplotlib.
        from lisanoise_psd.reports.matrix_figures import matrix_sheet
        from lisanoise_psd.reports.panels import Drawn

        write_bytes(figure, Drawn(matrix_sheet(Overlay(states, truth))).png())
    _LOGGER.info("Wrote %s", " and ".join(str(path) for path in (out, figure) if path))
    return Outcome(states, rows, {hypothesis: out})


def compare_files(
    files: Sequence[Path],
    folder: Path,
    command: str,
    hypotheses: Sequence[str] = COMPARED,
    data: Sequence[Path] = (),
    asd: bool | None = None,
    scale: float | None = None,
    is_record: bool = False,
    **settings: Any,
) -> Outcome:
    """Fit a TDI file under each hypothesis, or compare estimates; report into `folder`."""
    report = folder / "report.html"
    for path in (report, folder / "table.csv", folder / "matrix.png"):
        check_replaceable(path, path.suffix)
        if any(path.resolve() == file.resolve() for file in files):
            raise InputError(f"{path} is the input, and would be replaced. Choose another --out.")
    if not is_record and (data or (asd, scale) != (None, None) or not are_samples(files, settings)):
        found = named_estimates(list(map(str, files)), asd=asd, scale=scale)
        estimates = labelled(dict(zip(labels_of(found, files), found, strict=True)))
        result = _overlaid(estimates, hypotheses, data, **settings)
        results = dict(zip(result.table.index, files, strict=True))
    else:
        results = {name: folder / f"{name}.nc" for name in map(name_of, distinct(hypotheses))}
        result = comparison_of(*_fitted(files, results, **settings))
        results = {name: results[name] for name in result.fits}

    report_progress("Drawing the report", 0, 1)
    write_comparison(result, report, True, command)
    report_progress("Drawing the report", 1, 1)
    _LOGGER.info("Wrote the results, the table and the figures to %s", folder)
    fits, (table, assessment) = {k: state_of(v) for k, v in result.fits.items()}, parts_of(result)
    rows, failures = table.to_dict("index"), result.failures
    return Outcome(fits, rows, results, result.verdict, report, "", failures, assessment)


def budget_file(files: Sequence[Path], folder: Path, command: str, **settings: Any) -> Outcome:
    """Fit the budget, and H2 to hold it against; or report on a saved budget."""
    if holds_fit(files[0]):
        from lisanoise_psd.models.budget.summary import budget_of

        budget_of(state_of(load_fit(files[0])))
        return compare_files(files, folder, command, **settings)
    return compare_files(files, folder, command, ("budget", "H2"), is_record=True, **settings)


def with_loudest_links(outcome: Outcome, file: Path, seed: int) -> Outcome:
    """For the demo, which fits a quick budget too."""
    from lisanoise_psd.models.budget.summary import budget_of

    budget = fit(load([file]), "budget", seed=seed, engine="laplace")
    whole = f"The whole budget: lisanoise-psd budget {shlex.quote(str(file))}"
    return replace(outcome, aside="\n".join([*budget_of(state_of(budget)).loudest, whole]))


def _summary_text(summary: Summary) -> str:
    tables = (aligned(level_cells(table)) for table in summary.tables.values())
    return "\n\n".join([*tables, "\n".join(textwrap.fill(n, 100) for n in summary.findings)]) + "\n"


def _fitted(
    files: Sequence[Path],
    results: dict[str, Path],
    *,
    seed: int,
    reference: str | None = None,
    builder: Builder = "analytic",
    budget: Path | None = None,
    **settings: Any,
) -> tuple[dict[str, Fit], Reference | None, dict[str, str]]:
    """Fit each hypothesis in `results`, and save it at its path as soon as it is done.

    Return the fits, the reference, and why any of the hypotheses failed.
    """
    # Whatever can be refused is refused before the first fit.
    reading, amendments = split(settings)
    recipe = chosen_recipe(**amendments)
    tilt = not {"ttl", ALL_NOISES} & {*noises_to_clean(reading.get("clean"))}
    truth = None if reference is None else Reference(named_reference(reference, tilt), builder)
    declared = Budget.from_toml(budget) if budget else None
    hypotheses = [declared if declared and name == "budget" else name for name in results]
    source = stored(files, settings) or load(files, **reading)
    for path in results.values():
        check_replaceable(path)
    fits: dict[str, Fit] = {}
    failures: dict[str, str] = {}
    prepared = (
        source
        if isinstance(source, Prepared)
        else prepared_for(tdi_intake(source), recipe, hypotheses)
    )
    if prepared.recipe.engine != "laplace":
        with importing():
            import jax  # noqa: F401 (sooner than the engine would, to spare the collector)
    for done in map(Fit, fit_each(prepared, hypotheses, seed, truth, failures)):
        done.save(results[done.hypothesis])
        fits[done.hypothesis] = done
    return fits, truth, failures


def _overlaid(
    estimates: dict[str, Loaded],
    hypotheses: Sequence[str],
    data: Sequence[Path],
    *,
    seed: int,
    reference: str | None,
    builder: Builder,
    budget: Path | None = None,
    **settings: Any,
) -> Comparison:
    named = None if tuple(hypotheses) == COMPARED else hypotheses
    unused = {"budget": budget, "hypotheses": named, "seed": seed or None}
    check_unused(unused if data else settings | unused)
    prepared, (reading, amendments) = None, split(settings)
    if data and (kept := stored(data, settings)):
        prepared = PreparedData(kept)
    elif data:
        from lisanoise_psd.comparisons.on_data import recipe_for  # which loads pandas

        recipe = recipe_for(list(as_estimates(estimates).values()), chosen_recipe(**amendments))
        prepared = prepare(load(data, **reading), recipe)
    fits = [each for each in estimates.values() if isinstance(each, Fit)]
    tilt = not any("ttl" in state_of(each).observation.cleaned for each in fits)
    return compare(
        estimates,
        None if reference is None else named_reference(reference, tilt),
        builder=builder,
        data=prepared,
    )
