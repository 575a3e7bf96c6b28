"""The options that several commands share, and what their text stands for."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from lisanoise_psd._errors import MAX_SEED, InputError
from lisanoise_psd.hypotheses.recipe import AUTO, CHOICES, Recipe

_Command = TypeVar("_Command", bound=Callable[..., Any])

PATH = click.Path(path_type=Path, readable=False)

# Each recipe field is a flag of the same name, with hyphens: (type, help).
_RECIPE_FLAGS: dict[str, tuple[Any, str]] = {
    "f_min": (float, "Lower edge of the band, in Hz."),
    "f_max": (float, "Upper edge of the band, in Hz."),
    "block_duration": (float, "Length of a block, in seconds."),
    "taper": (float, "Tapered share of the Tukey window."),
    "taper_cost": (str, "How the taper's loss of information is counted."),
    "whiten": (bool, "Whiten by the design spectrum: yes or no."),
    "excision": (float, "Hz to cut on either side of each null."),
    "n_bins": (int, "Wishart bins."),
    "log_share": (float, "The axis of bins and knots: 0 is linear, 1 is logarithmic."),
    "n_basis": (int, "B-splines in a curve."),
    "n_restricted_basis": (int, "B-splines in each of H1's cross-terms."),
    "degree": (int, "Degree of the splines."),
    "knots": (str, "Where knots go."),
    "normalise_penalty": (bool, "Divide the penalty by its largest entry: yes or no."),
    "ridge": (float, "The paper's epsilon, added to the penalty."),
    "eta": (float, "Power of the likelihood, above 0 and up to 1."),
    "estimate": (str, "The point estimate."),
    "engine": (str, "svi is a quick, approximate look."),
    "start": (str, "Where the chains start."),
    "svi_rank": (int, "Rank of the guide."),
    "svi_steps": (int, "Steps of Adam."),
    "svi_learning_rate": (float, "Learning rate of Adam."),
    "chains": (int, "NUTS chains."),
    "warmup": (int, "Warm-up steps of each chain."),
    "draws": (int, "Draws of each chain."),
    "target_accept": (float, "Acceptance rate that sets the step size."),
    "max_tree_depth": (int, "Depth limit of NUTS."),
}


def _recipe_flag(name: str) -> Callable[[_Command], _Command]:
    kind, text = _RECIPE_FLAGS[name]
    base = click.Choice(CHOICES[name]) if name in CHOICES else click.types.convert_type(kind)

    def convert(context: click.Context, parameter: click.Parameter, value: str | None) -> Any:
        return value if value in (None, AUTO) else base.convert(value, parameter, context)

    default = getattr(Recipe, name)
    return click.option(
        "--" + name.replace("_", "-"),
        callback=convert,
        metavar="|".join(CHOICES.get(name, [base.name.upper()])),
        help=f"{text} [default: {AUTO if default is None else default}]",
    )


def _parse_arms(_: click.Context, __: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--arms is {text!r}. Give one time in seconds, or six separated by commas."
        ) from None


seed = click.option(
    "--seed",
    type=click.IntRange(0, MAX_SEED),
    default=0,
    metavar="N",
    help="Random seed. [default: 0]",
)
quiet = click.option("--quiet", "-q", is_flag=True, help="Show only warnings and the result.")


def cluster(command: _Command) -> _Command:
    """Where a study's cases run."""
    workers = click.option(
        "--workers", type=click.IntRange(1, 4096), metavar="N", help="Start a local Dask cluster."
    )
    scheduler = click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask scheduler.")
    return workers(scheduler(command))


def analysis(command: _Command) -> _Command:
    """The file and options of `fit` and `compare`."""
    decorators = [
        click.argument("file", type=PATH),
        click.option(
            "--reference",
            metavar="MODEL",
            help="The true noise, for the scores alone: noise4a, noise5a or a TOML file.",
        ),
        click.option(
            "--builder",
            type=click.Choice(["analytic", "segwo"]),
            default="analytic",
            show_default=True,
            help="What evaluates the reference.",
        ),
        click.option(
            "--arms",
            callback=_parse_arms,
            metavar="SECONDS",
            help="One light travel time, or six for 12,23,31,13,32,21. [default: from the nulls]",
        ),
        click.option(
            "--units",
            type=click.Choice(["Hz", "fractional"]),
            help="The file's units. [default: Hz]",
        ),
        click.option(
            "--recipe",
            default="default",
            metavar="RECIPE",
            help="default, paper or a TOML file. The flags below amend it.",
        ),
        *map(_recipe_flag, Recipe.__dataclass_fields__),
        seed,
        quiet,
    ]
    for decorator in reversed(decorators):
        command = decorator(command)
    return command
