"""`budget FILE --clean`, with no other option, on a week of `Instrument()` as it comes.

The budget must find no sky. Its readouts must be within 4% of what the file's levels imply, each
arm's test masses within their interval or 10%, and the tilt couplings within their errors.

The simulation takes about ten minutes and 2.4 GB. A file in the folder is reused.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
from default_instrument import FS
from scipy import stats

import lisanoise_psd as lp
from lisanoise_psd._files import atomic_path
from lisanoise_psd.series.significance import STRICT


def simulated(path: Path, seed: int) -> Path:
    if not path.exists():
        from lisainstrument import Instrument, SchedulerConfigSerial

        with atomic_path(path) as scratch:
            Instrument(size=7 * 86_400 * FS, seed=seed).export_hdf5(
                str(scratch), cfgscheduler=SchedulerConfigSerial(chunk_size=2**16)
            )
    return path


def is_met(folder: Path, seed: int) -> bool:
    """Run the command, and print its figures over the file's."""
    path, out = simulated(folder / f"week{seed}.h5", seed), folder / f"results{seed}"
    command = "budget", path, "--clean", "--out", out
    subprocess.run([sys.executable, "-m", "lisanoise_psd", *command], check=True)
    fit, truth = lp.load_fit(out / "budget.nc"), lp.NoiseModel.from_lisainstrument(path)

    # These have a readout's transfer, apart from a white displacement in the test masses.
    others = truth.reference_readout, truth.backlink
    readouts = fit.budget.level.filter(like="oms") / np.hypot(truth.oms, np.hypot(*others))
    arms = fit.budget_sums.filter(regex=r"test_mass.* \+ ", axis=0)[["level", "lower", "upper"]]
    arms /= np.sqrt(2) * truth.test_mass[0]
    tilt = fit.provenance["input"]["tilt"]
    error = np.subtract(tilt["couplings"], np.ravel(truth.tilt_couplings))
    chi_square = error @ np.linalg.solve(tilt["covariance"], error)
    has_sky = fit.spectrum(1e-3, component="sky").any()
    print("\nOver the file's levels:", readouts.to_string(), arms.to_string(), sep="\n")
    print(f"The couplings' chi-square is {chi_square:.1f} for {len(error)}. A sky: {has_sky}.")
    return bool(
        not has_sky
        and (abs(readouts - 1) < 0.04).all()
        and ((arms.lower < 1) & (arms.upper > 1) | (abs(arms.level - 1) < 0.1)).all()
        and stats.chi2.sf(chi_square, len(error)) > STRICT
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("build/week"))
    parser.add_argument("--seed", type=int, default=3)
    arguments = parser.parse_args()
    sys.exit(not is_met(arguments.folder, arguments.seed))
