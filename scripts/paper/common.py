"""What the scripts share: their options, running their cases, and writing their results."""

import io
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import pandas as pd
from matplotlib.figure import Figure

import lisanoise_psd as lp
from lisanoise_psd._files import write_bytes
from lisanoise_psd.cli import options
from lisanoise_psd.cli.commands import CASES_FAILED
from lisanoise_psd.cli.console import messages
from lisanoise_psd.cli.main import run
from lisanoise_psd.reports.table_markup import as_latex, as_markdown
from lisanoise_psd.studies import store
from lisanoise_psd.studies.case import Case
from lisanoise_psd.studies.runner import run_study

BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"

noise4a = click.option(
    "--noise4a", type=options.PATH, help="The published file. [default: simulate]"
)
noise5a = click.option(
    "--noise5a", type=options.PATH, help="The published file. [default: simulate]"
)


def realisations(default: int) -> Callable[..., Any]:
    """The option for the number of seeds."""
    kind = click.IntRange(1, 100_000)
    return click.option("--realisations", type=kind, default=default, show_default=True)


@dataclass(frozen=True)
class Job:
    """Where a script's cases run and its results go."""

    out: Path
    workers: int | None
    scheduler: str | None
    sampler: dict[str, int | str]  # changes to every recipe

    def recipe(self, preset: str, **changes: Any) -> lp.Recipe:
        """A recipe, with the sampler's flags applied, and then `changes`."""
        return lp.Recipe.preset(preset, **(self.sampler | changes))

    def table(self, cases: list[Case]) -> pd.DataFrame:
        """Run the cases that are missing, and return a row for each."""
        outcome = run_study(cases, self.out, self.workers, self.scheduler)
        if outcome.failures:
            print(f"{len(outcome.failures)} cases failed. Run again to retry.", file=sys.stderr)
            sys.exit(CASES_FAILED)
        return outcome.table

    def fit(self, case: Case) -> lp.Fit:
        """The saved fit of a case that has run."""
        return lp.load_fit(store.fit_path(self.out, case))

    def write_table(self, name: str, numbers: pd.DataFrame, shown: pd.DataFrame) -> None:
        """Write `numbers` as CSV, and their `shown` form as Markdown and LaTeX."""
        texts = {"csv": numbers.to_csv(), "md": as_markdown(shown), "tex": as_latex(shown)}
        for suffix, text in texts.items():
            write_bytes(self.out / f"{name}.{suffix}", text.encode())
        print(texts["md"])

    def write_figure(self, name: str, figure: Figure) -> None:
        """Write a PNG and a PDF."""
        for suffix in ("png", "pdf"):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=suffix, dpi=130)
            write_bytes(self.out / f"{name}.{suffix}", buffer.getbuffer())
        print(f"Wrote {self.out / name}.png and .pdf")


def plus_minus(table: pd.DataFrame, score: str, digits: int = 3) -> list[str]:
    """The cells "mean ± deviation" of a score that was aggregated with both."""
    pairs = zip(table[score, "mean"], table[score, "std"], strict=True)
    return [f"{mean:.{digits}f} ± {deviation:.{digits}f}" for mean, deviation in pairs]


def run_script(body: Callable[..., None], *own_options: Callable[..., Any]) -> None:
    """Make `body(job, **own options)` a command, and run it."""

    @click.option("--out", type=options.PATH, default="reproduction", show_default=True)
    @options.cluster
    @click.option(
        "--engine", type=click.Choice(["nuts", "laplace", "svi"]), help="Instead of the recipe's."
    )
    @click.option("--chains", type=int, help="Instead of the recipe's.")
    @click.option("--warmup", type=int, help="Instead of the recipe's.")
    @click.option("--draws", type=int, help="Instead of the recipe's.")
    def command(out: Path, workers: int | None, scheduler: str | None, **rest: Any) -> None:
        flags = {name: rest.pop(name) for name in ("engine", "chains", "warmup", "draws")}
        sampler = {name: value for name, value in flags.items() if value is not None}
        with messages(quiet=False):
            body(Job(out, workers, scheduler, sampler), **rest)

    for option in own_options:
        command = option(command)
    run(click.command(help=sys.modules[body.__module__].__doc__)(command))
