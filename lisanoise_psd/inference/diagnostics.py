"""The paper's convergence diagnostics."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from lisanoise_psd.inference.chain_statistics import chain_statistics
from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.inference.settings import DRAW_SCHEDULE
from lisanoise_psd.series.significance import FIRM

_MAX_R_HAT = 1.01
_MIN_ESS = 400
_MIN_E_BFMI = 0.3
# Chains are first looked at after so many draws each. With fewer effective ones than `_STALLED_ESS`
# then, even the longest run would give only half of those needed.
FIRST_LOOK = 200
_STALLED_ESS = _MIN_ESS / 2 * FIRST_LOOK / DRAW_SCHEDULE[-1]
_NEGLIGIBLE_SHARE = 1e-3  # of transitions that diverge or reach the depth limit


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """The worst value of each diagnostic, over all spline weights, all log φ and all chains.

    An approximate fit has no chains, and a single Gibbs step too little of one. Their diagnostics
    are NaN or 0, except for SVI's `elbo_rise`, Laplace's `saturated` and a step's `divergences`.
    """

    method: str = "nuts"  # or "svi", "laplace" or "step"
    r_hat: float = math.nan  # rank-normalised
    ess_bulk: float = math.nan
    ess_tail: float = math.nan
    e_bfmi: float = math.nan
    divergences: int = 0
    tree_depth: int = 0  # the deepest tree
    saturated: int = 0  # transitions that reached the depth limit, or Laplace's unfinished pilots
    transitions: int = 0  # after warm-up, over all rows and chains
    elbo_rise: float | None = None  # of SVI, between its last two quarters, in standard errors

    @property
    def approximate(self) -> bool:
        """Whether the draws come from an approximation, and not from the posterior itself."""
        return self.method in ("svi", "laplace")

    @property
    def _mixed(self) -> bool:
        """Whether the criteria that more draws would mend are met."""
        return self.r_hat < _MAX_R_HAT and min(self.ess_bulk, self.ess_tail) > _MIN_ESS

    @property
    def stalled(self) -> bool:
        """Whether the chains move so little that more draws would not help."""
        still = math.isnan(self.r_hat) or self.ess_bulk < _STALLED_ESS
        return self.method == "nuts" and self.transitions >= FIRST_LOOK and still

    @property
    def problems(self) -> list[str]:
        """Each criterion that the fit misses, in words."""
        if self.elbo_rise is not None:
            return [] if self.elbo_rise < FIRM else ["the ELBO is still rising"]
        if self.method == "laplace":
            unfinished = f"the pilot fit of {self.saturated} row(s) was still moving"
            return [unfinished] if self.saturated else []
        if self.method != "nuts":
            return [f"{self.divergences} transitions diverged"] if self.divergences else []
        negligible = _NEGLIGIBLE_SHARE * self.transitions
        criteria = [
            (not self.stalled, "the chains can hardly move"),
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


def diagnose(factors: Sequence[Draws], max_tree_depth: int) -> Diagnostics:
    """Summarise the chains of every factor."""
    parameters = np.concatenate(
        [np.moveaxis(weights, -1, 0) for each in factors for weights in each.weights]
        + [log_phi[None] for each in factors for log_phi in each.log_phi]
    )
    stats = {
        name: np.array([each.stats[name] for each in factors])
        for name in ("energy", "diverging", "n_steps")
    }
    depth = np.floor(np.log2(stats["n_steps"])).astype(int) + 1
    # A chain that never moved gives NaN, which misses every criterion.
    r_hat, ess_bulk, ess_tail = chain_statistics(parameters)
    energy = stats["energy"]
    with np.errstate(divide="ignore", invalid="ignore"):
        jumps = np.sum(np.diff(energy) ** 2, axis=-1)
        e_bfmi = jumps / np.sum((energy - energy.mean(-1, keepdims=True)) ** 2, axis=-1)
    return Diagnostics(
        r_hat=float(r_hat.max()),
        ess_bulk=float(ess_bulk.min()),
        ess_tail=float(ess_tail.min()),
        e_bfmi=float(e_bfmi.min()),
        divergences=int(stats["diverging"].sum()),
        tree_depth=int(depth.max()),
        saturated=int(np.sum(depth >= max_tree_depth)),
        transitions=depth.size,
    )


def diagnose_variational(losses: list[Float[np.ndarray, " steps"]]) -> Diagnostics:
    """Say whether every row's ELBO has levelled off."""
    *_, before, last = np.array_split(np.array(losses), 4, axis=1)
    error = np.sqrt(before.var(1) / before.shape[1] + last.var(1) / last.shape[1])
    rise = float(np.max((before.mean(1) - last.mean(1)) / error))
    return Diagnostics(method="svi", elbo_rise=rise)


def worst_of(parts: Sequence[Diagnostics]) -> Diagnostics:
    """The diagnostics of several fits by one method, taken together."""
    rules: dict[Callable[[list[float]], np.generic], tuple[str, ...]] = {
        np.max: ("r_hat", "tree_depth", "elbo_rise"),
        np.min: ("ess_bulk", "ess_tail", "e_bfmi"),
        np.sum: ("divergences", "saturated", "transitions"),
    }
    combined = {
        name: rule([getattr(part, name) for part in parts]).item()
        for rule, names in rules.items()
        for name in names
        if getattr(parts[0], name) is not None
    }
    return replace(parts[0], **combined)
