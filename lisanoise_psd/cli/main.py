"""The commands. Each imports its work when it runs, so that `--help` is quick."""

import signal
import sys
from pathlib import Path
from typing import Any, NoReturn

import click

from lisanoise_psd._errors import InputError, one_line
from lisanoise_psd.cli import options
from lisanoise_psd.cli.console import messages

BAD_INPUT = 2
NOT_CONVERGED = 3
CASES_FAILED = 4
INTERRUPTED = 130


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="lisanoise-psd")
def cli() -> None:
    """Estimate the 3x3 noise spectral matrix of LISA TDI data with Bayesian P-splines.

    Exit codes: 0 done, 2 bad input, 3 a fit has not converged (its files are still written),
    4 some cases of a study failed.
    """


@cli.command()
@click.option("--out", "-o", type=options.PATH, default="demo", show_default=True, help="A folder.")
@click.option("--days", type=float, default=7.0, show_default=True, help="Duration.")
@click.option("--fast", is_flag=True, help="Use the fast synthesiser, even if [sim] is installed.")
@options.seed
@options.quiet
def demo(out: Path, days: float, fast: bool, seed: int, quiet: bool) -> int:
    """Simulate a week of noise5a, and compare H0, H1 and H2 on it."""
    from lisanoise_psd.cli import analysis, simulation

    with messages(quiet):
        file = simulation.simulate_demo(out, days, seed, fast)
        table = analysis.compare_file(out, file=file, reference="noise5a", seed=seed)
    return _finish(table)


@cli.command()
@click.argument("model", default="noise5a")
@click.option("--out", "-o", type=options.PATH, default="tdi.h5", show_default=True, help="A file.")
@click.option("--days", type=float, default=7.0, show_default=True, help="Duration.")
@click.option("--fast", is_flag=True, help="Draw in the frequency domain; needs no extra.")
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
@options.seed
@options.quiet
def simulate(
    model: str, out: Path, days: float, fast: bool, overwrite: bool, seed: int, quiet: bool
) -> None:
    """Simulate TDI noise with lisainstrument and PyTDI.

    MODEL is noise4a, noise5a (the default) or a TOML file.
    """
    from lisanoise_psd.cli import simulation

    if out.is_file() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or pass --overwrite.")
    with messages(quiet):
        simulation.simulate(out, model, days, seed, fast)


@cli.command()
@click.option(
    "--hypothesis",
    type=click.Choice(["H0", "H1", "H2"]),
    default="H2",
    show_default=True,
    help="H0: diagonal in AET. H1: restricted cross-terms. H2: full.",
)
@click.option("--out", "-o", type=options.PATH, help="The NetCDF file. [default: HYPOTHESIS.nc]")
@click.option("--figure", type=options.PATH, help="Also draw the matrix, to this PNG file.")
@options.analysis
def fit(
    hypothesis: str, out: Path | None, figure: Path | None, quiet: bool, **settings: Any
) -> int:
    """Fit one hypothesis to a TDI FILE, and save the result."""
    from lisanoise_psd.cli import analysis

    with messages(quiet):
        table = analysis.analyse(
            {hypothesis: out or Path(f"{hypothesis}.nc")}, None, figure, **settings
        )
    return _finish(table)


@cli.command()
@click.option(
    "--out",
    "-o",
    type=options.PATH,
    default="results",
    show_default=True,
    help="The folder for H0.nc, H1.nc, H2.nc, table.csv and matrix.png.",
)
@options.analysis
def compare(out: Path, quiet: bool, **settings: Any) -> int:
    """Fit H0, H1 and H2 to a TDI FILE, and print their table."""
    from lisanoise_psd.cli import analysis

    with messages(quiet):
        table = analysis.compare_file(out, **settings)
    return _finish(table)


@cli.command()
@click.argument("file", type=options.PATH)
@click.option(
    "--out", "-o", type=options.PATH, default="study", show_default=True, help="A folder."
)
@options.cluster
@options.quiet
def study(file: Path, out: Path, workers: int | None, scheduler: str | None, quiet: bool) -> int:
    """Run the grid of fits in a TOML FILE, or what is still missing of it."""
    from lisanoise_psd.studies.runner import run_study
    from lisanoise_psd.studies.study_file import read_study

    with messages(quiet):
        outcome = run_study(read_study(file), out, workers, scheduler)
    click.echo(outcome.summary())
    if outcome.failures:
        return CASES_FAILED
    return 0 if outcome.table.converged.all() else NOT_CONVERGED


def main(arguments: list[str] | None = None) -> NoReturn:
    """The entry point."""
    run(cli, arguments, "lisanoise-psd")


def run(
    command: click.Command, arguments: list[str] | None = None, name: str | None = None
) -> NoReturn:
    """Run a command, and turn bad input into one line and an exit code."""
    # A scheduler's SIGTERM then clears away scratch files, as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(command.main(arguments, name, standalone_mode=False) or 0)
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


def _finish(table: Any) -> int:
    from lisanoise_psd.reports.table_text import format_table

    click.echo(format_table(table))
    return 0 if table.converged.all() else NOT_CONVERGED


def _fail(message: str, code: int) -> NoReturn:
    click.echo(message, err=True)
    sys.exit(code)
