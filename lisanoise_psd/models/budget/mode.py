"""The posterior's mode by Fisher scoring, and the prior's deviations by their evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from jaxtyping import Float
from scipy import linalg

from lisanoise_psd.inference.gaussians import log_bayes_factor
from lisanoise_psd.inference.laplace import (
    MAX_STEPS,
    ROUNDS,
    Estimate,
    Step,
    find_mode,
    learn,
    prior_step,
)
from lisanoise_psd.models.budget.curves import Bases, Terms, link_powers, sky_powers
from lisanoise_psd.models.budget.parts import hermitian_basis, to_matrices, to_reals
from lisanoise_psd.models.budget.shape_terms import Excess, ShapeTerm
from lisanoise_psd.models.budget.shrinkage import shrunk_deviations
from lisanoise_psd.models.budget.terms import SKY_CURVES, Factor, Filter, Splits, Term
from lisanoise_psd.models.budget.tiles import Sums, Tiles, has_inverse
from lisanoise_psd.series.matrices import decorrelating
from lisanoise_psd.series.significance import TOLERATED_BIAS

_PRIOR_FREEDOM = 0.3  # the innovations' worth with which a deviation is drawn to its usual value
# In log power. Where the data asks for none at all, a weight and its deviation would drive each
# other to infinity.
_MAX_DEVIATION = 10.0
_APPROACH = 0.8


@dataclass(frozen=True)
class Mode(Estimate):
    """Some terms and their weights: the mode if it has `converged`, or else a point on the way."""

    tiles: Tiles
    terms: Terms
    weights: Float[np.ndarray, " weights"]
    plain_bases: Bases  # with no term bent yet
    converged: bool = False
    learning: bool = False  # whether the prior's deviations move with the weights
    n_shrunk: int = 0  # times that the shape terms' deviations have been set, near this mode

    @property
    def splits(self) -> Float[np.ndarray, " splits"]:
        """The first of the weights."""
        return self.weights[: self.terms.n_splits]

    @cached_property
    def bases(self) -> Bases:
        """About its weights."""
        return self.plain_bases.about(self.weights)

    @property
    def sums(self) -> Sums:
        """By time, if anything but the arms changes."""
        return self.tiles.by_time if follow_time(self.tiles, self.terms) else self.tiles.summed

    @cached_property
    def amplitudes(
        self,
    ) -> tuple[
        Float[np.ndarray, "nf instrument"], Float[np.ndarray, " nf"], Float[np.ndarray, "nt 4"]
    ]:
        """Of the instrument without its excess, of the sky or its baseline, and its modulation."""
        in_frequency, in_time = self.bases.curves(self.weights)
        powers, sides = np.exp(in_frequency), self.terms.catalogue.sides
        return link_powers(powers, self.splits, sides), powers[:, -1], sky_powers(in_time)

    def matrices(self, sums: Sums) -> Float[np.ndarray, "nt nf k"]:
        """The whitened spectrum in each tile."""
        links, sky, modulation = self.amplitudes
        links = links + self.bases.excess(self.weights)
        return sums.matrices(links, sky, modulation if self.terms.has_sky else None)

    @cached_property
    def log_likelihood(self) -> float:
        """That of `sums`."""
        with np.errstate(all="ignore"):
            matrices = self.matrices(self.sums)
            return float(self.sums.log_likelihood(matrices)) if has_inverse(matrices) else -np.inf

    @property
    def log_density(self) -> float:
        """Up to a constant. Each split has the prior density `1 − split²`."""
        standard = self.terms.standardising @ self.weights
        with np.errstate(all="ignore"):
            value = (
                self.log_likelihood + np.log1p(-(self.splits**2)).sum() - standard @ standard / 2
            )
        return float(value) if np.isfinite(value) else -np.inf

    @cached_property
    def slopes(self) -> "Slopes":
        """The likelihood's gradient and information."""
        return Slopes(self)

    @property
    def split_prior(self) -> tuple[Float[np.ndarray, " splits"], Float[np.ndarray, " splits"]]:
        """The slope and the negative curvature of each split's log prior."""
        splits = self.splits
        return -2 * splits / (1 - splits**2), 2 * (1 + splits**2) / (1 - splits**2) ** 2

    @cached_property
    def root(self) -> Float[np.ndarray, "weights weights"]:
        """The lower Cholesky factor of the posterior's precision."""
        precision = self.slopes.information + self.terms.standardising.T @ self.terms.standardising
        precision[np.diag_indices(self.terms.n_splits)] += self.split_prior[1]
        return np.linalg.cholesky(precision)

    @cached_property
    def covariance(self) -> Float[np.ndarray, "weights weights"]:
        """Of the weights."""
        return linalg.cho_solve((self.root, True), np.eye(len(self.root)))

    @cached_property
    def gradient(self) -> Float[np.ndarray, " weights"]:
        """Of the log density."""
        standardising = self.terms.standardising
        gradient = self.slopes.gradient - standardising.T @ (standardising @ self.weights)
        gradient[: self.terms.n_splits] += self.split_prior[0]
        return gradient

    @property
    def step(self) -> Step:
        """The best in which no split goes more than most of the way to its end."""
        splits, n_splits = self.splits, self.terms.n_splits
        free = best = linalg.cho_solve((self.root, True), self.gradient)
        held, allowed = np.zeros(n_splits, bool), np.zeros(n_splits)
        least, most = _APPROACH * (-1 - splits), _APPROACH * (1 - splits)
        while (excess := np.abs(best[:n_splits] - best[:n_splits].clip(least, most)) * ~held).any():
            worst = excess.argmax()
            held[worst], allowed[worst] = True, best[worst].clip(least[worst], most[worst])
            columns, lacking = self.covariance[:, :n_splits][:, held], allowed - free[:n_splits]
            best = free + columns @ np.linalg.solve(columns[:n_splits][held], lacking[held])
        best = best if best @ self.gradient > 0 else free
        return Step(best, best @ self.gradient)

    def moved(self, move: Float[np.ndarray, "..."]) -> "Mode":
        """Add that to the weights."""
        return replace(self, weights=self.weights + move)

    def relearned(self) -> "Mode":
        """If it is `learning`, give it the deviations of greatest evidence."""
        if not self.learning:
            return self
        near = bool(self.step.chi_squared < len(self.weights))
        mode = learn(_Deviations(self), near=near).mode
        if not mode.terms.has(ShapeTerm):
            return mode
        # Where a red part vanishes, the likelihood is far from Gaussian in its weight, and the
        # deviations may go round in a cycle. So after a few rounds, their running mean is taken.
        share = 1 / max(self.n_shrunk - ROUNDS, 1)
        return _renewed(mode, terms=_shrunk(mode, share), n_shrunk=self.n_shrunk + near)

    @cached_property
    def ridges(self) -> Float[np.ndarray, "added weights"]:
        """The regression on each added noise's split, of the weights that the powers bend in."""
        own, terms = self.terms.are(Factor), self.terms
        bending = terms.are(Splits) | self.bases.loads[: SKY_CURVES.start].any(0)
        regression = np.linalg.solve(self.covariance[np.ix_(own, own)], self.covariance[own])
        return regression * (bending & ~terms.are((Factor, Filter)))

    def fitted(self, *, learning: bool = True, steps: int = MAX_STEPS) -> "Mode":
        """Find the mode from here."""
        start = self
        if not np.isfinite(self.log_likelihood):  # a term that offset a negative excess has gone
            start = self.moved(-self.weights.clip(max=0) * self.terms.are(Excess))
        mode, converged = find_mode(_renewed(start, learning=learning, n_shrunk=0), steps=steps)
        return _renewed(mode, converged=converged)

    @property
    def evidence(self) -> float:
        """The log of the marginal likelihood, by Laplace's method, up to a constant."""
        normal = slice(self.terms.n_splits, None)
        prior = np.linalg.slogdet(self.terms.standardising[normal, normal])[1]
        return float(self.log_density + prior - np.log(self.root.diagonal()).sum())

    def log_bayes_factor(self, term: Term) -> float:
        """The log evidence that would be lost with one of its terms."""
        own = next(s for t, s in zip(self.terms.each, self.terms.slices, strict=True) if t is term)
        standardising = self.terms.standardising[own]
        covariance = standardising @ self.covariance @ standardising.T
        return log_bayes_factor(standardising @ self.weights, covariance)

    def edf(self, form: type[Term]) -> float:
        """The effective number of parameters in the terms of one form."""
        own = self.terms.are(form)
        standardising = self.terms.standardising[own]
        return float(own.sum() - np.sum(standardising @ self.covariance * standardising))

    def with_terms(self, each: Sequence[Term], tiles: Tiles | None = None) -> "Mode":
        """Terms that it has already keep their weights, and the others start at zero."""
        own = dict(zip(map(id, self.terms.each), self.terms.slices, strict=True))
        weights = [self.weights[own[id(t)]] if id(t) in own else np.zeros(t.size) for t in each]
        return starting_at(tiles or self.tiles, self.terms.having(each), np.concatenate(weights))


def follow_time(tiles: Tiles, terms: Terms) -> bool:
    """Whether the sky changes, or the noise that is known."""
    return terms.follow_time or bool(tiles.known_variation.max() > TOLERATED_BIAS)


def starting_at(tiles: Tiles, terms: Terms, weights: Float[np.ndarray, " weights"]) -> Mode:
    """Each time's basis is the mean of its blocks'."""
    bases = terms.bases(tiles.frequency, tiles.block_time)
    in_time = tiles.blend @ bases.time if follow_time(tiles, terms) else bases.time[:1]
    return Mode(tiles, terms, weights, bases._replace(time=in_time))


class Slopes:
    """First in the instrument's powers and the sky's curves, and then in the weights."""

    def __init__(self, mode: Mode) -> None:
        sums, (links, sky, modulation), bases = mode.sums, mode.amplitudes, mode.bases
        matrices, n_curves = mode.matrices(sums), len(bases.loads)
        # The derivative of each of those by its curve.
        self.by_curve: Float[np.ndarray, "nf curves"] = np.pad(
            links, ((0, 0), (0, -SKY_CURVES.start)), constant_values=1.0
        )
        changes = np.empty((*sums.count.shape, n_curves, matrices.shape[-1]))
        changes[..., : SKY_CURVES.start, :] = sums.instrument
        skies = sky[:, None, None] * sums.sky.swapaxes(1, 2)
        changes[..., SKY_CURVES, :] = sky_changes(modulation)[:, None] @ skies

        operator, residual = standardised(sums, matrices)
        changes = changes @ operator.swapaxes(-1, -2)
        score = (changes @ residual[..., None])[..., 0]
        flat = changes.transpose(1, 2, 0, 3).reshape(len(links), n_curves, -1)
        self.by_bin: Float[np.ndarray, "nf curves curves"] = flat @ flat.swapaxes(1, 2)
        self.score: Float[np.ndarray, "nf curves"] = score.sum(0)

        of_instrument = bases.power_slopes(mode.weights, mode.terms.catalogue.sides)
        lifted = np.hstack([of_instrument, bases.loads[SKY_CURVES] * bases.frequency[:, None]])
        # The information between each curve in each bin, and each weight.
        self.coupling: Float[np.ndarray, "nf curves weights"] = self.by_bin @ lifted
        self.lifted: Float[np.ndarray, "nf curves weights"] = lifted
        self.gradient = np.tensordot(self.score, lifted, 2)
        self.information = np.tensordot(lifted, self.coupling, ((0, 1), (0, 1)))
        if bases.time.any():
            timed = (bases.loads[SKY_CURVES] * bases.time[:, None]).reshape(-1, len(mode.weights))
            mixed = changes @ changes[..., SKY_CURVES, :].swapaxes(-1, -2)
            own = linalg.block_diag(*mixed[:, :, SKY_CURVES].sum(1))
            mixed = mixed.transpose(1, 2, 0, 3).reshape(len(links), n_curves, -1)
            shared = np.tensordot(lifted, mixed, ((0, 1), (0, 1))) @ timed
            self.gradient += score[..., SKY_CURVES].sum(1).ravel() @ timed
            self.information += shared + shared.T + timed.T @ own @ timed
            self.coupling += np.tensordot(mixed, timed, 1)


def sky_changes(modulation: Float[np.ndarray, "nt 4"]) -> Float[np.ndarray, "nt 3 4"]:
    """The derivatives of the factors of the sky's parts, by its three curves in time."""
    a, e, cross, power = modulation.T
    zero = 0 * power
    rows = [a, e, cross, power], [a, -e, zero, zero], [zero, zero, power - cross**2 / power, zero]
    return np.transpose(rows, (2, 0, 1))


def standardised(
    sums: Sums, matrices: Float[np.ndarray, "#nt nf k"]
) -> tuple[Float[np.ndarray, "nt nf residuals k"], Float[np.ndarray, "nt nf residuals"]]:
    """What takes a change of each matrix to standard errors, and the residuals in those units.

    They are the entries of the whitened matrix, with T first, and then T's spare power.
    """
    size = round(matrices.shape[-1] ** 0.5)
    order = np.roll(np.arange(size), 1)
    inverse = decorrelating(to_matrices(matrices)[..., order[:, None], order])
    inverse = inverse[..., np.argsort(order)]
    products = np.einsum("...ia,...jb->...ijab", inverse, inverse.conj(), order="C")
    operator = products.reshape(-1, size**4).view(float) @ _real_form(size)
    operator = operator.reshape(*matrices.shape, size**2)
    white = (operator @ sums.total[..., None])[..., 0] - sums.count[..., None] * to_reals(
        np.eye(size)
    )
    spare = np.eye(size**2)[2] / matrices[..., :3].clip(1e-300)[..., 2:, None]
    excess = sums.spare_power * spare[..., 0, 2] - sums.spare_count
    roots = np.sqrt(sums.count)[..., None], np.sqrt(sums.spare_count)[..., None]
    return (
        np.concatenate([roots[0][..., None] * operator, roots[1][..., None] * spare], -2),
        np.concatenate([white / roots[0].clip(1e-9), excess[..., None] / roots[1].clip(1e-9)], -1),
    )


@cache
def _real_form(size: int) -> Float[np.ndarray, "products entries"]:
    """From `R_ia conj(R_jb)` to the matrix of `M → R M Rᴴ` in the coordinates of `to_reals`."""
    form = np.kron(hermitian_basis(size), hermitian_basis(size).conj())
    return np.ascontiguousarray(form).view(float).T


@dataclass(frozen=True)
class _Deviations(Estimate):
    """The log variances of the terms' zones, under the likelihood's Gaussian at `mode`."""

    mode: Mode

    @property
    def step(self) -> Step:
        """Fellner and Schall's: a zone's variance becomes `(Σ β² + ν σ₀²) / (edf + ν)`.

        β are its innovations at the mode, and edf their effective number. The hyperprior is worth ν
        innovations of the usual deviation σ₀.
        """
        mode, terms = self.mode, self.mode.terms
        members = terms.zones == np.unique(terms.zones[terms.zones >= 0])[:, None]
        each = np.hstack([(term.deviation, term.usuals) for term in terms.each])
        (deviation, usual), standardising = each[:, members.argmax(1)], terms.standardising
        values = standardising @ (mode.weights + mode.covariance @ mode.gradient)
        freedom = members @ (1 - np.sum(standardising @ mode.covariance * standardising, 1))
        squares = members @ values**2 + _PRIOR_FREEDOM * (usual / deviation) ** 2
        freedom = freedom.clip(0) + _PRIOR_FREEDOM
        move = np.log(np.minimum(squares / freedom, (_MAX_DEVIATION / deviation) ** 2))
        return prior_step(move @ members, freedom @ move**2 / 2, move)

    def moved(self, move: Float[np.ndarray, "..."]) -> "_Deviations":
        terms, factors = self.mode.terms, np.exp(move / 2)
        pairs = zip(terms.each, terms.slices, strict=True)
        each = [replace(term, deviation=term.deviation * factors[own]) for term, own in pairs]
        return _Deviations(_renewed(self.mode, terms=terms.having(each)))


def _shrunk(mode: Mode, share: float) -> Terms:
    """Move the shape terms' deviations that `share` of the way to what the data at `mode` asks.

    A group that is free has its usual deviation, and its own size in quadrature.
    """
    terms, shapes = mode.terms, [t for t in mode.terms.each if isinstance(t, ShapeTerm)]
    standardising = terms.standardising[terms.are(ShapeTerm)]
    mean = standardising @ (mode.weights + mode.covariance @ mode.gradient)
    precision = np.linalg.inv(standardising @ mode.covariance @ standardising.T)
    deviation = np.concatenate([term.deviation for term in shapes])
    groups = np.concatenate([term.groups + 2 * index for index, term in enumerate(shapes)])
    together = groups[:, None] == groups
    size = np.sqrt(together @ (standardising @ mode.weights * deviation) ** 2 / together.sum(1))
    priors = ([(term.usual, term.prior_odds(terms.has_sky))] * term.size for term in shapes)
    usual, odds = np.concatenate(list(priors)).T
    free = np.hypot(usual, size)
    scale = free / deviation
    information = (precision - np.eye(len(mean))) * np.outer(scale, scale)
    deviation *= (
        scale * shrunk_deviations(information, precision @ mean * scale, groups, odds)
    ) ** share
    each = iter(np.split(deviation, np.cumsum([term.size for term in shapes])))
    renewed = [
        replace(t, deviation=next(each)) if isinstance(t, ShapeTerm) else t for t in terms.each
    ]
    return terms.having(renewed)


def _renewed(mode: Mode, **changes: Terms | int) -> Mode:
    """With changes that leave the likelihood as it is, so that it need not be evaluated again."""
    renewed = replace(mode, **changes)  # type: ignore[arg-type]
    kept = vars(mode).keys() & {"slopes", "log_likelihood", "amplitudes", "bases"}
    vars(renewed).update({name: vars(mode)[name] for name in kept})
    return renewed
