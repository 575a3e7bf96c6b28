"""Binaries and mergers of massive black holes, to try a noise fit on. They are no templates."""

import numpy as np
from jaxtyping import Float
from scipy import fft

from lisanoise_psd._amounts import DAY
from lisanoise_psd.instrument.analytic import N_LINK_NOISES, mixing
from lisanoise_psd.instrument.noise_model import NoiseModel, model_arms
from lisanoise_psd.tdi.conventions import ASTRONOMICAL_UNIT, SOLAR_MASS, USUAL_BAND
from lisanoise_psd.tdi.orbits import YEAR

_BINARY_BAND = 5e-4, 1e-2  # Hz
_FAINTEST_SNR = 7.0  # in a year, of a binary seen face-on
_ENVELOPE_SAMPLES = 256
_ENVELOPE_BAND = 4e-6  # Hz: twice the span of the widest Doppler shift
_BINARY_SNRS = 7.0, 700.0  # in a year, of the bright ones
_LOG_MASSES = 5.5, 6.5  # of the sum of two equal masses, in Suns
_MERGER_SNRS = 100.0, 2000.0
_RINGING, _WIDTH = 0.088, 0.03  # the ringdown's frequency and its full width, times the mass
_LONGEST = 30 * DAY  # s of inspiral
_MARGIN = 2e4  # s after the merger
_CHUNK = 2**14  # frequencies


def add_sources(
    samples: Float[np.ndarray, "n 3"],
    model: NoiseModel,
    n_binaries: int,
    n_mergers: int,
    rng: np.random.Generator,
) -> None:
    """The binaries' signal-to-noise ratios ρ are 7 to 700 in a year, with a density ∝ 1/ρ²."""
    if n_binaries:
        in_a_year = 1 / rng.uniform(1 / _BINARY_SNRS[1], 1 / _BINARY_SNRS[0], n_binaries)
        add_binaries(
            samples, model, n_binaries, rng, in_a_year * np.sqrt(len(samples) / model.fs / YEAR)
        )
    add_mergers(samples, model, n_mergers, rng)


def add_binaries(
    samples: Float[np.ndarray, "n 3"],
    model: NoiseModel,
    n: int,
    rng: np.random.Generator,
    snrs: Float[np.ndarray, " binaries"] | None = None,
) -> None:
    """A Galaxy of `n` binaries from 0.5 to 10 mHz, with its yearly modulation.

    Most lie at the low end. The number above an amplitude falls as its power -3/2, as for sources
    spread evenly in space. Each has its own inclination and place in the sky, and so its own mix
    of the two polarisations, which turns with the constellation, and its own Doppler shift.
    `snrs` gives each one's signal-to-noise ratio in the samples, in place of that law.
    """
    duration = len(samples) / model.fs
    frequency = _BINARY_BAND[0] * (_BINARY_BAND[1] / _BINARY_BAND[0]) ** rng.random(n)
    arms = model_arms(model, duration / 2)
    response = mixing(frequency, arms, model.generation, N_LINK_NOISES + 2)[..., -2:]
    gain = np.linalg.norm(response, axis=(1, 2))
    matrices = model.spectrum(frequency, t=duration / 2)
    noise = np.einsum("fii->f", matrices).real
    snr = _FAINTEST_SNR * np.sqrt(duration / YEAR) * (1 + rng.pareto(1.5, n))
    amplitude = snr * np.sqrt(noise / duration) / gain

    # The envelopes are slow, so each is transformed on a short grid and put at its carrier.
    size = fft.next_fast_len(_ENVELOPE_SAMPLES + round(_ENVELOPE_BAND * duration))
    t = np.arange(size) * duration / size
    offsets = np.round(fft.fftfreq(size) * size).astype(int)
    dft = np.zeros((len(samples) // 2 + 1, 3), complex)
    for index, (f, columns) in enumerate(
        zip(frequency, response * amplitude[:, None, None], strict=True)
    ):
        phase, longitude, angle = rng.uniform(0, 2 * np.pi, 3)
        cos_inclination, sin_latitude = rng.uniform(-1, 1, 2)
        orbit = 2 * np.pi * t / YEAR - longitude
        across = np.sqrt(1 - sin_latitude**2) * np.cos(orbit)
        facing = sin_latitude / 2 - np.sqrt(3) / 2 * across  # the plane is tilted by 60 degrees
        plus = (1 + cos_inclination**2) / 2 * (1 + facing**2) / 2
        cross = 1j * cos_inclination * facing
        cos, sin = np.cos(2 * orbit + angle), np.sin(2 * orbit + angle)
        waves = np.array([plus * cos - cross * sin, plus * sin + cross * cos])
        if snrs is not None:
            signal = columns @ waves
            weighted = np.vdot(signal, np.linalg.solve(matrices[index], signal)).real
            waves *= snrs[index] / np.sqrt(weighted * duration / size)
        carrier = round(f * duration)
        cycles = (f - carrier / duration) * t + f * ASTRONOMICAL_UNIT * across
        envelope = fft.fft(waves * np.exp(1j * (2 * np.pi * cycles + phase))) / size
        inside = (carrier + offsets > 0) & (carrier + offsets < len(dft))
        dft[carrier + offsets[inside]] += (columns @ envelope[:, inside]).T
    samples += fft.irfft(dft, len(samples), axis=0) * len(samples) / 2


def add_mergers(
    samples: Float[np.ndarray, "n 3"], model: NoiseModel, n: int, rng: np.random.Generator
) -> list[tuple[float, float]]:
    """Add `n`, with signal-to-noise ratios of 100 to 2,000. Gives each one's time and ratio."""
    times = rng.uniform(0.05, 1.0, n) * len(samples) / model.fs
    snrs = rng.permutation(np.geomspace(*_MERGER_SNRS, n)) if n > 1 else np.full(n, _MERGER_SNRS[1])
    for t, snr in zip(times.tolist(), snrs.tolist(), strict=True):
        chirp = snr * _chirp(model, t, SOLAR_MASS * 10 ** rng.uniform(*_LOG_MASSES), rng)
        stop = round((t + _MARGIN) * model.fs)
        first, last = max(stop - len(chirp), 0), min(stop, len(samples))
        samples[first:last] += chirp[first - stop + len(chirp) :][: last - first]
    return list(zip(times.tolist(), snrs.tolist(), strict=True))


def _chirp(
    model: NoiseModel, t: float, mass: float, rng: np.random.Generator
) -> Float[np.ndarray, "n 3"]:
    """Of unit signal-to-noise ratio: a Newtonian inspiral that ends in a ringdown's Lorentzian."""
    size = fft.next_fast_len(round((1.2 * _LONGEST + _MARGIN) * model.fs), real=True)
    ringing, chirp_mass = _RINGING / mass, mass / 4**0.6
    frequency = fft.rfftfreq(size, 1 / model.fs)[1:-1]
    frequency = frequency[frequency < 3 * ringing]
    speed = np.pi * chirp_mass * frequency
    before = 5 / 256 * chirp_mass * speed ** (-8 / 3)  # s until the merger
    amplitude = frequency ** (-7 / 6) * np.maximum(2 * frequency / ringing, 1) ** 0.5
    amplitude /= 1 + (2 * np.maximum(frequency - ringing, 0) * mass / _WIDTH) ** 2
    # It fades in, and out, so that nothing wraps round.
    amplitude *= np.sin(np.pi / 2 * np.clip(4 * (1 - before / _LONGEST), 0, 1)) ** 2
    amplitude *= np.sin(np.pi / 2 * np.clip(3 - frequency / ringing, 0, 1)) ** 2
    wave = amplitude * np.exp(2j * np.pi * frequency * _MARGIN - 3j / 128 * speed ** (-5 / 3))
    cosine, angle = rng.uniform(-1, 1), rng.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    polarisation = turn @ [(1 + cosine**2) / 2, 1j * cosine]

    dft, squared_snr = np.zeros((size // 2 + 1, 3), complex), 0.0
    for start in range(0, len(frequency), _CHUNK):
        f = frequency[start : start + _CHUNK]
        response = mixing(f, model_arms(model, t), model.generation, N_LINK_NOISES + 2)[..., -2:]
        signal = response @ polarisation * wave[start : start + _CHUNK, None]
        dft[1 + start : 1 + start + len(f)] = signal
        band = (f >= USUAL_BAND[0]) & (f <= USUAL_BAND[1])
        weighted = np.linalg.solve(model.spectrum(f[band], t=t), signal[band, :, None])[..., 0]
        squared_snr += 4 * frequency[0] * np.vdot(signal[band], weighted).real
    return fft.irfft(dft, size, axis=0) * model.fs / np.sqrt(squared_snr)
