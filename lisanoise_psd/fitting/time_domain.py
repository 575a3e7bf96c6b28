"""Whiten a record with a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from lisanoise_psd._errors import InputError
from lisanoise_psd.fitting.refitting import check_generation, instrument_of
from lisanoise_psd.preparation import block_grids
from lisanoise_psd.preparation.observation import check_band
from lisanoise_psd.preparation.prepare_series import reader_of
from lisanoise_psd.preparation.whitening import Whitener
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Source
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.series.scan import as_columns, scan
from lisanoise_psd.tdi.conventions import rotation
from lisanoise_psd.tdi.record import TDI, check_record

_SHORT = 0.9  # of a fitted block
_MIN_WEIGHT = 0.05  # of the windows' summed power, below which a sample is NaN


def whiten_record(state: FitState, data: Any, basis: str | None) -> Float[np.ndarray, "n p"]:
    """Filter half-overlapping blocks by `S^-½`, and add them up again."""
    seen, n_channels = state.observation, len(state.posterior.scale)
    if seen.units:
        check_record(data)
        check_generation(state, data)
        read, size, dt, t0, known = data._stored, len(data), data.dt, data.t0, data._gaps
        units, names = data.units, data._origin.channels
    else:
        samples = as_columns("x", data)
        if samples.shape[1] != n_channels:
            raise InputError(f"x has shape {samples.shape}. Give the fit's {n_channels} columns.")
        read, size, dt, t0, known = reader_of(samples), len(samples), seen.dt, seen.t0, []
        units, names = None, tuple(f"column {index}" for index in range(n_channels))
    name = data._origin.name if isinstance(data, TDI) else "x"
    check_band(name, state.frequency_range, dt)
    found = scan(read, size, names, name, known, continuous=bool(seen.units))
    gaps = intervals.covered(state.cuts if found.sha256 == seen.sha256 else found.gaps)

    wanted = round(seen.n_spanned / seen.n_blocks * seen.dt / dt)
    length = max(min(fft.next_fast_len(wanted), size), 1)
    starts = np.linspace(0, size - length, -(-2 * (size - length) // length) + 1).astype(int)
    blocks = [range(start, start + length) for start in starts]
    instrument = instrument_of(state)
    if instrument and length < _SHORT * wanted:
        # Taken as a stretch after a gap, it gives only the frequencies that it resolves.
        gaps = intervals.merged([(0, 1), *gaps])
    if isinstance(data, TDI):
        grid = block_grids.tdi_grid(blocks, dt, state.recipe, data._basis)
        turn = rotation("AET", basis or "XYZ")
    else:
        grid, turn = block_grids.series_grid(blocks, dt, state.recipe, gaps), np.eye(n_channels)
    if state.follows_time:
        for t in (t0, t0 + size * dt):
            Evaluator(state, t=t)
    instrument = instrument and replace(instrument, t0=t0)
    whitener = Whitener(name, grid, state.frequency_range, state.excised, instrument)

    def inverse_root(t: float | None) -> Complex[np.ndarray, "nf p p"]:
        evaluator = Evaluator(state, "AET" if units else basis, units, t)
        values, vectors = np.linalg.eigh(evaluator.spectrum(whitener.frequency))
        return turn @ sandwich(vectors, values[:, None] ** -0.5 * np.eye(n_channels))

    source, fixed = Source(read, gaps), None if state.follows_time else inverse_root(None)
    total, weight = np.zeros((n_channels, size)), np.zeros(size)
    for block in blocks:
        spectra = source.spectra(grid, block)
        if coefficients := whitener(spectra, [False]):
            matrices = inverse_root(t0 + dt * coefficients.centre) if fixed is None else fixed
            dft = np.zeros((n_channels, length // 2 + 1), complex)
            used = coefficients.dft[False] * (coefficients.share > 0)
            dft[:, whitener.index + 1] = np.einsum("fij,jf->if", matrices, used)
            window = spectra.tapered[-1].window
            part = slice(block.start, block.stop)
            total[:, part] += np.sqrt(window.energy) * window.values * fft.irfft(dft, length)
            weight[part] += window.power
    total /= np.where(weight > _MIN_WEIGHT, weight, np.nan)
    return total.T
