"""The options of `export`."""

from typing import Any

import click

from lisanoise_psd.cli import options


def _as_slice(_context: click.Context, _option: click.Parameter, text: str | None) -> slice | None:
    if text is None:
        return None
    try:
        start, stop = (int(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is no slice. Give one such as 0:100.") from None
    return slice(start, stop)


def _as_window(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    name, *numbers = text.split(",")
    try:
        return (name, *map(float, numbers)) if numbers else name
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is no window. Give a name and any numbers, such as tukey,0.2."
        ) from None


def exporting(command: options.Command) -> options.Command:
    """The file, its format, and the grid."""
    return options.decorated(
        command,
        click.option("--out", "-o", type=options.PATH, required=True, help="The file to write."),
        click.option(
            "--format",
            "kind",
            metavar="NAME",
            help="mojito, lisatools, enchilada, glass-psd, glass, hdf5, csv, noise-model or a "
            "plug-in's. For pixels: wdm, stft, lisatools-wdm or enchilada-wdm. [default: by --out]",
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
            help="What stands outside the fitted band, or in masked pixels. [default: refuse; on a "
            "Fourier grid and for wdm and stft, hold; for lisatools-wdm and enchilada-wdm, ignore]",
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
            help="For lisatools and enchilada: the rfft grid of this many samples. "
            "For pixels: the samples that are transformed.",
        ),
        click.option(
            "--dt", type=float, help="Their sampling interval, in seconds. [default: the fit's]"
        ),
        click.option("--n-times", type=int, help="For pixels: their number in time."),
        click.option("--hop", type=int, help="For stft: the samples between pixels, instead."),
        click.option(
            "--window",
            callback=_as_window,
            metavar="NAME,...",
            help="Such as meyer,0.25,4 or, for stft, tukey,0.2. [default: the format's]",
        ),
        click.option("--times", callback=_as_slice, metavar="A:B", help="A slice of the pixels."),
        click.option("--layers", callback=_as_slice, metavar="A:B", help="A slice of the layers."),
        click.option("--draw", type=int, help="For pixels: this draw, in place of the estimate."),
        click.option(
            "--tolerance", type=float, help="The error that masks a pixel. [default: 0.01]"
        ),
        click.option(
            "--filled", is_flag=True, default=None, help="For pixels: the gaps are filled."
        ),
    )
