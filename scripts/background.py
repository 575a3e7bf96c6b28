"""Limits on a background, on simulated half-years. Name the studies to run, or run all.

Exits with 1 if one misses its bounds. No fit is told of any shape, or of the Galaxy's modulation.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float
from named_studies import run_studies
from scipy import fft

import lisanoise_psd as lp
from lisanoise_psd.instrument.galaxy import head_on_spectrum
from lisanoise_psd.models.background.foreground import (
    GALAXY_BAND,
    GALAXY_FREEDOM,
    GALAXY_SPLINES,
    N_SPLINES,
    splines,
)
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.orbits import YEAR

DAYS, DT = 182, 20.0  # s
MARGIN = 4320  # samples: a day at each end, where `coloured` rings, is left out
BAND = 1e-4, 0.02  # Hz
RECIPE = lp.Recipe(f_min=BAND[0], f_max=BAND[1], n_bins=128)  # a quarter of the usual, for speed
FREEDOM, LOUDEST = 0.3, 2e-11
LOUD = "background", "drawn Galaxy"  # the worlds that have a background
SILENT = 1e-30  # an amplitude, as a model's links cannot have none
Samples = Float[np.ndarray, "n 3"]


def slow(preset: str = "noise4a", **changes: object) -> lp.NoiseModel:
    return replace(lp.NoiseModel.preset(preset), fs=1 / DT, filters="continuous", **changes)


def drawn(model: lp.NoiseModel, rng: np.random.Generator, days: int = DAYS) -> Samples:
    return np.array(lp.synthesise(model, days + 2, seed=int(rng.integers(2**31))).read())


def coloured(samples: Samples, log_power: Callable[[np.ndarray], np.ndarray]) -> Samples:
    """Multiply their spectrum by a factor, which is constant outside the band."""
    size = fft.next_fast_len(len(samples), True)
    gain = np.exp(log_power(fft.rfftfreq(size, DT).clip(*BAND)) / 2)
    return fft.irfft(fft.rfft(samples, size, 0) * gain[:, None], size, 0)[: len(samples)]


def links_from_the_prior(rng: np.random.Generator) -> Samples:
    total = np.zeros(())
    for other in ("test_mass", "oms"):
        weights = FREEDOM * rng.standard_normal(N_SPLINES)
        own = drawn(slow("noise5a", **{other: SILENT}), rng)
        total = total + coloured(own, lambda f, w=weights: splines(f, BAND, N_SPLINES) @ w)
    return total


def robson(frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, " nf"]:
    """The log of a year's confusion noise by Robson, Cornish & Liu (2019), over our Galaxy."""
    f = frequency.clip(max=7e-3)  # where both have ended
    shape = np.exp(292 * f * np.sin(1020 * f) - f**0.171) * (1 + np.tanh(1680 * (2.15e-3 - f)))
    # Theirs is averaged over the sky, and ours is seen head-on.
    return np.log(2 / 5 * 9e-45 * f ** (-7 / 3) * shape / head_on_spectrum(f, 1.0))


def worlds(seed: int) -> tuple[float, dict[str, Callable[[], Samples]]]:
    """They share one Galaxy, which takes longest to draw. Those in `LOUD` have a background."""
    rng, silent = np.random.default_rng(seed), {"oms": SILENT, "test_mass": SILENT}
    omega, links = rng.uniform(0, LOUDEST), links_from_the_prior(rng)
    galaxy = drawn(slow(galaxy=1.0, **silent), rng)

    def with_background(sky: Samples) -> Samples:
        return links + sky + drawn(slow(background=omega, **silent), rng)

    def from_the_prior() -> Samples:
        weights = GALAXY_FREEDOM * rng.standard_normal(GALAXY_SPLINES)
        return coloured(galaxy, lambda f: splines(f, GALAXY_BAND, GALAXY_SPLINES) @ weights)

    return omega, {
        "background": lambda: with_background(galaxy),
        "drawn Galaxy": lambda: with_background(from_the_prior()),
        "none": lambda: links + galaxy,
        "spritz": lambda: drawn(slow("spritz", arms=8.3), rng) + galaxy,
        "mojito": lambda: drawn(slow("mojito", arms=8.3), rng) + galaxy,
        "another Galaxy": lambda: links + coloured(galaxy, robson),
    }


def fitted(samples: Samples, **arguments: object) -> lp.Background:
    tdi = lp.TDI(samples[MARGIN:-MARGIN], DT, arms=8.3, generation=2)
    return lp.background(tdi, recipe=RECIPE, **arguments)


def half_years(options: argparse.Namespace) -> bool:
    """With the Galaxy, and links from the prior. Then with no background, in four worlds."""
    names = "background", "none", "spritz", "mojito", "another Galaxy"
    return are_sound(range(options.seed, options.seed + options.runs), names)


def coverage(options: argparse.Namespace) -> bool:
    """As many more with a background; and each again with the Galaxy's shape from its prior."""
    return are_sound(range(options.seed + options.runs, options.seed + 2 * options.runs), LOUD)


def are_sound(seeds: range, names: tuple[str, ...]) -> bool:
    rows = []
    for seed in seeds:
        omega, made = worlds(seed)
        for world in names:
            found, true = fitted(made[world](), seed=seed), omega * (world in LOUD)
            lower, limit = np.quantile(found.omega, [0.05, 0.95])
            held = {"below limit": true <= limit, "in interval": lower <= true <= limit}
            claims = {"factor above 3": found.log_bayes_factor > 3, "detected": found.detected}
            rows.append({"world": world, "doubted": bool(found.doubts), "limit": limit})
            rows[-1] |= held | claims
            print(seed, world, f"{true:.2e} {lower:.2e} {limit:.2e}", end=" ", file=sys.stderr)
            print(f"{found.log_bayes_factor:.1f}", *found.doubts, file=sys.stderr, flush=True)
    by_world = pd.DataFrame(rows).groupby("world", sort=False)
    table = by_world.mean().assign(limit=by_world.limit.median())
    print(table.to_string())
    covers = table["below limit"].between(0.90, 0.99) & table["in interval"].between(0.83, 0.96)
    return bool(np.where(table.index.isin(LOUD), covers, table["factor above 3"] <= 0.02).all())


def engines(options: argparse.Namespace) -> bool:
    """NUTS against Laplace on ten of those, every other one with no background."""
    rows = []
    for seed in range(options.seed, options.seed + 10):
        samples = worlds(seed)[1]["background" if seed % 2 else "none"]()
        quick, exact = (fitted(samples, engine=name, seed=seed) for name in ("laplace", "nuts"))
        rows.append(
            {
                "shift in deviations": (quick.omega.mean() - exact.omega.mean())
                / exact.omega.std(),
                "width ratio": quick.omega.std() / exact.omega.std(),
                "limit ratio": quick.upper_limit() / exact.upper_limit(),
                "converged": exact.fit.diagnostics.converged,
            }
        )
    table = pd.DataFrame(rows)
    print(table.round(3).to_string())
    close = table["shift in deviations"].abs().max() < 0.2
    return bool(close and (table.filter(like="ratio") - 1).abs().max(axis=None) < 0.1)


def fisher_bound(omega: float, freedom: float) -> float:
    """For a year with declared shapes. It shares only the priors with the fit's own expansion."""
    edges, times = np.geomspace(*BAND, 401), YEAR * (np.arange(26) + 0.5) / 26
    f, model = np.sqrt(edges[1:] * edges[:-1]), slow(galaxy=1.0, background=omega)
    silent = replace(model, oms=SILENT, test_mass=SILENT, galaxy=None, background=0.0)

    def matrix(t: float | None = None, **noises: object) -> np.ndarray:
        return replace(silent, **noises).spectrum(f, basis="AET", t=t)

    def shaped(shapes: np.ndarray, part: np.ndarray) -> list[np.ndarray]:
        return list(shapes.T[..., None, None] * part)

    # Each parameter's derivative, times its prior's deviation. Ω is first, and has no prior.
    steady, kinds = [omega * matrix(background=1.0), 2 * matrix(backlink=3e-12)], []
    for kind in ("oms", "test_mass"):
        links = [
            matrix(**{kind: own + SILENT}) for own in np.eye(len(LINKS)) * getattr(model, kind)
        ]
        kinds.append(sum(links))
        steady += [2 * own for own in links]
        steady += shaped(freedom * splines(f, BAND, N_SPLINES), kinds[-1])
    steady += shaped(3 * (f[:, None] / BAND[1]) ** np.arange(2, 13, 2), sum(kinds))
    usual, step = head_on_spectrum(f, 1.0) + 1e-300, 1e-5
    corners = [head_on_spectrum(f, 1.0, 1 + step * own) / usual - 1 for own in np.eye(4)]
    free = GALAXY_FREEDOM * splines(f, GALAXY_BAND, GALAXY_SPLINES)
    shapes = np.column_stack(
        [30 + 0 * f, np.transpose(corners) / step * [0.5, 0.5, 0.3, 0.5], free]
    )
    entries = np.zeros((3, 1, 3, 3))
    entries[0, 0, 0, 0] = entries[1, 0, 1, 1] = entries[2, 0, 0, 1] = entries[2, 0, 1, 0] = 1
    entries = entries * matrix(galaxy=1.0)[:, :1, :1].real
    information = np.zeros(())
    for t in times:
        phase = 2 * np.pi * t / YEAR * np.arange(1, 6)
        waves = np.append(
            0.3, [0.5, 0.5, 0.1, 0.1, 0.05] * np.array([np.sin(phase), np.cos(phase)])
        )
        own = shaped(shapes, matrix(t, galaxy=1.0)) + [w * e for w in waves for e in entries]
        ratios = np.linalg.solve(model.spectrum(f, basis="AET", t=t), np.array(steady + own))
        modes = np.diff(edges) * YEAR / len(times)
        information = information + np.einsum("f,afij,bfji->ab", modes, ratios, ratios).real
    prior = np.diag(np.arange(len(information)) > 0)
    return omega * float(np.linalg.inv(information + prior)[0, 0]) ** 0.5


def fisher(options: argparse.Namespace) -> bool:
    """A year, with a background so loud that the bound at zero does not narrow its posterior."""
    omega, rows = 1e-11, {}
    model = slow(galaxy=1.0, background=omega)
    samples = drawn(model, np.random.default_rng(options.seed), 365)
    for freedom in (0.0, 0.1, FREEDOM, 1.0):
        declared, default = (fitted(samples, freedom=freedom, baseline=b) for b in (slow(), None))
        rows[freedom] = {
            "bound": fisher_bound(omega, freedom),
            "width": declared.omega.std(),
            "with free corners": default.omega.std(),
        }
    table = pd.DataFrame(rows).T.eval("ratio = width / bound")
    print(table.rename_axis("freedom").to_string())
    # At 1, the width varies with the noise's draw by more than that, so it is only shown.
    return bool(table.ratio.iloc[:-1].between(1 / 1.3, 1.3).all())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=9900)
    studies = {each.__name__: each for each in (half_years, coverage, engines, fisher)}
    sys.exit(run_studies(parser, studies, lambda options: (options,)))
