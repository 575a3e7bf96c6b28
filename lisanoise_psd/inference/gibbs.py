"""One draw at a time, for data that changes between draws, as in a Gibbs sampler.

The state is the spline weights and log φ. At each step the round coordinates are centred on the
new data, and the state is carried into them exactly. Two moves follow, each of which leaves the
posterior invariant: an independence Metropolis jump, which brings back a state that the new data
has left far behind, and NUTS.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy import special

from lisanoise_psd.inference.diagnostics import Diagnostics, diagnose_pilots
from lisanoise_psd.inference.forking import check_jax_is_usable
from lisanoise_psd.inference.laplace import laplace_draws
from lisanoise_psd.inference.settings import Sampler
from lisanoise_psd.pspline.coordinates import pack
from lisanoise_psd.pspline.density import Model, build_model, typical_root
from lisanoise_psd.pspline.pilot import Pilot, Row, recentre
from lisanoise_psd.pspline.posterior import Posterior, RowDraws
from lisanoise_psd.pspline.regression import regression
from lisanoise_psd.wishart.bins import WishartBins, whiten

_STEP_SIZE = 0.6  # where no NUTS run has tuned one
_CAUCHY_SHARE = 1e-3  # of the jump's proposals; the rest come from the unit normal
_MAX_RESCALING = 10.0  # in amplitude, beyond which the prior on the old scale would bias the curves

Point = Float[np.ndarray, " dimension"]


@dataclass(frozen=True)
class Chain:
    """The model from which each step finds its coordinates, and draws whose last is the state."""

    model: Model
    posterior: Posterior
    n_rebuilt: int = 0  # steps whose data was too far from the model's


def advance(
    chain: Chain, bins: WishartBins, sampler: Sampler, rng: np.random.Generator
) -> tuple[Chain, Diagnostics]:
    """Take the chain one draw further, under the posterior for `bins`."""
    model = _recentred(chain.model, bins)
    if model is None:
        model, n_rebuilt = _rebuilt(chain.model, bins), chain.n_rebuilt + 1
        # The last step's data is correlated with the state, so coordinates that always came from
        # it would bias the chain. They adapt ever more rarely: at the 1st, 2nd, 4th... rebuilding.
        chain = Chain(
            model if n_rebuilt.bit_count() == 1 else chain.model, chain.posterior, n_rebuilt
        )
    if sampler.engine == "laplace":
        rows = [laplace_draws(pilot, (1, 1), rng) for pilot in model.pilots]
        diagnostics = diagnose_pilots(model.pilots)
    else:
        check_jax_is_usable()
        each_row = zip(model.rows, model.pilots, chain.posterior.rows, strict=True)
        rows = [_step(row, pilot, draws, sampler, rng) for row, pilot, draws in each_row]
        divergences = int(sum(row.stats["diverging"].sum() for row in rows))
        diagnostics = Diagnostics(method="step", divergences=divergences, transitions=len(rows))
    posterior = Posterior(model.axis, model.scale, model.bases, rows)
    return replace(chain, posterior=posterior), diagnostics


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


def _rebuilt(model: Model, bins: WishartBins) -> Model:
    """New pilots. The scale stays if it can, as the weights and their prior refer to it."""
    ratio = np.linalg.svdvals(np.linalg.solve(model.scale, typical_root(bins, model.splines)))
    kept = np.abs(np.log(ratio)).max() < np.log(_MAX_RESCALING)
    return build_model(bins, model.axis, model.splines, model.scale if kept else None)


def _step(
    row: Row, pilot: Pilot, before: RowDraws, sampler: Sampler, rng: np.random.Generator
) -> RowDraws:
    from lisanoise_psd.inference import nuts  # the Laplace engine never loads JAX
    from lisanoise_psd.pspline import potential

    density = potential.target_of(row, pilot)
    point = jump(partial(potential.potential, density), _last_point(pilot, before), rng)
    tuned = before.stats.get("step_size")
    step_size = _STEP_SIZE if tuned is None else float(np.min(tuned))
    return nuts.step(density, point, step_size, sampler, rng)


def jump(potential: Callable[[Point], float], point: Point, rng: np.random.Generator) -> Point:
    """An independence Metropolis move, proposed from a mixture of the unit normal and a Cauchy.

    The Cauchy's tails are heavier than the posterior's, so a distant state is always left.
    """
    proposal = rng.standard_normal(len(point))
    if rng.random() < _CAUCHY_SHARE:
        proposal /= abs(rng.standard_normal())
    with np.errstate(all="ignore"):
        energies = np.array([potential(x) + _log_proposal(x) for x in (point, proposal)])
        old, new = np.where(np.isfinite(energies), energies, np.inf)
        return proposal if rng.exponential() > new - old else point


def _log_proposal(point: Point) -> float:
    square, half = point @ point, len(point) / 2
    normal = -square / 2 - half * np.log(2 * np.pi)
    cauchy = special.gammaln(half + 0.5) - (half + 0.5) * np.log(np.pi * (1 + square))
    return float(np.logaddexp(np.log1p(-_CAUCHY_SHARE) + normal, np.log(_CAUCHY_SHARE) + cauchy))


def _last_point(pilot: Pilot, draws: RowDraws) -> Point:
    each_curve = zip(pilot.coordinates, draws.weights, draws.log_phi, strict=True)
    return np.concatenate([pack(c, w[-1, -1], log_phi[-1, -1]) for c, w, log_phi in each_curve])
