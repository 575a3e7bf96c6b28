"""The options that several commands share, and what their text stands for."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from lisanoise_psd._errors import MAX_SEED, InputError
from lisanoise_psd.hypotheses.recipe import RECIPES

_Command = TypeVar("_Command", bound=Callable[..., Any])

PATH = click.Path(path_type=Path, readable=False)

# Recipe fields: (type, help). Each flag is its field's name, with hyphens.
_RECIPE_FLAGS: dict[str, tuple[Any, str]] = {
    "f_min": (float, "Lower edge of the band, in Hz. [default: 1e-4]"),
    "f_max": (float, "Upper edge of the band, in Hz. [default: 0.1]"),
    "block_duration": (float, "Length of a block, in seconds. [default: about a week]"),
    "taper": (float, "Tapered share of the Tukey window. [default: 0.1]"),
    "n_bins": (int, "Wishart bins. [default: 512]"),
    "n_basis": (int, "B-splines in a curve. [default: 40]"),
    "knots": (click.Choice(["uniform", "adaptive"]), "Where knots go. [default: uniform]"),
    "eta": (float, "Power of the likelihood, above 0 and up to 1. [default: 1]"),
    "chains": (int, "NUTS chains. [default: 4]"),
    "warmup": (int, "Warm-up steps of each chain. [default: 100]"),
    "draws": (int, "Draws of each chain. [default: 1000, and more if they have not mixed]"),
    "target_accept": (float, "Acceptance rate that sets the step size. [default: 0.8]"),
}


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
            type=click.Choice(list(RECIPES)),
            default="default",
            help="The settings that the flags below amend.",
        ),
        *(
            click.option("--" + name.replace("_", "-"), type=kind, help=text)
            for name, (kind, text) in _RECIPE_FLAGS.items()
        ),
        seed,
        quiet,
    ]
    for decorator in reversed(decorators):
        command = decorator(command)
    return command
