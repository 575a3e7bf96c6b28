"""One row's posterior density in round coordinates, which every engine works on."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from lisanoise_psd.pspline.coordinates import RoundCoordinates, stack, unpack
from lisanoise_psd.pspline.pilot import Pilot, Row
from lisanoise_psd.pspline.posterior import RowDraws
from lisanoise_psd.pspline.regression import AnyArray, Regression, log_likelihood


def _compiler_options() -> dict[str, int | bool]:
    """These cut the time and memory of compiling, and the sampler runs as fast."""
    options: dict[str, int | bool] = {"xla_backend_optimization_level": 1}
    older_emitters = {**options, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=older_emitters).lower().compile()
    except Exception:  # later versions of JAX have dropped them
        return options
    return older_emitters


COMPILER_OPTIONS = _compiler_options()


class _Group(NamedTuple):
    """Curves with bases of one size: a row's variance curve, or all of its θ curves."""

    coordinates: RoundCoordinates
    shapes: Float[AnyArray, "curves size bins"]  # each mode, evaluated at the bins


class Target(NamedTuple):
    """Arrays alone, so that one compiled engine serves all data of the same shape."""

    data: Regression
    groups: list[_Group]

    @property
    def dimension(self) -> int:
        """The length of a point: each curve's modes, and its log φ."""
        return sum(len(group.shapes) * (group.shapes.shape[1] + 1) for group in self.groups)


class Choice(NamedTuple):
    """One of several targets, chosen as the program runs, so that it is compiled once for all."""

    targets: list[Target]  # no two of one shape
    chosen: Int[AnyArray, ""]

    @property
    def dimension(self) -> int:
        """The longest point. A shorter one is padded with zeros, which its density ignores."""
        return max(target.dimension for target in self.targets)

    def energy_and_gradient(
        self, point: Float[AnyArray, " dimension"]
    ) -> tuple[Float[AnyArray, ""], Float[AnyArray, " dimension"]]:
        """Of the chosen target's potential."""
        branches = [jax.value_and_grad(partial(potential, target)) for target in self.targets]
        return jax.lax.switch(self.chosen, branches, point)


def choices_of(targets: list[Target]) -> list[Choice]:
    """A choice of each target. They all have one shape."""
    shapes = [tuple(group.shapes.shape for group in target.groups) for target in targets]
    by_shape = dict(zip(shapes, targets, strict=True))
    return [
        Choice(list({**by_shape, shape: target}.values()), list(by_shape).index(shape))
        for shape, target in zip(shapes, targets, strict=True)
    ]


def target_of(row: Row, pilot: Pilot) -> Target:
    """Gather what the density needs."""
    shapes = [(d @ c.modes).T for d, c in zip(row.designs, pilot.coordinates, strict=True)]
    groups = [
        _Group(stack(pilot.coordinates[part]), np.array(shapes[part]))
        for part in (slice(0, 1), slice(1, None))
        if shapes[part]
    ]
    return Target(row.data, groups)


def potential(target: Target, point: Float[AnyArray, " dimension"]) -> Float[AnyArray, ""]:
    """The negative log density, up to a constant."""
    curves, log_prior = [], 0.0
    for group, part in zip(target.groups, _split(target, point), strict=True):
        amplitude, _, log_density = unpack(group.coordinates, part)
        curves.append(point.__array_namespace__().einsum("ck,ckb->cb", amplitude, group.shapes))
        log_prior += log_density
    theta = curves[1] if len(curves) > 1 else curves[0][:0]
    if isinstance(point, np.ndarray):  # JAX would round the value to its own precision
        return -log_likelihood(target.data, curves[0][0], theta)[0] - log_prior
    return -differentiable_log_likelihood(target.data, curves[0][0], theta) - log_prior


@jax.custom_vjp
def differentiable_log_likelihood(
    data: Regression, log_variance: Float[AnyArray, " bins"], theta: Float[AnyArray, "terms bins"]
) -> Float[AnyArray, ""]:
    """The log-likelihood's value, whose derivative is the gradient written out beside it."""
    return log_likelihood(data, log_variance, theta)[0]


differentiable_log_likelihood.defvjp(
    log_likelihood, lambda gradient, weight: (None, weight * gradient[0], weight * gradient[1])
)


def row_draws(
    target: Target,
    points: Float[np.ndarray, "chains draws dimension"],
    stats: dict[str, Shaped[np.ndarray, "chains draws"]],
) -> RowDraws:
    """The spline weights and log φ at each point."""
    weights, log_phi = [], []
    for group, part in zip(target.groups, _split(target, points), strict=True):
        # Chain by chain, as all at once would need several times the memory of the draws.
        chains = [unpack(group.coordinates, chain)[:2] for chain in part]
        amplitude, group_log_phi = map(np.array, zip(*chains, strict=True))
        for curve, modes in enumerate(group.coordinates.modes):
            weights.append(amplitude[:, :, curve] @ modes.T)
            log_phi.append(group_log_phi[:, :, curve])
    return RowDraws(weights, log_phi, stats)


def _split(
    target: Target, point: Float[AnyArray, "*batch dimension"]
) -> list[Float[AnyArray, "*batch curves size+1"]]:
    parts, start = [], 0
    for group in target.groups:
        n_curves, size, _ = group.shapes.shape
        stop = start + n_curves * (size + 1)
        parts.append(point[..., start:stop].reshape(*point.shape[:-1], n_curves, size + 1))
        start = stop
    return parts
