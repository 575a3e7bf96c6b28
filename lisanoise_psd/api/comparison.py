"""`compare`, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lisanoise_psd._errors import MAX_SEED, InputError, check_choice, check_integer
from lisanoise_psd.api.fit import Fit, load_fit, with_fits_opened
from lisanoise_psd.api.prepared_data import PreparedData, taken_in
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """Several fits, their scores and the verdict between them. `compare` returns it.

    Examples:
        >>> list(result.fits)
        ['H0', 'H1', 'H2']
        >>> error = result.table.loc["H2", "whitened_error"]
    """

    fits: dict[str, Fit]  # by hypothesis or, for fits of different runs, by label
    table: "pd.DataFrame"  # a row for each
    failures: dict[str, str] = field(default_factory=dict)  # why a hypothesis has no fit
    _reference: Reference | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        table = table_text.format_table(self.table, self.verdict)
        return "\n".join([table, *table_text.failure_lines(self.failures)])

    def _repr_html_(self) -> str:
        from lisanoise_psd.reports.markup import table_html
        from lisanoise_psd.reports.page import verdict_html

        cells = table_text.score_cells(self.table)
        return verdict_html(self.verdict, self.failures) + table_html(cells)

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
        from lisanoise_psd.reports.report_folder import write_report

        return write_report(Path(path), self._overlay, self.table, self.verdict, figures)

    @cached_property
    def _overlay(self) -> Overlay:
        return Overlay(_states(self.fits), self._reference, self.failures)


def compare(
    tdi: TDI
    | PreparedData
    | Sequence[Fit | str | PathLike[str]]
    | Mapping[str, Fit | str | PathLike[str]],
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
) -> Comparison:
    """Fit H0, H1 and H2, score them, and say which the data needs; or overlay finished fits.

    A hypothesis that fails is left out with a warning, and named in `failures`. Finished fits take
    only `reference` and `builder`.

    Args:
        tdi: from `load_tdi`, `TDI` or `prepare`; or a list of fits or their files, or a dict of
            them by label.
        reference: the true noise, as a `NoiseModel` or a `Fit`. Only the scores use it.
        recipe: "default", "paper" or a `Recipe`.
        seed: each fit equals that of `fit` with this seed.
        builder: what evaluates the reference.
        hypotheses: the names of those to fit, which may be plug-ins'; and at most one `Budget`.
        engine, every, evolving, steps: as for `fit`.

    Examples:
        >>> verdict = lp.compare(tdi, hypotheses=["H0", "H2"], engine="laplace").verdict
        >>> list(lp.compare({"splines": fit, "links": budget}).table.index)
        ['splines', 'links']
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
        fits = labelled(tdi)
        given = {name: value is not None for name, value in changes.items()} | {
            "hypotheses": hypotheses is not COMPARED,
            "recipe": recipe != "default",
            "seed": seed != 0,
        }
        if unused := [name for name, is_given in given.items() if is_given]:
            raise InputError(
                f"{unused[0]} has no effect on finished fits. Leave it out, or give the data."
            )
        band = common_band(_states(fits))
        for fit in fits.values() if truth else ():
            assert truth is not None
            truth.check(
                band,
                fit._state.geometry,
                fit._state.observation,
                common_basis(_states(fits).values()),
            )
        return comparison_of(fits, truth)
    names, seed = distinct(hypotheses), check_integer("seed", seed, 0, MAX_SEED)
    prepared = taken_in(tdi, recipe, names, **changes)  # type: ignore[arg-type]
    failures: dict[str, str] = {}
    each = fit_each(prepared, names, seed, truth, failures)
    return comparison_of({state.hypothesis: Fit(state) for state in each}, truth, failures)


def comparison_of(
    fits: dict[str, Fit], reference: Reference | None, failures: Mapping[str, str] | None = None
) -> Comparison:
    """Score finished fits on the band that they share."""
    states = _states(fits)
    table = score_table(states, reference, common_band(states))
    return Comparison(fits=fits, table=table, failures=dict(failures or {}), _reference=reference)


def overlay_of(comparison: Comparison) -> Overlay:
    """For the commands, which draw it with a header of their own."""
    return comparison._overlay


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


def labelled(given: Sequence[Any] | Mapping[str, Any]) -> dict[str, Fit]:
    """Load any paths, and label the fits by the shortest of their names that tell them apart."""
    items = list(given.values() if isinstance(given, Mapping) else given)
    if not 0 < len(items) <= MAX_FITS or not all(
        isinstance(i, Fit | str | PathLike) for i in items
    ):
        raise InputError(
            f"The data is a {type(given).__name__} of {len(items)} item(s). "
            f"Give a TDI record, or up to {MAX_FITS} fits or their files."
        )
    fits = [item if isinstance(item, Fit) else load_fit(item) for item in items]
    if isinstance(given, Mapping):
        return dict(zip(map(str, given), fits, strict=True))
    paths = [
        Path(f._state.observation.name if i is f else i) for i, f in zip(items, fits, strict=True)
    ]
    one_record = len({fit._state.observation.sha256 for fit in fits}) == 1
    candidates = [
        [fit.hypothesis for fit in fits] if one_record else [],
        [path.stem for path in paths],
        [str(path) for path in paths],
        [f"{index}: {fit.hypothesis}" for index, fit in enumerate(fits, 1)],
    ]
    return dict(zip(next(c for c in candidates if len(set(c)) == len(fits)), fits, strict=True))
