"""The commands. Each imports its work when it runs, so that `--help` is quick."""

import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lisanoise_psd._errors import InputError
from lisanoise_psd.cli import options
from lisanoise_psd.cli.console import messages
from lisanoise_psd.cli.export_options import exporting
from lisanoise_psd.cli.simulate_options import simulating
from lisanoise_psd.cli.start_up import importing

if TYPE_CHECKING:
    from lisanoise_psd.cli.fit_commands import Outcome

NOT_CONVERGED = 3
CASES_FAILED = 4
DIFFERS = 5


@click.group(
    cls=options.Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="lisanoise-psd")
def cli() -> None:
    """Estimate the 3x3 noise spectral matrix of LISA TDI data with Bayesian P-splines.

    Exit codes: 0 done, 2 bad input, 3 a fit has not converged (its files are still written),
    4 a hypothesis, or a case of a study, failed (the others are still written), 5 a difference is
    above its tolerance, or the monitor sees a change.
    """


@cli.command()
@click.option("--out", "-o", type=options.PATH, default="demo", show_default=True, help="A folder.")
@click.option("--days", type=float, default=7.0, show_default=True, help="Duration.")
@click.option("--fast", is_flag=True, help="Use the fast synthesiser, even if [sim] is installed.")
@options.seed
@options.quiet
def demo(out: Path, days: float, fast: bool, seed: int, quiet: bool) -> int:
    """Simulate a week of noise5a, compare H0, H1 and H2 on it, and name its loudest links."""
    with importing():
        from lisanoise_psd.cli import fit_commands, simulate_command

    with messages(quiet):
        file = simulate_command.simulate_demo(out, days, seed, fast)
        outcome = fit_commands.compare_files(
            [file], out, _command(), reference="noise5a", seed=seed
        )
        outcome = fit_commands.with_loudest_links(outcome, file, seed)
    return _finish(outcome, as_json=False)


@cli.command()
@click.argument("model", default="noise5a")
@simulating
@options.seed
@options.quiet
def simulate(out: Path, overwrite: bool, quiet: bool, **settings: Any) -> None:
    """Simulate TDI noise with lisainstrument and PyTDI.

    MODEL is noise4a, noise5a (the default), lisainstrument, sangria, spritz, mojito or a TOML file.
    """
    from lisanoise_psd.cli import simulate_command

    for flag, path in (("--out", out), ("--measurements", settings["measurements"])):
        if path and path.is_file() and not overwrite:
            raise InputError(f"{path} exists. Choose another {flag}, or pass --overwrite.")
    with messages(quiet):
        simulate_command.simulate(out, **settings)


@cli.command()
@options.files
@options.reading
def inspect(files: tuple[Path, ...], as_json: bool, quiet: bool, **settings: Any) -> None:
    """Show what TDI FILES hold as one record, and what a fit would use of it."""
    with importing():
        from lisanoise_psd.cli import inspect_command
        from lisanoise_psd.reports.json_summary import dumps

    with messages(quiet, notes=False):
        facts = inspect_command.inspect_file(files, **settings)
    click.echo(dumps(facts) if as_json else inspect_command.as_text(facts))
    if facts["problem"]:
        raise InputError(facts["problem"])


@cli.command()
@options.files
@click.option(
    "--hypothesis",
    help="H0: diagonal in AET. H1: restricted cross-terms. H2: full. budget: twelve links and "
    "the sky. Or a plug-in's name. [default: H2; with --budget, budget]",
)
@click.option("--out", "-o", type=options.PATH, help="The NetCDF file. [default: HYPOTHESIS.nc]")
@click.option("--figure", type=options.PATH, help="Also draw the matrix, to this PNG file.")
@options.analysis
def fit(
    hypothesis: str | None, out: Path | None, as_json: bool, quiet: bool, **settings: Any
) -> int:
    """Fit one hypothesis to the record in TDI FILES, and save the result."""
    with importing():
        from lisanoise_psd.cli import fit_commands

    hypothesis = hypothesis or ("budget" if settings["budget"] else "H2")
    if settings["budget"] and hypothesis != "budget":
        raise InputError(f"--budget has no effect on {hypothesis}. Leave out one of the two.")
    with messages(quiet):
        outcome = fit_commands.fit_file(
            hypothesis=hypothesis, out=out or Path(f"{hypothesis}.nc"), **settings
        )
    return _finish(outcome, as_json)


@cli.command()
@options.files
@click.option(
    "--out",
    "-o",
    type=options.PATH,
    default="results",
    show_default=True,
    help="The folder for the fits, report.html, the table and the figures.",
)
@click.option("--hypotheses", default="H0,H1,H2", show_default=True, help="Those to fit.")
@click.option(
    "--data",
    type=options.PATH,
    multiple=True,
    help="Score the estimates in FILES on this TDI file, to which the options below then apply. "
    "Repeat it for a record of several files.",
)
@options.table_values
@options.analysis
def compare(
    files: tuple[Path, ...], out: Path, hypotheses: str, as_json: bool, quiet: bool, **settings: Any
) -> int:
    """Fit H0, H1 and H2 to the record in TDI FILES, and say which it needs; or compare estimates.

    An estimate is a saved fit, a Mojito file, an export, a table, a preset or a TOML model.
    """
    with importing():
        from lisanoise_psd.cli import fit_commands

    names = [name.strip() for name in hypotheses.split(",")]
    names += ["budget"] * bool(settings["budget"])
    with messages(quiet):
        outcome = fit_commands.compare_files(files, out, _command(), names, **settings)
    return _finish(outcome, as_json)


@cli.command()
@options.files
@click.option(
    "--out",
    "-o",
    type=options.PATH,
    default="budget",
    show_default=True,
    help="The folder for the fits, report.html, the tables and the figures.",
)
@options.analysis
def budget(files: tuple[Path, ...], out: Path, as_json: bool, quiet: bool, **settings: Any) -> int:
    """Say which link the noise of TDI FILES comes from, how much is sky, and what is left."""
    with importing():
        from lisanoise_psd.cli import fit_commands

    with messages(quiet):
        outcome = fit_commands.budget_file(files, out, _command(), **settings)
    return _finish(outcome, as_json)


@cli.command()
@options.files
@click.option(
    "--out", "-o", type=options.PATH, default="background", show_default=True, help="A folder."
)
@click.option("--slope", callback=options.parse_slope, help="Of Ω, or free. [default: 2/3]")
@click.option("--template", type=options.PATH, help="Instead, a text table of frequency and Ω.")
@click.option("--bins", type=int, help="Instead, leave Ω free in so many.")
@click.option("--freedom", type=float, help="Of the links' shapes, in log power. [default: 0.3]")
@click.option("--baseline", metavar="MODEL", help="A preset or TOML file that declares the shapes.")
@click.option("--frequency", type=float, help="At which Ω is stated, in Hz. [default: 0.003]")
@click.option("--highest", type=float, help="The top of Ω's uniform prior. [default: 1e-9]")
@options.seed
@options.reading
def background(out: Path, as_json: bool, quiet: bool, **settings: Any) -> int:
    """Measure or limit an isotropic background in TDI FILES, a store, or a saved fit of one.

    The engine is Laplace unless --engine names another. --every and --evolving do not apply.
    """
    with importing():
        from lisanoise_psd.cli import background_command as command

    with messages(quiet):
        result = command.background_files(out=out, **settings)
    click.echo(command.as_json(result) if as_json else command.as_text(result, out))
    return 0 if result.fit.diagnostics.converged else NOT_CONVERGED


@cli.command()
@options.files
@click.option(
    "--out", "-o", type=options.PATH, default="store.nc", show_default=True, help="A file."
)
@options.cluster
@options.reading
def prepare(as_json: bool, quiet: bool, **settings: Any) -> None:
    """Sum TDI FILES day by day into a store, which fit, compare and budget take in their place."""
    with importing():
        from lisanoise_psd.cli.mission_commands import prepare_files

    with messages(quiet):
        facts = prepare_files(**settings)
    if as_json:
        click.echo(json.dumps(facts))


@cli.command()
@click.argument("state", type=options.PATH)
@options.files
@click.option("--hypothesis", default="H2", show_default=True, help="That of the latest fit.")
@click.option(
    "--replace",
    "replace_files",
    is_flag=True,
    help="Let a file take the place of those that it overlaps. All others are read again.",
)
@options.seed
@options.reading
def monitor(
    state: Path, files: tuple[Path, ...], as_json: bool, quiet: bool, **settings: Any
) -> int:
    """Add what is new in FILES to the folder STATE, and exit with 5 if the noise has changed."""
    with importing():
        from lisanoise_psd.cli.mission_commands import Run, monitor_files

    def say(run: Run) -> None:
        click.echo(run.json() if as_json else run.text())

    with messages(quiet, notes=False):
        run = monitor_files(state, files, say, **settings)
    if run.bulletin.raised:
        return DIFFERS
    return CASES_FAILED if run.failed else 0 if run.converged else NOT_CONVERGED


@cli.command()
@click.argument("fit", type=options.PATH)
@options.files
@click.option("--out", "-o", type=options.PATH, required=True, help="The HDF5 file to write.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier filling.")
@click.option("--draw", type=int, help="This posterior draw, in place of the estimate.")
@click.option("--mean", is_flag=True, help="The mean of the draws, which is quieter than noise.")
@click.option("--recut", is_flag=True, help="Also fill any loud transient beside a gap.")
@click.option("--n-samples", type=int, help="Extend it to so many, leading back to its start.")
@options.seed
@options.loading
@options.quiet
def fill(quiet: bool, **settings: Any) -> None:
    """Fill the gaps and cuts of the record in TDI FILES with draws from its saved FIT."""
    with importing():
        from lisanoise_psd.cli.fill_command import fill_files

    with messages(quiet):
        fill_files(**settings)


@cli.command()
@click.argument("a")
@click.argument("b")
@click.option(
    "--tolerance",
    type=float,
    help="Exit with 5 if a power, cross-term or link's amplitude surely changes by more than this "
    "share, such as 0.05.",
)
@click.option("--out", "-o", type=options.PATH, help="Also write a report, to this HTML file.")
@click.option("--channels", metavar="NAMES", help="Of a text table's columns, such as A,E,T.")
@click.option("--units", type=click.Choice(["Hz", "fractional"]), help="Of a table.")
@options.table_values
@options.as_json
@options.quiet
def diff(a: str, b: str, as_json: bool, quiet: bool, **settings: Any) -> int:
    """Say whether, where and by how much the noise estimate B differs from A.

    Each is a saved fit, a Mojito file, an export, a table, a preset or a TOML model.
    """
    with importing():
        from lisanoise_psd.cli.diff_command import diff_files

    with messages(quiet):
        outcome = diff_files((a, b), command=_command(), **settings)
        click.echo(outcome.json() if as_json else outcome.text())
    return DIFFERS if outcome.exceeds else 0


@cli.command()
@click.argument("file", type=options.PATH)
@exporting
@options.quiet
def export(quiet: bool, **settings: Any) -> None:
    """Write the saved fit in FILE for another tool."""
    from lisanoise_psd.cli import export_command

    with messages(quiet):
        export_command.export_file(**settings)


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


def _command() -> str:
    """The command line that is running, for the report."""
    return shlex.join(["lisanoise-psd", *click.get_current_context().obj])


def _finish(outcome: "Outcome", as_json: bool) -> int:
    click.echo(outcome.json() if as_json else outcome.text())
    if outcome.failures:
        return CASES_FAILED
    return 0 if outcome.converged else NOT_CONVERGED
