"""A scatter that outliers do not raise."""

import numpy as np
from jaxtyping import Float


def robust_deviation(values: Float[np.ndarray, "*each n"]) -> Float[np.ndarray, "*each"]:
    """Return the standard deviation about zero. A normal's median size is 0.6745 of it."""
    return np.asarray(1.4826 * np.median(np.abs(values), axis=-1))
