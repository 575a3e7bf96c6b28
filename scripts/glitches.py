"""Where glitches come from, and what the unfound ones add. Name the studies to run, or run all.

Exits with 1 if one misses its bounds. `simulator` needs lisaglitch, and `pathfinder` the catalogue
that the package jaxglitches ships. No fit is told of any glitch.
"""

import argparse
import sys
import tempfile
from dataclasses import replace
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd
from evolving import DAY, levels
from named_studies import run_studies
from scipy import signal

import lisanoise_psd as lp
from lisanoise_psd.instrument.analytic import mixing
from lisanoise_psd.instrument.noise_model import model_arms
from lisanoise_psd.instrument.pulses import ORIGINS, doppler, pulse
from lisanoise_psd.series import intervals
from lisanoise_psd.series.windows import gapped
from lisanoise_psd.simulation.pathfinder import read_catalogue
from lisanoise_psd.simulation.schedule import Kick, add_kick, expected_schedule
from lisanoise_psd.simulation.sources import add_mergers

QUICK = lp.Recipe(engine="laplace", draws=100)
CATALOGUE = "jaxglitches/lpf_data/2021-09-17-effective_glitch_parameters_ordinary.txt"
GRID = np.geomspace(1e-4, 0.1, 1500)


def drawn(model: lp.NoiseModel, days: int, rng: np.random.Generator) -> dict[Kick, float]:
    """Two a day with their SNRs, of which half are from 4 to 30, and half from there to 3,000."""
    found = {}
    for t in DAY * (np.arange(2 * days) + rng.uniform(0.2, 0.8, 2 * days)) / 2:
        link, decay = int(rng.integers(12)), 10 ** rng.uniform(0, 3)
        snr = np.exp(rng.uniform(*np.log([(4, 30), (30, 3000)][rng.integers(2)])))
        wave = model.laser_frequency * doppler(GRID)[:, link] * pulse(GRID, decay)
        wave = mixing(GRID, model_arms(model, t), model.generation)[:, :, link] * wave[:, None]
        weighted = np.linalg.solve(model.spectrum(GRID, t=t), wave[..., None])[..., 0]
        unit = np.sqrt(4 * np.trapezoid(np.vecdot(wave, weighted).real, GRID))
        found[Kick(t, link, decay, rng.choice([-1, 1]) * snr / unit)] = snr
    return found


def matched(fit: lp.Fit, kicks: dict[Kick, float]) -> list[dict]:
    """A row for each glitch outside the gaps, with the table's own if it was found."""
    table, gaps, rows = fit.glitches, fit.cuts.query("reason != 'glitch'"), []
    for kick, snr in kicks.items():
        if not ((gaps.start < kick.time) & (kick.time < gaps.stop)).any():
            near = table[np.abs(table.time - kick.time) < 5000].dropna(subset="snr")
            row = {"true": ORIGINS[kick.link], "true snr": snr, **kick._asdict()}
            row["true size"], row["true time"] = row.pop("size"), row.pop("time")
            rows.append(row | (near.loc[near.snr.idxmax()].to_dict() if len(near) else {}))
    return rows


def scored(rows: list[dict]) -> bool:
    table = pd.DataFrame(rows)
    table["found"], table["right"] = table.origin.notna(), table.origin == table.true
    table["cut"] = table.cut.eq(True)
    by_snr = table.groupby(pd.cut(table["true snr"], [0, 6, 8, 12, 30, 100, np.inf]), observed=True)
    print(by_snr[["found", "cut", "right"]].mean().assign(n=by_snr.size()).round(3))
    found = table[table.found]
    loud, faint = (found[(found["true snr"] >= 30) == side] for side in (True, False))
    print(f"SNR 30 or more: {loud.right.sum()} right of {len(loud)} found.")
    print(f"{loud['size'].notna().sum()} of those have a size.")
    for name, true in (("snr", "true snr"), ("size", "true size"), ("duration", "decay")):
        ratio = (loud[name] / loud[true])[loud.right & loud["size"].notna()]
        print(f"Their {name} over the true one:", ratio.quantile([0.05, 0.5, 0.95]).round(3).values)
    by_claim = faint.groupby(pd.cut(faint.probability, [0, 0.6, 0.9, 1]), observed=True)
    print(by_claim[["probability", "right"]].mean().assign(n=by_claim.size()).round(3))
    error = np.sqrt((faint.probability * (1 - faint.probability)).sum())
    z = (faint.right.sum() - faint.probability.sum()) / error
    print(
        f"Below 30: {faint.right.sum()} right, {faint.probability.sum():.1f} expected: {z:+.1f}σ."
    )
    return bool(loud.right.mean() >= 0.95 and abs(z) < 3)


def origins(n: int | None) -> bool:
    """Ten months with moving arms, the Galaxy and the expected gaps; and a merger in each."""
    rows, mergers = [], []
    for seed in range(9100, 9100 + (n or 10)):
        rng = np.random.default_rng(seed)
        model = replace(levels(seed), orbits=lp.Orbits.keplerian(30), galaxy=1.0)
        samples, kicks = lp.synthesise(model, 30, seed=seed).read(), drawn(model, 30, rng)
        times = [t for t, _ in add_mergers(samples, model, 2, rng)]
        kicks = {
            k: snr for k, snr in kicks.items() if all(abs(k.time - t) > DAY / 2 for t in times)
        }
        schedule = expected_schedule(model, len(samples), seed, glitches=False)
        replace(schedule, kicks=tuple(kicks)).apply(samples)
        fit = lp.fit(lp.TDI(samples, 1 / model.fs, arms=model.orbits), "H2", QUICK)
        rows += matched(fit, kicks)
        mergers += matched(fit, {Kick(t, 0, 0.0, 0.0): 0.0 for t in times})
    print(
        "The mergers' origins:", pd.DataFrame(mergers).origin.value_counts(dropna=False).to_dict()
    )
    return scored(rows)


def simulator(n: int | None) -> bool:
    """Four fortnights of lisainstrument's link noises, with lisaglitch's double exponentials."""
    rows = []
    for seed in range(9200, 9200 + (n or 4)):
        model, rng = (
            replace(lp.NoiseModel.preset("lisainstrument"), fs=1.0),
            np.random.default_rng(seed),
        )
        kicks = drawn(model, 14, rng)
        with tempfile.TemporaryDirectory() as folder:
            path = simulated(Path(folder), kicks, 14, rng)
            rows += matched(lp.fit(lp.load_tdi(path), "H2", QUICK), kicks)
    return scored(rows)


def simulated(folder: Path, kicks: dict[Kick, float], days: int, rng: np.random.Generator) -> Path:
    """Their rise and fall differ by up to tenfold, so that they are not the steps that we fit."""
    import lisaglitch
    from lisainstrument import Instrument

    size, wavelength = round(days * DAY), 299_792_458.0 / 2.816e14
    for kick in kicks:
        kind, _, link = ORIGINS[kick.link].rpartition("_")
        rise = 2 * kick.decay / (1 + 10 ** rng.uniform(0, 1))
        times = {"t_rise": rise, "t_fall": 2 * kick.decay - rise, "t_inj": kick.time}
        if kind == "oms":
            glitch = lisaglitch.OneSidedDoubleExpGlitch(
                level=kick.size / wavelength, inj_point=f"readout_isi_carrier_{link}", **times
            )
        else:
            glitch = lisaglitch.IntegratedOneSidedDoubleExpGlitch(
                level=kick.size, inj_point=f"tm_{link}", **times
            )
        glitch.write(str(folder / "glitches.h5"), dt=1.0, size=size + 2000, t0=-1000.0)
    instrument = Instrument(
        size=size,
        dt=1.0,
        t0=0.0,
        physics_upsampling=1,
        aafilter=None,
        seed=int(rng.integers(2**31)),
        glitches=str(folder / "glitches.h5"),
        lock="six",
    )
    instrument.disable_all_noises(excluding=["test-mass", "oms", "backlink"])
    instrument.disable_dopplers()
    instrument.export_hdf5(str(folder / "measurements.h5"))
    return folder / "measurements.h5"


def pathfinder(n: int | None) -> bool:
    """Ten months with Pathfinder's glitches at its rate. The truth is their own periodogram."""
    path = metadata.distribution("jaxglitches").locate_file(CATALOGUE)
    return excess_covers(read_catalogue(Path(str(path))), 4.3, n)


def power_law(n: int | None) -> bool:
    """The same for twelve kicks a day that last 10 s, with dN/dΔv ∝ Δv⁻² from an SNR of 1."""
    kicks = 6e-14 / np.linspace(0, 1, 1000)[1:]
    return excess_covers(np.column_stack([np.full(len(kicks), 10.0), kicks]), 12.0, n)


def excess_covers(catalogue: np.ndarray, rate: float, n: int | None) -> bool:
    rows = []
    for seed in range(9300, 9300 + (n or 10)):
        model = levels(seed)
        noise = lp.synthesise(model, 30, seed=seed).read()
        glitches = np.zeros_like(noise)
        for kick in expected_schedule(
            model, len(noise), seed, catalogue=catalogue, per_day=rate
        ).kicks:
            add_kick(glitches, model, kick)
        fit = lp.fit(lp.TDI(noise + glitches, 1 / model.fs), "H2", QUICK)
        cuts = intervals.merged((fit.cuts[["start", "stop"]].values * model.fs).astype(int))
        for row in fit.glitch_excess.query("3e-4 < f_min < 2e-3").to_dict("records"):
            window = gapped(len(noise), intervals.complement(cuts, 0, len(noise)), 2500 * model.fs)
            f, power = signal.periodogram(
                lp.TDI(glitches, 1 / model.fs).read(basis="AE"), model.fs, window.values, axis=0
            )
            inside = (row["f_min"] <= f) & (f < row["f_max"])
            whole = np.trace(fit.spectrum(f[inside], basis="AE"), axis1=1, axis2=2).real
            true = np.average(power[inside].sum(1) / whole, weights=1 / f[inside])
            counts = {"found": len(fit.glitches), "cut": fit.glitches.cut.sum()}
            rows.append(
                row | counts | {"true": true, "covered": row["lower"] <= true <= row["upper"]}
            )
    table = pd.DataFrame(rows)
    print(table.groupby("f_min").mean().round(4).to_string())
    return bool(table.groupby("f_min").covered.mean().min() >= 0.8)


def quiet(n: int | None) -> bool:
    """Twenty-four months with the Galaxy and the expected gaps, and no glitch."""
    found = []
    for seed in range(9400, 9400 + (n or 24)):
        model = replace(levels(seed), galaxy=1.0)
        samples = lp.synthesise(model, 30, seed=seed).read()
        expected_schedule(model, len(samples), seed, glitches=False).apply(samples)
        found.append(lp.fit(lp.TDI(samples, 1 / model.fs), "H0", QUICK).glitches)
    print(pd.concat(found).iloc[:, :8].to_string())
    return sum(map(len, found)) <= len(found) / 4


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realisations", type=int, help="in place of each study's own number")
    named = {each.__name__: each for each in (origins, simulator, pathfinder, power_law, quiet)}
    return run_studies(parser, named, lambda options: (options.realisations,))


if __name__ == "__main__":
    sys.exit(main())
