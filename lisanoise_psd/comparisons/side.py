"""One side of a comparison: an estimate in the frame, as a mean over time, and a fit's data."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate, TableEstimate, Times, picked
from lisanoise_psd.comparisons.frame import Frame
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.instrument.noise_model import NoiseModel, link_spectra
from lisanoise_psd.series.matrices import decorrelating, hermitian_power, outer, sandwich
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.tdi.conventions import LASER_FREQUENCY
from lisanoise_psd.wishart.cells import Cells

Matrices = Complex[np.ndarray, "... nf q q"]

_AROUND = 8  # frequencies, so that those of a tile are as close as the rows of a usual table


@dataclass(frozen=True)
class Side:
    """Its matrices are the frame's W, at frequencies in Hz."""

    estimate: Estimate
    times: Times
    frame: Frame
    # The arms by which it is whitened at a time, in place of its own.
    ruler: Callable[[float | None], tuple[float, ...]] | None = None
    # Takes them to the other side's arms.
    carry: Callable[[Float[np.ndarray, " nf"]], Matrices] | None = None

    @property
    def arms(self) -> Float[np.ndarray, "nt 6"]:
        """In seconds, at each of its times."""
        return np.array([self.estimate.arms(t) for t, _ in self.times])

    def central(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf q q"]:
        """Return the estimate. A table's is the mean around each frequency, as it may be rough."""
        channels, nodes = self.frame.holds.channels, frequency[:, None]
        if isinstance(self.estimate, TableEstimate):
            edges = self.frame.tile_edges
            tile = np.diff(edges)[np.searchsorted(edges, frequency, "right") - 1]
            steps = np.diff(frequency, prepend=-np.inf, append=np.inf)
            width = np.minimum(np.minimum(steps[1:], steps[:-1]), tile)
            around = nodes + width[:, None] * ((np.arange(_AROUND) + 0.5) / _AROUND - 0.5)
            nodes = np.where(self.frame.keeps(around.ravel()).reshape(around.shape), around, nodes)
        flat = nodes.ravel()
        found = self._mean(lambda t: self.estimate.matrices(flat, t, channels), flat)
        check_definite(self.estimate, found, flat)
        return found.reshape(*nodes.shape, *found.shape[1:]).mean(1)

    def draws(
        self, frequency: Float[np.ndarray, " nf"], n: int
    ) -> Complex[np.ndarray, "draws nf q q"]:
        """Return up to `n` draws; one, if the estimate has no posterior."""
        if not isinstance(self.estimate, FitEstimate):
            return self.central(frequency)[None]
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
            share
            / total
            * self.frame.whitened(at(t), frequency, (self.ruler or self.estimate.arms)(t))
            for t, share in self.times
        )
        return sandwich(self.carry(frequency), np.asarray(mean)) if self.carry else np.asarray(mean)


def check_definite(
    estimate: Estimate, matrices: Matrices, frequency: Float[np.ndarray, " nf"]
) -> None:
    """Refuse an estimate whose `matrices` at these frequencies, in Hz, have no inverse."""
    least = np.linalg.eigvalsh(np.nan_to_num(matrices))[..., 0].reshape(-1, len(frequency)).min(0)
    if not np.all(least > 0):
        raise InputError(
            f"{estimate.label} is not positive definite at {frequency[least.argmin()]:g} Hz. "
            "Give an estimate of the whole noise, with all of its digits."
        )
