"""Whiten a record with a fit."""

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
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.tdi.intake import series_intake, tdi_intake
from lisanoise_psd.wishart.cells import Whitening

_SHORT = 0.9  # of a fitted block
_MIN_WEIGHT = 0.05  # of the windows' summed power, below which a sample is NaN


def whiten_record(state: FitState, data: Any, basis: str | None) -> Float[np.ndarray, "n p"]:
    """Filter half-overlapping blocks by `S^-½`, and add them up again."""
    seen, shown = state.observation, state.channels.asked(basis)
    intake = tdi_intake(data) if shown.is_tdi else series_intake("x", data, seen.dt)
    size, dt, t0, n_channels = intake.n_samples, intake.dt, intake.t0, state.channels.size
    if not shown.is_tdi and intake.channels.size != n_channels:
        shape = size, intake.channels.size
        raise InputError(f"x has shape {shape}. Give the fit's {n_channels} columns.")
    check_generation(state, intake)
    check_band(intake.name, state.frequency_range, dt)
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
    if state.follows_time:
        for t in (t0, t0 + size * dt):
            Evaluator(state, t=t)

    def inverse_root(t: float | None) -> Complex[np.ndarray, "nf q p"]:
        evaluator = Evaluator(state, plan.channels.basis, t=t)
        values, vectors = np.linalg.eigh(evaluator.spectrum(whitener.frequency))
        return turn @ sandwich(vectors, values[:, None] ** -0.5 * np.eye(n_channels))

    source = replace(plan.source(intake), gaps=gaps)
    fixed = None if state.follows_time else inverse_root(None)
    total, weight = np.zeros((shown.size, size)), np.zeros(size)
    for block in blocks:
        spectra = source.spectra(plan.grid, block)
        if coefficients := whitener(spectra, [Whitening.NONE]):
            matrices = inverse_root(t0 + dt * coefficients.centre) if fixed is None else fixed
            dft = np.zeros((shown.size, length // 2 + 1), complex)
            used = coefficients.dft[Whitening.NONE] * (coefficients.share > 0)
            dft[:, whitener.index + 1] = np.einsum("fij,jf->if", matrices, used)
            window = spectra.tapered[-1].window
            part = slice(block.start, block.stop)
            total[:, part] += np.sqrt(window.energy) * window.values * fft.irfft(dft, length)
            weight[part] += window.power
    total /= np.where(weight > _MIN_WEIGHT, weight, np.nan)
    if shown.is_tdi:
        probe = probe_of(state, size, dt, t0, intervals.runs(np.isnan(total[0])))
        check_basis(intake.name, probe, intake.read, intake.channels, state.channels)
    return total.T
