"""The likelihood of one row's change, as a function of its terms' amplitudes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lisanoise_psd.models.evolving.normal_factor import Problem, Vectors
from lisanoise_psd.models.evolving.row_cells import RowCells
from lisanoise_psd.models.evolving.surface import CurveChange
from lisanoise_psd.pspline.regression import Regression, log_likelihood
from lisanoise_psd.series.matrices import AnyArray

_UNSEEN = 1e-3  # the information on a change, in all, that is left out with the cells that hold it


class _Curve(NamedTuple):
    patterns: Float[AnyArray, "nt used"]
    members: Float[AnyArray, "used terms"]  # 1 where a term has that pattern
    weights: Float[AnyArray, "terms size"]
    design: Float[AnyArray, "size nf"]

    def values(self, amplitudes: Float[AnyArray, " terms"]) -> Float[AnyArray, "nt nf"]:
        return self.patterns @ ((self.members * amplitudes) @ self.weights) @ self.design


class _Likelihood(NamedTuple):
    data: Regression
    curves: list[_Curve]

    def __call__(self, amplitudes: Vectors) -> Float[AnyArray, ""]:
        xp, n_theta = amplitudes[0].__array_namespace__(), len(self.data.cross)
        pairs = zip(self.curves, amplitudes, strict=True)
        values = xp.stack([curve.values(own).ravel() for curve, own in pairs])
        log_variance = values[0] if len(values) > n_theta else 0 * values[0]
        theta = values[len(values) - n_theta :]
        if isinstance(values, np.ndarray):
            return log_likelihood(self.data, log_variance, theta)[0]
        from lisanoise_psd.pspline.potential import differentiable_log_likelihood

        return differentiable_log_likelihood(self.data, log_variance, theta)


@dataclass(frozen=True)
class RowChange(Problem):
    """Each curve's terms are a group."""

    cells: RowCells
    curves: list[CurveChange]

    def value(self, amplitudes: Vectors) -> float:
        """The log-likelihood."""
        return self.cells.slopes(self._values(amplitudes))[0]

    def slopes(self, amplitudes: Vectors) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each curve's gradient and information."""
        _, gradients, fishers = self.cells.slopes(self._values(amplitudes))
        found, patterns = [], self.cells.patterns
        for curve, shapes, gradient, fisher in zip(
            self.curves, self._shapes, gradients, fishers, strict=True
        ):
            information = np.empty((len(shapes), len(shapes)))
            for pattern in np.unique(curve.pattern):
                shared, own = (patterns.T * patterns[:, pattern]) @ fisher, curve.pattern == pattern
                information[own] = shapes[own] @ (shared[curve.pattern] * shapes).T
            found.append((np.sum((patterns.T @ gradient)[curve.pattern] * shapes, 1), information))
        return found

    def likelihood(self) -> _Likelihood:
        """Without the frequencies at the ends, if nothing changes there."""
        cells, n_times = self.cells, len(self.cells.patterns)
        count = cells.data.count.reshape(n_times, -1).sum(0)
        felt = count * sum(np.sum(shapes**2, 0) for shapes in self._shapes)
        seen = np.minimum(felt.cumsum(), felt[::-1].cumsum()[::-1]) >= min(_UNSEEN, felt.max())
        curves = []
        for curve in self.curves:
            used, design = np.unique(curve.pattern), curve.basis.evaluate(cells.position[seen]).T
            members, near = 1.0 * (used[:, None] == curve.pattern), design.any(1)
            curves.append(
                _Curve(cells.patterns[:, used], members, curve.weights[:, near], design[near])
            )
        data = Regression(*(sums[..., np.tile(seen, n_times)] for sums in cells.data))
        return _Likelihood(data, curves)

    @cached_property
    def _shapes(self) -> list[Float[np.ndarray, "_ nf"]]:
        return [curve.shapes(self.cells.position) for curve in self.curves]

    def _values(self, amplitudes: Vectors) -> Float[np.ndarray, "curves nt nf"]:
        each = zip(self.curves, amplitudes, self._shapes, strict=True)
        return np.array(
            [self.cells.patterns[:, c.pattern] * own @ shapes for c, own, shapes in each]
        )
