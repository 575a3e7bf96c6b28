"""Seeded processing chains as analysts apply them, each fitted with no options and scored.

The truth is the noise model times each filter's power gain, with the aliases that decimation
folds in. Exits with 1 if a fit is silently wrong, or if fewer than 95% are right.
"""

import argparse
import logging
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from logging.handlers import BufferingHandler

import numpy as np
import pandas as pd
from scipy import signal

import lisanoise_psd as lp
from lisanoise_psd.instrument.analytic import mixing
from lisanoise_psd.instrument.noise_model import link_spectra
from lisanoise_psd.tdi.conventions import XYZ_TO_AET

WRONG = 0.5  # whitened error at any kept frequency
MIN_KEPT = 0.75  # of the passband, on a logarithmic axis
MISSIONS = {
    "LISA": {"arms": 8.339},
    "Taiji": {"arms": 10.007, "test_mass": 3e-15, "oms": 8e-12},
    "TianQin": {
        "arms": 0.578,
        "test_mass": 1e-15,
        "oms": 1e-12,
        "test_mass_knee": 1e-4,
        "oms_knee": 0.0,
    },
}
NUMBER = r"(\d[\d.]*(?:e-\d+)?)"
Root = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Record:
    """Samples of X, Y and Z, and what is true of them."""

    samples: np.ndarray
    dt: float  # s
    root: Root  # R(f), shaped (nf, 3, k), where S = R Rᴴ in XYZ
    gain: Root = np.ones_like  # in power, of all filters together
    rounding: float = 0.0  # the white PSD that single precision adds
    steps: tuple[str, ...] = ()
    causes: tuple[str, ...] = ()  # a word of which a warning must use, if the fit is wrong

    def after(self, step: str, cause: str, samples: np.ndarray, **changes: object) -> "Record":
        steps, causes = (*self.steps, step), (*self.causes, cause)
        return replace(self, samples=samples, steps=steps, causes=causes, **changes)

    def filtered(self, step: str, samples: np.ndarray, amplitude: Root) -> "Record":
        return self.after(
            step,
            "filter",
            samples,
            root=lambda f: amplitude(f)[:, None, None] * self.root(f),
            gain=lambda f: amplitude(f) ** 2 * self.gain(f),
        )


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def noise(model: lp.NoiseModel, days: float, seed: int) -> Record:
    """Cut from a longer draw, since real data is not periodic."""

    def root(f: np.ndarray) -> np.ndarray:
        return mixing(f, model.arms, model.generation) * np.sqrt(link_spectra(model, f))[:, None]

    samples = lp.synthesise(model, 1.05 * days, seed=seed).read(0, round(days * 86_400 * model.fs))
    return Record(samples, 1 / model.fs, root)


def iir(record: Record, step: str, sos: np.ndarray, both_ways: bool) -> Record:
    apply = signal.sosfiltfilt if both_ways else signal.sosfilt
    return record.filtered(
        step + " both ways" * both_ways,
        # In double precision a high-pass filter's round-off would outweigh TianQin's T.
        apply(sos, record.samples.astype(np.longdouble), axis=0).astype(float),
        lambda f: np.abs(signal.freqz_sos(sos, f, fs=1 / record.dt)[1]) ** (1 + both_ways),
    )


def fir(record: Record, step: str, taps: np.ndarray, mode: str = "same") -> Record:
    return record.filtered(
        f"{step}, {len(taps)} taps",
        signal.fftconvolve(record.samples, taps[:, None], mode, axes=0),
        lambda f: np.abs(signal.freqz(taps, worN=f, fs=1 / record.dt)[1]),
    )


def brick_wall(record: Record, low: float, high: float) -> Record:
    def passed(f: np.ndarray) -> np.ndarray:
        return 1.0 * ((low <= f) & (f <= high))

    size = len(record.samples)
    dft = np.fft.rfft(record.samples, axis=0) * passed(np.fft.rfftfreq(size, record.dt))[:, None]
    step = f"brick wall {low:.2g}-{high:.2g} Hz"
    return record.filtered(step, np.fft.irfft(dft, size, axis=0), passed)


def high_pass(record: Record, rng: np.random.Generator) -> Record:
    corner, kind, fs = log_uniform(rng, 5e-6, 5e-4), rng.random(), 1 / record.dt
    if kind < 0.25:
        return brick_wall(record, corner, np.inf)
    if kind < 0.35:
        size = 2 * int(min(3 * fs / corner, len(record.samples) / 20)) + 1
        taps = signal.firwin(size, corner, window=("kaiser", 10), pass_zero=False, fs=fs)
        return fir(record, f"FIR high-pass {corner:.2g} Hz", taps, rng.choice(["same", "valid"]))
    order = int(rng.choice([2, 4]))
    sos = signal.butter(order, corner, "high", fs=fs, output="sos")
    return iir(record, f"Butterworth {order} high-pass {corner:.2g} Hz", sos, rng.random() < 0.7)


def low_pass(record: Record, rng: np.random.Generator) -> Record:
    fs = 1 / record.dt
    corner, kind = log_uniform(rng, 0.015, min(0.12, 0.45 * fs)), rng.random()
    step = f"low-pass {corner:.2g} Hz"
    if kind < 0.2:
        return brick_wall(record, 0.0, corner)
    if kind < 0.55:
        window = ["hamming", ("kaiser", 8), ("kaiser", 14)][rng.integers(3)]
        taps = signal.firwin(2 * int(log_uniform(rng, 30, 600)) + 1, corner, window=window, fs=fs)
        return fir(record, f"FIR {window} {step}", taps, rng.choice(["same", "valid"]))
    order, family = int(rng.choice([2, 4, 8])), rng.choice(["butter", "butter", "cheby1", "ellip"])
    sos = signal.iirfilter(order, corner, 0.1, 80, "low", ftype=family, output="sos", fs=fs)
    return iir(record, f"{family} {order} {step}", sos, rng.random() < 0.6)


def decimate(record: Record, factor: int, rng: np.random.Generator) -> Record:
    """With the filters of SciPy's `decimate` and `resample_poly`, a good one, or a brick wall."""
    kind = rng.integers(5)
    if kind == 0:
        record = iir(record, "decimate", signal.cheby1(8, 0.05, 0.8 / factor, output="sos"), True)
    elif kind == 1:
        record = brick_wall(record, 0.0, 0.5 / (factor * record.dt))
    else:
        size, edge, window = [
            (20, 1.0, "hamming"),
            (20, 1.0, ("kaiser", 5)),
            (160, 0.9, ("kaiser", 24)),
        ][kind - 2]
        taps = signal.firwin(size * factor + 1, edge / factor, window=window)
        record = fir(record, f"anti-alias {window}", taps)
    rate, before = 1 / (factor * record.dt), record

    def root(f: np.ndarray) -> np.ndarray:
        images = (f + rate * np.arange(factor)[:, None]).ravel()
        negative = images > factor * rate / 2
        parts = before.root(np.where(negative, factor * rate - images, images))
        parts[negative] = parts[negative].conj()
        return np.concatenate(np.split(parts, factor), axis=2)

    step = f"to {1 / rate:g} s"
    return record.after(step, "alias", record.samples[::factor], dt=1 / rate, root=root)


def wander(record: Record, rng: np.random.Generator) -> Record:
    """An offset and a drift, and perhaps a daily or slower swing, all far below the band."""
    time = np.arange(len(record.samples))[:, None] * record.dt
    size = log_uniform(rng, 0.01, 100)
    added = np.polynomial.polynomial.polyval(time[:, 0] / time[-1], rng.normal(size=(3, 3))).T
    step = f"drift of {size:.2g} rms"
    if rng.random() < 0.6:
        frequency = log_uniform(rng, 2e-6, 4e-5)
        added += np.sin(2 * np.pi * frequency * time + rng.uniform(0, 7, 3))
        step += f" and a swing at {frequency:.2g} Hz"
    return record.after(step, "leak", record.samples + size * record.samples.std() * added)


def gains(record: Record, rng: np.random.Generator) -> Record:
    mismatch = rng.choice([0, 0, 1e-3, 1e-2])
    gain = log_uniform(rng, 1e-3, 1e3) * (1 + mismatch * rng.normal(size=3))
    return record.after(
        f"gain {gain.mean():.2g} ± {mismatch:.1%}",
        "gain",
        record.samples * gain,
        root=lambda f: gain[:, None] * record.root(f),
    )


def taper(record: Record, rng: np.random.Generator) -> Record:
    window = [("tukey", round(log_uniform(rng, 0.01, 0.6), 3)), "hann"][int(rng.random() < 0.2)]
    weights = signal.get_window(window, len(record.samples), fftbins=False)
    return record.after(f"{window} window", "window|taper", record.samples * weights[:, None])


def single_precision(record: Record, rng: np.random.Generator) -> Record:
    rounded = record.samples.astype(np.float32)
    middle = slice(2 * len(rounded) // 5, 3 * len(rounded) // 5)
    level = 2 * record.dt * np.var(rounded[middle] - record.samples[middle])
    return record.after("float32", "round", rounded, rounding=level)


def draw(seed: int) -> tuple[Record, dict[str, float]]:
    """A processed record, and what its user says of it."""
    rng = np.random.default_rng([11, seed])
    mission = rng.choice(list(MISSIONS), p=[0.6, 0.2, 0.2])
    generation, days = rng.choice([1.5, 2]), rng.choice([7, 7, 14])
    dt, factor = [(2.0, 1), (2.5, 1), (1.25, 2), (2.5, 2), (2.5, 4), (2.5, 6)][rng.integers(6)]
    model = lp.NoiseModel(**MISSIONS[mission], generation=generation, filters="continuous")
    levels = rng.uniform(0.7, 1.4, (2, 6)) * [model.test_mass, model.oms]
    model = replace(model, test_mass=levels[0], oms=levels[1], fs=1 / dt)
    record = noise(model, days, seed)
    record = replace(record, steps=(f"{days} d of {mission} TDI {generation:g} at {dt:g} s",))
    for step, chance in ((wander, 0.3), (high_pass, 0.45), (low_pass, 0.4)):
        record = step(record, rng) if rng.random() < chance else record
    record = decimate(record, factor, rng) if factor > 1 else record
    for step, chance in ((gains, 0.25), (taper, 0.25), (single_precision, 0.2)):
        record = step(record, rng) if rng.random() < chance else record
    labels = {"arms": model.arms[0], "generation": generation}
    return record, {name: float(value) for name, value in labels.items() if rng.random() < 0.5}


def errors(estimate: np.ndarray, root: np.ndarray) -> np.ndarray:
    """`‖S^-½ Ŝ S^-½ − I‖_F / √3` at each frequency. S is never formed, as T is so quiet."""
    left, values, _ = np.linalg.svd(XYZ_TO_AET @ root, full_matrices=False)
    whitening = (left / np.maximum(values, 1e-100)[:, None]).conj().swapaxes(1, 2)
    with np.errstate(over="ignore", invalid="ignore"):
        deviation = whitening @ estimate @ whitening.conj().swapaxes(1, 2) - np.eye(3)
        return np.nan_to_num(np.linalg.norm(deviation, axis=(1, 2)), nan=np.inf) / np.sqrt(3)


def is_named(record: Record, frequency: float, warnings: str) -> bool:
    """Whether a warning names a step of the chain, and gives about that frequency."""
    for warning in warnings.split(" | "):
        if not re.search("|".join(record.causes) or "$^", warning, re.IGNORECASE):
            continue
        warning = warning.split(". ")[0]
        ranges = [(0, high) for high in re.findall(rf"below {NUMBER} Hz", warning)]
        ranges += re.findall(rf"from {NUMBER} to {NUMBER}", warning)
        ranges += [(edge, edge) for p in re.findall(f"{NUMBER} to {NUMBER}", warning) for edge in p]
        if any(float(low) / 1.25 <= frequency <= 1.25 * float(high) for low, high in ranges):
            return True
    return False


def score(record: Record, fit: lp.Fit, warnings: str) -> dict[str, object]:
    """The outcome is "right", "narrow", "warned" or "silent"."""
    top = min(0.1, 0.4 / record.dt)
    logarithmic = np.geomspace(1e-4, top, 400)

    def kept(f: np.ndarray) -> np.ndarray:
        holes = [(0, fit.frequency_range[0] * (1 - 1e-9)), *fit.excised]
        inside = [(low <= f) & (f <= high) for low, high in holes]
        return ~np.any(inside, axis=0) & (f <= fit.frequency_range[1])

    f = np.union1d(logarithmic, np.linspace(1e-4, top, 1000))
    f = f[kept(f)]
    estimate, root = fit.spectrum(f, basis="AET"), record.root(f)
    error = errors(estimate, root)
    if record.rounding and "round" in warnings:  # it is in the data, and the user was told so
        floor = np.broadcast_to(np.sqrt(record.rounding) * np.eye(3), (len(f), 3, 3))
        error = errors(estimate, np.concatenate([root, floor], axis=2))
    share = kept(logarithmic)[record.gain(logarithmic) > 0.5].mean()
    if error.max() <= WRONG:
        outcome = "right" if share >= MIN_KEPT else "narrow"
    else:
        outcome = "warned" if is_named(record, f[error.argmax()], warnings) else "silent"
    return {
        "outcome": outcome,
        "worst": error.max(),
        "at": f[error.argmax()],
        "median": np.median(error),
        "kept": share,
    }


def run(seed: int) -> dict[str, object]:
    """Draw a chain, fit it and score it."""
    record, labels = draw(seed)
    logger, handler = logging.getLogger("lisanoise_psd"), BufferingHandler(10_000)
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        fit = lp.fit(lp.TDI(record.samples, record.dt, **labels), "H2", engine="laplace")
        warnings = " | ".join(message.getMessage() for message in handler.buffer)
        row = score(record, fit, warnings)
    except lp.InputError as error:
        row, warnings = {"outcome": "refused"}, str(error)
    finally:
        logger.removeHandler(handler)
    chain = "; ".join([*record.steps, f"told {' and '.join(labels) or 'nothing'}"])
    return {"seed": seed, **row, "chain": chain, "said": warnings}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first chain's seed")
    parser.add_argument("--out", help="a CSV file for each chain's result")
    options = parser.parse_args()
    rows = []
    for seed in range(options.first, options.first + options.chains):
        rows.append(run(seed))
        if rows[-1]["outcome"] != "right":
            print(*(f"{k}: {v:.3g}" if isinstance(v, float) else v for k, v in rows[-1].items()))
    table = pd.DataFrame(rows)
    if options.out:
        table.to_csv(options.out, index=False)
    right = table[table.outcome == "right"]
    print(table.outcome.value_counts().to_string())
    print("Of those that are right:", right[["median", "worst", "kept"]].describe(), sep="\n")
    return 0 if len(right) >= 0.95 * len(table) and "silent" not in set(table.outcome) else 1


if __name__ == "__main__":
    sys.exit(main())
