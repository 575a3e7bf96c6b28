"""`Fit`, a posterior of the spectral matrix."""

from functools import partial
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import MAX_SEED, check_choice, check_integer
from lisanoise_psd.api.chain_state import Refits
from lisanoise_psd.api.fit_facts import FitFacts
from lisanoise_psd.api.fit_spectra import FitSpectra
from lisanoise_psd.fitting.time_warnings import warn_of_a_long_cut
from lisanoise_psd.instrument.spectrum import owner_of
from lisanoise_psd.results import display
from lisanoise_psd.results.fitted_spectrum import FittedSpectrum
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.conventions import Basis, Units


class Fit(FitFacts, FitSpectra):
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

    def __repr__(self) -> str:
        low, high = self.frequency_range
        verdict = "converged" if self.diagnostics.converged else "NOT CONVERGED"
        verdict += ", APPROXIMATE" if self.diagnostics.approximate else ""
        name = self._state.observation.name
        return f"<Fit {self.hypothesis} of {name!r}: {low:g} to {high:g} Hz, {verdict}>"

    def _repr_html_(self) -> str:
        return display.as_html(display.summary(self._state))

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
