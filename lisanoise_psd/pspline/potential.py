"""One row's posterior density in round coordinates, which every engine works on."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Shaped

from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.pspline.cholesky import Regression, log_likelihood
from lisanoise_psd.pspline.coordinates import RoundCoordinates, stack, unpack
from lisanoise_psd.pspline.pilot import Pilot, Row
from lisanoise_psd.series.matrices import AnyArray

_CACHED = 2**20  # bytes that a core's own cache holds


class _Group(NamedTuple):
    """Curves with bases of one size: a row's variance curve, or all of its θ curves."""

    coordinates: RoundCoordinates
    # Each curve's modes at the bins, which take one product. If they would not stay in the cache,
    # and the curves share a basis, that basis alone: two small products are then quicker.
    shapes: Float[AnyArray, "curves size bins"] | Float[AnyArray, "size bins"]

    def curves(self, amplitude: Float[AnyArray, "curves size"]) -> Float[AnyArray, "curves bins"]:
        xp = amplitude.__array_namespace__()
        if self.shapes.ndim == 3:
            return xp.einsum("ck,ckb->cb", amplitude, self.shapes)
        return xp.einsum("cjk,ck->cj", self.coordinates.modes, amplitude) @ self.shapes


class RowTarget(NamedTuple):
    """Arrays alone, so that one compiled engine serves all data of the same shape."""

    data: Regression
    groups: list[_Group]

    @property
    def dimension(self) -> int:
        """The length of a point: each curve's modes, and its log φ."""
        return sum(g.coordinates.roughness.size + len(g.coordinates.modes) for g in self.groups)

    def potential(self, point: Float[AnyArray, " dimension"]) -> Float[AnyArray, ""]:
        """The negative log density, up to a constant."""
        curves, log_prior = [], 0.0
        for group, part in zip(self.groups, _split(self, point), strict=True):
            amplitude, _, log_density = unpack(group.coordinates, part)
            curves.append(group.curves(amplitude))
            log_prior += log_density
        theta = curves[1] if len(curves) > 1 else curves[0][:0]
        if isinstance(point, np.ndarray):  # JAX would round the value to its own precision
            return -log_likelihood(self.data, curves[0][0], theta)[0] - log_prior
        return -differentiable_log_likelihood(self.data, curves[0][0], theta) - log_prior

    def draws(
        self,
        points: Float[np.ndarray, "chains draws dimension"],
        stats: dict[str, Shaped[np.ndarray, "chains draws"]],
    ) -> Draws:
        """The spline weights and log φ at each point."""
        weights, log_phi = [], []
        for group, part in zip(self.groups, _split(self, points), strict=True):
            # Chain by chain, as all at once would need several times the memory of the draws.
            chains = [unpack(group.coordinates, chain)[:2] for chain in part]
            amplitude, group_log_phi = map(np.array, zip(*chains, strict=True))
            for curve, modes in enumerate(group.coordinates.modes):
                weights.append(amplitude[:, :, curve] @ modes.T)
                log_phi.append(group_log_phi[:, :, curve])
        return Draws(weights, log_phi, stats)


def target_of(row: Row, pilot: Pilot) -> RowTarget:
    """Gather what the density needs."""
    groups = []
    for part in (slice(0, 1), slice(1, None)):
        if designs := row.designs[part]:
            coordinates, shapes = stack(pilot.coordinates[part]), designs[0].T.copy()
            shared = all(design is designs[0] for design in designs)
            if not shared or len(designs) * shapes.nbytes <= _CACHED:
                shapes = coordinates.modes.swapaxes(1, 2) @ [design.T for design in designs]
            groups.append(_Group(coordinates, shapes))
    return RowTarget(row.data, groups)


@jax.custom_vjp
def differentiable_log_likelihood(
    data: Regression, log_variance: Float[AnyArray, " bins"], theta: Float[AnyArray, "terms bins"]
) -> Float[AnyArray, ""]:
    """The log-likelihood's value, whose derivative is the gradient written out beside it."""
    return log_likelihood(data, log_variance, theta)[0]


def _forward(data: Any, log_variance: Any, theta: Any) -> tuple[AnyArray, tuple[AnyArray, ...]]:
    """JAX wraps each array, to say whether it is being differentiated."""
    if any(sums.perturbed for sums in data):
        raise NotImplementedError(
            "The rows' likelihood has no gradient with respect to the data, only to the curves."
        )
    return log_likelihood(
        Regression(*(sums.value for sums in data)), log_variance.value, theta.value
    )


differentiable_log_likelihood.defvjp(
    _forward,
    lambda gradient, weight: (None, weight * gradient[0], weight * gradient[1]),
    symbolic_zeros=True,
)


def _split(
    target: RowTarget, point: Float[AnyArray, "*batch dimension"]
) -> list[Float[AnyArray, "*batch _ _"]]:
    parts, start = [], 0
    for group in target.groups:
        n_curves, size, _ = group.coordinates.modes.shape
        stop = start + n_curves * (size + 1)
        parts.append(point[..., start:stop].reshape(*point.shape[:-1], n_curves, size + 1))
        start = stop
    return parts
