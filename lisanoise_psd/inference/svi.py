"""Stochastic variational inference by NumPyro's SVI, with its low-rank normal autoguide.

It departs from the paper in working in round coordinates. The guide starts as their unit normal,
which is already close to the posterior.
"""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Float, UInt32
from numpyro import distributions, handlers, optim
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoLowRankMultivariateNormal

from lisanoise_psd._parallel import usable_cores
from lisanoise_psd.inference.compiling import Choice, choices_of
from lisanoise_psd.inference.interface import Target
from lisanoise_psd.inference.programs import Program
from lisanoise_psd.inference.settings import Variational
from lisanoise_psd.series.matrices import AnyArray

_TRACING = threading.Lock()  # all threads share NumPyro's one stack of handlers
_PROGRAM = Program("svi", lambda: _optimise)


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


def fit_guides(
    targets: Sequence[Target], settings: Variational, streams: Sequence[np.random.Generator]
) -> list[Guide]:
    """Maximise each ELBO with Adam, by one compiled program."""
    choices = choices_of(targets)
    keys = [rng.integers(2**32, size=2, dtype=np.uint32) for rng in streams]
    rank = min(settings.rank, choices[0].dimension)
    with _TRACING, handlers.block(), jax.enable_x64(True):  # the caller may have handlers too
        optimise = _PROGRAM.compiled(
            choices[0], keys[0], settings.learning_rate, rank=rank, steps=settings.steps
        )

    def fitted(choice: Choice, key: UInt32[np.ndarray, " 2"]) -> Guide:
        with jax.enable_x64(True):
            *parts, loss = jax.device_get(optimise(choice, key, settings.learning_rate))
        mean, variance, factor = (part[: choice.target.dimension] for part in parts)
        return Guide(mean, np.sqrt(variance), factor, loss)

    # The guides all take about as long, so with a thread for each core the last would run alone.
    with ThreadPoolExecutor(min(len(targets), 2 * usable_cores())) as pool:
        return list(pool.map(fitted, choices, keys))


def _optimise(
    choice: Choice, key: UInt32[AnyArray, " 2"], learning_rate: float, rank: int, steps: int
) -> tuple[AnyArray, ...]:
    def model() -> None:
        point = numpyro.sample(
            "point", distributions.Normal().expand([choice.dimension]).to_event()
        )
        numpyro.factor("rest", _beyond_unit_normal(choice, point))

    start = init_to_value(values={"point": jnp.zeros(choice.dimension)})
    guide = AutoLowRankMultivariateNormal(model, rank=rank, init_scale=1.0, init_loc_fn=start)
    svi = SVI(model, guide, optim.Adam(learning_rate), Trace_ELBO())
    # A stable update skips a draw at which the density is zero, which would leave the guide NaN.
    result = svi.run(
        jax.random.wrap_key_data(key, impl="threefry2x32"),
        steps,
        progress_bar=False,
        stable_update=True,
    )
    normal = guide.get_posterior(result.params)
    return normal.loc, normal.cov_diag, normal.cov_factor, result.losses


def _beyond_unit_normal(
    choice: Choice, point: Float[AnyArray, " dimension"]
) -> Float[AnyArray, ""]:
    """The log of the chosen density over the unit normal's, which the padding then keeps."""

    # JAX's own derivative of a choice would copy every target's bases at each step.
    @jax.custom_vjp
    def potential(point: Float[AnyArray, " dimension"]) -> Float[AnyArray, ""]:
        return choice.energy_and_gradient(point)[0]

    potential.defvjp(choice.energy_and_gradient, lambda gradient, weight: (weight * gradient,))
    size = jnp.array([target.dimension for target in choice.targets])[choice.chosen]
    own = jnp.where(jnp.arange(len(point)) < size, point, 0.0)
    return own @ own / 2 - potential(point)
