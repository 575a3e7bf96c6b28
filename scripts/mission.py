"""A store that grows day by day, and the monitor's alarms. Name the studies to run, or run all.

Exits with 1 if one misses its bounds. Every record has moving arms, which are given.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from budget import summarised
from evolving import DAY, DAYS, levels, mission_year, scores
from named_studies import run_studies

import lisanoise_psd as lp
from lisanoise_psd.mission.assembly import empty_store
from lisanoise_psd.mission.link_patterns import READOUTS, TEST_MASSES
from lisanoise_psd.mission.state_folder import State
from lisanoise_psd.simulation.schedule import expected_schedule

SIZE = 21_600  # samples in a day
BEFORE = 21  # days, in the last of which a step comes


def days_of(tdi: lp.TDI, first: int = 0, last: int | None = None) -> Iterator[lp.TDI]:
    for start in range(first * SIZE, len(tdi) if last is None else last * SIZE, SIZE):
        samples = tdi.read(start, start + SIZE)
        yield lp.TDI(samples, tdi.dt, "Hz", t0=start * tdi.dt, arms=tdi.orbits)


def followed(tdi: lp.TDI, state: State | None = None, *span: int) -> State:
    """Do what the monitor does with each day's file, but for the fit and the page."""
    for day in days_of(tdi, *span):
        if state is None and np.isnan(day.read()).mean() > 1 / 2:
            continue
        state = state or State(empty_store(day, lp.Recipe()))
        state = state.with_store(state.store.with_record(day))
    assert state is not None
    return state


def quiet_years(engine: str, n: int | None) -> bool:
    """Five years with the Galaxy, gaps and glitches: their false alarms, and their fits."""
    rows = []
    for seed in range(8520, 8520 + (n or 5)):
        tdi, truth = mission_year(seed)
        state = followed(tdi)
        row = {"alarms": len(state.watch.alarms), "tested days": len(state.watch.tested)}
        for name, data in (("store", lp.PreparedData(state.store)), ("usual", tdi)):
            found = scores(lp.fit(data, engine=engine, evolving=True), truth)
            row |= {f"{name}: {score}": value for score, value in found.items()}
        rows.append(row)
        print(seed, *(f"{value:.3g}" for value in row.values()), *state.watch.alarms, flush=True)
    mean = summarised(rows)
    ratio = mean["store: whitened error"] / mean["usual: whitened error"]
    return mean["alarms"] <= mean["tested days"] / 100 and ratio <= 1.2


def steps(engine: str, n: int | None) -> bool:
    """Twenty steps of 10% in a readout, and 50% in an arm's test masses, under a quiet Galaxy."""
    rows = [stepped(levels(seed), seed, 1.0) for seed in range(8720, 8720 + (n or 20))]
    return are_named(rows)


def steps_without_sky(engine: str, n: int | None) -> bool:
    """The same without the Galaxy."""
    rows = [stepped(levels(seed), seed, 0.0) for seed in range(8720, 8720 + (n or 20))]
    return are_named(rows)


def steps_at_equal_levels(engine: str, n: int | None) -> bool:
    """The same under the Galaxy, with the equal links of noise4a, so that no arm is quiet."""
    links = lp.NoiseModel(fs=SIZE / DAY, filters="continuous")
    return are_named([stepped(links, seed, 1.0) for seed in range(8720, 8720 + (n or 20))])


def are_named(rows: list[dict[str, float]]) -> bool:
    return bool(summarised(rows).filter(like="named in 2").min() >= 0.9)


def stepped(links: lp.NoiseModel, seed: int, galaxy: float) -> dict[str, float]:
    """A delay is the usable time from the step to the end of the file that raises the alarm."""
    rng, days = np.random.default_rng(seed), BEFORE + 8
    year, offset = lp.Orbits.keplerian(DAYS + days), DAY * rng.integers(DAYS)
    orbits = lp.Orbits(np.array(year.times) - offset, year.arms)
    quiet = replace(links, orbits=orbits)
    model = replace(quiet, galaxy=galaxy or None)
    samples = lp.synthesise(model, days, seed=seed).read()
    expected_schedule(model, len(samples), seed).apply(samples)
    at, row = int((BEFORE - rng.random()) * SIZE), {}
    before = followed(lp.TDI(samples, 4.0, arms=orbits), None, 0, BEFORE - 1)
    for kind, name, gain, own in (
        ("oms", READOUTS[seed % 6], 1.1, [seed % 6]),
        ("test_mass", TEST_MASSES[seed % 3], 1.5, [seed % 3, 5 - seed % 3]),
    ):
        added = np.where(np.isin(np.arange(6), own), np.sqrt(gain**2 - 1), 1e-3)
        alone = {"oms": 1e-14, "test_mass": 1e-18, kind: added * getattr(model, kind)}
        extra = lp.synthesise(replace(quiet, **alone), days, seed=seed + 100).read()
        # It sets in over ten minutes, as a cut in TDI itself would be a glitch.
        extra *= np.clip((np.arange(len(extra)) - at) / 150, 0, 1)[:, None] ** 2
        tdi, state, raised, named = (
            lp.TDI(samples + extra, 4.0, arms=orbits),
            before,
            np.inf,
            np.inf,
        )
        for day in range(BEFORE - 1, days):
            state = followed(tdi, state, day, day + 1)
            delay = np.isfinite(samples[at : (day + 1) * SIZE, 0]).sum() / SIZE
            alarms = [each for each in state.watch.alarms if each.stop > 4.0 * at]
            raised = min(raised, delay) if alarms else raised
            if alarms and alarms[0].causes[:1] == (name,):
                named = delay
                break
        for limit in (2, 8):
            row[f"{kind}: raised in {limit}"] = raised <= limit
            row[f"{kind}: named in {limit}"] = named <= limit
    return row


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realisations", type=int, help="in place of each study's own number")
    studies = quiet_years, steps, steps_without_sky, steps_at_equal_levels
    named = {each.__name__: each for each in studies}
    return run_studies(parser, named, lambda options: (options.engine, options.realisations))


if __name__ == "__main__":
    sys.exit(main())
