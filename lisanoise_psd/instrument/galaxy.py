"""The Galaxy's unresolved binaries: their strain spectrum, and how it swings through the year."""

from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from lisanoise_psd.instrument.analytic import PATTERNS
from lisanoise_psd.tdi.orbits import YEAR

OBSERVED_YEARS = 0.25, 10.0  # for which the spectrum was fitted
# The amplitude and phase of each harmonic of the year. Those of the power in A and in E are from
# Digman & Cornish (2022). Those of their correlation are ours, and only of a plausible size.
_POWER_IN_A = (0.183, 3.92), (0.616, 3.09), (0.012, 4.92), (0.004, 3.33), (0.005, 4.72)
_POWER_IN_E = (0.212, 3.56), (0.462, 3.08), (0.022, 0.94), (0.027, 0.08), (0.006, 1.84)
_CORRELATION = (0.04, 2.2), (0.06, 1.5)
_SKY_AVERAGE = 2 / 5  # of the power with which a wave is seen head-on


def head_on_spectrum(
    frequency: Float[np.ndarray, " nf"], years: float, factors: Any = (1.0,) * 4
) -> Inexact[np.ndarray, "... nf"]:
    """In 1/Hz, of each polarisation of the wave that stands in for the Galaxy.

    The sources that `years` of data resolve are left out, as by Karnesis et al. (2021).
    The `factors` change its roll-off, its knee, the roll-off's index and the knee's width.
    """
    usual = 10**-2.72 * years**-0.15, 10**-2.49 * years**-0.37, 1.56, 6.7e-4
    roll_off, knee, index, width = (
        own * factor for own, factor in zip(usual, factors, strict=True)
    )
    shape = np.exp(-((frequency / roll_off) ** index)) * (1 + np.tanh((knee - frequency) / width))
    return _SKY_AVERAGE * 1.15e-44 / 2 * frequency ** (-7 / 3) * shape


def modulation(t: float | None) -> tuple[Float[np.ndarray, " 2"], Float[np.ndarray, "2 2"]]:
    """The power of the wave's two uncorrelated polarisations, and those polarisations as columns.

    The power is relative to the yearly mean, which is what `t` = None stands for.
    """
    if t is None:
        return np.ones(2), np.eye(2)

    def swing(harmonics: tuple[tuple[float, float], ...]) -> float:
        amplitude, phase = np.transpose(harmonics)
        return amplitude @ np.cos(2 * np.pi * t / YEAR * np.arange(1, len(phase) + 1) - phase)

    in_a, in_e = 1 + swing(_POWER_IN_A), 1 + swing(_POWER_IN_E)
    cross = swing(_CORRELATION) * np.sqrt(in_a * in_e)
    seen = np.array([PATTERNS["13"], np.subtract(PATTERNS["12"], PATTERNS["23"]) / np.sqrt(3)])
    power, axes = np.linalg.eigh([[in_a, cross], [cross, in_e]])
    return power, seen.T @ axes
