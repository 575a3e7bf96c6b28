"""Which pixels the covariance does not describe: those that gaps, cuts, the ends or the band spoil.

A pixel is spoiled where the expected error of its covariance C, summed over the whitened channels,
passes a tolerance. There are three errors:

- the share of the window's power that falls into gaps, or into the wake of a glitch;
- `tr(C⁻¹ B) Σ w²`, over the edges of gaps. An edge cuts the window off at its height w there, and
  so gives its kernel the tails `w² / (2 sin πΔf dt)²`. B is the spectrum summed through those;
- `tr(C⁻¹ U)`, where U is the part of C from frequencies that were not fitted.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Inexact
from scipy import fft

from lisanoise_psd._amounts import CHUNK
from lisanoise_psd._errors import check_choice, check_number
from lisanoise_psd._parallel import in_order, serial_blas
from lisanoise_psd.pixels.fitted_noise import FittedNoise
from lisanoise_psd.pixels.folding import Folding
from lisanoise_psd.pixels.lagrange import applied
from lisanoise_psd.pixels.memory import check_room
from lisanoise_psd.pixels.tiling import Tiling
from lisanoise_psd.pixels.tracking import Tracking
from lisanoise_psd.preparation.block_grids import grid_of
from lisanoise_psd.preparation.excision import holes_for
from lisanoise_psd.preparation.instrument import Instrument
from lisanoise_psd.results.evaluator import in_band
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import plan_blocks
from lisanoise_psd.series.intervals import Cut, Interval, Intervals
from lisanoise_psd.series.significance import TOLERATED_BIAS

_NEAREST = 32  # gaps on either side of a pixel, beyond which the window's tails add nothing
_LOBE = 3  # pixels, in which a wavelet's tail has a crest
_WIDENING = 1.5e-3  # Hz on either side, by which the data may have widened a null's hole


def pixel_mask(
    state: FitState,
    tiling: Tiling,
    *,
    basis: str | None = None,
    tolerance: float = TOLERATED_BIAS,
    filled: bool = False,
) -> Bool[np.ndarray, "times layers"]:
    """True for a spoiled pixel, in the channels of `basis`. If `filled`, the cuts spoil none."""
    check_choice("filled", filled, (True, False))
    size = state.channels.asked(basis).size  # A and E are the first of the fitted channels
    tolerance = check_number("tolerance", tolerance, 0, 1, exclusive=True)
    check_room(tiling, 1)
    mask = np.ones(tiling.shape, bool)
    usable = in_band(np.abs(tiling.frequency), state.frequency_range)
    # The edge layers of WDM have half as many pixels, at other times.
    rows = np.flatnonzero(usable & ~(tiling.at_edge & tiling.atom.real))
    if not len(rows):
        return mask
    end = state.observation.n_samples
    joined = filled and tiling.n_samples > end
    cuts = [cut for cut in state.cuts if not (filled or cut.reason == intervals.FILLED)]
    cuts += [Cut(end, tiling.n_samples, "padding")] * (not filled)
    height = _under_gaps(tiling, intervals.covered(cuts), joined)[1]
    # A slow glitch outlasts its cut: too faint to find, but loud in the lowest layers.
    fading = [Cut(c.stop, 2 * c.stop - c.start, c.reason) for c in cuts if c.reason == "glitch"]
    lost = _under_gaps(tiling, intervals.covered([*cuts, *fading]), joined)[0]
    if joined and state.follows_time:  # half-way, the added noise turns into that of the start
        lost[tiling.centres >= (end + tiling.n_samples) // 2 - tiling.atom.extent] = 1.0
    with serial_blas():
        folding = Folding(FittedNoise(state), tiling)
        tracking, tails = Tracking(folding), _edge_tails(folding)
        unfitted = folding.outside | ~intervals.outside(folding.frequency, stopbands(state))

        def broad(tick: int) -> Inexact[np.ndarray, "layers 3 p p"]:
            """B, U and the part of C that comes through the kernel's tails."""
            values = folding.everywhere(tracking.time(tick))[:, 0, :size, :size]
            leaked, unknown = folding.correlated(values, tails), folding.whole(values, unfitted)
            far = folding.far(values) if tiling.atom.has_tails else 0 * leaked
            return np.stack([leaked, unknown, far], 1)

        coarse = np.array(list(in_order(broad, tracking.first_nodes.tolist())))
        for track in tracking.tracks(rows, np.ones(len(rows), bool)):
            onto = tracking.between(tracking.first_nodes, track.nodes)
            leaked, unknown, far = np.moveaxis(applied(onto, coarse[:, track.rows]), 2, 0)
            inverse = np.linalg.inv(track.values[:, :, 0, :size, :size] + far)
            ratios = np.abs(
                [np.einsum("trij,trji->tr", inverse, each) for each in (leaked, unknown)]
            )
            weights = tracking.between(track.nodes, tracking.nearest, straight=True)
            step = max(CHUNK // len(track.rows), 1)
            for part in (slice(start, start + step) for start in range(0, len(mask), step)):
                error = height[part, None] * (weights[part] @ ratios[0]) + weights[part] @ ratios[1]
                mask[part, track.rows] = ~(error + size * lost[part, None] <= tolerance)
    return mask


def _edge_tails(folding: Folding) -> Float[np.ndarray, " size"]:
    """What an edge of unit power adds to the kernel, on the lattice. It levels off within a bin."""
    offset = np.maximum(np.abs(fft.fftfreq(folding.size)), 0.5 / folding.tiling.atom.length)
    return 1 / (folding.size * (2 * np.sin(np.pi * offset)) ** 2)


def _under_gaps(
    tiling: Tiling, gaps: Intervals, joined: bool
) -> tuple[Float[np.ndarray, " times"], Float[np.ndarray, " times"]]:
    """The share of each window's power that lies in gaps, and its summed power at their edges."""
    atom, size, centres = tiling.atom, tiling.n_samples, tiling.centres
    gaps = intervals.within(gaps, 0, size).astype(float)
    if atom.periodic and not joined:
        # Where the ends meet, the record jumps as it would across a gap of no length.
        gaps = np.concatenate([gaps - size, [(0, 0)], gaps, [(size, size)], gaps + size])
    elif not atom.periodic:
        gaps = intervals.merged([(-np.inf, 0), *gaps, (size, np.inf)])
    offset, power = atom.profile
    before = np.cumsum(power) / power.sum()
    # The window's zeros are no shelter, as its slope leaks there.
    envelope = np.minimum(np.maximum.accumulate(power), np.maximum.accumulate(power[::-1])[::-1])
    if atom.periodic:  # nor is one half a record away, with no lobe beyond it
        envelope = np.maximum(envelope, power[offset < offset[0] + _LOBE * atom.stride].max())
    lost, height = np.zeros((2, len(centres)))
    following = np.searchsorted(gaps[:, 0], centres)
    for index in (following + shift for shift in range(-_NEAREST, _NEAREST)):
        there = (index >= 0) & (index < len(gaps))
        edges = gaps[index[there]] - centres[there, None]
        lost[there] += np.diff(np.interp(edges - 1, offset, before, left=0), axis=1)[:, 0]
        height[there] += np.interp(edges - 0.5, offset, envelope, left=0, right=0).sum(1)
    # A real wavelet's carrier may be at its crest, with twice the mean power.
    return lost, height * (2 if atom.real else 1)


def stopbands(state: FitState) -> list[Interval]:
    """The excised intervals but for the nulls', in which the design supplies the spectrum's shape.

    Those are a filter's stopbands, and frequencies that no block served.
    """
    seen = state.observation
    if not (state.design and state.geometry and state.excised):
        return list(state.excised)
    blocks = plan_blocks(seen.span, seen.n_spanned // seen.n_blocks)
    grid = grid_of(blocks, seen.dt, state.recipe, state.channels, intervals.merged([]))
    instrument = Instrument(state.geometry, replace(state.design, diagonal=False), seen.t0)
    holes = holes_for(instrument, grid, state.recipe, False)
    holes = tuple(hole for hole in holes if hole[0] > state.frequency_range[0])
    return [
        (low, high)
        for low, high in state.excised
        if not any(a - _WIDENING <= low < b and a < high <= b + _WIDENING for a, b in holes)
    ]
