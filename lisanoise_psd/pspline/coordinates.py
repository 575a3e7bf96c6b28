"""Coordinates in which a curve's posterior is close to a unit normal, whatever φ is.

Near a pilot fit the likelihood is almost Gaussian in the weights. One change of basis makes both
its precision and the penalty diagonal, so the weights' mean and spread given φ are known mode by
mode. The sampler moves the standardised offsets z from that mean:

    amplitude = linear_term / precision + z / √precision,    precision = information + φ·roughness

The paper samples the weights themselves. The map is exact, with its Jacobian: a poor pilot costs
time, never accuracy.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from lisanoise_psd.pspline.prior import CurvePrior, log_hyperprior
from lisanoise_psd.series.matrices import AnyArray

_LOG_PHI_GRID = np.linspace(-30.0, 50.0, 401)  # a curve that is known to be zero reaches 35
_NORMAL_POINTS = np.linspace(-2.5, 2.5, 11)  # at which the map of log φ follows its quantiles
_PROBABILITIES = special.ndtr(_NORMAL_POINTS)
_ROUNDING = 16 * np.finfo(float).eps  # of a row of a cubic spline's penalty, which has 7 entries
_BEND_WIDTH = 1.0  # over which that map changes its slope
_MAX_BEND = 0.7  # of its mean slope, so that it rises everywhere


class RoundCoordinates(NamedTuple):
    """The map for one curve or, with a leading axis, for several."""

    modes: Float[AnyArray, "*curves size size"]  # mode amplitudes -> weights
    information: Float[AnyArray, "*curves size"]  # from the likelihood and the fixed prior
    roughness: Float[AnyArray, "*curves size"]  # the penalty of each mode
    linear_term: Float[AnyArray, "*curves size"]  # b in its log density, bᵀa − aᵀΛa / 2
    fixed: Float[AnyArray, "*curves size size"]  # the fixed prior's precision between modes
    rank: Float[AnyArray, "*curves"]
    # log φ is a line with a bend, as its posterior is skewed where the curve is nearly straight.
    log_phi_centre: Float[AnyArray, "*curves"]
    log_phi_slope: Float[AnyArray, "*curves"]
    log_phi_bend: Float[AnyArray, "*curves"]


def round_coordinates(
    design: Float[np.ndarray, "bins size"],
    prior: CurvePrior,
    fisher: Float[np.ndarray, " bins"],
    pilot: Float[np.ndarray, " bins"],
    gradient: Float[np.ndarray, " bins"],
) -> RoundCoordinates:
    """Build the map from the likelihood's Fisher weights and gradient at the `pilot` curve."""
    precision = design.T @ (fisher[:, None] * design) + prior.fixed
    # Some penalty joins the metric, as a basis function inside a hole has no information at all.
    balance = np.trace(precision) / np.trace(prior.penalty) if prior.rank else 0.0
    if prior.log_stiffness is not None:  # it has the data's scale, and too wide a range for a trace
        balance = 1.0
    metric = precision + balance * prior.penalty
    # The rounding of a very stiff penalty may outweigh what is known of the curve's trend.
    metric[np.diag_indices_from(metric)] *= 1 + _ROUNDING
    roughness, modes = linalg.eigh(prior.penalty, metric)
    n_free = len(roughness) - prior.rank
    roughness[:n_free] = 0.0
    modes = _pinned(modes, n_free == 2)
    roughness = np.maximum(roughness, 0.0)
    information = np.maximum(np.sum(modes * (precision @ modes), axis=0), 0.0)
    linear_term = (fisher * pilot + gradient) @ design @ modes

    fixed = modes.T @ prior.fixed @ modes
    unset = RoundCoordinates(
        modes, information, roughness, linear_term, fixed, float(prior.rank), 0, 0, 0
    )
    return with_linear_term(unset, linear_term)


def with_linear_term(
    coordinates: RoundCoordinates, linear_term: Float[np.ndarray, " size"]
) -> RoundCoordinates:
    """The map for data of the same precision whose mean is elsewhere."""
    quantiles = log_phi_quantiles(
        coordinates.information,
        coordinates.roughness,
        linear_term,
        coordinates.rank,
        _PROBABILITIES,
    )
    centre, slope, bend = _bend_fit() @ quantiles
    bend = min(max(bend, -_MAX_BEND * slope), _MAX_BEND * slope)
    return coordinates._replace(
        linear_term=linear_term, log_phi_centre=centre, log_phi_slope=slope, log_phi_bend=bend
    )


@cache
def _bend_fit() -> Float[np.ndarray, "3 points"]:
    terms = np.column_stack([_NORMAL_POINTS**0, _NORMAL_POINTS, _bent(_NORMAL_POINTS)[0]])
    return np.linalg.pinv(terms)


def log_phi_quantiles(
    information: Float[np.ndarray, " size"],
    roughness: Float[np.ndarray, " size"],
    linear_term: Float[np.ndarray, " size"],
    rank: float,
    probabilities: Float[np.ndarray, "..."],
) -> Float[np.ndarray, "..."]:
    """Quantiles of the marginal posterior of log φ, under the Gaussian approximation."""
    total = information + np.exp(_LOG_PHI_GRID)[:, None] * roughness
    evidence = 0.5 * (rank * _LOG_PHI_GRID + np.sum(linear_term**2 / total - np.log(total), axis=1))
    cumulative = np.cumsum(special.softmax(evidence + log_hyperprior(_LOG_PHI_GRID)))
    half_step = (_LOG_PHI_GRID[1] - _LOG_PHI_GRID[0]) / 2
    return np.interp(probabilities, cumulative, _LOG_PHI_GRID + half_step)


def _bent(offset: Float[AnyArray, "..."]) -> tuple[Float[AnyArray, "..."], Float[AnyArray, "..."]]:
    """A rounded absolute value, and its derivative."""
    length = (offset**2 + _BEND_WIDTH**2) ** 0.5
    return length - _BEND_WIDTH, offset / length


def _pinned(
    modes: Float[np.ndarray, "size size"], two_are_free: bool
) -> Float[np.ndarray, "size size"]:
    """Settle what the eigenproblem leaves open: each sign, and the turn of the unpenalised modes.

    Rounding would otherwise decide them, and data in other units would get other draws.
    """
    probes = np.cos(np.outer(np.arange(len(modes)) ** 2, [1, 2, 3]))
    if two_are_free:
        turn, _ = np.linalg.qr(modes[:, :2].T @ probes[:, :2])
        modes = np.hstack([modes[:, :2] @ turn, modes[:, 2:]])
    return modes * np.where(probes[:, 2] @ modes < 0, -1.0, 1.0)


def stack(curves: list[RoundCoordinates]) -> RoundCoordinates:
    """Give curves of one size a leading axis."""
    return RoundCoordinates(*(np.array(field) for field in zip(*curves, strict=True)))


def pack(
    coordinates: RoundCoordinates, weights: Float[np.ndarray, " size"], log_phi: float
) -> Float[np.ndarray, " size+1"]:
    """The sampler's point for one curve: the inverse of `unpack`."""
    slope, bend = coordinates.log_phi_slope, coordinates.log_phi_bend
    # slope·x + bend·√(x² + width²) = level, which is a quadratic once squared.
    level = log_phi - coordinates.log_phi_centre + bend * _BEND_WIDTH
    leading = slope**2 - bend**2
    offset = (slope * level - bend * np.sqrt(level**2 + leading * _BEND_WIDTH**2)) / leading
    precision = coordinates.information + np.exp(log_phi) * coordinates.roughness
    amplitude = np.linalg.solve(coordinates.modes, weights)
    return np.append((amplitude - coordinates.linear_term / precision) * np.sqrt(precision), offset)


def unpack(
    coordinates: RoundCoordinates, point: Float[AnyArray, "*batch curves dimension"]
) -> tuple[
    Float[AnyArray, "*batch curves dimension-1"],
    Float[AnyArray, "*batch curves"],
    Float[AnyArray, "*batch"],
]:
    """Mode amplitudes, log φ, and the log prior density with the Jacobian, at a sampler's point."""
    xp = point.__array_namespace__()
    offset, slope, bend = point[..., -1], coordinates.log_phi_slope, coordinates.log_phi_bend
    bent, turning = _bent(offset)
    log_phi = coordinates.log_phi_centre + slope * offset + bend * bent
    penalty = xp.exp(log_phi)[..., None] * coordinates.roughness
    precision = coordinates.information + penalty
    amplitude = coordinates.linear_term / precision + point[..., :-1] / xp.sqrt(precision)
    restoring = penalty * amplitude + xp.einsum("ckl,...cl->...ck", coordinates.fixed, amplitude)
    log_density = (
        log_hyperprior(log_phi)
        + xp.log(slope + bend * turning)
        + 0.5 * coordinates.rank * log_phi
        - 0.5 * (amplitude * restoring + xp.log(precision)).sum(-1)
    )
    return amplitude, log_phi, log_density.sum(-1)
