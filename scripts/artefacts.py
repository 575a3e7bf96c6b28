"""What real data has and a noise model lacks: gaps, glitches, lines and drift."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from lisanoise_psd._amounts import DAY
from lisanoise_psd.instrument.analytic import mixing
from lisanoise_psd.instrument.noise_model import NoiseModel, link_spectra
from lisanoise_psd.simulation.schedule import add_glitch
from lisanoise_psd.simulation.synthesis import synthesise

Samples = Float[np.ndarray, "n 3"]

_SILENT = 1e-9  # of an amplitude


def add_gaps(samples: Samples, dt: float, rng: np.random.Generator) -> None:
    """A 7-hour gap every 10 days and three 100 s gaps a day, as NaN."""
    duration = len(samples) * dt
    long = np.arange(rng.uniform(0, 10 * DAY), duration, 10 * DAY)
    short = rng.uniform(0, duration, round(3 * duration / DAY))
    for starts, length in ((long, 7 * 3600), (short, 100)):
        for start in (starts / dt).astype(int):
            samples[start : start + round(length / dt)] = np.nan


def add_glitches(
    samples: Samples, model: NoiseModel, rng: np.random.Generator
) -> list[tuple[int, float]]:
    """Two a day, with a signal-to-noise ratio log-uniform from 10 to 10,000; where and how loud."""
    n_glitches = round(2 * len(samples) / model.fs / DAY)
    places, snrs = rng.integers(len(samples), size=n_glitches), 10 ** rng.uniform(1, 4, n_glitches)
    glitches = list(zip(places.tolist(), snrs.tolist(), strict=True))
    for at, snr in glitches:
        add_glitch(samples, model, at, snr, rng)
    return glitches


@dataclass(frozen=True)
class Resonance:
    """A Lorentzian line in one link's readout."""

    frequency: float  # Hz
    width: float  # Hz, in full at half maximum
    height: float  # its peak over the noise, in the channel where that is greatest
    link: int = 0

    def transfer(
        self, model: NoiseModel, frequency: Float[np.ndarray, " nf"]
    ) -> Complex[np.ndarray, "nf 3"]:
        """From unit white noise to X, Y and Z."""
        f = np.append(frequency, self.frequency)
        shape = 1j * f * self.width / (self.frequency**2 - f**2 + 1j * f * self.width)
        # Flat in the readout's own terms, so that its tails stay below the noise at any frequency.
        response = mixing(f, model.arms, model.generation)[:, :, self.link]
        response = response * (shape * np.sqrt(link_spectra(model, f)[:, self.link]))[:, None]
        noise = model.spectrum(self.frequency).diagonal().real
        return response[:-1] * np.sqrt(self.height / np.max(np.abs(response[-1]) ** 2 / noise))

    def spectrum(
        self, model: NoiseModel, frequency: Float[np.ndarray, " nf"]
    ) -> Complex[np.ndarray, "nf 3 3"]:
        """What it adds to the XYZ matrix."""
        transfer = self.transfer(model, frequency)
        return transfer[:, :, None] * transfer[:, None].conj()

    def add_to(self, samples: Samples, model: NoiseModel, rng: np.random.Generator) -> None:
        """Add a realisation."""
        frequency = fft.rfftfreq(len(samples), 1 / model.fs)[1:]
        white = fft.rfft(rng.standard_normal(len(samples)))[1:] * np.sqrt(model.fs / 2)
        dft = np.pad(self.transfer(model, frequency) * white[:, None], ((1, 0), (0, 0)))
        samples += fft.irfft(dft, len(samples), axis=0)


def with_link_scaled(
    model: NoiseModel, link: int, factor: float, others: float = 1.0
) -> NoiseModel:
    """The model with one link's two amplitudes multiplied by `factor`, and the rest by `others`."""
    scale = np.where(np.arange(6) == link, factor, others)
    return replace(model, test_mass=scale * model.test_mass, oms=scale * model.oms)


def drifting(
    model: NoiseModel, days: float, link: int, gain: Callable[[np.ndarray], np.ndarray], seed: int
) -> Samples:
    """Noise in which one link's amplitude is `gain`, at least 1, of the share of time elapsed."""
    samples = synthesise(model, days, seed=2 * seed).read()
    alone = synthesise(with_link_scaled(model, link, 1.0, _SILENT), days, seed=2 * seed + 1).read()
    samples += alone * np.sqrt(gain(np.linspace(0, 1, len(samples))) ** 2 - 1)[:, None]
    return samples
