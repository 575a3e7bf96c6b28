"""The bivariate VAR(2) table: the L2 error of both recipes, beside the published figures."""

import common
import manifest
import pandas as pd

from lisanoise_psd.studies.case import grid

SIZES = (256, 512, 1024)
PUBLISHED = {
    "published P-spline": ("0.095 ± 0.022", "0.072 ± 0.018", "0.055 ± 0.013"),
    "VB": ("0.121 ± 0.029", "0.091 ± 0.027", "0.066 ± 0.016"),
    "VNPC": ("0.129 ± 0.033", "0.103 ± 0.025", "0.082 ± 0.017"),
}


def main(job: common.Job, realisations: int) -> None:
    data = {str(size): manifest.series("bivariate", size) for size in SIZES}
    recipes = {
        "paper": job.recipe("paper", n_basis=16, taper=0, eta=1),
        "default": job.recipe("default"),
    }
    cases = job.table(grid(data, ["H2"], recipes, range(realisations)))
    scores = ["l2", "coverage_linear", "converged"]
    table = (
        cases.groupby(["recipe", "data"], sort=False)[scores]
        .agg(["mean", "std"])
        .sort_index(level=0, sort_remaining=False)
    )
    ours = {f"{name} recipe": common.plus_minus(table.loc[name], "l2") for name in recipes}
    job.write_table("var2_table", table, pd.DataFrame({"n": SIZES, **ours, **PUBLISHED}))


if __name__ == "__main__":
    common.run_script(main, common.realisations(500))
