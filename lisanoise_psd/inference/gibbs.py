"""One draw at a time, for data that changes between draws, as in a Gibbs sampler.

The state is the spline weights and log φ. At each step the round coordinates are centred on the
new data, and the state is carried into them exactly. Two moves follow, each of which leaves the
posterior invariant: an independence Metropolis jump, which brings back a state that the new data
has left far behind, and NUTS.
"""

from dataclasses import dataclass, replace

import numpy as np

from lisanoise_psd.inference.diagnostics import Diagnostics
from lisanoise_psd.inference.engines import ENGINES
from lisanoise_psd.inference.interface import Density
from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.inference.settings import Sampler
from lisanoise_psd.wishart.cells import Cells


@dataclass(frozen=True)
class Chain:
    """The density from which each step finds its coordinates, and draws whose last is the state."""

    density: Density
    posterior: Posterior
    n_rebuilt: int = 0  # steps whose data was too far from the density's
    steadied: Cells | None = None  # of the last step


def advance(
    chain: Chain, bins: Cells, sampler: Sampler, rng: np.random.Generator
) -> tuple[Chain, Diagnostics]:
    """Take the chain one draw further, under the posterior for `bins`."""
    density = chain.density.recentred(bins)
    if density is None:
        # The last step's data is correlated with the state, so coordinates or a prior that always
        # came from it would bias the chain. They adapt ever more rarely: at the 1st, 2nd, 4th...
        # rebuilding.
        n_rebuilt = chain.n_rebuilt + 1
        adapt = n_rebuilt.bit_count() == 1
        density = chain.density.rebuilt(bins, adapt=adapt)
        chain = Chain(density if adapt else chain.density, chain.posterior, n_rebuilt)
    engine = ENGINES[sampler.engine]
    # A density that has learned new terms may have factors that had no draws.
    factors = density.factors
    before = [*chain.posterior.factors, *[Draws([], [], {})] * len(factors)][: len(factors)]
    draws, diagnostics = engine.step(factors, before, sampler, rng)
    return replace(
        chain, posterior=density.posterior(draws), steadied=density.steadied
    ), diagnostics
