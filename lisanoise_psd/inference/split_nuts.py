"""NumPyro's NUTS on one factor, in round coordinates.

The coordinates make the posterior close to a unit normal. The integrator follows that normal's
orbits exactly and kicks only by the rest of the potential (split HMC), so three long steps reach
the U-turn. Warm-up tunes the step size alone. The chain is assembled from NumPyro's tree builder
and dual averaging, as its ready-made kernel takes no other integrator. Those are NumPyro's
internals, which is why pyproject.toml bounds its version.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt32
from numpyro.infer import hmc_util

from lisanoise_psd.inference.compiling import COMPILER_OPTIONS, Choice
from lisanoise_psd.inference.interface import Target
from lisanoise_psd.inference.settings import Sampler
from lisanoise_psd.pspline.posterior import Draws
from lisanoise_psd.pspline.regression import AnyArray

_STRIDE = 50  # transitions per compiled call; progress and interrupts are handled between calls
_GIBBS_STRIDE = 8  # transitions for one draw, after which little of the last one remains
# An orbit lasts 2π, and a tree sees the U-turn only if it spans between half of one and the whole.
# Steps in the gaps between these ranges stop just short after 3 or 7, and then grow to the limit.
_SAFE_STEP_SIZES = ((0.0, 0.36), (0.52, 0.75), (1.15, 1.25))
_MAX_STEP_SIZE = _SAFE_STEP_SIZES[-1][1]
_CAUTIOUS_STEP_SIZE = 0.25
_UNTUNED_STEP_SIZE = 0.6  # of a Gibbs step that follows no run of NUTS


class _Chain(NamedTuple):
    point: Float[AnyArray, "*chains dimension"]
    potential: Float[AnyArray, "*chains"]
    gradient: Float[AnyArray, "*chains dimension"]
    averaging: tuple[AnyArray, ...]  # NumPyro's dual-averaging state for the log step size


class _Randomness(NamedTuple):
    momentum: Float[AnyArray, "*steps dimension"]
    key: UInt32[AnyArray, "*steps 2"]


@dataclass(frozen=True)
class Run:
    """The chains of one factor, as far as they have come."""

    choice: Choice
    chains: _Chain
    longest_step: float = _MAX_STEP_SIZE
    n_steps: int = 0
    strides: tuple[dict[str, np.ndarray], ...] = ()  # without the warm-up

    def draws(self, n_draws: int) -> Draws:
        """The first `n_draws` of each chain."""
        kept = {
            name: np.concatenate([stride[name] for stride in self.strides], 1)[:, :n_draws]
            for name in self.strides[0]
        }
        return self.choice.target.draws(kept.pop("point"), kept)


def started(choice: Choice, start: Float[np.ndarray, "chains dimension"]) -> Run:
    """Chains at these points."""
    with jax.enable_x64(True):
        energy = np.array([choice.target.potential(point) for point in start])
    padded = _padded(start, choice.dimension)
    # The unit normal's gradient stands in until the first warm-up step is accepted. That spares
    # compiling the true gradient a second time.
    return Run(choice, _Chain(padded, energy, padded, _averaging(_MAX_STEP_SIZE, len(start))))


def afresh(run: Run) -> Run:
    """The chains where they are, without their draws, to be warmed up again with short steps."""
    averaging = _averaging(_CAUTIOUS_STEP_SIZE, len(run.chains.point))
    return Run(run.choice, run.chains._replace(averaging=averaging), _CAUTIOUS_STEP_SIZE)


def extended(
    run: Run,
    n_draws: int,
    sampler: Sampler,
    rng: np.random.Generator,
    advanced: Callable[[int], None],
) -> Run:
    """With `n_draws` a chain after warm-up. `advanced` is told of each batch of steps."""
    dimension, n_steps = run.choice.target.dimension, sampler.warmup + n_draws
    limits = sampler.target_accept, run.longest_step, sampler.max_tree_depth
    # Switched on here, since the setting is per thread and the caller's must stay as it is.
    with jax.enable_x64(True):
        choice = jax.device_put(run.choice)
        for done in range(run.n_steps, n_steps, _STRIDE):
            warming = done + np.arange(_STRIDE) < sampler.warmup
            momentum, key = _randomness(rng, sampler.chains, _STRIDE, dimension)
            randomness = _Randomness(_padded(momentum, choice.dimension), key)
            chains, trace = jax.device_get(
                _advance(choice, run.chains, randomness, warming, *limits)
            )
            trace["point"] = trace["point"][..., :dimension]
            stride = {name: values[:, ~warming] for name, values in trace.items()}
            run = replace(
                run, chains=chains, n_steps=done + _STRIDE, strides=(*run.strides, stride)
            )
            advanced(min(_STRIDE, n_steps - done))
    return run


def one_draw(
    target: Target,
    point: Float[np.ndarray, " dimension"],
    step_sizes: Float[np.ndarray, "..."] | None,
    sampler: Sampler,
    rng: np.random.Generator,
) -> Draws:
    """A few transitions on from `point`, at the shortest of any `step_sizes`. Nothing is tuned."""
    step_size = _UNTUNED_STEP_SIZE if step_sizes is None else float(np.min(step_sizes))
    randomness = _randomness(rng, 1, _GIBBS_STRIDE, len(point))
    averaging = _averaging(step_size, 1)
    with jax.enable_x64(True):
        trace = jax.device_get(
            _resume(target, point, averaging, randomness, sampler.max_tree_depth)
        )
    last = {name: values[:, -1:] for name, values in trace.items()}
    last["diverging"] = trace["diverging"].any(1, keepdims=True)
    return target.draws(last.pop("point"), last)


def _padded(values: Float[np.ndarray, "... n"], size: int) -> Float[np.ndarray, "... size"]:
    padded = np.zeros((*values.shape[:-1], size))
    padded[..., : values.shape[-1]] = values
    return padded


def _averaging(step_size: float, n_chains: int) -> tuple[AnyArray, ...]:
    """Dual averaging's state: latest, average, mean error, count, and value to shrink towards."""
    log_step, zero = np.full(n_chains, np.log(step_size) + 1e-12), np.zeros(n_chains)
    return log_step, log_step, zero, zero.astype(int), log_step


def _randomness(
    rng: np.random.Generator, n_chains: int, n_steps: int, dimension: int
) -> _Randomness:
    return _Randomness(
        rng.standard_normal((n_chains, n_steps, dimension)),
        rng.integers(2**32, size=(n_chains, n_steps, 2), dtype=np.uint32),
    )


@partial(jax.jit, static_argnames="max_tree_depth", compiler_options=COMPILER_OPTIONS)
def _resume(
    target: Target,
    point: Float[AnyArray, " dimension"],
    averaging: tuple[AnyArray, ...],
    randomness: _Randomness,
    max_tree_depth: int,
) -> dict[str, AnyArray]:
    choice = Choice([target], 0)
    energy, gradient = choice.energy_and_gradient(point)
    chain = _Chain(point[None], energy[None], gradient[None], averaging)
    warming = jnp.zeros(_GIBBS_STRIDE, bool)
    return _transitions(choice, chain, randomness, warming, 0.8, _MAX_STEP_SIZE, max_tree_depth)[1]


def _transitions(
    choice: Choice,
    chains: _Chain,
    randomness: _Randomness,
    warming: Bool[AnyArray, " steps"],
    target_accept: float,
    longest_step: float,
    max_tree_depth: int,
) -> tuple[_Chain, dict[str, AnyArray]]:
    """Take one stride in every chain."""
    kinetic_energy = hmc_util.euclidean_kinetic_energy
    _, update_averaging = hmc_util.dual_averaging()
    unit_mass = jnp.ones(chains.point.shape[-1])

    def transition(
        chain: _Chain, inputs: tuple[_Randomness, AnyArray]
    ) -> tuple[_Chain, dict[str, AnyArray]]:
        random, tuning = inputs
        latest, average, *_ = chain.averaging
        step_size = _safe(jnp.minimum(jnp.exp(jnp.where(tuning, latest, average)), longest_step))
        tree = hmc_util.build_tree(
            partial(_split_step, choice),
            kinetic_energy,
            hmc_util.IntegratorState(chain.point, random.momentum, chain.potential, chain.gradient),
            unit_mass,
            step_size,
            jax.random.wrap_key_data(random.key, impl="threefry2x32"),
            max_tree_depth=max_tree_depth,
        )
        acceptance = tree.sum_accept_probs / tree.num_proposals
        tuned = update_averaging(target_accept - acceptance, chain.averaging)
        averaging = jax.tree.map(partial(jnp.where, tuning), tuned, chain.averaging)
        return _Chain(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad, averaging), {
            "point": tree.z_proposal,
            "energy": tree.z_proposal_energy,
            "diverging": tree.diverging,
            "n_steps": tree.num_proposals,
            "acceptance_rate": acceptance,
            "step_size": step_size,
        }

    def stride(inputs: tuple[_Chain, _Randomness]) -> tuple[_Chain, dict[str, AnyArray]]:
        chain, random = inputs
        return jax.lax.scan(transition, chain, (random, warming))

    # One chain after another: vectorised chains all wait for the deepest tree, and take longer.
    return jax.lax.map(stride, (chains, randomness))


_advance = jax.jit(
    _transitions, static_argnames="max_tree_depth", compiler_options=COMPILER_OPTIONS
)


def _safe(step_size: Float[AnyArray, ""]) -> Float[AnyArray, ""]:
    """The longest safe step that is no longer than `step_size`."""
    low, high = np.transpose(_SAFE_STEP_SIZES)
    return jnp.max(jnp.where(step_size >= low, jnp.minimum(step_size, high), 0.0))


def _split_step(
    choice: Choice, step_size: AnyArray, _unit_mass: AnyArray, state: tuple[AnyArray, ...]
) -> hmc_util.IntegratorState:
    """Half a kick, a turn along the unit normal's orbit, and half a kick."""
    point, momentum, _, gradient = state
    momentum -= step_size / 2 * (gradient - point)
    cosine, sine = jnp.cos(step_size), jnp.sin(step_size)
    point, momentum = cosine * point + sine * momentum, cosine * momentum - sine * point
    energy, gradient = choice.energy_and_gradient(point)
    momentum -= step_size / 2 * (gradient - point)
    return hmc_util.IntegratorState(point, momentum, energy, gradient)
