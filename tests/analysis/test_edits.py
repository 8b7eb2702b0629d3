"""Users' code may read values that change between calls, as it does in a notebook."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import Walk, assert_close, assert_mean, assert_near

import regenjax as rj


def queue_mean(up, down, level):
    return sum(sum((down / up) ** j for j in range(i + 1)) / up for i in range(level))


def test_an_edit_to_a_jump_model_is_noticed(compilations):
    rates = np.array([0.5, 1.0])

    class Queue(rj.JumpModel):
        speed: float = 1.0
        level = 5

        def initial_state(self):
            return 0

        def transitions(self, n):
            return jnp.array([n + 1, n - 1]), rates.copy() * jnp.array([1, n > 0]) * self.speed

        def is_target(self, n):
            return n >= self.level

    assert_close(rj.solve(Queue()).mean(), queue_mean(0.5, 1.0, 5), 1e-12)
    with compilations() as seen:
        rj.solve(Queue())
    assert not seen
    rates[1] = 1 + 1e-9
    assert_close(rj.solve(Queue()).mean(), queue_mean(0.5, 1 + 1e-9, 5), 1e-12)
    Queue.level = 8
    assert_close(rj.solve(Queue(np.float64(1))).mean(), queue_mean(0.5, 1 + 1e-9, 8), 1e-12)


def test_an_edit_to_a_down_function_is_noticed():
    need = [2]

    def down(up):
        return up[0] < need[0]

    for need[0] in (2, 1):
        model, plain = (rj.models.HRMS([3], None, 0.1, down=down), rj.models.HRMS([3], need, 0.1))
        assert_close(rj.solve(model).mean(), rj.solve(plain).mean(), 1e-12)


def test_an_edit_to_a_guess_is_noticed():
    law, slope = rj.solve(Walk(0.5)), [0.3]
    sampler = rj.samplers.FromGuess(lambda n: slope[0] * (n - 10))
    poor, slope[0] = law.relative_variance(sampler), 0.8
    fresh = rj.samplers.FromGuess(lambda n: 0.8 * (n - 10))
    assert law.relative_variance(sampler) == law.relative_variance(fresh) < poor


@pytest.mark.slow
def test_an_edit_to_a_general_model_is_noticed():
    class Shocks(rj.RegenerativeModel):
        def initial_state(self):
            return ()

        def draw(self, state, key, sampler):
            return jax.random.normal(key)

        def step(self, state, shock, sampler):
            return rj.Step(state, 1.0, 0.0, shock > self.strength, True)

    for Shocks.strength in (1.0, 2.0):
        assert_near(rj.estimate(Shocks()).mean(), 1 / scipy.stats.norm.sf(Shocks.strength), 0.03)


class Reading(Walk):
    """Its rate is a class attribute, which the tests edit."""

    factor = 1.0

    def transitions(self, n):
        states, rates = super().transitions(n)
        return states, rates * jnp.array([self.factor, 1.0])


def test_an_edit_leaves_the_users_own_programs_alone(compilations, monkeypatch):
    own = jax.jit(lambda x: x + 1)
    own(1.0)
    for factor in (1.0, 1.2, 1.0):
        monkeypatch.setattr(Reading, "factor", factor)
        result = rj.estimate(Reading(0.5))
        assert_near(result.mean(), queue_mean(0.5 * factor, 1.0, 10), 0.03)
    with compilations() as seen:
        own(1.0)
    assert not seen
    monkeypatch.setattr(Reading, "factor", 1.1)
    with pytest.raises(ValueError, match="model has been edited"):
        result.mean("empirical")


@pytest.mark.slow
def test_an_edit_reaches_the_step_kernel_and_the_gradients(x64, monkeypatch):
    options = rj.samplers.Crude(), jax.random.key(0), 20_000
    for factor in (1.0, 1.5):
        monkeypatch.setattr(Reading, "factor", factor)
        model, chance = Reading(0.5, level=2), 0.5 * factor / (1 + 0.5 * factor)
        assert_mean(rj.simulate(model, *options, tables=False).hit, chance)
        assert_mean(rj.reweight(model, *options).cycles.hit, chance)


def test_an_edit_to_a_law_moves_the_default_twist():
    class Slowed(rj.distributions.Exponential):
        def cumulant(self, theta):
            return super().cumulant(theta * self.factor)

    for Slowed.factor in (1.0, 0.5):
        queue = rj.models.GG1(rj.distributions.Exponential(0.5), Slowed(1.0), 5)
        assert_close(queue.default_twist(), 1 / Slowed.factor - 0.5, 1e-9)


@pytest.mark.slow
def test_an_edit_to_a_law_with_no_tilt_is_noticed(x64):
    class Fixed(rj.distributions.Distribution):
        def sample(self, key, size=()):
            return jnp.full(size, self.size)

        log_density = survival = mean = None

    for Fixed.size, hits in ((1.0, False), (9.0, True)):
        insurer = rj.models.Ruin(1e6, 1.0, Fixed(), 5.0)
        assert rj.simulate(insurer, rj.samplers.Crude(), jax.random.key(0), 4).hit.all() == hits


def test_a_models_methods_see_only_its_fields():
    class Copied(Walk):
        def swapped(self):
            return type(self)(**vars(self) | {"up": self.down, "down": self.up})

    ours = rj.solve(Copied(0.5)).relative_variance(rj.samplers.RateSwap())
    assert_close(
        ours, rj.solve(rj.models.MM1(0.5, 1.0, 10)).relative_variance(rj.samplers.RateSwap()), 1e-9
    )


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_an_edit_to_a_typed_key_is_noticed(wrap):
    class Wait(rj.JumpModel):
        def initial_state(self):
            return 0

        def transitions(self, n):
            return jnp.array([n + 1]), rate()[None]

        def is_target(self, n):
            return n >= 1

    for seed in (1, 2):
        key = jax.random.key(seed)
        rate = wrap(lambda key=key: jax.random.uniform(key, dtype=np.float32))
        assert_close(rj.solve(Wait()).mean(), 1 / float(rate()), 1e-12)
