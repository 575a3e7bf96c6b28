"""Do Wishart sums share one matrix? Box's likelihood-ratio test."""

from typing import Any

import numpy as np
from jaxtyping import Float, Inexact
from scipy import special

from lisanoise_psd.series.matrices import diagonal


def deviances(
    ratio: Inexact[np.ndarray, "*n p p"], count: Float[np.ndarray, "*n"]
) -> Float[np.ndarray, "*n"]:
    """Return `2 N (tr R − log det R − p)`, where R is a sum's mean over its supposed matrix."""
    return 2 * count * (diagonal(ratio).sum(-1) - np.linalg.slogdet(ratio)[1] - ratio.shape[-1])


def box_chance(deviance: Any, freedom: float, size: int, inverse_count: Any) -> Any:
    """Return the p-value of a `deviance` of matrices of that `size`, with Bartlett's correction.

    `inverse_count` is 1/N for one sum against a given matrix. For k sums against their pooled
    mean, it is `(Σ 1/N − 1/Σ N) / (k − 1)`.
    """
    bias = (2 * size**2 - 1) / (6 * size) * inverse_count
    return special.chdtrc(freedom, np.maximum((1 - bias) * deviance, 0.0))
