"""The 18-run LISA table, for the paper recipe and the default recipe side by side."""

from pathlib import Path

import common
import manifest
import pandas as pd

from lisanoise_psd.studies.case import grid

# RISE and Δ_PSD in per cent, for H0, H1 and H2.
PUBLISHED = {
    "noise4a 1 mo": ((4.3e-3, 3.4), (4.5e-3, 4.8), (4.7e-3, 4.6)),
    "noise4a 6 mo": ((4.7e-3, 1.3), (4.7e-3, 1.9), (5.3e-3, 1.9)),
    "noise4a 1 yr": ((4.4e-3, 0.8), (4.4e-3, 1.2), (5.0e-3, 1.2)),
    "noise5a 1 mo": ((3.3e-2, 3.5), (2.2e-2, 4.9), (1.1e-3, 4.5)),
    "noise5a 6 mo": ((3.3e-2, 1.4), (1.8e-2, 1.9), (9.8e-4, 1.9)),
    "noise5a 1 yr": ((3.3e-2, 1.0), (2.2e-2, 1.3), (8.6e-4, 1.3)),
}
COLUMNS = {
    "rise": ("RISE", "{:.1e}"),
    "delta_psd": ("width", "{:.1%}"),
    "whitened_error": ("whitened error", "{:.1%}"),
    "coverage_linear": ("coverage", "{:.2f}"),
    "converged": ("converged", "{}"),
}


def main(job: common.Job, noise4a: Path | None, noise5a: Path | None) -> None:
    data = manifest.lisa("noise4a", noise4a, job.out) | manifest.lisa("noise5a", noise5a, job.out)
    recipes = {name: job.recipe(name) for name in ("paper", "default")}
    # The triangle figure reuses the H2 fits.
    cases = grid(data, ["H0", "H1"], recipes, [0]) + grid(
        data, ["H2"], recipes, [0], save_fits=True
    )
    table = job.table(cases).set_index(["data", "hypothesis", "recipe"])
    shown = []
    for name, published in PUBLISHED.items():
        for hypothesis, (rise, width) in zip(("H0", "H1", "H2"), published, strict=True):
            row = {"data": name, "hypothesis": hypothesis}
            row |= {"published RISE": f"{rise:.1e}", "published width": f"{width}%"}
            for column, (heading, pattern) in COLUMNS.items():
                values = (table.loc[(name, hypothesis, recipe), column] for recipe in recipes)
                row[f"{heading} (paper / default)"] = " / ".join(map(pattern.format, values))
            shown.append(row)
    job.write_table("lisa_table", table, pd.DataFrame(shown))


if __name__ == "__main__":
    common.run_script(main, common.noise4a, common.noise5a)
