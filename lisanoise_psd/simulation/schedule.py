"""The gaps and glitches that the mission expects.

The gaps' rates and lengths are those of the lisa-gap package. LISA Pathfinder saw about one glitch
a day.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy import fft

from lisanoise_psd._amounts import DAY, HOUR
from lisanoise_psd.instrument.analytic import mixing
from lisanoise_psd.instrument.noise_model import NoiseModel, model_arms
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.windows import tukey
from lisanoise_psd.tdi.conventions import USUAL_BAND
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


@dataclass(frozen=True)
class Schedule:
    """When a record has gaps and glitches."""

    model: NoiseModel
    seed: int
    gaps: Intervals  # samples
    glitches: list[int]  # the sample at which each starts

    def apply(self, samples: Float[np.ndarray, "n 3"], start: int = 0) -> None:
        """To the part of the record that begins at sample `start`. Gaps become NaN."""
        for at in self.glitches:
            if -GLITCH_SAMPLES // 2 < at - start < len(samples) + GLITCH_SAMPLES // 2:
                rng = np.random.default_rng([self.seed, at, 0, 2])
                arms = model_arms(self.model, at / self.model.fs)
                then = replace(self.model, arms=arms, orbits=None)
                add_glitch(samples, then, at - start, 10 ** rng.uniform(*_LOG_SNRS), rng)
        for first, stop in intervals.within(self.gaps, start, start + len(samples)) - start:
            samples[first:stop] = np.nan


def expected_schedule(
    model: NoiseModel, size: int, seed: int, *, gaps: bool = True, glitches: bool = True
) -> Schedule:
    """For `size` samples. Planned gaps recur evenly; the others and the glitches come at random."""
    rng, duration = np.random.default_rng([seed, 0, 0, 2]), size / model.fs
    found = []
    for rate, length in _PLANNED.values():
        starts = np.arange(rng.random(), rate * duration / YEAR) * YEAR / rate
        found += [(start, start + length + _TDI_REACH) for start in starts]
    for rate, length in _UNPLANNED.values():
        starts = rng.uniform(0, duration, rng.poisson(rate * duration / YEAR))
        found += [(start, start + length + _TDI_REACH) for start in starts]
    holes = intervals.merged(np.round(np.multiply(found * gaps, model.fs)).astype(int))
    kicks = np.unique(rng.integers(size, size=rng.poisson(duration / DAY))).tolist()
    return Schedule(model, seed, intervals.within(holes, 0, size), kicks * glitches)


def add_glitch(
    samples: Float[np.ndarray, "n 3"],
    model: NoiseModel,
    at: int,
    snr: float,
    rng: np.random.Generator,
) -> None:
    """A kick on a test mass or a jump in a readout, lasting 1 to 1,000 s, from sample `at`."""
    frequency = fft.rfftfreq(GLITCH_SAMPLES, 1 / model.fs)[1:-1]
    s, noise = 2j * np.pi * frequency, rng.integers(12)
    pulse = 1 / (1 + s * 10 ** rng.uniform(0, 3)) ** 2 / (s if noise >= 6 else 1)
    fade = np.cos(np.pi * frequency / model.fs) ** 2  # stands in for the anti-aliasing filter
    signal = mixing(frequency, model.arms, model.generation)[:, :, noise] * (pulse * fade)[:, None]
    band = (frequency >= USUAL_BAND[0]) & (frequency <= USUAL_BAND[1])
    weighted = np.linalg.solve(model.spectrum(frequency[band]), signal[band, :, None])[..., 0]
    signal *= snr / np.sqrt(4 * frequency[0] * np.vdot(signal[band], weighted).real)
    half = GLITCH_SAMPLES // 2
    series = np.roll(fft.irfft(np.pad(signal, ((1, 1), (0, 0))), axis=0), half, 0) * model.fs
    series *= tukey(GLITCH_SAMPLES, 0.5)[:, None]
    start, stop = max(at - half, 0), min(at + half, len(samples))
    samples[start:stop] += series[start - at + half : stop - at + half]
