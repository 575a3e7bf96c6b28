"""Sample the rows side by side, until their chains have mixed."""

import os
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np

from lisanoise_psd._progress import report_progress
from lisanoise_psd.pspline.diagnostics import Diagnostics, diagnose
from lisanoise_psd.pspline.model import Model
from lisanoise_psd.pspline.nuts import RowSampler
from lisanoise_psd.pspline.posterior import Posterior
from lisanoise_psd.pspline.settings import Sampler

_DRAW_SCHEDULE = (1000, 2000, 4000)  # per chain, when the number is left open


def sample(
    model: Model, sampler: Sampler, seed: int, task: str = "Sampling"
) -> tuple[Posterior, Diagnostics]:
    """Run NUTS on each row, on as many threads as there are cores. `task` names it in progress."""
    # Each row has its own stream, so the result does not depend on which thread runs when.
    rows = [
        RowSampler(row, pilot, sampler, np.random.default_rng([seed, index]))
        for index, (row, pilot) in enumerate(zip(model.rows, model.pilots, strict=True))
    ]
    done = total = 0
    lock, abandoned = threading.Lock(), threading.Event()

    def advanced(n_steps: int) -> None:
        nonlocal done
        if abandoned.is_set():
            raise CancelledError
        with lock:
            done += n_steps
            report_progress(task, done, total)

    pool = ThreadPoolExecutor(min(len(rows), os.cpu_count() or 1))
    try:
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
    finally:
        abandoned.set()  # after an interrupt, the threads stop at their next stride
        pool.shutdown(cancel_futures=True)
    return posterior, diagnostics
