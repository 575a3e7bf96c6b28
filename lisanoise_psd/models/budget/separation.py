"""What the data can tell apart, from its information about the noises' powers.

Whitened by the fitted matrix, a bin's sum of N periodograms has p² real numbers of variance N. So
the powers are the coefficients of a linear regression, whose columns are the whitened parts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import special

from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.instrument.component import LINK_NOISES, Component
from lisanoise_psd.instrument.entries import SPACECRAFT
from lisanoise_psd.instrument.shapes import Shape
from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior, segment_mean
from lisanoise_psd.models.budget.parts import (
    OF_NOISES,
    to_matrices,
    to_reals,
    white_displacements,
    whitened_parts,
)
from lisanoise_psd.models.model import Fitted
from lisanoise_psd.series.matrices import decorrelating, sandwich
from lisanoise_psd.series.significance import MIN_COUNT, RARE

Columns = Float[np.ndarray, "nf columns k"]


@dataclass(frozen=True)
class Separation:
    """For the mean over time of a budget's fit."""

    fit: Fitted

    @cached_property
    def frequency(self) -> Float[np.ndarray, " nf"]:
        """Of the bins that have enough data, in Hz."""
        return self.fit.bins.frequency[self._used]

    def shape_free_errors(
        self, sums: Float[np.ndarray, "sums noises"]
    ) -> tuple[Float[np.ndarray, "octaves 2"], Float[np.ndarray, "octaves sums"]]:
        """Return each octave's ends in Hz, and the relative error there of each sum of powers.

        Every noise has a power of its own in each octave, and all have one shape within it, so that
        only their transfers tell them apart. The prior lets each be as loud as the data.
        """
        octave = np.log2(self.frequency / self.frequency[0]).astype(int)
        shapes = np.where(self._shapes > 0, self._shapes, 1.0)
        columns = np.hstack([self._parts(self._catalogue) * shapes[..., None], self._sky])
        ends, errors = [], []
        for own in octave == np.unique(octave)[:, None]:
            covariance = _covariance(columns[own], self._count[own].sum())
            rows = sums * np.average(shapes[own], 0, self._count[own])
            variances = np.sum(rows @ covariance[: sums.shape[1], : sums.shape[1]] * rows, 1)
            power = sums @ np.average(self._powers[own], 0, self._count[own])
            errors.append(np.sqrt(variances) / power.clip(np.finfo(float).tiny ** 0.5))
            ends.append(self.frequency[own][[0, -1]])
        return np.array(ends), np.array(errors)

    def correlation_error(self) -> float:
        """Return the error that a correlation coefficient of each spacecraft's test masses has."""
        catalogue = Catalogue(("correlated_test_masses",), self._catalogue.links)
        masses, amplitudes = self._catalogue.members("test_mass"), self._catalogue.amplitudes
        power = (
            np.mean((self._powers * amplitudes**2)[:, masses], 1) / catalogue.amplitudes[-1] ** 2
        )
        columns = [self._parts(catalogue)[:, -1:] * power[:, None, None], self._fitted, self._sky]
        columns += [self._white[:, masses[: len(LINK_NOISES)]]] * self._catalogue.is_open
        return float(np.sqrt(_covariance(np.hstack(columns), self._count.sum())[0, 0]))

    def tilt_share(self) -> float:
        """Return the share of the misfit that jitter would explain; 0 if that may be chance.

        Any tilt-to-length coupling lies in the span of the links' matrices and of one more for each
        spacecraft. The links are fitted afresh, since the budget may have bent them.
        """
        knee = Shape(1e-12, self._catalogue.baseline.jitter_knee)
        tilts = [Component(a, {f"oms_{a}": 1, f"oms_{b}": 1}, knee) for a, b in SPACECRAFT]
        links, white = self._parts(self._catalogue)[:, : len(LINK_NOISES)], self._white
        low, high = (
            (self.frequency[:, None, None] / self.frequency[end]) ** power
            for end, power in ((0, -2), (-1, 2))
        )
        whole = self._whiten(self._central[:, None])
        others = [links, low * links, white, self._fitted, self._sky, high * whole, high**2 * whole]
        jitter = self._parts(Catalogue(tuple(tilts)))[:, len(LINK_NOISES) :] * self._gain
        data = self._whiten(
            self.fit.bins.total[self._used, None] / self._count[:, None, None, None]
        )
        without, with_tilts = (_left(data, np.hstack(each)) for each in (others, [*others, jitter]))
        gain = max(without - with_tilts, 0.0)
        if special.chdtrc(len(tilts), gain) > RARE:
            return 0.0
        return float(gain / max(without - data.size, gain))

    @property
    def _catalogue(self) -> Catalogue:
        return self._posterior.terms.catalogue

    @property
    def _posterior(self) -> BudgetPosterior:
        return self.fit.segments[0].posterior

    @cached_property
    def _used(self) -> Bool[np.ndarray, " bins"]:
        return self.fit.bins.count >= min(MIN_COUNT, np.median(self.fit.bins.count))

    @property
    def _count(self) -> Float[np.ndarray, " nf"]:
        return self.fit.bins.count[self._used]

    @cached_property
    def _central(self) -> Complex[np.ndarray, "nf p p"]:
        return segment_mean(self.fit, lambda each: each.steady.central(self.frequency))

    @cached_property
    def _powers(self) -> Float[np.ndarray, "nf noises"]:
        return segment_mean(self.fit, lambda each: each.noise_powers(self.frequency, None))[
            0, :, :-1
        ]

    def _whiten(self, matrices: Complex[np.ndarray, "nf columns p p"]) -> Columns:
        white = to_reals(sandwich(decorrelating(self._central)[:, None], matrices))
        return white * np.sqrt(self._count)[:, None, None]

    def _parts(self, catalogue: Catalogue) -> Columns:
        parts = whitened_parts(self._posterior.design, self.frequency, catalogue)
        return self._whiten(to_matrices(parts[:, OF_NOISES]))

    @cached_property
    def _fitted(self) -> Columns:
        return self._parts(self._catalogue) * self._powers[..., None]

    @cached_property
    def _sky(self) -> Columns:
        sky = segment_mean(self.fit, lambda each: each.of("sky").central(self.frequency))
        return self._whiten(sky[:, None])

    @cached_property
    def _gain(self) -> Float[np.ndarray, "nf 1 1"]:
        posterior = self._posterior
        bases = posterior.expansion(self.frequency, np.zeros(1)).bases
        return (bases.unit(posterior.mode)[:, 0] / bases.white[:, 0])[:, None, None]

    @cached_property
    def _shapes(self) -> Float[np.ndarray, "nf noises"]:
        return white_displacements(self._catalogue, self.frequency)[:, :-1]

    @cached_property
    def _white(self) -> Columns:
        """A white displacement in each link's place."""
        white = self._parts(self._catalogue) * self._shapes[..., None] * self._gain
        return white[:, : len(LINK_NOISES)]


def _scaled(columns: Columns) -> tuple[Float[np.ndarray, "rows columns"], np.ndarray]:
    """Return the regression's matrix with columns of unit length, and their lengths."""
    matrix = columns.swapaxes(1, 2).reshape(-1, columns.shape[1])
    lengths = np.linalg.norm(matrix, axis=0).clip(np.finfo(float).tiny ** 0.25)
    return matrix / lengths, lengths


def _covariance(columns: Columns, count: float) -> Float[np.ndarray, "columns columns"]:
    matrix, lengths = _scaled(columns)
    information = matrix.T @ matrix + np.eye(len(lengths)) / count
    return np.linalg.inv(information) / np.outer(lengths, lengths)


def _left(data: Float[np.ndarray, "nf 1 k"], columns: Columns) -> float:
    """Return χ² after a least-squares fit."""
    matrix = _scaled(columns)[0]
    return float(np.sum((data.ravel() - matrix @ np.linalg.lstsq(matrix, data.ravel())[0]) ** 2))


def tilt_sentences(fit: Fitted) -> tuple[str, ...]:
    """Name tilt-to-length coupling, if it would explain most of what the budget leaves."""
    if not (share := Separation(fit).tilt_share()) > 0.5:
        return ()
    return (
        f"Tilt-to-length coupling of the spacecraft's jitter would explain {share:.0%} of what the "
        "links leave, and so would correlated readouts. The levels and any sky may then be far "
        'off. With the angles, subtract it by --clean; without them, add "spacecraft_jitter" to '
        "a Budget whose baseline has the right tilt_couplings.",
    )
