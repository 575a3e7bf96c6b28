"""A fast synthesiser: Gaussian TDI noise drawn in the frequency domain."""

import numpy as np
from scipy import fft

from lisanoise_psd._errors import MAX_SEED, InputError, check_integer, check_number
from lisanoise_psd._progress import report_progress
from lisanoise_psd.references.analytic import mixing
from lisanoise_psd.references.noise_model import NoiseModel
from lisanoise_psd.tdi.record import TDI

_CHUNK = 2**13  # frequencies
_MAX_SAMPLES = 2**28  # 17 years at 0.5 Hz, which takes about 13 GB


def sample_count(model: NoiseModel, days: float) -> int:
    """How many samples `days` hold at the model's rate."""
    size = round(check_number("days", days, 0, 36_525, exclusive=True) * 86_400 * model.fs)
    if size < 2:
        raise InputError(f"{days:g} days hold fewer than two samples. Ask for a longer run.")
    return size


def synthesise(model: NoiseModel, days: float, *, seed: int = 0) -> TDI:
    """Draw `days` of X, Y and Z in Hz from `model`, at its sampling rate.

    The record is held in memory. It is not told its arms, as measured data would not be.
    """
    size = sample_count(model, days)
    if size > _MAX_SAMPLES:
        raise InputError(
            f"{days:g} days are {size:,} samples, and the fast synthesiser holds at most "
            f"{_MAX_SAMPLES:,} in memory. Ask for fewer days."
        )
    rng = np.random.default_rng(check_integer("seed", seed, 0, MAX_SEED))
    length = fft.next_fast_len(size, real=True)
    n_below_nyquist = (length + 1) // 2
    dft = np.zeros((3, length // 2 + 1), complex)
    for start in range(1, n_below_nyquist, _CHUNK):
        stop = min(start + _CHUNK, n_below_nyquist)
        frequency = np.arange(start, stop) * (model.fs / length)
        noise = rng.standard_normal((stop - start, 24)).view(complex)
        noise *= np.sqrt(model._link_spectra(frequency) * (length * model.fs / 4))
        transfer = mixing(frequency, model.arms, model.generation)
        dft[:, start:stop] = np.einsum("fcl,fl->cf", transfer, noise)
        report_progress("Drawing noise", stop, n_below_nyquist)
    # Each channel takes the place of its own transform, which halves the memory.
    series = dft.view(float)
    for channel in range(3):
        series[channel, :length] = fft.irfft(dft[channel], length)
    return TDI(
        series[:, :size].T,
        1 / model.fs,
        "Hz",
        generation=model.generation,
        laser_frequency=model.laser_frequency,
    )
