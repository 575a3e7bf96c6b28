"""Run every factor's chains side by side, until they have mixed."""

import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from lisanoise_psd._parallel import usable_cores
from lisanoise_psd._progress import report_progress
from lisanoise_psd.inference import split_nuts
from lisanoise_psd.inference.compiling import choices_of
from lisanoise_psd.inference.diagnostics import FIRST_LOOK, Diagnostics, diagnose
from lisanoise_psd.inference.interface import Sampled, Target
from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.inference.settings import Sampler
from lisanoise_psd.inference.split_nuts import Run

_STUCK = 0.06  # effective draws for each one taken


def compile_chains(targets: Sequence[Target], sampler: Sampler) -> None:
    """Take a few steps that are thrown away, so that the real ones find their program ready."""
    run = split_nuts.started(
        choices_of(targets)[0], np.zeros((sampler.chains, targets[0].dimension))
    )
    split_nuts.extended(
        run,
        0,
        replace(sampler, warmup=1),
        np.random.default_rng(0),
        lambda _: None,
        _threads(targets, sampler),
    )


def _threads(targets: Sequence[Target], sampler: Sampler) -> int:
    """For each factor's chains, so that a model of few factors uses the cores too."""
    spare = max(usable_cores() // len(targets), 1)
    return max(n for n in range(1, spare + 1) if not sampler.chains % n)


def mixed_chains(
    targets: Sequence[Target],
    starts: Sequence[Float[np.ndarray, "chains _"]],
    sampler: Sampler,
    streams: Sequence[np.random.Generator],
    task: str,
) -> Sampled:
    """Sample on as many threads as there are cores. Chains that have stalled stop early."""
    done = total = 0
    lock, abandoned = threading.Lock(), threading.Event()

    def advanced(n_steps: int) -> None:
        nonlocal done
        if abandoned.is_set():
            raise CancelledError
        with lock:
            done += n_steps
            report_progress(task, done, total)

    def further(run: Run, rng: np.random.Generator, n_draws: int) -> tuple[Run, Draws]:
        run = split_nuts.extended(run, n_draws, sampler, rng, advanced, _threads(targets, sampler))
        return run, run.draws(n_draws)

    def until_mixed(runs: list[Run]) -> tuple[list[Run], list[Draws], Diagnostics]:
        nonlocal done, total
        done, least = 0, sampler.schedule[0]
        for n_draws in sorted({min(FIRST_LOOK, least), *sampler.schedule}):
            total = len(runs) * (sampler.warmup + max(n_draws, least))
            advanced(0)
            # The last factor is the largest, so it starts first.
            found = pool.map(partial(further, n_draws=n_draws), runs[::-1], streams[::-1])
            runs, draws = (list(each[::-1]) for each in zip(*found, strict=True))
            diagnostics = diagnose(draws, sampler.max_tree_depth)
            if diagnostics.stalled or (diagnostics._mixed and n_draws >= least):
                break
        return runs, draws, diagnostics

    first = [split_nuts.started(*pair) for pair in zip(choices_of(targets), starts, strict=True)]
    pool = ThreadPoolExecutor(min(len(targets), usable_cores()))
    try:
        runs, draws, diagnostics = until_mixed(first)
        # Long steps suit a posterior that is nearly normal. In a stiff tail they diverge or stick.
        taken = draws[0].stats["energy"].size
        stuck = not min(diagnostics.ess_bulk, diagnostics.ess_tail) > _STUCK * taken
        crawling = diagnostics.stalled and any(map(split_nuts.takes_short_steps, runs))
        if not (diagnostics.converged or crawling) and (diagnostics.divergences or stuck):
            _, draws, diagnostics = until_mixed([split_nuts.afresh(run) for run in runs])
        if done < total:
            report_progress(task, total, total)
    finally:
        abandoned.set()  # after an interrupt, the threads stop at their next stride
        pool.shutdown(cancel_futures=True)
    return draws, diagnostics
