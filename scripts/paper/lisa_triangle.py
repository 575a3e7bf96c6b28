"""PSDs and coherences of H2 at three durations, over a Welch estimate of the first month."""

from pathlib import Path

import click
import common
import manifest
import numpy as np
from matplotlib.figure import Figure, SubFigure
from scipy import signal

import lisanoise_psd as lp
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.series.matrices import complex_coherence
from lisanoise_psd.studies.case import grid

F = np.union1d(np.geomspace(1e-4, 0.1, 300), np.linspace(0.01, 0.1, 500))  # Hz


def shown(matrices: np.ndarray, coherence: np.ndarray) -> np.ndarray:
    """PSDs on the diagonal, and the coherence's magnitude off it."""
    return np.abs(np.where(np.eye(3, dtype=bool), matrices, coherence))


def triangle(figure: SubFigure, tdi: lp.TDI, fits: list[lp.Fit]) -> None:
    x = tdi.read(500, len(tdi) - 500).T
    f, welch = signal.csd(x[None], x[:, None], 1 / tdi.dt, "blackmanharris", 2**15)
    inside = (f >= F[0]) & (f <= F[-1])
    welch = np.moveaxis(welch, -1, 0)[inside]
    welch = shown(welch, complex_coherence(welch))
    bands = [shown(fit.band(F), fit.coherence_band(F)) for fit in fits]
    colours = common.BLUE, common.ORANGE, common.GREEN
    for (i, j), axes in np.ndenumerate(figure.subplots(3, 3, sharex=True)):
        if j > i:
            axes.remove()
            continue
        axes.plot(f[inside], welch[:, i, j], color="0.8", lw=0.4, label="Welch", rasterized=True)
        for fit, band, name, colour in zip(fits, bands, manifest.DURATIONS, colours, strict=True):
            used = outside(F, fit.excised)
            axes.fill_between(
                F, *band[:, :, i, j], used, color=colour, alpha=0.6, lw=0.4, label=name, zorder=2
            )
        pair = "XYZ"[i] + "XYZ"[j]
        axes.set(xscale="log", xlim=F[[0, -1]], xlabel="frequency (Hz)" * (i == 2))
        if i == j:
            axes.set(yscale="log", ylim=(1e-17, 1e-8), ylabel=f"$S_{{{pair}}}$ (Hz²/Hz)")
        else:
            axes.set(ylim=(0, 1), ylabel=f"$|C_{{{pair}}}|$")
    figure.legend(*axes.get_legend_handles_labels(), loc=(0.72, 0.72), title="90% bands")


def main(job: common.Job, noise4a: Path | None, noise5a: Path | None, recipe: str) -> None:
    figure = Figure(figsize=(18, 8), layout="constrained")
    noises = {"noise4a": noise4a, "noise5a": noise5a}
    for half, (noise, published) in zip(figure.subfigures(1, 2), noises.items(), strict=True):
        data = manifest.lisa(noise, published, job.out)
        cases = grid(data, ["H2"], {recipe: job.recipe(recipe)}, [0], save_fits=True)
        job.table(cases)
        triangle(half, data[f"{noise} 1 mo"].load(), [job.fit(case) for case in cases])
        half.suptitle(f"{noise}, {recipe} recipe")
    job.write_figure(f"lisa_triangle_{recipe}", figure)


if __name__ == "__main__":
    choice = click.option("--recipe", type=click.Choice(["paper", "default"]), default="paper")
    common.run_script(main, common.noise4a, common.noise5a, choice)
