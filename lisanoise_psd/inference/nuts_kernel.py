"""The transitions of NUTS, as JAX traces them.

The coordinates make the posterior close to a unit normal. The integrator follows that normal's
orbits exactly and kicks only by the rest of the potential (split HMC), so three long steps reach
the U-turn. Warm-up tunes the step size alone. The chain is assembled from NumPyro's tree builder
and dual averaging, as its ready-made kernel takes no other integrator. Those are NumPyro's
internals, which is why pyproject.toml bounds its version.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpyro.infer import hmc_util

from lisanoise_psd.inference.compiling import (
    MAX_STEP_SIZE,
    SAFE_STEP_SIZES,
    Chain,
    Choice,
    Randomness,
)
from lisanoise_psd.inference.interface import Target
from lisanoise_psd.series.matrices import AnyArray


def resume(
    target: Target,
    point: Float[AnyArray, " dimension"],
    averaging: tuple[AnyArray, ...],
    randomness: Randomness,
    max_tree_depth: int,
) -> dict[str, AnyArray]:
    """One stride of one chain from `point`, with nothing tuned."""
    choice = Choice([target], 0)
    energy, gradient = choice.energy_and_gradient(point)
    chain = Chain(point[None], energy[None], gradient[None], averaging)
    warming = jnp.zeros(randomness.key.shape[1], bool)
    return transitions(choice, chain, randomness, warming, 0.8, MAX_STEP_SIZE, max_tree_depth)[1]


def transitions(
    choice: Choice,
    chains: Chain,
    randomness: Randomness,
    warming: Bool[AnyArray, " steps"],
    target_accept: float,
    longest_step: float,
    max_tree_depth: int,
) -> tuple[Chain, dict[str, AnyArray]]:
    """Take one stride in every chain."""
    kinetic_energy = hmc_util.euclidean_kinetic_energy
    _, update_averaging = hmc_util.dual_averaging()
    unit_mass = jnp.ones(chains.point.shape[-1])

    def transition(
        chain: Chain, inputs: tuple[Randomness, AnyArray]
    ) -> tuple[Chain, dict[str, AnyArray]]:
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
        return Chain(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad, averaging), {
            "point": tree.z_proposal,
            "energy": tree.z_proposal_energy,
            "diverging": tree.diverging,
            "n_steps": tree.num_proposals,
            "acceptance_rate": acceptance,
            "step_size": step_size,
        }

    def stride(inputs: tuple[Chain, Randomness]) -> tuple[Chain, dict[str, AnyArray]]:
        chain, random = inputs
        return jax.lax.scan(transition, chain, (random, warming))

    # One chain after another: vectorised chains all wait for the deepest tree, and take longer.
    return jax.lax.map(stride, (chains, randomness))


def _safe(step_size: Float[AnyArray, ""]) -> Float[AnyArray, ""]:
    """The longest safe step that is no longer than `step_size`."""
    low, high = np.transpose(SAFE_STEP_SIZES)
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
