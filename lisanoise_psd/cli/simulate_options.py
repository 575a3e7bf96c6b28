"""The options of `simulate`."""

import click

from lisanoise_psd.cli import options


def simulating(command: options.Command) -> options.Command:
    """What is simulated, what is added to it, and where it goes."""
    return options.decorated(
        command,
        click.option(
            "--out", "-o", type=options.PATH, default="tdi.h5", show_default=True, help="A file."
        ),
        click.option("--days", type=float, default=7.0, show_default=True, help="Duration."),
        click.option("--fast", is_flag=True, help="Draw in the frequency domain; needs no extra."),
        click.option(
            "--noises",
            type=click.Choice(["links", "all"]),
            default="links",
            show_default=True,
            help="Test masses and readouts alone, or every noise that lisainstrument has.",
        ),
        click.option(
            "--measurements", type=options.PATH, help="Keep lisainstrument's own file, here."
        ),
        click.option(
            "--orbits", metavar="FILE", help="Move the arms: keplerian, or a lisaorbits file."
        ),
        click.option(
            "--foreground",
            type=float,
            help="Add a galactic one, this many times the noise at 1 mHz.",
        ),
        click.option(
            "--galaxy",
            type=float,
            metavar="YEARS",
            help="Add the modulated Galaxy that so much data leaves.",
        ),
        click.option(
            "--background", type=float, metavar="OMEGA", help="Add an isotropic one: Ω at 3 mHz."
        ),
        click.option("--background-slope", type=float, help="That of its Ω. [default: 2/3]"),
        click.option(
            "--binaries",
            type=click.IntRange(0, 10**6),
            default=0,
            metavar="N",
            help="Add bright ones.",
        ),
        click.option(
            "--mergers", type=click.IntRange(0, 1000), default=0, metavar="N", help="Add loud ones."
        ),
        click.option(
            "--gaps", is_flag=True, help="Leave out what the mission expects to lose, as NaN."
        ),
        click.option("--glitches", is_flag=True, help="Add about one a day."),
        click.option(
            "--glitch-catalogue",
            type=options.PATH,
            help="Add kicks on the test masses, drawn from a table such as LISA Pathfinder's.",
        ),
        click.option("--glitch-rate", type=float, help="Of those, in a day. [default: 4.3]"),
        click.option(
            "--layout",
            type=click.Choice(["paper", "mojito"]),
            help="[default: paper; with orbits, mojito]",
        ),
        click.option("--overwrite", is_flag=True, help="Replace the files if they exist."),
    )
