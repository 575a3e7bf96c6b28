"""Why the 3-D VAR(2) bands cover less than 0.90: the true curves are not among the splines.

Each fit's bands are held against the truth, and against the nearest matrix that its own knots can
describe. Whatever is missing only from the first is the basis's fault, and not the posterior's.
"""

import common
import numpy as np
import pandas as pd
import var3_grid

import lisanoise_psd as lp
from lisanoise_psd.evaluation.metrics import coverage
from lisanoise_psd.pspline.density import row_density
from lisanoise_psd.pspline.splines import Splines
from lisanoise_psd.series.matrices import outer
from lisanoise_psd.simulation.var import TRIVARIATE
from lisanoise_psd.wishart.cells import Cells

VARIANTS = {
    "the paper's: 10 splines on adaptive knots": {},
    "10 splines on uniform knots": {"knots": "uniform"},
    "20 splines on adaptive knots": {"n_basis": 20},
}
ENDLESS = 1e7  # periodograms in a bin, beside which the prior is nothing


def scores(recipe: lp.Recipe, seed: int) -> dict[str, float]:
    """Of one realisation. The truth is used only once the fit is done."""
    fit = lp.fit_series(TRIVARIATE.simulate(var3_grid.SIZE, seed), recipe=recipe, seed=seed)
    posterior, centres = fit._state.posterior, fit._state.bins.frequency
    frequency = np.linspace(*fit.frequency_range, 512)  # as a study scores it
    truth, band = TRIVARIATE.spectrum(frequency), fit.band(frequency)
    count = np.full(len(centres), ENDLESS)
    exact = Cells(centres, ENDLESS * TRIVARIATE.spectrum(centres), count)
    splines = Splines(recipe.n_basis, recipe.n_basis, bases=posterior.bases)
    density = row_density(exact, posterior.axis, splines, posterior.scale)
    rng = np.random.default_rng(seed)
    best = density.posterior([factor.laplace_draws((1, 1), rng) for factor in density.factors])
    return {
        "truth": coverage(*band, truth),
        "nearest": coverage(*band, outer(best.central_root(frequency))),
        "converged": fit.diagnostics.converged,
    }


def main(job: common.Job, realisations: int) -> None:
    rows = [
        {"basis": name, **scores(var3_grid.cell_recipe(job, 4, 8, start="pilot", **changes), seed)}
        for name, changes in VARIANTS.items()
        for seed in range(realisations)
    ]
    table = pd.DataFrame(rows).groupby("basis", sort=False).agg(["mean", "sem"])
    cells = table.rename(columns={"sem": "std"})
    shown = {
        "basis": list(VARIANTS),
        "covers the truth": common.plus_minus(cells, "truth"),
        "covers the nearest spline": common.plus_minus(cells, "nearest"),
        "converged": [f"{share:.1%}" for share in table["converged", "mean"]],
    }
    job.write_table("var3_coverage", table, pd.DataFrame(shown))


if __name__ == "__main__":
    common.run_script(main, common.realisations(500))
