"""The density of the background and its foreground, for any engine."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from lisanoise_psd._errors import InputError
from lisanoise_psd.inference.interface import Density, Leverage
from lisanoise_psd.inference.laplace import ROUNDS, find_mode
from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.models.background.amplitudes import Amplitudes, Proposal
from lisanoise_psd.models.background.evidence import evidence_of
from lisanoise_psd.models.background.expansion import Plane, Point
from lisanoise_psd.models.background.foreground import Foreground
from lisanoise_psd.models.background.forms import INSPIRALS, Form
from lisanoise_psd.models.background.joint_posterior import JointPosterior
from lisanoise_psd.models.budget.parts import OF_INSTRUMENT
from lisanoise_psd.models.budget.steady_density import BudgetData
from lisanoise_psd.models.budget.tiles import Tiles, tiles_of
from lisanoise_psd.series.matrices import AnyArray
from lisanoise_psd.tdi.orbits import YEAR
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.timed_bins import TimedBins

# More than the modulation has terms. Those of a shorter record are shorter, or the terms would be
# free to swing within its first and last.
_SEASONS = 13


class JointTarget(NamedTuple):
    """In coordinates in which the expansion is exactly the unit normal."""

    proposal: Proposal
    plane: Plane
    mode: Float[AnyArray, " weights"]
    unit_root: Float[AnyArray, "weights weights"]  # the root, over the priors' deviations
    offset: Float[AnyArray, ""]

    @property
    def dimension(self) -> int:
        """The length of a point."""
        return 1 + self.proposal.shapes.shape[1] + len(self.mode)

    def potential(self, point: Float[AnyArray, " dimension"]) -> Float[AnyArray, ""]:
        """The negative log density, up to a constant."""
        marginal, size = self.proposal.marginal, len(self.mode)
        drawn = self.proposal.drawn(point[:-size])
        shared = drawn.omega @ marginal.coupling
        white = marginal.mean - shared + point[-size:]
        matrices = self.plane.matrices(marginal.root @ white - self.mode, drawn.omega)
        exact = (
            self.plane.log_likelihood(matrices)
            - self.offset
            - ((self.unit_root @ white) ** 2).sum() / 2
        )
        expanded = (
            drawn.omega @ (marginal.slope - marginal.information * drawn.omega / 2)
            + shared @ shared / 2
        )
        return point[:-size] @ point[:-size] / 2 + expanded - drawn.log_weight - exact

    def draws(
        self,
        points: Float[np.ndarray, "chains draws dimension"],
        stats: dict[str, Shaped[np.ndarray, "chains draws"]],
    ) -> Draws:
        """The amplitudes, any free slope, and the foreground's weights."""
        marginal, size, parts = self.proposal.marginal, len(self.mode), []
        for own in np.array_split(points.reshape(-1, self.dimension), points.size // 2**15 + 1):
            drawn = self.proposal.drawn(own[:, :-size])
            white = marginal.mean - drawn.omega @ marginal.coupling + own[:, -size:]
            parts.append((drawn.amplitudes, drawn.slope[:, None], white @ self.unit_root.T))
        curves = [
            np.concatenate(each).reshape(*points.shape[:2], -1) for each in zip(*parts, strict=True)
        ]
        return Draws(curves, [], stats)


@dataclass(frozen=True)
class JointDensity(Density):
    """It is its own only factor."""

    data: BudgetData
    form: Form
    is_open: bool

    @property
    def axis(self) -> FrequencyAxis:
        """That of its bins."""
        return self.data.axis

    @property
    def factors(self) -> list["JointDensity"]:
        """Itself."""
        return [self]

    @property
    def centred(self) -> bool:
        """Whether the mode was reached."""
        return self._mode[1]

    def given(self, bins: Cells) -> "JointDensity":
        """For other data."""
        return replace(self, data=self.data.given(bins))

    def target(self) -> JointTarget:
        """For the engines that need JAX."""
        point = self._mode[0]
        # A weight that its prior holds at zero gets a draw too, which nothing feels.
        unit_root = (
            point.marginal.root / np.where(point.deviations > 0, point.deviations, 1)[:, None]
        )
        held = np.flatnonzero(point.deviations == 0)
        unseen = np.linalg.svd(unit_root).Vh[len(unit_root) - len(held) :]
        unit_root[held] = unseen
        offset = point.plane.log_likelihood(point.matrices)
        return JointTarget(
            self._amplitudes.proposal, point.plane, point.weights, unit_root, np.array(offset)
        )

    def laplace_draws(self, shape: tuple[int, int], rng: np.random.Generator) -> Draws:
        """From the expansion, within the prior's bounds."""
        target, size = self.target(), shape[0] * shape[1]
        points = (
            self._amplitudes.points(size, rng)[0],
            rng.standard_normal((size, len(target.mode))),
        )
        return target.draws(np.hstack(points).reshape(*shape, -1), {})

    def last_point(self, draws: Draws) -> Float[np.ndarray, " dimension"]:
        """The centre. A step's first move is a fresh draw from the expansion, which is close."""
        return np.zeros(self._amplitudes.dimension + len(self._mode[0].weights))

    def posterior(self, draws: list[Draws]) -> JointPosterior:
        """From an engine's draws."""
        point, data = self._mode[0], self.data
        assert isinstance(data.bins, TimedBins)
        return JointPosterior(
            self.axis,
            draws,
            form=self.form,
            foreground=point.foreground,
            mode=point.weights,
            design=data.design,
            geometry=data.geometry,
            epochs=data.bins.epochs(),
            evidence=evidence_of(point, self.form),
        )

    def leverage(self, frequency: Float[np.ndarray, " bins"]) -> Leverage:
        """Shared evenly between the matrix's entries."""
        point = self._mode[0]
        of_weights = point.standardised[1].mT @ point.marginal.root
        share = np.sum(of_weights**2, (0, 2, 3)) / of_weights.shape[2]
        return Leverage(frequency, share, share)

    @cached_property
    def _amplitudes(self) -> Amplitudes:
        return Amplitudes(self._mode[0].marginal, self.form, self._mode[0].tiles.frequency)

    @cached_property
    def _mode(self) -> tuple[Point, bool]:
        data, form = self.data, self.form
        assert isinstance(data.bins, TimedBins)
        time = data.bins.time
        span = np.ptp(time) + np.diff(time).min(initial=YEAR)
        tiles = tiles_of(data.bins, data.parts, _SEASONS, min(span, YEAR))
        band = self.axis.frequency(np.array([0.0, 1.0])).tolist()
        foreground = Foreground(data.catalogue, self.is_open, tuple(band), _scales(tiles))
        deviations = foreground.deviations()
        shapes = np.array(form.shapes(tiles.frequency, INSPIRALS))
        if not np.all(tiles.count.sum(0) @ shapes > 0):
            raise InputError("A bin of the background holds no data. Give fewer, or other centres.")
        point = Point(tiles, foreground, deviations, shapes, 0 * deviations, 0 * shapes[0])
        point, centred = find_mode(point)
        for _ in range(ROUNDS * form.is_free):
            slope = Amplitudes(point.marginal, form, tiles.frequency).proposal.slope[0]
            tilted = replace(point, shapes=np.array(form.shapes(tiles.frequency, slope)))
            if not np.isfinite(tilted.log_density):
                tilted = replace(tilted, amplitudes=0 * point.amplitudes)
            point, centred = find_mode(tilted)
        return point, centred


def _scales(tiles: Tiles) -> tuple[float, float]:
    """The data's power over the baseline's: in the middle of the band, and at its bottom."""
    count, power = tiles.count.sum(0), tiles.total[..., :2].sum((0, 2))
    expected = count * tiles.parts[0, :, OF_INSTRUMENT, :2].sum((1, 2))
    tenths = np.array_split(np.flatnonzero(count), 10)
    middle, bottom = (
        float(power[own].sum() / expected[own].sum())
        for own in (np.concatenate(tenths[4:6]), tenths[0])
    )
    return middle, bottom
