"""From Wishart bins to the posterior density of each row."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex

from lisanoise_psd.pspline.axis import FrequencyAxis
from lisanoise_psd.pspline.basis import SplineBasis, adaptive_basis, uniform_basis
from lisanoise_psd.pspline.bins import WishartBins, local_average, sandwich, whiten
from lisanoise_psd.pspline.cholesky import curves_of
from lisanoise_psd.pspline.likelihood import regression
from lisanoise_psd.pspline.pilot import Pilot, Row, fit_pilot
from lisanoise_psd.pspline.prior import curve_prior
from lisanoise_psd.pspline.settings import Splines

_ROUGH_COUNT_PER_CHANNEL = 8  # periodograms in the average from which the pilot fit starts


@dataclass(frozen=True)
class Model:
    """The posterior of every row, ready to be sampled."""

    axis: FrequencyAxis
    scale: Complex[np.ndarray, "p p"]
    bases: list[list[SplineBasis]]
    rows: list[Row]
    pilots: list[Pilot]

    @property
    def score(self) -> float:
        """An estimate of the predictive log-likelihood, from the pilot fits."""
        jacobian = 2 * self.rows[0].data.count.sum() * np.linalg.slogdet(self.scale)[1]
        return sum(pilot.score for pilot in self.pilots) - jacobian


def build_model(bins: WishartBins, axis: FrequencyAxis, splines: Splines) -> Model:
    """Scale the data to order one, place the knots, and run each row's pilot fit."""
    n_channels = bins.total.shape[-1]
    rough = local_average(bins, _ROUGH_COUNT_PER_CHANNEL * n_channels)
    if not splines.cross_size:
        rough = rough * np.eye(n_channels)
    filled = bins.count > 0
    scale = _typical_root(
        rough[filled] if splines.decorrelate else rough[filled] * np.eye(n_channels)
    )
    scaled = whiten(bins, scale)
    position = axis.position(bins.frequency)

    bases, rows, pilots = [], [], []
    for index, curves in enumerate(curves_of(sandwich(np.linalg.inv(scale), rough))):
        n_regressors = index if splines.cross_size else 0
        sizes = [splines.size] + [splines.cross_size] * (2 * n_regressors)
        curves = curves[: len(sizes)]
        row_bases = [
            adaptive_basis(size, splines.degree, position[filled], curve[filled])
            if splines.adaptive
            else uniform_basis(size, splines.degree)
            for size, curve in zip(sizes, curves, strict=True)
        ]
        row = Row(
            regression(scaled, index, n_regressors),
            [basis.evaluate(position) for basis in row_bases],
            [curve_prior(basis, splines.ridge, splines.normalise) for basis in row_bases],
        )
        bases.append(row_bases)
        rows.append(row)
        pilots.append(fit_pilot(row, curves))
    return Model(axis, scale, bases, rows, pilots)


def _typical_root(spectrum: Complex[np.ndarray, "nf p p"]) -> Complex[np.ndarray, "p p"]:
    """A root of the mean coherence matrix, at each channel's geometric mean level."""
    deviation = np.sqrt(np.einsum("fjj->fj", spectrum).real)
    coherence = np.mean(spectrum / (deviation[:, :, None] * deviation[:, None, :]), axis=0)
    return np.exp(np.log(deviation).mean(0))[:, None] * np.linalg.cholesky(coherence)
