"""The options that several commands share, and what their text stands for."""

import re
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

from lisanoise_psd._errors import MAX_SEED, InputError
from lisanoise_psd.preparation.recipe import AUTO, CHOICES, Recipe
from lisanoise_psd.tdi.conventions import ALL_NOISES, CLEANABLE

Command = TypeVar("Command", bound=Callable[..., Any])

PATH = click.Path(path_type=Path, readable=False)

# Each recipe field is a flag of the same name, with hyphens: (type, help).
_RECIPE_FLAGS: dict[str, tuple[Any, str]] = {
    "f_min": (float, "Lower edge of the band, in Hz."),
    "f_max": (float, "Upper edge of the band, in Hz."),
    "block_duration": (float, "Length of a block, in seconds."),
    "every": (str, "Fit segments of this length, such as 14d, and follow time."),
    "evolving": (bool, "Fit one smooth surface over time and frequency."),
    "steps": (str, "Times at which it may jump, with commas: on the file's clock, or such as +3d."),
    "glitches": (bool, "Find and cut glitches: yes or no."),
    "lines": (bool, "Find and model lines: yes or no."),
    "taper": (float, "Tapered share of the Tukey window."),
    "taper_cost": (str, "How the taper's loss of information is counted."),
    "whiten": (bool, "Whiten by the design spectrum: yes or no."),
    "excision": (float, "Hz to cut on either side of each null."),
    "n_bins": (int, "Wishart bins."),
    "log_share": (float, "The axis of bins and knots: 0 is linear, 1 is logarithmic."),
    "n_basis": (int, "B-splines in a curve."),
    "restricted": (str, "The basis of H1's cross-terms."),
    "n_restricted_basis": (int, "Functions in that basis."),
    "degree": (int, "Degree of the splines."),
    "knots": (str, "Where knots go."),
    "refine_knots": (bool, "Add knots and bins where the data asks for them: yes or no."),
    "smoothing": (str, "A penalty that varies along each curve, or one that does not."),
    "normalise_penalty": (bool, "Divide the penalty by its largest entry: yes or no."),
    "ridge": (float, "The paper's epsilon, added to the penalty."),
    "eta": (float, "Power of the likelihood, above 0 and up to 1."),
    "estimate": (str, "The point estimate."),
    "engine": (str, "laplace and svi are quick approximations."),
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
_METAVARS = {"every": "TIME", "steps": "TIMES"}


class Commands(click.Group):
    """Gives a bare `--clean` its value. Click's own optional values would swallow a file's name."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        completed = [
            f"{word}={ALL_NOISES}" if word == "--clean" and not _names_noises(after) else word
            for word, after in zip(args, [*args[1:], "--"], strict=False)
        ]
        return super().parse_args(ctx, completed)


def _names_noises(word: str) -> bool:
    """Whether the word after `--clean` is its value, perhaps misspelt, and no option or file."""
    if word in (*CLEANABLE, ALL_NOISES):
        return True
    return bool(re.fullmatch(r"[\w, ]*", word)) and not Path(word).is_file()


def _recipe_flag(name: str) -> Callable[[Command], Command]:
    kind, text = _RECIPE_FLAGS[name]
    if name == "evolving":
        return click.option("--evolving/--no-evolving", default=None, help=text)
    base = click.Choice(CHOICES[name]) if name in CHOICES else click.types.convert_type(kind)

    def convert(context: click.Context, parameter: click.Parameter, value: str | None) -> Any:
        return value if value in (None, AUTO) else base.convert(value, parameter, context)

    default = getattr(Recipe, name)
    return click.option(
        "--" + name.replace("_", "-"),
        callback=convert,
        metavar="|".join(CHOICES.get(name, [_METAVARS.get(name, base.name.upper())])),
        help=f"{text} [default: {AUTO if default in (None, ()) else default}]",
    )


def _parse_arms(
    _: click.Context, __: click.Parameter, text: str | None
) -> list[float] | str | None:
    try:
        return (
            text if text is None or text == "nulls" else [float(part) for part in text.split(",")]
        )
    except ValueError:
        raise InputError(
            f"--arms is {text!r}. Give one time in seconds, six separated by commas, or nulls."
        ) from None


def _parse_gaps(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> tuple[Any, ...]:
    for text in texts:
        if text.count(":") != 1:
            raise InputError(f"--gap is {text!r}. Give two times, as in 1000:2500 or +2d:+2.5d.")
    return tuple(tuple(text.split(":")) for text in texts)


def _parse_generation(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    return None if text is None else float(text)


seed = click.option(
    "--seed",
    type=click.IntRange(0, MAX_SEED),
    default=0,
    metavar="N",
    help="Random seed. [default: 0]",
)
files = click.argument("files", type=PATH, nargs=-1, required=True)
quiet = click.option("--quiet", "-q", is_flag=True, help="Show only warnings and the result.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
units = click.option("--units", type=click.Choice(["Hz", "fractional"]), help="Units.")
basis = click.option(
    "--basis", type=click.Choice(["XYZ", "AET", "AE"]), help="Channels; AE is A and E alone."
)


def cluster(command: Command) -> Command:
    """Where a study's cases, or a mission's files, are worked on."""
    option = partial(click.option, callback=_one_cluster)
    workers = option(
        "--workers", type=click.IntRange(1, 4096), metavar="N", help="Start a local Dask cluster."
    )
    scheduler = option("--scheduler", metavar="ADDRESS", help="Use a running Dask scheduler.")
    return workers(scheduler(command))


def _one_cluster(context: click.Context, _option: click.Parameter, value: Any) -> Any:
    if value and (context.params.get("workers") or context.params.get("scheduler")):
        raise InputError("Both --workers and --scheduler are given. Choose one.")
    return value


def table_values(command: Command) -> Command:
    """What the numbers of a table of noise stand for."""
    return decorated(
        command,
        click.option(
            "--asd/--psd", default=None, help="Whether a table holds amplitudes or powers."
        ),
        click.option("--scale", type=float, help="From a table to a one-sided PSD: 2 for GLASS's."),
    )


def parse_slope(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    """A number, a fraction, or the word free."""
    try:
        return text if text in (None, "free") else float(Fraction(str(text)))
    except (ValueError, ZeroDivisionError):
        raise click.BadParameter(
            f"{text!r} is no slope. Give one such as 0, 2/3 or free."
        ) from None


def loading(command: Command) -> Command:
    """The options that say how to read a file, each of which overrides it."""
    return decorated(
        command,
        click.option(
            "--arms",
            callback=_parse_arms,
            metavar="SECONDS",
            help="One light travel time, six for 12,23,31,13,32,21, or nulls. "
            "[default: the file's, or else from the nulls]",
        ),
        click.option("--orbits", type=PATH, help="Take moving arms from this lisaorbits file."),
        click.option(
            "--trust-arms",
            is_flag=True,
            default=None,
            help="Use the arms and generation, given or the file's, whatever the nulls say.",
        ),
        units,
        basis,
        click.option("--dt", type=float, help="Sampling interval, in seconds."),
        click.option(
            "--generation",
            type=click.Choice(["1.5", "2"]),
            callback=_parse_generation,
            help="Of TDI.",
        ),
        click.option("--laser-frequency", type=float, help="In Hz."),
        click.option("--group", metavar="NAME", help="The HDF5 group or dataset, or .npz array."),
        click.option(
            "--channels",
            metavar="[T,]X,Y,Z",
            help="Names or numbers of the two or three channels, perhaps after the time's.",
        ),
        click.option(
            "--t-min",
            metavar="TIME",
            help="Start here: seconds on the file's clock, or such as +3d.",
        ),
        click.option("--t-max", metavar="TIME", help="Stop here."),
        click.option(
            "--gap",
            multiple=True,
            callback=_parse_gaps,
            metavar="TIME:TIME",
            help="Leave this out. Repeatable.",
        ),
        click.option(
            "--clean",
            metavar="[NOISES]",
            help="Subtract noises from lisainstrument's measurements: clock, ttl (tilt-to-length) "
            "or clock,ttl. Alone, it subtracts all that it can.",
        ),
        click.option("--layout", metavar="NAME", help="The loader to use. [default: recognise it]"),
    )


def reading(command: Command) -> Command:
    """Those, and the recipe."""
    return decorated(
        command,
        loading,
        click.option(
            "--recipe",
            default="default",
            metavar="RECIPE",
            help="default, paper or a TOML file. The flags below amend it.",
        ),
        *map(_recipe_flag, Recipe.__dataclass_fields__),
        as_json,
        quiet,
    )


def analysis(command: Command) -> Command:
    """The options of `fit` and `compare`."""
    return decorated(
        command,
        click.option(
            "--reference",
            metavar="MODEL",
            help="The true noise, for the scores alone: a preset such as noise5a, a TOML file, "
            "lisainstrument's measurements, or an estimate in a Mojito file, an export or a table.",
        ),
        click.option(
            "--budget",
            type=PATH,
            metavar="FILE",
            help="Fit the budget that this TOML file declares, with further noises or held shapes.",
        ),
        click.option(
            "--builder",
            type=click.Choice(["analytic", "segwo"]),
            default="analytic",
            show_default=True,
            help="What evaluates the reference.",
        ),
        seed,
        reading,
    )


def decorated(command: Command, *decorators: Callable[[Command], Command]) -> Command:
    for decorator in reversed(decorators):
        command = decorator(command)
    return command
