"""The paper's convergence diagnostics, from ArviZ's routines."""

import math
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Float

from lisanoise_psd.pspline.posterior import Posterior

_MAX_R_HAT = 1.01
_MIN_ESS = 400
_MIN_E_BFMI = 0.3
_MAX_ELBO_RISE = 4.0
_NEGLIGIBLE_SHARE = 1e-3  # of transitions that diverge or reach the depth limit


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """The worst value of each diagnostic, over all spline weights, all log φ and all chains.

    An approximate fit has no chains. Its diagnostics are NaN or 0, except for `elbo_rise`.
    """

    r_hat: float = math.nan  # rank-normalised
    ess_bulk: float = math.nan
    ess_tail: float = math.nan
    e_bfmi: float = math.nan
    divergences: int = 0
    tree_depth: int = 0  # the deepest tree
    saturated: int = 0  # transitions that reached the depth limit
    transitions: int = 0  # after warm-up, over all rows and chains
    elbo_rise: float | None = None  # of SVI, between its last two quarters, in standard errors

    @property
    def approximate(self) -> bool:
        """Whether the draws come from a variational guide, and not from the posterior."""
        return self.elbo_rise is not None

    @property
    def _mixed(self) -> bool:
        """Whether the criteria that more draws would mend are met."""
        return self.r_hat < _MAX_R_HAT and min(self.ess_bulk, self.ess_tail) > _MIN_ESS

    @property
    def problems(self) -> list[str]:
        """Each criterion that the fit misses, in words."""
        if self.elbo_rise is not None:
            return [] if self.elbo_rise < _MAX_ELBO_RISE else ["the ELBO is still rising"]
        negligible = _NEGLIGIBLE_SHARE * self.transitions
        criteria = [
            (self.r_hat < _MAX_R_HAT, f"R-hat {self.r_hat:.3f} is not below {_MAX_R_HAT}"),
            (self.ess_bulk > _MIN_ESS, f"bulk ESS {self.ess_bulk:.0f} is not above {_MIN_ESS}"),
            (self.ess_tail > _MIN_ESS, f"tail ESS {self.ess_tail:.0f} is not above {_MIN_ESS}"),
            (self.e_bfmi > _MIN_E_BFMI, f"E-BFMI {self.e_bfmi:.2f} is not above {_MIN_E_BFMI}"),
            (self.divergences <= negligible, f"{self.divergences} transitions diverged"),
            (self.saturated <= negligible, f"{self.saturated} trees reached the depth limit"),
        ]
        return [complaint for met, complaint in criteria if not met]

    @property
    def converged(self) -> bool:
        """Whether the fit meets all of the paper's criteria."""
        return not self.problems


def diagnose(posterior: Posterior, max_tree_depth: int) -> Diagnostics:
    """Summarise the chains of every row."""
    parameters = np.concatenate(
        [np.moveaxis(weights, -1, 0) for row in posterior.rows for weights in row.weights]
        + [np.array(row.log_phi) for row in posterior.rows]
    )
    stats = {
        name: np.array([row.stats[name] for row in posterior.rows])
        for name in ("energy", "diverging", "n_steps")
    }
    depth = np.floor(np.log2(stats["n_steps"])).astype(int) + 1
    # A chain that never moved gives NaN, which misses every criterion.
    with np.errstate(divide="ignore", invalid="ignore"):
        return Diagnostics(
            r_hat=float(np.max(array_stats.rhat(parameters, method="rank"))),
            ess_bulk=float(np.min(array_stats.ess(parameters, method="bulk"))),
            ess_tail=float(np.min(array_stats.ess(parameters, method="tail", prob=(0.05, 0.95)))),
            e_bfmi=float(min(np.min(array_stats.bfmi(energy)) for energy in stats["energy"])),
            divergences=int(stats["diverging"].sum()),
            tree_depth=int(depth.max()),
            saturated=int(np.sum(depth >= max_tree_depth)),
            transitions=depth.size,
        )


def diagnose_variational(losses: list[Float[np.ndarray, " steps"]]) -> Diagnostics:
    """Say whether every row's ELBO has levelled off."""
    *_, before, last = np.array_split(np.array(losses), 4, axis=1)
    error = np.sqrt(before.var(1) / before.shape[1] + last.var(1) / last.shape[1])
    return Diagnostics(elbo_rise=float(np.max((before.mean(1) - last.mean(1)) / error)))
