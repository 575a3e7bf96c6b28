"""The likelihood about its mode, from which the foreground is integrated out in closed form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import linalg

from lisanoise_psd.inference.laplace import Estimate, Step
from lisanoise_psd.instrument.stochastic import polarisation_psd
from lisanoise_psd.models.background.foreground import Foreground, Linear
from lisanoise_psd.models.budget.parts import (
    OF_INSTRUMENT,
    OF_SKY,
    baseline_strain,
    hermitian_basis,
    to_matrices,
)
from lisanoise_psd.models.budget.tiles import Tiles, has_inverse, trusted_log_likelihood
from lisanoise_psd.series.matrices import AnyArray, decorrelating

_ISOTROPIC = np.array([1.0, 1.0, 0.0, 1.0])  # of the sky's parts


def isotropic(
    sky: Float[np.ndarray, "... nf 4 k"], frequency: Float[np.ndarray, " nf"]
) -> Float[np.ndarray, "... nf k"]:
    """Return the whitened matrix of Ω = 1, from the `sky`'s parts."""
    return (
        _ISOTROPIC @ sky * (polarisation_psd(1.0, frequency) / baseline_strain(frequency))[:, None]
    )


class Plane(NamedTuple):
    """The tiles' matrices as a linear function of the weights and of Ω. It is a JAX pytree."""

    instrument: Float[AnyArray, "#nt nf parts k"]
    sky: Float[AnyArray, "#nt nf 4 k"]
    unit: Float[AnyArray, "#nt nf k"]  # of Ω = 1
    powers: Linear
    swing: Linear
    total: Float[AnyArray, "nt nf k"]
    count: Float[AnyArray, "nt nf"]

    def matrices(
        self, move: Float[AnyArray, " weights"], omega: Float[AnyArray, " nf"]
    ) -> Float[AnyArray, "nt nf k"]:
        """Return them after a `move` of the weights."""
        xp = move.__array_namespace__()
        powers = self.powers.value + xp.tensordot(move, self.powers.slope, axes=1)
        galaxy = powers[:, -1:] * self.swing.value[:, None]
        galaxy += self.powers.value[:, -1:] * xp.tensordot(move, self.swing.slope, axes=1)[:, None]
        links = (powers[:, :-1, None] * self.instrument).sum(2)
        return links + (galaxy[..., None] * self.sky).sum(2) + omega[:, None] * self.unit

    def log_likelihood(self, matrices: Float[AnyArray, "nt nf k"]) -> Float[AnyArray, ""]:
        """Whittle's."""
        xp = matrices.__array_namespace__()
        entries, totals = (xp.unstack(each, axis=-1) for each in (matrices, self.total))
        return trusted_log_likelihood(entries, totals, self.count, *[0 * self.count] * 2)

    def slopes(self) -> Float[np.ndarray, "nt nf weights k"]:
        """Return the matrices' derivatives."""
        powers, swing = self.powers, self.swing
        galaxy = powers.slope[..., -1].T[..., None] * swing.value[:, None, None]
        galaxy += powers.value[:, -1, None, None] * swing.slope.swapaxes(0, 1)[:, None]
        return powers.slope[..., :-1].swapaxes(0, 1) @ self.instrument + galaxy @ self.sky


class Quadratic(NamedTuple):
    """`log L = g·x − xᵀ F x / 2` and a constant, where x is the weights w and Ω in each bin.

    F is diagonal in Ω.
    """

    of_weights: Float[np.ndarray, " weights"]
    of_omega: Float[np.ndarray, " nf"]
    weights_weights: Float[np.ndarray, "weights weights"]
    omega_weights: Float[np.ndarray, "nf weights"]
    omega_omega: Float[np.ndarray, " nf"]


class Marginal(NamedTuple):
    """With a prior on the weights. Given Ω, they are `root · (mean − couplingᵀ Ω + z)`."""

    slope: Float[AnyArray, " nf"]  # of Ω's log-likelihood at zero
    information: Float[AnyArray, " nf"]  # its curvature is this diagonal, less `coupling couplingᵀ`
    coupling: Float[AnyArray, "nf weights"]
    mean: Float[AnyArray, " weights"]
    root: Float[AnyArray, "weights weights"]
    log_evidence: Float[AnyArray, ""]  # of no background, up to a constant

    def of(
        self, shapes: Float[AnyArray, "*n nf m"]
    ) -> tuple[Float[AnyArray, "*n m"], Float[AnyArray, "*n m m"]]:
        """Return the slope and the curvature for the amplitudes of some `shapes`."""
        shared, own = shapes.mT @ self.coupling, shapes.mT @ (self.information[:, None] * shapes)
        return self.slope @ shapes, own - shared @ shared.mT


def marginal_of(quadratic: Quadratic, deviations: Float[np.ndarray, " weights"]) -> Marginal:
    """Integrate over the weights, whose priors have those deviations."""
    information = quadratic.weights_weights * np.outer(deviations, deviations)
    # Rounding leaves the directions that the data cannot see slightly negative.
    values, vectors = linalg.eigh(information)
    precision = 1 + values.clip(0)
    root = deviations[:, None] * vectors / np.sqrt(precision)
    mean, coupling = quadratic.of_weights @ root, quadratic.omega_weights @ root
    evidence = np.array((mean @ mean - np.log(precision).sum()) / 2)
    return Marginal(
        quadratic.of_omega - coupling @ mean, quadratic.omega_omega, coupling, mean, root, evidence
    )


@dataclass(frozen=True)
class Point(Estimate):
    """The foreground's weights, and the amplitudes of the background's `shapes`."""

    tiles: Tiles
    foreground: Foreground
    deviations: Float[np.ndarray, " weights"]
    shapes: Float[np.ndarray, "nf m"]
    weights: Float[np.ndarray, " weights"]
    amplitudes: Float[np.ndarray, " m"]  # of either sign

    @cached_property
    def plane(self) -> Plane:
        """The model, linearised here."""
        tiles, sky = self.tiles, self.tiles.parts[:, :, OF_SKY]
        value, slope = self.foreground.swing(self.weights, tiles.block_time)
        powers = self.foreground.powers(self.weights, tiles.frequency)
        swing = Linear(tiles.blend @ value, tiles.blend @ slope)
        unit = isotropic(sky, tiles.frequency)
        return Plane(
            tiles.parts[:, :, OF_INSTRUMENT], sky, unit, powers, swing, tiles.total, tiles.count
        )

    @cached_property
    def matrices(self) -> Float[np.ndarray, "nt nf k"]:
        """Each tile's; the identity, where there is no data."""
        found = self.plane.matrices(0 * self.weights, self.shapes @ self.amplitudes)
        size = round(found.shape[-1] ** 0.5)
        return np.where(self.tiles.count[..., None] > 0, found, np.arange(size**2) < size)

    @cached_property
    def log_density(self) -> float:
        """With a flat prior on the amplitudes."""
        with np.errstate(all="ignore"):
            if not has_inverse(self.matrices):
                return -np.inf
        free = self.deviations > 0
        prior = np.sum((self.weights[free] / self.deviations[free]) ** 2) / 2
        return float(self.plane.log_likelihood(self.matrices) - prior)

    @cached_property
    def standardised(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, and the derivatives by the weights and by Ω, in the residuals' errors."""
        count, down = self.tiles.count, decorrelating(to_matrices(self.matrices))
        basis, size = hermitian_basis(down.shape[-1]), down.shape[-1] ** 2
        both = (down[..., :, None, :, None] * down.conj()[..., None, :, None, :]).reshape(
            *count.shape, size, size
        )
        metric = (basis @ both.mT @ basis.conj().T).real * np.sqrt(count)[..., None, None]
        excess = self.tiles.total / np.where(count > 0, count, 1)[..., None] - self.matrices
        residual, of_omega = (np.vecmat(each, metric) for each in (excess, self.plane.unit))
        return residual, self.plane.slopes() @ metric, of_omega

    @cached_property
    def quadratic(self) -> Quadratic:
        """Fisher's expansion here, as a function of the weights and of Ω themselves."""
        residual, of_weights, of_omega = self.standardised
        target = (
            residual
            + self.weights @ of_weights
            + (self.shapes @ self.amplitudes)[:, None] * of_omega
        )
        rows = of_weights.mT.reshape(-1, len(self.weights))
        return Quadratic(
            target.ravel() @ rows,
            np.sum(target * of_omega, (0, 2)),
            rows.T @ rows,
            np.matvec(of_weights, of_omega).sum(0),
            np.sum(of_omega**2, (0, 2)),
        )

    @cached_property
    def marginal(self) -> Marginal:
        """Under its own prior."""
        return marginal_of(self.quadratic, self.deviations)

    @property
    def step(self) -> Step:
        """To the mode of the expansion."""
        marginal, (_, of_weights, of_omega) = self.marginal, self.standardised
        amplitudes = np.linalg.solve(*marginal.of(self.shapes)[::-1])
        weights = marginal.root @ (marginal.mean - self.shapes @ amplitudes @ marginal.coupling)
        move, rise = weights - self.weights, amplitudes - self.amplitudes
        change = move @ of_weights + (self.shapes @ rise)[:, None] * of_omega
        free = self.deviations > 0
        gain = np.sum(change**2) + np.sum((move[free] / self.deviations[free]) ** 2)
        return Step(np.append(move, rise), float(gain))

    def moved(self, move: Float[np.ndarray, "..."]) -> Self:
        """The weights come first."""
        own, rise = np.split(move, [len(self.weights)])
        return replace(self, weights=self.weights + own, amplitudes=self.amplitudes + rise)
