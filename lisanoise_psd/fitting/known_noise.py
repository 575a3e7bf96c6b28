"""Noise that other blocks of a global fit account for, in any of the forms that they give it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.matrices import diagonal, sandwich
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.wishart.cells import TimedBins

_Matrices = Callable[[Float[np.ndarray, " nf"], float], Any]  # at frequencies in Hz, and a time
_ROUNDING = 1e-6  # of the largest power, in a matrix that may have been in single precision
_HARMLESS = 0.01  # of the design, as where a difference of two spectra has left only rounding
_LOUDEST = 1e12  # times the design; Hz and fractional frequency are 1e29 apart in power


@dataclass(frozen=True)
class Known:
    """Its matrices are one-sided, and in the `channels`."""

    matrices: _Matrices
    changes: bool  # with time
    channels: Channels
    state: FitState

    def beside(self, bins: TimedBins) -> TimedBins:
        """The `bins`, with this noise in each of their cells."""
        return replace(bins, known=self.whitened(bins.cells.frequency, bins.time))

    def whitened(
        self, frequency: Float[np.ndarray, " nf"], time: Float[np.ndarray, " nt"]
    ) -> Complex[np.ndarray, "nt nf p p"]:
        """As the fit's data is, at each time in seconds."""
        design, geometry = self.state.design, self.state.geometry
        assert design and geometry
        mixing, arms = self.channels.mixing(self.state.channels), list(map(geometry.at, time))
        inverse = {own: np.linalg.inv(design.at(own).root(frequency)) @ mixing for own in set(arms)}
        given = np.array([self._at(frequency, t) for t in time[: None if self.changes else 1]])
        white = sandwich(np.array([inverse[own] for own in arms]), given)
        finite = np.isfinite(white).all((0, 2, 3))
        if finite.all() and np.median(diagonal(white)[..., 0]) > _LOUDEST:
            raise InputError(
                f"known is over {_LOUDEST:.0e} times the instrument's noise. Give a one-sided "
                f"spectral matrix in the residual's units, {self.channels.units}."
            )
        wrong = ~finite
        if finite.all():
            rounding = _ROUNDING * np.abs(given).max((2, 3))
            wrong = np.any((_flaw(given) > rounding) & (_flaw(white) > _HARMLESS), 0)
        if wrong.any():
            raise InputError(
                f"known is no spectral matrix at {frequency[wrong][0]:g} Hz. Give finite, "
                "Hermitian matrices with no negative eigenvalue, throughout the fitted band."
            )
        values, vectors = np.linalg.eigh(white)
        return (vectors * values.clip(0)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)

    def _at(self, frequency: Float[np.ndarray, " nf"], t: float) -> Complex[np.ndarray, "nf q q"]:
        values, size = _numbers(self.matrices(frequency, float(t))), self.channels.size
        if values.shape != (len(frequency), size, size):
            raise InputError(
                f"known gave the shape {values.shape} for {len(frequency)} frequencies. "
                f"Return a {size} × {size} matrix for each."
            )
        return values.astype(complex)


def known_noise(
    known: Any, state: FitState, channels: Channels, cells: tuple[np.ndarray, np.ndarray]
) -> Known:
    """`channels` are those of an array or a function. `cells` are times and frequencies."""
    if not state.model.takes_known:
        raise InputError(
            f"known is given, but {state.hypothesis} is the whole of the noise, and has no parts "
            'to leave to others. Fit the hypothesis "budget", or leave known out.'
        )
    if hasattr(known, "spectrum"):
        own = state.channels
        spectrum = partial(known.spectrum, basis=own.basis, units=own.units)
        return Known(lambda f, t: spectrum(f, t=t), True, own, state)
    if callable(known):
        if _takes_time(known):
            return Known(known, True, channels, state)
        return Known(lambda f, _: known(f), False, channels, state)
    values, seen, matrix = _numbers(known), state.observation, (channels.size,) * 2
    (time, frequency), n_fourier = cells, seen.n_samples // 2 + 1
    if values.shape == (n_fourier, *matrix):
        step = 1 / (seen.n_samples * seen.dt)
        return Known(lambda f, _: _between(values, f / step), False, channels, state)
    if values.shape not in ((len(frequency), *matrix), (len(time), len(frequency), *matrix)):
        raise InputError(
            f"known has shape {values.shape}. Give {(n_fourier, *matrix)}, on the residual's rfft "
            f"grid; {(len(frequency), *matrix)} or {(len(time), len(frequency), *matrix)}, on the "
            "cells of prepare; or a function of f, or of f and t."
        )
    by_time = values.reshape(-1, len(frequency), *matrix)

    def at(f: Float[np.ndarray, " nf"], t: float) -> Complex[np.ndarray, "nf q q"]:
        own = by_time[np.abs(time - t).argmin() if len(by_time) > 1 else 0]
        return _between(own, np.interp(f, frequency, np.arange(len(frequency))))

    return Known(at, len(by_time) > 1, channels, state)


def _flaw(matrices: Complex[np.ndarray, "*n p p"]) -> Float[np.ndarray, "*n"]:
    """How far each is from Hermitian, or from positive."""
    skew = np.abs(matrices - matrices.conj().swapaxes(-1, -2)).max((-1, -2))
    return np.maximum(skew, -np.linalg.eigvalsh(matrices)[..., 0])


def _numbers(given: Any) -> np.ndarray:
    """Not copied, as an array on the Fourier grid is large."""
    try:
        if (values := np.asarray(given)).dtype.kind in "fciu":
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"known is, or gives, a {type(given).__name__} that is no array of numbers. Give spectral "
        "matrices, a function that returns them, a Fit or a NoiseModel."
    )


def _takes_time(function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(function)
    except ValueError:
        return False
    required = [p for p in signature.parameters.values() if p.default is p.empty]
    return sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in required) > 1


def _between(values: np.ndarray, place: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf q q"]:
    below, share = place.astype(int), (place % 1)[:, None, None]
    above = np.minimum(np.ceil(place).astype(int), len(values) - 1)
    return (1 - share) * values[below] + share * values[above] + 0j
