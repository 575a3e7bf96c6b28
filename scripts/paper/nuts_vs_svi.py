"""One realisation of the 3-D VAR(2), fitted by NUTS and by SVI."""

import common
import manifest
import numpy as np
from matplotlib.figure import Figure
from var3_grid import SIZE, cell_recipe

from lisanoise_psd.simulation.var import TRIVARIATE
from lisanoise_psd.studies.case import grid

COLOURS = {"NUTS": common.BLUE, "SVI": common.ORANGE}


def main(job: common.Job) -> None:
    recipes = {name: cell_recipe(job, 4, 4, engine=name.lower()) for name in COLOURS}
    data = {"trivariate": manifest.series("trivariate", SIZE)}
    cases = grid(data, ["H2"], recipes, [0], save_fits=True)
    table = job.table(cases).set_index("recipe")
    fits = {case.recipe_name: job.fit(case) for case in cases}
    bins = fits["NUTS"]._state.bins
    f = bins.frequency
    curves = {name: np.array([fit.spectrum(f), *fit.band(f)]) for name, fit in fits.items()}

    figure = Figure(figsize=(11, 8.5), layout="constrained")
    for (i, j), axes in np.ndenumerate(figure.subplots(3, 3, sharex=True)):
        part, label = (np.real, "Re " * (i != j)) if i >= j else (np.imag, "Im ")
        axes.plot(
            f, part(bins.total[:, i, j]) / bins.count, color="0.8", lw=0.5, label="periodogram"
        )
        for name, colour in COLOURS.items():
            median, lower, upper = part(curves[name][:, :, i, j])
            row = table.loc[name]
            legend = f"{name}: RISE {row.rise:.4f}, coverage {row.coverage_linear:.0%}"
            axes.fill_between(f, lower, upper, color=colour, alpha=0.4, lw=0, zorder=2)
            axes.plot(f, median, color=colour, lw=1, label=legend)
        axes.plot(f, part(TRIVARIATE.spectrum(f)[:, i, j]), "k:", label="truth")
        axes.set(ylabel=f"{label}$S_{{{i + 1}{j + 1}}}$", xlabel="frequency (Hz)" * (i == 2))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    job.write_figure("nuts_vs_svi", figure)


if __name__ == "__main__":
    common.run_script(main)
