"""What no TDI data can tell: a break in the test masses from a backlink.

Write O_ij and T_ij for the matrices of a white displacement in a readout and in a test mass. A
break f_b gives test mass ij the displacement `β t_ij`, with `β = (8 mHz / f_b)⁴` and t_ij in
proportion to its power. A backlink b_i adds `b_i [(O_ij + O_ji) / 2 − T_ij / 4]` for each MOSA of
spacecraft i. As `T_ij − T_ik = 2 (O_ij + O_ji − O_ik − O_ki)` at every frequency, the data measures
only the readouts' weights and

    w_i = β t̄_i − b_i / 4,

where t̄_i is the mean over the spacecraft's two test masses. The fit is of w, which has either sign.
Afterwards, each draw gets a β from its prior given w. That moves power between the components, and
leaves the whole as it is. All levels here are over the baseline's mean readout.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd.instrument.catalogue import BACKLINK
from lisanoise_psd.instrument.entries import SPACECRAFT
from lisanoise_psd.instrument.noise_model import filters_of
from lisanoise_psd.instrument.shapes import DISPLACEMENT, Shape
from lisanoise_psd.models.budget.curves import Terms
from lisanoise_psd.models.budget.shape_terms import BREAK, Excess, Knee
from lisanoise_psd.models.budget.terms import Levels, Splits
from lisanoise_psd.tdi.conventions import LINKS, OPPOSITE

_ON = np.array([[link in pair for link in LINKS] for pair in SPACECRAFT], float)

# The prior of the break: none, near the declared one or else the requirement's, or anywhere.
_BREAK_ODDS = 0.3, 0.45, 0.25
_LOG_BREAKS = 4 * np.log(BREAK / np.geomspace(0.2, 1e-3, 160))  # log β
# That of the backlink: none, the same on all spacecraft, or scattered. Its amplitude is uniform up
# to the readouts'. A negative b stands for a noise of T_ij's own sign, as a test-mass readout is.
_BACKLINK_ODDS, _SCATTER, _NEGATIVE = (0.5, 0.35, 0.15), 0.7, 0.15
_LOG_SHARES = np.linspace(np.log(1e-3), 0, 48)  # log |b|, over the quietest arm's readouts
# The evidence favours no backlink, since a break and a backlink seldom cancel. That is an argument
# from the prior alone, so it may narrow no band: both tails of a 90% band keep the alternative.
_MOST_WITHOUT = 0.6
_LEAST_WITHOUT = 0.1  # with which the estimate has no backlink: it then lies inside its band
_KNEE_SCATTER = 1.5  # of the log of a backlink's red power, in half of the draws


class Choices(NamedTuple):
    """For each draw, or for the estimate: what the data leaves open."""

    strength: Float[np.ndarray, " n"]  # β
    has_backlink: Float[np.ndarray, " n"]  # 1; or 0, and then each spacecraft's w sets its β
    redness: Float[np.ndarray, " n"]  # the backlink's power below its knee, over the baseline's

    def taken(self, draws: np.ndarray) -> "Choices":
        """Return some of them."""
        return Choices(*(column[draws] for column in self))


class WhiteLevels(NamedTuple):
    """The white displacements that some weights stand for."""

    readouts: Float[np.ndarray, "n 6"]
    per_break: Float[np.ndarray, "n 6"]  # t
    excess: Float[np.ndarray, "n 3"]  # w
    leaning: Float[np.ndarray, "n 6"]  # what the fit has given each test mass, less w
    redness: Float[np.ndarray, " n"]  # the readouts' power below their knee, over the baseline's

    @classmethod
    def of(cls, terms: Terms, weights: Float[np.ndarray, "n weights"]) -> "WhiteLevels":
        """For an open budget."""
        catalogue, (excess, own) = terms.catalogue, terms.find(Excess)
        pairs = np.exp(weights[:, terms.find(Levels)[1]][:, :-1]) @ catalogue.levels
        powers = pairs * (1 + weights[:, : terms.n_splits] @ catalogue.sides)
        powers *= catalogue.amplitudes**2 / np.mean(np.square(catalogue.baseline.oms))
        masses = catalogue.members("test_mass")
        mean = weights[:, own] * excess.scale
        return cls(
            powers[:, catalogue.members("oms")],
            powers[:, masses] / (2 * np.pi * BREAK) ** 4,
            mean,
            weights[:, own] @ excess.displaces(catalogue)[:, masses] - mean @ _ON,
            np.exp(weights[:, terms.find(Knee, "oms")[1]]).mean(1),
        )

    @property
    def by_spacecraft(self) -> Float[np.ndarray, "n 3"]:
        """The mean t̄."""
        return self.per_break @ _ON.T / 2

    @property
    def lean(self) -> Float[np.ndarray, "n 3"]:
        """That of a break, if w is more a break than a backlink."""
        left = self.per_break[:, [LINKS.index(link) for link, _ in SPACECRAFT]]
        return (left / self.by_spacecraft - 1) * (self.excess.mean(1, keepdims=True) > 0)

    def strengths(self, choices: Choices) -> Float[np.ndarray, "n 3"]:
        """Return each spacecraft's β."""
        alone = self.excess.clip(0) / self.by_spacecraft
        return np.where(choices.has_backlink[:, None], choices.strength[:, None], alone)

    def backlinks(self, choices: Choices) -> Float[np.ndarray, "n 3"]:
        """Return each spacecraft's b."""
        lacking = choices.strength[:, None] * self.by_spacecraft - self.excess
        return 4 * lacking * choices.has_backlink[:, None]


class Odds(NamedTuple):
    """The probability of each β on a grid, without a backlink and with one."""

    strength: Float[np.ndarray, " grid"]
    chance: Float[np.ndarray, "2 grid"]
    alone: float  # the β that the data asks for if there is no backlink

    @property
    def central(self) -> Choices:
        """No backlink unless the data shows one, and then the median β."""
        if self.chance[0].sum() >= _LEAST_WITHOUT:
            return Choices(*np.array([[self.alone], [0.0], [1.0]]))
        median = np.searchsorted(np.cumsum(self.chance[1]), self.chance[1].sum() / 2)
        return Choices(*np.array([[self.strength[median]], [1.0], [1.0]]))

    def draws(self, n: int, rng: np.random.Generator) -> Choices:
        """Draw from the grid's cells, and evenly within them.

        Only a Gibbs step's one draw takes the `rng`. Others lie at the same quantiles in every fit,
        so that a mean over segments does not average away what none of them can tell.
        """
        rng = rng if n == 1 else np.random.default_rng(0)
        cells = np.searchsorted(np.cumsum(self.chance)[:-1], rng.random(n), "right")
        has_backlink, index = np.divmod(cells, len(self.strength))
        within = np.exp((rng.random(n) - 0.5) * (_LOG_BREAKS[1] - _LOG_BREAKS[0]))
        redness = np.exp(_KNEE_SCATTER * rng.standard_normal(n) * rng.integers(2, size=n))
        return Choices(self.strength[index] * within, 1.0 * has_backlink, redness)


def odds_for(terms: Terms, weights: Float[np.ndarray, "n weights"]) -> Odds:
    """Weigh each break and backlink against the posterior of `w − β t̄`, taken to be normal."""
    levels = WhiteLevels.of(terms, weights)
    declared = np.mean(terms.catalogue.baseline.test_mass_break or BREAK)
    near = special.softmax(-((_LOG_BREAKS - 4 * np.log(BREAK / declared)) ** 2) / 2)
    none, likely, anywhere = _BREAK_ODDS
    strength = np.append(0.0, np.exp(_LOG_BREAKS))
    of_break = np.append(none, likely * near + anywhere / len(near))

    arms = (levels.readouts + levels.readouts[:, OPPOSITE]).mean(0) / 2
    signed = np.outer([1, -1], arms.min() * np.exp(_LOG_SHARES)).ravel()
    odds = np.outer([1 - _NEGATIVE, _NEGATIVE], special.softmax(_LOG_SHARES / 2)).ravel()
    quarter = np.concatenate([[0.0], signed, signed]) / 4
    scatter = np.repeat([0.0, 0.0, _SCATTER], [1, len(odds), len(odds)]) * quarter
    of_backlink = np.append(_BACKLINK_ODDS[0], np.outer(_BACKLINK_ODDS[1:], odds))

    # Simulated test masses are often exactly alike, which the splits' prior finds unlikely.
    alike = WhiteLevels.of(terms, weights * ~terms.are(Splits))
    log_chance = np.logaddexp(
        *(_log_likelihoods(each, strength, quarter, scatter) for each in (levels, alike))
    )
    log_chance += np.log(np.outer(of_break, of_backlink))

    each = np.array([log_chance[:, 0], special.logsumexp(log_chance[:, 1:], 1)])
    without = min(special.softmax(special.logsumexp(each, 1))[0], _MOST_WITHOUT)
    chance = special.softmax(each, 1) * [[without], [1 - without]]
    alone = levels.excess.mean(0).clip(0).sum() / levels.by_spacecraft.mean(0).sum()
    return Odds(strength, chance, float(alone))


def _log_likelihoods(
    levels: WhiteLevels,
    strength: Float[np.ndarray, " breaks"],
    quarter: Float[np.ndarray, " backlinks"],
    scatter: Float[np.ndarray, " backlinks"],
) -> Float[np.ndarray, "breaks backlinks"]:
    """Return the log density of `w − β t̄ + b / 4` at zero, where b / 4 is `quarter` ± `scatter`."""
    left = levels.excess - strength[:, None, None] * levels.by_spacecraft
    mean = left.mean(1)
    left -= mean[:, None]
    # A cell of either grid stands for all that lies within half a step of it.
    step = strength[:, None] * levels.by_spacecraft.mean(0) * (_LOG_BREAKS[1] - _LOG_BREAKS[0]) / 2
    spread = left.swapaxes(1, 2) @ left / left.shape[1] + step[:, None] * step[:, :, None]
    variances, axes = np.linalg.eigh(spread)
    variances = np.maximum(variances, DOUBLE_ROUNDING * variances[:, -1:])[:, None]
    variances, ones = variances + scatter[:, None] ** 2, axes.sum(1)[:, None]
    miss = np.einsum("gi,gij->gj", mean, axes)[:, None] + quarter[:, None] * ones
    # The backlink's step adds to the covariance a matrix of rank one.
    ones = ones * quarter[:, None] * (_LOG_SHARES[1] - _LOG_SHARES[0]) / 2
    ratio = 1 + np.sum(ones**2 / variances, 2)
    squares = np.sum(miss**2 / variances, 2) - np.sum(miss * ones / variances, 2) ** 2 / ratio
    return -(squares + np.log(variances).sum(2) + np.log(ratio)) / 2


def per_break(
    terms: Terms, weights: Float[np.ndarray, "n weights"]
) -> Float[np.ndarray, "n instrument"]:
    """Return t for each test mass, and zero for the other parts. A break drifts with its link."""
    found = np.zeros((len(weights), len(terms.catalogue) + 1))
    masses = np.flatnonzero(terms.catalogue.members("test_mass"))
    found[:, masses] = WhiteLevels.of(terms, weights).per_break
    return found


def resolved(
    terms: Terms,
    levels: WhiteLevels,
    choices: Choices,
    frequency: Float[np.ndarray, " nf"],
    unit: Float[np.ndarray, "n nf instrument"],
) -> Float[np.ndarray, "n nf instrument"]:
    """Return what each part gains in place of w. `unit` is a unit white displacement in it.

    A test mass gains its break, and what the backlink's red noise had taken from it. The readouts
    give up what stood in for the difference between a spacecraft's two breaks. They keep their
    share of the backlink, unless that has been added by name.
    """
    catalogue, baseline = terms.catalogue, terms.catalogue.baseline
    filters = filters_of(catalogue.links, frequency)
    of_readouts, of_backlink = (
        Shape(1.0, np.mean(knee)).power(DISPLACEMENT, filters) / filters.white(DISPLACEMENT) - 1
        for knee in (baseline.oms_knee, baseline.backlink_knee)
    )
    strengths, backlinks = levels.strengths(choices), levels.backlinks(choices)
    shared = (strengths * levels.by_spacecraft) @ _ON + levels.leaning
    apart = (strengths @ _ON * levels.per_break - shared)[:, None]
    apart = apart * (1 + levels.redness[:, None, None] * of_readouts)

    # The backlink's red noise is part of the readouts', and cannot exceed it.
    mean, named = backlinks.mean(1).clip(0), BACKLINK in catalogue.add
    room = levels.redness * levels.readouts.mean(1) * np.mean(baseline.oms_knee) ** 4
    most = room / (mean * np.mean(baseline.backlink_knee) ** 4).clip(np.finfo(float).tiny ** 0.5)
    redness = np.ones(len(mean)) if named else np.minimum(choices.redness, most)
    red = (redness[:, None] * backlinks @ _ON / 4)[:, None] * of_backlink

    gains = np.zeros(unit.shape)
    readouts, masses = (np.flatnonzero(catalogue.members(kind)) for kind in ("oms", "test_mass"))
    gains[..., masses] = shared[:, None] + apart + red
    gains[..., readouts] = -2 * (apart + apart[..., OPPOSITE])
    if named:
        whole = mean[:, None, None] * (1 + of_backlink)
        gains[..., readouts] -= whole
        gains[..., [catalogue.names.index(BACKLINK)]] = whole
    return gains * unit
