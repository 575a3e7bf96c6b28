"""Find sudden steps, and the time of each."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg, special

from lisanoise_psd.inference.gaussians import predicted_log_bayes_factor
from lisanoise_psd.models.evolving.time_basis import mean_waves
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.significance import MIN_COUNT, STRICT
from lisanoise_psd.wishart.exposure import Exposure

_BANDS = 8
_MAX_SERIES = 40  # of the 8 p² that there are, so that the cost does not grow with the channels
_PLACES = 4  # in each block, at which a step is tried
_HEIGHTS = np.array([0.01, 0.05, 0.3, 1.5])  # their prior deviations, in log power or coherence
_AMPLITUDES = np.geomspace(1e-4, 3, 16)  # of a smooth change
_SHARES = np.array([0.1, 0.5, 0.9])  # of the series, that may have the step
_REACH = 2  # blocks, within which its time is looked for


def known_steps(exposure: Exposure, given: Sequence[float]) -> list[float]:
    """The `given` steps, and those that the samples show at other times. None of them is moved."""
    part = np.diff(exposure.spans).max() / exposure.shares.shape[1]
    return [*given, *(t for t in exposure.steps if all(abs(t - own) > part for own in given))]


def find_steps(
    total: Complex[np.ndarray, "nt nf p p"],
    count: Float[np.ndarray, "nt nf"],
    exposure: Exposure,
    given: Sequence[float],
) -> list[float]:
    """Those beyond the `given` ones, in seconds, from whitened sums.

    Each entry in each of a few bands is a series in time. It is a smooth process of unknown
    roughness and size, with or without a step, and the series' evidence is pooled.
    """
    bands = _series(total, count)
    order = np.arange(1, max(exposure.n_slots, 2))
    spectra = [
        (1 + (order / knee) ** 2) ** -slope for knee, slope in ((1, 1.0), (1, 2.0), (4, 2.0))
    ]
    spectra += [np.exp(-((order / knee) ** 2)) for knee in (3, 6, 12, 24)]
    waves = mean_waves(exposure, len(order))
    kernels = [(waves * spectrum / spectrum.sum()) @ waves.T for spectrum in spectra]
    places = np.linspace(exposure.spans.min(), exposure.spans.max(), _PLACES * exposure.n_slots + 1)
    places = np.union1d(places, exposure.breaks)
    taken, steps = exposure.after(places), list(given)
    while bands and len(steps) < len(given) + (len(count) - len(given)) // 3:
        fixed = np.column_stack([np.ones(len(count)), exposure.after(np.array(steps, float))])
        factors = np.vstack([_log_factors(*band, fixed, kernels, taken) for band in bands])
        odds = np.log(_SHARES)[:, None, None] + factors
        pooled = np.logaddexp(np.log1p(-_SHARES)[:, None, None], odds).sum(1).max(0)
        # One block that differs is a burst, and a step needs a block's data on either side.
        others = [len(count), 0, *fixed[:, 1:].sum(0)]
        pooled[np.abs(taken.sum(0)[:, None] - others).min(1) < 1] = -np.inf
        if not special.logsumexp(pooled) - np.log(len(places)) > -np.log(STRICT):
            break
        steps.append(float(np.median(places[pooled == pooled.max()])))
    return steps[len(given) :]


def step_time(
    total: Complex[np.ndarray, "nt nf p p"],
    count: Float[np.ndarray, "nt nf"],
    exposure: Exposure,
    sides: Complex[np.ndarray, "2 nt nf p p"],
    near: float,
) -> float:
    """The time of a step at about `near`, given the matrices before and after it.

    It is the posterior median, unless the samples show a jump at a time that the blocks allow.
    """
    from scipy.interpolate import make_interp_spline  # slow to load

    nearest = np.abs(exposure.spans.mean(1) - near).argmin()
    close = np.abs(np.arange(len(count)) - nearest) <= _REACH
    own, shares = exposure.of(close), (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
    edges = np.linspace(own.spans.min(), own.spans.max(), own.shares.size + 1)
    times = (edges[1:] + edges[:-1]) / 2
    log_density = np.zeros(len(times))
    for block, taken in zip(np.flatnonzero(close), own.after(times), strict=True):
        before, after = sides[:, block]
        mixed = before + shares[:, None, None, None] * (after - before)
        trace = diagonal(np.linalg.solve(mixed, total[block])).sum((1, 2))
        values = -(np.linalg.slogdet(mixed)[1] @ count[block] + trace)
        log_density += make_interp_spline(shares, values - values.max())(taken)
    below = np.append(0, np.cumsum(special.softmax(log_density)))
    low, median, high = np.interp([0.001, 0.5, 0.999], below, edges)
    slack = edges[1] - edges[0]
    allowed = [time for time in exposure.breaks if low - slack <= time <= high + slack]
    return min(allowed, key=lambda time: abs(time - median), default=float(median))


def _series(
    total: Complex[np.ndarray, "nt nf p p"], count: Float[np.ndarray, "nt nf"]
) -> list[tuple[Float[np.ndarray, "nt _"], Float[np.ndarray, " nt"]]]:
    """By band: the log powers and the coherences that change most, and their precision."""
    starts = np.unique(np.arange(_BANDS) * count.shape[1] // _BANDS)
    total, count = np.add.reduceat(total, starts, 1), np.add.reduceat(count, starts, 1)
    enough = count >= MIN_COUNT
    power = np.where(enough[..., None], diagonal(total), 1.0)
    rows, columns = np.tril_indices(total.shape[-1], -1)
    cross = total[..., rows, columns] * np.sqrt(2 / (power[..., rows] * power[..., columns]))
    logs = np.log(power) - special.digamma(count.clip(1))[..., None]
    values = np.concatenate([logs, cross.real, cross.imag], -1)
    weight = enough / special.polygamma(1, count.clip(1))
    mean = np.einsum("tb,tbs->bs", weight, values) / weight.sum(0).clip(1e-9)[:, None]
    spread = np.einsum("tb,tbs->bs", weight, (values - mean) ** 2)
    chosen = (spread >= np.sort(spread, None)[-_MAX_SERIES:][0]) & (enough.sum(0) > 3)[:, None]
    return [(values[:, b, own], weight[:, b]) for b, own in enumerate(chosen) if own.any()]


def _log_factors(
    values: Float[np.ndarray, "nt series"],
    weight: Float[np.ndarray, " nt"],
    fixed: Float[np.ndarray, "nt known"],
    kernels: list[Float[np.ndarray, "nt nt"]],
    taken: Float[np.ndarray, "nt places"],
) -> Float[np.ndarray, "series places"]:
    """The log Bayes factor of a step at each place."""
    free = linalg.null_space(fixed.T * np.sqrt(weight)).T * np.sqrt(weight)
    without, with_step = [], []
    for kernel in kernels:
        variances, modes = np.linalg.eigh(free @ kernel @ free.T)
        data, steps = modes.T @ free @ values, modes.T @ free @ taken
        precision = 1 / (1 + _AMPLITUDES[:, None] ** 2 * variances.clip(0))
        evidence = (np.log(precision).sum(1, keepdims=True) - precision @ data**2) / 2
        score = (precision[:, None] * data.T) @ steps
        heights, information = _HEIGHTS[:, None, None, None], (precision @ steps**2)[:, None]
        gain = predicted_log_bayes_factor(heights, score, information)
        without.append(evidence.max(0))
        with_step.append((evidence[..., None] + gain).max((0, 1)))
    return np.max(with_step, 0) - np.max(without, 0)[:, None] - np.log(len(_HEIGHTS))
