"""Sample the rows side by side, until their chains have mixed."""

import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from itertools import repeat
from typing import TYPE_CHECKING

import numpy as np

from lisanoise_psd._parallel import usable_cores
from lisanoise_psd._progress import report_progress
from lisanoise_psd.inference.diagnostics import (
    Diagnostics,
    diagnose,
    diagnose_pilots,
    diagnose_variational,
)
from lisanoise_psd.inference.forking import check_jax_is_usable
from lisanoise_psd.inference.laplace import laplace_draws
from lisanoise_psd.inference.settings import Sampler
from lisanoise_psd.pspline.density import Model
from lisanoise_psd.pspline.posterior import Posterior

if TYPE_CHECKING:
    from lisanoise_psd.inference.nuts import RowSampler

_DRAW_SCHEDULE = (1000, 2000, 4000)  # per chain, when the number is left open
_STUCK = 0.06  # effective draws for each one taken


def most_draws(sampler: Sampler) -> int:
    """The draws, over all chains, that `sample` may come to hold."""
    schedule = _DRAW_SCHEDULE if sampler.engine == "nuts" else _DRAW_SCHEDULE[:1]
    return sampler.chains * (sampler.draws or schedule[-1])


def sample(
    model: Model, sampler: Sampler, seed: int, task: str = "Sampling", part: int = 0
) -> tuple[Posterior, Diagnostics]:
    """Sample each row, on as many threads as there are cores.

    `task` names it in progress. Each `part` of the data gets other random numbers from one seed.
    """
    # Each row has its own stream, so the result does not depend on which thread runs when.
    streams = [np.random.default_rng([seed, index, part]) for index in range(len(model.rows))]
    shape = sampler.chains, sampler.draws or _DRAW_SCHEDULE[0]
    if sampler.engine == "laplace":
        draws = [laplace_draws(p, shape, rng) for p, rng in zip(model.pilots, streams, strict=True)]
        return Posterior(model.axis, model.scale, model.bases, draws), diagnose_pilots(model.pilots)

    check_jax_is_usable()
    # Imported on use, so that JAX loads only for the engines that need it.
    from lisanoise_psd.inference.nuts import RowSampler
    from lisanoise_psd.inference.svi import Guide, fit_guide
    from lisanoise_psd.pspline.potential import choices_of, row_draws, target_of

    targets = [target_of(*pair) for pair in zip(model.rows, model.pilots, strict=True)]
    n_threads = min(len(targets), usable_cores())
    guides: list[Guide] = []
    if sampler.variational:
        report_progress(task, 0, 1)
        with ThreadPoolExecutor(n_threads) as pool:
            guides = list(pool.map(fit_guide, targets, repeat(sampler.variational), streams))
    if sampler.engine == "svi":
        draws = [
            row_draws(target, guide.draw(rng, shape), {})
            for target, guide, rng in zip(targets, guides, streams, strict=True)
        ]
        report_progress(task, 1, 1)
        posterior = Posterior(model.axis, model.scale, model.bases, draws)
        return posterior, diagnose_variational([guide.loss for guide in guides])

    rows = []
    for index, (choice, rng) in enumerate(zip(choices_of(targets), streams, strict=True)):
        start = (
            guides[index].draw(rng, (sampler.chains,))
            if guides
            else rng.standard_normal((sampler.chains, targets[index].dimension))
        )
        rows.append(RowSampler(choice, start, sampler, rng))
    return _run_chains(model, rows, sampler, n_threads, task)


def _run_chains(
    model: Model, rows: list["RowSampler"], sampler: Sampler, n_threads: int, task: str
) -> tuple[Posterior, Diagnostics]:
    done = total = 0
    lock, abandoned = threading.Lock(), threading.Event()

    def advanced(n_steps: int) -> None:
        nonlocal done
        if abandoned.is_set():
            raise CancelledError
        with lock:
            done += n_steps
            report_progress(task, done, total)

    def until_mixed() -> tuple[Posterior, Diagnostics]:
        nonlocal done, total
        done = 0
        for n_draws in (sampler.draws,) if sampler.draws else _DRAW_SCHEDULE:
            total = len(rows) * (sampler.warmup + n_draws)
            advanced(0)
            # The last row is the largest, so it starts first.
            running = [pool.submit(row.run, n_draws, advanced) for row in reversed(rows)]
            draws = [future.result() for future in reversed(running)]
            posterior = Posterior(model.axis, model.scale, model.bases, draws)
            diagnostics = diagnose(posterior, sampler.max_tree_depth)
            if diagnostics._mixed:
                break
        return posterior, diagnostics

    pool = ThreadPoolExecutor(n_threads)
    try:
        posterior, diagnostics = until_mixed()
        # Long steps suit a posterior that is nearly normal. In a stiff tail they diverge or stick.
        stuck = not min(diagnostics.ess_bulk, diagnostics.ess_tail) > _STUCK * posterior.n_draws
        if not diagnostics.converged and (diagnostics.divergences or stuck):
            for row in rows:
                row.start_afresh()
            posterior, diagnostics = until_mixed()
    finally:
        abandoned.set()  # after an interrupt, the threads stop at their next stride
        pool.shutdown(cancel_futures=True)
    return posterior, diagnostics
