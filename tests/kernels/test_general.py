"""The protocol for general models, its stepper, and the model checker."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import Walk, assert_close, assert_mean, assert_near

import regenjax as rj
from regenjax.basics.pytree import replaced
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.samplers import Crude, FromGuess, Twist


class Climb(rj.RegenerativeModel):
    """A walk from 1 until 0 or 8, a period a step. The other fields put mistakes in."""

    up: float = 0.3
    weight_scale: float = 1.0
    weight_shift: float = 0.0
    period: float = 1.0
    floor: float = 0.0
    time = "discrete"

    def initial_state(self):
        return {"height": 1}

    def untwisted(self):
        return self.up

    def default_twist(self):
        return 1 - self.up

    def draw(self, state, key, sampler):
        return jax.random.uniform(key) < sampler.parameters

    def step(self, state, rises, sampler):
        chance = sampler.parameters
        log_weight = jnp.log(jnp.where(rises, self.up / chance, (1 - self.up) / (1 - chance)))
        log_weight = log_weight * self.weight_scale + self.weight_shift
        height = state["height"] + jnp.where(rises, 1, -1)
        time = jnp.where(height == 3, self.period, 1.0)
        return rj.Step({"height": height}, time, log_weight, height >= 8, height <= self.floor)


def gamblers_ruin(up):
    odds = (1 - up) / up
    return (odds - 1) / (odds**8 - 1)


def simulate(model, sampler):
    key = jax.random.key(0)
    return jax.device_get(rj.simulate(model, sampler, key, 100_000, holding="both"))


def test_crude_and_twisted_cycles_have_the_right_law(x64):
    crude, weighted = simulate(Climb(weight_shift=1.0), Crude()), simulate(Climb(), Twist(0.7))
    p = gamblers_ruin(0.3)
    assert np.all(crude.log_weight == 0)
    assert crude.discrete
    assert_mean(crude.length, (1 - 8 * p) / 0.4)  # Wald's identity
    assert_mean(weighted.hit * np.exp(weighted.log_weight), p)
    np.testing.assert_array_equal(weighted.rest, weighted.expected_rest)


def test_a_step_can_be_weighed_under_another_sampler(x64):
    stepper, state = GeneralStepper(Climb(), Twist(0.7)), {"height": jnp.array(2)}
    keys = jax.random.split(jax.random.key(0), 64)

    @jax.jit
    @jax.vmap
    def weigh(key):
        def under(sampler):
            return stepper.log_weight_under(replaced(stepper, sampler=sampler), state, False, key)

        stride = stepper.step(state, False, key)
        return stride, under(stepper.sampler), jax.value_and_grad(under)(Twist(0.4))

    stride, own, (other, gradient) = jax.device_get(weigh(keys))
    rises = stride.state["height"] == 3
    assert 0 < rises.sum() < 64
    assert_close(own, stride.gained.log_weight, 1e-14)
    assert_close(other, np.log(np.where(rises, 0.3 / 0.4, 0.7 / 0.6)), 1e-14)
    assert_close(gradient.parameters, np.where(rises, -1 / 0.4, 1 / 0.6), 1e-14)


@pytest.mark.parametrize("sampler", [None, Crude(), Twist(0.31), Twist(0.999)], ids=repr)
def test_a_right_ratio_passes(sampler):
    rj.check_model(Climb(), sampler)


@pytest.mark.parametrize("scale", [0.0, -1.0, 0.8], ids=["forgotten", "inverted", "too small"])
def test_a_wrong_ratio_is_caught(scale):
    with pytest.raises(ValueError, match=r"does not fit what draw does.*standard errors"):
        rj.check_model(Climb(weight_scale=scale))


@pytest.mark.slow
def test_estimate_tests_a_users_ratio_unasked():
    assert rj.estimate(Climb()).warnings == []
    wrong = rj.estimate(Climb(weight_scale=0.8))
    assert "biased. The log_weight of Climb.step does not fit" in wrong.warnings[0]
    assert wrong.warnings[0] in repr(wrong.mean())
    with pytest.raises(rj.EstimationError, match=r"probability 2\.\de2, so they are wrong"):
        rj.estimate(Climb(weight_scale=-1.0))


NOISE = rj.distributions.Normal()


class Chart(rj.RegenerativeModel):
    """A CUSUM chart, with no default twist."""

    limit: float
    noise: rj.distributions.Distribution = NOISE
    time = "discrete"

    def initial_state(self):
        return 0.0

    def untwisted(self):
        return 0.0

    def draw(self, total, key, sampler):
        return self.noise.tilt(sampler.parameters).sample(key)

    def step(self, total, x, sampler):
        total, tilt = jnp.maximum(total + x - 0.5, 0.0), sampler.parameters
        log_weight = self.noise.cumulant(tilt) - tilt * x
        return rj.Step(total, 1, log_weight, total > self.limit, total == 0)


@pytest.mark.slow
def test_a_cusum_chart_has_the_run_length_of_its_integral_equation():
    nodes, weights = np.polynomial.legendre.leggauss(80)
    nodes, weights = np.r_[0, (nodes + 1) * 6], np.r_[0, weights * 6]
    kernel = scipy.stats.norm.pdf(nodes[None] - nodes[:, None] + 0.5) * weights
    kernel[:, 0] = scipy.stats.norm.cdf(0.5 - nodes)
    truth = np.linalg.solve(np.eye(81) - kernel, np.ones(81))[0]
    assert_near(rj.estimate(Chart(12.0), 100_000, sampler=Twist(1.0)).mean(), truth, 0.02)
    found = rj.estimate(Chart(12.0))
    assert found.warnings == []
    assert_near(found.mean(), truth, 0.05)
    with pytest.warns(UserWarning, match="log_weight was not tested"):
        rj.check_model(Chart(1.0))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Climb(weight_shift=0.01), r"untwisted\(\), log_weight must be 0"),
        (
            Climb(period=-1.0),
            r"duration must be finite and not negative.*from state \{'height': [24]\}",
        ),
        (Climb(period=np.nan), "duration must be finite"),
        (Climb(period=1.5), "whole number"),
        (Climb(weight_shift=np.nan), "log_weight must be below infinity, and not NaN"),
        (Climb(floor=-np.inf), "had not ended after 500 steps"),
    ],
)
def test_faults_at_run_time_are_explained(model, message):
    with pytest.raises(ValueError, match=message):
        rj.check_model(model, max_steps=500)


def test_estimate_explains_a_fault_too():
    with pytest.raises(rj.EstimationError, match="duration must be finite and not negative"):
        rj.estimate(Climb(period=-1.0))


class Sketch(rj.RegenerativeModel):
    stepping: object = rj.static()

    def initial_state(self):
        return 0

    def draw(self, state, key, sampler):
        return 0.5

    def step(self, state, inputs, sampler):
        return self.stepping(state)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda n: (n, 1.0, 0.0, False, True), "must return rj.Step"),
        (lambda n: rj.Step((n, n), 1.0, 0.0, False, True), "changed the state's structure"),
        (lambda n: rj.Step(n + 0.5, 1.0, 0.0, False, True), "from int64 .* to float64"),
        (lambda n: rj.Step(n[None], 1.0, 0.0, False, True), r"to int64 of shape \(1,\)"),
        (lambda n: rj.Step(n, jnp.ones(2), 0.0, False, True), "one float as duration"),
        (lambda n: rj.Step(n, 1.0, False, True, 0.0), "one float as log_weight"),
        (lambda n: rj.Step(n, 1.0, 0.0, n, True), "one bool as hit"),
        (lambda n: rj.Step(n, 1.0, None, False, True), "must give floats"),
        (lambda n: rj.Step(n, 1.0 if n else 2.0, 0.0, False, True), "cannot be traced"),
    ],
)
def test_wrong_shapes_are_explained_without_asking(step, message):
    with pytest.raises(ValueError, match=message):
        rj.estimate(Sketch(step))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rj.solve(Climb()), "general model.*Use rj.estimate"),
        (lambda: rj.estimate(Climb(), sampler=rj.samplers.RateSwap()), "for Markov jump models"),
        (lambda: rj.estimate(Climb(), sampler=Twist([0.5, 0.5])), "shaped like Twist"),
        (lambda: rj.estimate(Sketch(abs), sampler=Twist(0.5)), "needs the model's untwisted"),
        (lambda: rj.estimate(Walk(0.5), sampler=Twist(0.5)), "Twist is for general models"),
        (lambda: Twist({"tilt": np.nan}), "NaN"),
    ],
)
def test_a_mismatch_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_jump_models_are_checked_too():
    rj.check_model(Walk(0.5))
    with pytest.raises(ValueError, match="Rates must be finite and not negative"):
        rj.check_model(Walk(-0.5))
    with pytest.raises(ValueError, match="never moves from state 3 to state 4"):
        rj.check_model(Walk(0.5), FromGuess(lambda n: jnp.where(n == 4, -jnp.inf, 0.0)))
