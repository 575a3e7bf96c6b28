"""From Wishart bins to the posterior density of each row."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.inference.interface import Leverage
from lisanoise_psd.inference.laplace import TOLERANCE
from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.pspline.basis import (
    SplineBasis,
    adaptive_basis,
    evaluate_each,
    uniform_basis,
    uniform_levels,
)
from lisanoise_psd.pspline.cholesky import curves_of, regression
from lisanoise_psd.pspline.coordinates import log_phi_quantiles, pack
from lisanoise_psd.pspline.pilot import Pilot, Row, fit_pilot, recentre
from lisanoise_psd.pspline.prior import CurvePrior
from lisanoise_psd.pspline.residual_runs import misfits
from lisanoise_psd.pspline.roughness import roughness_of
from lisanoise_psd.pspline.row_posterior import RowPosterior
from lisanoise_psd.pspline.splines import Splines, Stiffnesses
from lisanoise_psd.pspline.stiffness import smoothed_locally
from lisanoise_psd.series.matrices import AnyArray, diagonal, sandwich
from lisanoise_psd.series.significance import MIN_COUNT
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells, local_average

if TYPE_CHECKING:
    from lisanoise_psd.pspline.potential import RowTarget

_MAX_RESCALING = 10.0  # in amplitude, beyond which the prior on the old scale would bias the curves
NEW_MISFIT = 1.5  # times the deviance of a misfit, or of the one that was there before

_CurveParts = tuple[SplineBasis, Float[np.ndarray, "bins size"], CurvePrior]


@dataclass(frozen=True)
class RowFactor:
    """One row, whose posterior is independent of the others' (Eq. 25)."""

    row: Row
    pilot: Pilot

    @property
    def centred(self) -> bool:
        """Whether the pilot fit has reached the posterior's centre."""
        return self.pilot.converged

    def target(self) -> "RowTarget":
        """The density in round coordinates."""
        from lisanoise_psd.pspline.potential import target_of  # this loads JAX

        return target_of(self.row, self.pilot)

    def laplace_draws(self, shape: tuple[int, int], rng: np.random.Generator) -> Draws:
        """From the pilot fit's Gaussian, with each φ integrated over its posterior.

        The row's curves are taken to be independent of each other.
        """
        weights, log_phis = [], []
        for curve in self.pilot.coordinates:
            log_phi = log_phi_quantiles(
                curve.information, curve.roughness, curve.linear_term, curve.rank, rng.random(shape)
            )
            deviation = 1 / np.sqrt(
                curve.information + np.exp(log_phi)[..., None] * curve.roughness
            )
            normal = rng.standard_normal(deviation.shape)
            weights.append(deviation * (deviation * curve.linear_term + normal) @ curve.modes.T)
            log_phis.append(log_phi)
        return Draws(weights, log_phis, {})

    def last_point(self, draws: Draws) -> Float[np.ndarray, " dimension"]:
        """The last of the `draws`, in round coordinates."""
        each_curve = zip(self.pilot.coordinates, draws.weights, draws.log_phi, strict=True)
        return np.concatenate([pack(c, w[-1, -1], log_phi[-1, -1]) for c, w, log_phi in each_curve])


@dataclass(frozen=True)
class RowDensity:
    """The posterior density of every row, ready for an engine."""

    axis: FrequencyAxis
    splines: Splines
    scale: Complex[np.ndarray, "p p"]
    rows: list[Row]
    pilots: list[Pilot]
    steadied: ClassVar[None] = None

    @property
    def bases(self) -> list[list[SplineBasis]]:
        """By row, then by curve."""
        return [row.bases for row in self.rows]

    @property
    def log_stiffness(self) -> Stiffnesses | None:
        """None unless the penalty is local."""
        learned = [[prior.log_stiffness for prior in row.priors] for row in self.rows]
        return learned if self.splines.local else None

    @property
    def score(self) -> float:
        """An estimate of the predictive log-likelihood, from the pilot fits."""
        jacobian = 2 * self.rows[0].data.count.sum() * np.linalg.slogdet(self.scale)[1]
        return sum(pilot.score for pilot in self.pilots) - jacobian

    @property
    def factors(self) -> list[RowFactor]:
        """A factor for each row."""
        return [RowFactor(*pair) for pair in zip(self.rows, self.pilots, strict=True)]

    def posterior(self, draws: list[Draws]) -> RowPosterior:
        """From an engine's draws of each factor."""
        return RowPosterior(self.axis, draws, self.scale, self.bases, self.log_stiffness)

    @property
    def centre(self) -> RowPosterior:
        """The pilot fits, as a single draw."""
        return self.posterior(
            [Draws([own[None, None] for own in pilot.weights], [], {}) for pilot in self.pilots]
        )

    def sampled_spectra(self, frequency: Float[np.ndarray, " nf"]) -> Complex[AnyArray, "nf p p"]:
        """Run it as a NumPyro model."""
        from lisanoise_psd.pspline.numpyro_rows import sampled_spectra  # this loads JAX

        designs = evaluate_each(self.bases, self.axis.position(frequency))
        return sampled_spectra(self.rows, self.pilots, self.scale, designs)

    def given(self, bins: Cells) -> "RowDensity":
        """For other data, on the same knots."""
        return row_density(bins, self.axis, replace(self.splines, bases=self.bases))

    def recentred(self, bins: Cells) -> "RowDensity | None":
        """For other data in the same modes, or None if it is too different for them."""
        scaled = bins.whitened(self.scale)
        rows, pilots = [], []
        for index, (row, pilot) in enumerate(zip(self.rows, self.pilots, strict=True)):
            rows.append(replace(row, data=regression(scaled, index, len(row.data.cross) // 2)))
            moved = recentre(rows[-1], pilot)
            if moved is None:
                return None
            pilots.append(moved)
        if self.splines.local:
            # Where a curve has been learned to be stiff, it would not follow a new feature.
            position = self.axis.position(bins.frequency)
            before = misfits(self.rows, self.pilots, position)[0]
            if np.any(misfits(rows, pilots, position)[0] > NEW_MISFIT * before):
                return None
        return replace(self, rows=rows, pilots=pilots)

    def rebuilt(self, bins: Cells, *, adapt: bool) -> "RowDensity":
        """With new pilots and, to `adapt`, a new stiffness.

        The scale stays if it can, as the weights and their prior use it.
        """
        typical = _mean_root(_rough(bins, self.splines)[bins.count > 0], self.splines)
        ratio = np.linalg.svdvals(np.linalg.solve(self.scale, typical))
        kept = np.abs(np.log(ratio)).max() < np.log(_MAX_RESCALING)
        log_stiffness = None if adapt else self.log_stiffness
        settled = replace(self.splines, bases=self.bases, log_stiffness=log_stiffness)
        return row_density(bins, self.axis, settled, self.scale if kept else None)

    def leverage(self, frequency: Float[np.ndarray, " bins"]) -> Leverage:
        """That of the pilot fits and of their learned stiffness. The bins lie at `frequency`."""
        rows = []
        for row, pilot in zip(self.rows, self.pilots, strict=True):
            learned = np.array([[prior.n_learned] for prior in row.priors])
            rows.append(pilot.leverage * (1 + learned / pilot.leverage.sum(1, keepdims=True)))
        variance, cross = np.mean([row[0] for row in rows], 0), np.vstack([row[1:] for row in rows])
        return Leverage(frequency, variance, cross.sum(0) / max(len(cross), 1))


def row_density(
    bins: Cells,
    axis: FrequencyAxis,
    splines: Splines,
    scale: Complex[np.ndarray, "p p"] | None = None,
) -> RowDensity:
    """Scale the data, by default to order one, place the knots, and run each row's pilot fit."""
    rough, filled = _rough(bins, splines), bins.count > 0
    scale = _mean_root(rough[filled], splines) if scale is None else scale
    scaled = bins.whitened(scale)
    position = axis.position(bins.frequency)

    # Curves with the same knots share one basis, which is then evaluated once.
    shared: dict[tuple[bytes, int], _CurveParts] = {}

    def parts_of(basis: SplineBasis) -> _CurveParts:
        key = basis.knots.tobytes(), basis.degree
        if key not in shared:
            shared[key] = basis, basis.evaluate(position), splines.prior(basis)
        return shared[key]

    rows, pilots = [], []
    learning = splines.local and (splines.relearn or not splines.log_stiffness)
    for index, curves in enumerate(curves_of(sandwich(np.linalg.inv(scale), rough))):
        n_regressors = index if splines.cross_size else 0
        sizes = [splines.size] + [splines.cross_size] * (2 * n_regressors)
        curves = curves[: len(sizes)]
        placed = (
            splines.bases[index]
            if splines.bases
            else [
                uniform_levels(size)
                if place and splines.cross_levels
                else _placed(splines, size, position[filled], curve[filled])
                for place, (size, curve) in enumerate(zip(sizes, curves, strict=True))
            ]
        )
        bases, designs, priors = map(list, zip(*map(parts_of, placed), strict=True))
        for curve, log in enumerate(splines.log_stiffness[index] if splines.log_stiffness else []):
            if log is not None:
                priors[curve] = splines.local_prior(
                    roughness_of(bases[curve], splines.whitened), log
                )
        rows.append(Row(regression(scaled, index, n_regressors), bases, designs, priors))
        # Within a posterior deviation of each weight will do, to learn the stiffness from.
        pilots.append(fit_pilot(rows[-1], curves, splines.size if learning else TOLERANCE))
    if learning:
        rows, pilots = smoothed_locally(splines, rows, pilots)
    return RowDensity(axis, splines, scale, rows, pilots)


def _rough(bins: Cells, splines: Splines) -> Complex[np.ndarray, "bins p p"]:
    n_channels = bins.total.shape[-1]
    rough = local_average(bins, MIN_COUNT * n_channels)
    return rough if splines.cross_size else rough * np.eye(n_channels)


def _placed(
    splines: Splines, size: int, position: Float[np.ndarray, " n"], rough: Float[np.ndarray, " n"]
) -> SplineBasis:
    """The basis of one curve."""
    if splines.adaptive:
        return adaptive_basis(size, splines.degree, position, rough)
    return uniform_basis(size, splines.degree)


def _mean_root(
    spectrum: Complex[np.ndarray, "nf p p"], splines: Splines
) -> Complex[np.ndarray, "p p"]:
    """A root of the mean coherence matrix, at each channel's geometric mean level."""
    deviation = np.sqrt(diagonal(spectrum))
    coherence = np.mean(spectrum / (deviation[:, :, None] * deviation[:, None, :]), axis=0)
    if not splines.decorrelate:
        coherence = coherence * np.eye(len(coherence))
    return np.exp(np.log(deviation).mean(0))[:, None] * np.linalg.cholesky(coherence)
