"""What a model of the spectral matrix must provide, to be fitted, checked and saved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

from lisanoise_psd._tree import Tree
from lisanoise_psd.inference.interface import Density
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells, Whitening

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What a model is told besides its data."""

    recipe: Recipe
    design: Design | None  # that has whitened the data
    geometry: Geometry | None = None
    n_segments: int = 1  # each of which will get a posterior
    start: Posterior | None = None  # of most of the same data; a search may begin from its choices

    @property
    def axis(self) -> FrequencyAxis:
        """The recipe's; linear, if that leaves the choice open."""
        return FrequencyAxis(*band_of(self.recipe), self.recipe.log_share or 0.0)


class Summary(NamedTuple):
    """What a model says of one of its fits, in the commands' text, their JSON and the report."""

    tables: Mapping[str, "pd.DataFrame"]  # by their keys in the JSON
    findings: Sequence[str] = ()  # sentences


# A `FitState`, of `results/state.py`, which stands on this package. Each of its `segments` has a
# `posterior`, and there is only one unless the recipe has `every`.
Fitted: TypeAlias = Any


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A prior, and the whitened spectral matrix as a function of its parameters.

    A saved fit stores its `kind` and its fields. The function itself is `spectra`, of the
    `Posterior` that its density makes.
    """

    kind: ClassVar[str]
    by_block: ClassVar[bool] = False  # whether it needs `TimedBins`, which take one more pass
    can_evolve: ClassVar[bool] = False  # whether its density is `Evolving` if the recipe says so
    takes_known: ClassVar[bool] = False  # whether it can leave some noise to `TimedBins.known`
    # For a fit that is far from its data: the likely cause, and what to do.
    misfit_advice: ClassVar[str] = "Fit H2, which can follow any smooth spectrum."
    # For the verdict: what it says of the channels {} that this model is chosen.
    meaning: ClassVar[str] = "no simpler hypothesis predicts the data as well"
    # If it has few parameters, and may be far off: what it means that another model does better.
    shortfall: ClassVar[str] = ""

    @property
    def whitening(self) -> Whitening:
        """That of the cells which it is fitted to."""
        return Whitening.FULL

    @property
    def is_diagonal(self) -> bool:
        """Whether it has no cross-terms, so that its lines get none either."""
        return False

    @property
    @abstractmethod
    def complexity(self) -> tuple[float, ...]:
        """The verdict prefers the lowest that predicts the data. H0 has (0, 0)."""

    def settled(self, band: Interval) -> Self:
        """Return it as plain data, now that the band is known in Hz."""
        return self

    @abstractmethod
    def density(self, binned: Callable[[FrequencyAxis], Cells], setting: Setting) -> Density:
        """Return the posterior density, on any axis. `binned` gives the data on an axis."""

    def density_like(
        self, earlier: Posterior, bins: Cells, setting: Setting, *, resume: bool
    ) -> Density:
        """Keep an `earlier` fit's choices. To `resume` it, its draws must keep their meaning.

        By default it takes no choice from its data, and so has none to keep.
        """
        return self.density(lambda _: bins, setting)

    @abstractmethod
    def posterior_from(self, tree: Tree, axis: FrequencyAxis, setting: Setting) -> Posterior:
        """Read what its posterior's `to_tree` gave."""

    def summary(self, fit: Fitted) -> Summary | None:
        """Return what is to be said of a fit besides its scores, if anything."""
        return None

    def suspects(self, fit: Fitted) -> tuple[str, ...]:
        """Return a sentence on each noise that it lacks, and that would explain a fit's misfit."""
        return ()

    def borrowed(self, fit: Fitted) -> str:
        """Name any noise that a fit takes from the design, and so predicts but cannot explain."""
        return ""

    def to_record(self) -> dict[str, Any]:
        """Return its kind and its fields, as plain data."""
        return {"kind": self.kind, **asdict(self)}

    @classmethod
    def from_record(cls, fields: dict[str, Any]) -> Self:
        """Make it from the fields that `to_record` gave."""
        return cls(**fields)
