"""The gaps and glitches that the mission expects.

The gaps' rates and lengths are those of the lisa-gap package. LISA Pathfinder saw about one glitch
a day.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import DAY
from lisanoise_psd.instrument.noise_model import NoiseModel, model_arms
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.simulation.artefacts import GLITCH_SAMPLES, add_glitch
from lisanoise_psd.tdi.orbits import YEAR

_HOUR = 3600.0  # s
# How many there are in a year, and the seconds that each lasts.
_PLANNED = {
    "point-ahead mirror": (1095, 100.0),
    "antenna": (26, 3.3 * _HOUR),
    "tilt-to-length calibration": (4, 48 * _HOUR),
    "test-mass potential": (2, 24 * _HOUR),
}
_UNPLANNED = {"safe mode": (7, 63 * _HOUR), "micrometeoroid": (41, 24 * _HOUR)}
_TDI_REACH = 90.0  # s, by which the delays of TDI widen a gap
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
