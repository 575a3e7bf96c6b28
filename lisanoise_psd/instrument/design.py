"""The design spectrum that whitens the data before the splines see it.

It has equal baseline levels on every link, and the data's arms. It only sets coordinates: the
user's reference never reaches a fit. Saved fits rebuild it from `Design`'s fields, so a change to
what those fields mean needs a new format version.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.instrument import galaxy
from lisanoise_psd.instrument.analytic import N_LINK_NOISES, mixing
from lisanoise_psd.instrument.noise_model import NoiseModel, link_spectra
from lisanoise_psd.tdi.conventions import XYZ_TO_AET, amplitude_factor

_WHITE_REACH = 6e-3  # Hz; `white` must have faded before the first null
_ABSOLUTE_FLOOR = 1e-20  # relative to the links' amplitude: for the very bottom of a null


@dataclass(frozen=True)
class Design:
    """A root L(f) of the design spectrum, in AET or AE. The splines then fit `L⁻¹ S L⁻ᴴ`."""

    model: NoiseModel
    units: str
    diagonal: bool  # use only the AET diagonal, so that a diagonal fit stays diagonal
    admixture: tuple[float, float] = (0.0, 0.0)  # the shares of A and of E that are added to T
    white: float = 0.0  # `units`² / Hz: noise in every channel at low frequency, as aliases give
    floor: float = 3e-7  # of the root's greatest singular value: keeps S positive definite
    n_channels: int = 3  # or 2, for A and E without T
    # The data's power in a sky, over the Galaxy's. It does not whiten, but a gap makes it leak.
    sky: float = 0.0
    sky_by_link: bool = True  # a budget's sky sees each link's own length, and not their mean

    @property
    def beyond_links(self) -> str:
        """A sentence on what it holds that no link's noise gives; empty if nothing."""
        if any(self.admixture):
            return (
                "T holds {:.2g} of A and {:.2g} of E, which no link explains. Cross-talk, unequal "
                "gains, wrong arms or a very loud source would do that.".format(*self.admixture)
            )
        floor = "There is a floor of noise at low frequency that no link explains."
        return floor * bool(self.white)

    def at(self, arms: tuple[float, ...]) -> "Design":
        """The design for other arms."""
        return (
            self if arms == self.model.arms else replace(self, model=replace(self.model, arms=arms))
        )

    def spectrum(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """The whole design spectrum, whatever `diagonal` says."""
        transfer = self._mixed(self._transfer(frequency, self.model.arms))
        return transfer @ transfer.conj().swapaxes(1, 2)

    def galaxy(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """The matrix of the Galaxy that a year of data leaves."""
        model = self.model
        waves = mixing(frequency, model.arms, model.generation, N_LINK_NOISES + 2)[..., -2:]
        strain = np.sqrt(galaxy.head_on_spectrum(frequency, 1.0))[:, None, None]
        factor = amplitude_factor("fractional", self.units, model.laser_frequency)
        transfer = self._mixed(XYZ_TO_AET[: self.n_channels] @ waves) * (factor * strain)
        return transfer @ transfer.conj().swapaxes(1, 2)

    def root(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """L at frequencies in Hz, in `units` / √Hz."""
        transfer = self._transfer(frequency, self.model.arms)
        floor = _ABSOLUTE_FLOOR * self._amplitudes(frequency).max(axis=1, keepdims=True)

        def diagonal_root(
            rows: Complex[np.ndarray, "nf p noises"],
        ) -> Complex[np.ndarray, "nf p p"]:
            deviation = self._floored(np.linalg.norm(rows, axis=2), floor)
            return deviation[:, :, None] * np.eye(self.n_channels, dtype=complex)

        if self.diagonal:
            return diagonal_root(self._mixed(transfer))
        if len(set(self.model.arms)) == 1:
            return self._mixed(diagonal_root(transfer))
        # L is free up to a unitary. Take the one whose whitened channels are closest to the
        # equal-arm ones, so that the fitted matrix is as smooth as with equal arms.
        left, singular, rows = np.linalg.svd(transfer, full_matrices=False)
        equal = self._transfer(frequency, (float(np.mean(self.model.arms)),) * 6)
        equal /= np.maximum(np.linalg.norm(equal, axis=2), floor)[:, :, None]
        outer, _, inner = np.linalg.svd(rows @ equal.conj().swapaxes(1, 2))
        return self._mixed((left * self._floored(singular, floor)[:, None, :]) @ outer @ inner)

    def _mixed(self, rows: Complex[np.ndarray, "nf p k"]) -> Complex[np.ndarray, "nf p k"]:
        """Add the admixture, in place."""
        if any(self.admixture):
            rows[:, 2] += self.admixture[0] * rows[:, 0] + self.admixture[1] * rows[:, 1]
        return rows

    def _floored(
        self, values: Float[np.ndarray, "nf p"], least: Float[np.ndarray, "nf 1"]
    ) -> Float[np.ndarray, "nf p"]:
        return np.maximum(values, np.maximum(self.floor * values.max(1, keepdims=True), least))

    def _amplitudes(self, frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, "nf 12"]:
        factor = amplitude_factor("Hz", self.units, self.model.laser_frequency)
        return factor * np.sqrt(link_spectra(self.model, frequency))

    def response(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p 12"]:
        """From the twelve link noises to A, E and any T, both in the same units."""
        xyz = mixing(frequency, self.model.arms, self.model.generation)
        return self._mixed(XYZ_TO_AET[: self.n_channels] @ xyz)

    def _transfer(
        self, frequency: Float[np.ndarray, " nf"], arms: tuple[float, ...]
    ) -> Complex[np.ndarray, "nf p noises"]:
        """From unit white noises to A, E and any T: twelve of the links, and those of `white`."""
        # Rotated while frequency is still the contiguous axis, which is several times quicker.
        xyz = np.moveaxis(mixing(frequency, arms, self.model.generation), 0, -1)
        size = self.n_channels
        aet = (XYZ_TO_AET[:size] @ xyz.reshape(3, -1).view(float)).view(complex)
        aet = aet.reshape(size, *xyz.shape[1:])
        links = np.multiply(
            np.moveaxis(aet, -1, 0), self._amplitudes(frequency)[:, None], order="C"
        )
        if not self.white:
            return links
        amplitude = np.sqrt(self.white) * np.exp(-((frequency / _WHITE_REACH) ** 2) / 2)
        return np.concatenate([links, amplitude[:, None, None] * np.eye(size)], axis=2)
