"""Chains of NUTS on one factor, in round coordinates, a stride of transitions at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from lisanoise_psd.inference.compiling import MAX_STEP_SIZE, Chain, Choice, Randomness
from lisanoise_psd.inference.interface import Target
from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.inference.programs import Program
from lisanoise_psd.inference.settings import Sampler
from lisanoise_psd.series.matrices import AnyArray

_STRIDE = 50  # transitions per compiled call; progress and interrupts are handled between calls
_GIBBS_STRIDE = 8  # transitions for one draw, after which little of the last one remains
_CAUTIOUS_STEP_SIZE = 0.25
_UNTUNED_STEP_SIZE = 0.6  # of a Gibbs step that follows no run of NUTS


def _kernel() -> ModuleType:
    """Imported on use, as a program that was kept needs no NumPyro."""
    from lisanoise_psd.inference import nuts_kernel

    return nuts_kernel


_advance = Program("advance", lambda: _kernel().transitions)
_resume = Program("resume", lambda: _kernel().resume)


@dataclass(frozen=True)
class Run:
    """The chains of one factor, as far as they have come."""

    choice: Choice
    chains: Chain
    longest_step: float = MAX_STEP_SIZE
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
    """Start chains at these points, or nearer to the centre where the density there is zero."""
    points, energies = zip(*(_possible(choice.target, point) for point in start), strict=True)
    padded, energy = _padded(np.array(points), choice.dimension), np.array(energies)
    # The unit normal's gradient stands in until the first warm-up step is accepted. That spares
    # compiling the true gradient a second time.
    return Run(choice, Chain(padded, energy, padded, _averaging(MAX_STEP_SIZE, len(start))))


def _possible(
    target: Target, point: Float[np.ndarray, " dimension"]
) -> tuple[Float[np.ndarray, " dimension"], float]:
    """The first point with a finite potential on the way to the centre, and that potential."""
    for share in (1.0, 0.5, 0.25, 0.0):
        with jax.enable_x64(True), np.errstate(all="ignore"):
            if np.isfinite(energy := float(target.potential(share * point))):
                break
    return share * point, energy


def takes_short_steps(run: Run) -> bool:
    """Whether every chain's step is already shorter than those that `afresh` would allow."""
    return bool(np.all(run.strides[-1]["step_size"] < _CAUTIOUS_STEP_SIZE))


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
    n_threads: int = 1,
) -> Run:
    """With `n_draws` a chain after warm-up. `advanced` is told of each batch of steps.

    The chains are shared out over `n_threads`, which must divide their number. That moves no draw.
    """
    dimension, n_steps = run.choice.target.dimension, sampler.warmup + n_draws
    limits, depth = (sampler.target_accept, run.longest_step), sampler.max_tree_depth

    def stride(warming: Bool[np.ndarray, " steps"], own: tuple[Chain, Randomness]) -> Any:
        # Switched on here, since the setting is per thread and the caller's must stay as it is.
        with jax.enable_x64(True):
            return jax.device_get(_advance(choice, *own, warming, *limits, max_tree_depth=depth))

    with jax.enable_x64(True), ThreadPoolExecutor(n_threads) as pool:
        choice, size = jax.device_put(run.choice), sampler.chains // n_threads
        for done in range(run.n_steps, n_steps, _STRIDE):
            warming = done + np.arange(_STRIDE) < sampler.warmup
            momentum, key = _randomness(rng, sampler.chains, _STRIDE, dimension)
            inputs = run.chains, Randomness(_padded(momentum, choice.dimension), key)
            shares = (itemgetter(slice(n * size, (n + 1) * size)) for n in range(n_threads))
            parts = pool.map(
                partial(stride, warming), [jax.tree.map(own, inputs) for own in shares]
            )
            chains, trace = jax.tree.map(lambda *each: np.concatenate(each), *parts)
            trace["point"] = trace["point"][..., :dimension]
            kept = {name: values[:, ~warming] for name, values in trace.items()}
            run = replace(run, chains=chains, n_steps=done + _STRIDE, strides=(*run.strides, kept))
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
            _resume(target, point, averaging, randomness, max_tree_depth=sampler.max_tree_depth)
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
) -> Randomness:
    return Randomness(
        rng.standard_normal((n_chains, n_steps, dimension)),
        rng.integers(2**32, size=(n_chains, n_steps, 2), dtype=np.uint32),
    )
