"""Place a simple null by the Whittle likelihood of the periodograms around it.

A channel's own power there is a parabola, `exp(a + b x) ((x − s)² + w²)`.

From A and E, only the channels' differences are known. If the arms are unequal, no combination of
those vanishes anywhere. But beside a simple null the data is the sum of three independent noises,
each along a direction `v_k` that is linear in the distances to the three nulls. The real part of
the 2×2 matrix is then

    S(x) = exp(b x) Σ_k a_k (v_k v_kᵀ + w² u_k u_kᵀ),   v_k = u_k x − G_k s,

where `s` holds the nulls' places and `w` is what blurs them. In TDI 2 the noises are X, Y and Z
themselves, which are uncorrelated there. In TDI 1.5 they are those of the three arms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from lisanoise_psd.inference.laplace import Estimate, Step, find_mode
from lisanoise_psd.series.matrices import decorrelating, sandwich
from lisanoise_psd.series.significance import LIKELY

_DIRECTIONS = np.array([[1.0, 0.0], [-1.0, 1.0], [0.0, -1.0]])  # of X, Y and Z in X − Y and Y − Z
_ARM_NULLS = 1 - 2 * np.roll(np.eye(3), -1, axis=1)  # of the arms 12, 23 and 31, from the channels'
_LINE = 30.0  # times the model: a line, which has no say
_START = 0.1  # of the reach: a wide null first, which has no false maxima
_MAX_CHANGE = (
    0.4  # of a log width or level in one step, so that a null narrows only as it is centred
)
_WHOLE_STEPS = 20  # later ones shrink, or the few periodograms at its bottom keep a fit swinging

# From the parameters to the model's derivatives and the residuals, both in standard errors.
_Linearised = Callable[[np.ndarray], tuple[Float[np.ndarray, "k m"], Float[np.ndarray, " m"]]]


def telling(harmonics: Int[np.ndarray, " all"]) -> Int[np.ndarray, " some"]:
    """Those that can be fitted. At a multiple of four, S is the same for `s` as for `−s`."""
    return harmonics[harmonics % 4 > 0]


def fit_parabola(
    offset: Int[np.ndarray, " n"], power: Float[np.ndarray, " n"], count: float
) -> Float[np.ndarray, " 3"]:
    """Return one channel's null, its standard error and its width, in the units of `offset`."""
    power = _scaled(offset, power)
    design = np.array([0 * power, 0 * power, power**0, offset / offset[-1]])

    def linearised(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        apart, blur = offset - parameters[0], np.exp(2 * parameters[1])
        parabola = apart**2 + blur
        design[0], design[1] = -2 * apart / parabola, 2 * blur / parabola
        ratio = power / (parabola * np.exp(parameters[2:] @ design[2:]))
        return design, np.where(ratio > _LINE, 0.0, ratio - 1)

    fit = _NullFit.of(linearised, 1, offset, count)
    error = (count * fit.slopes[1][0, 0]) ** -0.5
    return np.array([fit.parameters[0], error, np.exp(fit.parameters[1])])


def fit_mixture(
    offset: Int[np.ndarray, " n"], power: Float[np.ndarray, "3 n"], count: float, harmonic: int
) -> Float[np.ndarray, "quantities 3"]:
    """Return the same of all three nulls, from the power of X − Y, Y − Z and Z − X.

    The nulls lie at `harmonic` over the loop times.
    """
    power, coupling = _scaled(offset, power), _coupling(harmonic)
    cross = (power[2] - power[0] - power[1]) / 2
    data = np.moveaxis(np.array([[power[0], cross], [cross, power[1]]]), -1, 0)

    def linearised(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model, derivatives = _model(parameters, offset, coupling)
        whitening = decorrelating(model)
        excess = sandwich(whitening, data) - np.eye(2)
        excess[np.einsum("fii->f", excess) > 2 * _LINE] = 0.0
        return sandwich(whitening, derivatives).reshape(len(parameters), -1), excess.ravel()

    fit = _NullFit.of(linearised, 3, offset, count)
    error = np.sqrt(np.linalg.inv(count * fit.slopes[1]).diagonal())
    width = np.exp(fit.parameters[3]) * np.sqrt(max(1 - 2 * LIKELY * error[3], 0.0))
    return np.array([fit.parameters[:3], error[:3], np.full(3, width)])


def _scaled(
    offset: Int[np.ndarray, " n"], power: Float[np.ndarray, "*channels n"]
) -> Float[np.ndarray, "*channels n"]:
    """So that a level of one suits the null from which a fit starts."""
    return power / np.median(power / (offset**2 + max(_START * offset[-1], 1.0) ** 2))


@dataclass(frozen=True)
class _NullFit(Estimate):
    linearised: _Linearised
    parameters: Float[np.ndarray, " k"]  # each null's s, then log w, each one's log a, and b
    reach: float
    count: float
    n_steps: int = 0

    @classmethod
    def of(
        cls, linearised: _Linearised, n_nulls: int, offset: Int[np.ndarray, " n"], count: float
    ) -> Self:
        start = np.insert(np.zeros(2 * n_nulls + 1), n_nulls, np.log(max(_START * offset[-1], 1.0)))
        return find_mode(cls(linearised, start, float(offset[-1]), count))[0]

    @cached_property
    def slopes(self) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k k"]]:
        """The gradient and the information, for each periodogram that is averaged."""
        design, residual = self.linearised(self.parameters)
        return design @ residual, design @ design.T + 1e-9 * np.eye(len(design))

    @property
    def step(self) -> Step:
        """The width's is bounded first, and the others are taken for that."""
        (score, fisher), n = self.slopes, len(self.parameters) // 2 - 1
        shift, log_width, rest = self.parameters[:n], self.parameters[n], np.arange(len(score)) != n
        move = np.linalg.solve(fisher, score).clip(-_MAX_CHANGE, _MAX_CHANGE)
        move[n] = np.clip(log_width + move[n], np.log(0.5), np.log(self.reach)) - log_width
        move[rest] = np.linalg.solve(fisher[rest][:, rest], (score - fisher[n] * move[n])[rest])
        limit = np.hypot(np.exp(log_width), shift.std()) / 2
        move[:n] = (shift + move[:n].clip(-limit, limit)).clip(-self.reach, self.reach) - shift
        move[n:] = move[n:].clip(-_MAX_CHANGE, _MAX_CHANGE)
        share = min(1.0, _WHOLE_STEPS / (self.n_steps + 1))
        return Step(share * move, self.count * move**2 @ fisher.diagonal())

    def moved(self, move: Float[np.ndarray, "..."]) -> Self:
        return replace(self, parameters=self.parameters + move, n_steps=self.n_steps + 1)


def _coupling(harmonic: int) -> Float[np.ndarray, "3 2 3"]:
    """G. The odd harmonics are simple nulls of TDI 2, and the even ones of TDI 1.5."""
    if harmonic % 2:
        return np.einsum("ki,kl->kil", _DIRECTIONS, np.eye(3))
    # An arm's noise enters two channels, and vanishes from each at the null of its other arm.
    first = np.einsum("ki,kl->kil", _DIRECTIONS, np.roll(_ARM_NULLS, 1, axis=0))
    second = np.roll(np.einsum("ki,kl->kil", _DIRECTIONS, _ARM_NULLS), -1, axis=0)
    return first + second


def _model(
    parameters: Float[np.ndarray, " k"],
    offset: Int[np.ndarray, " n"],
    coupling: Float[np.ndarray, "3 2 3"],
) -> tuple[Float[np.ndarray, "n 2 2"], Float[np.ndarray, "k n 2 2"]]:
    """S, and its derivatives."""
    shift, log_width, log_level, slope = np.split(parameters, [3, 4, 7])
    position, along = offset / offset[-1], coupling.sum(-1)
    level = np.exp(log_level[:, None] + slope * position)
    vectors = along[:, None] * offset[:, None] - (coupling @ shift)[:, None]
    blur = np.exp(2 * log_width) * np.einsum("kf,ki,kj->kfij", level, along, along)
    terms = np.einsum("kf,kfi,kfj->kfij", level, vectors, vectors) + blur
    moved = -np.einsum("kf,kfi,kjl->lfij", level, vectors, coupling)
    model = terms.sum(0)
    by_shift, by_slope = moved + moved.swapaxes(-1, -2), position[:, None, None] * model
    return model, np.array([*by_shift, 2 * blur.sum(0), *terms, by_slope])
