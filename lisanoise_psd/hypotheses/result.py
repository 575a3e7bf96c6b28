"""`Fit`: a posterior of the spectral matrix, which evaluates anywhere in its band."""

from collections.abc import Callable
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import MAX_SEED, InputError, check_choice, check_integer, check_number
from lisanoise_psd._files import write_bytes
from lisanoise_psd.hypotheses import display, exporting
from lisanoise_psd.hypotheses.basis_check import check_record_basis
from lisanoise_psd.hypotheses.evaluator import Evaluator, Matrices
from lisanoise_psd.hypotheses.recipe import Recipe
from lisanoise_psd.hypotheses.refitting import Refitter
from lisanoise_psd.hypotheses.result_format import check_replaceable
from lisanoise_psd.hypotheses.state import FitState
from lisanoise_psd.hypotheses.stream import Stream
from lisanoise_psd.hypotheses.time_domain import whiten_record
from lisanoise_psd.inference.diagnostics import Diagnostics
from lisanoise_psd.pspline.checks import Check
from lisanoise_psd.pspline.posterior import SUMMARY_DRAWS, quantiles
from lisanoise_psd.series import intervals
from lisanoise_psd.series.matrices import diagonal, outer
from lisanoise_psd.tdi.conventions import Basis, Units, rotation
from lisanoise_psd.tdi.orbits import Orbits

# These are imported on use, so that a fit does not wait for them.
if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_PLOTTED = 400  # frequencies
_MAX_ENTRIES = 2**29  # of the draws that one call returns: 8 GB


class Fit:
    """A fitted spectral matrix. It comes from `fit`, `fit_series`, `compare` or `load_fit`.

    The methods that evaluate it share these arguments:
        f: frequencies in Hz, inside `frequency_range`.
        basis: "XYZ", the default, or "AET". For TDI only.
        units: "Hz" or "fractional", by default the input's. For TDI only.
        t: a time in seconds on the input's clock. Without it, a fit whose arms or noise move
            gives the average over the data.
    """

    def __init__(
        self, state: FitState, refitter: Refitter | None = None, stream: Stream | None = None
    ) -> None:
        self._state, self._refitter = state, refitter
        self._stream = stream or Stream(state.seed)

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
        """One of "H0", "H1" and "H2", or a plug-in's name."""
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
        """How well the sampler converged."""
        return self._state.diagnostics

    @property
    def checks(self) -> dict[str, Check]:
        """Whether the residuals are "white", "uncorrelated", "gaussian" and "stationary"."""
        return dict(self._state.checks)

    @property
    def time_range(self) -> tuple[float, float]:
        """The times of the data, in seconds on its clock."""
        seen = self._state.observation
        return seen.t0, seen.time(seen.n_samples)

    @property
    def segments(self) -> tuple[tuple[float, float], ...]:
        """The start and stop, in seconds, of each stretch that has a posterior of its own."""
        return tuple((segment.start, segment.stop) for segment in self._state.segments)

    @property
    def cuts(self) -> "pd.DataFrame":
        """The start and stop, in seconds, of each stretch that was left out, with its reason."""
        import pandas as pd

        time = self._state.observation.time
        rows = [(time(cut.start), time(cut.stop), cut.reason) for cut in self._state.cuts]
        return pd.DataFrame(rows, columns=["start", "stop", "reason"])

    @property
    def lines(self) -> "pd.DataFrame":
        """Each line's frequency and width in Hz, and its power in the input's units squared."""
        from lisanoise_psd.hypotheses.line_list import line_table

        return line_table(self._state)

    @property
    def frequency_range(self) -> tuple[float, float]:
        """The fitted band, in Hz."""
        return self.recipe._band

    @property
    def excised(self) -> tuple[tuple[float, float], ...]:
        """The intervals, in Hz, whose data was left out. The splines bridge them."""
        return self._state.excised

    @property
    def units(self) -> str | None:
        """The input's units; None if it was not TDI."""
        return self._state.observation.units

    @property
    def arms(self) -> tuple[float, ...] | None:
        """The six light travel times, in seconds, or their means; None if the fit used none."""
        geometry = self._state.geometry
        return geometry.arms if geometry else None

    @property
    def orbits(self) -> Orbits | None:
        """The light travel times against time, if they move."""
        return self._state.geometry.orbits if self._state.geometry else None

    @property
    def provenance(self) -> dict[str, Any]:
        """The identity of the input, where the arms came from, and the package versions."""
        state = self._state
        return {
            "input": asdict(state.observation),
            "arms_source": state.geometry.source if state.geometry else None,
            "generation": state.geometry.generation if state.geometry else None,
            "versions": dict(state.versions),
        }

    def spectrum(
        self,
        f: Float[Any, " nf"],
        *,
        basis: Basis | None = None,
        units: Units | None = None,
        t: float | None = None,
    ) -> Complex[np.ndarray, "nf p p"]:
        """The estimate of the one-sided spectral matrix, Hermitian and positive definite."""
        return Evaluator(self._state, basis, units, t).spectrum(f)

    def inverse(
        self,
        f: Float[Any, " nf"],
        *,
        basis: Basis | None = None,
        units: Units | None = None,
        t: float | None = None,
    ) -> tuple[Complex[np.ndarray, "nf p p"], Float[np.ndarray, " nf"]]:
        """The inverse of `spectrum` and the log of its determinant, as a likelihood needs them."""
        is_tdi = self.units is not None
        # In AET the quiet channel stands apart, and keeps its precision.
        root = np.linalg.cholesky(
            self.spectrum(f, basis="AET" if is_tdi else basis, units=units, t=t)
        )
        inverse_root = np.linalg.inv(root).conj().swapaxes(-1, -2)
        if is_tdi:
            inverse_root = rotation("AET", basis or "XYZ") @ inverse_root
        return outer(inverse_root), 2 * np.log(diagonal(root)).sum(-1)

    def draws(
        self,
        f: Float[Any, " nf"],
        n: int,
        *,
        basis: Basis | None = None,
        units: Units | None = None,
        t: float | None = None,
    ) -> Complex[np.ndarray, "n nf p p"]:
        """`n` posterior draws, evenly spaced through the chains: the same ones at every call."""
        held = min(segment.posterior.n_draws for segment in self._state.segments)
        n = check_integer("The number of draws", n, 1, held)
        if n * np.size(f) * self._state.posterior.scale.size > _MAX_ENTRIES:
            raise InputError(
                f"{n:,} draws at {np.size(f):,} frequencies would take over 8 GB. Ask for fewer."
            )
        return Evaluator(self._state, basis, units, t).over_draws(f, n, lambda draws: draws)

    def band(
        self,
        f: Float[Any, " nf"],
        level: float = 0.9,
        *,
        basis: Basis | None = None,
        units: Units | None = None,
        t: float | None = None,
    ) -> tuple[Complex[np.ndarray, "nf p p"], Complex[np.ndarray, "nf p p"]]:
        """The lower and upper edges of the pointwise, equal-tailed credible band.

        Real and imaginary parts each have their own edges, so neither is a spectral matrix.
        """
        return self._band_of(lambda draws: draws, f, level, basis, units, t)

    def coherence(
        self, f: Float[Any, " nf"], *, basis: Basis | None = None, t: float | None = None
    ) -> Float[np.ndarray, "nf p p"]:
        """The magnitude `|S_ij| / √(S_ii S_jj)` of the estimate, from 0 to 1."""
        return np.minimum(np.abs(complex_coherence(self.spectrum(f, basis=basis, t=t))), 1.0)

    def coherence_band(
        self,
        f: Float[Any, " nf"],
        level: float = 0.9,
        *,
        basis: Basis | None = None,
        t: float | None = None,
    ) -> tuple[Float[np.ndarray, "nf p p"], Float[np.ndarray, "nf p p"]]:
        """The edges of the credible band of `coherence`."""
        return self._band_of(lambda s: np.abs(complex_coherence(s)), f, level, basis, None, t)

    def whiten(self, data: Any, *, basis: Basis | None = None) -> Float[np.ndarray, "n p"]:
        """A TDI record, or for a fit of a series an array, filtered by the root `S^-½`.

        Noise comes out with the density of unit white noise, `2 dt`, inside the band and with none
        outside it or in `excised`. Gaps and the two ends are NaN. `basis` is that of the result.
        """
        white = whiten_record(self._state, data, basis)
        if self.units:
            check_record_basis(self._state, data, intervals.runs(np.isnan(white[:, 0])))
        return white

    def refit(
        self,
        residual: Any,
        *,
        draws: int | None = None,
        seed: int | None = None,
        basis: Basis | None = None,
        units: Units | None = None,
    ) -> "Fit":
        """Fit other samples on the same times, keeping the arms, cuts, bins and knots.

        Args:
            residual: a TDI record; real samples shaped (n, p); or their untapered transform
                `dt * np.fft.rfft(samples, axis=0)`.
            draws: 1 for a Gibbs step. The sampler carries on from its last state, and the new
                fit's `spectrum` is one posterior draw.
            seed: by default the fit's own. Gibbs steps share one stream that runs on, from the
                last seed given. A loaded, copied or forked fit warns if its first has none.
            basis, units: of an array; by default XYZ, in the fit's units. Samples that match the
                fit only in another basis are refused.
        """
        if draws is not None:
            check_choice("draws, unless it is None,", draws, [1])
        seed = None if seed is None else check_integer("seed", seed, 0, MAX_SEED)
        refitter = self._refitter = self._refitter or Refitter(self._state)
        blocks = refitter.blocks_of(residual, basis, units)
        if draws:
            state = refitter.step(blocks, self._stream.generator(seed))
        else:
            state = refitter.fit(blocks, self.seed if seed is None else seed)
        return Fit(state, refitter, self._stream)

    def plot(
        self,
        entry: Any = None,
        *,
        ax: "Axes | None" = None,
        units: Units | None = None,
        t: float | None = None,
        **style: Any,
    ) -> "Axes":
        """Draw one entry with its 90% band: a PSD such as "XX", or a coherence such as "AE".

        For a series, `entry` is a row and a column. `style` goes to Matplotlib's `plot`.
        """
        row, column, basis, name = display.entry_of(self._state, entry)
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots()[1]
        f = display.plotted_frequencies(self._state, self.frequency_range, _PLOTTED)
        options: dict[str, Any] = {"basis": basis, "t": t}
        if row == column:
            curves = [
                self.spectrum(f, units=units, **options),
                *self.band(f, units=units, **options),
            ]
            ax.set(yscale="log", ylabel=f"S {name} ({display.POWER_UNITS[units or self.units]})")
        else:
            curves = [self.coherence(f, **options), *self.coherence_band(f, **options)]
            ax.set(ylabel=f"coherence {name}")
        shown = np.array(curves)[:, :, row, column].real
        style.setdefault("label", self.hypothesis)
        display.draw_band(ax, display.with_breaks(self._state, f), shown, **style)
        ax.set(xscale="log", xlabel="frequency (Hz)")
        return ax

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
            format: "mojito", "lisatools", "enchilada", "glass-psd", "glass", "hdf5", "csv" or a
                plug-in's.
            overwrite: replace an earlier export.
            options: those of the format, such as `f`, `outside`, `draws`, `basis`, `units`, `t`.
        """
        source = self._state.observation.path
        exporting.export(self, source, Path(path), format, overwrite, **options)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a NetCDF file, atomically. It may replace an earlier fit, but no other data."""
        path = Path(path)
        check_replaceable(path)
        write_bytes(path, self._encoded())

    def _encoded(self) -> bytes:
        from lisanoise_psd.hypotheses import result_file

        frequency = np.unique(self._state.bins.frequency.clip(*self.frequency_range))
        band = self.band(frequency)
        return result_file.encode(self._state, frequency, self.spectrum(frequency), band)

    def _band_of(
        self,
        quantity: Callable[[Matrices], Matrices],
        f: Float[Any, " nf"],
        level: float,
        basis: Basis | None = None,
        units: Units | None = None,
        t: float | None = None,
    ) -> tuple[Matrices, Matrices]:
        """The credible band of a function of the spectral matrix."""
        tail = (1 - check_number("level", level, 0, 1, exclusive=True)) / 2

        def edges(draws: Matrices) -> Matrices:
            return quantiles(quantity(draws), [tail, 1 - tail])

        lower, upper = Evaluator(self._state, basis, units, t).over_draws(f, SUMMARY_DRAWS, edges)
        return lower, upper


def load_fit(path: str | PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote. The data that was fitted is not needed."""
    from lisanoise_psd.hypotheses import result_file

    state = result_file.read(Path(path))
    return Fit(state, stream=Stream(state.seed, copied=True))


def complex_coherence(spectrum: Matrices) -> Matrices:
    """`S_ij / √(S_ii S_jj)`."""
    deviation = np.sqrt(diagonal(spectrum))
    return spectrum / (deviation[..., :, None] * deviation[..., None, :])
