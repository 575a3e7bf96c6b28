"""The terms whose sums are the budget's curves: their bases, and their priors.

There is a curve in frequency for the log power of each link, of the design's other noise, and of
the sky. Three curves in time shape the sky: its log power, half the log of its power in A over
that in E, and the artanh of their correlation.

The two links of an arm share a level, and a *split* between −1 and 1 gives them `1 ± split` times
it. The data measures sums of power, which are then nearly linear in the parameters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from lisanoise_psd.models.budget.parts import COMPONENTS, OTHER, SKY
from lisanoise_psd.series.matrices import AnyArray
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.orbits import YEAR
from lisanoise_psd.wishart.axis import FrequencyAxis

N_SPLITS, N_CURVES = 6, 16  # in time, the sky's power adds to the curve that it has in frequency
SKY_IN_TIME = "sky_power", "sky_asymmetry", "sky_correlation"
# The sign with which each link noise takes each split: the readouts' three, then the test masses'.
SIDES = np.kron(
    np.eye(2), [[(link == arm) - (link == arm[::-1]) for link in LINKS] for arm in LINKS[:3]]
)
SMOOTH_SIZE, SKY_SIZE, HARMONICS = 20, 67, 8

# The prior's standard deviations, in log power.
OWN_LEVEL, _COMMON_LEVEL, _OTHER_LEVEL = 0.7, 3.0, 1.0
_FILTER = 1.0, 0.3, 0.1  # of the second, fourth and sixth powers of f / f_max
# A looser level lets a crowded sky reach down to the lowest frequencies, and take the test masses'.
_SKY_LEVEL, _SKY_BEND = 1.0, 0.05
_SKY_ZONE = 6  # successive bends that share a deviation
_KNEES = {"oms": (2e-3, 4), "test_mass": (4e-4, 2)}  # Hz, and the power of f below it
BREAK = 8e-3  # Hz, above which the mission's requirement lets test masses be noisier
_BREAK_LEVEL = 0.3
_MEMORY = 0.25  # of the axis: the length scale of a smooth term
_PATCH = np.array([1, 4, 6, 4, 1]) / 8  # a B-spline, as a sum of those half as wide
_PATCH_SLACK = 0.35  # lets it shift and change its width
_YEARLY_SWING, _PINNED = 0.2, 1e3
_STORED = "form", "owner", "first", "spacing"
_CORNER = 0.2  # of the pilot's power, where a link's line would cross zero


@dataclass(frozen=True, kw_only=True)
class Term:
    """A weighted sum of basis functions. Its prior is normal in the weights' *innovations*."""

    # In frequency: "splits", "levels", "filter", "break", "knees", "smooth", "patch" or "sky".
    # In time: "year", or its constant alone, "steady".
    form: str
    owner: str  # a component, or one of `SKY_IN_TIME`
    deviation: Float[np.ndarray, " size"]  # of each innovation
    # On the axis, of uniform cubic B-splines. For a year: the data's middle and half its length.
    first: float = 0.0
    spacing: float = 0.0

    @property
    def size(self) -> int:
        """The number of weights."""
        return len(self.deviation)

    @property
    def optional(self) -> bool:
        """Whether it stays only while the data asks for it."""
        return self.form in ("knees", "smooth", "patch", "year")

    @property
    def loads(self) -> Float[np.ndarray, "16 size"]:
        """Which weights add to which curves."""
        loads = np.zeros((N_CURVES, self.size))
        if self.form == "levels":
            loads[:OTHER, :-1], loads[OTHER, -1] = np.abs(SIDES).T, 1.0
        elif self.owner in SKY_IN_TIME:
            loads[SKY + SKY_IN_TIME.index(self.owner)] = 1.0
        elif self.form != "splits":
            loads[[SKY] if self.owner == "sky" else COMPONENTS[self.owner]] = 1.0
        return loads

    def in_frequency(
        self, frequency: Float[np.ndarray, " nf"], axis: FrequencyAxis
    ) -> Float[np.ndarray, "nf size"]:
        """The basis functions; zero for a term in time."""
        if self.form in ("splits", "levels", "year", "steady"):
            return np.full((len(frequency), self.size), float(self.form == "levels"))
        if self.form == "filter":
            return (frequency[:, None] / axis.f_max) ** (2 + 2 * np.arange(self.size))
        if self.form == "break":
            return 1 / (1 + (BREAK / frequency[:, None]) ** 4)
        if self.form == "knees":
            knee, power = _KNEES[self.owner]
            red = 1 / (1 + (frequency / knee) ** power)
            return np.column_stack([red, red * (1 - red), red * (1 - red) * (1 - 2 * red)])
        place = (axis.position(frequency)[:, None] - self.first) / self.spacing
        return cubic_b_spline(place - np.arange(self.size))

    def in_time(self, time: Float[np.ndarray, " nt"]) -> Float[np.ndarray, "nt size"]:
        """A constant, and then the year's harmonics less their means over the data."""
        if self.form != "year":
            return np.full((len(time), self.size), float(self.form == "steady"))
        rate = np.arange(1, self.size // 2 + 1) / YEAR
        waves = np.exp(2j * np.pi * rate * (time[:, None] - self.first))
        waves -= np.sinc(2 * rate * self.spacing)
        return np.hstack([np.ones((len(time), 1)), waves.view(float)])

    @property
    def innovations(self) -> Float[np.ndarray, "size size"]:
        """From the weights to numbers that the prior takes to be independent."""
        unit, index = np.eye(self.size), np.arange(self.size)
        if self.form == "sky":
            return np.vstack([unit[:1], np.diff(unit[:2], axis=0), np.diff(unit, 2, axis=0)])
        if self.form == "year":
            stiffness = np.maximum((index + 1) // 2 / 2, 1.0) ** 2
            if self.owner == SKY_IN_TIME[0]:  # its constant is the spline's
                stiffness[0] = _PINNED
            return np.diag(stiffness)
        if self.form == "levels":
            # Each deviation widens its own level alone, and leaves the others tied together.
            own = np.append(np.full(N_SPLITS, OWN_LEVEL), _OTHER_LEVEL) * self.deviation
            common = np.full((3, 3), _COMMON_LEVEL**2)
            covariance = np.diag(own**2) + linalg.block_diag(common, common, 0.0)
            return self.deviation[:, None] * np.linalg.inv(np.linalg.cholesky(covariance))
        if self.form == "smooth":
            apart = np.sqrt(3) * np.abs(index[:, None] - index) * self.spacing / _MEMORY
            covariance = (1 + apart) * np.exp(-apart)
        elif self.form == "patch":
            covariance = np.outer(_PATCH, _PATCH) + np.diag(_PATCH_SLACK**2 * _PATCH)
        else:
            return unit
        return np.linalg.inv(np.linalg.cholesky(covariance))

    @property
    def zones(self) -> Int[np.ndarray, " size"]:
        """Innovations with one number share a deviation, which is learned unless that is −1."""
        if self.form == "sky":
            return np.concatenate([[-1, 0], 1 + np.arange(self.size - 2) // _SKY_ZONE])
        return np.full(self.size, 0 if self.optional else -1)

    @property
    def usual(self) -> float:
        """What a learned deviation falls back on, where the data says nothing."""
        return {"sky": _SKY_BEND, "year": _YEARLY_SWING}.get(self.form, 0.1)

    @property
    def attributes(self) -> dict[str, Any]:
        """All but its deviations, for a saved fit."""
        return {name: getattr(self, name) for name in _STORED}

    @staticmethod
    def from_attributes(attrs: Mapping[str, Any], deviation: Float[np.ndarray, " size"]) -> "Term":
        """The inverse of `attributes`."""
        return Term(deviation=deviation, **{name: attrs[name] for name in _STORED})

    def scaled(self, deviation: float) -> "Term":
        """With that for every innovation."""
        return replace(self, deviation=np.full(self.size, deviation))


def cubic_b_spline(offset: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
    """On the integers as knots, and centred on zero."""
    wide, narrow = (np.maximum(reach - np.abs(offset), 0.0) for reach in (2, 1))
    return (wide * wide * wide - 4 * narrow * narrow * narrow) / 6


def rigid_terms() -> tuple[Term, ...]:
    """What every budget has: levels, and the gain of any filter, which is even in frequency."""
    return (
        Term(form="splits", owner="instrument", deviation=np.full(N_SPLITS, np.inf)),
        Term(form="levels", owner="instrument", deviation=np.ones(N_SPLITS + 1)),
        Term(form="filter", owner="oms", deviation=np.array(_FILTER)),
    )


def knee_term(kind: str) -> Term:
    """It moves the knee of all six links of a kind."""
    return Term(form="knees", owner=kind, deviation=np.ones(3))


def break_term() -> Term:
    """It gives all test masses the usual break, whose frequency its one weight moves."""
    return Term(form="break", owner="test_mass", deviation=np.array([_BREAK_LEVEL]))


def smooth_term(owner: str) -> Term:
    """A spline over the whole band, shrunk towards zero."""
    spacing = 1 / (SMOOTH_SIZE - 3)
    return Term(
        form="smooth", owner=owner, deviation=np.ones(SMOOTH_SIZE), first=-spacing, spacing=spacing
    )


def patch_term(owner: str, centre: float, spacing: float, height: float) -> Term:
    """About `height` times the B-spline of that `spacing`, with some freedom of shape."""
    deviation = np.full(len(_PATCH), height)
    return Term(
        form="patch", owner=owner, deviation=deviation, first=centre - spacing, spacing=spacing / 2
    )


def sky_term() -> Term:
    """It starts along its baseline at low frequency, and bends only where the data makes it."""
    spacing = 1 / (SKY_SIZE - 3)
    deviation = np.concatenate([[_SKY_LEVEL], np.full(SKY_SIZE - 1, _SKY_BEND)])
    return Term(form="sky", owner="sky", deviation=deviation, first=-spacing, spacing=spacing)


def year_terms(time: Float[np.ndarray, " nt"]) -> list[Term]:
    """The sky's curves in time, for data at these times in seconds."""
    deviation = np.full(2 * HARMONICS + 1, _YEARLY_SWING)
    middle, reach = float(time.min() + time.max()) / 2, float(np.ptp(time)) / 2
    return [
        Term(form="year", owner=owner, deviation=deviation, first=middle, spacing=reach)
        for owner in SKY_IN_TIME
    ]


def polarisation_terms() -> list[Term]:
    """The constants alone of the sky's asymmetry and correlation."""
    deviation = np.array([_YEARLY_SWING])
    return [Term(form="steady", owner=owner, deviation=deviation) for owner in SKY_IN_TIME[1:]]


class Bases(NamedTuple):
    """All terms' basis functions side by side, at some frequencies and times."""

    frequency: Float[AnyArray, "nf weights"]
    time: Float[AnyArray, "nt weights"]
    loads: Float[AnyArray, "16 weights"]
    offset: Float[AnyArray, "nf 14"]  # the curves where all weights are zero

    def curves(
        self, weights: Float[AnyArray, "*n weights"]
    ) -> tuple[Float[AnyArray, "*n nf 14"], Float[AnyArray, "*n nt 3"]]:
        """Those in frequency, and those in time."""
        loaded = weights[..., :, None] * self.loads.T
        return self.offset + self.frequency @ loaded[..., : SKY + 1], self.time @ loaded[..., SKY:]


@dataclass(frozen=True)
class Terms:
    """A budget's terms. Their weights stand end to end, and the splits come first."""

    axis: FrequencyAxis
    each: Sequence[Term]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each term's weights are."""
        ends = np.cumsum([0, *(term.size for term in self.each)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def names(self) -> list[str]:
        """Such as "levels", "smooth_oms" and "patch_oms_12_2"."""
        plain = [
            f"{t.form}_{t.owner}" if t.optional or t.form == "steady" else t.form for t in self.each
        ]
        return [
            f"{name}_{plain[: index + 1].count(name)}" if term.form == "patch" else name
            for index, (name, term) in enumerate(zip(plain, self.each, strict=True))
        ]

    @property
    def has_sky(self) -> bool:
        """Without a term for it, the sky is exactly zero."""
        return any(term.form == "sky" for term in self.each)

    @property
    def follow_time(self) -> bool:
        """Whether the sky changes."""
        return any(term.form == "year" for term in self.each)

    @cached_property
    def standardising(self) -> Float[np.ndarray, "weights weights"]:
        """From the weights to unit normals of the prior; zero for the splits."""
        return linalg.block_diag(*(t.innovations / t.deviation[:, None] for t in self.each))

    def bases(self, frequency: Float[np.ndarray, " nf"], time: Float[np.ndarray, " nt"]) -> Bases:
        """At frequencies in Hz, and at times in seconds."""
        offset = np.zeros((len(frequency), SKY + 1))
        if any(term.form == "break" for term in self.each):
            offset[:, COMPONENTS["test_mass"]] = np.log1p((frequency[:, None] / BREAK) ** 4)
        return Bases(
            np.hstack([term.in_frequency(frequency, self.axis) for term in self.each]),
            np.hstack([term.in_time(time) for term in self.each]),
            np.hstack([term.loads for term in self.each]),
            offset,
        )


def linearised(
    curves: Float[AnyArray, "*n nf 14"], centre: Float[AnyArray, "nf 14"]
) -> Float[AnyArray, "*n nf 14"]:
    """`exp(centre) (1 + curves − centre)`: the exponential's tangent at the pilot's curves.

    The likelihood is Gaussian in power. Where a part is faint its log is loose, and the exponential
    would put a wall above it that no Gaussian describes. The instrument's powers are bent so that
    they stay positive. The sky's may fall below zero, where it is too faint to be seen.
    """
    xp = curves.__array_namespace__()
    corner = np.append(np.full(SKY, _CORNER**2), 0.0)
    line = 1 - corner + (1 + corner) * (curves - centre)
    bent = (line + xp.sqrt(line * line + 4 * _CORNER**2)) / 2
    return xp.exp(centre) * xp.where(corner > 0, bent, line)


def link_powers(
    powers: Float[AnyArray, "*n nf 14"], splits: Float[AnyArray, "*n 6"]
) -> Float[AnyArray, "*n nf 13"]:
    """The amplitudes of the instrument's parts, from its exponentiated curves."""
    return powers[..., :SKY] * (1 + splits @ np.pad(SIDES, ((0, 0), (0, 1))))[..., None, :]


def sky_powers(in_time: Float[AnyArray, "*n nt 3"]) -> Float[AnyArray, "*n nt 4"]:
    """The factors of the sky's four parts, from its curves in time."""
    xp = in_time.__array_namespace__()
    power, asymmetry = xp.exp(in_time[..., 0]), xp.exp(in_time[..., 1])
    factors = power * asymmetry, power / asymmetry, power * xp.tanh(in_time[..., 2]), power
    return xp.stack(factors, axis=-1)
