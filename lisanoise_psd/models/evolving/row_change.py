"""The likelihood of one row's change, for data that its mean curves have whitened.

It is a function of the curves over time and frequency, and through them of the terms' amplitudes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.inference.laplace import TOLERANCE
from lisanoise_psd.inference.normal_factor import Problem, Vectors
from lisanoise_psd.models.evolving.surface import CurveChange
from lisanoise_psd.pspline.cholesky import Regression, log_likelihood, regression
from lisanoise_psd.series.matrices import AnyArray
from lisanoise_psd.wishart.cells import Cells


@dataclass(frozen=True)
class RowCells:
    """Of the curves that change. Any log variance comes first, and the others are θ curves."""

    index: int
    data: Regression  # time after time
    has_variance: bool
    patterns: Float[np.ndarray, "nt size"]  # the time basis, averaged over each block
    position: Float[np.ndarray, " nf"]

    @property
    def coverage(self) -> Float[np.ndarray, " size"]:
        """The share of each pattern that lies in the data."""
        count = self._unflattened(self.data.count).sum(1)
        return count @ self.patterns**2 / count.sum()

    def slopes(
        self,
        curves: Float[np.ndarray, "curves nt nf"],
        offset: Float[np.ndarray, " nf"] | float = 0,
    ) -> tuple[float, Float[np.ndarray, "curves nt nf"], Float[np.ndarray, "curves nt nf"]]:
        """The log-likelihood, its gradient and information. `offset` adds to the log variance."""
        value, gradient, fisher = self._slopes(curves, offset)
        return value, gradient[-len(curves) :], fisher[-len(curves) :]

    def log_excess(
        self, curves: Float[np.ndarray, "curves nt nf"], offset: Float[np.ndarray, " nf"]
    ) -> Float[np.ndarray, " nf"]:
        """The log of the residuals' power at each frequency, over all times."""
        _, gradient, fisher = self._slopes(curves, offset)
        return np.log((1 + gradient[0].sum(0) / fisher[0].sum(0).clip(1e-9)).clip(1e-9))

    def _slopes(
        self, curves: Float[np.ndarray, "curves nt nf"], offset: Float[np.ndarray, " nf"] | float
    ) -> tuple[float, Float[np.ndarray, "all nt nf"], Float[np.ndarray, "all nt nf"]]:
        log_variance = (curves[0] * self.has_variance + offset).ravel()
        theta = curves[self.has_variance :].reshape(-1, len(log_variance))
        value, gradient = log_likelihood(self.data, log_variance, theta)
        fisher = self.data.count, 2 * np.exp(-log_variance) * np.einsum("llb->lb", self.data.gram)
        slope, curvature = (self._unflattened(np.vstack(each)) for each in (gradient, fisher))
        return float(value), slope, curvature

    def _unflattened(self, values: Float[np.ndarray, "*n cells"]) -> Float[np.ndarray, "*n nt nf"]:
        return values.reshape(*values.shape[:-1], len(self.patterns), len(self.position))


def row_cells(
    total: Complex[np.ndarray, "nt nf p p"],
    count: Float[np.ndarray, "nt nf"],
    position: Float[np.ndarray, " nf"],
    patterns: Float[np.ndarray, "nt size"],
    row: int,
    curves: Sequence[int],
) -> RowCells:
    """For these `curves` of a `row`, in ascending order."""
    flat = Cells(0 * count.ravel(), total.reshape(-1, *total.shape[2:]), count.ravel())
    whole, terms = regression(flat, row, row), [curve - 1 for curve in curves if curve]
    data = whole._replace(cross=whole.cross[terms], gram=whole.gram[terms][:, terms])
    return RowCells(row, data, 0 in curves, patterns, position)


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
        seen = np.minimum(felt.cumsum(), felt[::-1].cumsum()[::-1]) >= min(TOLERANCE, felt.max())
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
