"""`difference`, and what it returns."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lisanoise_psd.api.labelling import as_estimates, labelled
from lisanoise_psd.tdi.conventions import Basis, Units

# These are imported on use, so that a fit does not wait for them.
if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from lisanoise_psd.comparisons.contrast import Contrast


class Difference:
    """How an estimate b differs from an estimate a. `difference` returns it.

    Examples:
        >>> change = lp.difference(fit, model)
        >>> significant = change.table[change.table.differs]
    """

    def __init__(self, contrast: "Contrast") -> None:
        self._contrast = contrast

    def __repr__(self) -> str:
        from lisanoise_psd.reports.comparison_text import contrast_text

        return contrast_text(self._contrast)

    @property
    def p_value(self) -> float | None:
        """The chance of so large a difference if the noise is the same; None if it is untested."""
        return self._contrast.p_value

    @property
    def sentence(self) -> str:
        """The answer in words, followed by what it rests on."""
        return " ".join([self._contrast.sentence, *self._contrast.notes])

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each `entry` of the matrix in each band, from `f_min` to `f_max` in Hz.

        `change` is the band's mean of `(b − a)_ij / √(a_ii a_jj)`, with the 90% interval from
        `lower` to `upper`. `p_value` is the band's, and `differs` marks the entries behind it.
        """
        return self._contrast.table.copy()

    @property
    def links(self) -> "pd.DataFrame | None":
        """The same for the amplitude of each link; None unless both are budgets."""
        return None if self._contrast.links is None else self._contrast.links.copy()

    def error_factors(
        self,
        derivatives: Mapping[str, Any],
        *,
        basis: Basis | None = None,
        units: Units | None = None,
    ) -> "pd.DataFrame":
        """Say how a signal's errors are misstated if b is assumed, and a is true.

        A row has a parameter's `stated_error`, and the `factor` by which its real error is greater,
        with the 90% interval of a's posterior from `lower` to `upper`.

        Args:
            derivatives: of the signal by each parameter, as for `Fit.snr`, under its name.
            basis, units: of samples that do not state their own.

        Examples:
            >>> phase = 2 * np.pi * 0.005 * tdi.dt * np.arange(len(tdi))
            >>> slopes = {"amplitude": np.outer(np.cos(phase), [1e-7, -1e-7, 0])}
            >>> factor = lp.difference(fit, model).error_factors(slopes).factor["amplitude"]
        """
        from lisanoise_psd.comparisons.inner_products import error_factors

        return error_factors(self._contrast.a, self._contrast.b, derivatives, basis, units)

    def plot(self, entry: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the change against frequency, with bars where it is significant; return the axes.

        Args:
            entry: one of the table's; by default each channel's power.
            ax: the axes to draw on; by default those of a new figure.

        Examples:
            >>> ax = lp.difference(fit, model).plot("Re AE")
        """
        from lisanoise_psd.reports.comparison_figures import plot_contrast

        return plot_contrast(self._contrast, entry, ax)

    def report(self, path: str | PathLike[str] = "difference.html") -> Path:
        """Write the HTML report at `path`, and return that.

        Examples:
            >>> lp.difference(fit, model).report().name
            'difference.html'
        """
        from lisanoise_psd.reports.report_folder import write_assessment

        return write_assessment(Path(path), assessment_of(self), False)


def difference(a: Any, b: Any) -> Difference:
    """Test whether two estimates of the noise differ, and say where and by how much.

    Args:
        a, b: each a `Fit`, a `NoiseModel`, a result of `load_noise`, or a file of any of them.
            Changes are from a to b.

    Examples:
        >>> louder = lp.NoiseModel(oms=2e-11)
        >>> lp.difference(fit, louder).p_value < 1e-6
        True
    """
    return difference_of(labelled([a, b]))


def difference_of(given: Mapping[str, Any]) -> Difference:
    """The same for two that are loaded and labelled."""
    from lisanoise_psd.comparisons.contrast import contrast_of

    return Difference(contrast_of(*as_estimates(given).values()))


def assessment_of(change: Difference) -> Any:
    """For the report and the command."""
    from lisanoise_psd.comparisons.assessment import Assessment

    contrast = change._contrast
    return Assessment({each.label: each for each in (contrast.a, contrast.b)}, known=contrast)
