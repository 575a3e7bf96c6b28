"""The members of `Fit` that say what was fitted, and what was found in the data."""

from typing import TYPE_CHECKING, Any

from lisanoise_psd.inference.diagnostics import Diagnostics
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.results.check_outcome import Check
from lisanoise_psd.results.glitch_excess import Excess, glitch_excess
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.orbits import Orbits

# Imported on use, so that a fit does not wait for it.
if TYPE_CHECKING:
    import pandas as pd


class FitFacts:
    """A fit's settings, diagnostics and tables."""

    _state: FitState

    @property
    def hypothesis(self) -> str:
        """The name of the model: "H0", "H1", "H2", "budget" or a plug-in's."""
        return self._state.hypothesis

    @property
    def recipe(self) -> Recipe:
        """The settings, with those that were chosen from the data filled in."""
        return self._state.recipe

    @property
    def seed(self) -> int:
        """The sampler's seed."""
        return self._state.seed

    @property
    def diagnostics(self) -> Diagnostics:
        """The sampler's diagnostics, such as `converged`, `r_hat` and `ess_bulk`."""
        return self._state.diagnostics

    @property
    def checks(self) -> dict[str, Check]:
        """The tests of the residuals: "white", "uncorrelated", "gaussian" and "stationary"."""
        return dict(self._state.checks)

    @property
    def time_range(self) -> tuple[float, float]:
        """The times of the data, in seconds on its clock."""
        return self._state.time_range

    @property
    def segments(self) -> tuple[tuple[float, float], ...]:
        """The start and stop, in seconds, of each stretch that has a posterior of its own."""
        return self._state.spans

    @property
    def steps(self) -> tuple[float, ...]:
        """The times, in seconds, at which an evolving fit jumps: those given, and those found."""
        return self._state.posterior.steps

    @property
    def changes(self) -> "pd.DataFrame":
        """A table of where the noise changes with time, whether the fit follows that or not.

        A row has the `channels` of one entry of the whitened matrix, a band from `f_min` to `f_max`
        in Hz, and a `p_value`. `low` and `high` are the range of a power over its mean, or of a
        coherence's departure. Stationary noise gets a row once in a hundred.
        """
        from lisanoise_psd.results.change_table import change_table

        return change_table(self._state)

    @property
    def cuts(self) -> "pd.DataFrame":
        """The start and stop, in seconds, of each stretch that was left out, with its reason."""
        from lisanoise_psd.results.data_frames import cut_table

        return cut_table(self._state)

    @property
    def glitches(self) -> "pd.DataFrame":
        """Each glitch's `time` and `duration` in seconds, its `snr`, and its `size` in its `unit`.

        Its `origin` is a link, such as "test_mass_12" or "oms_12", or "none" of them, and has that
        `probability`. The columns `p_ORIGIN` give each one's. Faint ones are not `cut`.

        Examples:
            >>> kicks = fit.glitches.query("unit == 'm/s' and probability > 0.9")
        """
        from lisanoise_psd.results.glitch_table import glitch_table

        return glitch_table(self._state)

    @property
    def glitch_excess(self) -> "pd.DataFrame":
        """The share of the power in A and E that comes from glitches too faint to cut, or to find.

        A row is a band from `f_min` to `f_max` in Hz, with the `excess`, its 90% interval from
        `lower` to `upper`, and half the width of the fit's own 90% `band`. There are no rows
        unless a glitch below SNR 55 was found.
        """
        import pandas as pd

        return pd.DataFrame(glitch_excess(self._state), columns=list(Excess._fields), dtype=float)

    @property
    def lines(self) -> "pd.DataFrame":
        """Each line's frequency and width in Hz, and its power in the input's units squared."""
        from lisanoise_psd.results.data_frames import line_table

        return line_table(self._state)

    @property
    def budget(self) -> "pd.DataFrame":
        """A budget's amplitudes, in the units of `NoiseModel`, with their 90% intervals.

        A row is a link, or an added noise. A `Component`'s level is the factor on its amplitude.

        The columns are `level`, `lower`, `upper`, the `frequency` in Hz at which they hold, the
        `unit`, and whether the data has `separated` that link from the other one of its arm. An
        evolving budget's levels are means over time, and it also says whether each link `drifts`.

        Examples:
            >>> lower, upper = budget.budget.loc["oms_12", ["lower", "upper"]]  # m/√Hz
        """
        from lisanoise_psd.models.budget.summary import budget_of

        return budget_of(self._state).tables["budget"]

    @property
    def budget_sums(self) -> "pd.DataFrame":
        """The same table for each arm's and each kind's links, summed in quadrature."""
        from lisanoise_psd.models.budget.summary import budget_of

        return budget_of(self._state).tables["budget_sums"]

    @property
    def frequency_range(self) -> tuple[float, float]:
        """The fitted band, in Hz."""
        return self._state.frequency_range

    @property
    def excised(self) -> tuple[tuple[float, float], ...]:
        """The intervals, in Hz, whose data was left out. The splines bridge them."""
        return self._state.excised

    @property
    def units(self) -> str | None:
        """The input's units; None if it was not TDI."""
        return self._state.units

    @property
    def arms(self) -> tuple[float, ...] | None:
        """The six light travel times, in seconds, or their means; None if the fit used none."""
        return self._state.arms

    @property
    def orbits(self) -> Orbits | None:
        """The light travel times against time, if they move."""
        return self._state.orbits

    @property
    def provenance(self) -> dict[str, Any]:
        """The identity of the input, where the arms came from, and the package versions."""
        return self._state.provenance
