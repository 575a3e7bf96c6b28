"""A model and its data, as a function that NumPyro can run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.fitting.estimation import epochs_of
from lisanoise_psd.fitting.problem import Problem
from lisanoise_psd.inference.interface import Density
from lisanoise_psd.preparation.recipe import band_of
from lisanoise_psd.results.evaluator import checked_frequencies, colouring
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.wishart.whittle import check_double_precision


def as_numpyro_model(
    problem: Problem, f: Any, shown: Channels
) -> Callable[[], Complex[jax.Array, "*f q q"]]:
    """It records the matrix of the channels `shown` at `f`, averaged over the data's times."""
    prepared, design = problem.prepared, problem.design
    if prepared.recipe.every:
        raise InputError(
            "The data was prepared in segments, and a NumPyro model is constant in time. "
            "Prepare it without every."
        )
    if prepared.recipe.evolving:
        raise InputError(
            "The data was prepared for an evolving fit, and a NumPyro model is constant in time. "
            "Prepare it without evolving."
        )
    frequency = checked_frequencies(f, band_of(prepared.recipe))
    mixing, geometry = problem.channels.mixing(shown), prepared.geometry
    with serial_blas():
        density, _ = problem.density()
        operator = colouring(design, mixing, frequency)
        if design and geometry and geometry.orbits:
            epochs = ((design.at(geometry.at(t)), share) for t, share in epochs_of(prepared, 1))
            operator = np.sum([share * colouring(at, mixing, frequency) for at, share in epochs], 0)
    return partial(_model, density, frequency, operator, (*np.shape(f), shown.size, shown.size))


def _model(
    density: Density,
    frequency: Float[np.ndarray, " nf"],
    operator: Complex[np.ndarray, "nf shown fitted"],
    shape: tuple[int, ...],
) -> Complex[jax.Array, "*f q q"]:
    """It is no closure, so that a sampler which holds it can be pickled."""
    check_double_precision()
    whitened = density.sampled_spectra(frequency).reshape(len(frequency), -1, 1)
    return numpyro.deterministic("spectrum", (operator @ whitened).reshape(shape))
