"""Which curves exist, on what bases, and under what priors."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from lisanoise_psd.pspline.basis import SplineBasis
from lisanoise_psd.pspline.prior import CurvePrior, curve_prior, prior_with
from lisanoise_psd.pspline.roughness import Roughness, roughness_of

Stiffnesses = list[list[Float[np.ndarray, " _"] | None]]  # by row and curve; None where not local


@dataclass(frozen=True)
class Splines:
    """The curves and their bases."""

    size: int  # basis functions of each log δ² curve
    cross_size: int  # of each θ curve; 0 leaves them out, and the matrix is diagonal
    degree: int = 3
    cross_levels: bool = False  # each θ curve is `cross_size` levels, and no spline
    adaptive: bool = False  # knots follow the data, curve by curve
    refine: bool = False  # uniform knots are bisected where the data asks for it
    bases: list[list[SplineBasis]] | None = None  # by row and curve: settled, and placed no more
    local: bool = False  # the penalty varies along each curve, as the data asks
    whitened: bool = False  # by a design, which tells a local penalty more of the curves
    log_stiffness: Stiffnesses | None = None  # of `bases`: settled, and learned no more
    relearn: bool = False  # that is only where the learning starts
    ridge: float | None = None  # ε in the paper's prior; None gives the fixed prior on the trend
    normalise: bool = False  # divide the penalty by its largest entry
    decorrelate: bool = True  # the constant scale mixes channels; otherwise it is diagonal

    def prior(self, basis: SplineBasis) -> CurvePrior:
        """That of a curve of which nothing has been learned."""
        if not self.local or basis.degree < 2:
            return curve_prior(basis, self.ridge, self.normalise)
        roughness = roughness_of(basis, self.whitened)
        return self.local_prior(roughness, roughness.even)

    def local_prior(
        self, roughness: Roughness, log_stiffness: Float[np.ndarray, " bends"]
    ) -> CurvePrior:
        """That of a curve with this stiffness."""
        penalty = roughness.penalty(log_stiffness)
        prior = prior_with(penalty, roughness.trend, roughness.n_free, self.ridge, self.normalise)
        return replace(prior, log_stiffness=log_stiffness)
