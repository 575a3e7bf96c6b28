"""The Gaussian posterior of a row's θ curves together, in time that is linear in their basis.

A bin meets only a few neighbouring B-splines. With the weights ordered by basis function, and cut
into runs at least that wide, the precision is block tridiagonal. The runs are eliminated from the
first to the last, and the same blocks of the covariance follow on the way back (Takahashi's
recursion). Curves whose knots differ get wider runs, or a single one.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lisanoise_psd.inference.gaussians import Gaussians
from lisanoise_psd.pspline.cholesky import Regression


class BandedCurves:
    """The bases of some curves at the bins, cut into runs."""

    def __init__(self, designs: Sequence[Float[np.ndarray, "bins size"]], reach: int) -> None:
        """No penalty may couple weights that are more than `reach` apart."""
        distinct = {id(design): design for design in designs}
        used = np.any([design != 0 for design in distinct.values()], 0)
        first, size = used.argmax(1), used.shape[1]
        widest = max(reach, np.max(size - 1 - used[:, ::-1].argmax(1) - first))
        # Below some dozens of weights a block costs only its calls, and so does not pay.
        width = min(max(widest, 32 // len(designs)), size)
        starts = range(0, max(size - width, 1), width)
        # Each is a run and the next: its weights, the bins that begin in it, and their bases.
        self._pairs = []
        for start in starts:
            own = slice(start, start + 2 * width)
            bins = np.flatnonzero(np.minimum(first // width * width, starts[-1]) == start)
            self._pairs.append((own, bins, np.array([design[bins, own] for design in designs])))
        self._width, self._n_bins = width, len(first)

    def posterior(
        self,
        data: Regression,
        weight: Float[np.ndarray, " bins"],
        priors: Gaussians,
    ) -> tuple[Float[np.ndarray, "terms bins"], Float[np.ndarray, " bins"]]:
        """Return the mean θ curves, and `tr(gram · their covariance)` in each bin.

        A bin's log-likelihood is `weight · (crossᵀ θ − θᵀ gram θ / 2)`. The `priors` are banded.
        """
        n_terms, width, eliminated = len(data.cross), self._width, []
        carried, pulled = np.zeros((0, 0)), np.zeros(0)
        for own, bins, designs in self._pairs:
            size = designs.shape[2]
            right = (weight[bins] * data.gram[..., bins])[..., None] * designs
            precision = designs.swapaxes(1, 2)[:, None] @ right
            linear = np.einsum("lbk,lb->lk", designs, weight[bins] * data.cross[:, bins])
            prior, pull = priors.precision[:, own, own].copy(), priors.linear_term[:, own].copy()
            if not (is_last := own is self._pairs[-1][0]):  # the next pair has its second run's
                prior[:, width:, width:], pull[:, width:] = 0.0, 0.0
            precision[np.diag_indices(n_terms)] += prior
            precision = precision.transpose(2, 0, 3, 1).reshape(size * n_terms, -1)
            linear = (linear + pull).T.ravel()
            precision[: len(pulled), : len(pulled)] += carried
            linear[: len(pulled)] += pulled
            n = len(linear) if is_last else width * n_terms
            # By pivoting, since a stiff penalty's rounding can leave a block slightly indefinite.
            alone, coupling = np.linalg.inv(precision[:n, :n]), precision[n:, :n]
            gain, free = alone @ coupling.T, alone @ linear[:n]
            carried, pulled = precision[n:, n:] - coupling @ gain, linear[n:] - coupling @ free
            eliminated.append((alone, gain, free))

        curves, spread = np.empty((n_terms, self._n_bins)), np.empty(self._n_bins)
        mean, covariance = np.zeros(0), np.zeros((0, 0))
        for (_, bins, designs), (alone, gain, free) in zip(
            self._pairs[::-1], eliminated[::-1], strict=True
        ):
            size, n = designs.shape[2], gain.shape[1]
            mean, later = np.append(free - gain @ mean[:n], mean[:n]), covariance[:n, :n]
            shared = -gain @ later
            covariance = np.block([[alone - shared @ gain.T, shared], [shared.T, later]])
            curves[:, bins] = np.einsum("lbk,kl->lb", designs, mean.reshape(size, n_terms))
            by_curve = covariance.reshape(size, n_terms, size, n_terms).transpose(1, 3, 0, 2)
            between = np.einsum("lmbk,mbk->lmb", designs[:, None] @ by_curve, designs)
            spread[bins] = np.sum(between * data.gram[..., bins], (0, 1))
        return curves, spread
