"""The law of ensembles, on records drawn in NumPy from laws that are known."""

import numpy as np
import pytest
from scipy import stats
from support import assert_near

from regenjax.estimators.ensembles import EnsembleLaw, Ensembles


def law_of(times, horizon, discrete=False):
    """Each row of plain runs stands for an ensemble."""
    weights = (times <= horizon) / times.shape[1]
    zeros = np.zeros(len(times))
    found = Ensembles(
        weights, np.minimum(times, horizon), np.mean(times > horizon, 1), zeros, zeros, zeros > 0
    )
    return EnsembleLaw(found, horizon, discrete, continued=True)


SHIFTED, GEOMETRIC = stats.expon(1.0, 100.0), stats.geom(0.01)


def questions(truth):
    yield "mean", 0.0, truth.mean()
    for t in (20, 300):
        yield from [("cdf", t, truth.cdf(t)), ("sf", t, truth.sf(t))]
    for q in (0.2, 0.9):
        yield from [("quantile", q, truth.ppf(q)), ("cte", q, truth.ppf(q) + 100)]


@pytest.mark.parametrize("truth", [SHIFTED, GEOMETRIC], ids=["continuous", "discrete"])
def test_every_quantity_before_and_beyond_the_horizon(truth):
    law = law_of(truth.rvs((200, 2000), random_state=0), 64, truth is GEOMETRIC)
    assert law.has_flat_hazard()
    for quantity, at, value in questions(truth):
        assert_near(law.estimate(at, 1.0, quantity), value, 0.03)


def test_intervals_cover():
    rng, asked = np.random.default_rng(0), list(questions(SHIFTED))
    covered = np.zeros(len(asked))
    for _ in range(count := 300):
        law = law_of(SHIFTED.rvs((100, 30), random_state=rng), 64)
        found = [(law.estimate(at, 1.96, name), value) for name, at, value in asked]
        covered += [x.low <= value <= x.high for x, value in found]
    assert np.all(np.abs(covered / count - 0.95) < 4.5 * np.sqrt(0.95 * 0.05 / count))


@pytest.mark.parametrize("shape", [0.8, 1.2])
def test_a_hazard_that_drifts_is_not_flat(shape):
    times = stats.weibull_min(shape, scale=200).rvs((200, 2000), random_state=0)
    assert not law_of(times, 64).has_flat_hazard()


def test_a_few_survivors_that_never_hit_are_not_negligible():
    times = np.ones((100, 1000))
    assert law_of(times, 64).tail_share == 0
    times[0, 0] = 1e15
    assert law_of(times, 64).tail_share == 1


def test_a_time_before_every_hit_has_an_interval_and_no_false_certainty():
    times = stats.gamma(6).rvs((50, 50), random_state=0)
    found = law_of(times, 20).estimate(times.min() / 2, 1.96, "cdf")
    assert found.value == found.low == 0
    assert stats.gamma(6).cdf(times.min() / 2) < found.high < 0.02
