"""The posterior of mean curves and their change in time."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float, Int

from lisanoise_psd._tree import Group, Tree, as_facts
from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.models.evolving.stored_change import CONSTANTS, change_in, change_tree
from lisanoise_psd.models.evolving.surface import CurveChange, Surface
from lisanoise_psd.pspline.cholesky import curve_names
from lisanoise_psd.pspline.row_posterior import RowPosterior, basis_in, knots_of, products
from lisanoise_psd.wishart.exposure import Epochs


@dataclass(frozen=True)
class EvolvingPosterior(Posterior):
    """Its factors are the mean's rows, and then those that change. It averages over `epochs`."""

    mean: RowPosterior
    surface: Surface
    centre: list[Float[np.ndarray, " _"]]  # the posterior means of the amplitudes
    epochs: Epochs

    @property
    def n_channels(self) -> int:
        """The size of the matrix."""
        return self.mean.n_channels

    @property
    def follows_time(self) -> bool:
        """It does."""
        return True

    @property
    def steps(self) -> tuple[float, ...]:
        """Their times in seconds."""
        return tuple(sorted(self.surface.time.steps))

    @property
    def steady(self) -> RowPosterior:
        """The mean curves."""
        return self.mean

    def during(self, epochs: Epochs) -> "EvolvingPosterior":
        """For those times alone."""
        return replace(self, epochs=tuple(epochs))

    def spectra(
        self, frequency: Float[np.ndarray, " nf"], draws: Int[np.ndarray, " n"]
    ) -> Complex[np.ndarray, "n nf p p"]:
        """The matrix of each of `draws`, which count through chain after chain."""
        chosen = [own.reshape(self.n_draws, -1)[draws] for own in self.amplitudes]
        change = self.surface.mean_root(chosen, self.epochs, self.axis.position(frequency))
        change, mean = np.moveaxis(change, 0, -1), self.mean.roots(frequency, draws)
        root = np.zeros(mean.shape, complex)
        for i, j in zip(*np.tril_indices(self.n_channels), strict=True):
            root[:, i, j] = sum(mean[:, i, k] * change[:, k, j] for k in range(j, i + 1))
        return products(root)

    def central_root(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """At the posterior means of all curves."""
        change = self.surface.mean_root(self.centre, self.epochs, self.axis.position(frequency))
        return self.mean.central_root(frequency) @ change

    def to_tree(self) -> Tree:
        """Return the groups of a constant fit for the mean, and those of the change."""
        named = {curve_names(curve.row)[curve.curve]: curve for curve in self.surface.curves}
        curves = {name: (curve.pattern, curve.weights) for name, curve in named.items()}
        tree = change_tree(self.surface.time, curves, self.factors[len(self.mean.factors) :])
        knots = {f"knots_{name}": knots_of(curve.basis) for name, curve in named.items()}
        attrs = {**tree[CONSTANTS].attrs, **as_facts(epochs=self.epochs)}
        tree[CONSTANTS] = Group({**tree[CONSTANTS].variables, **knots}, attrs=attrs)
        return self.mean.to_tree() | tree

    @classmethod
    def from_tree(cls, tree: Tree, mean: RowPosterior) -> "EvolvingPosterior":
        """Read the change that `to_tree` gave."""
        (time, stored, changes), constants = change_in(tree), tree[CONSTANTS]
        curves = [
            CurveChange(row, curve, basis_in(constants, f"knots_{name}"), *stored[name])
            for row in range(mean.n_channels)
            for curve, name in enumerate(curve_names(row))
            if name in stored
        ]
        surface = Surface(time, mean.n_channels, curves)
        return evolving_posterior(mean, surface, changes, constants.fact("epochs"))

    @property
    def amplitudes(self) -> list[Float[np.ndarray, "chains draws _"]]:
        """Of each curve that changes."""
        return [own for row in self.factors[len(self.mean.factors) :] for own in row.weights]


def evolving_posterior(
    mean: RowPosterior, surface: Surface, changes: list[Draws], epochs: Epochs
) -> EvolvingPosterior:
    """From the draws of each row that changes."""
    centre = [own.mean((0, 1)) for row in changes for own in row.weights]
    return EvolvingPosterior(mean.axis, [*mean.factors, *changes], mean, surface, centre, epochs)
