"""From a noise matrix to the sky-averaged strain sensitivity."""

from typing import Literal

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import check_choice
from lisanoise_psd.instrument.analytic import mixing
from lisanoise_psd.instrument.isotropic import link_covariance, link_stretches
from lisanoise_psd.series.matrices import diagonal, sandwich
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.tdi.conventions import LINKS, channel_rows

Form = Literal["psd", "characteristic", "omega"]

LONG_WAVES = 1 / 20  # f L, below which a wave gives the quietest combination under 0.1% of ρ²
MEGAPARSEC = 3.0856775814913673e22  # m
HUBBLE = 67.66e3 / MEGAPARSEC  # 1/s: Planck 2018


def strain_psd(
    noise: Complex[np.ndarray, "*n nf q q"],
    frequency: Float[np.ndarray, " nf"],
    channels: str,
    arms: tuple[float, ...],
    generation: float,
    arm_error: float = 0.0,
) -> Float[np.ndarray, "*n nf"]:
    """Return `1 / tr(R S⁻¹)` in 1/Hz, for the `noise` S of some channels in fractional frequency.

    R is their matrix for an isotropic, unpolarised sky whose two polarisations' PSDs sum to 1.

    A relative `arm_error` leaks that much of a long wave from A and E into T, which would seem to
    measure it with almost no noise. So T gets the noise of A and E at ten times that amplitude.
    """
    if arm_error and len(channels) > 1 and channels.endswith("T"):
        fading = np.exp(-((np.mean(arms) * frequency / LONG_WAVES) ** 2))
        noise = noise.copy()
        noise[..., -1, -1] += arm_error**2 / TOLERATED_BIAS * fading * noise[..., 0, 0]
    rows = channel_rows("XYZ", channels) @ mixing(frequency, arms, generation)[..., : len(LINKS)]
    rows = rows * link_stretches(frequency, arms)[:, None]
    response = sandwich(rows, link_covariance(frequency, float(np.mean(arms)))) / 2
    return 1 / diagonal(np.linalg.solve(noise, response)).sum(-1)


def in_form(
    psd: Float[np.ndarray, "*n nf"], frequency: Float[np.ndarray, " nf"], form: str
) -> Float[np.ndarray, "*n nf"]:
    """Return S_h itself, the characteristic strain `√(f S_h)`, or `Ω = 2π² f³ S_h / (3 H₀²)`."""
    check_choice("form", form, ("psd", "characteristic", "omega"))
    if form == "omega":
        return 2 * np.pi**2 / (3 * HUBBLE**2) * frequency**3 * psd
    return np.sqrt(frequency * psd) if form == "characteristic" else psd


def scird_psd(frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, " nf"]:
    """Return the formula of the Science Requirements Document, in 1/Hz."""
    test_masses = 5.76e-48 * (1 + (4e-4 / frequency) ** 2) / (2 * np.pi * frequency) ** 4
    return 10 / 3 * (test_masses + 3.6e-41) * (1 + (frequency / 0.025) ** 2)
