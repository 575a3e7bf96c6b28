"""Take in a residual, in any of its forms, and refuse one that is not like the fitted data."""

import logging
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from lisanoise_psd._amounts import DOUBLE_ROUNDING, GLANCE
from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import in_order
from lisanoise_psd.fitting.basis_check import Probe, check_basis, probe_of
from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.preparation.pipeline import new_gaps
from lisanoise_psd.preparation.segments import DROPPED
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series import envelope, intervals
from lisanoise_psd.series.blocks import Reader
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.conventions import IMPLAUSIBLE
from lisanoise_psd.tdi.intake import Intake, further_intake, unnamed_columns
from lisanoise_psd.tdi.layouts.in_memory import labelled_as
from lisanoise_psd.tdi.layouts.sample_evidence import PROBE_SECONDS, unlike_a_and_e
from lisanoise_psd.tdi.record import TDI
from lisanoise_psd.wishart.cells import Cells

_LOGGER = logging.getLogger(__name__)

NAME = "residual"
LATER_CUTS = "transient", "glitch", DROPPED  # were made once the window had been looked for


@dataclass(frozen=True)
class Residual:
    """What a refit is given."""

    intake: Intake  # with the fit's cuts as its gaps
    known: Any  # as the user gave it
    stated: tuple[Channels, ...]  # what `known` is in: the residual's units, or else the fit's


class ResidualReader:
    """The checks for one fit."""

    def __init__(self, state: FitState) -> None:
        self._state, self._gaps = state, intervals.covered(state.cuts)
        self._said: set[str] = set()  # a long chain of steps gives each warning once

    def checked(self, residual: Any, basis: str | None, units: str | None, known: Any) -> Residual:
        """Take in the arguments of a refit."""
        seen, fitted = self._state.observation, self._state.channels
        given = further_intake(NAME, self._samples(residual), self._state.defaults, basis, units)
        self._check_times(given, fitted.asked(basis).size)
        check_generation(self._state, given)
        made_up = intervals.covered(gap for gap in given.gaps if gap.reason == intervals.FILLED)
        if any(len(intervals.complement(self._gaps, *pair)) for pair in made_up.tolist()):
            raise InputError(
                "The residual has filled samples where the fit had data, and they would count as "
                "measured. Make a new fit of it."
            )
        for doubt in given.origin.doubts if given.name == NAME else ():
            self.warn_once(f"{NAME}: {doubt}")
        if isinstance(residual, TDI) and known is None:
            _check_no_other_view(given.channels, basis, units)
        read, channels = given.read, given.channels
        read = self._unwindowed(read)
        if fitted.is_tdi:
            read = partial(self._without_new_zeros, read)
            check_basis("The residual", self._probe, read, channels, fitted)
        if channels.basis == "AE" and given.tdi is None:  # a record has been looked at
            self._doubt_pair(read)
        intake = Intake(
            origin=unnamed_columns(NAME, channels.size),
            channels=channels,
            read=read,
            n_samples=seen.n_samples,
            dt=seen.dt,
            t0=seen.t0,
            gaps=self._state.cuts,
        )
        readings = dict.fromkeys([units or channels.units, units or fitted.units])
        return Residual(intake, known, tuple(fitted.asked(basis, each) for each in readings))

    def warn_once(self, message: str) -> None:
        """Log a warning, unless an earlier refit of this fit has given it."""
        if message not in self._said:
            self._said.add(message)
            _LOGGER.warning("%s", message)

    def check_level(self, bins: Cells) -> None:
        """Hz and fractional frequency are 1e29 apart in power."""
        level, before = (diagonal(b.total).sum() / b.count.sum() for b in (bins, self._state.bins))
        if not level > 0:
            raise new_gaps()
        if self._state.channels.is_tdi and not 1 / IMPLAUSIBLE < level / before < IMPLAUSIBLE:
            raise InputError(
                f"The residual has {level / before:.0e} times the power of the fitted data. "
                "Check its units, and give units= if they are not the fit's."
            )

    @cached_property
    def _probe(self) -> Probe | None:
        seen = self._state.observation
        return probe_of(self._state, seen.n_samples, seen.dt, seen.t0, self._gaps)

    def _check_times(self, given: Intake, n_channels: int) -> None:
        seen, shape = self._state.observation, (given.n_samples, given.channels.size)
        if _same_rate(seen, given) and given.tdi is None and shape != (seen.n_samples, n_channels):
            raise self._wrong_shape(shape, n_channels)
        check_same_times("The residual", seen, given)

    def _wrong_shape(self, shape: tuple[int, ...], n_channels: int) -> InputError:
        size = self._state.observation.n_samples
        return InputError(
            f"The residual has shape {shape}. Give real samples of shape {size, n_channels}, or "
            f"their complex dt·rfft of shape {size // 2 + 1, n_channels}; for other data, make a "
            "new fit."
        )

    def _doubt_pair(self, read: Reader) -> None:
        """Two of X, Y and Z cannot be turned into A and E, so no other reading would fit them."""
        seen = self._state.observation
        stretches = intervals.complement(self._gaps, 0, seen.n_samples)
        start, stop = stretches[np.diff(stretches).argmax()].tolist()
        samples = read(start, min(stop, start + round(PROBE_SECONDS / seen.dt)))
        if why := unlike_a_and_e(samples, seen.dt):
            self.warn_once(f"The residual's columns are read as A and E, but {why}. Check them.")

    def _unwindowed(self, read: Reader) -> Reader:
        """The fit's cuts already take the ramps of its own window, but not those of a new one."""
        cuts, size = self._state.cuts, self._state.observation.n_samples
        if any(cut.reason == envelope.REASON for cut in cuts):
            gaps = intervals.covered(
                c for c in cuts if c.reason not in (envelope.REASON, *LATER_CUTS)
            )
            return envelope.applied_window(read, gaps, size).undone(read)
        if envelope.applied_window(read, self._gaps, size).matters(size):
            raise InputError(
                "The residual has been tapered by a window, and the fitted data had not. "
                "Give it without that window."
            )
        return read

    def _without_new_zeros(self, read: Reader, start: int, stop: int) -> Float[np.ndarray, "n p"]:
        """A transform leaves zeros as rounding errors, so anything that faint counts as one."""
        samples = read(start, stop)
        size = np.abs(samples[::GLANCE]).max(1)
        faint = np.flatnonzero(size <= DOUBLE_ROUNDING * np.fmax.reduce(size, initial=0.0))
        holes = intervals.within(self._gaps, start, stop)
        if len(faint) and intervals.outside(start + GLANCE * faint + 0.5, holes).any():
            raise new_gaps()
        return samples

    def _samples(self, residual: Any) -> Any:
        """The samples of a transform, with its unit and names. Anything else is left as it is."""
        if getattr(getattr(residual, "dtype", None), "kind", "") != "c":
            return residual
        seen, values = self._state.observation, np.asarray(residual)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or len(values) != seen.n_samples // 2 + 1:
            raise self._wrong_shape(values.shape, self._state.channels.size)
        if np.ma.is_masked(residual):
            raise InputError("The residual's transform is masked. Give it at every frequency.")

        def inverse(channel: Complex[np.ndarray, " nf"]) -> Float[np.ndarray, " n"]:
            return fft.irfft(np.multiply(channel, 1 / seen.dt, dtype=complex), seen.n_samples)

        return labelled_as(residual, np.array(list(in_order(inverse, list(values.T)))).T)


def check_same_times(name: str, seen: Observation, given: Intake) -> None:
    """Refuse samples on other times than those that a fit has `seen`."""
    if given.n_samples != seen.n_samples or not _same_rate(seen, given):
        raise InputError(
            f"{name} has {given.n_samples:,} samples {given.dt:.15g} s apart, and the "
            f"fit has {seen.n_samples:,} samples {seen.dt:.15g} s apart. Make a new fit of it."
        )
    if given.t0 and abs(given.t0 - seen.t0) > seen.dt / 2:
        raise InputError(
            f"{name} starts at t = {given.t0:.15g} s, and the fit at "
            f"{seen.t0:.15g} s. Make a new fit of it."
        )


def _same_rate(seen: Observation, given: Intake) -> bool:
    """To half a sample, by the record's end."""
    return abs(given.dt / seen.dt - 1) * seen.n_samples <= 1 / 2


def _check_no_other_view(own: Channels, basis: str | None, units: str | None) -> None:
    """A record has its own basis and units, so others would have no effect."""
    for name, given, true in (
        ("basis", basis, (own.basis, own.bases[0], "AE")),
        ("units", units, (own.units,)),
    ):
        if given is not None and given not in true:
            raise InputError(
                f"{name} is {given!r}, but the residual is a record in {true[0]}. Leave {name} "
                "out, or give it to TDI."
            )


def check_generation(state: FitState, intake: Intake) -> None:
    """Refuse a record of another TDI generation than the fit's."""
    guessed = intake.origin.generation_guessed
    stated = intake.tdi.generation if intake.tdi is not None and not guessed else None
    if state.geometry and stated not in (None, state.geometry.generation):
        raise InputError(
            f"{intake.name} is TDI {stated:g}, and the fit is of TDI "
            f"{state.geometry.generation:g}. Make a new fit of it."
        )
