"""A penalty whose weight, the stiffness s, varies along the curve g.

    ∫ s(x) g″(x)² dx

The integral is a sum over the spline weights of g″, each times the length that it stands for. We
call those weights the curve's *bends*, and s has a value at each.

More is known of a curve that a design has whitened. It levels off towards low frequency, where one
source of noise dominates, and its curvature changes gradually. Terms in g′ and g‴ say so.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lisanoise_psd.pspline.basis import SplineBasis
from lisanoise_psd.pspline.prior import trend_precision

_TENSION = 24.0  # at the low end of the axis, a slope dies away over the inverse of this
_MEMORY = 3.0  # spans, over which a curvature lasts


@dataclass(frozen=True)
class Roughness:
    """The penalty on one basis is `Σ stiffness · (term · weights)²`."""

    terms: Float[np.ndarray, "terms size"]
    at_terms: Float[np.ndarray, "terms bends"]  # takes log s from the bends to the terms
    position: Float[np.ndarray, " bends"]  # on the axis
    # The log s at which a curve bends equally much from knot to knot, however close they are.
    even: Float[np.ndarray, " bends"]
    trend: Float[np.ndarray, "size size"]  # the prior's precision of what no term sees
    n_free: int  # the shapes that no term sees: the constant and, unless whitened, the slope

    @property
    def strength(self) -> Float[np.ndarray, " bends"]:
        """About the precision that unit stiffness gives a weight at each bend."""
        return np.sum(self.terms**2, 1) @ self.at_terms

    def weighted(
        self, log_stiffness: Float[np.ndarray, "*curves bends"]
    ) -> Float[np.ndarray, "*curves terms size"]:
        """The terms times the root of their stiffness."""
        return np.exp(log_stiffness @ self.at_terms.T / 2)[..., None] * self.terms

    def penalty(self, log_stiffness: Float[np.ndarray, " bends"]) -> Float[np.ndarray, "size size"]:
        """As a quadratic form in the weights."""
        weighted = self.weighted(log_stiffness)
        return weighted.T @ weighted


def roughness_of(basis: SplineBasis, whitened: bool) -> Roughness:
    """For a basis of degree 2 or more."""
    bends, length = basis.derivative(2)
    n_bends, n_free = len(bends), 1 if whitened else 2
    terms, beside = [np.sqrt(length)[:, None] * bends], [np.eye(n_bends)]
    if whitened:
        slopes, reach = basis.derivative(1)
        tension = _TENSION * (1 - _middles(reach)) ** 2
        terms.append((tension * np.sqrt(reach))[:, None] * slopes)
        beside.append(np.eye(n_bends + 1, n_bends) + np.eye(n_bends + 1, n_bends, -1))
    if whitened and basis.degree > 2:
        changes, reach = basis.derivative(3)
        terms.append(_MEMORY * reach[:, None] ** 1.5 * changes)
        beside.append(np.eye(n_bends - 1, n_bends) + np.eye(n_bends - 1, n_bends, 1))
    at_terms = np.vstack(beside)
    spacing = length / np.convolve(np.ones(len(basis.knots) - 1), np.ones(basis.degree - 1))
    return Roughness(
        terms=np.vstack(terms),
        at_terms=at_terms / at_terms.sum(1, keepdims=True),
        position=_middles(length),
        even=3 * np.log(spacing / spacing.max()),
        trend=trend_precision(basis, n_free),
        n_free=n_free,
    )


def _middles(lengths: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return np.cumsum(lengths) - lengths / 2
