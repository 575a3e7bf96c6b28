"""The posterior of the Cholesky rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int

from lisanoise_psd._tree import CHAINS, MATRIX, Group, Tree, complex_parts, of_chains
from lisanoise_psd.inference.posterior import Draws, Posterior, stacked_stats
from lisanoise_psd.pspline.basis import Levels, SplineBasis, evaluate_each
from lisanoise_psd.pspline.cholesky import curve_names, regression, root_of
from lisanoise_psd.pspline.splines import Stiffnesses
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells


@dataclass(frozen=True)
class RowPosterior(Posterior):
    """Of the spectral matrix `scale · T⁻¹ D T⁻ᴴ · scaleᴴ`. Each row is a factor."""

    scale: Complex[np.ndarray, "p p"]  # constant and lower triangular, in data units / √Hz
    bases: list[list[SplineBasis]]  # by row, then by curve
    log_stiffness: Stiffnesses | None = None  # of the local penalty that each φ multiplies

    @property
    def n_channels(self) -> int:
        """The size of the matrix."""
        return len(self.scale)

    def central_root(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """A root of the matrix whose curves are the posterior means."""
        return self.scale @ self._unscaled_root(frequency, self._means)

    def spectra(
        self, frequency: Float[np.ndarray, " nf"], draws: Int[np.ndarray, " n"]
    ) -> Complex[np.ndarray, "n nf p p"]:
        """The matrix of each of `draws`, which count through chain after chain."""
        return products(self.roots(frequency, draws))

    def roots(
        self, frequency: Float[np.ndarray, " nf"], draws: Int[np.ndarray, " n"]
    ) -> Complex[np.ndarray, "nf p p n"]:
        """Their lower triangular roots."""
        chosen = [[w.reshape(self.n_draws, -1)[draws] for w in row.weights] for row in self.factors]
        # The draws run along contiguous memory: NumPy is slow on stacks of tiny matrices.
        root = np.moveaxis(self._unscaled_root(frequency, chosen), 1, -1)
        n_frequencies, n_channels, *_ = shape = root.shape
        flat = root.reshape(n_frequencies, n_channels, shape[2] * shape[3])
        return (self.scale @ flat).reshape(shape)

    def log_densities(
        self, bins: Cells, draws: Int[np.ndarray, " n"]
    ) -> Iterator[Float[np.ndarray, "bins n"]]:
        """For each row, its term of each bin's log-likelihood."""
        scaled = bins.whitened(self.scale)
        designs = evaluate_each(self.bases, self.axis.position(bins.frequency))
        for index, (row, row_designs) in enumerate(zip(self.factors, designs, strict=True)):
            log_variance, *theta = (
                weights.reshape(self.n_draws, -1)[draws] @ design.T
                for weights, design in zip(row.weights, row_designs, strict=True)
            )
            data = regression(scaled, index, len(theta) // 2)
            residual = data.power + 0 * log_variance
            for term, curve in enumerate(theta):
                fitted = sum(
                    gram * other for gram, other in zip(data.gram[term], theta, strict=True)
                )
                residual -= curve * (2 * data.cross[term] - fitted)
            unscaled = log_variance + 2 * np.log(abs(self.scale[index, index]))
            yield -(data.count * unscaled + residual * np.exp(-log_variance)).T

    def to_tree(self) -> Tree:
        """Return its groups, as ArviZ names them."""
        draws: dict[str, Any] = {}
        constants = complex_parts("scale", MATRIX, self.scale)
        for index, (row, bases) in enumerate(zip(self.factors, self.bases, strict=True)):
            for curve, (name, basis) in enumerate(zip(curve_names(index), bases, strict=False)):
                draws[f"weights_{name}"] = (*CHAINS, f"basis_{basis.size}"), row.weights[curve]
                draws[f"log_phi_{name}"] = CHAINS, row.log_phi[curve]
                constants[f"knots_{name}"] = knots_of(basis)
                log = self.log_stiffness[index][curve] if self.log_stiffness else None
                if log is not None:
                    constants[f"log_stiffness_{name}"] = f"bend_{len(log)}", log
        by_row, shape = stacked_stats(self.factors, "row"), self.factors[0].log_phi[0].shape
        # ArviZ expects one sampler. The rows are independent, so together they make one.
        joins: Any = ("energy", np.sum), ("n_steps", np.sum), ("diverging", np.any)
        joint = {key: (CHAINS, join(by_row[key][1], 0)) for key, join in joins if key in by_row}
        return {
            "posterior": of_chains(draws, shape),
            "sample_stats": of_chains(joint, shape),
            "row_stats": of_chains(by_row, shape),
            "constant_data": Group(constants),
        }

    @classmethod
    def from_tree(cls, tree: Tree, axis: FrequencyAxis) -> "RowPosterior":
        """Read what `to_tree` gave."""
        draws, constants, stats = tree["posterior"], tree["constant_data"], tree["row_stats"]
        scale, bases, rows, log_stiffness = constants.complex("scale"), [], [], []
        arrays = constants.arrays()
        for index in range(len(scale)):
            names = curve_names(index)
            if not any(f"knots_{name}" in constants for name in names[1:]):
                names = names[:1]
            bases.append([basis_in(constants, f"knots_{name}") for name in names])
            log_stiffness.append([arrays.get(f"log_stiffness_{n}") for n in names])
            curves = [[draws[f"{key}_{name}"] for name in names] for key in ("weights", "log_phi")]
            rows.append(
                Draws(curves[0], curves[1], {k: v[index] for k, v in stats.arrays().items()})
            )
        learned = any(log is not None for row in log_stiffness for log in row)
        return cls(axis, rows, scale, bases, log_stiffness if learned else None)

    @cached_property
    def _means(self) -> list[list[Float[np.ndarray, " _"]]]:
        return [[weights.mean((0, 1)) for weights in row.weights] for row in self.factors]

    def _unscaled_root(
        self, frequency: Float[np.ndarray, " nf"], weights: list[list[Float[np.ndarray, "*n _"]]]
    ) -> Complex[np.ndarray, "nf *n p p"]:
        designs = evaluate_each(self.bases, self.axis.position(frequency))
        return root_of(
            [
                np.array([design @ w.T for design, w in zip(*row, strict=True)])
                for row in zip(designs, weights, strict=True)
            ]
        )


def products(root: Complex[np.ndarray, "nf p p n"]) -> Complex[np.ndarray, "n nf p p"]:
    """Each lower triangular root times its adjoint."""
    conjugate, spectra = root.conj(), np.empty(root.shape, complex)
    for i, j in zip(*np.tril_indices(root.shape[1]), strict=True):
        entry = sum(root[:, i, k] * conjugate[:, j, k] for k in range(j + 1))
        spectra[:, i, j] = entry if i > j else np.real(entry)
        spectra[:, j, i] = spectra[:, i, j].conj()
    return np.moveaxis(spectra, -1, 0)


def knots_of(basis: SplineBasis) -> tuple[str, np.ndarray, dict[str, Any]]:
    """Return a variable that holds the basis."""
    form = {key: getattr(basis, key) for key in ("degree", "ramp") if hasattr(basis, key)}
    return f"knot_{len(basis.knots)}", basis.knots, form


def basis_in(group: Group, name: str) -> SplineBasis:
    """Read the variable that `knots_of` gave."""
    form = group.attrs_of(name)
    if "ramp" in form:
        return Levels(group[name], 0, float(form["ramp"]))
    return SplineBasis(group[name], int(form["degree"]))
