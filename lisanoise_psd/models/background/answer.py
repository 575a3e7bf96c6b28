"""What a fit says of the background, and why that may not be trusted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import DAY
from lisanoise_psd.instrument.sensitivity import HUBBLE, MEGAPARSEC
from lisanoise_psd.models.background.evidence import LIMIT
from lisanoise_psd.models.background.foreground import GALAXY_FREEDOM, N_SPLINES
from lisanoise_psd.models.background.forms import SLOPES
from lisanoise_psd.models.background.joint_posterior import JointPosterior
from lisanoise_psd.models.model import Fitted
from lisanoise_psd.series.significance import FIRM, HINT, LEVEL, NOTABLE, STRICT
from lisanoise_psd.tdi.orbits import YEAR

DETECTION = 3.0  # the log Bayes factor above which one is claimed
_SEASON = YEAR / 4  # the Galaxy goes from its loudest to its quietest in that time
_WIDE = 1e-6  # an error over the prior's range; a year with known shapes gives 1e-4
_FAULTS = {
    "white": "The fit misses the data's power",
    "uncorrelated": "The fit misses the channels' correlation",
    "gaussian": "The data is not Gaussian",
    "stationary": "The noise changes in a way that the Galaxy does not explain",
}
_GROUPS = {"galaxy": "the Galaxy's shape", "swing": "the Galaxy's modulation"}


@dataclass(frozen=True)
class Answer:
    """Of one fit of the model "background"."""

    fit: Fitted

    @property
    def posterior(self) -> JointPosterior:
        """The fit's."""
        assert isinstance(self.fit.posterior, JointPosterior)
        return self.fit.posterior

    @property
    def omega(self) -> Float[np.ndarray, "draws amplitudes"]:
        """The draws of Ω at the pivot, or in each bin."""
        return self.posterior.curves[0]

    @property
    def slope(self) -> Float[np.ndarray, " draws"] | None:
        """Its draws, if it is free."""
        return self.posterior.curves[1][:, 0] if self.posterior.form.is_free else None

    @property
    def freedom(self) -> float:
        """That of the links' shapes."""
        return self.posterior.foreground.freedom

    @property
    def detected(self) -> bool:
        """Whether the evidence is strong, and nothing speaks against it."""
        return self.posterior.evidence.log_bayes_factor > DETECTION and not self.doubts

    @property
    def sentences(self) -> tuple[str, ...]:
        """The answer, the doubts, the cautions and the priors."""
        return self.sentence, *self.doubts, *self.cautions, self.priors

    @property
    def sentence(self) -> str:
        """The answer."""
        form, factor = self.posterior.form, self.posterior.evidence.log_bayes_factor
        lower, middle, upper, limit = np.quantile(self.omega, [0.05, 0.5, 0.95, LIMIT], 0)
        at, own = f"{1e3 * form.pivot:.3g} mHz", 0
        if isinstance(form.centres, tuple):  # the bin that says most
            own = int((lower / upper).argmax() if self.detected else limit.argmin())
            at = f"{1e3 * form.centres[own]:.3g} mHz, the best measured bin"
        rests = f"The log Bayes factor is {factor:.1f}, for a freedom of {self.freedom:g}."
        if self.detected:
            slope = (
                ""
                if self.slope is None
                else f", and the slope {self.slope.mean():.2f} ± {self.slope.std():.2f}"
            )
            return (
                f"A background {form.words} is detected: Ω({at}) is {middle[own]:.2e}, from "
                f"{lower[own]:.2e} to {upper[own]:.2e} at 90%{slope}. {rests}"
            )
        verb = "claimed" if factor > DETECTION else "detected"
        trust = " The doubts below apply to that limit too." * bool(self.doubts)
        return (
            f"No background {form.words} is {verb}: Ω({at}) < {limit[own]:.1e} at {LIMIT:.0%}. "
            f"{rests}{trust}"
        )

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """A sentence on each thing that rules out a detection."""
        fit, evidence, found = self.fit, self.posterior.evidence, []
        if any(value > self.posterior.form.highest for value, _ in evidence.estimates):
            return ("Ω lies above its prior's bound. Raise --highest (highest=).",)
        by_freedom = {row[0]: row[-1] for row in evidence.by_freedom}
        best = max(by_freedom, key=lambda freedom: by_freedom[freedom])
        gain = by_freedom[best] - by_freedom[self.freedom]
        if best > self.freedom and gain > -np.log(LEVEL):
            found.append(
                f"The data asks for more freedom in the links' shapes than {self.freedom:g}: its "
                f"log evidence is {gain:.0f} higher at {best:g}. "
                "Raise freedom, or declare the shapes in baseline."
            )
        if strained := {_GROUPS.get(name, "the links' spectra") for name in evidence.strained}:
            found.append(
                f"The data presses on the prior of {' and '.join(sorted(strained))}. "
                "Look at the budget first."
            )
        if any(value < -FIRM * error for value, error in evidence.estimates):
            found.append(
                "Ω presses on its lower bound of zero, as the rest of the model is too loud for "
                "the data. The limit is then too low: raise freedom."
            )
        if evidence.form_p_value < STRICT:
            found.append(
                f"The data asks for another form of background ({_chance(evidence.form_p_value)}). "
                "Look at the bins, and free the slope or give a template."
            )
        lines = len({line.region for line in fit.lines})
        foreign = sum(glitch.chances[-1] > 1 - LEVEL for glitch in fit.glitches)
        signs = [f"{lines} line(s)"] * bool(lines)
        signs += [f"{foreign} transient(s) from no link"] * bool(foreign)
        signs += ["more scatter in A and E than noise has"] * (evidence.p_value < STRICT)
        if signs:
            found.append(
                f"The data may still hold sources: it has {', and '.join(signs)}. What is left of "
                "them can pass for a background, so subtract them first."
            )
        found += [
            f"{_FAULTS[name]} ({_chance(check.p_value)}). Mend that first: see the fit's checks."
            for name, check in fit.checks.items()
            if check.p_value < STRICT
        ]
        if not fit.diagnostics.converged:
            found.append("The fit has not converged. Give more data, or less freedom.")
        return tuple(found)

    @property
    def cautions(self) -> tuple[str, ...]:
        """A sentence on each thing that this data or this prior cannot tell."""
        seen, form, found = self.fit.observation, self.posterior.form, []
        if self.posterior.n_channels < 3:
            found.append(
                "Without T, nothing measures the readouts apart from the sky, so the answer rests "
                "on the links' assumed shapes alone. Give all three channels if you can."
            )
        if (span := seen.n_spanned * seen.dt) < _SEASON:
            found.append(
                f"In {span / DAY:.3g} days the Galaxy's modulation hardly shows, so only its "
                "assumed shape tells it from a background. Give three months or more."
            )
        if np.any(np.quantile(self.omega, LIMIT, 0) > (1 - 2 * NOTABLE) * form.highest):
            found.append(
                f"Ω presses on its prior's bound of {form.highest:g}, which then sets the limit. "
                "Raise --highest (highest=)."
            )
        if min(error for _, error in self.posterior.evidence.estimates) < _WIDE * form.highest:
            found.append(
                "Ω's prior is over a million times wider than its error, and the Bayes factor pays "
                "for that. Lower --highest (highest=), or state Ω at a --frequency near its peak."
            )
        slope, is_seen = self.slope, self.posterior.evidence.log_bayes_factor > DETECTION
        if (
            is_seen
            and slope is not None
            and np.abs(slope.mean() - SLOPES).min() < HINT * slope.std()
        ):
            found.append("The slope presses on its prior's bound. Give a steeper one, or use bins.")
        return tuple(found)

    @property
    def priors(self) -> str:
        """What was assumed."""
        slope = " The slope is uniform from {:g} to {:g}.".format(*SLOPES) * (
            self.slope is not None
        )
        corners = "free" if self.posterior.foreground.is_open else "the baseline's"
        return (
            f"Priors: Ω is uniform from 0 to {self.posterior.form.highest:g}, with H₀ = "
            f"{HUBBLE * MEGAPARSEC / 1e3:.4g} km/s/Mpc.{slope} Each link's level is free, and its "
            f"knees and break are {corners}. The readouts' and the test masses' log power may each "
            f"depart from that shape ({N_SPLINES} B-splines, σ = {self.freedom:g}). So may the "
            f"Galaxy's (σ = {GALAXY_FREEDOM:g}), which has five parameters and a free modulation."
        )


def _chance(p_value: float) -> str:
    return f"p = {p_value:.1g}" if p_value else "p < 1e-300"
