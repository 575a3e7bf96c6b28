"""`prepare`, and the two ways from its data into JAX and NumPyro."""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lisanoise_psd._errors import InputError
from lisanoise_psd.fitting.estimation import prepared_for, problem_of
from lisanoise_psd.mission import store_file
from lisanoise_psd.mission.assembly import prepared_of, store_of
from lisanoise_psd.mission.growing import Store
from lisanoise_psd.models.budget.declaration import Budget
from lisanoise_psd.models.named import Named
from lisanoise_psd.preparation import pipeline
from lisanoise_psd.preparation.prepared import Prepared, with_recipe
from lisanoise_psd.preparation.recipe import Recipe, as_recipe, band_of
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.conventions import Basis, Units
from lisanoise_psd.tdi.intake import tdi_intake
from lisanoise_psd.tdi.orbits import Orbits
from lisanoise_psd.tdi.record import TDI
from lisanoise_psd.wishart.cells import BlockCells, Whitening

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

    def __init__(self, source: Prepared | Store, stored: Channels | None = None) -> None:
        self._source, self._stored = source, stored

    def append(self, data: "TDI | PreparedData") -> "PreparedData":
        """Return this data with more, at any other times. This one is left as it is.

        The blocks' length, the cells and the whitening stay those of the first record. A file that
        is already here changes nothing, and a late one fills its gap.

        Args:
            data: a record; or prepared data on the same plan, from `prepare` with `like`.

        Examples:
            >>> later = lp.TDI(lp.synthesise(model, 1, seed=5).read(), dt=2.0, t0=tdi.duration)
            >>> len(data.append(later).time)
            2
        """
        if isinstance(data, PreparedData):
            store = self._store.with_store(data._store)
        else:
            store = self._store.with_record(data)
        return self if store is self._store else PreparedData(store)

    def save(self, path: str | PathLike[str]) -> None:
        """Write it to a NetCDF file at `path`, for `load_prepared`. That may replace only a store.

        Examples:
            >>> data.save("store.nc")
        """
        store_file.write(Path(path), self._store)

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
    def _prepared(self) -> Prepared:
        source = self._source
        return prepared_of(source) if isinstance(source, Store) else source

    @cached_property
    def _store(self) -> Store:
        if isinstance(self._source, Store):
            return self._source
        assert self._stored is not None
        return store_of(self._source, self._stored)

    @property
    def _cells(self) -> BlockCells:
        assert self._prepared.cells is not None
        return self._prepared.cells

    @cached_property
    def _likelihood(self) -> "Likelihood":
        from lisanoise_psd.fitting.user_likelihood import Likelihood

        return Likelihood(self._prepared)


def prepare(
    tdi: TDI, recipe: str | Recipe = "default", *, like: PreparedData | None = None
) -> PreparedData:
    """Deal with a record's gaps, glitches, lines, arms and nulls, as a fit would.

    The result gives the likelihood of any spectral matrix, and `fit`, `compare` and
    `numpyro_model` take it in place of the record.

    Args:
        tdi: from `load_tdi` or `TDI`.
        recipe: "default", "paper" or a `Recipe`.
        like: prepared data whose plan is used, so that `append` can merge the two.

    Examples:
        >>> lp.fit(lp.prepare(tdi), "H1", engine="laplace").hypothesis
        'H1'
    """
    if like is not None:
        if not isinstance(like, PreparedData) or recipe != "default":
            raise InputError("like takes prepared data, and its recipe. Give that, and no recipe.")
        return PreparedData(like._store.emptied().with_record(tdi))
    whitenings, intake = (Whitening.FULL, Whitening.DIAGONAL), tdi_intake(tdi)
    prepared = pipeline.prepare(intake, as_recipe(recipe), whitenings, by_block=True)
    if prepared.geometry and prepared.geometry.source == "nominal":
        _LOGGER.warning(
            "%s has no null that shows its arms, so data.arms is only a mission's nominal %g s. "
            "A model's levels depend on the arms: give the true ones, or fit them too.",
            *(prepared.observation.name, prepared.geometry.arms[0]),
        )
    return PreparedData(prepared, intake.channels)


def load_prepared(path: str | PathLike[str]) -> PreparedData:
    """Read what `PreparedData.save` or the command `prepare` wrote at `path`, or a monitor's state.

    Examples:
        >>> data.save("store.nc")
        >>> lp.fit(lp.load_prepared("store.nc"), "H0", engine="laplace").hypothesis
        'H0'
    """
    return PreparedData(store_file.read(Path(path))[0])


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
