"""One draw at a time, for data that changes between draws, as in a Gibbs sampler.

The state is the spline weights and log φ. At each step the round coordinates are centred on the
new data, the state is carried into them exactly, and NUTS moves it.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from lisanoise_psd.pspline.bins import WishartBins, whiten
from lisanoise_psd.pspline.coordinates import pack
from lisanoise_psd.pspline.diagnostics import Diagnostics, diagnose_pilots
from lisanoise_psd.pspline.laplace import laplace_draws
from lisanoise_psd.pspline.likelihood import regression
from lisanoise_psd.pspline.model import Model, build_model
from lisanoise_psd.pspline.pilot import Pilot, Row, recentre
from lisanoise_psd.pspline.posterior import Posterior, RowDraws
from lisanoise_psd.pspline.settings import Sampler

_FAR = 9.0  # mean square of a state in round coordinates, beyond which the chain starts afresh
_STEP_SIZE = 0.6  # where no NUTS run has tuned one


@dataclass(frozen=True)
class Chain:
    """A model of recent data, and the draws whose last one is the state."""

    model: Model
    posterior: Posterior


def advance(
    chain: Chain, bins: WishartBins, sampler: Sampler, rng: np.random.Generator
) -> tuple[Chain, Diagnostics]:
    """Take the chain one draw further, under the posterior for `bins`."""
    model = _recentred(chain.model, bins) or build_model(
        bins, chain.model.axis, chain.model.splines
    )
    if sampler.engine == "laplace":
        rows = [laplace_draws(pilot, (1, 1), rng) for pilot in model.pilots]
        diagnostics = diagnose_pilots(model.pilots)
    else:
        # Weights mean something else on another scale.
        carried = np.allclose(model.scale, chain.posterior.scale, rtol=1e-9, atol=0)
        rows = [
            _step(row, pilot, draws, carried, sampler, rng)
            for row, pilot, draws in zip(
                model.rows, model.pilots, chain.posterior.rows, strict=True
            )
        ]
        divergences = int(sum(row.stats["diverging"].sum() for row in rows))
        diagnostics = Diagnostics(method="step", divergences=divergences, transitions=len(rows))
    posterior = Posterior(model.axis, model.scale, model.bases, rows)
    return Chain(model, posterior), diagnostics


def _recentred(model: Model, bins: WishartBins) -> Model | None:
    """The model with other data, or None if that is too different for its coordinates."""
    scaled = whiten(bins, model.scale)
    rows, pilots = [], []
    for index, (row, pilot) in enumerate(zip(model.rows, model.pilots, strict=True)):
        rows.append(replace(row, data=regression(scaled, index, len(row.data.cross) // 2)))
        moved = recentre(rows[-1], pilot)
        if moved is None:
            return None
        pilots.append(moved)
    return replace(model, rows=rows, pilots=pilots)


def _step(
    row: Row,
    pilot: Pilot,
    before: RowDraws,
    carried: bool,
    sampler: Sampler,
    rng: np.random.Generator,
) -> RowDraws:
    from lisanoise_psd.pspline import nuts, target  # the Laplace engine never loads JAX

    point = _last_point(pilot, before)
    if not carried or np.mean(point**2) > _FAR:
        point = rng.standard_normal(len(point))
    tuned = before.stats.get("step_size")
    step_size = _STEP_SIZE if tuned is None else float(np.min(tuned))
    return nuts.step(target.target_of(row, pilot), point, step_size, sampler, rng)


def _last_point(pilot: Pilot, draws: RowDraws) -> Float[np.ndarray, " dimension"]:
    each_curve = zip(pilot.coordinates, draws.weights, draws.log_phi, strict=True)
    return np.concatenate([pack(c, w[-1, -1], log_phi[-1, -1]) for c, w, log_phi in each_curve])
