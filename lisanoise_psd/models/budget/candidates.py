"""The terms that a budget lacks, and what each would gain it, in the Gaussian approximation."""

from collections.abc import Iterator
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse

from lisanoise_psd.inference.gaussians import predicted_log_bayes_factor
from lisanoise_psd.instrument.component import KINDS
from lisanoise_psd.models.budget.mode import Mode
from lisanoise_psd.models.budget.terms import Patch, Sky, Smooth, Term, cubic_b_spline
from lisanoise_psd.models.budget.trust import has_sources, is_crowded

_SPACINGS = 2.0 ** -np.arange(3, 10.5, 0.5)  # of the B-splines that look for narrow features
_DEVIATIONS = np.geomspace(1e-3, 2, 24)
_WIDER_THAN_SOURCES = 1 / 128  # of the axis


class Candidate(NamedTuple):
    net_gain: float  # the gain in log evidence, less the cost
    term: Term


class _Left(NamedTuple):
    """One curve's Gaussian in each bin, given the terms that there are."""

    score: Float[np.ndarray, " nf"]
    information: Float[np.ndarray, " nf"]
    explained: Float[np.ndarray, "nf weights"]  # a root of what those terms take of it


def candidates(mode: Mode) -> Iterator[Candidate]:
    """For each curve, its smooth term and its best patches.

    Among sources, A and E would bend the links, so T must bear a link's term out by itself. A
    narrow feature in a test mass looks like one source, so that always needs T.
    """
    tiles, each, catalogue = mode.tiles, mode.terms.each, mode.terms.catalogue
    centre, spacing, probes = _probes(mode.terms.axis.position(tiles.frequency).tobytes())
    witness = mode.with_terms(each, tiles.trusting(0 * tiles.trust))
    crowded = has_sources(tiles.trust)
    taken = {term.name for term in each}
    undeclared = [o for o in (*KINDS, *catalogue.names) if catalogue.freedom_of(o) is None]
    for owner in (*undeclared, *["sky"] * mode.terms.has_sky):
        loads, link = Smooth.of(owner).loads(catalogue)[:, 0], owner != "sky"
        left, alone = _unexplained(mode, loads), cache(partial(_unexplained, witness, loads))
        if link:
            term = Smooth.of(owner)
            gain, cost = _term_gains(mode, term, left), term.cost
            if (
                gain.max() > cost
                and term.name not in taken
                and not (crowded and _term_gains(mode, term, alone()).max() < cost / 2)
            ):
                yield Candidate(gain.max() - cost, term.scaled(_DEVIATIONS[gain.argmax()]))
        (gain, height), cost = _probe_gains(probes, left), Patch.cost
        suspect = crowded or mode.terms.has_sky or owner.startswith("test_mass")
        if link and suspect and gain.max(initial=0.0) > cost:
            gain *= _probe_gains(probes, alone())[0] > cost / 2
        if not link and is_crowded(tiles.trust):  # single sources are left to the trust
            gain *= spacing >= _WIDER_THAN_SOURCES
        while gain.max(initial=0.0) > cost:
            best = gain.argmax()
            yield Candidate(
                gain[best] - cost, Patch.of(owner, centre[best], spacing[best], height[best])
            )
            gain[np.abs(centre - centre[best]) < 2 * (spacing + spacing[best])] = 0


def _term_gains(mode: Mode, term: Term, left: _Left) -> Float[np.ndarray, " deviations"]:
    """In log evidence, at each deviation."""
    basis = term.in_frequency(mode.tiles.frequency, mode.terms.axis) @ np.linalg.inv(
        term.innovations(mode.terms.catalogue)
    )
    shared = basis.T @ left.explained
    precision, modes = np.linalg.eigh((basis.T * left.information) @ basis - shared @ shared.T)
    return predicted_log_bayes_factor(
        _DEVIATIONS[:, None], left.score @ basis @ modes, precision.clip(0)
    ).sum(1)


def _probe_gains(
    probes: sparse.csr_array, left: _Left
) -> tuple[Float[np.ndarray, " probes"], Float[np.ndarray, " probes"]]:
    """In log evidence, at the height that suits each probe; and that height."""
    slope, precision = _probed(probes, left)
    height = np.minimum(np.abs(slope) / precision, _DEVIATIONS[-1])
    return predicted_log_bayes_factor(height, slope, precision), height


def sky_hint(*modes: Mode) -> float:
    """The most standard errors by which any band has an excess that a sky would give.

    Several `modes` are of different times, and are taken together.
    """
    probes = _probes(modes[0].terms.axis.position(modes[0].tiles.frequency).tobytes())[2]
    loads = Sky.usual_one().loads(modes[0].terms.catalogue)[:, 0]
    each = [_probed(probes, _unexplained(mode, loads)) for mode in modes]
    slope, precision = np.sum(each, 0)
    return float(np.max(slope / np.sqrt(precision), initial=0.0))


def _unexplained(mode: Mode, loads: Float[np.ndarray, " curves"]) -> _Left:
    slopes = mode.slopes
    row = (loads * slopes.by_curve)[:, None]
    explained = linalg.solve_triangular(mode.root, (row @ slopes.coupling)[:, 0].T, lower=True).T
    pending = linalg.solve_triangular(mode.root, mode.gradient, lower=True)
    score, information = (
        np.sum(row[:, 0] * each, 1) for each in (slopes.score, (row @ slopes.by_bin)[:, 0])
    )
    return _Left(score - explained @ pending, information, explained)


def _probed(
    probes: sparse.csr_array, left: _Left
) -> tuple[Float[np.ndarray, " probes"], Float[np.ndarray, " probes"]]:
    """The log evidence's slope and curvature in the weight of each probe."""
    whole, taken = probes.power(2) @ left.information, probes @ left.explained
    curvature = whole - np.einsum("pw,pw->p", taken, taken)
    return probes @ left.score, np.maximum(curvature, 1e-9 * whole + 1e-30)


@lru_cache(maxsize=2)
def _probes(
    position: bytes,
) -> tuple[Float[np.ndarray, " probes"], Float[np.ndarray, " probes"], sparse.csr_array]:
    """B-splines of every width that the bins resolve: their centres, spacings and values."""
    places, found = np.frombuffer(position), []
    for spacing in _SPACINGS:
        centre = np.arange(0, 1 + spacing / 2, spacing / 1.5)
        low, high = np.searchsorted(places, [centre - 1.5 * spacing, centre + 1.5 * spacing])
        centre = centre[high - low >= 3]
        values = sparse.csr_array(cubic_b_spline((places - centre[:, None]) / spacing))
        found.append((centre, np.full(len(centre), spacing), values))
    centres, spacings, rows = zip(*found, strict=True)
    return np.concatenate(centres), np.concatenate(spacings), sparse.vstack(rows, "csr")
