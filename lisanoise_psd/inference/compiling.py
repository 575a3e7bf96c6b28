"""A choice among targets, so that JAX compiles an engine once for all factors."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from lisanoise_psd.inference.interface import Target
from lisanoise_psd.series.matrices import AnyArray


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
