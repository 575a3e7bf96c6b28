"""B-spline bases on [0, 1], their roughness penalty, and where their knots go.

SciPy's `BSpline` gives the same values, and the tests compare them. Its import brings in optimisers
and much else, and takes a third as long as a Laplace fit.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from jaxtyping import Float

_UNIFORM_SHARE = 0.3  # of adaptive knots, so that a featureless stretch still gets some
_RAMP = 0.5  # of a level's band


@dataclass(frozen=True)
class SplineBasis:
    """Clamped B-splines, of which a curve is the weighted sum (Eqs. 28 to 30)."""

    knots: Float[np.ndarray, " knots"]  # distinct and ascending, from 0 to 1
    degree: int

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self.knots) + self.degree - 1

    def evaluate(
        self, position: Float[np.ndarray, "*n"], derivative: int = 0
    ) -> Float[np.ndarray, "*n size"]:
        """Every basis function, or its derivative, at each position, by de Boor's recursion."""
        flat, degree = np.ravel(position), self.degree
        values = np.zeros((len(flat), self.size))
        if derivative <= degree:
            first = np.searchsorted(self.knots[1:-1], flat, "right")
            near = self._clamped[first + np.arange(1, 2 * degree + 1)[:, None]]
            local = np.ones((1, len(flat)))  # the splines of each degree that are not zero there
            for step in range(1, degree + 1):
                low, high = near[degree - step : degree], near[degree : degree + step]
                if step > degree - derivative:
                    rising = step * local / (high - low)
                    falling = -rising
                else:
                    share = local / (high - low)
                    rising, falling = share * (flat - low), share * (high - flat)
                local = np.concatenate([falling[:1], rising[:-1] + falling[1:], rising[-1:]])
            values[np.arange(len(flat)), first + np.arange(degree + 1)[:, None]] = local
        return values.reshape(*np.shape(position), self.size)

    @cached_property
    def _clamped(self) -> Float[np.ndarray, " clamped"]:
        return np.pad(self.knots, self.degree, mode="edge")

    def derivative(
        self, order: int
    ) -> tuple[Float[np.ndarray, "terms size"], Float[np.ndarray, " terms"]]:
        """A curve's derivative is a spline too, with `order` fewer basis functions.

        This gives the map from the curve's weights to the derivative's, and the integral of each of
        those functions, which is the length of axis that its weight stands for.
        """
        weights, knots, reach = np.eye(self.size), self._clamped, self.degree + 1
        for _ in range(order):
            knots, reach = knots[1:-1], reach - 1
            weights = np.diff(weights, axis=0) * reach / (knots[reach:] - knots[:-reach])[:, None]
        return weights, (knots[reach:] - knots[:-reach]) / reach

    def penalty(self) -> Float[np.ndarray, "size size"]:
        """`∫ B″ B″ᵀ` (Eq. 31), exact by Gauss-Legendre quadrature between the knots."""
        if self.degree < 2:
            return np.zeros((self.size, self.size))
        nodes, weights = np.polynomial.legendre.leggauss(self.degree)
        half_width = np.diff(self.knots)[:, None] / 2
        position = self.knots[:-1, None] + half_width * (1 + nodes)
        curvature = self.evaluate(position.ravel(), derivative=2)
        return curvature.T @ ((weights * half_width).reshape(-1, 1) * curvature)


@dataclass(frozen=True)
class Levels(SplineBasis):
    """A constant between each pair of knots, with smooth ramps from one to the next.

    Each weight is then a mean of its own band. A spline of so few weights could not follow the
    bands with the most data, and would swing to make up for that in the others.
    """

    ramp: float  # its width on the axis

    def evaluate(
        self, position: Float[np.ndarray, "*n"], derivative: int = 0
    ) -> Float[np.ndarray, "*n size"]:
        """Every basis function at each position."""
        assert not derivative
        way = np.clip((position[..., None] - self.knots[1:-1]) / self.ramp + 0.5, 0.0, 1.0)
        return -np.diff(way**2 * (3 - 2 * way), prepend=1.0, append=0.0)


@cache
def uniform_levels(size: int) -> Levels:
    """In bands of equal width."""
    return Levels(np.linspace(0, 1, size + 1), 0, _RAMP / size)


def evaluate_each(
    bases: list[list[SplineBasis]], position: Float[np.ndarray, " n"]
) -> list[list[Float[np.ndarray, "n _"]]]:
    """The basis of each curve of each row. One that several curves share is evaluated once."""
    distinct = {id(basis): basis for row in bases for basis in row}
    values = {key: basis.evaluate(position) for key, basis in distinct.items()}
    return [[values[id(basis)] for basis in row] for row in bases]


@cache
def uniform_basis(size: int, degree: int) -> SplineBasis:
    """Evenly spaced knots. A basis too small for `degree` gets the highest degree it can hold."""
    degree = min(degree, size - 1)
    return SplineBasis(np.linspace(0, 1, size - degree + 1), degree)


def adaptive_basis(
    size: int, degree: int, position: Float[np.ndarray, " n"], curve: Float[np.ndarray, " n"]
) -> SplineBasis:
    """Knots at equal quantiles of the absolute gradient of a noisy `curve`, once denoised."""
    from scipy.ndimage import gaussian_filter1d  # `--help` loads this file, and needs no SciPy

    uniform = uniform_basis(size, degree)
    denoised = gaussian_filter1d(curve, len(curve) / (6 * size), mode="nearest")
    travelled = np.concatenate([[0.0], np.cumsum(np.abs(np.diff(denoised)))])
    if travelled[-1] == 0:
        return uniform
    inner = (position > 0) & (position < 1)
    grid = np.concatenate([[0.0], position[inner], [1.0]])
    share = np.concatenate([[0.0], travelled[inner] / travelled[-1], [1.0]])
    knots = np.interp(uniform.knots, (1 - _UNIFORM_SHARE) * share + _UNIFORM_SHARE * grid, grid)
    knots[[0, -1]] = 0.0, 1.0
    return SplineBasis(knots, uniform.degree)
