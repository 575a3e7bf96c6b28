"""Progress, sent as log records so that no function needs a callback."""

import logging

LOGGER = logging.getLogger("lisanoise_psd.progress")


def report_progress(task: str, done: int, total: int) -> None:
    """Say how far `task` has come. The command line turns these records into bars."""
    LOGGER.debug("%s: %d of %d", task, done, total)
