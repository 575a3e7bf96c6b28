"""The posterior of the background's amplitudes and slope, as a map from the unit normal.

Each amplitude is drawn in turn from its normal given those before, cut to the prior's range. The
share of that normal which the range holds is then the draw's weight (Geweke, Hajivassiliou, Keane).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from lisanoise_psd.models.background.expansion import Marginal
from lisanoise_psd.models.background.forms import SLOPES, Form
from lisanoise_psd.series.matrices import AnyArray

_SLOPES = np.linspace(*SLOPES, 601)
_WIDENED = 1.5  # the slope's proposal over its posterior, whose tails are not normal
_PROPOSALS = 2**13  # whose mean weight gives the evidence to about 1%
_FARTHEST = 35.0  # deviations from a bound, beyond which the normal's tail underflows


class Drawn(NamedTuple):
    """Some draws."""

    amplitudes: Float[AnyArray, "*n m"]
    slope: Float[AnyArray, "*n"]
    omega: Float[AnyArray, "*n nf"]
    log_weight: Float[AnyArray, "*n"]  # its exponential's mean is the Bayes factor


class Proposal(NamedTuple):
    """Arrays alone. A shape is `shapes · exp(slope · tilt)`."""

    marginal: Marginal
    shapes: Float[AnyArray, "nf m"]
    tilt: Float[AnyArray, " nf"]  # zero, unless the slope is free
    slope: Float[AnyArray, " 2"]  # the mean and the deviation of its proposal
    highest: Float[AnyArray, ""]

    def drawn(self, points: Float[AnyArray, "*n dimension"]) -> Drawn:
        """The first coordinate gives the slope, and each of the others an amplitude."""
        xp, (centre, width) = points.__array_namespace__(), self.slope
        low, high = ((end - centre) / width for end in SLOPES)
        offset, mass = _cut_normal(low, high, points[..., 0])
        slope = xp.clip(centre + width * offset, *SLOPES)
        weight = (
            mass + offset**2 / 2 + xp.log(width * np.sqrt(2 * np.pi) / np.ptp(SLOPES))
        ) * xp.any(self.tilt != 0)
        shapes = self.shapes * xp.exp(slope[..., None] * self.tilt)[..., None]
        gradient, curvature = self.marginal.of(shapes * self.highest)
        covariance = xp.linalg.inv(curvature)
        mean, root = (covariance @ gradient[..., None])[..., 0], xp.linalg.cholesky(covariance)
        weight += (mean * gradient).sum(-1) / 2
        for index in range(mean.shape[-1]):
            own, deviation = mean[..., index], root[..., index, index]
            offset, mass = _cut_normal(
                -own / deviation, (1 - own) / deviation, points[..., index + 1]
            )
            mean = mean + root[..., index] * offset[..., None]
            weight += mass + xp.log(deviation * np.sqrt(2 * np.pi))
        amplitudes = self.highest * xp.clip(mean, 0, 1)
        return Drawn(amplitudes, slope, (shapes @ amplitudes[..., None])[..., 0], weight)


@dataclass(frozen=True)
class Amplitudes:
    """Of one form, under one prior on the foreground."""

    marginal: Marginal
    form: Form
    frequency: Float[np.ndarray, " nf"]

    @cached_property
    def proposal(self) -> Proposal:
        """One that is close to the posterior."""
        form, tilt = self.form, np.log(self.frequency / self.form.pivot) * self.form.is_free
        centre, width = 0.0, 1.0
        if form.is_free:
            gradient, curvature = self.marginal.of(form.shapes(self.frequency, _SLOPES))
            error = curvature[:, 0, 0] ** -0.5
            z = gradient[:, 0] * error
            mass = _cut_normal(-z, form.highest / error - z, 0 * z)[1]
            chance = special.softmax(z**2 / 2 + np.log(error) + mass)
            centre = chance @ _SLOPES
            width = _WIDENED * np.sqrt(chance @ (_SLOPES - centre) ** 2 + np.diff(_SLOPES)[0] ** 2)
        shapes, slope = np.array(form.shapes(self.frequency, 0.0)), np.array([centre, width])
        return Proposal(self.marginal, shapes, tilt, slope, np.array(form.highest))

    @property
    def dimension(self) -> int:
        """That of a point."""
        return 1 + self.proposal.shapes.shape[1]

    def points(
        self, size: int, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "size dimension"], float]:
        """Return points whose draws follow the posterior, and the log of the Bayes factor."""
        if self.dimension == 2 and not self.form.is_free:  # the proposal is then exact
            weight = self.proposal.drawn(np.zeros(2)).log_weight
            return rng.standard_normal((size, 2)), float(weight)
        points = rng.standard_normal((max(_PROPOSALS, 4 * size), self.dimension))
        weights = np.concatenate([self.drawn(own).log_weight for own in np.array_split(points, 32)])
        chosen = rng.choice(points, size, p=special.softmax(weights))
        return chosen, float(special.logsumexp(weights) - np.log(len(weights)))

    def drawn(self, points: Float[np.ndarray, "n dimension"]) -> Drawn:
        """Return their draws."""
        return self.proposal.drawn(points)


def _cut_normal(low: Any, high: Any, point: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Map a unit normal `point` to one between two bounds, and give the log of the share there."""
    xp = point.__array_namespace__()
    if xp is np:
        functions: Any = special
    else:
        from jax.scipy import special as functions
    side = xp.where(low + high < 0, -1.0, 1.0)  # so that the tail is one that keeps its digits
    near, far = xp.minimum(side * low, side * high), xp.maximum(side * low, side * high)
    logs = functions.log_ndtr(-near), functions.log_ndtr(-xp.minimum(far, xp.abs(near) + _FARTHEST))
    beyond = xp.maximum(near - _FARTHEST, 0)
    tails = (functions.ndtr(beyond - each) for each in (near, far))
    mixed = sum(
        tail * functions.ndtr(sign * side * point)
        for tail, sign in zip(tails, (-1, 1), strict=True)
    )
    offset = beyond - functions.ndtri(xp.clip(mixed, 1e-300, 1 - 1e-16))
    return side * offset, logs[0] + xp.log1p(-xp.exp(logs[1] - logs[0]))
