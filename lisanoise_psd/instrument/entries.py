"""The noises of the instrument besides the twelve of the links, as lisainstrument 2.3 has them.

A displacement x of MOSA ij that adds `own · x` to η_ij and `far · D_ji x` to η_ji enters that
MOSA's readout with the factor `own − far`, and its test mass with `far`. What a noise adds in the
way that a laser does is left out, as TDI removes it.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lisanoise_psd.instrument.component import Component
from lisanoise_psd.instrument.shapes import ACCELERATION, DISPLACEMENT, Shape
from lisanoise_psd.tdi.conventions import LINKS

if TYPE_CHECKING:
    from lisanoise_psd.instrument.noise_model import NoiseModel

Copy = dict[str, float]

SPACECRAFT = ("12", "13"), ("23", "21"), ("31", "32")  # each one's left and right MOSA
MOSA_ANGLE = 30.0  # degrees from the spacecraft's axis: plus for a left MOSA, minus for a right one
# m/rad, lisainstrument's defaults: of the yaw, locally and at the far end, and then of the pitch.
TILT_COUPLINGS = (
    (2.005835e-3, 2.105403e-4, -1.815399e-3, -2.865050e-4, -1.986657e-3, 9.368319e-4),
    (1.623910e-3, 1.522873e-4, -1.842871e-3, -2.091585e-3, 1.300866e-3, -8.445374e-4),
    (-1.670389e-3, 1.460681e-3, -1.039064e-3, 1.640473e-4, 1.205353e-3, -9.205764e-4),
    (-1.076470e-3, 5.228848e-4, -5.662766e-5, 1.960050e-3, 9.021890e-4, 1.908239e-3),
)


class Entry(NamedTuple):
    """One noise of the catalogue. `NoiseModel` has a field of its name, for its levels."""

    usual: float  # in `stated`: lisainstrument's default, where it has one
    stated: str
    size: int  # the number of independent copies
    copies: Callable[["NoiseModel"], list[Copy]]
    knee: Callable[["NoiseModel"], Any] | None  # None for the test masses' whole shape


def _of_mosa(link: str, own: float, far: float) -> Copy:
    return {f"oms_{link}": own - far, f"test_mass_{link}": far}


def _each_mosa(own: float, far: float) -> Callable[["NoiseModel"], list[Copy]]:
    return lambda _: [_of_mosa(link, own, far) for link in LINKS]


def _shared(kind: str) -> Callable[["NoiseModel"], list[Copy]]:
    return lambda _: [{f"{kind}_{link}": 1.0 for link in links} for links in SPACECRAFT]


def _tilt(model: "NoiseModel", link: str, axis: int, share: float = 1.0) -> Copy:
    """For a yaw (axis 0) or a pitch (1) of that MOSA."""
    local, distant = (row[LINKS.index(link)] for row in model.tilt_couplings[2 * axis :][:2])
    return _of_mosa(link, -share * local, -share * distant)


def _mosa_jitters(model: "NoiseModel") -> list[Copy]:
    return [_tilt(model, link, axis) for axis in (0, 1) for link in LINKS]


def _spacecraft_jitters(model: "NoiseModel") -> list[Copy]:
    """A MOSA at the angle θ takes the yaw, and as its pitch `cos θ · pitch − sin θ · roll`."""
    cos, sin = np.cos(np.radians(MOSA_ANGLE)), np.sin(np.radians(MOSA_ANGLE))
    return [
        _tilt(model, left, axis, of_left) | _tilt(model, right, axis, of_right)
        for axis, of_left, of_right in ((0, 1.0, 1.0), (1, cos, cos), (1, -sin, sin))
        for left, right in SPACECRAFT
    ]


def of_spacecraft(corner: Any) -> Any:
    """Return the mean of each spacecraft's two MOSAs, if they have corners of their own."""
    if not np.ndim(corner):
        return corner
    return tuple(sum(corner[LINKS.index(link)] for link in pair) / 2 for pair in SPACECRAFT)


ENTRIES = {
    "backlink": Entry(3e-12, "m/√Hz", 6, _each_mosa(-0.5, 0.5), lambda m: m.backlink_knee),
    "reference_readout": Entry(3.32e-12, "m/√Hz", 6, _each_mosa(0.0, 1.0), lambda m: m.oms_knee),
    "test_mass_readout": Entry(1.42e-12, "m/√Hz", 6, _each_mosa(-0.5, -0.5), lambda m: m.oms_knee),
    "correlated_test_masses": Entry(1e-15, "m/s²/√Hz", 3, _shared("test_mass"), None),
    "correlated_readouts": Entry(
        3e-12, "m/√Hz", 3, _shared("oms"), lambda m: of_spacecraft(m.oms_knee)
    ),
    "mosa_jitter": Entry(2e-9, "rad/√Hz", 12, _mosa_jitters, lambda m: m.jitter_knee),
    "spacecraft_jitter": Entry(5e-9, "rad/√Hz", 9, _spacecraft_jitters, lambda m: m.jitter_knee),
}


def entry_levels(name: str, model: "NoiseModel") -> Any:
    """Return the model's levels for that entry or, if it lacks that noise, the usual one."""
    return getattr(model, name) if np.any(getattr(model, name)) else ENTRIES[name].usual


def entry_component(name: str, model: "NoiseModel") -> Component:
    """Make that entry, with the model's shape and its `entry_levels`."""
    entry, level = ENTRIES[name], entry_levels(name, model)
    if entry.knee:
        shape, unit = Shape(level, entry.knee(model)), DISPLACEMENT
    else:
        corners = model.test_mass_knee, model.test_mass_break, model.test_mass_relaxation
        shape, unit = Shape(level, *map(of_spacecraft, corners)), ACCELERATION
    return Component(name, entry.copies(model), shape, unit=unit)
