"""Which of an evolving budget's links drift, and by how much."""

import numpy as np
from jaxtyping import Float

from lisanoise_psd.instrument.component import KINDS
from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.results.state import FitState

_TIMES, _DRAWS = 120, 400
_SURE = 4.5  # standard deviations, at any time


def drift_times(state: FitState, n: int = _TIMES) -> Float[np.ndarray, " nt"]:
    """In seconds: evenly spaced, and on either side of each step."""
    steps = np.array(state.posterior.steps)
    beside = np.concatenate([np.nextafter(steps, -np.inf), steps]).clip(*state.time_range)
    return np.union1d(np.linspace(*state.time_range, n), beside)


def drifting(state: FitState) -> dict[str, Float[np.ndarray, "draws nt"]]:
    """Draws of the power over its mean at `drift_times`, for each link or sum that does."""
    posterior = state.posterior
    if not (isinstance(posterior, BudgetPosterior) and posterior.drift):
        return {}
    draws, time = posterior.spaced(_DRAWS), drift_times(state)
    gains = posterior.link_gains(time, lambda values: values[draws])
    weights = posterior.weights[draws]
    # Over each kind's baseline. Where in frequency does not matter, as a link drifts as a whole.
    levels = posterior.amplitudes(np.array([posterior.axis.f_min]), time[:1].tolist(), weights)[0]
    levels, catalogue = levels[..., :-1], posterior.terms.catalogue
    groups = [*((name,) for name in catalogue.names), *catalogue.pairs]
    members = {" + ".join(group): np.isin(catalogue.names, group) for group in groups}
    members |= {kind: catalogue.members(kind) for kind in catalogue.kinds}
    found = {}
    for name, own in members.items():
        change = ((gains - 1) * levels) @ own
        if np.any(np.abs(change.mean(0)) > _SURE * change.std(0) + 1e-9):
            found[name] = 1 + change / (levels @ own)
    return found


def named_drifts(state: FitState) -> dict[str, Float[np.ndarray, "draws nt"]]:
    """The same, with a sum only where no smaller part of it is known to drift."""
    kept: dict[str, Float[np.ndarray, "draws nt"]] = {}
    for name, draws in drifting(state).items():
        if not any(part in name or part.startswith(name) for part in kept):
            kept[name] = draws
    return kept


def drift_findings(state: FitState) -> list[str]:
    """A sentence for each."""
    if not state.recipe.evolving:
        return []
    notes = []
    for name, draws in named_drifts(state).items():
        amplitude = np.sqrt(np.median(draws, 0))
        notes.append(
            f"{name} drifts, from {amplitude.min():.3g} to {amplitude.max():.3g} times its mean "
            "amplitude."
            + " The data cannot tell which of them does."
            * (" + " in name or name in KINDS)
        )
    return notes or ["No link is seen to drift."]
