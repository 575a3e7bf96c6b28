"""All but the background: the power of the links' parts and of the Galaxy, with their priors."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from scipy.interpolate import BSpline

from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.instrument.component import LINK_NOISES
from lisanoise_psd.instrument.galaxy import head_on_spectrum
from lisanoise_psd.instrument.noise_model import NoiseModel, further_noises
from lisanoise_psd.models.budget.parts import baseline_strain
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.orbits import YEAR

N_SPLINES = 10  # of each kind's shape, even in log frequency
GALAXY_BAND, GALAXY_SPLINES = (1e-4, 1e-2), 8  # Hz
# Its deviation in log power. With 0.1, the Galaxy of Robson, Cornish & Liu (2019) lies four
# deviations out, and can pass for a background.
GALAXY_FREEDOM = 0.3
_LEVEL = 2.0  # the deviation of a link's power and of each of its corners' terms, over the kind's
_BREAK, _RELAXATION = 8e-3, 1e-4  # Hz: the mission's, which set the scale of their terms
# A gain with these even powers of frequency follows a discrete derivative to 0.8 of Nyquist.
_GAIN, _GAIN_POWERS = 3.0, 2 * np.arange(1, 7)
_GALAXY = 30.0  # the deviation of its power, over that which a year's data leaves
_GALAXY_CORNERS = 0.5, 0.5, 0.3, 0.5  # those of the logs of `head_on_spectrum`'s
# Those of a constant and of each harmonic, in its power in A and in E, and in their correlation.
_HARMONICS = 0.3, 0.5, 0.5, 0.1, 0.1, 0.05
_STEP = 1e-30  # an imaginary one gives a derivative with no rounding


class Linear(NamedTuple):
    """A value at some weights, and its derivative by each."""

    value: Float[np.ndarray, "n k"]
    slope: Float[np.ndarray, "weights n k"]


@dataclass(frozen=True)
class Foreground:
    """Weights have independent normal priors about zero."""

    catalogue: Catalogue
    is_open: bool  # whether the knees and the break are free, and not the baseline's
    band: Interval  # Hz
    scales: tuple[float, float]  # the readouts' and the test masses' rough power, over the baseline
    # The checks ask for the same at each block's time.
    _latest: dict[tuple[bytes, bytes], Linear] = field(default_factory=dict, compare=False)

    @cached_property
    def _groups(self) -> dict[str, Float[np.ndarray, " _"]]:
        size, corner = len(LINKS), _LEVEL * self.is_open
        swing = np.repeat(_HARMONICS, 2)[1:]
        return {
            "shapes": np.ones(2 * N_SPLINES),
            "levels": np.full(len(self.catalogue) + 1, _LEVEL),
            "knees": np.full(2 * size, corner),
            "breaks": np.full(size, corner),
            "relaxation": np.full(2, corner),
            "gain": np.full(len(_GAIN_POWERS), _GAIN),
            "galaxy": np.array([_GALAXY, *_GALAXY_CORNERS, *[GALAXY_FREEDOM] * GALAXY_SPLINES]),
            "swing": np.tile(swing, 3),
        }

    @property
    def freedom(self) -> float:
        """The prior deviation of the links' log power about their shapes."""
        assert self.catalogue.freedom is not None
        return self.catalogue.freedom

    def deviations(self, freedom: float | None = None) -> Float[np.ndarray, " weights"]:
        """Return the standard deviations of the weights' priors, perhaps at another `freedom`."""
        freedom = self.freedom if freedom is None else freedom
        return np.concatenate(
            [own * (freedom if name == "shapes" else 1) for name, own in self._groups.items()]
        )

    @cached_property
    def names(self) -> list[str]:
        """The group of each weight."""
        return [name for name, own in self._groups.items() for _ in own]

    def powers(
        self, weights: Float[np.ndarray, " weights"], frequency: Float[np.ndarray, " nf"]
    ) -> Linear:
        """Return each of the instrument's parts', and last the Galaxy's, over their baselines."""
        key = weights.tobytes(), frequency.tobytes()
        if (found := self._latest.get(key)) is None:
            moved = self._powers(
                self._split(weights + 1j * _STEP * np.eye(len(weights))), frequency
            )
            self._latest.clear()
            found = self._latest[key] = Linear(moved[0].real, moved.imag / _STEP)
        return found

    def swing(
        self, weights: Float[np.ndarray, " weights"], time: Float[np.ndarray, " nt"]
    ) -> Linear:
        """Return the Galaxy's share of each of the sky's four parts, at times in seconds."""
        phase = 2 * np.pi * np.outer(time / YEAR, np.arange(len(_HARMONICS)))
        waves = np.stack([np.sin(phase), np.cos(phase)], -1).reshape(len(time), -1)[:, 1:]
        # What only T sees is too faint to have terms of its own.
        parts = np.array([[1, 0, 0, 0.5], [0, 1, 0, 0.5], [0, 0, 1, 0]])
        own = np.einsum("tk,sc->sktc", waves, parts).reshape(-1, len(time), 4)
        slope = np.pad(own, ((len(weights) - len(own), 0), (0, 0), (0, 0)))
        return Linear(parts[:2].sum(0) + np.tensordot(weights, slope, 1), slope)

    def _split(self, weights: Inexact[np.ndarray, "n weights"]) -> dict[str, np.ndarray]:
        ends = list(accumulate(map(len, self._groups.values())))
        return dict(zip(self._groups, np.split(weights, ends[:-1], 1), strict=True))

    def _powers(
        self, of: dict[str, np.ndarray], frequency: Float[np.ndarray, " nf"]
    ) -> Inexact[np.ndarray, "n nf parts"]:
        """The corners add powers of frequency, so that what the data confuses is linear."""
        f, size, usual = frequency[:, None], len(LINKS), NoiseModel()
        present = {*LINK_NOISES, *(noise.name for noise in further_noises(self.catalogue.baseline))}
        levels = [*(name in present for name in self.catalogue.names), True] + of["levels"]
        oms, test_mass, others = np.split(levels[:, None], [size, 2 * size], 2)
        red = 1 / (1 + (f / usual.oms_knee) ** 4), 1 / (1 + (f / usual.test_mass_knee) ** 2)
        oms = oms + of["knees"][:, None, :size] * red[0]
        test_mass = test_mass + of["knees"][:, None, size:] * red[1]
        test_mass = test_mass + of["breaks"][:, None] * (f / _BREAK) ** 4
        test_mass = test_mass + (of["relaxation"] @ ((_RELAXATION / f) ** [2, 4]).T)[..., None]
        gain = np.exp(of["gain"] @ ((f / self.band[1]) ** _GAIN_POWERS).T)[..., None]
        shapes = (
            of["shapes"].reshape(len(levels), 2, -1) @ splines(frequency, self.band, N_SPLINES).T
        )
        kinds = np.exp(shapes)[..., None] * np.reshape(self.scales, (2, 1, 1))

        amplitude, corners, own = np.split(of["galaxy"], [1, 1 + len(_GALAXY_CORNERS)], 1)
        galaxy = head_on_spectrum(frequency, 1.0, np.exp(corners).T[..., None])
        galaxy = galaxy * np.exp(own @ splines(frequency, GALAXY_BAND, GALAXY_SPLINES).T)
        # Head-on, A and E have 5/2 of the power that an isotropic sky gives them.
        galaxy = (1 + amplitude) * galaxy * 5 / 2 / baseline_strain(frequency)
        instrument = oms * kinds[:, 0] * gain, test_mass * kinds[:, 1] * gain, others * gain
        return np.concatenate([*instrument, galaxy[..., None]], 2)


def splines(
    frequency: Float[np.ndarray, " nf"], band: Interval, size: int
) -> Float[np.ndarray, "nf size"]:
    """Return cubic B-splines in log frequency, scaled so that unit weights give a unit variance."""
    if not len(frequency):
        return np.zeros((0, size))
    place = np.log(frequency / band[0]) / np.log(band[1] / band[0]) * (size - 3)
    basis = BSpline.design_matrix(place.clip(0, size - 3), np.arange(-3.0, size + 1), 3).toarray()
    return basis / np.sqrt(151 / 315)  # the mean of their summed squares
