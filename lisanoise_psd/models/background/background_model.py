"""The background as a model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from lisanoise_psd._errors import InputError
from lisanoise_psd._tree import Tree
from lisanoise_psd.inference.interface import Density
from lisanoise_psd.inference.posterior import Posterior, draws_in
from lisanoise_psd.instrument.catalogue import BACKLINK, Catalogue
from lisanoise_psd.instrument.entries import ENTRIES
from lisanoise_psd.instrument.noise_model import NoiseModel, further_noises
from lisanoise_psd.instrument.shapes import Table
from lisanoise_psd.models.background.answer import Answer
from lisanoise_psd.models.background.evidence import Evidence
from lisanoise_psd.models.background.foreground import Foreground
from lisanoise_psd.models.background.forms import Form
from lisanoise_psd.models.background.joint_density import JointDensity
from lisanoise_psd.models.background.joint_posterior import JointPosterior
from lisanoise_psd.models.budget.budget_model import BudgetModel
from lisanoise_psd.models.budget.steady_density import BudgetData
from lisanoise_psd.models.model import Fitted, Model, Setting, Summary
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells

FREEDOM = 0.3  # in log power, so a shape may be wrong by a factor of 1.8 at two deviations


def check_whole(recipe: Recipe) -> None:
    """Refuse segments, and a change in time."""
    if recipe.every or recipe.evolving:
        raise InputError(
            "A background is fitted to all data at once. Leave out every and evolving."
        )


def _catalogue(baseline: NoiseModel, freedom: float) -> Catalogue:
    """The backlink, and all further noises that the baseline has."""
    further = [n.name if n.name in ENTRIES else n for n in further_noises(baseline)]
    add = (BACKLINK, *(noise for noise in further if noise != BACKLINK))
    return Catalogue(add, replace(baseline, orbits=None, components=()), freedom)


@dataclass(frozen=True, kw_only=True)
class BackgroundModel(Model):
    """The links, the backlink, the modulated Galaxy, and an isotropic background."""

    kind: ClassVar[str] = "background"
    by_block: ClassVar[bool] = True
    misfit_advice: ClassVar[str] = (
        "Sources, or noise that no link explains, would do that. Subtract them, or narrow the band."
    )
    meaning: ClassVar[str] = "the links, the Galaxy and a background explain the noise of {}"

    catalogue: Catalogue = field(default_factory=lambda: _catalogue(NoiseModel(), FREEDOM))
    is_open: bool = True  # as in `Foreground`
    form: Form = field(default_factory=Form)

    @classmethod
    def of(cls, form: Form, baseline: NoiseModel | None, freedom: float) -> Self:
        """Without a baseline, the knees and the break are free."""
        catalogue = _catalogue(baseline or NoiseModel(), freedom)
        return cls(catalogue=catalogue, is_open=baseline is None, form=form)

    @property
    def complexity(self) -> tuple[float, ...]:
        """More numbers than a budget, and fewer than H0."""
        return (-0.5,)

    def settled(self, band: Interval) -> Self:
        """Tabulate the user's functions."""
        catalogue = BudgetModel(catalogue=self.catalogue).settled(band).catalogue
        return replace(self, catalogue=catalogue, form=self.form.settled(band))

    def density(self, binned: Callable[[FrequencyAxis], Cells], setting: Setting) -> Density:
        """It needs the arms and the design, as a budget does."""
        check_whole(setting.recipe)
        data = BudgetData.of(binned(setting.axis), setting.axis, setting, self.catalogue)
        return JointDensity(data, self.form, self.is_open)

    def posterior_from(self, tree: Tree, axis: FrequencyAxis, setting: Setting) -> Posterior:
        """Read a saved posterior."""
        if not (setting.design and setting.geometry):
            raise ValueError("its background has no arms")
        own, band = tree["constant_data"], band_of(setting.recipe)
        return JointPosterior(
            axis,
            draws_in(tree),
            form=self.form,
            foreground=Foreground(self.catalogue, self.is_open, band, own.fact("scales")),
            mode=own["mode"],
            design=setting.design,
            geometry=setting.geometry,
            epochs=own.fact("epochs"),
            evidence=Evidence(**own.fact("evidence")),
        )

    def summary(self, fit: Fitted) -> Summary:
        """Give its answer, its doubts and its priors."""
        return Summary({}, Answer(fit).sentences)

    def to_record(self) -> dict[str, Any]:
        """Return its kind and its fields."""
        template = self.form.template
        form = vars(self.form) | {"template": template and (template.frequency, template.values)}
        own = {"kind": self.kind, "is_open": self.is_open, "form": form}
        return BudgetModel(catalogue=self.catalogue).to_record() | own

    @classmethod
    def from_record(cls, fields: dict[str, Any]) -> Self:
        """Make it from a saved fit's fields."""
        form, catalogue = fields["form"], BudgetModel.from_record(fields).catalogue
        form = Form(**form | {"template": form["template"] and Table(*form["template"])})
        return cls(catalogue=catalogue, is_open=fields["is_open"], form=form)
