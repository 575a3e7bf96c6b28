"""Cases on Dask: a cluster started here, or a scheduler that is already running."""

import logging
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice

from distributed import Client, KilledWorker, LocalCluster, as_completed

from lisanoise_psd._errors import InputError
from lisanoise_psd.studies.case import Case, Result, failed, run_case

_LOGGER = logging.getLogger(__name__)
_CONNECT_TIMEOUT = 5  # s
_IN_FLIGHT = 2000  # cases submitted at a time
_FATAL = Result(failure="every worker that ran it died, perhaps for lack of memory.")


def run_on_dask(
    cases: list[Case], workers: int | None, scheduler: str | None
) -> Iterator[tuple[Case, Result]]:
    """Yield each case as it finishes. Dask gives the cases of a lost worker to another.

    After a few losses Dask blames every case that those workers held, even one that only waited
    behind the fatal one. So such cases are run again at the end, each by itself.
    """
    with connected(workers, scheduler) as client:
        scheduler = scheduler or client.scheduler.address
        blamed = []
        for case, result in _as_finished(client, cases, scheduler):
            if result is _FATAL:
                blamed.append(case)
            else:
                yield case, result
        for case in blamed:
            yield from _as_finished(client, [case], scheduler) if blamed[1:] else [(case, _FATAL)]


@contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Client]:
    """Yield a client of that `scheduler`, or else of so many local `workers`."""
    with ExitStack() as stack:
        if scheduler is None:
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.ERROR,
            )
            scheduler = stack.enter_context(local).scheduler_address
        client = stack.enter_context(_connect(scheduler))
        if not client.nthreads():
            _LOGGER.warning("The scheduler has no workers yet. Waiting for one.")
        yield client


def _as_finished(client: Client, cases: list[Case], address: str) -> Iterator[tuple[Case, Result]]:
    run, waiting = secrets.token_hex(4), enumerate(cases)
    submitted, finished = {}, as_completed()

    def submit(n: int) -> None:
        for index, case in islice(waiting, n):
            future = client.submit(run_case, case, key=f"case-{run}-{index}", priority=-index)
            submitted[future.key] = case
            finished.add(future)

    submit(_IN_FLIGHT)
    for future in finished:
        try:
            result = future.result()
        except KilledWorker:
            result = _FATAL
        except Exception as error:  # as when the workers lack this package
            if client.status != "running":
                raise InputError(
                    f"The scheduler at {address} has gone. Finished cases are saved: "
                    "start it again and rerun."
                ) from error
            result = failed(error)
        yield submitted.pop(future.key), result
        future.release()
        submit(1)


def _connect(address: str) -> Client:
    try:
        return Client(address, timeout=_CONNECT_TIMEOUT)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Check the address, such as "
            "tcp://127.0.0.1:8786, and that the scheduler runs."
        ) from error
