"""Smooth curves through the nulls of successive blocks, for arms that move."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft

from lisanoise_psd._amounts import DAY
from lisanoise_psd.pspline.basis import uniform_basis
from lisanoise_psd.series.matrices import squared
from lisanoise_psd.series.significance import HINT
from lisanoise_psd.tdi.conventions import NULL_REACH
from lisanoise_psd.tdi.null_search import Loops, Power, measure, simple_harmonics

_MOTION = 40.0  # the χ² that moving arms must gain over fixed ones
_SHORTEST_BEND = 10 * DAY  # s, between the knots of those curves
_LONGEST = 30 * DAY  # s, of a block in which the nulls are sharpened
_REACH = 1024  # Fourier frequencies kept on either side of a null
_BLURS = (32, 16, 8, 4, 2, 1)  # of the window's width: a wide null first, which has no false minima
_RESTARTED = 4  # the blur from which on the search is restarted nearby
_DESCENT = {"maxiter": 60, "ftol": 1e-10, "gtol": 3e-3}


@dataclass(frozen=True)
class Snapshot:
    """One block's nulls. Times are seconds on the data's clock."""

    time: float  # of its data, on average
    start: float
    duration: float
    loops: Loops
    harmonics: Int[np.ndarray, " nulls"]
    middle: Float[np.ndarray, "3 nulls"]  # Hz: the frequency that each series is shifted down by
    series: Complex[np.ndarray, "3 nulls n"]  # the narrow band around each null, against time
    window_width: float  # in Fourier frequencies
    count: float


@dataclass(frozen=True)
class Track:
    """The inverse of each channel's loop time, as a spline over `span`."""

    span: tuple[float, float]  # s
    weights: Float[np.ndarray, "3 size"]  # Hz
    error: float  # relative, of each arm

    def loop_times(self, times: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3"]:
        """In seconds."""
        return 1 / (_design(self.span, self.weights.shape[1], times) @ self.weights.T)


def snapshot(
    power: Power,
    dft: Complex[np.ndarray, "3 nf"],
    times: tuple[float, float],
    rough_loops: Float[np.ndarray, " 3"],
    generation: float,
) -> Snapshot:
    """From a block's coefficients and their power. `times` are its start and its centre."""
    frequency, loops = power.frequency, measure(power, rough_loops, generation)
    resolution = frequency[1] - frequency[0]
    harmonics = np.array(simple_harmonics(rough_loops.min(), generation, frequency[-1]))
    middle = np.searchsorted(frequency, harmonics / loops.time[:, None]).clip(
        max=len(frequency) - 1
    )
    reach = fft.next_fast_len(min(_REACH, int(NULL_REACH / resolution) + 8))
    near = (middle[..., None] + _offsets(2 * reach)).clip(0, len(frequency) - 1)
    return Snapshot(
        time=times[1],
        start=times[0],
        duration=1 / resolution,
        loops=loops,
        harmonics=harmonics,
        middle=frequency[middle],
        series=fft.ifft(dft[np.arange(3)[:, None, None], near]),
        window_width=power.window_width / resolution,
        count=power.count,
    )


def stacked(snapshots: Sequence[Snapshot]) -> tuple[Float[np.ndarray, " blocks"], Loops]:
    """The blocks' times, and their loops with a leading axis."""
    fields = [(s.loops.time, s.loops.error, s.loops.width) for s in snapshots]
    return np.array([s.time for s in snapshots]), Loops(*np.swapaxes(fields, 0, 1))


def follow(
    snapshots: Sequence[Snapshot],
    span: tuple[float, float],
    longer: Callable[[float], Sequence[Snapshot]] | None,
) -> Track | None:
    """None unless the loop times clearly change. `longer` gives blocks of about that duration.

    Without it the nulls are not sharpened, which takes each channel's own series.
    """
    times, loops = stacked(snapshots)
    # The measured errors scatter, since so few periodograms lie at the bottom of a null.
    typical = np.median(loops.error, axis=0)
    error = (np.sqrt((loops.error**2 + typical**2) / 2) / loops.time).T

    def fitted(size: int) -> tuple[float, Float[np.ndarray, "3 size"]]:
        design = _design(span, size, times)
        scaled, values = design / error[..., None], 1 / loops.time.T / error
        weights = np.array([np.linalg.lstsq(*pair)[0] for pair in zip(scaled, values, strict=True)])
        return float(np.sum((weights @ design.T / error - values) ** 2)), weights

    most = min(len(times) - (len(times) > 2), 4 + int((span[1] - span[0]) / _SHORTEST_BEND))
    fits = {size: fitted(size) for size in range(1, most + 1)}
    size = min(fits, key=lambda size: fits[size][0] + 3 * size * HINT**2)
    misfit = max(fits[size][0] / max(loops.time.size - 3 * size, 1), 1.0)
    if fits[1][0] - fits[size][0] < _MOTION * misfit:
        return None
    if span[1] - span[0] > 2 * _SHORTEST_BEND:  # real orbits bend in this time, if faintly
        size = max(size, min(3, most))
    weights = fits[size][1]
    scatter = float(np.linalg.norm(typical) * np.sqrt(size / len(times)))
    if longer is None:
        return Track(span, weights, scatter)
    grid, step = np.linspace(*span, 4 * size, retstep=True)
    rate = np.abs(np.diff(_design(span, size, grid) @ weights.T, axis=0)).max() / step
    # A null is placed to about one Fourier frequency, so the longer the block the better, for as
    # long as the null stays well inside the band that is kept around it.
    duration = min(np.sqrt(_REACH / 2 / (rate * snapshots[0].harmonics.max())), _LONGEST)
    blocks = longer(duration) if duration > 1.5 * snapshots[0].duration else snapshots
    weights = np.array([_sharpened(blocks, span, *each) for each in enumerate(weights)])
    gain = np.sqrt(snapshots[0].duration / blocks[0].duration)
    return Track(span, weights, float(scatter * gain))


def relative_variance(span: tuple[float, float], size: int, t: float) -> float:
    """That of a track of `size` weights at time `t`, over its mean. It is greatest at the ends."""
    design = _design(span, size, np.linspace(*span, 16 * size + 1))
    here = _design(span, size, np.array([t]))[0]
    return float(here @ np.linalg.solve(design.T @ design / len(design), here) / size)


def _design(
    span: tuple[float, float], size: int, times: np.ndarray
) -> Float[np.ndarray, "... size"]:
    position = (times - span[0]) / (span[1] - span[0])
    return uniform_basis(size, 3).evaluate(position) if size > 1 else position[..., None] ** 0


def _offsets(n: int) -> np.ndarray:
    return fft.ifftshift(np.arange(n) - n // 2)


def _sharpened(
    snapshots: Sequence[Snapshot],
    span: tuple[float, float],
    channel: int,
    weights: Float[np.ndarray, " size"],
) -> Float[np.ndarray, " size"]:
    """The curve along which a channel's nulls are sharpest.

    A null that moves within a block is smeared, and hard to place. Shifting the band around it by
    the right curve undoes that, and leaves the least power at its bottom.
    """
    from scipy import optimize  # slow to load

    n, duration = snapshots[0].series.shape[-1], snapshots[0].duration
    elapsed = np.arange(n) * duration / n
    harmonics = snapshots[0].harmonics[:, None]
    series = np.array([s.series[channel] for s in snapshots])
    middle = np.array([s.middle[channel] for s in snapshots])[..., None]
    design = _design(span, len(weights), np.add.outer([s.start for s in snapshots], elapsed))
    integral = (np.cumsum(design, axis=1) - design / 2) * duration / n
    unit = 1 / (duration * harmonics.max())  # the weight that moves the top null by one frequency
    parabola = (n / np.pi * np.sin(np.pi * _offsets(n) / n)) ** 2
    width, count = (
        np.array([[[getattr(s, a)]] for s in snapshots]) for a in ("window_width", "count")
    )

    def shifted(step: Float[np.ndarray, " size"]) -> Complex[np.ndarray, "blocks nulls n"]:
        cycles = harmonics * (integral @ (weights + unit * step))[:, None] - middle * elapsed
        return series * np.exp(-2j * np.pi * cycles)

    def misfit(step: np.ndarray, inverse: np.ndarray) -> tuple[float, np.ndarray]:
        values = shifted(step)
        dft = fft.fft(values)
        by_phase = 2 * n * np.imag(values * fft.ifft(inverse * dft).conj())
        gradient = 2 * np.pi * unit * np.einsum("bhn,h,bnk->k", by_phase, harmonics[:, 0], integral)
        return float(np.sum(inverse * squared(dft))), gradient

    step, best = np.zeros(len(weights)), (np.inf, weights)
    ends = sorted({0, 1, len(step) - 2, len(step) - 1})
    for blur in _BLURS:
        inverse = 1 / (parabola + (blur * width) ** 2)
        level = np.mean(inverse * squared(fft.fft(shifted(step))), -1, keepdims=True)
        scaled = count * inverse / level
        descend = partial(
            optimize.minimize, misfit, args=(scaled,), method="L-BFGS-B", jac=True, options=_DESCENT
        )
        lowest = descend(step)
        # False minima matter at the ends, where the curve is held least.
        for index, sign in product(ends if blur <= _RESTARTED else (), (-1, 1)):
            trial = descend(lowest.x + sign * 3 * blur * width.mean() * np.eye(len(step))[index])
            lowest = min(lowest, trial, key=lambda result: result.fun)
        step = lowest.x
        # The Whittle likelihood says when the null is assumed narrower than it is.
        level = np.mean(inverse * squared(fft.fft(shifted(step))), -1, keepdims=True)
        deviance = float(np.sum(count * np.log(level / inverse)))
        if deviance < best[0]:
            best = deviance, weights + unit * step
    return best[1]
