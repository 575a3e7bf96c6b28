"""What the expansion says besides the draws: of other freedoms, of other forms, and of the fit."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import special

from lisanoise_psd.models.background.amplitudes import Amplitudes
from lisanoise_psd.models.background.expansion import Point, marginal_of
from lisanoise_psd.models.background.forms import SLOPES, Form, even_centres
from lisanoise_psd.series.significance import FIRM, MIN_COUNT

FREEDOMS = 0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0
LIMIT = 0.95  # the probability below the limits that are reported
N_BINS = 8
_DRAWS = 4000  # which place that limit to 2%

Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Evidence:
    """Plain data, which a saved fit holds."""

    log_bayes_factor: float
    estimates: Rows  # each amplitude and its error, were it allowed either sign
    by_freedom: Rows  # the freedom, the greatest limit, the log Bayes factor, the log evidence
    bins: Rows  # a centre in Hz, and Ω with its error
    errors: Rows  # a slope, and the error of Ω at the pivot for that power law
    p_value: float  # of the tiles' χ²
    form_p_value: float  # of what other forms would gain
    strained: tuple[str, ...]  # the groups of weights that lie far out in their priors


def evidence_of(point: Point, form: Form) -> Evidence:
    """Of a point at the mode."""
    frequency, marginal, rng = point.tiles.frequency, point.marginal, np.random.default_rng(0)
    own, rows = point.foreground.freedom, {}
    for freedom in sorted({*FREEDOMS, own}):
        other = marginal_of(point.quadratic, point.foreground.deviations(freedom))
        amplitudes = Amplitudes(other, form, frequency)
        points, factor = amplitudes.points(_DRAWS, rng)
        parts = [amplitudes.drawn(some).amplitudes for some in np.array_split(points, 16)]
        limit = float(np.quantile(np.concatenate(parts), LIMIT, 0).max())
        rows[freedom] = freedom, limit, factor, float(other.log_evidence + np.logaddexp(0, factor))

    def estimated(shapes: np.ndarray) -> np.ndarray:
        gradient, curvature = marginal.of(shapes)
        covariance = np.linalg.inv(curvature)
        return np.stack(
            [np.matvec(covariance, gradient), np.linalg.diagonal(covariance) ** 0.5], -1
        )

    centres = (
        form.centres
        if isinstance(form.centres, tuple)
        else even_centres(point.foreground.band, N_BINS)
    )
    shapes = Form(centres=centres).shapes(frequency, 0.0)
    held = point.tiles.count.sum(0) @ shapes > 0
    bins = np.column_stack([np.array(centres)[held], estimated(shapes[:, held])])
    slopes = np.linspace(*SLOPES, 25)
    errors = estimated(Form(slope=None, pivot=form.pivot).shapes(frequency, slopes))[:, 0, 1]
    return Evidence(
        log_bayes_factor=rows[own][2],
        estimates=_rows(estimated(point.shapes)),
        by_freedom=tuple(rows.values()),
        bins=_rows(bins),
        errors=_rows(np.column_stack([slopes, errors])),
        p_value=_p_value(point),
        form_p_value=_form_p_value(point, shapes[:, held]),
        strained=_strained(point),
    )


def _rows(values: np.ndarray) -> Rows:
    return tuple(map(tuple, values.tolist()))


def _p_value(point: Point) -> float:
    """Of A and E alone, which sources make scatter. Small tiles have heavier tails than χ²."""
    residual, count = point.standardised[0], point.tiles.count
    used = count > MIN_COUNT * residual.shape[-1]
    squares = residual[used][:, :2] ** 2
    # Neighbouring bins share a little of each window's kernel, so the variance is a tenth more.
    return (
        float(special.ndtr((1 - squares.mean()) / np.sqrt(2.2 / squares.size)))
        if used.any()
        else 1.0
    )


def _form_p_value(point: Point, bins: Float[np.ndarray, "nf bins"]) -> float:
    """By the gain in χ² from a tilt, or from the bins, beside the form's own shapes."""

    def gain(*shapes: Float[np.ndarray, "nf _"]) -> float:
        gradient, curvature = point.marginal.of(np.hstack(shapes))
        scale = np.diagonal(curvature) ** -0.5
        inverse = np.linalg.pinv(curvature * np.outer(scale, scale), 1e-10, hermitian=True)
        return float(gradient * scale @ inverse @ (gradient * scale))

    own = point.shapes
    if own.shape[1] > 1:
        return 1.0
    others = own * np.log(point.tiles.frequency)[:, None], bins
    chances = [special.chdtrc(o.shape[1], max(gain(own, o) - gain(own), 0)) for o in others]
    return float(min(1, len(others) * min(chances)))


def _strained(point: Point) -> tuple[str, ...]:
    free = point.deviations > 0
    far = np.abs(point.weights[free] / point.deviations[free]) > FIRM
    return tuple(dict.fromkeys(np.array(point.foreground.names)[free][far].tolist()))
