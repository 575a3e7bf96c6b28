"""The entry point, which turns bad input and interruptions into one line and an exit code."""

import atexit
import gc
import signal
import sys
from typing import NoReturn

import click

from lisanoise_psd._errors import InputError, one_line
from lisanoise_psd.cli.commands import cli
from lisanoise_psd.cli.start_up import use_cache

BAD_INPUT = 2
INTERRUPTED = 130


def main(arguments: list[str] | None = None) -> NoReturn:
    """The entry point."""
    atexit.register(gc.freeze)  # or Python would search every object for cycles as it exits
    run(cli, arguments, "lisanoise-psd")


def run(
    command: click.Command, arguments: list[str] | None = None, name: str | None = None
) -> NoReturn:
    """Run a command, and turn bad input into one line and an exit code."""
    # A scheduler's SIGTERM then clears away scratch files, as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    arguments = sys.argv[1:] if arguments is None else arguments
    use_cache()
    try:
        sys.exit(command.main(arguments, name, standalone_mode=False, obj=arguments) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        _fail(error.format_message(), BAD_INPUT)
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "lisanoise-psd"
        _fail(f"Error: {one_line(error.format_message())} See '{path} --help'.", BAD_INPUT)
    except InputError as error:
        _fail(f"Error: {one_line(error)}", BAD_INPUT)
    except OSError as error:
        _fail(f"Error: {one_line(error)}. Check the path and the disk.", BAD_INPUT)
    except MemoryError:
        _fail("Error: out of memory. Use less data, or fewer bins, splines or draws.", BAD_INPUT)
    except click.Abort:
        _fail("Interrupted.", INTERRUPTED)
    finally:
        signal.signal(signal.SIGTERM, previous)


def _fail(message: str, code: int) -> NoReturn:
    click.echo(message, err=True)
    sys.exit(code)
