"""`prepare`, and the two ways from its data into JAX and NumPyro."""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lisanoise_psd.fitting.estimation import prepared_for, problem_of
from lisanoise_psd.models.budget.declaration import Budget
from lisanoise_psd.models.named import Named
from lisanoise_psd.preparation import pipeline
from lisanoise_psd.preparation.prepared import Prepared, with_recipe
from lisanoise_psd.preparation.recipe import Recipe, as_recipe, band_of
from lisanoise_psd.tdi.conventions import Basis, Units
from lisanoise_psd.tdi.intake import tdi_intake
from lisanoise_psd.tdi.orbits import Orbits
from lisanoise_psd.tdi.record import TDI
from lisanoise_psd.wishart.cells import Whitening

# These are imported on use, so that a fit by the Laplace engine never loads JAX.
if TYPE_CHECKING:
    import jax

    from lisanoise_psd.fitting.user_likelihood import Likelihood

_LOGGER = logging.getLogger(__name__)


class PreparedData:
    """TDI data without its gaps, glitches, lines and nulls, summed in cells. `prepare` makes it.

    A cell is one block of time by one narrow run of frequencies.

    Examples:
        >>> design = model.spectrum(data.frequency)  # any model is needed only at the cells
    """

    def __init__(self, prepared: Prepared) -> None:
        assert prepared.cells is not None
        self._prepared, self._cells = prepared, prepared.cells

    def __repr__(self) -> str:
        name, (low, high) = self._prepared.observation.name, band_of(self.recipe)
        cells = "{:,} × {:,} cells".format(*self._cells.count.shape)
        return f"<PreparedData of {name!r}: {cells}, {low:g} to {high:g} Hz>"

    @property
    def frequency(self) -> Float[np.ndarray, " nf"]:
        """The cells' frequencies in Hz, ascending."""
        return self._cells.frequency.copy()

    @property
    def time(self) -> Float[np.ndarray, " nt"]:
        """The cells' times, in seconds on the input's clock."""
        return np.array(list(map(self._prepared.observation.time, self._cells.centre)))

    @property
    def arms(self) -> tuple[float, ...] | None:
        """The six light travel times in seconds, or their means; None if the nulls are missing.

        If no null lies in the data and no arms were given, they are a mission's nominal ones.
        """
        return self._prepared.geometry.arms if self._prepared.geometry else None

    @property
    def orbits(self) -> Orbits | None:
        """The light travel times against time, if they move."""
        return self._prepared.geometry.orbits if self._prepared.geometry else None

    @property
    def generation(self) -> float | None:
        """The TDI generation, 1.5 or 2; None if the nulls are missing."""
        return self._prepared.geometry.generation if self._prepared.geometry else None

    @property
    def recipe(self) -> Recipe:
        """The settings, with those that were chosen from the data filled in."""
        return self._prepared.recipe

    def log_likelihood(
        self, S: Any, *, basis: Basis | None = None, units: Units | None = None
    ) -> "jax.Array":
        """Return the Whittle log-likelihood `−Σ [log det S + dᴴ S⁻¹ d]`, in pure JAX.

        `jit`, `grad` and `vmap` work. JAX must be in double precision: see `numpyro.enable_x64`.

        Args:
            S: one-sided spectral matrices at `frequency`, shaped (nf, p, p), or at each `time`
                too, shaped (nt, nf, p, p). Moving arms need the latter. A quantity or a
                DataArray states its own units.
            basis: that of `S`: by default "XYZ", or "AE" if the data has no T.
            units: those of `S`: "Hz" or "fractional", by default the input's.

        Returns:
            A real number, or −∞ unless every matrix is Hermitian and positive definite.

        Examples:
            >>> import numpyro
            >>> numpyro.enable_x64()
            >>> S = model.spectrum(data.frequency)
            >>> bool(data.log_likelihood(S) > data.log_likelihood(1.1 * S))
            True
        """
        return self._likelihood(S, basis, units)

    @cached_property
    def _likelihood(self) -> "Likelihood":
        from lisanoise_psd.fitting.user_likelihood import Likelihood

        return Likelihood(self._prepared)


def prepare(tdi: TDI, recipe: str | Recipe = "default") -> PreparedData:
    """Deal with a record's gaps, glitches, lines, arms and nulls, as a fit would.

    The result gives the likelihood of any spectral matrix, and `fit`, `compare` and
    `numpyro_model` take it in place of the record.

    Args:
        tdi: from `load_tdi` or `TDI`.
        recipe: "default", "paper" or a `Recipe`.

    Examples:
        >>> lp.fit(lp.prepare(tdi), "H1", engine="laplace").hypothesis
        'H1'
    """
    whitenings = Whitening.FULL, Whitening.DIAGONAL
    prepared = pipeline.prepare(tdi_intake(tdi), as_recipe(recipe), whitenings, by_block=True)
    if prepared.geometry and prepared.geometry.source == "nominal":
        _LOGGER.warning(
            "%s has no null that shows its arms, so data.arms is only a mission's nominal %g s. "
            "A model's levels depend on the arms: give the true ones, or fit them too.",
            *(prepared.observation.name, prepared.geometry.arms[0]),
        )
    return PreparedData(prepared)


def numpyro_model(
    data: PreparedData | TDI,
    hypothesis: str | Budget = "H2",
    *,
    f: ArrayLike | None = None,
    basis: Basis | None = None,
    units: Units | None = None,
) -> Callable[[], "jax.Array"]:
    """Return the paper's P-spline model as a NumPyro function of no arguments.

    Its posterior is the one that `fit` samples. It records the deterministic sites `spectrum`,
    which has no lines, and `weights_CURVE` and `log_phi_CURVE`, named as in a result file. The
    sampled sites, `round_weights_CURVE` and `round_log_phi_CURVE`, are those shifted and scaled to
    about a unit normal. JAX must be in double precision: see `numpyro.enable_x64`.

    Args:
        data: from `prepare`, whose recipe sets the splines; or a record, for the default recipe.
        hypothesis: "H0", "H1", "H2", "budget", a `Budget` or a plug-in's name.
        f: the frequencies of `spectrum` in Hz; by default `data.frequency`.
        basis: that of `spectrum`, as for `Fit.spectrum`.
        units: those of `spectrum`, by default the input's.

    Examples:
        >>> import numpyro
        >>> numpyro.enable_x64()
        >>> sampler = numpyro.infer.NUTS(lp.numpyro_model(data, "H2", f=f))
    """
    from lisanoise_psd.fitting.numpyro_adapter import as_numpyro_model

    data = data if isinstance(data, PreparedData) else prepare(data)
    problem = problem_of(data._prepared, hypothesis)
    shown = problem.channels.asked(basis, units)
    return as_numpyro_model(problem, data.frequency if f is None else f, shown)


def taken_in(
    data: PreparedData | TDI, recipe: str | Recipe, hypotheses: Sequence[Named], **changes: Any
) -> Prepared:
    """What a fit starts from. Prepared data keeps its own recipe in place of "default"."""
    if not isinstance(data, PreparedData):
        return prepared_for(tdi_intake(data), as_recipe(recipe, **changes), hypotheses)
    chosen = data.recipe if recipe == "default" else recipe
    return with_recipe(data._prepared, as_recipe(chosen, **changes))
