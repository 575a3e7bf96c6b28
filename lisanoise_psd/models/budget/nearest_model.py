"""The `NoiseModel` that comes nearest to a budget's instrument."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd.instrument.catalogue import BACKLINK
from lisanoise_psd.instrument.component import LINK_NOISES, Component
from lisanoise_psd.instrument.entries import ENTRIES, SPACECRAFT, entry_levels
from lisanoise_psd.instrument.noise_model import NoiseModel, filters_of, link_spectra
from lisanoise_psd.instrument.shapes import DISPLACEMENT, Shape, Table
from lisanoise_psd.models.budget.break_or_backlink import WhiteLevels
from lisanoise_psd.models.budget.shape_terms import (
    BREAK,
    KNEE_POWERS,
    Break,
    Flattening,
    Knee,
    Relaxation,
)
from lisanoise_psd.models.budget.summary import BudgetSummary
from lisanoise_psd.series.matrices import decorrelating, diagonal, sandwich
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.tdi.conventions import LINKS, OPPOSITE


def nearest_model(budget: BudgetSummary, fs: float) -> tuple[NoiseModel, float]:
    """Return it, with the filters that suit it better, and its greatest relative error."""
    catalogue, design = budget.catalogue, budget.posterior.design
    frequency = np.geomspace(budget.posterior.axis.f_min, budget.posterior.axis.f_max, 300)
    shapes = replace(
        catalogue.links,
        **{name: getattr(design.model, name) for name in ("arms", "generation", "laser_frequency")},
        **dict.fromkeys(ENTRIES, 0.0),  # type: ignore[arg-type]
        foreground=0.0,
        galaxy=None,
        background=0.0,
        fs=fs,
    )
    powers = budget.estimate(frequency)
    fitted = powers[:, : len(LINK_NOISES)].clip(DOUBLE_ROUNDING) * link_spectra(shapes, frequency)
    shapes = replace(shapes, **_corners(budget) | _added(budget))
    white = budget.mean_of(lambda posterior: posterior.of("instrument").central(frequency))
    to_white = decorrelating(white) @ np.linalg.inv(design.root(frequency))

    def candidate(filters: Any) -> tuple[NoiseModel, float]:
        model = replace(shapes, filters=filters)
        # The fit counts a backlink that was not named among the readouts.
        shared = np.zeros(fitted.shape)
        if BACKLINK not in catalogue.add:
            backlink = Shape(model.backlink, model.backlink_knee)
            each = backlink.power(DISPLACEMENT, filters_of(model, frequency)) * np.ones(len(LINKS))
            shared[:, : len(LINKS)] = (each + each[:, OPPOSITE]) / 2
        model = _levelled(model, frequency, fitted, shared)
        own = model.spectrum(frequency, basis="AET"[: design.n_channels], units=design.units)  # type: ignore[arg-type]
        return model, float(np.quantile(np.abs(diagonal(sandwich(to_white, own)) - 1), 0.99))

    return min(map(candidate, ("continuous", "discrete")), key=lambda pair: pair[1])


def _levelled(
    model: NoiseModel,
    frequency: Float[np.ndarray, " nf"],
    fitted: Float[np.ndarray, "nf 12"],
    shared: Float[np.ndarray, "nf 12"],
) -> NoiseModel:
    """A kind's level is set where it dominates, and alike for its six links to keep their sums."""
    share = fitted / fitted.sum(1, keepdims=True)
    weight = np.repeat(share.reshape(-1, 2, len(LINKS)).sum(2), len(LINKS), 1) ** 2
    spectra = link_spectra(model, frequency)
    factors = np.average((fitted - shared) / spectra, 0, weight * (1 - shared / fitted) ** 2)
    levels = np.concatenate([model.oms, model.test_mass]) * np.sqrt(factors.clip(DOUBLE_ROUNDING))
    return replace(model, oms=levels[: len(LINKS)], test_mass=levels[len(LINKS) :])


def _corners(budget: BudgetSummary) -> dict[str, Any]:
    """Return the estimate's knees, relaxation, break and backlink, as fields of a model."""
    posterior, baseline = budget.posterior, budget.catalogue.baseline
    terms, (weights, choices) = posterior.terms, posterior.chosen(None)
    if not terms.has(Knee):
        return {"test_mass_break": BREAK} if terms.has(Break) else {}
    fields = dict[str, Any]()
    for kind, power in KNEE_POWERS.items():
        knee, own = terms.find(Knee, kind)
        base = np.mean(getattr(baseline, f"{kind}_knee")) > 0
        red = np.mean(np.exp(weights[0, own])) - (not base)
        fields[f"{kind}_knee"] = knee.scale * max(red, 0.0) ** (1 / power)
    lowest = posterior.axis.f_min
    rise, fall = (weights[0, terms.find(form)[1]].item() for form in (Relaxation, Flattening))
    if rise > TOLERATED_BIAS:
        relaxed = (lowest**4 + np.mean(baseline.test_mass_relaxation) ** 4) * np.exp(rise)
        fields["test_mass_relaxation"] = (relaxed - lowest**4) ** 0.25
    if fall < -TOLERATED_BIAS:
        fields["flattening"] = np.sqrt(
            (lowest**2 + baseline.flattening**2) * np.exp(-fall) - lowest**2
        )
    if not choices:
        return fields
    levels = WhiteLevels.of(terms, weights)
    strength, readouts = choices.strength.item(), levels.readouts.mean()
    if 4 * strength * levels.per_break.mean() > TOLERATED_BIAS * readouts:
        fields["test_mass_break"] = BREAK / strength**0.25
    backlinks = levels.backlinks(choices)[0].clip(0)
    if backlinks.any():
        by_link = [backlinks[[link in pair for pair in SPACECRAFT]].item() for link in LINKS]
        fields[BACKLINK] = np.sqrt(np.multiply(by_link, np.mean(np.square(baseline.oms))))
        # The fitted knee is that of the readouts and the backlink together.
        mean, red = backlinks.mean(), readouts * fields["oms_knee"] ** 4
        taken = min(mean * np.mean(baseline.backlink_knee) ** 4, red)
        fields["backlink_knee"] = (taken / mean) ** 0.25
        fields["oms_knee"] = ((red - taken) / max(readouts - mean, TOLERATED_BIAS * mean)) ** 0.25
    return fields


def _added(budget: BudgetSummary) -> dict[str, Any]:
    """Return the added noises at their fitted levels, as fields of a model."""
    catalogue, fields = budget.catalogue, dict[str, Any](components=[])
    for index, noise in enumerate(catalogue.add, len(LINK_NOISES)):
        # The estimate keeps the sums that the data measures, and the table's medians would not.
        at = np.array([budget.tables["budget"].frequency.iloc[index]])
        factor = float(np.sqrt(budget.estimate(at)[0, index]))
        if isinstance(noise, str):
            fields[noise] = factor * np.array(entry_levels(noise, catalogue.baseline))
        elif factor:
            fields["components"].append(_louder(noise, factor))
    return fields


def _louder(noise: Component, factor: float) -> Component:
    if isinstance(noise.asd, Shape):
        return replace(noise, asd=replace(noise.asd, level=factor * noise.asd.level))
    frequency, values = (noise.asd or noise.matrix).arrays
    if noise.enters:
        return replace(noise, asd=Table.of(frequency, factor * values))
    return replace(noise, matrix=Table.of(frequency, factor**2 * values))
