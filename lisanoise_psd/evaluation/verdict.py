"""Which hypothesis the data needs, from the data alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool

from lisanoise_psd._amounts import DAY
from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.evaluation.leave_one_out import LeftOut, leave_one_out
from lisanoise_psd.results.change_table import change_sentence, change_table
from lisanoise_psd.results.check_outcome import where
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.significance import FIRM, HINT, STRICT

if TYPE_CHECKING:
    import pandas as pd

_NEGLIGIBLE = 4.0  # a difference below which its standard error cannot be trusted
# A coherence c in N periodograms gains about N c², which must reach this to be clear.
_NEEDED_GAIN = 35.0
_LOOSE_COHERENCE = 0.05
_FEW_BINS = 0.01  # the share of unreliable bins that goes without saying, if nothing rests on them
_FAULTS = {
    "white": "the residuals are not white",
    "uncorrelated": "the whitened channels are still correlated",
    "gaussian": "the residuals are not Gaussian",
    "stationary": "the noise changes with time",
}
_REMEDIES = {
    "white": "Look there for a line or a filled null, or narrow the band.",
    "uncorrelated": "Check the arms, or raise n_basis.",
    "gaussian": "Look there for glitches, and give them as gaps.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Verdict:
    """The recommendation, and the predictive scores behind it."""

    hypothesis: str  # the simplest that is not clearly worse than the best
    status: str  # "clear", "too short" or "no fit"
    sentence: str
    advice: tuple[str, ...]  # for each check that the recommended fit fails, and on doubtful scores
    # By hypothesis: `difference` from the best, its `standard_error`, and the largest `pareto_k`.
    scores: "pd.DataFrame"
    change: str = ""  # whether the noise changes with time, where, and what to do about it
    changes: "pd.DataFrame"  # as `Fit.changes`

    def __str__(self) -> str:
        return " ".join(filter(None, [self.sentence, self.change, *self.advice]))


def verdict_of(fits: Mapping[str, FitState]) -> Verdict | None:
    """None unless the fits are of different hypotheses on the same Fourier coefficients."""
    if not _comparable(list(fits.values())):
        return None
    import pandas as pd  # slow to load, and a single fit has no verdict

    ranked = {
        fit.hypothesis: fit for fit in sorted(fits.values(), key=lambda fit: fit.model.complexity)
    }
    with serial_blas():
        left_out = {name: _predictive(fit) for name, fit in ranked.items()}
    pointwise = pd.DataFrame({name: each.density for name, each in left_out.items()})
    pareto_k = np.array([each.pareto_k for each in left_out.values()])
    scores = relative_scores(pointwise).assign(pareto_k=pareto_k.max(1))
    best, chosen = scores.difference.idxmax(), _choice(scores, ranked)
    fit = ranked[chosen]
    # A failed estimate flatters, so it does not matter in one that is far behind even so.
    hopeless = [
        bool(f.model.shortfall) and clearly_behind(scores, n, FIRM) for n, f in ranked.items()
    ]
    limit = np.array([each.limit for each in left_out.values()])
    trusted = np.all((pareto_k <= limit)[~np.array(hopeless)], axis=0)
    shaky = trusted.mean() <= 0.5 or _choice(relative_scores(pointwise[trusted]), ranked) != chosen
    count = sum(segment.bins.count.sum() for segment in fit.segments)
    detectable = np.sqrt(_NEEDED_GAIN * len(fit.spans) ** 0.5 / count)
    fullest = list(ranked)[-1]
    if _faults(fit):
        faults = " and ".join(_FAULTS[name] for name in _faults(fit))
        status, sentence = "no fit", f"No hypothesis fits: even under {chosen}, {faults}."
    elif shaky:
        status = "too short"
        sentence = f"The scores cannot tell: they favour {chosen}, but rest on unreliable bins."
    elif clearly_behind(scores, chosen, 1.0) and not _borrows(ranked[best]):
        status = "too short"
        sentence = (
            f"The data is too short to tell {chosen} from {best}: {chosen} will do for it, "
            f"though {best} predicts it a little better."
        )
    elif chosen != fullest and detectable > _LOOSE_COHERENCE:
        status = "too short"
        sentence = (
            f"The data is too short to tell: {chosen} will do for it, but a coherence of "
            f"{detectable:.0%} that {chosen} lacks would go unseen."
        )
    else:
        meaning = fit.model.meaning.format(fit.channels.orthogonal.listed)
        status, sentence = "clear", f"Use {chosen}: {meaning}."
        rejected = (each.model.shortfall for each in ranked.values() if each is not fit)
        sentence = " ".join(filter(None, [sentence, *rejected]))
    advice = advice_for(fit)
    advice += tuple(
        s for each in ranked.values() if each is not fit for s in each.model.suspects(each)
    )
    advice += tuple(each.model.borrowed(each) for each in ranked.values() if _borrows(each))
    if shaky or np.mean(~trusted) > _FEW_BINS:
        advice += (_doubt(trusted, limit.min()),)
    return Verdict(
        hypothesis=chosen,
        status=status,
        sentence=sentence,
        advice=advice,
        scores=scores,
        change=change_sentence(fit),
        changes=change_table(fit),
    )


def advice_for(fit: FitState) -> tuple[str, ...]:
    """A line for each check that fails, with what to do about it."""
    lines = []
    for name, check in fit.checks.items():
        if not check.passed:
            remedy = _REMEDIES.get(name) or _for_a_change(fit)
            fault = _FAULTS[name].capitalize()
            lines.append(f"{fault} (p = {check.p_value:.1g}; {where(check)}). {remedy}")
    if not fit.diagnostics.converged:
        lines.append(f"{fit.hypothesis} has not converged, so its score is uncertain.")
    return (*lines, *fit.model.suspects(fit))


def relative_scores(pointwise: "pd.DataFrame") -> "pd.DataFrame":
    """From a column of densities for each hypothesis, with a row for each bin."""
    import pandas as pd

    differences = pointwise.sub(pointwise[pointwise.sum().idxmax()], axis=0)
    error = differences.std() * len(differences) ** 0.5
    scores = pd.DataFrame({"difference": differences.sum(), "standard_error": error})
    return scores.rename_axis("hypothesis")


def clearly_behind(scores: "pd.DataFrame", name: str, errors: float) -> bool:
    """Say whether it trails the best by more than so many standard errors."""
    return bool(-scores.difference[name] > max(errors * scores.standard_error[name], _NEGLIGIBLE))


def _choice(scores: "pd.DataFrame", ranked: Mapping[str, FitState]) -> str:
    """The simplest of those that are not clearly worse, and one without faults if there is any."""
    contenders = [name for name in ranked if not clearly_behind(scores, name, HINT)]
    if any(map(_borrows, ranked.values())):  # the best of the others is then the one to beat
        others = scores.loc[[name for name, fit in ranked.items() if not _borrows(fit)]]
        others = others.assign(difference=others.difference - others.difference.max())
        contenders = [name for name in others.index if not clearly_behind(others, name, HINT)]
    return min(contenders, key=lambda name: bool(_faults(ranked[name])))


def _borrows(fit: FitState) -> bool:
    """Whether its model predicts the data only with noise that it does not explain."""
    return bool(fit.model.borrowed(fit))


def _doubt(trusted: Bool[np.ndarray, " bins"], limit: float) -> str:
    return (
        f"Pareto k is above {limit:.2g} in {np.sum(~trusted)} of {len(trusted)} bins, whose "
        "scores are therefore unreliable. Raise n_bins or draws, or lower n_basis."
    )


def _for_a_change(fit: FitState) -> str:
    """The segments are a few, or half as long as the present ones."""
    if fit.recipe.evolving:
        return "Give a sudden change as --steps, a burst as a gap, or a shorter --block-duration."
    start, stop = fit.spans[0]
    days = min(max(round((stop - start) / DAY / (4 if len(fit.spans) == 1 else 2)), 1), 14)
    return f"Fit it with --evolving, or in segments with --every {days}d."


def _faults(fit: FitState) -> list[str]:
    return [name for name, check in fit.checks.items() if check.p_value < STRICT]


def _comparable(fits: list[FitState]) -> bool:
    def identity(fit: FitState) -> object:
        seen, segments = fit.observation, fit.segments
        return (
            seen.sha256,
            seen.dt,
            fit.recipe.eta,
            [s.bins.count.round(6).tolist() for s in segments],
        )

    return (
        len({fit.hypothesis for fit in fits}) == len(fits) > 1
        and all(fit.bins.log_jacobian is not None for fit in fits)
        and all(fit.observation.sha256 and identity(fit) == identity(fits[0]) for fit in fits)
    )


def _predictive(fit: FitState) -> LeftOut:
    """The density of the coefficients before whitening, so that hypotheses compare."""
    eta, parts = fit.recipe.eta, []
    for segment in fit.segments:
        bins = segment.bins.scaled(eta)
        assert bins.log_jacobian is not None
        found = leave_one_out(segment.posterior.steady, bins)
        found = found._replace(density=found.density - bins.log_jacobian)
        parts.append(np.array(found)[:, segment.bins.count > 0])
    return LeftOut(*np.hstack(parts))
