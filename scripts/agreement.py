"""Do this checkout's fits equal those of another commit? For changes that should move no number.

Both fit the same records by the Laplace engine, through the public API, and save and load each fit.
The records are chosen so that every kind of model and term is used. Exits with 1 if any estimate,
band, p-value or level differs by more than rounding.
"""

import argparse
import logging
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from checkouts import ROOT, importing_from, unpacked
from scipy import signal

import lisanoise_psd as lp

ROUNDING = 1e-6  # relative: double precision, after normal equations have squared the condition
RECIPE = lp.Recipe(engine="laplace", draws=100)
FAST = replace(lp.NoiseModel.preset("noise5a"), fs=0.25, filters="continuous")
SLOW = replace(FAST, fs=0.05)


def records() -> dict[str, np.ndarray]:
    """Samples at the rate of FAST or, if their name says so, of SLOW."""
    import artefacts

    from lisanoise_psd.simulation.sources import add_sources

    def noise(model: lp.NoiseModel, days: float, **changes: object) -> np.ndarray:
        return lp.synthesise(replace(model, **changes), days, seed=0).read()

    rng, gapped, crowded = np.random.default_rng(0), noise(FAST, 7), noise(SLOW, 120, galaxy=1.0)
    artefacts.add_gaps(gapped, 4.0, rng)
    add_sources(crowded, replace(SLOW, galaxy=1.0), 1000, 1, rng)
    one_readout = replace(FAST, test_mass=1e-24, oms=[1e-20, 1.2e-11, *[1e-20] * 4])
    peak = signal.iirpeak(8e-3, 12, FAST.fs)
    bump = 2 * signal.lfilter(*peak, lp.synthesise(one_readout, 10, seed=1).read(), axis=0)
    series = rng.standard_normal((2**14, 3))
    series[6000:, 0] *= 1.5
    return {
        "week": noise(FAST, 7),
        "gapped": gapped,
        "shaped": noise(FAST, 10, test_mass_break=8e-3, oms_knee=3e-3) + bump,
        "stepped": artefacts.drifting(FAST, 10, 1, lambda x: 1 + 0.5 * (x > 0.41), 5),
        "series": series,
        "slow galaxy": noise(SLOW, 182, galaxy=1.0, orbits=lp.Orbits.keplerian(183)),
        "slow crowded": crowded,
        "slow drifting": artefacts.drifting(SLOW, 120, 2, lambda x: 1 + 0.4 * x, 1)
        + noise(SLOW, 120, galaxy=1.0, oms=1e-20, test_mass=1e-24),
    }


def cases(samples: dict[str, np.ndarray]) -> dict[str, Callable[[], lp.Fit]]:
    def fit(name: str, hypothesis: str, arms: object = 8.3, **options: object) -> lp.Fit:
        slow = name.startswith("slow")
        tdi = lp.TDI(samples[name], 1 / (SLOW if slow else FAST).fs, arms=arms, generation=2)
        return lp.fit(tdi, hypothesis, replace(RECIPE, f_max=0.02 if slow else None), **options)

    def two_channels(hypothesis: str) -> lp.Fit:
        a_and_e = lp.TDI(samples["stepped"], 4.0).read(basis="AE")
        tdi = lp.TDI(a_and_e, 4.0, basis="AE", arms=8.3, generation=2)
        return lp.fit(tdi, hypothesis, RECIPE, evolving=True)

    def step(name: str, hypothesis: str, known: object = None, **options: object) -> lp.Fit:
        first = fit(name, hypothesis, **options)
        return first.refit(1.02 * samples[name], draws=1, seed=0, known=known)

    faint, orbits = replace(FAST, oms=3e-12, test_mass=1e-15), lp.Orbits.keplerian(183)
    return {
        "H0": lambda: fit("week", "H0"),
        "H1": lambda: fit("week", "H1"),
        "H2, gaps and arms from the nulls": lambda: fit("gapped", "H2", None),
        "H2 in segments": lambda: fit("stepped", "H2", every="5d"),
        "H2, a step": lambda: fit("stepped", "H2", evolving=True),
        "H2, a Gibbs step": lambda: step("stepped", "H2", evolving=True),
        "series": lambda: lp.fit_series(samples["series"], recipe=RECIPE, evolving=True),
        "budget": lambda: fit("week", "budget"),
        "budget, known": lambda: fit("week", "budget").refit(samples["week"], known=faint),
        "budget, shapes": lambda: fit("shaped", "budget"),
        "budget in segments": lambda: fit("stepped", "budget", every="5d"),
        "budget, a step": lambda: fit("stepped", "budget", evolving=True),
        "budget of A and E": lambda: two_channels("budget"),
        "budget, a Gibbs step": lambda: step("stepped", "budget", faint, evolving=True),
        "budget, the Galaxy": lambda: fit("slow galaxy", "budget", orbits),
        "budget, sources": lambda: fit("slow crowded", "budget"),
        "budget, sources, a Gibbs step": lambda: step("slow crowded", "budget"),
        "budget, a drift and the Galaxy": lambda: fit("slow drifting", "budget", evolving=True),
    }


def numbers_of(fit: lp.Fit, path: Path) -> np.ndarray:
    """What a user sees of the saved fit, each on a scale on which 1 is large."""
    fit.save(path)
    fit, numbers = lp.load_fit(path), []
    f, basis = np.geomspace(*fit.frequency_range, 60), "AE" if fit.units else None
    basis = "AET" if basis and fit.spectrum(f[0]).shape == (3, 3) else basis
    for t in (None, np.average(fit.time_range, weights=(1, 3))):
        estimate = fit.spectrum(f, t=t, basis=basis)
        scale = np.sqrt(np.einsum("fii->fi", estimate).real)
        numbers.append(np.log(scale))
        for matrices in (estimate, *fit.band(f, t=t, basis=basis)):
            numbers.append((matrices / scale[:, :, None] / scale[:, None]).view(float))
    numbers.append([check.p_value for check in fit.checks.values()])
    with h5py.File(path) as file:
        numbers.append(file["bins/log_jacobian"][:] / file["bins/count"][:].clip(1))
    if fit.hypothesis == "budget":
        tables = fit.budget, fit.budget_sums
        numbers += [np.log(table[["level", "lower", "upper"]].to_numpy()) for table in tables]
    return np.concatenate([np.ravel(each) for each in numbers])


def record(data: Path, out: Path, chosen: list[str]) -> None:
    """Add the `chosen` cases that the file `out` lacks, with the package that is imported."""
    logging.getLogger("lisanoise_psd").setLevel(logging.ERROR)
    found = dict(np.load(out)) if out.exists() else {}
    with tempfile.TemporaryDirectory() as folder:
        for name, case in cases(dict(np.load(data))).items():
            if name not in found and any(word in name for word in chosen):
                found[name] = numbers_of(case(), Path(folder) / "fit.nc")
    np.savez(out, **found)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", nargs="+", default=[""], help="words in the cases' names")
    parser.add_argument("--data", type=Path, help="keep the records and that commit's results here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.data or Path(scratch)
        other, data = unpacked(options.commit, folder), folder / "records.npz"
        if not data.exists():
            np.savez(data, **records())
        results = {other: other / "results.npz", ROOT: Path(scratch) / "results.npz"}
        for root, out in results.items():
            command = sys.executable, __file__, "--record", data, out, *options.only
            subprocess.run(command, env=importing_from(root), check=True)
        theirs, ours = (dict(np.load(out)) for out in results.values())
    errors = {
        name: np.abs(own - theirs[name]).max() if own.shape == theirs[name].shape else np.inf
        for name, own in ours.items()
    }
    for name, error in errors.items():
        print(f"{name:36}{error:9.1e}{'' if error < ROUNDING else '  DIFFERS'}")
    return int(not all(error < ROUNDING for error in errors.values()))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--record"]:
        record(Path(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:])
    else:
        sys.exit(main())
