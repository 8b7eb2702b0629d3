"""Statistical assertions, and small models that several test files use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import LISTED

import regenjax as rj

SIGMAS = 4.5
"""A right answer is further out than this once in 150,000 times."""
PRECISION = 0.02
"""The relative standard error that a test allows unless it says otherwise. It admits 9% of error."""
LISTED_FOR_ESTIMATES = [
    pytest.param(name, marks=pytest.mark.slow) if name == "mm1_0.9_500" else name for name in LISTED
]
"""The listed reference cases as parameters, with the one that is slow to simulate marked so."""


def assert_near(estimate, truth, precision=PRECISION):
    """The estimate is within its stated error, and that error is under `precision` of the truth.

    So the estimate is within `SIGMAS * precision` of the truth, in relative terms. For an array of
    estimates, `precision` may give a bound for each.
    """
    truth = np.asarray(truth, float)
    z = (np.asarray(estimate.value) - truth) / np.asarray(estimate.stderr)
    assert np.all(np.abs(z) < SIGMAS), f"{estimate} is {z} standard errors from {truth}"
    assert np.all(estimate.low <= estimate.value)
    assert np.all(estimate.value <= estimate.high)
    allowed = np.asarray(precision) * np.abs(truth)
    assert np.all(np.asarray(estimate.stderr) < allowed), f"{estimate} is not within {precision}"


def z_of_mean(values, truth):
    scaled = np.asarray(values, float) / truth
    return (scaled.mean() - 1) / (scaled.std(ddof=1) / np.sqrt(scaled.size) + 1e-10)


def assert_mean(values, truth):
    assert abs(z_of_mean(values, truth)) < SIGMAS, f"{np.mean(values)} is not {truth}"


def assert_close(values, truth, rtol):
    np.testing.assert_allclose(values, truth, rtol=rtol, atol=0)


def pairs(table):
    """A reference table's arguments and values."""
    return np.array(list(table), float), np.array(list(table.values()), float)


class Walk(rj.JumpModel):
    """A user's model of a queue, with no optional method. `floor` below 0 lets it wander off."""

    up: float
    down: float = 1.0
    level: int = rj.static(default=10)
    floor: int = rj.static(default=0)

    def initial_state(self):
        return 0

    def transitions(self, n):
        return jnp.array([n + 1, n - 1]), jnp.array([self.up, self.down * (n > self.floor)])

    def is_target(self, n):
        return n >= self.level


class Bare(rj.JumpModel):
    """A built-in model as a user would write it: no guess, and no list of states."""

    model: object

    def initial_state(self):
        return self.model.initial_state()

    def transitions(self, state):
        return self.model.transitions(state)

    def is_target(self, state):
        return self.model.is_target(state)

    def all_states(self, limit):
        return None


def lazy_chain():
    """A discrete-time chain with self-loops at the start and elsewhere; and its matrix."""
    matrix = np.array(
        [[0.6, 0.4, 0, 0], [0.3, 0.65, 0.05, 0], [0.1, 0.3, 0.59, 0.01], [0, 0, 0, 1]]
    )
    return rj.models.Chain.from_probabilities(matrix, target=[3]), matrix


class Shocks(rj.RegenerativeModel):
    """One normal shock a day, until one exceeds the strength."""

    strength: float = 3.0

    def initial_state(self):
        return ()

    def untwisted(self):
        return 0.0

    def draw(self, state, key, sampler):
        return jax.random.normal(key) + sampler.parameters

    def step(self, state, shock, sampler):
        shift = sampler.parameters
        return rj.Step(state, 1.0, shift**2 / 2 - shift * shock, shock > self.strength, True)
