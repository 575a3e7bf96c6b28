"""The one loop of Fisher scoring, and the closed forms beside it."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import integrate, stats

from lisanoise_psd.inference import gaussians
from lisanoise_psd.inference.laplace import Estimate, Step, find_mode, learn, prior_step


@dataclass(frozen=True)
class LogPower(Estimate):
    """Of `count` periodograms whose mean is `power`."""

    value: float
    power: float
    count: float = 100.0

    @property
    def log_density(self):
        with np.errstate(over="ignore"):
            return -self.count * (self.value + self.power * np.exp(-self.value))

    @property
    def step(self):
        move = self.power * np.exp(-self.value) - 1
        return Step(np.array(move), self.count * move**2)

    def moved(self, move):
        return replace(self, value=self.value + move)


@pytest.mark.parametrize("power", [1e-9, 0.5, 30.0, 1e12])
def test_the_mode_is_found_from_any_distance(power):
    found, converged = find_mode(LogPower(0.0, power))
    assert converged
    assert found.value == pytest.approx(np.log(power), abs=0.1 / 7 * 1.05)


def test_a_search_that_runs_out_of_steps_says_so():
    assert not find_mode(LogPower(0.0, 1e-9), steps=3)[1]


def test_a_search_that_no_step_helps_stays_where_it_is():
    class Backwards(LogPower):
        def moved(self, move):
            return super().moved(-move)

    assert find_mode(Backwards(0.0, 2.0)) == (Backwards(0.0, 2.0), False)


class LogVariance(LogPower):
    """Of weights that are measured exactly, so that its evidence has the same form."""

    @property
    def step(self):
        return prior_step(*super().step, super().step.move)


def test_a_prior_is_learned_in_short_steps_and_only_one_of_them_far_from_the_mode():
    start = LogVariance(0.0, 1e6)
    assert learn(start).value == pytest.approx(np.log(1e6), abs=0.04)
    assert learn(start, near=False).value == pytest.approx(2.5)


def test_both_bayes_factors_are_the_integral_over_the_prior():
    deviation, slope, precision = 0.4, 7.0, 20.0

    def integrand(w):
        return np.exp(slope * w - precision * w**2 / 2) * stats.norm.pdf(w, 0, deviation)

    expected = np.log(integrate.quad(integrand, -5, 5)[0])
    arrays = np.array([[deviation], [slope], [precision]])
    assert gaussians.predicted_log_bayes_factor(*arrays) == pytest.approx(expected)
    variance = np.array([[1 / (1 + deviation**2 * precision)]])
    mean = variance[0] * deviation * slope
    assert gaussians.log_bayes_factor(mean, variance) == pytest.approx(expected)
