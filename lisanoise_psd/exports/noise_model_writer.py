"""A budget's instrument, as the TOML file that `NoiseModel.from_toml` reads."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from lisanoise_psd.inference.posterior import SUMMARY_DRAWS
from lisanoise_psd.instrument.component import KINDS, LINK_NOISES
from lisanoise_psd.instrument.noise_model import NoiseModel, link_spectra
from lisanoise_psd.models.budget.summary import budget_of
from lisanoise_psd.models.budget.terms import BREAK, Break
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.conventions import LINKS

_LOGGER = logging.getLogger(__name__)
_TOLERANCE = 0.02  # of the links' summed power


def write(fit: FitState, path: Path) -> None:
    """The links' levels, the mean arms, and the filters that come nearer to the fitted shape."""
    budget, frequency = budget_of(fit), np.geomspace(*fit.frequency_range, 300)
    posterior, baseline = budget.posterior, budget.posterior.design.model
    # Means of power keep the sums that the data measures, and medians would not.
    links = slice(len(LINK_NOISES))
    ratios = budget.ratios(frequency, SUMMARY_DRAWS).mean(0)[:, links]
    fitted = ratios * link_spectra(baseline, frequency)
    share = fitted / fitted.sum(1, keepdims=True)
    # A kind's level is set where it dominates, and alike for its six links, which keeps their sums.
    weight = np.repeat(share.reshape(-1, 2, 6).sum(2), 6, 1) ** 2
    usual = BREAK if posterior.terms.has(Break) else None

    def candidate(filters: str) -> tuple[float, NoiseModel]:
        shape = replace(baseline, test_mass_break=usual, fs=1 / fit.observation.dt)
        shape = replace(shape, filters=filters)  # type: ignore[arg-type]
        powers = np.average(fitted / link_spectra(shape, frequency), 0, weight)
        levels = budget.baseline[links] * np.sqrt(powers)
        model = replace(shape, oms=levels[:6], test_mass=levels[6:])
        error = np.abs(link_spectra(model, frequency) - fitted).sum(1) / fitted.sum(1)
        return float(error.max()), model

    error, model = min(map(candidate, ("continuous", "discrete")), key=lambda pair: pair[0])
    left_out = {
        f"the links' own shapes, which differ from it by up to {error:.0%}": error > _TOLERANCE,
        "the sky": posterior.terms.has_sky and not fit.component,
        **{noise.name: True for noise in posterior.terms.catalogue.added},
        "the lines": bool(fit.lines),
        "the arms' motion": fit.orbits is not None,
    }
    if any(left_out.values()):
        missing = "; ".join(words for words, present in left_out.items() if present)
        _LOGGER.warning("A noise model holds one level for each link. This file lacks %s.", missing)
    lines = [
        "# A noise budget's levels. Single test masses are far less certain than their sums.",
        f"oms_knee = {float(model.oms_knee)!r}",
        f"test_mass_knee = {float(model.test_mass_knee)!r}",
        f"generation = {model.generation!r}",
        f'filters = "{model.filters}"',
        f"fs = {model.fs!r}",
        f"laser_frequency = {float(model.laser_frequency)!r}",
        *[f"test_mass_break = {usual!r}"] * bool(usual),
    ]
    for name in (*KINDS, "arms"):
        values = zip(LINKS, getattr(model, name), strict=True)
        lines += ["", f"[{name}]", *(f"{link} = {float(value)!r}" for link, value in values)]
    path.write_text("\n".join(lines) + "\n", "utf-8")
