"""Stochastic variational inference on one row, with a low-rank normal guide.

It departs from the paper in working in round coordinates. The guide starts as their unit normal,
which is already close to the posterior.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpyro import distributions, optim

from lisanoise_psd.inference.settings import Variational
from lisanoise_psd.pspline.potential import COMPILER_OPTIONS, Target, potential
from lisanoise_psd.pspline.regression import AnyArray

_FIRST_FACTOR = 0.01  # small but not zero, where the factor's gradient vanishes


@dataclass(frozen=True)
class Guide:
    """A normal with covariance `factor · factorᵀ + diag(deviation²)`."""

    mean: Float[np.ndarray, " dimension"]
    deviation: Float[np.ndarray, " dimension"]
    factor: Float[np.ndarray, "dimension rank"]
    loss: Float[np.ndarray, " steps"]  # the negative ELBO on the way, from one draw a step

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, ...]
    ) -> Float[np.ndarray, "*shape dimension"]:
        """Independent points."""
        dimension, rank = self.factor.shape
        own, shared = rng.standard_normal((*shape, dimension)), rng.standard_normal((*shape, rank))
        return self.mean + self.deviation * own + shared @ self.factor.T


def fit_guide(target: Target, settings: Variational, rng: np.random.Generator) -> Guide:
    """Maximise the ELBO with Adam."""
    dimension = target.dimension
    rank = min(settings.rank, dimension)
    factor = _FIRST_FACTOR * rng.standard_normal((dimension, rank))
    start = np.zeros(dimension), np.zeros(dimension), factor
    noise = rng.standard_normal((settings.steps, dimension + rank))
    with jax.enable_x64(True):
        (mean, log_deviation, factor), loss = jax.device_get(
            _optimise(target, start, noise, settings.learning_rate)
        )
    return Guide(mean, np.exp(log_deviation), factor, loss)


@partial(jax.jit, compiler_options=COMPILER_OPTIONS)
def _optimise(
    target: Target,
    start: tuple[AnyArray, ...],
    noise: Float[AnyArray, "steps dimension+rank"],
    learning_rate: float,
) -> tuple[tuple[AnyArray, ...], Float[AnyArray, " steps"]]:
    adam = optim.Adam(learning_rate)

    def loss(parameters: tuple[AnyArray, ...], normal: AnyArray) -> AnyArray:
        mean, log_deviation, factor = parameters
        deviation = jnp.exp(log_deviation)
        point = mean + deviation * normal[: len(mean)] + factor @ normal[len(mean) :]
        guide = distributions.LowRankMultivariateNormal(mean, factor, deviation**2)
        return potential(target, point) - guide.entropy()

    def step(state: Any, normal: AnyArray) -> tuple[Any, AnyArray]:
        value, gradient = jax.value_and_grad(loss)(adam.get_params(state), normal)
        return adam.update(gradient, state), value

    state, losses = jax.lax.scan(step, adam.init(start), noise)
    return adam.get_params(state), losses
