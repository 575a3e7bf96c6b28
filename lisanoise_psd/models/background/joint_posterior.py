"""The posterior of a background and its foreground, for any component and time."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float, Int

from lisanoise_psd._errors import check_choice
from lisanoise_psd._tree import Group, Tree, as_facts
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.models.background.evidence import Evidence
from lisanoise_psd.models.background.expansion import isotropic
from lisanoise_psd.models.background.foreground import Foreground
from lisanoise_psd.models.background.forms import Form
from lisanoise_psd.models.budget.parts import OF_INSTRUMENT, OF_SKY, to_matrices, whitened_parts
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.exposure import Epochs

COMPONENTS = "instrument", "sky", "lines", "galaxy", "background"


@dataclass(frozen=True)
class JointPosterior(Posterior):
    """Its curves are the amplitudes, the slope, and the weights over their priors' deviations."""

    form: Form
    foreground: Foreground
    mode: Float[np.ndarray, " weights"]  # about which the foreground is linear
    design: Design
    geometry: Geometry
    epochs: Epochs
    evidence: Evidence
    component: str | None = None

    @property
    def n_channels(self) -> int:
        """The size of the matrix."""
        return self.design.n_channels

    @property
    def follows_time(self) -> bool:
        """The Galaxy does."""
        return True

    @property
    def evolves(self) -> bool:
        """So does its part of the noise."""
        return True

    @cached_property
    def curves(self) -> list[Float[np.ndarray, "draws _"]]:
        """The three, chain after chain."""
        return [own.reshape(self.n_draws, -1) for own in self.factors[0].weights]

    def during(self, epochs: Epochs) -> "JointPosterior":
        """For those times alone."""
        return replace(self, epochs=tuple(epochs))

    def of(self, component: str) -> "JointPosterior":
        """For one of the `COMPONENTS`."""
        check_choice("component", component, COMPONENTS)
        return replace(self, component=component)

    def spectra(
        self, frequency: Float[np.ndarray, " nf"], draws: Int[np.ndarray, " n"]
    ) -> Complex[np.ndarray, "n nf p p"]:
        """The matrix of each of `draws`."""
        return self._matrices(frequency, self.curves[2][draws], self._omega(frequency, draws))

    def central(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """The mean of the draws."""
        amplitudes, slope, weights = (own.mean(0, keepdims=True) for own in self.curves)
        omega = np.matvec(self.form.shapes(frequency, slope[:, 0]), amplitudes)
        if self.form.is_free:
            omega = self._omega(frequency, np.arange(self.n_draws)).mean(0, keepdims=True)
        return self._matrices(frequency, weights, omega)[0]

    def central_root(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """Of the sum of all components."""
        return np.linalg.cholesky(replace(self, component=None).central(frequency))

    def to_tree(self) -> Tree:
        """Add what the draws need for their meaning."""
        facts = as_facts(
            scales=self.foreground.scales, epochs=self.epochs, evidence=asdict(self.evidence)
        )
        return super().to_tree() | {
            "constant_data": Group({"mode": ("weight", self.mode)}, attrs=facts)
        }

    def _omega(
        self, frequency: Float[np.ndarray, " nf"], draws: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n nf"]:
        amplitudes, slope, _ = self.curves
        return np.matvec(self.form.shapes(frequency, slope[draws, 0]), amplitudes[draws])

    def _matrices(
        self,
        frequency: Float[np.ndarray, " nf"],
        weights: Float[np.ndarray, "n weights"],
        omega: Float[np.ndarray, "n nf"],
    ) -> Complex[np.ndarray, "n nf p p"]:
        foreground, (time, share) = self.foreground, np.transpose(self.epochs)
        moves = weights * foreground.deviations() - self.mode
        centre, slope = foreground.powers(self.mode, frequency)
        powers, swing = centre + np.tensordot(moves, slope, 1), foreground.swing(self.mode, time)
        of_instrument, of_galaxy, of_background = (
            self.component in (None, *names)
            for names in (["instrument"], ["sky", "galaxy"], ["sky", "background"])
        )
        arms, reals = [self.geometry.at(t) for t in time.tolist()], 0.0
        for own in dict.fromkeys(arms):
            at = share / share.sum() * [own == other for other in arms]
            parts = whitened_parts(self.design.at(own), frequency, foreground.catalogue)
            galaxy = (
                powers[..., -1:] * (at @ swing.value)
                + centre[:, -1:] * (moves @ (at @ swing.slope))[:, None]
            )
            steady = of_instrument * np.vecmat(powers[..., :-1], parts[:, OF_INSTRUMENT])
            steady += of_background * omega[..., None] * isotropic(parts[:, OF_SKY], frequency)
            reals = reals + at.sum() * steady + of_galaxy * np.vecmat(galaxy, parts[:, OF_SKY])
        return to_matrices(np.asarray(reals))
