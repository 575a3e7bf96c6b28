"""The calibration and power of comparisons. Name the studies to run, or run all.

Exits with 1 if one misses its bounds. No fit is told its arms, unless they move.
"""

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from budget import MONTH, Study, summarised
from calibration import random_levels
from named_studies import run_studies

import lisanoise_psd as lp
from lisanoise_psd.instrument.analytic import mixing
from lisanoise_psd.series.significance import HINT, LEVEL
from lisanoise_psd.tdi.conventions import LINKS

HYPOTHESES = "H2", "budget"


def fits_of(model: lp.NoiseModel, days: float, seed: int, engine: str) -> dict[str, lp.Fit]:
    data = lp.prepare(lp.synthesise(model, days, seed=seed))
    return {name: lp.fit(data, name, engine=engine) for name in HYPOTHESES}


def same_noise(engine: str, n: int | None) -> bool:
    """200 pairs of independent records of one noise, each of 3 to 14 days, with random levels."""
    rows = []
    for seed in range(9000, 9000 + (n or 200)):
        model, days = random_levels(seed), np.random.default_rng(seed).uniform(3, 14, 2)
        one, other = (fits_of(model, days[i], 2 * seed + i, engine) for i in (0, 1))
        changes = {name: lp.difference(one[name], other[name]) for name in HYPOTHESES}
        changes["H2 and the model"] = lp.difference(one["H2"], model)
        row = {"a link is named": changes["budget"].links.differs.any()}
        for name, change in changes.items():
            row[f"{name}: untested"] = change.p_value is None
            row |= {f"{name}: p < {p}": (change.p_value or 1) < p for p in (0.01, 0.05, 0.2)}
            row[f"{name}: intervals hold 0"] = np.mean(change.table.lower * change.table.upper < 0)
        rows.append(row)
    mean = summarised(rows)
    return all(0.02 <= mean[f"{name}: p < 0.05"] <= 0.08 for name in HYPOTHESES)


def moving_arms(engine: str, n: int | None) -> bool:
    """Sixty pairs of months of one noise on Keplerian orbits, one to six months apart."""
    orbits, found = lp.Orbits.keplerian(days=8 * MONTH), []
    for seed in range(9300, 9300 + (n or 60)):
        fits = []
        for month in (0, 1 + seed % 6):
            own = lp.Orbits(
                np.array(orbits.times) - month * MONTH * 86_400.0, orbits.at(orbits.times)
            )
            tdi = lp.synthesise(
                replace(random_levels(seed), orbits=own), MONTH, seed=8 * seed + month
            )
            fits.append(lp.fit(lp.TDI(tdi.read(), tdi.dt, "Hz", arms=own), engine=engine))
        found.append({f"p < {p}": lp.difference(*fits).p_value < p for p in (0.01, 0.05, 0.2)})
    return summarised(found)["p < 0.05"] <= 0.12


def one_readout(engine: str, n: int | None) -> bool:
    """Twenty pairs of months, between which a random readout's amplitude rises by 5%."""
    rows = []
    for seed in range(9400, 9400 + (n or 20)):
        model, link = random_levels(seed), seed % len(LINKS)
        louder = replace(model, oms=model.oms * (1 + 0.05 * np.eye(len(LINKS))[link]))
        one, other = (
            fits_of(m, MONTH, 2 * seed + i, engine) for i, m in enumerate((model, louder))
        )
        changes = {name: lp.difference(one[name], other[name]) for name in HYPOTHESES}
        links, name = changes["budget"].links, f"oms_{LINKS[link]}"
        rows.append(
            {f"{name}: found": change.p_value < LEVEL for name, change in changes.items()}
            | {
                "the link is named": links.differs.get(name, False),
                "another is named": links.differs.drop(name, errors="ignore").any(),
                "its change": links.change.get(name, np.nan),
            }
        )
    mean = summarised(rows)
    return min(mean["H2: found"], mean["budget: found"], mean["the link is named"]) >= 0.95


def on_data(engine: str, n: int | None) -> bool:
    """Twenty months: H2, the truth as a table of 1,000 points, and one 5% too high or too low."""
    rows, f = [], np.geomspace(1e-5, 0.25, 1000)
    for seed in range(9500, 9500 + (n or 20)):
        model = random_levels(seed)
        data = lp.prepare(lp.synthesise(model, MONTH, seed=seed))
        fit = lp.fit(data, engine=engine)
        with tempfile.TemporaryDirectory() as folder:
            write_table(path := Path(folder) / "true.txt", f, model.spectrum(f))
            tables = {"true": 1.0, "off": 1.05 if seed % 2 else 0.95}
            given = {label: lp.load_noise(path, scale=scale) for label, scale in tables.items()}
        table, pair = (
            lp.compare({"ours": fit, label: given[label]}, data=data).table for label in given
        )
        checks = ["white", "uncorrelated", "gaussian", "stationary"]
        rows.append(
            {
                "true is clearly behind": table.score["true"]
                < -HINT * table.standard_error["true"],
                "true over ours": table.score["true"] - table.score["ours"],
                "parameters": table.parameters["ours"],
                "true fails a check": table.loc["true", checks].min() < LEVEL,
                "off is clearly behind": pair.score["off"] < -HINT * pair.standard_error["off"],
                "off's score": pair.score["off"],
                "off is not white": pair.white["off"] < LEVEL,
            }
        )
    mean = summarised(rows)
    return mean["true is clearly behind"] <= 0.05 and mean["off is clearly behind"] >= 0.95


def write_table(path: Path, f: np.ndarray, matrices: np.ndarray) -> None:
    columns = {"f": f} | {name: matrices[:, i, i].real for i, name in enumerate("XYZ")}
    for i, j in zip(*np.triu_indices(3, 1), strict=True):
        name = "XYZ"[i] + "XYZ"[j]
        columns |= {name: matrices[:, i, j].real, f"{name}_imag": matrices[:, i, j].imag}
    np.savetxt(path, np.column_stack([*columns.values()]), header=" ".join(columns))


def snrs(engine: str, n: int | None) -> bool:
    """A hundred weeks, each with the SNR of a binary from 0.5 to 25 mHz, and the sensitivity."""
    rows, f = [], np.geomspace(2e-4, 0.1, 60)
    for seed in range(9600, 9600 + (n or 100)):
        model, rng = random_levels(seed), np.random.default_rng(seed)
        tdi, carrier = lp.synthesise(model, 7, seed=seed), 5e-4 * 50 ** rng.random()
        fit, response = lp.fit(tdi, engine=engine), mixing(np.array([carrier]), model.arms, 2, 14)
        amplitudes = 1e-7 * response[0, :, -2:] @ (rng.normal(size=(2, 2)) @ [1, 1j])
        wave = np.exp(2j * np.pi * carrier * tdi.dt * np.arange(len(tdi)))[:, None] * amplitudes
        weighed = np.vdot(amplitudes, np.linalg.solve(model.spectrum(carrier), amplitudes)).real
        ratio = fit.snr(wave.real) / np.sqrt(weighed * tdi.duration)
        (lower, upper), true = fit.sensitivity_band(f), model.sensitivity(f)
        rows.append(
            {
                "SNR covered": 0.05 < np.mean(ratio < 1) < 0.95,
                "SNR over the truth": np.median(ratio),
                "sensitivity covered": np.mean((lower < true) & (true < upper)),
            }
        )
    return 0.83 <= summarised(rows)["SNR covered"] <= 0.97


def main() -> int:
    studies: list[Study] = [same_noise, moving_arms, one_readout, on_data, snrs]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realisations", type=int, help="in place of each study's own number")
    named = {each.__name__: each for each in studies}
    return run_studies(parser, named, lambda options: (options.engine, options.realisations))


if __name__ == "__main__":
    sys.exit(main())
