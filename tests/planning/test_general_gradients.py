"""Studies, gradients and tuning on general models."""

import jax
import numpy as np
import pytest
import scipy.stats
from support import Shocks, assert_mean, assert_near

import regenjax as rj
from regenjax.distributions import Deterministic
from regenjax.samplers import Twist

STRENGTH = 3.0
P = scipy.stats.norm.sf(STRENGTH)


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
    assert_near(coverage, 0.95, 0.01)


def test_a_time_that_is_certain():
    result = rj.estimate(rj.models.GG1(Deterministic(1.0), Deterministic(2.0), 4))
    certain = float(result.mean())
    assert abs(result.quantile(0.5).value - certain) < 0.1 * certain
    assert abs(result.cte(0.5).value - certain) < 0.1 * certain
    assert "The law jumps" in result.warnings[0]
