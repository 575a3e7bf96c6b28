"""Chains that cannot move stop early, and their draws can still be scored."""

from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special

from lisanoise_psd.evaluation.leave_one_out import leave_one_out, pareto_limit
from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.inference.run_chains import mixed_chains
from lisanoise_psd.inference.settings import Sampler

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SAMPLER = Sampler(chains=4, warmup=100, draws=None, target_accept=0.8, max_tree_depth=6)


class Normal(NamedTuple):
    """Independent normals, whose density is undefined below a wall."""

    deviation: np.ndarray
    wall: np.ndarray

    @property
    def dimension(self):
        return len(self.deviation)

    def potential(self, point):
        beyond = point.__array_namespace__().log(point[0] - self.wall)
        return ((point / self.deviation) ** 2).sum() / 2 + 0 * beyond

    def draws(self, points, stats):
        return Draws([points], [], stats)


def sampled(deviation, wall, start, sampler=SAMPLER):
    target = Normal(np.array(deviation), np.array(wall))
    (draws,), diagnostics = mixed_chains([target], [start], sampler, [np.random.default_rng(0)], "")
    return draws.weights[0], diagnostics


@pytest.mark.parametrize("draws", [None, 3000])
@pytest.mark.parametrize(("narrow", "wall"), [(1e-6, -99.0), (1.0, 99.0)])
def test_chains_that_crawl_or_never_move_stop_at_the_first_look(narrow, wall, draws):
    start = np.random.default_rng(1).standard_normal((4, 2)) * [1, narrow]
    points, diagnostics = sampled([1.0, narrow], wall, start, replace(SAMPLER, draws=draws))
    assert points.shape == (4, 200, 2)
    assert np.isfinite(points).all()
    assert diagnostics.problems[0] == "the chains can hardly move"


def test_chains_that_start_where_the_density_is_undefined_still_mix():
    points, diagnostics = sampled([1.0, 1.0], -6.0, np.full((4, 2), -8.0))
    assert diagnostics.converged
    assert points.shape[1] == 1000
    assert points.std((0, 1)) == pytest.approx([1, 1], abs=0.06)


def left_out(pointwise):
    posterior = SimpleNamespace(
        spaced=lambda _: np.arange(pointwise.shape[1]), log_densities=lambda *_: [pointwise]
    )
    return leave_one_out(posterior, SimpleNamespace(count=np.ones(len(pointwise))))


def test_a_tail_of_one_repeated_draw_is_unreliable_and_spoils_no_other_bin():
    pointwise = np.random.default_rng(0).standard_normal((2, 400))
    pointwise[0] = np.repeat([0.0, 1.0, 2.0, 3.0], 100)
    found = left_out(pointwise)
    assert found.pareto_k == pytest.approx([np.inf, float(array_stats.psislw(pointwise[1])[1])])
    assert found.density[0] == pytest.approx(np.log(400) - special.logsumexp(-pointwise[0]))


@pytest.mark.parametrize(("n_draws", "limit"), [(1, 0.5), (100, 0.5), (1000, 2 / 3), (10**4, 0.7)])
def test_fewer_draws_lower_the_limit_on_pareto_k(n_draws, limit):
    assert pareto_limit(n_draws) == pytest.approx(limit)
