"""From a fit's whitened posteriors to spectral matrices in the basis and units asked for."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from lisanoise_psd._amounts import MAX_NUMBERS, SINGLE_ROUNDING
from lisanoise_psd._errors import InputError, check_choice, check_integer, check_number
from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.inference.posterior import SUMMARY_DRAWS, Posterior, quantiles
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.results.arm_errors import with_errors
from lisanoise_psd.results.simultaneous import CoherenceBand, MatrixBand, draws_needed
from lisanoise_psd.results.state import FitState, segment_weights
from lisanoise_psd.series.matrices import complex_coherence, diagonal, outer
from lisanoise_psd.tdi import conventions
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.wishart.line_profiles import add_lines

Matrices = Inexact[np.ndarray, "... _ _"]
# Takes a flattened W to the mean of L W Lᴴ: shaped (nf, q², p²), or a weight for a plain series.
Operator = Inexact[Any, "..."]
_ByPart = Callable[[slice], Matrices]  # a segment's whitened matrices, at part of some frequencies

EDGE_TOLERANCE = 1e-9  # relative: rounding must not push a grid's end out of the band
_CHUNK = 2**12  # frequencies


@dataclass(frozen=True)
class Evaluator:
    """One basis, one unit and one time or, if `t` is None, the average over the data."""

    state: FitState
    basis: str | None = None
    units: str | None = None
    t: float | None = None

    def __post_init__(self) -> None:
        seen = self.state.observation
        if self.t is not None:
            name, end = "t, which must lie within the data,", seen.time(seen.n_samples)
            object.__setattr__(self, "t", check_number(name, self.t, seen.t0, end, unit="s"))
        self.channels  # noqa: B018 (refuses a basis or units that cannot be had)

    @cached_property
    def channels(self) -> Channels:
        """Those of the results."""
        return self.state.channels.asked(self.basis, self.units)

    def spectrum(self, f: Any) -> Complex[np.ndarray, "*f p p"]:
        """The point estimate."""
        median = self.state.recipe.estimate == "median" and not self.state.component

        def fitted(posterior: Posterior, frequency: Float[np.ndarray, " nf"]) -> _ByPart:
            shown = self._shown(posterior)
            smooth = outer(shown.median_root(frequency)) if median else shown.central(frequency)
            matrices = add_lines(smooth, self.state.lines, frequency)
            return lambda part: matrices[None, part]

        return self._evaluate(f, fitted, 1, lambda matrices: matrices)[0]

    def inverse(self, f: Any) -> tuple[Complex[np.ndarray, "*f p p"], Float[Any, "*f"]]:
        """The inverse of `spectrum`, and the log of its determinant."""
        apart = self.channels.orthogonal
        root = np.linalg.cholesky(replace(self, basis=apart.basis).spectrum(f))
        inverse_root = apart.mixing(self.channels) @ np.linalg.inv(root).conj().swapaxes(-1, -2)
        return outer(inverse_root), 2 * np.log(diagonal(root)).sum(-1)

    def draws(self, f: Any, n: int) -> Complex[np.ndarray, "n *f p p"]:
        """`n` draws, evenly spaced through the chains."""
        n = check_integer("The number of draws", n, 1, self.state.n_draws)
        if n * np.size(f) * self.channels.size**2 > MAX_NUMBERS:
            raise InputError(
                f"{n:,} draws at {np.size(f):,} frequencies would take over 8 GB. Ask for fewer."
            )
        return self.over_draws(f, n, lambda draws: draws)

    def band(
        self, f: Any, level: float, simultaneous: bool = False
    ) -> tuple[Inexact[np.ndarray, "*f p p"], Inexact[np.ndarray, "*f p p"]]:
        """The credible band of the matrix: pointwise, or for each curve over all of `f`."""
        whole_curves = partial(MatrixBand, positive=self.state.component in (None, "instrument"))
        return self._band(f, level, simultaneous, lambda draws: draws, whole_curves)

    def coherence(self, f: Any) -> Float[np.ndarray, "*f p p"]:
        """The magnitude of the estimate's coherence."""
        return np.minimum(np.abs(complex_coherence(self.spectrum(f))), 1.0)

    def coherence_band(
        self, f: Any, level: float, simultaneous: bool = False
    ) -> tuple[Float[np.ndarray, "*f p p"], Float[np.ndarray, "*f p p"]]:
        """The credible band of `coherence`."""
        return self._band(
            f, level, simultaneous, lambda draws: np.abs(complex_coherence(draws)), CoherenceBand
        )

    def over_draws(self, f: Any, n: int, summarise: Callable[[Matrices], Matrices]) -> Matrices:
        """Apply `summarise` to `n` draws, a few frequencies at a time to bound the memory."""
        n = min(n, self.state.n_draws)
        return self._drawn(f, lambda posterior: posterior.spaced(n), n, summarise)

    def draw(self, f: Any, index: int) -> Complex[np.ndarray, "*f p p"]:
        """One draw, by its place in the chains. The lines are at their estimates."""
        return self._drawn(f, lambda _: np.array([index]), 1, lambda draws: draws)[0]

    def coloured(
        self, frequency: Float[np.ndarray, " nf"], whitened: Inexact[np.ndarray, "nf p p"]
    ) -> Complex[np.ndarray, "nf q q"]:
        """Any matrices of the fitted channels, in those asked for."""
        operators = [operator for _, operator in self._terms(frequency)]
        return _applied(np.sum(operators, axis=0), whitened[None])[0]

    def _drawn(
        self,
        f: Any,
        choose: Callable[[Posterior], Int[np.ndarray, " n"]],
        n: int,
        summarise: Callable[[Matrices], Matrices],
    ) -> Matrices:
        def fitted(posterior: Posterior, frequency: Float[np.ndarray, " nf"]) -> _ByPart:
            chosen, errors = choose(posterior), self.state.arm_errors
            modes = errors.modes(posterior, frequency, self.t) if errors else None
            shown = self._shown(posterior)

            def of_part(part: slice) -> Matrices:
                smooth = shown.spectra(frequency[part], chosen)
                if modes is not None:
                    smooth = with_errors(smooth, modes[:, part], chosen)
                return add_lines(
                    smooth, self.state.lines, frequency[part], chosen if n > 1 else None
                )

            return of_part

        return self._evaluate(f, fitted, n, summarise)

    def _shown(self, posterior: Posterior) -> Posterior:
        return posterior.of(self.state.component) if self.state.component else posterior

    def _band(
        self,
        f: Any,
        level: float,
        simultaneous: bool,
        quantity: Callable[[Matrices], Matrices],
        whole_curves: Callable[[float], MatrixBand | CoherenceBand],
    ) -> tuple[Matrices, Matrices]:
        level = check_number("level", level, 0, 1, exclusive=True)
        check_choice("simultaneous", simultaneous, (True, False))
        if simultaneous:
            band, needed = whole_curves(level), draws_needed(level)
            if self.state.n_draws < needed:
                raise InputError(
                    f"A simultaneous band of level {level:g} needs {needed:,} draws, and this fit "
                    f"has {self.state.n_draws:,}. Lower the level, or fit with more draws."
                )
            return band.edges(self.over_draws(f, max(SUMMARY_DRAWS, needed), band.summarise))
        tails = [(1 - level) / 2, 1 - (1 - level) / 2]
        lower, upper = self.over_draws(
            f, SUMMARY_DRAWS, lambda draws: quantiles(quantity(draws), tails)
        )
        return lower, upper

    def _evaluate(
        self,
        f: Any,
        fitted: Callable[[Posterior, Float[np.ndarray, " nf"]], _ByPart],
        n: int,
        summarise: Callable[[Matrices], Matrices],
    ) -> Matrices:
        flat = checked_frequencies(f, self.state.frequency_range)
        results: list[Matrices] = []

        def chunk(frequency: Float[np.ndarray, " nf"]) -> Iterator[Matrices]:
            terms = [(fitted(p, frequency), operator) for p, operator in self._terms(frequency)]
            for part in self.state.posterior.chunks(len(frequency), n):
                first, *rest = (
                    _applied(operator[part] if operator.ndim else operator, matrices(part))
                    for matrices, operator in terms
                )
                yield summarise(sum(rest, first))

        with serial_blas():
            for start in range(0, max(len(flat), 1), _CHUNK):
                results += chunk(flat[start : start + _CHUNK])
        result = np.concatenate(results, 1)
        return np.ascontiguousarray(result.reshape(len(result), *np.shape(f), *result.shape[2:]))

    def _terms(self, frequency: Float[np.ndarray, " nf"]) -> list[tuple[Posterior, Operator]]:
        """Each segment that counts, with its operator or, for a plain series, its weight."""
        state = self.state
        # A posterior that follows the arms gets a term for each of their values.
        operators: dict[tuple[int, Any], Any] = {}
        epochs: dict[tuple[int, Any], list[tuple[float, float]]] = {}
        by_arms: dict[Any, Operator] = {}
        for t, share in state.epochs if self.t is None else [(self.t, 1.0)]:
            arms = state.geometry.at(t) if state.design and state.geometry else None
            if arms not in by_arms:
                by_arms = {arms: self._operator(frequency, arms)}
            for index, weight in enumerate(share * segment_weights(state.segments, t)):
                key = index, arms if state.posterior.follows_time else None
                if weight:
                    operators[key] = operators.get(key, 0) + weight * by_arms[arms]
                    epochs.setdefault(key, []).append((t, float(weight)))
        return [
            (state.segments[key[0]].posterior.during(tuple(epochs[key])), operator)
            for key, operator in operators.items()
        ]

    def _operator(
        self, frequency: Float[np.ndarray, " nf"], arms: tuple[float, ...] | None
    ) -> Operator:
        if not self.channels.is_tdi:
            return np.ones(())
        design = self.state.design.at(arms) if self.state.design and arms else None
        return colouring(design, self.state.channels.mixing(self.channels), frequency)


def colouring(
    design: Design | None, mixing: Float[np.ndarray, "q p"], frequency: Float[np.ndarray, " nf"]
) -> Complex[np.ndarray, "nf q*q p*p"]:
    """Takes a flattened whitened matrix W to `M L W Lᴴ Mᵀ`, for the design's root L."""
    if design:
        root = mixing @ design.root(frequency)
    else:
        root = np.broadcast_to(mixing + 0j, (len(frequency), *mixing.shape))
    shape = len(frequency), *np.square(mixing.shape)
    return np.einsum("fik,fjl->fijkl", root, root.conj()).reshape(shape)


def checked_frequencies(f: Any, band: tuple[float, float]) -> Float[np.ndarray, " nf"]:
    """The user's frequencies as a row, in Hz. Any outside the `band` is refused."""
    frequency, (low, high) = conventions.as_frequencies(f).ravel(), band
    inside = in_band(frequency, band)
    if not inside.all():
        raise InputError(
            f"{frequency[~inside][0]:g} Hz is outside the fitted band, {low:g} to {high:g} Hz. "
            "Ask inside it, or fit again with another f_min or f_max."
        )
    return frequency.clip(low, high)


def in_band(frequency: Float[np.ndarray, " nf"], band: tuple[float, float]) -> np.ndarray:
    """Which frequencies a fit of this band can be asked for."""
    with np.errstate(over="ignore"):
        single = frequency.astype(np.float32) == frequency
    slack = np.where(single, SINGLE_ROUNDING, EDGE_TOLERANCE)
    return (frequency >= band[0] * (1 - slack)) & (frequency <= band[1] * (1 + slack))


def _applied(
    operator: Operator, matrices: Inexact[np.ndarray, "n nf p p"]
) -> Inexact[np.ndarray, "n nf q q"]:
    """The result is made exactly Hermitian."""
    if not operator.ndim:
        return operator * matrices
    (n, n_frequencies, *_), size = matrices.shape, math.isqrt(operator.shape[1])
    columns = np.moveaxis(matrices, 0, -1).reshape(n_frequencies, operator.shape[2], n)
    mixed = (operator @ columns).reshape(n_frequencies, size, size, n)
    for i, j in zip(*np.tril_indices(size), strict=True):
        mixed[:, j, i] = mixed[:, i, j].conj() if i > j else mixed[:, i, i].real
    return np.moveaxis(mixed, -1, 0)
