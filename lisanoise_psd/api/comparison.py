"""`compare`, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lisanoise_psd._errors import MAX_SEED, InputError, check_choice, check_integer
from lisanoise_psd.api.differences import Difference
from lisanoise_psd.api.fit import Fit, with_fits_opened
from lisanoise_psd.api.labelling import Loaded, as_estimates, labelled
from lisanoise_psd.api.prepared_data import PreparedData, prepare, taken_in
from lisanoise_psd.evaluation import metrics
from lisanoise_psd.evaluation.score_table import score_table
from lisanoise_psd.evaluation.truth import Reference, common_basis
from lisanoise_psd.evaluation.verdict import Verdict, verdict_of
from lisanoise_psd.fitting.estimation import fit_each
from lisanoise_psd.instrument.noise_model import BUILDERS, NoiseModel
from lisanoise_psd.instrument.spectrum import Spectrum
from lisanoise_psd.models.budget.declaration import Budget
from lisanoise_psd.models.named import COMPARED, Named, name_of
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.reports import table_text
from lisanoise_psd.reports.overlay import MAX_FITS, Overlay, common_band
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.record import TDI

# Figures are imported on use, so that a comparison without them does not wait for Matplotlib.
if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from lisanoise_psd.comparisons.assessment import Assessment


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """Several fits, their scores and the verdict between them. `compare` returns it.

    Examples:
        >>> list(result.fits)
        ['H0', 'H1', 'H2']
        >>> error = result.table.loc["H2", "whitened_error"]
    """

    fits: dict[str, Fit]  # by hypothesis or, for fits of different runs, by label
    table: "pd.DataFrame"  # a row for each, and for any other estimate
    failures: dict[str, str] = field(default_factory=dict)  # why a hypothesis has no fit
    _reference: Reference | None = field(default=None, repr=False)
    # Where other estimates or data are given: that of them all, and the fits' own table.
    _mixed: "tuple[Assessment, pd.DataFrame] | None" = field(default=None, repr=False)

    def __repr__(self) -> str:
        parts = [table_text.format_table(self._fit_table, self.verdict)] if self.fits else []
        if self._assessment:
            from lisanoise_psd.reports.comparison_text import assessment_text

            parts += filter(None, [assessment_text(self._assessment, not self.fits)])
        return "\n".join(["\n\n".join(parts), *table_text.failure_lines(self.failures)])

    def _repr_html_(self) -> str:
        from lisanoise_psd.reports.page import summary_html

        return summary_html(self._fit_table, self.verdict, self.failures, self._assessment)

    @property
    def sentence(self) -> str:
        """The answer: the verdict or, without one, how the estimates differ and which is best."""
        found = self._assessment
        words = [*found.sentences, *found.notes] if found else []
        return " ".join(filter(None, [str(self.verdict or ""), *words]))

    @property
    def differences(self) -> dict[str, Difference]:
        """Each estimate's `difference` from the first, by label. Empty if there is a verdict."""
        found = self._assessment.contrasts if self._assessment else {}
        return {label: Difference(contrast) for label, contrast in found.items()}

    @cached_property
    def verdict(self) -> Verdict | None:
        """The recommendation; None unless the fits are of one record, by one recipe."""
        return verdict_of(_states(self.fits))

    def snr_factors(
        self, f: ArrayLike, *, t: float | None = None
    ) -> dict[str, Float[np.ndarray, "*f 2"]]:
        """Return, by fit, the least and greatest factor by which it misstates a squared SNR.

        These are the extreme eigenvalues of `S_fit⁻¹ S_full`. The full fit is H2, or else the last
        of the most flexible ones, and has no entry.

        Args:
            f: frequencies in Hz.
            t: a time in seconds, for fits that change.

        Examples:
            >>> least, greatest = result.snr_factors(f)["H0"].T
        """
        overlay = self._overlay
        spectra = {
            label: overlay.evaluator(fit, t).spectrum(f) for label, fit in overlay.fits.items()
        }
        full = spectra.pop(overlay.baseline)
        return {label: metrics.snr_factors(simple, full) for label, simple in spectra.items()}

    def plot(self, entry: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Overlay one entry of each fit, and return the axes.

        Args:
            entry: as for `Fit.plot`; or "cost", for the `snr_factors`.
            ax: the axes to draw on; by default those of a new figure.

        Examples:
            >>> ax = result.plot("AE")
        """
        from lisanoise_psd.reports import matrix_figures

        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots()[1]
        entry = entry or self._overlay.basis[0] * 2
        for label, style in matrix_figures.styles(self._overlay).items():
            if entry != "cost":
                self.fits[label].plot(entry, ax=ax, units=self._overlay.units, label=label, **style)
            elif label != self._overlay.baseline:
                matrix_figures.draw_cost(self._overlay, label, ax)
        for text in ax.legend().get_texts():
            text.set_parse_math(False)
        return ax

    def report(self, path: str | PathLike[str] = "report.html", *, figures: bool = False) -> Path:
        """Write the HTML report, and return its path.

        Args:
            path: the page, which needs no other file.
            figures: also save the figures beside it as PDF and PNG, and the table as CSV, Markdown
                and LaTeX.

        Examples:
            >>> result.report("report.html").name
            'report.html'
        """
        return write_comparison(self, Path(path), figures)

    @property
    def _fit_table(self) -> "pd.DataFrame":
        return self._mixed[1] if self._mixed else self.table

    @cached_property
    def _assessment(self) -> "Assessment | None":
        """None if there is a verdict instead, or a fit whose response is unknown."""
        if self._mixed:
            return self._mixed[0]
        if self.verdict or not all(fit._state.geometry for fit in self.fits.values()):
            return None
        from lisanoise_psd.comparisons.assessment import Assessment

        return Assessment(as_estimates(self.fits))

    @cached_property
    def _overlay(self) -> Overlay:
        if not self.fits:
            raise InputError("None of the estimates is a fit. Use differences, or report.")
        return Overlay(_states(self.fits), self._reference, self.failures)


def compare(
    tdi: TDI | PreparedData | Sequence[Any] | Mapping[str, Any],
    reference: NoiseModel | Fit | None = None,
    *,
    recipe: str | Recipe = "default",
    seed: int = 0,
    builder: Literal["analytic", "segwo"] = "analytic",
    hypotheses: Sequence[str | Budget] = COMPARED,
    engine: str | None = None,
    every: float | str | None = None,
    evolving: bool | None = None,
    steps: Sequence[float | str] | None = None,
    data: TDI | PreparedData | None = None,
) -> Comparison:
    """Fit H0, H1 and H2, score them, and say which the data needs; or compare finished estimates.

    A hypothesis that fails is left out with a warning, and named in `failures`. Finished estimates
    take only `reference`, `builder` and `data`.

    Args:
        tdi: from `load_tdi`, `TDI` or `prepare`. Or else a list of estimates, or a dict of them by
            label: each a `Fit`, a `NoiseModel`, a result of `load_noise`, or a file of any of them.
        reference: the true noise, as a `NoiseModel` or a `Fit`. Only the scores use it.
        recipe: "default", "paper" or a `Recipe`.
        seed: each fit equals that of `fit` with this seed.
        builder: what evaluates the reference.
        hypotheses: the names of those to fit, which may be plug-ins'; and at most one `Budget`.
        engine, every, evolving, steps: as for `fit`.
        data: a record on which each finished estimate gets a score and the residual checks.

    Examples:
        >>> verdict = lp.compare(tdi, hypotheses=["H0", "H2"], engine="laplace").verdict
        >>> list(lp.compare({"splines": fit, "links": budget}).table.index)
        ['splines', 'links']
        >>> scores = lp.compare({"ours": fit, "theirs": model}, data=tdi).table.score
    """
    check_choice("builder", builder, BUILDERS)
    if not (reference is None or isinstance(reference, Spectrum)):
        raise InputError(
            f"The reference is a {type(reference).__name__}. "
            'Give a NoiseModel, such as NoiseModel.preset("noise5a"), or a Fit.'
        )
    truth = Reference(with_fits_opened(reference), builder) if reference else None
    changes = {"engine": engine, "every": every, "evolving": evolving, "steps": steps}
    if isinstance(tdi, list | tuple | Mapping):
        estimates = labelled(tdi)
        given = {name: value is not None for name, value in changes.items()} | {
            "hypotheses": hypotheses is not COMPARED,
            "recipe": recipe != "default",
            "seed": seed != 0,
        }
        if unused := [name for name, is_given in given.items() if is_given]:
            raise InputError(
                f"{unused[0]} has no effect on finished fits. Leave it out, or give the data."
            )
        return _of_finished(estimates, truth, data)
    if data is not None:
        raise InputError("data is for finished estimates, and this is a record. Leave data out.")
    names, seed = distinct(hypotheses), check_integer("seed", seed, 0, MAX_SEED)
    prepared = taken_in(tdi, recipe, names, **changes)  # type: ignore[arg-type]
    failures: dict[str, str] = {}
    each = fit_each(prepared, names, seed, truth, failures)
    return comparison_of({state.hypothesis: Fit(state) for state in each}, truth, failures)


def _of_finished(
    estimates: dict[str, Loaded], truth: Reference | None, data: TDI | PreparedData | None
) -> Comparison:
    import pandas as pd

    from lisanoise_psd.comparisons.assessment import Assessment
    from lisanoise_psd.comparisons.on_data import recipe_for, scores_of

    fits = {label: each for label, each in estimates.items() if isinstance(each, Fit)}
    if truth and not fits:
        raise InputError("A reference scores fits, and there is none. Give it among the estimates.")
    states = _states(fits)
    for state in states.values() if truth else ():
        assert truth is not None
        basis = common_basis(states.values())
        truth.check(common_band(states), state.geometry, state.observation, basis)
    result = comparison_of(fits, truth) if fits else Comparison(fits={}, table=pd.DataFrame())
    if data is None and len(fits) == len(estimates):
        return result
    each, scores = as_estimates(estimates), None
    table = result.table.reindex(pd.Index(list(estimates), name="estimate"))
    if data is not None:
        if not isinstance(data, PreparedData):
            data = prepare(data, recipe_for(list(each.values()), Recipe()))
        scores = scores_of(list(each.values()), data._prepared)
        table = scores.with_checks.join(table)
    assessment = Assessment(each, scores)
    chances = {label: contrast.p_value for label, contrast in assessment.contrasts.items()}
    table = table.assign(p_value=pd.Series(chances, dtype=float))
    return replace(result, table=table, _mixed=(assessment, result.table))


def comparison_of(
    fits: dict[str, Fit], reference: Reference | None, failures: Mapping[str, str] | None = None
) -> Comparison:
    """Score finished fits on the band that they share."""
    states = _states(fits)
    table = score_table(states, reference, common_band(states))
    return Comparison(fits=fits, table=table, failures=dict(failures or {}), _reference=reference)


def parts_of(comparison: Comparison) -> "tuple[pd.DataFrame, Assessment | None]":
    """For the commands: the fits' own table, and what is said in place of a verdict."""
    return comparison._fit_table, comparison._assessment


def write_comparison(
    comparison: Comparison, path: Path, with_files: bool, command: str | None = None
) -> Path:
    """Write its report, which quotes the `command` that made it."""
    from lisanoise_psd.reports.report_folder import write_assessment, write_report

    table, assessment = parts_of(comparison)
    if assessment and not comparison.fits:
        return write_assessment(path, assessment, with_files, command)
    overlay, verdict = comparison._overlay, comparison.verdict
    return write_report(path, overlay, table, verdict, with_files, command, assessment)


def _states(fits: Mapping[str, Fit]) -> dict[str, FitState]:
    return {label: fit._state for label, fit in fits.items()}


def distinct(hypotheses: Sequence[Named]) -> list[Named]:
    """The hypotheses to fit."""
    names = list(dict.fromkeys([hypotheses] if isinstance(hypotheses, Named) else hypotheses))
    if len(set(map(name_of, names))) < len(names):
        raise InputError("There are two budgets. Fit each by itself, and compare the fits.")
    if not 0 < len(names) <= MAX_FITS:
        raise InputError(f"There are {len(names)} hypotheses. Name from 1 to {MAX_FITS}.")
    return names
