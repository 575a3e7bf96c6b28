"""`Fit`, a posterior of the spectral matrix."""

from functools import partial
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from numpy.typing import ArrayLike

from lisanoise_psd._errors import MAX_SEED, check_choice, check_integer
from lisanoise_psd.api.chain_state import Refits
from lisanoise_psd.fitting.time_warnings import warn_of_a_long_cut
from lisanoise_psd.inference.diagnostics import Diagnostics
from lisanoise_psd.instrument.sensitivity import Form
from lisanoise_psd.instrument.spectrum import owner_of
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.results import display
from lisanoise_psd.results.check_outcome import Check
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.fitted_spectrum import FittedSpectrum
from lisanoise_psd.results.glitch_excess import Excess, glitch_excess
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.conventions import Basis, Units
from lisanoise_psd.tdi.orbits import Orbits

# These are imported on use, so that a fit does not wait for them.
if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Fit:
    """A fitted spectral matrix. It comes from `fit`, `fit_series`, `compare` or `load_fit`.

    The methods that evaluate it share these arguments:
        f: frequencies in Hz, inside `frequency_range`.
        basis: "XYZ", the default, "AET" or "AE"; a fit without T has only "AE". For TDI only.
        units: "Hz" or "fractional", by default the input's. For TDI only.
        t: a time in seconds on the input's clock. Without it, a fit whose arms or noise move
            gives the average over the data.
        component: of a budget: "instrument", "sky" or "lines", which sum to the whole; or "oms",
            "test_mass", one link's, as in "oms_12", or an added noise's. Most have no inverse.

    Examples:
        >>> fit.hypothesis, fit.units, fit.diagnostics.converged
        ('H2', 'Hz', True)
        >>> failed = [name for name, check in fit.checks.items() if not check.passed]
    """

    def __init__(self, state: FitState, refits: Refits | None = None) -> None:
        self._state, self._refits = state, refits or Refits(state)
        self._has_warned = False  # of a time that lies in a long cut

    def __repr__(self) -> str:
        low, high = self.frequency_range
        verdict = "converged" if self.diagnostics.converged else "NOT CONVERGED"
        verdict += ", APPROXIMATE" if self.diagnostics.approximate else ""
        name = self._state.observation.name
        return f"<Fit {self.hypothesis} of {name!r}: {low:g} to {high:g} Hz, {verdict}>"

    def _repr_html_(self) -> str:
        return display.as_html(display.summary(self._state))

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

    def spectrum(
        self,
        f: ArrayLike,
        *,
        basis: Basis | None = None,
        units: Units | None = None,
        t: float | None = None,
        component: str | None = None,
    ) -> Complex[np.ndarray, "*f p p"]:
        """Return the estimate of the one-sided spectral matrix, `S_ij = E[d_i conj(d_j)]`.

        The estimate is Hermitian and positive definite, and its unit is `units`² / Hz.

        Examples:
            >>> fit.spectrum(f, basis="AET", units="fractional").shape
            (50, 3, 3)
            >>> readout = budget.spectrum(f, component="oms_12")
        """
        return self._evaluator(basis, units, t, component).spectrum(f)

    def inverse(
        self,
        f: ArrayLike,
        *,
        basis: Basis | None = None,
        units: Units | None = None,
        t: float | None = None,
    ) -> tuple[Complex[np.ndarray, "*f p p"], Float[Any, "*f"]]:
        """Return the inverse of `spectrum` and the log of its determinant, for a likelihood.

        Examples:
            >>> inverse, log_det = fit.inverse(f)
            >>> np.allclose(inverse @ fit.spectrum(f), np.eye(3))
            True
        """
        return self._evaluator(basis, units, t).inverse(f)

    def draws(
        self,
        f: ArrayLike,
        n: int,
        *,
        basis: Basis | None = None,
        units: Units | None = None,
        t: float | None = None,
        component: str | None = None,
    ) -> Complex[np.ndarray, "n *f p p"]:
        """Return `n` posterior draws, evenly spaced through the chains and the same at each call.

        Examples:
            >>> fit.draws(f, 100).shape
            (100, 50, 3, 3)
        """
        return self._evaluator(basis, units, t, component).draws(f, n)

    def band(
        self,
        f: ArrayLike,
        level: float = 0.9,
        *,
        simultaneous: bool = False,
        basis: Basis | None = None,
        units: Units | None = None,
        t: float | None = None,
        component: str | None = None,
    ) -> tuple[Complex[np.ndarray, "*f p p"], Complex[np.ndarray, "*f p p"]]:
        """Return the lower and upper edges of the credible band.

        Real and imaginary parts each have their own edges, so neither edge is a spectral matrix.

        Args:
            level: the probability that the band holds.
            simultaneous: make each whole curve lie inside the band, at all of `f`, with that
                probability. By default the band is pointwise and equal-tailed.

        Examples:
            >>> lower, upper = fit.band(f, 0.9, basis="AET")
            >>> width_of_a = (upper - lower)[:, 0, 0].real
        """
        return self._evaluator(basis, units, t, component).band(f, level, simultaneous)

    def coherence(
        self, f: ArrayLike, *, basis: Basis | None = None, t: float | None = None
    ) -> Float[np.ndarray, "*f p p"]:
        """Return the magnitude `|S_ij| / √(S_ii S_jj)` of the estimate, from 0 to 1.

        Examples:
            >>> between_x_and_y = fit.coherence(f)[:, 0, 1]
        """
        return self._evaluator(basis, None, t).coherence(f)

    def coherence_band(
        self,
        f: ArrayLike,
        level: float = 0.9,
        *,
        simultaneous: bool = False,
        basis: Basis | None = None,
        t: float | None = None,
    ) -> tuple[Float[np.ndarray, "*f p p"], Float[np.ndarray, "*f p p"]]:
        """Return the edges of the band that holds `coherence` with the probability `level`.

        A pointwise band lies above zero even for independent channels. A `simultaneous` one reaches
        zero wherever that is credible, so a lower edge above zero shows a coherence.

        Examples:
            >>> lower, upper = fit.coherence_band(f, 0.99, simultaneous=True, basis="AET")
            >>> surely_coherent = f[lower[:, 0, 1] > 0]
        """
        return self._evaluator(basis, None, t).coherence_band(f, level, simultaneous)

    def sensitivity(
        self,
        f: ArrayLike,
        *,
        t: float | None = None,
        form: Form = "psd",
        component: str | None = None,
    ) -> Float[np.ndarray, "*f"]:
        """Return the sky-averaged strain sensitivity of all channels together, `1 / tr(R S⁻¹)`.

        Args:
            form: "psd", for S_h in 1/Hz; "characteristic", for `√(f S_h)`; or "omega", for the
                background that equals it, `2π² f³ S_h / (3 H₀²)` with H₀ = 67.66 km/s/Mpc.
            component: "instrument" leaves out a budget's sky and lines.

        Examples:
            >>> amplitude = np.sqrt(fit.sensitivity(f))  # 1/√Hz
        """
        from lisanoise_psd.comparisons.merit import fit_sensitivity

        return fit_sensitivity(self._evaluator(None, None, t, component), f, form, 0)[0, ...]

    def sensitivity_band(
        self,
        f: ArrayLike,
        level: float = 0.9,
        *,
        t: float | None = None,
        form: Form = "psd",
        component: str | None = None,
    ) -> tuple[Float[np.ndarray, "*f"], Float[np.ndarray, "*f"]]:
        """Return the edges of the band that holds `sensitivity`, in a `form`, with that `level`.

        Examples:
            >>> lower, upper = budget.sensitivity_band(f, form="omega", component="instrument")
        """
        from lisanoise_psd.comparisons.merit import sensitivity_band

        return sensitivity_band(self._evaluator(None, None, t, component), f, form, level)

    def requirement(self, *, t: float | None = None) -> "pd.DataFrame":
        """Test the sensitivity, and each of a budget's links, against the mission's requirement.

        A row is `of` "sensitivity" or a link, from `f_min` to `f_max` in Hz. Its `margin` is the
        least ratio there of the required amplitude to the fit's, with the 90% interval from `lower`
        to `upper`, and lies at `frequency`. `probability` is that of a margin of 1 or more.

        Examples:
            >>> doubtful = budget.requirement().query("probability < 0.95")
        """
        from lisanoise_psd.comparisons.merit import fit_requirement

        return fit_requirement(self._evaluator(None, None, t))

    def snr(
        self, signal: Any, *, basis: Basis | None = None, units: Units | None = None
    ) -> Float[np.ndarray, " draws"]:
        """Return a signal's optimal SNR, `√(4 ∫ hᴴ S⁻¹ h df)`, under each posterior draw.

        It counts the fitted band outside `excised`, and all of the signal's times, `cuts` included.
        The fit's lines do not count as noise.

        Args:
            signal: a TDI record, or samples on the fit's times, without noise.
            basis, units: of samples that do not state their own; by default XYZ, in the fit's
                units. A signal in "AE" is weighed by those two channels alone.

        Examples:
            >>> phase = 2 * np.pi * 0.005 * tdi.dt * np.arange(len(tdi))
            >>> wave = np.outer(np.cos(phase), [1e-7, -1e-7, 0])  # Hz
            >>> lower, upper = np.quantile(fit.snr(wave), [0.05, 0.95])
        """
        from lisanoise_psd.comparisons.inner_products import snr

        return snr(self._state, signal, basis, units)

    def pixel_covariance(
        self,
        grid: Any = "wdm",
        n_times: int | None = None,
        *,
        window: Any = None,
        hop: int | None = None,
        n_samples: int | None = None,
        times: slice | None = None,
        layers: slice | None = None,
        draw: int | None = None,
        basis: Basis | None = None,
        units: Units | None = None,
        component: str | None = None,
    ) -> Inexact[np.ndarray, "times layers p p"]:
        """Return the covariance between the channels in each pixel of the record's transform.

        It is the spectrum averaged over the pixel's window, in frequency and in time. Outside the
        band it is a positive definite stand-in, which `pixel_mask` masks.

        Args:
            grid: "wdm", real and scaled as wdm-transform's coefficients; or "stft" or a
                `scipy.signal.ShortTimeFFT`, complex and scaled as its `stft`.
            n_times: the number of pixels in time. It must divide the record.
            window: for "wdm", `("meyer", a, d)`, by default with 1/3 and 1. For "stft", its
                samples, or a name for `scipy.signal.get_window`, by default "hann", which then
                spans two hops.
            hop: for "stft", the samples between pixels, in place of `n_times`.
            n_samples: if only the record's first samples are transformed, or `fill` has added some.
            times, layers: slices of the grid.
            draw: the index of a posterior draw, in place of the estimate.

        Examples:
            >>> fit.pixel_covariance("wdm", 240, times=slice(10), layers=slice(5, 25)).shape
            (10, 20, 3, 3)
        """
        from lisanoise_psd.pixels.covariances import pixel_covariance
        from lisanoise_psd.pixels.tiling import tiling_of

        seen = self._state.observation
        tiling = tiling_of(seen, grid, n_times, window=window, hop=hop, n_samples=n_samples)
        tiling = tiling.sliced(times, layers)
        return pixel_covariance(
            self._state, tiling, draw=draw, basis=basis, units=units, component=component
        )

    def pixel_mask(
        self,
        grid: Any = "wdm",
        n_times: int | None = None,
        *,
        window: Any = None,
        hop: int | None = None,
        n_samples: int | None = None,
        times: slice | None = None,
        layers: slice | None = None,
        basis: Basis | None = None,
        tolerance: float = 0.01,
        filled: bool = False,
    ) -> Bool[np.ndarray, "times layers"]:
        """Return True for each pixel that gaps, cuts, the record's ends or the band spoil.

        It takes all of `cuts` to be filled with zeros, unless `filled`, or unless their reason
        is "filled". The grid is as for `pixel_covariance`.

        Args:
            basis: "AE" spares the pixels in which only T is spoiled.
            tolerance: the expected error of a pixel's variance that spoils it, summed over the
                whitened channels.
            filled: the record comes from `fill`. If that has extended it, give its `n_samples`.

        Examples:
            >>> usable = ~fit.pixel_mask("wdm", 240)
        """
        from lisanoise_psd.pixels.spoilage import pixel_mask
        from lisanoise_psd.pixels.tiling import tiling_of

        seen = self._state.observation
        tiling = tiling_of(seen, grid, n_times, window=window, hop=hop, n_samples=n_samples)
        tiling = tiling.sliced(times, layers)
        return pixel_mask(self._state, tiling, basis=basis, tolerance=tolerance, filled=filled)

    def whiten(self, data: Any, *, basis: Basis | None = None) -> Float[np.ndarray, "n p"]:
        """Filter samples by the inverse root `S^-½` of the fitted matrix.

        Noise comes out with the density of unit white noise, `2 dt`, inside the band and with none
        outside it or in `excised`. Gaps and the two ends are NaN.

        Args:
            data: a TDI record, or anything that `TDI` or `fit_series` takes. The rate, start, basis
                and units that it does not state are the fit's.
            basis: that of the result.

        Examples:
            >>> fit.whiten(tdi, basis="AET").shape
            (86400, 3)
        """
        from lisanoise_psd.fitting.time_domain import whiten_record

        return whiten_record(self._state, data, basis)

    def fill(
        self,
        record: Any,
        *,
        seed: int | None = None,
        draw: int | None = None,
        mean: bool = False,
        recut: bool = False,
        n_samples: int | None = None,
        basis: Basis | None = None,
        units: Units | None = None,
    ) -> Any:
        """Replace the fit's `cuts`, and the record's own gaps, by a draw given the samples around.

        The other samples stay bit for bit. One filling, used as if it were data, makes error bars
        too small: in a sampler, fill the residual anew at each step.

        Args:
            record: a TDI record on the fit's times, or samples as `refit` takes them.
            seed: without one, each call gives another draw, from the fit's own seed.
            draw: the index of a posterior draw of the spectrum, in place of the estimate.
            mean: give the mean of such draws, which is quieter than the noise.
            recut: also replace any loud transient beside a gap, where the fit's windows hid it.
            n_samples: extend the record to so many, with noise that leads back to its start.
            basis, units: of samples that do not state their own, as for `refit`.

        Returns:
            A TDI record, whose `filled` stretches a later fit takes as gaps; for a plain series, an
            array.

        Examples:
            >>> whole = fit.fill(lp.TDI(tdi.read(), tdi.dt, gaps=[(9000, 9500)]), seed=0)
            >>> bool(np.isfinite(whole.read()).all()), whole.filled.tolist()
            (True, [[9000.0, 9500.0]])
        """
        from lisanoise_psd.filling.filled_record import filling_of, whole_record

        check_choice("mean", mean, (True, False))
        check_choice("recut", recut, (True, False))
        seed = None if seed is None else check_integer("seed", seed, 0, MAX_SEED)
        stream, kept = None if mean else self._refits.stream(seed), self._refits.fillings
        filling = filling_of(
            self._state,
            kept,
            record,
            stream,
            draw=draw,
            recut=recut,
            n_samples=n_samples,
            basis=basis,
            units=units,
        )
        whole = whole_record(self._state, filling)
        return whole[:, 0] if isinstance(whole, np.ndarray) and np.ndim(record) == 1 else whole

    def refit(
        self,
        residual: Any,
        *,
        draws: int | None = None,
        seed: int | None = None,
        basis: Basis | None = None,
        units: Units | None = None,
        known: Any = None,
    ) -> "Fit":
        """Fit other samples on the same times, keeping the arms, cuts, bins and knots.

        Args:
            residual: a TDI record; real samples shaped (n, p), or in any container that `TDI` or
                `fit_series` takes; or their untapered transform,
                `dt * np.fft.rfft(samples, axis=0)`.
            draws: 1 for a Gibbs step. The sampler carries on from its last state, and the new
                fit's `spectrum` is one posterior draw.
            seed: by default the fit's own. Gibbs steps share one stream that runs on, from the
                last seed given. A loaded, copied or forked fit warns if its first has none.
            basis, units: of samples that do not state their own; by default XYZ or AE, in the
                fit's units. Samples that match the fit only in another basis are refused.
            known: for a budget, noise in the residual that other blocks account for, and that the
                new fit therefore leaves out. It is a `Fit` or a `NoiseModel`, or their `spectrum`;
                a function of `f`, or of `f` and `t`; or matrices on the residual's rfft grid or on
                the cells of `prepare`. Bare matrices are one-sided, in `basis` and in the
                residual's units. It is averaged over each cell, in frequency and in time.

        Examples:
            >>> residual = tdi.read()  # in a global fit, less the current signals
            >>> drawn = fit.refit(residual, draws=1, seed=0).spectrum(f)
        """
        if draws is not None:
            check_choice("draws, unless it is None,", draws, [1])
        seed = None if seed is None else check_integer("seed", seed, 0, MAX_SEED)
        known = with_fits_opened(known)
        if draws:
            state = self._refits.step(residual, basis, units, seed, known)
        else:
            seed = self.seed if seed is None else seed
            state = self._refits.fit(residual, basis, units, seed, known)
        return Fit(state, self._refits)

    def plot(
        self,
        entry: Any = None,
        *,
        ax: "Axes | None" = None,
        units: Units | None = None,
        t: float | None = None,
        **style: Any,
    ) -> "Axes":
        """Draw one entry of the matrix with its 90% band, and return the axes.

        Args:
            entry: a PSD such as "XX", or a coherence such as "AE"; for a series, (row, column).
            ax: the axes to draw on; by default those of a new figure.
            style: goes to Matplotlib's `plot`.

        Examples:
            >>> ax = fit.plot("AA", color="black")
        """
        self._evaluator(None, units, t)  # for its checks: a coherence would take any units
        return display.draw_entry(self._state, entry, ax, units, t, style)

    def export(
        self,
        path: str | PathLike[str],
        format: str | None = None,
        *,
        overwrite: bool = False,
        **options: Any,
    ) -> None:
        """Write the fit for another tool, atomically.

        Args:
            path: the file, which is never the input or a saved fit.
            format: "mojito", "lisatools", "enchilada", "glass-psd", "glass", "hdf5", "csv", a
                plug-in's or, for a budget's link levels, "noise-model". For pixels: "wdm", "stft",
                "lisatools-wdm" or "enchilada-wdm".
            overwrite: replace an earlier export.
            options: those of the format, such as `f`, `outside`, `draws`, `basis`, `units`, `t`
                and `component`.

        Examples:
            >>> fit.export("noise.h5", "mojito")
        """
        from lisanoise_psd.exports.dispatch import export

        export(self._state, self, Path(path), format, overwrite, options)
        if isinstance(t := options.get("t"), Real) and not self._has_warned:
            self._has_warned = warn_of_a_long_cut(self._state, float(t))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a NetCDF file at `path`, atomically. It may replace a fit, but no other data.

        Examples:
            >>> fit.save("h2.nc")
        """
        from lisanoise_psd.results import netcdf

        netcdf.write(Path(path), self._state)

    def _evaluator(
        self,
        basis: Basis | None,
        units: Units | None,
        t: float | None,
        component: str | None = None,
    ) -> Evaluator:
        evaluator = Evaluator(self._state.of(component), basis, units, t)
        if evaluator.t is not None and not self._has_warned:
            self._has_warned = warn_of_a_long_cut(self._state, evaluator.t)
        return evaluator


def state_of(fit: Fit) -> FitState:
    """For the commands and the studies, which stand above the API."""
    return fit._state


def with_fits_opened(given: Any) -> Any:
    """Put a `FittedSpectrum`, which says how it changes, in place of a `Fit` or its method."""
    if isinstance(given, Fit):
        return FittedSpectrum(given._state)
    if not isinstance(owner := owner_of(given), Fit):
        return given
    return partial(FittedSpectrum(owner._state).spectrum, **getattr(given, "keywords", {}))


def load_fit(path: str | PathLike[str]) -> Fit:
    """Open the file that `Fit.save` wrote at `path`. The data that was fitted is not needed.

    Examples:
        >>> fit.save("h2.nc")
        >>> np.array_equal(lp.load_fit("h2.nc").spectrum(f), fit.spectrum(f))
        True
    """
    from lisanoise_psd.results import netcdf

    state = netcdf.read(Path(path))
    return Fit(state, Refits(state, copied=True))
