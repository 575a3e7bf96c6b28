"""Fits of data from the real lisainstrument and PyTDI, on Keplerian orbits.

The file in the folder is reused. `default_instrument.py` has all of the simulator's noises.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

import lisanoise_psd as lp
from lisanoise_psd.evaluation.score_table import scored_times, scores_at
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.simulation.simulated_file import simulate_file


def keplerian(path: Path) -> bool:
    """28 days of noise5a in the Mojito layout, against SEGWO on the first, middle and last day."""
    model = replace(lp.NoiseModel.preset("noise5a"), orbits=lp.Orbits.keplerian(28))
    if not path.exists():
        simulate_file(path, model, 28, seed=0, fast=False)
    reference, met = Reference(model, "segwo"), True
    for arms, slack in ((None, 1.0), ("nulls", 1.5)):
        fit = lp.fit(lp.load_tdi(path, arms=arms))
        table = pd.DataFrame(
            [scores_at(fit._state, reference, t) for t in scored_times(fit._state, reference)]
        )
        print(f"Arms from the {arms or 'file'}: {fit}")
        print(table.to_string(float_format="{:.3g}".format))
        met &= table.rise.max() <= slack * 2.5e-4 and table.whitened_error.max() <= slack * 0.05
    fit = lp.fit(lp.load_tdi(path), "budget")
    table = pd.DataFrame(
        [scores_at(fit._state, reference, t) for t in scored_times(fit._state, reference)]
    )
    print(fit, table.to_string(float_format="{:.3g}".format), fit.budget, sep="\n")
    return met and table.rise.max() <= 6e-5 and fit.diagnostics.converged


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("build/instrument"))
    folder = parser.parse_args().folder
    sys.exit(not keplerian(folder / "keplerian.h5"))
