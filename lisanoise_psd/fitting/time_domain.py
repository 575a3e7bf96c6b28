"""Whiten a record with a fit."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from lisanoise_psd._errors import InputError
from lisanoise_psd.fitting.basis_check import check_basis, probe_of
from lisanoise_psd.fitting.refitting import plan_of
from lisanoise_psd.fitting.residual_input import check_generation
from lisanoise_psd.preparation.defaults import check_band
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series import intervals
from lisanoise_psd.series.block_filter import overlap_added, through
from lisanoise_psd.series.matrices import hermitian_power
from lisanoise_psd.tdi.conventions import IMPLAUSIBLE
from lisanoise_psd.tdi.intake import Intake, further_intake
from lisanoise_psd.tdi.record import TDI
from lisanoise_psd.wishart.cells import Whitening

_LOGGER = logging.getLogger(__name__)
_SHORT = 0.9  # of a fitted block
_MIN_WEIGHT = 0.05  # of the windows' summed power, below which a sample is NaN


def whiten_record(state: FitState, data: Any, basis: str | None) -> Float[np.ndarray, "n p"]:
    """Filter half-overlapping blocks by `S^-½`, and add them up again."""
    seen, shown = state.observation, state.channels.asked(basis)
    intake = _taken_in(state, data)
    size, dt, t0 = intake.n_samples, intake.dt, intake.t0
    check_generation(state, intake)
    check_band(intake.name, state.frequency_range, dt)
    intake = replace(intake, gaps=[gap for gap in intake.gaps if gap.reason != intervals.FILLED])
    found = intake.scanned()
    gaps = intervals.covered(state.cuts if found.sha256 == seen.sha256 else found.gaps)

    wanted = round(seen.n_spanned / seen.n_blocks * seen.dt / dt)
    length = max(min(fft.next_fast_len(wanted), size), 1)
    starts = np.linspace(0, size - length, -(-2 * (size - length) // length) + 1).astype(int)
    blocks = [range(start, start + length) for start in starts]
    if state.geometry and length < _SHORT * wanted:
        # Taken as a stretch after a gap, it gives only the frequencies that it resolves.
        gaps = intervals.merged([(0, 1), *gaps])
    plan = plan_of(state, intake.name, blocks, gaps, dt, t0)
    whitener, turn = plan.whitener, plan.channels.mixing(shown)

    def inverse_root(t: float | None) -> Complex[np.ndarray, "nf q p"]:
        evaluator = Evaluator(state, plan.channels.basis, t=t)
        return turn @ hermitian_power(evaluator.spectrum(whitener.frequency), -1 / 2)

    source = replace(plan.source(intake), gaps=gaps)
    fixed = None if state.follows_time else inverse_root(None)
    weight = np.zeros(size)

    def filtered() -> Iterator[tuple[int, Float[np.ndarray, "q length"]]]:
        for block in blocks:
            spectra = source.spectra(plan.grid, block)
            if coefficients := whitener(spectra, [Whitening.NONE]):
                matrices = inverse_root(t0 + dt * coefficients.centre) if fixed is None else fixed
                dft = np.zeros((shown.size, length // 2 + 1), complex)
                used = coefficients.dft[Whitening.NONE] * (coefficients.share > 0)
                dft[:, whitener.index + 1] = through(np.moveaxis(matrices, 0, -1), used)
                window = spectra.tapered[-1].window
                weight[block.start : block.stop] += window.power
                yield block.start, np.sqrt(window.energy) * window.values * fft.irfft(dft, length)

    total = overlap_added(filtered(), shown.size, size)
    total /= np.where(weight > _MIN_WEIGHT, weight, np.nan)
    if shown.is_tdi:
        probe = probe_of(state, size, dt, t0, intervals.runs(np.isnan(total[0])))
        check_basis(intake.name, probe, intake.read, intake.channels, state.channels)
    if shown.is_tdi and intake.tdi is None:  # a record's units have been looked at
        _check_level(total[0], state)
    return total.T


def _taken_in(state: FitState, data: Any) -> Intake:
    """The `data`, which must have the fit's channels and, if the fit follows time, its times."""
    seen, size = state.observation, state.channels.size
    intake = further_intake("data", data, state.defaults)
    if not isinstance(data, TDI):
        intake.origin.log()
    if intake.tdi is None and intake.channels.size != size:
        shape = intake.n_samples, intake.channels.size
        raise InputError(f"data has shape {shape}. Give the fit's {size} columns.")
    if not state.follows_time:
        return intake
    (first, last), end = state.time_range, intake.t0 + intake.duration
    if intake.t0 < first - seen.dt / 2 or end > last + seen.dt / 2:
        raise InputError(
            f"data runs from t = {intake.t0:.15g} to {end:.15g} s, but the fit follows time, and "
            f"only from {first:.15g} to {last:.15g} s. Give samples within the data of the fit."
        )
    if not intake.has_start and end < last - seen.dt / 2:
        _LOGGER.warning(
            "data is shorter than the fitted record and has no times, so it is taken to start at "
            "t = %.15g s. The fit follows time, so give a later part with its times: %s.",
            intake.t0,
            "TDI(xyz, dt, t0=start)" if state.channels.is_tdi else '{"t": times, "x": samples}',
        )
    return intake


def _check_level(white: Float[np.ndarray, " n"], state: FitState) -> None:
    used = white[np.isfinite(white)]
    if used.any() and not 1 / IMPLAUSIBLE < (power := used @ used / len(used)) < IMPLAUSIBLE:
        raise InputError(
            f"data has {power:.0e} times the power of the fit, whose units are {state.units}. "
            "Give a record that states its own, as in TDI(xyz, dt, units)."
        )
