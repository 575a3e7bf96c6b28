"""The members of `Fit` that evaluate its matrix: at frequencies, on pixels, or as a sensitivity."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from numpy.typing import ArrayLike

from lisanoise_psd.fitting.time_warnings import warn_of_a_long_cut
from lisanoise_psd.instrument.sensitivity import Form
from lisanoise_psd.results import display
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.conventions import Basis, Units

# These are imported on use, so that a fit does not wait for them.
if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class FitSpectra:
    """`Fit` describes the arguments that these methods share."""

    _state: FitState
    _has_warned = False  # of a time that lies in a long cut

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
