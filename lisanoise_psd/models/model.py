"""What a model of the spectral matrix must provide, to be fitted, checked and saved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from lisanoise_psd.inference.interface import Density
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.axis import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells, Whitening


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What a model is told besides its data."""

    recipe: Recipe
    design: Design | None  # that has whitened the data
    geometry: Geometry | None = None
    n_segments: int = 1  # each of which will get a posterior


class Model(Protocol):
    """A prior, and the whitened spectral matrix as a function of its parameters.

    It is a frozen dataclass. A result file stores its `kind` and its fields. The function itself is
    `spectra`, of the `Posterior` that its density makes.
    """

    kind: ClassVar[str]

    @property
    def whitening(self) -> Whitening:
        """That of the cells which it is fitted to."""

    @property
    def by_block(self) -> bool:
        """Whether it needs `TimedBins`, which take one more pass over the data."""

    @property
    def takes_known(self) -> bool:
        """Whether it can leave a part of the noise to `TimedBins.known`."""

    @property
    def is_diagonal(self) -> bool:
        """Whether it has no cross-terms, so that its lines get none either."""

    @property
    def complexity(self) -> tuple[float, ...]:
        """The verdict prefers the lowest that predicts the data."""

    def density(self, binned: Callable[[FrequencyAxis], Cells], setting: Setting) -> Density:
        """The posterior density, on an axis of its own choice. `binned` gives the data on any."""

    def density_like(
        self, earlier: Posterior, bins: Cells, setting: Setting, *, resume: bool
    ) -> Density:
        """With an `earlier` fit's choices. To `resume` it, its draws keep their meaning."""
