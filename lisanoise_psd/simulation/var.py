"""Vector autoregressions, whose spectra are known in closed form."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.series.matrices import sandwich

_BURN_IN = 512  # samples


@dataclass(frozen=True)
class VAR:
    """`x_t = Σ_l A_l x_{t−l} + ε_t` (Eq. 36), sampled at 1 Hz."""

    coefficients: Float[np.ndarray, "lags p p"]
    covariance: Float[np.ndarray, "p p"]  # of ε

    def simulate(self, size: int, seed: int) -> Float[np.ndarray, "size p"]:
        """Draw a series."""
        lags, n_channels, _ = self.coefficients.shape
        noise = np.random.default_rng(seed).standard_normal((_BURN_IN + size, n_channels))
        series = noise @ np.linalg.cholesky(self.covariance).T
        weights = np.hstack(list(self.coefficients[::-1]))
        for now in range(lags, len(series)):
            series[now] += weights @ series[now - lags : now].ravel()
        return series[_BURN_IN:]

    def spectrum(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """The one-sided spectral matrix at frequencies in Hz (Eqs. 40 and 41)."""
        lags, n_channels, _ = self.coefficients.shape
        delay = np.exp(-2j * np.pi * np.outer(frequency, np.arange(1, lags + 1)))
        transfer = np.linalg.inv(np.eye(n_channels) - np.tensordot(delay, self.coefficients, 1))
        return 2 * sandwich(transfer, self.covariance)


# The paper's two test processes.
BIVARIATE = VAR(
    np.array([np.diag([0.5, -0.3]), np.diag([0, -0.5])]), np.array([[1, 0.9], [0.9, 1]])
)
TRIVARIATE = VAR(
    np.array([np.diag([0.4, 0.3, 0.2]), [[-0.2, 0.5, 0], [0.4, -0.1, 0], [0, 0, -0.1]]]),
    np.array([[0.25, 0, 0.08], [0, 0.25, 0.08], [0.08, 0.08, 0.25]]),
)
PROCESSES = {"bivariate": BIVARIATE, "trivariate": TRIVARIATE}
