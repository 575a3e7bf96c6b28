"""The Whittle likelihood of a user's own spectral matrix, on prepared cells."""

import logging
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from lisanoise_psd._errors import InputError
from lisanoise_psd.fitting.basis_check import LEFT
from lisanoise_psd.instrument.spectrum import matrices_in
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.series.matrices import decorrelating, diagonal, sandwich
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.conventions import IMPLAUSIBLE
from lisanoise_psd.tdi.layouts.in_memory import unit_of
from lisanoise_psd.wishart.cells import local_average
from lisanoise_psd.wishart.whittle import check_double_precision, whittle

_LOGGER = logging.getLogger(__name__)

_PROBED = 24  # cells, in which a matrix is held against the data to see its basis
_AVERAGED = 64  # periodograms, which stand for the data in each


class Likelihood:
    """A cell sums whitened periodograms, so it needs only `L⁻¹ S L⁻ᴴ` to be constant across it."""

    def __init__(self, prepared: Prepared) -> None:
        assert prepared.cells is not None
        cells, plan = prepared.cells.scaled(prepared.recipe.eta), prepared.plan
        assert cells.log_jacobian is not None
        self._channels, self._shape = plan.channels, cells.total.shape
        self._frequency = cells.frequency
        self._moving = bool(prepared.geometry and prepared.geometry.orbits)
        self._cells, self._bins = cells, cells.sum_time()
        self._log_jacobian = float(cells.log_jacobian.sum())
        self._warned: set[str] = set()
        roots = np.tile(np.eye(plan.channels.size, dtype=complex), (1, len(cells.frequency), 1, 1))
        if plan.design and plan.instrument:
            seconds = plan.grid.dt * cells.centre[: None if self._moving else 1]
            roots = np.array([plan.instrument.design_at(t).root(cells.frequency) for t in seconds])
        self._inverse_root = np.linalg.inv(roots)

    def __call__(self, spectrum: Any, basis: str | None, units: str | None) -> Float[jax.Array, ""]:
        """As `PreparedData.log_likelihood`."""
        check_double_precision()
        stated = self._channels.asked(basis, units)
        if np.ma.is_masked(spectrum) or hasattr(spectrum, "isel") or unit_of(spectrum) != "":
            spectrum, own = matrices_in("S", spectrum, stated, self._frequency)
            for name, given, found in (("basis", basis, own.basis), ("units", units, own.units)):
                if given not in (None, found):
                    raise InputError(f"{name} is {given!r}, but S is in {found}. Leave {name} out.")
            stated = own
        spectrum = self._checked(spectrum, stated)
        if not isinstance(spectrum, jax.core.Tracer):
            self._check_values(np.asarray(spectrum), stated)
        whitening = self._inverse_root @ stated.mixing(self._channels)
        if spectrum.ndim == 3 and self._moving:
            self._warn_once(
                "The arms move, and S is one matrix for all times, so it is wrong near the nulls "
                "and in T. Give it shaped (nt, nf, p, p), with the arms at each of data.time."
            )
        if spectrum.ndim == 3 and len(whitening) == 1:
            value = whittle(spectrum, whitening[0], self._bins.total, self._bins.count)
        else:
            value = whittle(spectrum, whitening, self._cells.total, self._cells.count)
        return value - self._log_jacobian

    def _checked(self, spectrum: Any, stated: Channels) -> Any:
        shapes = self._shape[1:], self._shape
        if stated.size != self._channels.size:
            raise InputError(
                f"{stated.basis} has two channels, and the data has three. Give S in XYZ or AET, "
                'or prepare TDI(tdi.read(basis="AE"), tdi.dt, tdi.units, basis="AE").'
            )
        try:
            spectrum = jnp.asarray(spectrum)
        except (TypeError, ValueError):
            raise InputError(
                f"S is a {type(spectrum).__name__}, not an array of numbers. "
                f"Give one shaped {shapes[0]}."
            ) from None
        if spectrum.shape not in shapes:
            raise InputError(
                f"S has shape {spectrum.shape}. Give {stated.basis} matrices at data.frequency, "
                f"shaped {shapes[0]}, or at each of data.time too, shaped {shapes[1]}."
            )
        if spectrum.dtype not in (jnp.float64, jnp.complex128):
            raise InputError(
                f"S has type {spectrum.dtype}, which cannot hold a TDI noise matrix. "
                "Make it in float64 or complex128, after numpyro.enable_x64()."
            )
        return spectrum

    def _check_values(self, spectrum: Inexact[np.ndarray, "*nt nf p p"], stated: Channels) -> None:
        """Refuse a matrix that has the data's shape only in the other basis, whatever its level."""
        probed, time, data_whitening = self._probe
        matrices = (spectrum[time] if spectrum.ndim == 4 else spectrum)[probed]
        misfits = {}
        for basis in stated.bases:
            mixing = replace(stated, basis=basis).mixing(self._channels)
            with np.errstate(all="ignore"):
                ratio = sandwich(data_whitening @ mixing, matrices)
                level = diagonal(ratio).mean(-1)
                sign, log_det = np.linalg.slogdet(ratio / level[:, None, None])
            if not (np.all(level > 0) and np.all(sign.real > 0)):
                return
            misfits[basis] = -log_det.mean()
            if basis == stated.basis and abs(np.log(np.median(level))) > np.log(IMPLAUSIBLE):
                self._warn_once(
                    f"S is over {IMPLAUSIBLE:.0e} times as loud or as quiet as the data. It is "
                    f"read in the units {stated.units!r}: give units= if it has others."
                )
        best = min(misfits, key=misfits.__getitem__)
        if best != stated.basis and misfits[best] < LEFT * misfits[str(stated.basis)]:
            raise InputError(
                f"S is read in the basis {stated.basis}, but it matches the data in {best}. "
                f'Give basis="{best}".'
            )

    @cached_property
    def _probe(self) -> tuple[Int[np.ndarray, " n"], int, Complex[np.ndarray, "n p p"]]:
        """Some frequencies, a time, and what whitens the data there."""
        probed = np.unique(np.linspace(0, self._shape[1] - 1, _PROBED).astype(int))
        time = self._shape[0] // 2
        rough = decorrelating(local_average(self._bins, _AVERAGED)[probed])
        return probed, time, rough @ self._inverse_root[time % len(self._inverse_root), probed]

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            _LOGGER.warning(message)
