"""What the error of arms that were found from the nulls adds to the posterior's draws.

Had the arms been other, the design's root would be `R (I + G)`. The splines would have made up for
the broad part of that, since the data fixes the spectrum there. What is left is sharp in frequency,
as beside a null, or changes in time. Each draw gets its own errors, to first order in the root.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float, Int

from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.series.intervals import Interval, outside
from lisanoise_psd.series.matrices import interpolated
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.deviates import hashed_normals

_STREAM = 2**31  # of the deviates; the lines have the low numbers
_STEP = 0.01  # standard errors, for the root's derivative
_DRAWS = 250  # that measure the splines' response, to a sixteenth of the shift that it undoes
_NEGLIGIBLE = 5e-5  # of G: under a tenth of a year's narrowest band

Gains = Complex[np.ndarray, "modes nf p p"]


class ArmErrors:
    """For a fit's posteriors, each with the tempered bins that it was fitted to."""

    def __init__(
        self,
        geometry: Geometry,
        design: Design,
        excised: Sequence[Interval],
        fitted: Sequence[tuple[Posterior, Cells]],
    ) -> None:
        self._geometry, self._design, self._excised = geometry, design, excised
        self._fitted = fitted

    def modes(
        self, posterior: Posterior, frequency: Float[np.ndarray, " nf"], t: float | None
    ) -> Gains:
        """What each independent error leaves of G, for one standard deviation."""
        if self._geometry.orbits and t is None:
            # The average over time smears each null far more than any error moves it.
            return np.zeros((0, len(frequency), *[posterior.n_channels] * 2), complex)
        gains, (lasting, passing) = self._gains(frequency, t), self._geometry.error_shares(t)
        responses = self._responses
        known, response = next(rest for own, *rest in responses if own.factors is posterior.factors)
        modes = lasting * (gains + interpolated(frequency, known, response))
        return np.concatenate([modes, passing * gains]) if passing else modes

    @cached_property
    def _responses(self) -> list[tuple[Posterior, Float[np.ndarray, " _"], np.ndarray]]:
        """Each posterior, some frequencies, and its response there."""
        responses = []
        for posterior, bins in self._fitted:
            # A bin that reaches across a null has no single G, and its two halves cancel.
            bins = bins.select((bins.count > 0) & outside(bins.frequency, self._excised))
            response = _response(posterior.steady, bins, self._gains(bins.frequency, None))
            responses.append((posterior, bins.frequency, response))
        return responses

    def _gains(self, frequency: Float[np.ndarray, " nf"], t: float | None) -> Gains:
        """G for one standard error of each channel's nulls."""
        arms = self._geometry.at(t)
        root = self._design.at(arms).root(frequency)
        others = [tuple(arms + _STEP * shift) for shift in self._geometry.arm_shifts()]
        changes = np.array([self._design.at(other).root(frequency) - root for other in others])
        return np.linalg.solve(root, changes) / _STEP


def with_errors(
    spectra: Complex[np.ndarray, "n nf p p"], modes: Gains, draws: Int[np.ndarray, " n"]
) -> Complex[np.ndarray, "n nf p p"]:
    """The whitened `spectra` of these `draws`, changed in place to `(I + G) W (I + G)ᴴ`."""
    felt = np.abs(modes).max((0, 2, 3), initial=0.0) > _NEGLIGIBLE
    if not felt.any():
        return spectra
    # The draws run along contiguous memory: NumPy is slow on stacks of tiny matrices.
    columns, size = np.moveaxis(spectra, 0, -1), spectra.shape[-1]
    deviates = hashed_normals(_STREAM, np.arange(len(modes)), draws)
    change = np.tensordot(modes[:, felt], deviates, (0, 1)) + np.eye(size)[..., None]
    left = np.einsum("fikn,fkjn->fijn", change, columns[felt])
    columns[felt] = np.einsum("fikn,fjkn->fijn", left, change.conj())
    return spectra


def _response(posterior: Posterior, bins: Cells, gains: Gains) -> Gains:
    """How the fit would answer each of `gains`, as a gain itself.

    A posterior mean moves by its covariance with the change in the log-likelihood.
    """
    chosen = posterior.spaced(_DRAWS)
    scores = []
    for gain in gains:
        half = gain @ bins.total
        # The log-likelihood is linear in the sums, and without counts has no other term.
        change = replace(bins, total=-half - half.conj().swapaxes(1, 2), count=0 * bins.count)
        scores.append(sum(term.sum(0) for term in posterior.log_densities(change, chosen)))
    weights = (scores - np.mean(scores, 1, keepdims=True)) / len(chosen)
    parts = []
    for part in posterior.chunks(len(bins.count), len(chosen)):
        spectra = posterior.spectra(bins.frequency[part], chosen)
        parts.append(np.tensordot(weights, spectra, 1) @ np.linalg.inv(spectra.mean(0)) / 2)
    return np.concatenate(parts, 1)
