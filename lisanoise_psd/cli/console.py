"""Messages on standard error: progress bars on a terminal, plain lines in a pipeline."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

from lisanoise_psd import _progress
from lisanoise_psd._errors import one_line

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID


class _Handler(logging.Handler):
    def __init__(self, bars: "Progress | None") -> None:
        super().__init__()
        self._bars = bars
        self._tasks: dict[str, TaskID | None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == _progress.LOGGER.name:
            self._advance(*cast(tuple[str, int, int], record.args))
        else:
            prefix = "Warning: " if record.levelno >= logging.WARNING else ""
            self._print(prefix + one_line(record.getMessage()))

    def _advance(self, task: str, done: int, total: int) -> None:
        if self._bars is None:
            if task not in self._tasks:
                self._tasks[task] = None
                self._print(task)
            return
        bar = self._tasks.get(task)
        if bar is None:
            bar = self._tasks[task] = self._bars.add_task(task, total=None)
        # A task of one step has no measurable progress, so its bar pulses until it is done.
        self._bars.update(bar, completed=done, total=None if (done, total) == (0, 1) else total)
        if done == total:
            self._bars.remove_task(bar)
            self._tasks[task] = None

    def _print(self, line: str) -> None:
        if self._bars:
            self._bars.console.print(
                line, markup=False, emoji=False, highlight=False, soft_wrap=True
            )
        else:
            print(line, file=sys.stderr, flush=True)


@contextmanager
def messages(quiet: bool, notes: bool = True) -> Iterator[None]:
    """Show the package's log and progress while the body runs.

    If `quiet`, only warnings are shown. Without `notes`, only those and a terminal's bars are.
    """
    bars = None
    if sys.stderr.isatty() and not quiet:
        # Imported on use, as a pipeline shows no bars.
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

        columns: list[Any] = [
            "{task.description}",
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
        ]
        bars = Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        )
        bars.start()
    logger, handler = logging.getLogger("lisanoise_psd"), _Handler(bars)
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.DEBUG)
    if not notes:
        handler.addFilter(lambda r: r.levelno != logging.INFO if bars else r.levelno > logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        if bars:
            bars.stop()
