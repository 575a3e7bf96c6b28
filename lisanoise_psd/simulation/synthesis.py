"""A fast synthesiser: Gaussian TDI noise drawn in the frequency domain."""

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from lisanoise_psd._amounts import DAY, MAX_HELD
from lisanoise_psd._errors import MAX_SEED, InputError, check_integer, check_number
from lisanoise_psd._parallel import in_order
from lisanoise_psd._progress import report_progress
from lisanoise_psd.instrument import galaxy
from lisanoise_psd.instrument.analytic import N_LINK_NOISES, mixing
from lisanoise_psd.instrument.component import n_copies
from lisanoise_psd.instrument.further_noises import further_roots
from lisanoise_psd.instrument.noise_model import (
    NoiseModel,
    background_psd,
    filters_of,
    further_noises,
    model_arms,
    noise_spectra,
)
from lisanoise_psd.instrument.stochastic import background_root
from lisanoise_psd.series.block_filter import overlap_added, through
from lisanoise_psd.series.windows import tukey
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.record import TDI

_CHUNK = 2**13  # frequencies
_HOP = DAY  # s between the arms that are blended
_RINGING = 0.15  # hops on either side of a piece, for its filters' response
_FADE = 0.04  # of the band below Nyquist, over which moving noise fades out
_LOWEST = 2e-5  # Hz, below which it does too
_FURTHER = 2**16  # the further noises' own stream, which leaves the links' samples as they are


def sample_count(model: NoiseModel, days: float) -> int:
    """How many samples `days` hold at the model's rate."""
    size = round(check_number("days", days, 0, 36_525, exclusive=True) * DAY * model.fs)
    if size < 2:
        raise InputError(f"{days:g} days hold fewer than two samples. Ask for a longer run.")
    return size


def synthesise(model: NoiseModel, days: float, *, seed: int = 0) -> TDI:
    """Draw Gaussian X, Y and Z, in Hz, that have a model's spectral matrix.

    The record is held in memory. It is not told its arms, as measured data would not be.

    Args:
        model: the noise. Its `fs` is the sampling rate.
        days: the length of the record.
        seed: the same seed gives the same samples.

    Examples:
        >>> len(lp.synthesise(lp.NoiseModel(fs=0.25), days=1))
        21600
    """
    size = sample_count(model, days)
    if size > MAX_HELD:
        raise InputError(
            f"{days:g} days are {size:,} samples, and the fast synthesiser holds at most "
            f"{MAX_HELD:,} in memory. Ask for fewer days."
        )
    seed = check_integer("seed", seed, 0, MAX_SEED)
    series = (_moving if model.orbits or model.galaxy else _stationary)(model, size, seed)
    return TDI(
        series[:, :size].T,
        1 / model.fs,
        "Hz",
        generation=model.generation,
        laser_frequency=model.laser_frequency,
    )


def _further_roots(
    model: NoiseModel,
    frequency: Float[np.ndarray, " nf"],
    transfer: Complex[np.ndarray, "nf 3 noises"],
    arms: tuple[float, ...],
) -> Complex[np.ndarray, "nf 3 copies"]:
    """Those of the further noises, and then of the background."""
    links, roots = transfer[..., :N_LINK_NOISES], []
    if further_noises(model):
        roots.append(further_roots(further_noises(model), filters_of(model, frequency), links))
    if model.background:
        psd = background_psd(model, frequency)
        roots.append(background_root(psd, frequency, links[..., : len(LINKS)], arms))
    return np.concatenate(roots, 2)


def _n_further(model: NoiseModel) -> int:
    return sum(map(n_copies, further_noises(model))) + len(LINKS) * bool(model.background)


def _stationary(model: NoiseModel, size: int, seed: int) -> Float[np.ndarray, "3 n"]:
    rng, further = np.random.default_rng(seed), np.random.default_rng([seed, 0, _FURTHER])
    length = fft.next_fast_len(size, real=True)
    n_below_nyquist = (length + 1) // 2
    dft = np.zeros((3, length // 2 + 1), complex)
    for start in range(1, n_below_nyquist, _CHUNK):
        stop = min(start + _CHUNK, n_below_nyquist)
        frequency = np.arange(start, stop) * (model.fs / length)
        spectra = noise_spectra(model, frequency)
        noise = rng.standard_normal((stop - start, 2 * spectra.shape[1])).view(complex)
        noise *= np.sqrt(spectra * (length * model.fs / 4))
        transfer = mixing(frequency, model.arms, model.generation, spectra.shape[1])
        dft[:, start:stop] = np.einsum("fcl,fl->cf", transfer, noise)
        if _n_further(model):
            roots = _further_roots(model, frequency, transfer, model.arms)
            noise = further.standard_normal((stop - start, 2 * roots.shape[2])).view(complex)
            dft[:, start:stop] += np.einsum("fcl,fl->cf", roots, noise) * np.sqrt(
                length * model.fs / 4
            )
        report_progress("Drawing noise", stop, n_below_nyquist)
    # Each channel takes the place of its own transform, which halves the memory.
    series = dft.view(float)
    for channel in range(3):
        series[channel, :length] = fft.irfft(dft[channel], length)
    return series


def _moving(model: NoiseModel, size: int, seed: int) -> Float[np.ndarray, "3 n"]:
    """Cut white noise into overlapping pieces, filter each as at its own time, and add them up."""
    hop = max(round(_HOP * model.fs), 64)
    length = fft.next_fast_len(int(2 * (1 + _RINGING) * hop), real=True)
    margin = (length - 2 * hop) // 2
    frequency = fft.rfftfreq(length, 1 / model.fs)[1:]
    # A filter with an edge at DC or Nyquist would ring for longer than the margins.
    fade = np.sin(np.pi / 2 * np.minimum((1 - 2 * frequency / model.fs) / _FADE, 1)) ** 2
    fade *= -np.expm1(-((frequency / _LOWEST) ** 2))

    def gain_of(spectra: Float[np.ndarray, "nf noises"]) -> Float[np.ndarray, "noises nf"]:
        return (np.sqrt(spectra * model.fs / 2) * fade[:, None]).T

    gain = gain_of(noise_spectra(model, frequency))
    blend, ends = tukey(2 * hop, 1.0), tukey(length, margin / length)

    def white(n_noises: int, index: int, *stream: int) -> Complex[np.ndarray, "noises nf"]:
        samples = np.zeros((n_noises, length))
        for half in (0, 1):
            rng, start = np.random.default_rng([seed, index + half, *stream]), margin + half * hop
            samples[:, start : start + hop] = rng.standard_normal((n_noises, hop))
        samples[:, margin : margin + 2 * hop] *= blend
        return fft.rfft(samples)[:, 1:]

    def piece(index: int) -> Float[np.ndarray, "3 length"]:
        noise, t = white(len(gain), index), min(index * hop, size) / model.fs
        further = white(_n_further(model), index, _FURTHER)
        further *= np.sqrt(model.fs / 2) * fade
        arms, axes, waves = model_arms(model, t), None, slice(N_LINK_NOISES, None)
        if model.galaxy:
            swing, axes = galaxy.modulation(t)
            # Neighbouring pieces share white noise, so it must not turn with the axes.
            noise[waves] = axes.T @ noise[waves]
            noise *= gain_of(noise_spectra(model, frequency, swing))
        else:
            noise *= gain
        dft = np.zeros((3, len(frequency) + 1), complex)
        for start in range(0, len(frequency), _CHUNK // 4):
            part = slice(start, start + _CHUNK // 4)
            transfer = mixing(frequency[part], arms, model.generation, len(gain), axes)
            dft[:, 1:][:, part] = through(np.moveaxis(transfer, 0, -1), noise[:, part])
            if len(further):
                roots = _further_roots(model, frequency[part], transfer, arms)
                dft[:, 1:][:, part] += through(np.moveaxis(roots, 0, -1), further[:, part])
        return fft.irfft(dft, length) * ends

    pieces = enumerate(in_order(piece, range(size // hop + 2), "Drawing noise"), -1)
    return overlap_added(((index * hop - margin, values) for index, values in pieces), 3, size)
