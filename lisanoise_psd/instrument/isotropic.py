"""How the six links respond to an unpolarised sky that is equally bright all round."""

from functools import cache

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import chebyshev, legendre

from lisanoise_psd.tdi.conventions import LINKS

_SPARE_ORDERS = 16  # beyond the phase's own, after which only rounding is left


def link_covariance(
    frequency: Float[np.ndarray, " nf"], arm: float
) -> Complex[np.ndarray, "nf 6 6"]:
    """Of the links' fractional frequency, for a strain PSD of 1 in each polarisation.

    The three arms are `arm` seconds long.
    """
    phase = 2 * np.pi * arm * frequency
    reach = 2.0 ** np.ceil(np.log2(phase.max(initial=8.0)))
    series = _series(reach)
    values = chebyshev.chebvander(2 * phase / reach - 1, len(series) - 1) @ series.view(float)
    return phase[:, None, None] ** 2 * values.view(complex).reshape(-1, 6, 6)


def link_stretches(
    frequency: Float[np.ndarray, " nf"], arms: tuple[float, ...]
) -> Complex[np.ndarray, "nf 6"]:
    """Return each link's response over that of the mean arm.

    A long wave stretches a link in proportion to its length, and is seen at its middle.
    """
    arm = np.mean(arms)
    return np.exp(-1j * np.pi * np.outer(frequency, np.subtract(arms, arm))) * arms / arm


@cache
def _series(reach: float) -> Complex[np.ndarray, "orders 36"]:
    """The covariance over the squared phase, as a Chebyshev series from 0 to `reach` radians."""
    nodes = chebyshev.chebpts1(2 * int(reach) + _SPARE_ORDERS)
    values = [_sky_average(reach * (node + 1) / 2, int(reach)).ravel() for node in nodes]
    return np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1), np.array(values))


def _sky_average(phase: float, order: int) -> Complex[np.ndarray, "6 6"]:
    height, weight = legendre.leggauss(order + _SPARE_ORDERS)
    around = np.exp(2j * np.pi * np.arange(3 * len(height)) / (3 * len(height)))[:, None, None]
    # Points in the constellation's plane are complex numbers, in units of the arm.
    place = {name: np.exp(2j * np.pi * int(name) / 3) / np.sqrt(3) for name in "123"}
    receiver, emitter = (np.array([place[link[end]] for link in LINKS]) for end in (0, 1))
    beam, across = (receiver - emitter) * around, np.sqrt(1 - height[:, None] ** 2)
    lag = (1 - across * beam.real) / 2
    arrival = np.exp(-1j * phase * (across * (receiver * around).real + lag))
    # The real and imaginary parts are the link's patterns for the two polarisations.
    pattern = (height[:, None] * beam.real + 1j * beam.imag) ** 2
    response = np.array([pattern.real, pattern.imag]) * np.sinc(phase * lag / np.pi) * arrival / 2
    rows = (response * np.sqrt(weight[:, None] / (2 * len(around)))).reshape(-1, 6)
    return rows.T @ rows.conj()
