"""A glitch as a step in a readout's length, or in a test mass's velocity.

The step has the form `1 − (1 + t/τ) exp(−t/τ)`, with which LISA Pathfinder's were catalogued.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.instrument.design import Design
from lisanoise_psd.tdi.conventions import LINKS, SPEED_OF_LIGHT, amplitude_factor

ORIGINS = tuple(f"{kind}_{link}" for kind in ("oms", "test_mass") for link in LINKS)
SIZE_UNITS = ("m",) * len(LINKS) + ("m/s",) * len(LINKS)


@dataclass(frozen=True, order=True)
class Glitch:
    """What was measured of one. Its first three fields are those of its likeliest link's step."""

    sample: float  # at which it sets in
    decay: float  # s: τ
    size: float | None  # in `SIZE_UNITS`; None if it is no such step, or was seen only in part
    snr: float
    is_cut: bool
    chances: tuple[float, ...]  # of each of the `ORIGINS`, and last of none of them

    @property
    def link(self) -> int:
        """The likeliest of the `ORIGINS`."""
        return int(np.argmax(self.chances[:-1]))

    @property
    def is_foreign(self) -> bool:
        """Whether none of them is as likely as that it comes from elsewhere."""
        return self.chances[-1] > self.chances[self.link]


def pulse(
    frequency: Float[np.ndarray, "..."], decay: float | Float[np.ndarray, "..."]
) -> Complex[np.ndarray, "..."]:
    """Return the Fourier transform of the slope of a unit step, with τ in seconds."""
    return 1 / (1 + 2j * np.pi * frequency * decay) ** 2


def doppler(frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf 12"]:
    """Return the transform of the fractional frequency that a sudden unit step gives each link."""
    speed = np.column_stack([np.ones(len(frequency)), 1 / (2j * np.pi * frequency)])
    return speed.repeat(len(LINKS), 1) / SPEED_OF_LIGHT


def step_response(
    design: Design, frequency: Float[np.ndarray, " nf"]
) -> Complex[np.ndarray, "nf p 12"]:
    """Return the same in the design's channels and units."""
    factor = amplitude_factor("fractional", design.units, design.model.laser_frequency)
    return design.response(frequency) * (factor * doppler(frequency))[:, None]
