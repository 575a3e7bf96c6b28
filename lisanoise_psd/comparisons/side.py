"""One side of a comparison: an estimate in the frame, as a mean over time, and a fit's data."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate, picked
from lisanoise_psd.comparisons.frame import Frame, Times
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.instrument.noise_model import NoiseModel, link_spectra
from lisanoise_psd.series.matrices import decorrelating, hermitian_power, outer, sandwich
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.tdi.conventions import LASER_FREQUENCY
from lisanoise_psd.wishart.cells import Cells

Matrices = Complex[np.ndarray, "... nf q q"]


@dataclass(frozen=True)
class Side:
    """Its matrices are the frame's W, at frequencies in Hz."""

    estimate: Estimate
    times: Times
    frame: Frame
    # Takes them to the other side's arms.
    carry: Callable[[Float[np.ndarray, " nf"]], Matrices] | None = None

    @property
    def arms(self) -> Float[np.ndarray, "nt 6"]:
        """In seconds, at each of its times."""
        return np.array([self.estimate.arms(t) for t, _ in self.times])

    def central(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf q q"]:
        """Return the estimate."""
        channels = self.frame.holds.channels
        return self._mean(lambda t: self.estimate.matrices(frequency, t, channels), frequency)

    def draws(
        self, frequency: Float[np.ndarray, " nf"], n: int
    ) -> Complex[np.ndarray, "draws nf q q"]:
        """Return up to `n` draws; one, if the estimate has no posterior."""
        channels = self.frame.holds.channels
        return self._mean(lambda t: self.estimate.draws(frequency, t, channels, n), frequency)

    def bins(self) -> Cells | None:
        """Return a fit's data. There is none to compare if it was summed without whitening."""
        fit = self.estimate
        if not (isinstance(fit, FitEstimate) and (design := fit.state.design)):
            return None
        mixing = fit.state.channels.mixing(
            fit.state.channels.asked(fit.holds.channels, "fractional")
        )
        parts = []
        for segment in fit.state.segments:
            bins, posterior = segment.bins, segment.posterior
            parts.append(bins.select(self.frame.keeps(bins.frequency) & (bins.count > 0)))
            if posterior.evolves:  # from the curves out of which the change is divided, to its mean
                mean, steady = (
                    p.central(parts[-1].frequency) for p in (posterior, posterior.steady)
                )
                parts[-1] = parts[-1].transform(np.linalg.cholesky(mean) @ decorrelating(steady))
        bins = Cells.concatenate(parts)

        def coloured(t: float | None) -> Matrices:
            root = mixing @ design.at(fit.arms(t)).root(bins.frequency)
            return picked(sandwich(root, bins.total), self.frame.holds.channels)

        return replace(bins, total=self._mean(coloured, bins.frequency))

    def carried_to(self, other: "Side", frequency: Float[np.ndarray, " nf"]) -> "Side":
        """Return it as it would be with the `other`'s arms.

        Unless the links are equal, W still depends on the arms: by a percent, over months of orbit.
        The mix of the twelve links that is nearest to the other estimate tells how.
        """
        from scipy import optimize  # slow to load

        whitening = decorrelating(other.central(frequency))
        columns = np.ascontiguousarray(sandwich(whitening, other._links(frequency)))
        target = np.broadcast_to(np.eye(whitening.shape[-1], dtype=complex), whitening.shape)
        levels = optimize.nnls(
            columns.reshape(len(columns), -1).view(float).T, target.ravel().view(float)
        )[0]
        levels += TOLERATED_BIAS * levels.mean()  # so that the mix has an inverse

        def carry(at: Float[np.ndarray, " nf"]) -> Matrices:
            theirs, own = (np.tensordot(levels, side._links(at), 1) for side in (other, self))
            return hermitian_power(theirs, 1 / 2) @ hermitian_power(own, -1 / 2)

        return replace(self, carry=carry)

    def _links(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "12 nf q q"]:
        model = NoiseModel(generation=self.frame.generation, filters="continuous")
        amplitudes = np.sqrt(link_spectra(model, frequency))[:, None] / LASER_FREQUENCY

        def parts(t: float | None) -> Matrices:
            response = Design(model, "Hz", False).at(self.estimate.arms(t)).response(frequency)
            columns = np.moveaxis(response * amplitudes, -1, 0)[..., None]
            return picked(outer(columns), self.frame.holds.channels)

        return self._mean(parts, frequency)

    def _mean(
        self, at: Callable[[float | None], Matrices], frequency: Float[np.ndarray, " nf"]
    ) -> Matrices:
        total = sum(share for _, share in self.times)
        mean = sum(
            share / total * self.frame.whitened(at(t), frequency, self.estimate.arms(t))
            for t, share in self.times
        )
        return sandwich(self.carry(frequency), np.asarray(mean)) if self.carry else np.asarray(mean)
