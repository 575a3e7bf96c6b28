"""From prepared periodograms to a `Fit`: the steps that TDI and plain series share."""

import logging
import time
from dataclasses import dataclass, replace

from lisanoise_psd.hypotheses.hypothesis import factory
from lisanoise_psd.hypotheses.observation import Observation
from lisanoise_psd.hypotheses.recipe import Recipe
from lisanoise_psd.hypotheses.result import Fit
from lisanoise_psd.hypotheses.state import FitState, package_versions
from lisanoise_psd.pspline.axis import FrequencyAxis
from lisanoise_psd.pspline.bins import WishartBins, coarse_grain, temper, whiten
from lisanoise_psd.pspline.model import Model, build_model
from lisanoise_psd.pspline.sampling import sample
from lisanoise_psd.references.design import Design
from lisanoise_psd.references.nulls import Interval
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.conventions import rotate_spectrum

_LOGGER = logging.getLogger(__name__)
# The axes that are tried when the recipe leaves the choice open, each with a handicap on its
# score: a logarithmic part crowds knots where the data is sparsest, so it must clearly earn that.
_LOG_SHARES = {0.0: 0.0, 0.5: 5.0}


@dataclass(frozen=True, kw_only=True)
class Prepared:
    """Data as every hypothesis sees it."""

    fine: WishartBins  # at the usable Fourier frequencies; in AET, if it is TDI
    recipe: Recipe
    observation: Observation
    seconds: float  # that preparing took
    geometry: Geometry | None = None
    design: Design | None = None
    excised: tuple[Interval, ...] = ()


def estimate(prepared: Prepared, hypothesis_name: str, seed: int) -> Fit:
    """Whiten, bin, sample and diagnose."""
    started = time.perf_counter()
    recipe, fine, design = prepared.recipe, prepared.fine, prepared.design
    hypothesis = factory(hypothesis_name)(recipe)
    if prepared.observation.units and hypothesis.basis != "AET":
        fine = replace(fine, total=rotate_spectrum(fine.total, "AET", hypothesis.basis))
    if design:
        design = replace(design, diagonal=hypothesis.diagonal_design)
        fine = whiten(fine, design.root(fine.frequency))

    def on_axis(log_share: float) -> tuple[WishartBins, Model]:
        axis = FrequencyAxis(*recipe._band, log_share)
        bins = coarse_grain(fine, axis, recipe.n_bins)
        return bins, build_model(temper(bins, recipe.eta), axis, hypothesis.splines)

    handicaps = _LOG_SHARES if recipe.log_share is None else {recipe.log_share: 0.0}
    tried = {log_share: on_axis(log_share) for log_share in handicaps}
    bins, model = tried[max(tried, key=lambda share: tried[share][1].score - handicaps[share])]
    posterior, diagnostics = sample(model, recipe._sampler(), seed, f"Sampling {hypothesis.name}")
    if diagnostics.approximate:
        _LOGGER.warning(
            "%s is approximate, as SVI made it. Use NUTS for final bands.", hypothesis.name
        )
    if not diagnostics.converged:
        remedy = "draws and warmup, or target_accept for divergences"
        _LOGGER.warning(
            "%s has not converged: %s. Raise %s.",
            hypothesis.name,
            "; ".join(diagnostics.problems),
            "svi_steps" if diagnostics.approximate else remedy,
        )
    state = FitState(
        hypothesis=hypothesis.name,
        basis=hypothesis.basis,
        recipe=replace(
            recipe, log_share=model.axis.log_share, draws=posterior.n_draws // recipe.chains
        ),
        seed=seed,
        observation=prepared.observation,
        geometry=prepared.geometry,
        design=design,
        excised=prepared.excised,
        bins=bins,
        posterior=posterior,
        diagnostics=diagnostics,
        seconds=prepared.seconds + time.perf_counter() - started,
        versions=package_versions(),
    )
    return Fit(state)
