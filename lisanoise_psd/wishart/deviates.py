"""Normal deviates, hashed from their indices so that no saved fit depends on a generator."""

import numpy as np
from jaxtyping import Float, Int, UInt64
from scipy import special


def hashed_normals(
    stream: int, items: Int[np.ndarray, " items"], draws: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "n items"]:
    """Independent and standard, one for each draw and item."""
    key = _scrambled(np.uint64(stream << 32) + items.astype(np.uint64))
    bits = _scrambled(key + _scrambled(draws.astype(np.uint64))[:, None])
    return special.ndtri(((bits >> 12) + 0.5) / 2**52)


def _scrambled(counter: UInt64[np.ndarray, "..."]) -> UInt64[np.ndarray, "..."]:
    """The output of the SplitMix64 generator at that place in its sequence."""
    bits = (counter + 1) * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> shift)) * factor
    return bits ^ (bits >> 31)
