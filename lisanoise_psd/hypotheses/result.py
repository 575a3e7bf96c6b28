"""`Fit`: a posterior of the spectral matrix, which evaluates anywhere in its band."""

from collections.abc import Callable
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError, check_integer, check_number
from lisanoise_psd._files import write_bytes
from lisanoise_psd.hypotheses import result_file
from lisanoise_psd.hypotheses.recipe import Recipe
from lisanoise_psd.hypotheses.state import FitState
from lisanoise_psd.pspline.diagnostics import Diagnostics
from lisanoise_psd.pspline.posterior import SUMMARY_DRAWS, outer, quantiles
from lisanoise_psd.tdi import conventions
from lisanoise_psd.tdi.conventions import Basis, Units

Matrices = Complex[np.ndarray, "... p p"]

_EDGE_TOLERANCE = 1e-9  # relative: rounding must not push a grid's end out of the band


class Fit:
    """A fitted spectral matrix. It comes from `fit`, `fit_series`, `compare` or `load_fit`.

    The methods that evaluate it share these arguments:
        f: frequencies in Hz, inside `frequency_range`.
        basis: "XYZ", the default, or "AET". For TDI only.
        units: "Hz" or "fractional", by default the input's. For TDI only.
        t: a time in seconds on the input's clock. The fit is stationary, so every time within
            the data gives the same matrix.
    """

    def __init__(self, state: FitState) -> None:
        self._state = state

    def __repr__(self) -> str:
        low, high = self.frequency_range
        verdict = "converged" if self.diagnostics.converged else "NOT CONVERGED"
        verdict += ", APPROXIMATE" if self.diagnostics.approximate else ""
        name = self._state.observation.name
        return f"<Fit {self.hypothesis} of {name!r}: {low:g} to {high:g} Hz, {verdict}>"

    @property
    def hypothesis(self) -> str:
        """One of "H0", "H1" and "H2"."""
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
        """The six light travel times, in seconds, that the fit used; None if it used none."""
        geometry = self._state.geometry
        return geometry.arms if geometry else None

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
        frequency, mixing = self._checked(f, basis, units, t)
        posterior = self._state.posterior
        root = posterior.median_root if self.recipe.estimate == "median" else posterior.central_root
        matrices = outer(mixing @ root(frequency))
        return matrices.reshape(*np.shape(f), *mixing.shape[1:])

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
        n = check_integer("The number of draws", n, 1, self._state.posterior.n_draws)
        return self._over_draws(f, n, lambda draws: draws, basis, units, t)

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

    def save(self, path: str | PathLike[str]) -> None:
        """Write a NetCDF file, atomically. It may replace an earlier fit, but no other data."""
        path = Path(path)
        result_file.check_replaceable(path)
        write_bytes(path, self._encoded())

    def _encoded(self) -> bytes:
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

        lower, upper = self._over_draws(f, SUMMARY_DRAWS, edges, basis, units, t)
        return lower, upper

    def _over_draws(
        self,
        f: Float[Any, " nf"],
        n: int,
        summarise: Callable[[Matrices], Matrices],
        basis: Basis | None,
        units: Units | None,
        t: float | None,
    ) -> Matrices:
        """Apply `summarise` to `n` draws, a few frequencies at a time to bound the memory."""
        frequency, mixing = self._checked(f, basis, units, t)
        posterior = self._state.posterior
        chosen = posterior.spaced(n)
        parts = posterior.chunks(len(frequency), len(chosen))
        result = np.concatenate(
            [summarise(posterior.spectra(frequency[p], chosen, mixing[p])) for p in parts], 1
        )
        return result.reshape(len(result), *np.shape(f), *mixing.shape[1:])

    def _checked(
        self, f: Any, basis: Basis | None, units: Units | None, t: float | None
    ) -> tuple[Float[np.ndarray, " nf"], Complex[np.ndarray, "nf p p"]]:
        """The frequencies, and the matrices from the fitted channels to those asked for."""
        observation, design = self._state.observation, self._state.design
        frequency = conventions.as_frequencies(f).ravel()
        low, high = self.frequency_range
        inside = (frequency >= low * (1 - _EDGE_TOLERANCE)) & (
            frequency <= high * (1 + _EDGE_TOLERANCE)
        )
        if not inside.all():
            raise InputError(
                f"{frequency[~inside][0]:g} Hz is outside the fitted band, {low:g} to {high:g} Hz. "
                "Ask inside it, or fit again with another f_min or f_max."
            )
        if t is not None:
            end = observation.t0 + observation.n_samples * observation.dt
            check_number("t, which must lie within the data,", t, observation.t0, end)
        n_channels = len(self._state.posterior.scale)
        mixing = np.broadcast_to(np.eye(n_channels), (len(frequency), n_channels, n_channels))
        if observation.units is None or observation.laser_frequency is None:
            if basis or units:
                raise InputError(
                    "This is a fit of a series, not of TDI. Leave out basis and units."
                )
            return frequency, mixing
        factor = conventions.amplitude_factor(
            observation.units, units or observation.units, observation.laser_frequency
        )
        rotation = factor * conventions.rotation(self._state.basis, basis or "XYZ")
        return frequency, rotation @ (design.root(frequency) if design else mixing)


def load_fit(path: str | PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote. The data that was fitted is not needed."""
    return Fit(result_file.read(Path(path)))


def complex_coherence(spectrum: Matrices) -> Matrices:
    """`S_ij / √(S_ii S_jj)`."""
    deviation = np.sqrt(np.einsum("...jj->...j", spectrum).real)
    return spectrum / (deviation[..., :, None] * deviation[..., None, :])
