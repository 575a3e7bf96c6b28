"""The options of `export`."""

import click

from lisanoise_psd.cli import options


def exporting(command: options.Command) -> options.Command:
    """The file, its format, and the grid."""
    return options.decorated(
        command,
        click.option("--out", "-o", type=options.PATH, required=True, help="The file to write."),
        click.option(
            "--format",
            "kind",
            metavar="NAME",
            help="mojito, lisatools, enchilada, glass-psd, glass, hdf5, csv, noise-model or a plug-in's. "
            "[default: by --out]",
        ),
        click.option("--overwrite", is_flag=True, help="Replace an earlier export."),
        click.option(
            "--f-min", type=float, help="Start of a logarithmic grid, in Hz. [default: the band's]"
        ),
        click.option("--f-max", type=float, help="Its end."),
        click.option("--points", type=click.IntRange(2, 2**26), metavar="N", help="Its size."),
        click.option(
            "--outside",
            type=click.Choice(["refuse", "hold", "ignore", "nan"]),
            help="What stands outside the fitted band. [default: refuse; on a Fourier grid, hold]",
        ),
        click.option(
            "--draws", type=int, help="Posterior draws to add, where the format has room."
        ),
        options.basis,
        options.units,
        click.option(
            "--time", "t", type=float, help="Seconds on the data's clock. [default: the average]"
        ),
        click.option(
            "--component", metavar="NAME", help="Of a budget: instrument, sky, oms_12 and so on."
        ),
        click.option(
            "--fourier", is_flag=True, help="For lisatools: use the fitted data's rfft grid."
        ),
        click.option(
            "--n-samples",
            type=int,
            help="For lisatools and enchilada: the rfft grid of this many samples.",
        ),
        click.option(
            "--dt", type=float, help="Their sampling interval, in seconds. [default: the fit's]"
        ),
    )
