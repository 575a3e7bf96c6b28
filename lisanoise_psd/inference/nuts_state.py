"""What the compiled sampler takes and gives, which is known without importing NumPyro."""

from typing import NamedTuple

from jaxtyping import Float, UInt32

from lisanoise_psd.series.matrices import AnyArray

# An orbit lasts 2π, and a tree sees the U-turn only if it spans between half of one and the whole.
# Steps in the gaps between these ranges stop just short after 3 or 7, and then grow to the limit.
SAFE_STEP_SIZES = ((0.0, 0.36), (0.52, 0.75), (1.15, 1.25))
MAX_STEP_SIZE = SAFE_STEP_SIZES[-1][1]


class Chain(NamedTuple):
    point: Float[AnyArray, "*chains dimension"]
    potential: Float[AnyArray, "*chains"]
    gradient: Float[AnyArray, "*chains dimension"]
    averaging: tuple[AnyArray, ...]  # NumPyro's dual-averaging state for the log step size


class Randomness(NamedTuple):
    momentum: Float[AnyArray, "*steps dimension"]
    key: UInt32[AnyArray, "*steps 2"]
