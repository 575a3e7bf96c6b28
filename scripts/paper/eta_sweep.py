"""How band width, RISE and coverage of H2 on noise4a depend on η, for both recipes."""

from pathlib import Path

import click
import common
import manifest
from matplotlib.figure import Figure

from lisanoise_psd.studies.case import grid

ETAS = (0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 1.0)
PRESETS = ("paper", "default")
SCORES = {"delta_psd": r"$\Delta_\mathrm{PSD}$", "rise": "RISE", "coverage_linear": "coverage"}


def main(job: common.Job, noise4a: Path | None, etas: tuple[float, ...]) -> None:
    data = manifest.lisa("noise4a", noise4a, job.out)
    recipes = {f"{name} {eta}": job.recipe(name, eta=eta) for name in PRESETS for eta in etas}
    table = job.table(grid(data, ["H2"], recipes, [0])).set_index(["data", "recipe"])

    figure = Figure(figsize=(9, 8), layout="constrained")
    panels = figure.subplots(3, 2, sharex=True, sharey="row")
    for column, preset in zip(panels.T, PRESETS, strict=True):
        for axes, score in zip(column, SCORES, strict=True):
            for name, colour in zip(data, (common.BLUE, common.ORANGE, common.GREEN), strict=True):
                values = [table.loc[(name, f"{preset} {eta}"), score] for eta in etas]
                axes.plot(etas, values, "o-", color=colour, label=name)
            axes.axvline(job.recipe(preset).eta, color="k", ls=":")
            axes.set(
                xscale="log",
                ylabel=SCORES[score],
                yscale="linear" if "coverage" in score else "log",
            )
            axes.label_outer()
        column[0].set_title(f"{preset} recipe (dotted: its η)")
        column[2].axhline(0.9, color="k", ls="--", lw=0.8)
        column[2].set_xlabel("η")
    panels[0, 1].legend()
    job.write_figure("eta_sweep", figure)
    numbers = table[[*SCORES, "converged"]]
    job.write_table("eta_sweep", numbers, numbers.map("{:.3g}".format).reset_index())


if __name__ == "__main__":
    sweep = click.option(
        "--eta", "etas", type=float, multiple=True, default=ETAS, help="Repeat it for each value."
    )
    common.run_script(main, common.noise4a, sweep)
