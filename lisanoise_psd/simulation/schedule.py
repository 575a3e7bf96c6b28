"""The gaps and glitches that the mission expects.

The gaps' rates and lengths are those of the lisa-gap package. The glitches are loud ones, about
one a day, or are drawn from a catalogue.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft

from lisanoise_psd._amounts import DAY, HOUR
from lisanoise_psd.instrument.analytic import mixing
from lisanoise_psd.instrument.noise_model import NoiseModel, model_arms
from lisanoise_psd.instrument.pulses import ORIGINS, doppler, pulse
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.windows import tukey
from lisanoise_psd.simulation.pathfinder import PATHFINDER_RATE
from lisanoise_psd.tdi.conventions import LINKS, USUAL_BAND
from lisanoise_psd.tdi.orbits import YEAR

# How many there are in a year, and the seconds that each lasts.
_PLANNED = {
    "point-ahead mirror": (1095, 100.0),
    "antenna": (26, 3.3 * HOUR),
    "tilt-to-length calibration": (4, 48 * HOUR),
    "test-mass potential": (2, 24 * HOUR),
}
_UNPLANNED = {"safe mode": (7, 63 * HOUR), "micrometeoroid": (41, 24 * HOUR)}
_TDI_REACH = 90.0  # s, by which the delays of TDI widen a gap
GLITCH_SAMPLES = 2**15
_LOG_SNRS = 1.0, 4.0
_DECAYS = 40  # in a kick's stretch, of which 30 follow its onset and leave only rounding
_FADE = 0.2  # of the band below Nyquist, in which a kick fades out as under a filter


class Kick(NamedTuple):
    """A step of one of `pulses.ORIGINS`."""

    time: float  # s
    link: int
    decay: float  # s
    size: float  # m or m/s


@dataclass(frozen=True)
class Schedule:
    """When a record has gaps and glitches."""

    model: NoiseModel
    seed: int
    gaps: Intervals  # samples
    glitches: list[int]  # the sample at which each starts
    kicks: tuple[Kick, ...] = ()

    def apply(self, samples: Float[np.ndarray, "n 3"], start: int = 0) -> None:
        """To the part of the record that begins at sample `start`. Gaps become NaN."""
        for at in self.glitches:
            if -GLITCH_SAMPLES // 2 < at - start < len(samples) + GLITCH_SAMPLES // 2:
                rng = np.random.default_rng([self.seed, at, 0, 2])
                arms = model_arms(self.model, at / self.model.fs)
                then = replace(self.model, arms=arms, orbits=None)
                add_glitch(samples, then, at - start, 10 ** rng.uniform(*_LOG_SNRS), rng)
        for kick in self.kicks:
            add_kick(samples, self.model, kick, start)
        for first, stop in intervals.within(self.gaps, start, start + len(samples)) - start:
            samples[first:stop] = np.nan


def expected_schedule(
    model: NoiseModel,
    size: int,
    seed: int,
    *,
    gaps: bool = True,
    glitches: bool = True,
    catalogue: Float[np.ndarray, "n 2"] | None = None,
    per_day: float = PATHFINDER_RATE,
) -> Schedule:
    """For `size` samples. Planned gaps recur evenly; the others and the glitches come at random.

    So many of a `catalogue`'s glitches come in a day, each on any test mass and with either sign.
    """
    rng, duration = np.random.default_rng([seed, 0, 0, 2]), size / model.fs
    found = []
    for rate, length in _PLANNED.values():
        starts = np.arange(rng.random(), rate * duration / YEAR) * YEAR / rate
        found += [(start, start + length + _TDI_REACH) for start in starts]
    for rate, length in _UNPLANNED.values():
        starts = rng.uniform(0, duration, rng.poisson(rate * duration / YEAR))
        found += [(start, start + length + _TDI_REACH) for start in starts]
    holes = intervals.merged(np.round(np.multiply(found * gaps, model.fs)).astype(int))
    loud = np.unique(rng.integers(size, size=rng.poisson(duration / DAY))).tolist()
    kicks = []
    if catalogue is not None:
        for decay, step in rng.choice(catalogue, rng.poisson(per_day * duration / DAY)).tolist():
            link, sign = len(LINKS) + int(rng.integers(len(LINKS))), int(rng.choice([-1, 1]))
            kicks.append(Kick(rng.uniform(0, duration), link, decay, sign * step))
    holes = intervals.within(holes, 0, size)
    return Schedule(model, seed, holes, loud * glitches, tuple(sorted(kicks)))


def add_kick(
    samples: Float[np.ndarray, "n 3"], model: NoiseModel, kick: Kick, start: int = 0
) -> None:
    """Add it, in Hz, to the part of a record that begins at sample `start`."""
    size = max(GLITCH_SAMPLES, 2 ** int(np.ceil(np.log2(_DECAYS * kick.decay * model.fs))))
    first = int(kick.time * model.fs) - size // 4
    if not -size < first - start < len(samples):
        return
    frequency = fft.rfftfreq(size, 1 / model.fs)[1:-1]
    transfer = mixing(frequency, model_arms(model, kick.time), model.generation)[:, :, kick.link]
    wave = kick.size * model.laser_frequency * doppler(frequency)[:, kick.link]
    delay = np.exp(-2j * np.pi * frequency * (kick.time - first / model.fs))
    wave *= pulse(frequency, kick.decay) * delay
    wave *= np.sin(np.pi / 2 * np.minimum((1 - 2 * frequency / model.fs) / _FADE, 1)) ** 2
    series = fft.irfft(np.pad(transfer * wave[:, None], ((1, 1), (0, 0))), axis=0) * model.fs
    _add(samples, series - series[0], first - start)


def add_glitch(
    samples: Float[np.ndarray, "n 3"],
    model: NoiseModel,
    at: int,
    snr: float,
    rng: np.random.Generator,
) -> None:
    """A kick on a test mass or a jump in a readout, lasting 1 to 1,000 s, from sample `at`."""
    frequency = fft.rfftfreq(GLITCH_SAMPLES, 1 / model.fs)[1:-1]
    noise = rng.integers(len(ORIGINS))
    wave = pulse(frequency, 10 ** rng.uniform(0, 3)) * doppler(frequency)[:, noise]
    fade = np.cos(np.pi * frequency / model.fs) ** 2  # stands in for the anti-aliasing filter
    signal = mixing(frequency, model.arms, model.generation)[:, :, noise] * (wave * fade)[:, None]
    band = (frequency >= USUAL_BAND[0]) & (frequency <= USUAL_BAND[1])
    weighted = np.linalg.solve(model.spectrum(frequency[band]), signal[band, :, None])[..., 0]
    signal *= snr / np.sqrt(4 * frequency[0] * np.vdot(signal[band], weighted).real)
    half = GLITCH_SAMPLES // 2
    series = np.roll(fft.irfft(np.pad(signal, ((1, 1), (0, 0))), axis=0), half, 0) * model.fs
    _add(samples, series * tukey(GLITCH_SAMPLES, 0.5)[:, None], at - half)


def _add(samples: Float[np.ndarray, "n 3"], series: Float[np.ndarray, "m 3"], first: int) -> None:
    start, stop = max(first, 0), min(first + len(series), len(samples))
    samples[start:stop] += series[start - first : stop - first]
