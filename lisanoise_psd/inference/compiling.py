"""What a compiled engine takes and gives, which is known without importing NumPyro."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32

from lisanoise_psd.inference.interface import Target
from lisanoise_psd.series.matrices import AnyArray

# An orbit lasts 2π, and a tree sees the U-turn only if it spans between half of one and the whole.
# Steps in the gaps between these ranges stop just short after 3 or 7, and then grow to the limit.
SAFE_STEP_SIZES = ((0.0, 0.36), (0.52, 0.75), (1.15, 1.25))
MAX_STEP_SIZE = SAFE_STEP_SIZES[-1][1]


class Choice(NamedTuple):
    """One of several targets, chosen as the program runs, so that it is compiled once for all."""

    targets: list[Target]  # no two of one shape
    chosen: Int[AnyArray, ""]

    @property
    def dimension(self) -> int:
        """The longest point. A shorter one is padded with zeros, which its density ignores."""
        return max(target.dimension for target in self.targets)

    @property
    def target(self) -> Target:
        """The chosen one, outside a compiled program."""
        return self.targets[self.chosen]

    def energy_and_gradient(
        self, point: Float[AnyArray, " dimension"]
    ) -> tuple[Float[AnyArray, ""], Float[AnyArray, " dimension"]]:
        """Of the chosen target's potential."""
        branches = [jax.value_and_grad(partial(_unpadded, target)) for target in self.targets]
        return jax.lax.switch(self.chosen, branches, point)


def choices_of(targets: Sequence[Target]) -> list[Choice]:
    """A choice of each target. They all have one shape."""
    shapes = [
        (jax.tree.structure(target), *map(np.shape, jax.tree.leaves(target))) for target in targets
    ]
    by_shape = dict(zip(shapes, targets, strict=True))
    return [
        Choice(list({**by_shape, shape: target}.values()), list(by_shape).index(shape))
        for shape, target in zip(shapes, targets, strict=True)
    ]


def _unpadded(target: Target, point: Float[AnyArray, " padded"]) -> Float[AnyArray, ""]:
    return target.potential(point[: target.dimension])


class Chain(NamedTuple):
    point: Float[AnyArray, "*chains dimension"]
    potential: Float[AnyArray, "*chains"]
    gradient: Float[AnyArray, "*chains dimension"]
    averaging: tuple[AnyArray, ...]  # NumPyro's dual-averaging state for the log step size


class Randomness(NamedTuple):
    momentum: Float[AnyArray, "*steps dimension"]
    key: UInt32[AnyArray, "*steps 2"]
