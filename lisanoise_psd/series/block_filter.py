"""A filter between channels that changes with time: each block has its own, and they are added."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Complex, Float


def through(
    response: Complex[np.ndarray, "q p nf"], dft: Complex[np.ndarray, "p nf"]
) -> Complex[np.ndarray, "q nf"]:
    """Return a block's coefficients after a matrix at each frequency."""
    return np.einsum("ijf,jf->if", response, dft)


def overlap_added(
    blocks: Iterable[tuple[int, Float[np.ndarray, "q _"]]], n_rows: int, size: int
) -> Float[np.ndarray, "q size"]:
    """Add up blocks that start at those samples. What lies outside the first `size` is dropped."""
    total = np.zeros((n_rows, size))
    for start, values in blocks:
        low, high = max(start, 0), min(start + values.shape[1], size)
        if low < high:
            total[:, low:high] += values[:, low - start : high - start]
    return total
