"""Notice samples whose channels are not those that their label says, by comparing them with a fit.

A few short stretches are read in each basis and order of channels, and whitened by the fit. The
right reading leaves equal, uncorrelated channels at any level. Signals spoil every reading alike,
so the label is overruled only by a reading that does explain most of the band.
"""

from dataclasses import dataclass
from functools import cache
from itertools import permutations

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft, special

from lisanoise_psd._errors import InputError
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState, segment_weights
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Reader
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.matrices import diagonal, gram, sandwich
from lisanoise_psd.series.significance import RARE
from lisanoise_psd.series.windows import tukey
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.conventions import XYZ_TO_AET, amplitude_factor
from lisanoise_psd.wishart.cells import local_average

_STRETCHES = 3
_FREQUENCIES = 1600  # of the band, in a stretch
_TILE = 64  # neighbouring frequencies, which share a level
_COUNT = _TILE * 18 / 35  # the independent ones among them, under a Hann window
_AVERAGED = 1024  # of the fit's periodograms, whose noise then adds little to a tile's
_EVIDENCE = 60.0  # the χ² that another reading must gain, so a likelihood ratio of e³⁰
LEFT = 0.2  # the share of the label's misfit that it may leave
_TOO_QUIET = 0.1  # a change in the noise can give the misfit of one channel this quiet
_SAME_LEVEL = 0.15  # in the logarithm of power

# From X, Y and Z to the channels of each basis.
_MIXINGS = {
    "XYZ": np.eye(3),
    "AET": XYZ_TO_AET,
    "other": np.array([[2, -1, -1], [0, -(3**0.5), 3**0.5], [1, 1, 1]]) / 3,
}


@cache
def _readings(size: int) -> dict[tuple[str, tuple[int, ...]], Float[np.ndarray, "p p"]]:
    """For each basis and order that `size` channels may be in, the matrix to A, E and any T."""
    bases = _MIXINGS if size == 3 else ("AET", "other")
    return {
        (basis, order): (XYZ_TO_AET @ np.linalg.inv(_MIXINGS[basis][[*order, 2][:3]]))[:size, :size]
        for basis in bases
        for order in permutations(range(size))
    }


@dataclass(frozen=True)
class Probe:
    """Stretches of a record, and the fit's whitening at their Fourier frequencies."""

    starts: Int[np.ndarray, " stretches"]
    window: Float[np.ndarray, " length"]  # scaled, so that a periodogram is a one-sided density
    index: Int[np.ndarray, "tiles tile"]  # in a stretch's transform
    whitening: Complex[np.ndarray, "#stretches tiles p p tile"]  # of A, E and any T


def probe_of(
    state: FitState, n_samples: int, dt: float, t0: float, gaps: Intervals
) -> Probe | None:
    """For a record with these times. None if its stretches between `gaps` are too short."""
    low, high = state.frequency_range
    whole = intervals.complement(gaps, 0, n_samples)
    wanted = fft.next_fast_len(round(_FREQUENCIES / ((high - low) * dt)), real=True)
    length = min(wanted, int(np.diff(whole).max(initial=0)))
    if length < 2 * _TILE:
        return None
    frequency = fft.rfftfreq(length, dt)
    reach = 2 * frequency[1]  # of the window's main lobe
    holes = [(0, low), (high, np.inf), *state.excised]
    kept = np.flatnonzero(intervals.outside(frequency, [(a - reach, b + reach) for a, b in holes]))
    index = kept[: len(kept) // _TILE * _TILE].reshape(-1, _TILE)
    if not len(index):
        return None
    places = np.concatenate([np.arange(start, stop - length + 1, length) for start, stop in whole])
    n_stretches = min(_STRETCHES * wanted // length, len(places))
    starts = places[((np.arange(n_stretches) + 0.5) * len(places) / n_stretches).astype(int)]

    def whitening(t: float | None) -> Complex[np.ndarray, "tiles p p tile"]:
        root = np.linalg.cholesky(_expected(state, frequency[index.ravel()], t))
        return np.moveaxis(np.linalg.inv(root).reshape(*index.shape, *root.shape[1:]), 1, -1)

    times = t0 + dt * (starts + length / 2) if state.follows_time else [None]
    window = tukey(length, 1.0)
    window = window * np.sqrt(2 * dt / (window @ window))
    return Probe(starts, window, index, np.array([whitening(t) for t in times]))


def check_basis(
    name: str, probe: Probe | None, read: Reader, stated: Channels, fitted: Channels
) -> None:
    """Refuse samples that are clearly not in the `stated` basis, or that lack a fitted channel."""
    stated.mixing(fitted)
    if probe is None:
        return
    assert stated.basis and stated.units and fitted.units and fitted.laser_frequency
    basis, factor = (
        stated.basis,
        amplitude_factor(stated.units, fitted.units, fitted.laser_frequency),
    )
    samples = np.array([read(start, start + len(probe.window)).T for start in probe.starts])
    size, usual = fitted.size, tuple(range(stated.size))
    readings = {key: matrix[:size] for key, matrix in _readings(stated.size).items()}
    label = "AET" if basis == "AE" else basis, usual
    with np.errstate(all="ignore"):  # samples that are no noise get an infinite misfit
        samples = factor * (samples - samples.mean(-1, keepdims=True))
        dft = np.moveaxis(fft.rfft(samples * probe.window)[..., probe.index], 1, 2)
        labelled = _misfit(probe, readings[label] @ dft)[0]
        if np.sum(labelled - _freedom(size)) < _EVIDENCE:
            return
        gains = [
            _gain(labelled, *_misfit(probe, to_aet @ dft), size) for to_aet in readings.values()
        ]
    if max(gains) > _EVIDENCE:
        # Where the noise cannot tell the orders apart, the usual one is meant.
        in_order = np.array([order == usual for _, order in readings])
        found = list(readings)[np.argmax(gains + _EVIDENCE * in_order)]
        raise InputError(f"{name} is read in the basis {basis}, but {_described(*found)}")


def _expected(
    state: FitState, frequency: Float[np.ndarray, " nf"], t: float | None
) -> Complex[np.ndarray, "nf p p"]:
    """The smooth fit in A, E and any T, with the data's coherences that H0 or H1 leaves out."""
    segment = state.segments[0 if t is None else segment_weights(state.segments, t).argmax()]
    bins, root = segment.bins, segment.posterior.central_root
    left = local_average(bins.whitened(root(bins.frequency)), _AVERAGED)
    nearest = np.searchsorted(bins.frequency[:-1], frequency)
    return Evaluator(state, state.channels.orthogonal.basis, t=t).coloured(
        frequency, sandwich(root(frequency), left[nearest])
    )


def _freedom(size: int) -> int:
    """Of a Hermitian matrix, but for its level."""
    return size**2 - 1


def _misfit(
    probe: Probe, aet: Complex[np.ndarray, "stretches tiles p tile"]
) -> tuple[Float[np.ndarray, " all"], Float[np.ndarray, " all"]]:
    """Each tile's χ² in Mauchly's test of sphericity, and its level relative to the fit."""
    white = gram(np.einsum("...ijf,...jf->...if", probe.whitening, aet)) / _TILE
    white = white.reshape(-1, *white.shape[-2:])
    level = diagonal(white).mean(-1)
    chi_square = -2 * _COUNT * np.linalg.slogdet(white / level[:, None, None])[1]
    return np.where(np.isfinite(chi_square), chi_square, np.inf), level


def _gain(
    stated: Float[np.ndarray, " all"],
    other: Float[np.ndarray, " all"],
    level: Float[np.ndarray, " all"],
    size: int,
) -> float:
    """The χ² that another reading gains on the stated one, or 0 unless it explains the data."""
    noise, worse = special.chdtri(_freedom(size), RARE), np.maximum(stated, other)
    explained = np.isfinite(worse) & (np.minimum(stated, other) < np.maximum(noise, LEFT * worse))
    if np.mean(explained & ((other < noise) | (other < stated))) < 0.5:
        return 0.0
    before, after = (np.sum(each[explained] - _freedom(size)) for each in (stated, other))
    mildest = size * np.log((size - 1 + _TOO_QUIET) / size) - np.log(_TOO_QUIET)
    mild = stated[explained].max() < 2 * _COUNT * mildest
    if after > LEFT * before or (mild and abs(np.log(np.median(level[explained]))) > _SAME_LEVEL):
        return 0.0
    return float(before - after)


def _described(basis: str, order: tuple[int, ...]) -> str:
    names = ", ".join(("XYZ" if basis == "XYZ" else "AET")[channel] for channel in order)
    paired = len(order) == 2
    if basis == "other":
        formulas = "A = (2X-Y-Z)/3, E = (Z-Y)/√3 and T = (X+Y+Z)/3"
        remedy = 'Turn it into X, Y, Z, and give basis="XYZ"'
        if paired:
            formulas = "A = (2X-Y-Z)/3 and E = (Z-Y)/√3"
            remedy = "Give A = (Z-X)/√2 and E = (X-2Y+Z)/√6"
        return f"it matches the fit as {names} with {formulas}. {remedy}."
    reorder = "Give" if order == (0, 1, 2) else "Put its channels in order, and give"
    return f'it matches the fit as {names}. {reorder} basis="{"AE" if paired else basis}".'
