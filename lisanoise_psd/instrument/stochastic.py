"""An isotropic background of gravitational waves, from its energy density Ω to X, Y and Z."""

from functools import lru_cache

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.instrument.isotropic import link_covariance, link_stretches
from lisanoise_psd.instrument.sensitivity import in_form
from lisanoise_psd.series.matrices import interpolated, sandwich

PIVOT = 3e-3  # Hz, at which Ω is stated
_NODES = 256  # in each radian of an arm's phase, between which a root is linear to 1e-5


def polarisation_psd(
    omega: float | Float[np.ndarray, "... nf"], frequency: Float[np.ndarray, " nf"]
) -> Float[np.ndarray, "... nf"]:
    """Return the strain spectrum of each of the two, `3 H₀² Ω / (4π² f³)`, in 1/Hz."""
    return omega / in_form(np.full(len(frequency), 2.0), frequency, "omega")


def background_matrix(
    psd: Float[np.ndarray, " nf"],
    frequency: Float[np.ndarray, " nf"],
    readouts: Complex[np.ndarray, "nf p 6"],
    arms: tuple[float, ...],
) -> Complex[np.ndarray, "nf p p"]:
    """Return it in the units of `psd`. A wave has the transfer of the links' `readouts`."""
    rows = readouts * link_stretches(frequency, arms)[:, None]
    return psd[:, None, None] * sandwich(rows, link_covariance(frequency, float(np.mean(arms))))


def background_root(
    psd: Float[np.ndarray, " nf"],
    frequency: Float[np.ndarray, " nf"],
    readouts: Complex[np.ndarray, "nf p 6"],
    arms: tuple[float, ...],
) -> Complex[np.ndarray, "nf p 6"]:
    """Return a root of that matrix which is smooth in frequency and in the arms."""
    phase = 2 * np.pi * np.mean(arms) * frequency
    rows = readouts * (link_stretches(frequency, arms) * (phase * np.sqrt(psd))[:, None])[:, None]
    return rows @ interpolated(phase, *_roots(int(2 ** np.ceil(np.log2(phase.max(initial=1.0))))))


@lru_cache(maxsize=4)
def _roots(reach: int) -> tuple[Float[np.ndarray, " n"], Complex[np.ndarray, "n 6 6"]]:
    """The Hermitian ones of the links' covariance over the squared phase."""
    phase = np.linspace(0, reach, min(_NODES * reach, 2**14) + 1).clip(1e-9)
    covariance = link_covariance(phase / (2 * np.pi), 1.0) / phase[:, None, None] ** 2
    values, vectors = np.linalg.eigh(covariance)
    return phase, (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.conj().swapaxes(1, 2)
