"""The 3-D VAR(2) table: coverage and RISE over the number of blocks and the width of the bins."""

import common
import manifest
import pandas as pd

import lisanoise_psd as lp
from lisanoise_psd.studies.case import grid

SIZE = 16_384
# The paper's mean coverage for N_h = 1, 2, 4, ..., by N_b.
PUBLISHED = {
    1: (0.900, 0.898, 0.900, 0.904, 0.908, 0.907),
    2: (0.898, 0.901, 0.904, 0.907, 0.907),
    4: (0.901, 0.904, 0.907, 0.907),
    8: (0.904, 0.907, 0.907),
    16: (0.905, 0.907),
}
CELLS = {(n_b, 2**k): value for n_b, row in PUBLISHED.items() for k, value in enumerate(row)}


def cell_recipe(job: common.Job, n_blocks: int, per_bin: int, **changes: object) -> lp.Recipe:
    """The paper's recipe for this process: ten splines, no taper and no tempering."""
    length = SIZE // n_blocks
    n_bins = length // 2 // per_bin
    settings = {"block_duration": length, "n_bins": n_bins, "n_basis": 10, "taper": 0, "eta": 1}
    return job.recipe("paper", **(settings | changes))


def main(job: common.Job, realisations: int) -> None:
    recipes = {f"N_b={n_b} N_h={n_h}": cell_recipe(job, n_b, n_h) for n_b, n_h in CELLS}
    data = {"trivariate": manifest.series("trivariate", SIZE)}
    cases = job.table(grid(data, ["H2"], recipes, range(realisations)))
    scores = ["coverage_linear", "rise", "ess_bulk", "converged", "seconds"]
    table = cases.groupby("recipe", sort=False)[scores].agg(["mean", "std"])
    shown = {
        "blocks": [n_b for n_b, _ in CELLS],
        "per bin": [n_h for _, n_h in CELLS],
        "bins": [recipe.n_bins for recipe in recipes.values()],
        "coverage": common.plus_minus(table, "coverage_linear"),
        "paper's coverage": [f"{value:.3f}" for value in CELLS.values()],
        "RISE": common.plus_minus(table, "rise", 4),
        "converged": [f"{share:.0%}" for share in table["converged", "mean"]],
    }
    job.write_table("var3_grid", table, pd.DataFrame(shown))


if __name__ == "__main__":
    common.run_script(main, common.realisations(100))
