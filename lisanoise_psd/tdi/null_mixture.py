"""Place the nulls of X, Y and Z when only A and E, and so only their differences, are known.

If the arms are unequal, no combination of A and E vanishes anywhere. But beside a simple null the
data is the sum of three independent noises, each along a direction `v_k` that is linear in the
distances to the three nulls. The real part of the 2×2 matrix is then

    S(x) = exp(b x) Σ_k a_k (v_k v_kᵀ + w² u_k u_kᵀ),   v_k = u_k x − G_k s,

where `s` holds the nulls' places and `w` is what blurs them. In TDI 2 the noises are X, Y and Z
themselves, which are uncorrelated there. In TDI 1.5 they are those of the three arms.
"""

import numpy as np
from jaxtyping import Float, Int

_DIRECTIONS = np.array([[1.0, 0.0], [-1.0, 1.0], [0.0, -1.0]])  # of X, Y and Z in X − Y and Y − Z
_ARM_NULLS = 1 - 2 * np.roll(np.eye(3), -1, axis=1)  # of the arms 12, 23 and 31, from the channels'
_STEPS = 80
_LINE = 30.0  # times the model: a line, which has no say
_WIDTH_SIGMAS = 3.0  # that a blur must reach, as nulls that lie apart hide it


def telling(harmonics: Int[np.ndarray, " all"]) -> Int[np.ndarray, " some"]:
    """Those that can be fitted. At a multiple of four, S is the same for `s` as for `−s`."""
    return harmonics[harmonics % 4 > 0]


def fit_mixture(
    offset: Int[np.ndarray, " n"],
    power: Float[np.ndarray, "3 n"],
    count: float,
    harmonic: int,
) -> Float[np.ndarray, "quantities 3"]:
    """Maximise the Whittle likelihood of the power of X − Y, Y − Z and Z − X, by Fisher scoring.

    The nulls lie at `harmonic` over the loop times. Returns each one's place, its standard error
    and the blur, all in the units of `offset`.
    """
    reach, coupling = float(offset[-1]), _coupling(harmonic)
    start = max(reach / 8, 1.0)  # a wide null first, which has no false maxima
    power = power / np.median(power / (offset**2 + start**2))
    cross = (power[2] - power[0] - power[1]) / 2
    data = np.moveaxis(np.array([[power[0], cross], [cross, power[1]]]), -1, 0)
    parameters = np.array([0, 0, 0, np.log(start), 0, 0, 0, 0])  # s, log w, log a and b
    for done in range(_STEPS):
        model, derivatives = _model(parameters, offset, coupling)
        inverse = np.linalg.inv(model)
        excess, relative = inverse @ data - np.eye(2), inverse @ derivatives
        excess[np.einsum("fii->f", excess) > 2 * _LINE] = 0.0
        fisher = np.einsum("afij,bfji->ab", relative, relative) + 1e-9 * np.eye(len(parameters))
        step = _step(fisher, np.einsum("afij,fji->a", relative, excess), parameters, reach)
        parameters += step * min(1.0, 20 / (done + 1))
        if np.all(np.abs(step) * np.sqrt(count * fisher.diagonal()) < 0.05):
            break
    error = np.sqrt(np.linalg.inv(count * fisher).diagonal())
    width = np.exp(parameters[3]) * np.sqrt(max(1 - 2 * _WIDTH_SIGMAS * error[3], 0.0))
    return np.array([parameters[:3], error[:3], np.full(3, width)])


def _coupling(harmonic: int) -> Float[np.ndarray, "3 2 3"]:
    """G. The odd harmonics are simple nulls of TDI 2, and the even ones of TDI 1.5."""
    if harmonic % 2:
        return np.einsum("ki,kl->kil", _DIRECTIONS, np.eye(3))
    # An arm's noise enters two channels, and vanishes from each at the null of its other arm.
    first = np.einsum("ki,kl->kil", _DIRECTIONS, np.roll(_ARM_NULLS, 1, axis=0))
    second = np.roll(np.einsum("ki,kl->kil", _DIRECTIONS, _ARM_NULLS), -1, axis=0)
    return first + second


def _step(
    fisher: Float[np.ndarray, "k k"],
    score: Float[np.ndarray, " k"],
    parameters: Float[np.ndarray, " k"],
    reach: float,
) -> Float[np.ndarray, " k"]:
    """The width's is bounded first, and the others are taken for that."""
    shift, log_width = parameters[:3], parameters[3]
    step, rest = np.linalg.solve(fisher, score), np.arange(len(score)) != 3
    step[3] = np.clip(log_width + step[3].clip(-0.3, 0.3), np.log(0.5), np.log(reach)) - log_width
    step[rest] = np.linalg.solve(fisher[rest][:, rest], (score - fisher[3] * step[3])[rest])
    limit = np.hypot(np.exp(log_width), shift.std()) / 2
    step[:3] = (shift + step[:3].clip(-limit, limit)).clip(-reach, reach) - shift
    step[4:] = step[4:].clip(-0.4, 0.4)
    return step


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
