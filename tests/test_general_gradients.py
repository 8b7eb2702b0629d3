"""Studies, gradients and tuning on general models."""

import jax
import numpy as np
import pytest
import scipy.stats
from support import assert_mean, assert_near

import regenjax as rj
from regenjax.distributions import Deterministic
from regenjax.samplers import Twist

STRENGTH = 3.0
P = scipy.stats.norm.sf(STRENGTH)


class Shocks(rj.RegenerativeModel):
    """One normal shock a day, until one exceeds the strength."""

    strength: float = STRENGTH

    def initial_state(self):
        return ()

    def untwisted(self):
        return 0.0

    def draw(self, state, key, sampler):
        return jax.random.normal(key) + sampler.parameters

    def step(self, state, shock, sampler):
        shift = sampler.parameters
        return rj.Step(state, 1.0, shift**2 / 2 - shift * shock, shock > self.strength, True)


def exact_variance(shift):
    return np.exp(shift**2) * scipy.stats.norm.sf(STRENGTH + shift) / P**2 - 1


def test_the_gradient_is_that_of_the_closed_form(x64):
    def slope(key):
        return jax.grad(rj.relative_variance, 1)(Shocks(), Twist(2.0), key, 20_000).parameters

    slopes = jax.jit(jax.vmap(slope))(jax.random.split(jax.random.key(0), 20))
    assert_mean(slopes, (exact_variance(2.0001) - exact_variance(1.9999)) / 2e-4)
    with pytest.raises(ValueError, match="need a jump model"):
        jax.grad(rj.relative_variance)(Shocks(), Twist(2.0), jax.random.key(0), 100)


def test_tuning_finds_the_best_shift():
    least = exact_variance(np.linspace(2, 4, 201)).min()
    assert exact_variance(rj.tune(Shocks(), Twist(1.0)).sampler.parameters) < 1.02 * least


@pytest.mark.slow
def test_a_study_with_the_users_truth():
    options = {"sampler": Twist(3.0), "truth": {"mean": 1 / P}, "methods": ["renewal"]}
    coverage = rj.study(Shocks(), 1000, 4000, **options).mean.interval("coverage", "renewal")
    assert_near(coverage, 0.95)


@pytest.mark.slow
def test_sensitivities_of_a_repaired_pair_have_their_closed_form():
    """The mean is about 1 / (2 rate ** 2 E[repair]), and T is all but exponential."""
    repair = rj.distributions.Lognormal(0.0, 0.5)
    model = rj.models.HRMS([2], 1, [1e-6], repair_time=repair, spares=0, names=["pump"])
    mean = 0.5e12 / np.exp(0.125)
    found = rj.sensitivity(model, times=[mean], quantiles=[0.5])
    for name, slope in (
        ("failure_rate", -2e6),
        ("repair_time.mu", -1),
        ("repair_time.sigma", -0.5),
    ):
        assert_near(found.mean[name], slope * mean, 0.05)
        assert_near(found.cdf[name], -slope / np.e, 0.05)
        assert_near(found.quantile[name], slope * mean * np.log(2), 0.05)
    ranked = [line.split()[0] for line in repr(found).splitlines()[2:5]]
    assert ranked == ["failure_rate[pump]", "repair_time.mu", "repair_time.sigma"]
    assert np.isnan(found.mean["spare_failure_rate"].value)
    assert ["spare_failure_rate are NaN" in warning for warning in found.warnings] == [True]


def test_the_sensitivity_to_a_threshold():
    found = rj.sensitivity(Shocks(), 200_000, sampler=Twist(3.0))
    assert_near(found.mean["strength"], scipy.stats.norm.pdf(STRENGTH) / P**2, 0.02)


@pytest.mark.slow
def test_sensitivities_near_load_1():
    def mean(rate):  # from the first arrival
        return rj.solve(rj.models.MM1(rate, 1.0, 100)).mean() - 1 / rate

    exponential = rj.distributions.Exponential
    found = rj.sensitivity(rj.models.GG1(exponential(0.95), exponential(1.0), 100), 40_000)
    assert_near(found.mean["interarrival.rate"], (mean(0.95001) - mean(0.94999)) / 2e-5, 0.2)


def test_a_time_that_is_certain():
    result = rj.estimate(rj.models.GG1(Deterministic(1.0), Deterministic(2.0), 4))
    certain = float(result.mean())
    assert abs(result.quantile(0.5).value - certain) < 0.1 * certain
    assert abs(result.cte(0.5).value - certain) < 0.1 * certain
    assert "The law jumps" in result.warnings[0]
