"""The terms whose sums are the budget's curves: each is a basis and a normal prior.

There is a curve in frequency for the log power of each noise, of the design's other noise, and of
the sky. Three curves in time shape the sky: its log power, half the log of its power in A over
that in E, and the artanh of their correlation. The first of these adds to the sky's curve in
frequency, so the two have one row in `loads`. Prior deviations are in log power.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd.inference.gaussians import matern
from lisanoise_psd.instrument.catalogue import SKY_IN_TIME, Catalogue
from lisanoise_psd.instrument.component import KINDS
from lisanoise_psd.instrument.shapes import DISPLACEMENT
from lisanoise_psd.series.matrices import decorrelating
from lisanoise_psd.tdi.orbits import YEAR
from lisanoise_psd.wishart.bins import FrequencyAxis

SKY_CURVES = slice(-len(SKY_IN_TIME), None)  # they come last
SMOOTH_SIZE, SKY_SIZE, HARMONICS = 20, 67, 8

OWN_LEVEL, _COMMON_LEVEL, _OTHER_LEVEL = 0.7, 3.0, 1.0
_FILTER = 1.0, 0.3, 0.1  # of the second, fourth and sixth powers of f / f_max
# The level's deviation is learned from this start. Held, it would push a loud sky into the test
# masses. Wide from the start, it would let a crowded sky take their power at low frequency.
_SKY_LEVEL, _SKY_BEND = 1.0, 0.05
_SKY_ZONE = 6  # successive bends that share a deviation
_MEMORY = 0.25  # of the axis: the length scale of a smooth term
_PATCH = np.array([1, 4, 6, 4, 1]) / 8  # a B-spline, as a sum of those half as wide
_PATCH_SLACK = 0.35  # lets it shift and change its width
_MODULATION = 0.2  # about the Galaxy's first harmonic
_PINNED = 1e3  # leaves a weight a deviation of 2e-4, which is below any fit's error

Frequencies = Float[np.ndarray, " nf"]  # Hz
Basis = Float[np.ndarray, "n size"]
Square = Float[np.ndarray, "size size"]

_FORMS: dict[str, type["Term"]] = {}


@dataclass(frozen=True, kw_only=True)
class Term:
    """A sum of basis functions with weights β, whose prior makes `innovations · β` independent."""

    form: ClassVar[str]  # the tag by which it is saved
    optional: ClassVar[bool] = False  # whether it stays only while the data asks for it
    cost: ClassVar[float] = 0.0  # in log evidence, for the number of such terms that are tried
    usual: ClassVar[float] = 0.1  # what a learned deviation falls back on, without data
    by_owner: ClassVar[bool] = False  # whether a budget has one for each of several owners
    # Whether each weight adds `log(1 − h + h exp β)` to its curves, and not `h β`.
    bent: ClassVar[bool] = False

    owner: str  # a noise, a kind, "instrument", "sky" or one of `SKY_IN_TIME`
    deviation: Float[np.ndarray, " size"]  # of each innovation
    # On the axis, of uniform cubic B-splines. For a year: the data's middle and half its length.
    first: float = 0.0
    spacing: float = 0.0
    scale: float = 1.0  # a frequency or a power that its basis is stated in

    def __init_subclass__(cls) -> None:
        if "form" in vars(cls):
            _FORMS[cls.form] = cls

    @property
    def size(self) -> int:
        """The number of weights."""
        return len(self.deviation)

    @property
    def name(self) -> str:
        """Such as "levels" or "smooth_oms"."""
        return f"{self.form}_{self.owner}" if self.optional or self.by_owner else self.form

    def loads(self, catalogue: Catalogue) -> Float[np.ndarray, "curves size"]:
        """Say which weights add to which curves."""
        of_sky = [name == self.owner for name in SKY_IN_TIME]
        of_sky[0] |= self.owner == "sky"
        return np.outer([*catalogue.members(self.owner), False, *of_sky], np.ones(self.size))

    def displaces(self, catalogue: Catalogue) -> Float[np.ndarray, "size noises"]:
        """Say which weights add a white displacement to which noises' power."""
        return np.zeros((self.size, len(catalogue)))

    def in_frequency(self, frequency: Frequencies, axis: FrequencyAxis) -> Basis:
        """Return the basis functions, which are zero for a term in time."""
        return np.zeros((len(frequency), self.size))

    def in_time(self, time: Float[np.ndarray, " nt"]) -> Basis:
        """Return the basis functions at times in seconds; zero for a term in frequency."""
        return np.zeros((len(time), self.size))

    def offset(self, frequency: Frequencies) -> Frequencies:
        """Return what it adds to its curves when all of its weights are zero."""
        return np.zeros(len(frequency))

    def innovations(self, catalogue: Catalogue) -> Square:
        """Return the matrix that takes the weights to numbers that are independent in the prior."""
        return np.eye(self.size)

    @property
    def zones(self) -> Int[np.ndarray, " size"]:
        """Innovations with one number share a deviation, which is learned unless that is −1."""
        return np.full(self.size, 0 if self.optional else -1)

    @property
    def usuals(self) -> Float[np.ndarray, " size"]:
        """The `usual` deviation of each innovation."""
        return np.full(self.size, self.usual)

    def finding(self, axis: FrequencyAxis) -> str:
        """Tell the user what it means that a budget has this term; empty if that is not news."""
        return ""

    def scaled(self, deviation: float) -> Self:
        """Give every innovation that deviation."""
        return replace(self, deviation=np.full(self.size, deviation))

    @property
    def attributes(self) -> dict[str, Any]:
        """All but its deviations, for a saved fit."""
        names = ("form", *(own.name for own in fields(self) if own.name != "deviation"))
        return {name: getattr(self, name) for name in names}

    @staticmethod
    def from_attributes(attrs: Mapping[str, Any], deviation: Float[np.ndarray, " size"]) -> "Term":
        """Rebuild a term from its `attributes`."""
        given = {name: value for name, value in attrs.items() if name != "form"}
        return _FORMS[attrs["form"]](deviation=deviation, **given)


class Splits(Term):
    """Each pair's split s. It is no curve, and its prior is not normal but `1 − s²`."""

    form = "splits"


class Factor(Term):
    """An added noise's split s, which gives it `1 + s` times half of its ceiling."""

    form, by_owner = "factor", True

    @classmethod
    def of(cls, owner: str, ceiling: float) -> Self:
        """Make one with that ceiling, over the noise's baseline."""
        return cls(owner=owner, deviation=np.array([ceiling / 2]))

    def offset(self, frequency: Frequencies) -> Frequencies:
        """Return the log of half the ceiling."""
        return np.full(len(frequency), np.log(self.deviation.item()))

    def innovations(self, catalogue: Catalogue) -> Square:
        """Its prior is not normal."""
        return np.zeros((1, 1))


class Levels(Term):
    """A constant for each of the catalogue's levels, and then for the design's other noise."""

    form = "levels"

    def loads(self, catalogue: Catalogue) -> Float[np.ndarray, "curves size"]:
        """Each weight has its own noises."""
        return np.pad(linalg.block_diag(catalogue.levels.T, 1.0), ((0, len(SKY_IN_TIME)), (0, 0)))

    def in_frequency(self, frequency: Frequencies, axis: FrequencyAxis) -> Basis:
        """Return ones."""
        return np.ones((len(frequency), self.size))

    def innovations(self, catalogue: Catalogue) -> Square:
        """Each deviation widens its own level alone, and leaves those of a kind tied together."""
        own = np.append(np.full(self.size - 1, OWN_LEVEL), _OTHER_LEVEL) * self.deviation
        covariance = np.diag(own**2) + np.pad(_COMMON_LEVEL**2 * catalogue.same_kind, (0, 1))
        return self.deviation[:, None] * decorrelating(covariance)


class Explained(Term):
    """Takes out the design's other noise, such as a floor, where an added noise is what it is."""

    form = "explained"

    def loads(self, catalogue: Catalogue) -> Float[np.ndarray, "curves size"]:
        """It has the curve after the noises'."""
        return np.eye(len(catalogue) + 1 + len(SKY_IN_TIME))[:, [len(catalogue)]]

    def offset(self, frequency: Frequencies) -> Frequencies:
        """Return the log of next to nothing."""
        return np.full(len(frequency), np.log(DOUBLE_ROUNDING))


class Filter(Term):
    """The log of any filter's gain, which is even in frequency."""

    form = "filter"

    def loads(self, catalogue: Catalogue) -> Float[np.ndarray, "curves size"]:
        """It acts on each displacement: on the test masses too, if a break makes them one."""
        loads = super().loads(catalogue)
        owners = [noise.name for noise in catalogue.added if noise.unit == DISPLACEMENT]
        for owner in owners + ["test_mass"] * bool(catalogue.links.test_mass_break):
            loads[np.flatnonzero(catalogue.members(owner))] = 1.0
        return loads

    def in_frequency(self, frequency: Frequencies, axis: FrequencyAxis) -> Basis:
        """Return `(f / f_max)^2k`, for k from 1."""
        return (frequency[:, None] / axis.f_max) ** (2 + 2 * np.arange(self.size))


class _Spline(Term):
    def in_frequency(self, frequency: Frequencies, axis: FrequencyAxis) -> Basis:
        """Return cubic B-splines that are evenly spaced on the axis."""
        place = (axis.position(frequency)[:, None] - self.first) / self.spacing
        return cubic_b_spline(place - np.arange(self.size))


class Smooth(_Spline):
    """A spline over the whole band, shrunk towards zero."""

    form, optional, cost = "smooth", True, 4.0

    @classmethod
    def of(cls, owner: str) -> Self:
        """Make that of a noise or a kind."""
        spacing = 1 / (SMOOTH_SIZE - 3)
        return cls(owner=owner, deviation=np.ones(SMOOTH_SIZE), first=-spacing, spacing=spacing)

    def innovations(self, catalogue: Catalogue) -> Square:
        """The weights have Matérn's covariance."""
        return decorrelating(matern(self.spacing * np.arange(self.size), _MEMORY))

    def finding(self, axis: FrequencyAxis) -> str:
        """Name the owner."""
        return f"The shape of {self.owner} departs from the baseline's over a broad band."


class Freedom(Smooth):
    """The same, with the deviation that the user has given."""

    form, optional, cost, by_owner = "freedom", False, 0.0, True

    def finding(self, axis: FrequencyAxis) -> str:
        """It was asked for, so it is no news."""
        return ""


class Patch(_Spline):
    """A narrow feature: one B-spline, with some freedom of shape."""

    form, optional, cost = "patch", True, 8.0

    @classmethod
    def of(cls, owner: str, centre: float, spacing: float, height: float) -> Self:
        """Make one that is about `height` times the B-spline of that `spacing` on the axis."""
        deviation = np.full(len(_PATCH), height)
        return cls(owner=owner, deviation=deviation, first=centre - spacing, spacing=spacing / 2)

    def innovations(self, catalogue: Catalogue) -> Square:
        """The weights mostly move together, as that one B-spline."""
        return decorrelating(np.outer(_PATCH, _PATCH) + np.diag(_PATCH_SLACK**2 * _PATCH))

    def finding(self, axis: FrequencyAxis) -> str:
        """Name the owner and the frequency."""
        middle = axis.frequency(np.array([self.first + 2 * self.spacing])).item()
        return f"There is a feature in {self.owner} near {1e3 * middle:.3g} mHz."


class Sky(_Spline):
    """It starts along its baseline at low frequency, and bends only where the data makes it."""

    form, cost, usual = "sky", 3.0, _SKY_BEND

    @classmethod
    def usual_one(cls) -> Self:
        """Make it, with the usual deviations."""
        spacing = 1 / (SKY_SIZE - 3)
        deviation = np.concatenate([[_SKY_LEVEL], np.full(SKY_SIZE - 1, _SKY_BEND)])
        return cls(owner="sky", deviation=deviation, first=-spacing, spacing=spacing)

    def innovations(self, catalogue: Catalogue) -> Square:
        """They are the first weight, the first difference and all second differences."""
        unit = np.eye(self.size)
        return np.vstack([unit[:1], np.diff(unit[:2], axis=0), np.diff(unit, 2, axis=0)])

    @property
    def zones(self) -> Int[np.ndarray, " size"]:
        """The level has one, the first slope has one, and successive bends share theirs."""
        return np.concatenate([[0, 1], 2 + np.arange(self.size - 2) // _SKY_ZONE])

    @property
    def usuals(self) -> Float[np.ndarray, " size"]:
        """Those of the level and of the bends."""
        return self.usual_one().deviation


class Year(Term):
    """The annual modulation of one of the sky's curves in time."""

    form, optional, usual = "year", True, _MODULATION

    @classmethod
    def each(cls, time: Float[np.ndarray, " nt"]) -> list[Self]:
        """Make all three, for data at these times in seconds."""
        deviation = np.full(2 * HARMONICS + 1, _MODULATION)
        middle, reach = float(time.min() + time.max()) / 2, float(np.ptp(time)) / 2
        return [
            cls(owner=owner, deviation=deviation, first=middle, spacing=reach)
            for owner in SKY_IN_TIME
        ]

    def in_time(self, time: Float[np.ndarray, " nt"]) -> Basis:
        """Return a constant, and then the year's harmonics less their means over the data."""
        rate = np.arange(1, self.size // 2 + 1) / YEAR
        waves = np.exp(2j * np.pi * rate * (time[:, None] - self.first))
        waves -= np.sinc(2 * rate * self.spacing)
        return np.hstack([np.ones((len(time), 1)), waves.view(float)])

    def innovations(self, catalogue: Catalogue) -> Square:
        """Beyond the second harmonic, the k-th has `(2 / k)²` of the deviation."""
        stiffness = np.maximum((np.arange(self.size) + 1) // 2 / 2, 1.0) ** 2
        if self.owner == SKY_IN_TIME[0]:  # its constant is the spline's
            stiffness[0] = _PINNED
        return np.diag(stiffness)


class Polarisation(Term):
    """The constant alone, of the sky's asymmetry or correlation."""

    form, by_owner = "steady", True

    @classmethod
    def each(cls) -> list[Self]:
        """Make both."""
        return [cls(owner=owner, deviation=np.array([_MODULATION])) for owner in SKY_IN_TIME[1:]]

    def in_time(self, time: Float[np.ndarray, " nt"]) -> Basis:
        """Return ones."""
        return np.ones((len(time), self.size))


def rigid_terms(catalogue: Catalogue, ceilings: Float[np.ndarray, " added"]) -> list[Term]:
    """Make the terms that every budget has, and has first."""
    added = [noise.name for noise in catalogue.added]
    freedoms = {owner: catalogue.freedom_of(owner) for owner in (*KINDS, *added)}
    return [
        Splits(owner="instrument", deviation=np.full(len(catalogue.pairs), np.inf)),
        *map(Factor.of, added, ceilings),
        Levels(owner="instrument", deviation=np.ones(len(catalogue.pairs) + 1)),
        *(Freedom.of(owner).scaled(freedom) for owner, freedom in freedoms.items() if freedom),
        Filter(owner="oms", deviation=np.array(_FILTER)),
    ]


def cubic_b_spline(offset: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
    """On the integers as knots, and centred on zero."""
    wide, narrow = (np.maximum(reach - np.abs(offset), 0.0) for reach in (2, 1))
    return (wide * wide * wide - 4 * narrow * narrow * narrow) / 6
