"""The engines by name. JAX is imported on use, so that the Laplace engine never loads it."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from lisanoise_psd._progress import report_progress
from lisanoise_psd.inference.diagnostics import Diagnostics, diagnose_variational
from lisanoise_psd.inference.forking import check_jax_is_usable
from lisanoise_psd.inference.interface import Density, Engine, Factor, Point, Sampled, Target
from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.inference.settings import Sampler

if TYPE_CHECKING:
    from lisanoise_psd.inference.svi import Guide
_CAUCHY_SHARE = 1e-3  # of the proposals; the rest come from the unit normal


class _Laplace:
    """Draws with no sampler, from each factor's Gaussian approximation."""

    remedy, caution = 'Use engine="nuts", or narrow the band', ""

    def most_draws(self, sampler: Sampler) -> int:
        return sampler.chains * sampler.schedule[0]

    def sample(
        self,
        factors: Sequence[Factor],
        sampler: Sampler,
        streams: Sequence[np.random.Generator],
        task: str,
    ) -> Sampled:
        return self._drawn(factors, (sampler.chains, sampler.schedule[0]), streams)

    def step(
        self,
        factors: Sequence[Factor],
        before: Sequence[Draws],
        sampler: Sampler,
        rng: np.random.Generator,
    ) -> Sampled:
        return self._drawn(factors, (1, 1), [rng] * len(factors))

    def _drawn(
        self,
        factors: Sequence[Factor],
        shape: tuple[int, int],
        streams: Sequence[np.random.Generator],
    ) -> Sampled:
        draws = [f.laplace_draws(shape, rng) for f, rng in zip(factors, streams, strict=True)]
        return draws, Diagnostics(method="laplace", saturated=sum(not f.centred for f in factors))


class _Nuts:
    """Chains that run until they have mixed."""

    remedy, caution = "Raise draws and warmup, or target_accept for divergences", ""

    def most_draws(self, sampler: Sampler) -> int:
        return sampler.chains * sampler.schedule[-1]

    def sample(
        self,
        factors: Sequence[Factor],
        sampler: Sampler,
        streams: Sequence[np.random.Generator],
        task: str,
    ) -> Sampled:
        check_jax_is_usable()
        from lisanoise_psd.inference.run_chains import compile_chains, mixed_chains

        targets, shape = [factor.target() for factor in factors], (sampler.chains,)
        if sampler.variational:
            with ThreadPoolExecutor(1) as spare:  # compiling takes only one core
                spare.submit(compile_chains, targets, sampler)
                guides = _guides(targets, sampler, streams, task)
            starts = [guide.draw(rng, shape) for guide, rng in zip(guides, streams, strict=True)]
        else:
            pairs = zip(targets, streams, strict=True)
            starts = [rng.standard_normal((*shape, target.dimension)) for target, rng in pairs]
        return mixed_chains(targets, starts, sampler, streams, task)

    def step(
        self,
        factors: Sequence[Factor],
        before: Sequence[Draws],
        sampler: Sampler,
        rng: np.random.Generator,
    ) -> Sampled:
        check_jax_is_usable()
        from lisanoise_psd.inference.split_nuts import one_draw

        draws = []
        for factor, earlier in zip(factors, before, strict=True):
            target = factor.target()
            point = jump(target.potential, factor.last_point(earlier), rng)
            draws.append(one_draw(target, point, earlier.stats.get("step_size"), sampler, rng))
        divergences = int(sum(each.stats["diverging"].sum() for each in draws))
        return draws, Diagnostics(method="step", divergences=divergences, transitions=len(draws))


class _Svi(_Nuts):
    """Draws from a variational guide. A guide cannot follow changing data, so steps are NUTS's."""

    remedy = "Raise svi_steps"
    caution = "is approximate, as SVI made it. Use NUTS for final bands."

    def most_draws(self, sampler: Sampler) -> int:
        return sampler.chains * sampler.schedule[0]

    def sample(
        self,
        factors: Sequence[Factor],
        sampler: Sampler,
        streams: Sequence[np.random.Generator],
        task: str,
    ) -> Sampled:
        check_jax_is_usable()
        targets, shape = (
            [factor.target() for factor in factors],
            (sampler.chains, sampler.schedule[0]),
        )
        guides = _guides(targets, sampler, streams, task)
        each = zip(targets, guides, streams, strict=True)
        draws = [target.draws(guide.draw(rng, shape), {}) for target, guide, rng in each]
        report_progress(task, 1, 1)
        return draws, diagnose_variational([guide.loss for guide in guides])


ENGINES: dict[str, Engine] = {"nuts": _Nuts(), "svi": _Svi(), "laplace": _Laplace()}


def sample(
    density: Density, sampler: Sampler, seed: int, task: str = "Sampling", part: int = 0
) -> tuple[Posterior, Diagnostics]:
    """By the sampler's engine. Each `part` of the data gets other random numbers from one seed."""
    factors = density.factors
    # Each factor has its own stream, so the result does not depend on which thread runs when.
    streams = [np.random.default_rng([seed, index, part]) for index in range(len(factors))]
    draws, diagnostics = ENGINES[sampler.engine].sample(factors, sampler, streams, task)
    return density.posterior(draws), diagnostics


def _guides(
    targets: Sequence[Target], sampler: Sampler, streams: Sequence[np.random.Generator], task: str
) -> list["Guide"]:
    from lisanoise_psd.inference.svi import fit_guides

    assert sampler.variational is not None
    report_progress(task, 0, 1)
    return fit_guides(targets, sampler.variational, streams)


def jump(potential: Callable[[Point], float], point: Point, rng: np.random.Generator) -> Point:
    """An independence Metropolis move, proposed from a mixture of the unit normal and a Cauchy.

    The Cauchy's tails are heavier than the posterior's, so a distant state is always left.
    """
    proposal = rng.standard_normal(len(point))
    if rng.random() < _CAUCHY_SHARE:
        proposal /= abs(rng.standard_normal())
    with np.errstate(all="ignore"):
        energies = np.array([potential(x) + _log_proposal(x) for x in (point, proposal)])
        old, new = np.where(np.isfinite(energies), energies, np.inf)
        return proposal if rng.exponential() > new - old else point


def _log_proposal(point: Point) -> float:
    square, half = point @ point, len(point) / 2
    normal = -square / 2 - half * np.log(2 * np.pi)
    cauchy = special.gammaln(half + 0.5) - (half + 0.5) * np.log(np.pi * (1 + square))
    return float(np.logaddexp(np.log1p(-_CAUCHY_SHARE) + normal, np.log(_CAUCHY_SHARE) + cauchy))
