"""Add knots where the pilot fit misses the data, or uses all the freedom that it has."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from lisanoise_psd._amounts import PASSES
from lisanoise_psd.pspline.basis import SplineBasis
from lisanoise_psd.pspline.density import RowDensity
from lisanoise_psd.pspline.pilot import Row, fit_pilot
from lisanoise_psd.pspline.residual_runs import misfits, run_sums
from lisanoise_psd.pspline.roughness import roughness_of
from lisanoise_psd.pspline.stiffness import smoothed_locally
from lisanoise_psd.series.significance import HINT, log_gain
from lisanoise_psd.wishart.cells import Cells

_SPANS_PER_RUN = 3.3  # that a run which misfits asks for
_MAX_FREEDOM = 0.65  # of a bend, beyond which the data would set finer bends too
_MAX_ADDED = 120  # basis functions: four times the usual 40 in all, and learning costs their cube
_MIN_BINS = 1.5  # between knots


def refine(density: RowDensity, bins: Cells) -> RowDensity:
    """Bisect the spans that are too wide, for as long as that predicts the data better."""
    position, filled = density.axis.position(bins.frequency), bins.count > 0
    for _ in range(PASSES):
        basis = density.bases[0][0]
        span = np.searchsorted(basis.knots[1:-1], position, "right")
        # Each bin asks for the widest span that would do for it.
        once = np.diff(basis.knots)[span] * 0.99
        width = misfits(density.rows, density.pilots, position)[1] / _SPANS_PER_RUN
        asking = np.isfinite(width) | _saturated(density)[span]
        width = np.where(asking, np.minimum(width, once), np.inf)
        room = density.splines.size + _MAX_ADDED - basis.size
        knots = _bisected(basis.knots, position[filled], width[filled], room)
        if len(knots) == len(basis.knots):
            break
        trial = _on_basis(density, SplineBasis(knots, basis.degree), position)
        if trial.score < density.score + log_gain(HINT):
            break
        density = trial
    return density


def _bisected(
    knots: Float[np.ndarray, " knots"],
    position: Float[np.ndarray, " bins"],
    width: Float[np.ndarray, " bins"],
    room: int,
) -> Float[np.ndarray, " more"]:
    """Until no bin lies in a span wider than its `width`, or no `room` for more knots is left."""
    while True:
        span, widths = np.searchsorted(knots[1:-1], position, "right"), np.diff(knots)
        divisible = np.bincount(span, minlength=len(widths)) >= 2 * _MIN_BINS
        asked = divisible & (np.bincount(span, width < widths[span], len(widths)) > 0)
        # With both neighbours, since a spline spreads a misfit over them.
        asked = divisible & (np.convolve(asked, np.ones(3))[1:-1] > 0)
        room -= asked.sum()
        if not asked.any() or room < 0:
            return knots
        knots = np.sort(np.append(knots, (knots[:-1] + widths / 2)[asked]))


def _on_basis(
    density: RowDensity, finer: SplineBasis, position: Float[np.ndarray, " bins"]
) -> RowDensity:
    """With `finer` in place of the variances' basis, in every curve that shares that."""
    splines, coarse = density.splines, density.bases[0][0]
    design, rows = finer.evaluate(position), []
    old, new = (roughness_of(basis, splines.whitened) for basis in (coarse, finer))
    halved = np.interp(new.position, old.position, old.even) - new.even > 1
    for row, pilot in zip(density.rows, density.pilots, strict=True):
        bases, designs, priors = list(row.bases), list(row.designs), list(row.priors)
        for curve in (index for index, basis in enumerate(bases) if basis is coarse):
            bases[curve], designs[curve] = finer, design
            if (log := priors[curve].log_stiffness) is None:
                priors[curve] = splines.prior(finer)
            else:
                carried = np.interp(new.position, old.position, log - old.even) + new.even
                # New bends start soft: a stiff one feels too little of the data to learn from it.
                information = (pilot.fisher[curve] @ design**2)[1:-1]
                soft = np.log(np.maximum(information, 1.0) / new.strength)
                start = np.where(halved, np.minimum(carried, soft), carried)
                priors[curve] = splines.local_prior(new, start)
        rows.append(Row(row.data, bases, designs, priors))
    if splines.local:
        rows, pilots = smoothed_locally(splines, rows, density.pilots)
    else:
        pilots = [fit_pilot(row, p.curves) for row, p in zip(rows, density.pilots, strict=True)]
    return replace(density, rows=rows, pilots=pilots)


def _saturated(density: RowDensity) -> Bool[np.ndarray, " spans"]:
    """The spans in which the knots, and no longer the penalty, limit some curve."""
    basis = density.bases[0][0]
    freedom = [
        prior.freedom
        for row in density.rows
        for own, prior in zip(row.bases, row.priors, strict=True)
        if own is basis and prior.freedom is not None
    ]
    if not freedom:
        return np.zeros(len(basis.knots) - 1, bool)
    return run_sums(1 * (np.max(freedom, 0) > _MAX_FREEDOM), basis.degree - 1) > 0
