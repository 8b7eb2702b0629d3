import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import CASES
from support import SIGMAS, Shocks, Walk, assert_close, assert_mean, z_of_mean

import regenjax as rj
from regenjax.basics import programs
from regenjax.basics.pytree import replaced
from regenjax.kernels import gradients
from regenjax.kernels.steps import scores
from regenjax.models import HRMS, MM1, Cascade
from regenjax.samplers import BalancedFailureBiasing, Crude, FromGuess

KEYS = 20
GUESS = FromGuess(lambda n: 0.5 * (n - 8))
CASCADE = Cascade(0.1, 5)


def over_keys(function, *arguments):
    """`function(*arguments, key)` for independent keys, whose spread gives standard errors."""
    keys = jax.random.split(jax.random.key(0), KEYS)
    return jax.jit(jax.vmap(function, (*[None] * len(arguments), 0)))(*arguments, keys)


def variance_and_gradient(model, sampler, cycles=20_000, **options):
    return over_keys(
        jax.value_and_grad(lambda s, key: rj.relative_variance(model, s, key, cycles, **options)),
        sampler,
    )


@pytest.fixture(params=["table", "scores", "replay"])
def every_way(request, monkeypatch):
    """A listed model runs on a table. Others carry their scores, or replay their steps."""
    if request.param != "table":
        monkeypatch.setattr(gradients, "layout_of", lambda *_: None)
    if request.param == "replay":
        monkeypatch.setattr(scores, "FEW_PARAMETERS", 0)
        monkeypatch.setattr(programs, "_kept", {})


def test_the_cascades_gradient(x64, every_way):
    value, gradient = variance_and_gradient(CASCADE, BalancedFailureBiasing(0.3))
    assert_mean(value, 1 / 0.3 - 1)
    assert_mean(gradient.bias, -1 / 0.3**2)
    assert z_of_mean(gradient.bias, -1.03 / 0.3**2) < -SIGMAS


@pytest.mark.slow
def test_the_gradient_of_balanced_failure_biasing(x64):
    value, gradient = variance_and_gradient(
        CASES["hrms_3_eps0.01"]["model"], BalancedFailureBiasing(0.5)
    )
    assert_mean(value, 3.886)
    assert_mean(gradient.bias, -9.821)


@pytest.mark.slow
@pytest.mark.parametrize("every_way", ["table", "replay"], indirect=True)
def test_forward_mode_and_second_derivatives_away_from_the_drawing_sampler(x64, every_way):
    def variance(bias, key):
        drawn = BalancedFailureBiasing(0.6)
        return rj.relative_variance(
            CASCADE, BalancedFailureBiasing(bias), key, 5000, drawn_with=drawn
        )

    derivatives = (jax.jacfwd(variance), jax.grad(variance), jax.jacfwd(jax.grad(variance)))
    forward, reverse, second = over_keys(lambda *x: [f(*x) for f in derivatives], 0.4)
    assert_close(forward, reverse, 1e-10)
    assert_mean(reverse, -1 / 0.4**2)
    assert_mean(second, 2 / 0.4**3)


@pytest.mark.slow
def test_scores_have_second_derivatives(x64, monkeypatch):
    monkeypatch.setattr(gradients, "layout_of", lambda *_: None)

    def variance(bias, key):
        return rj.relative_variance(CASCADE, BalancedFailureBiasing(bias), key, 5000)

    assert_mean(over_keys(jax.jacfwd(jax.grad(variance)), 0.4), 2 / 0.4**3)


@pytest.mark.slow
def test_reweighting_gives_the_mean_no_gradient_and_the_second_moment_the_right_one(x64):
    def moments(bias, key):
        cycles, log_ratio = rj.reweight(CASCADE, BalancedFailureBiasing(bias), key, 5000)
        weight = cycles.hit * jnp.exp(cycles.log_weight)
        along = rj.simulate(CASCADE, BalancedFailureBiasing(bias), key, 5000)
        paths = jnp.mean(along.hit * along.log_weight)
        return (
            jnp.mean(weight * jnp.exp(log_ratio)),
            jnp.mean(weight**2 * jnp.exp(log_ratio)),
            paths,
        )

    first, second, paths = over_keys(jax.jacrev(moments), 0.4)
    assert np.abs(first).max() < 1e-14
    assert_mean(second, -0.01 / 0.4**2)
    assert_mean(paths, -1.0)  # a share 0.4 of the cycles, each with slope -1 / 0.4


@pytest.mark.slow
def test_reverse_mode_with_thousands_of_parameters(x64):
    model = HRMS([5] * 6, 2, 0.003)
    law = rj.solve(model)
    sampler = law.zero_variance_sampler()
    direction = np.asarray(sampler.states.sum(axis=1), float)

    def moved(step):
        return replaced(sampler, log_values=sampler.log_values + step * direction)

    def slope(values, key):
        return jax.grad(
            lambda x: rj.relative_variance(model, replaced(sampler, log_values=x), key, 4000)
        )(values)

    slopes = over_keys(slope, moved(0.1).log_values)
    assert slopes.shape == (KEYS, 4096)
    assert_mean(
        slopes @ direction,
        (law.relative_variance(moved(0.1001)) - law.relative_variance(moved(0.0999))) / 2e-4,
    )


@pytest.mark.parametrize("work", [False, True])
@pytest.mark.slow
def test_the_variance_of_the_split_estimator(x64, work):
    def truth(alpha):  # equations (25), (31), (32) and (34) of the 2019 paper
        relative = (0.36 / 0.5 + 4 * (1 / alpha - 1) * 0.81 / 0.5) / 2.4**2
        return relative * ((2.4 + 2 + 4 * alpha) / 2 if work else 1)

    def variance(alpha, key):
        sampler = BalancedFailureBiasing(alpha)
        return rj.estimator_variance(
            CASCADE, sampler, key, 20_000, method="split", work_normalised=work
        )

    value, gradient = over_keys(jax.value_and_grad(variance), 0.4)
    assert_mean(value, truth(0.4))
    assert_mean(gradient, jax.grad(truth)(0.4))


@pytest.mark.slow
def test_for_a_rare_event_a_quantile_varies_as_p_does(x64):
    model = MM1(0.2, 1.0, 12)

    def guess(slope):
        return FromGuess(log_guess, slope)

    def variance(slope, key):
        return rj.estimator_variance(
            model, guess(slope), key, 4000, "quantile", 0.5, method="convolution"
        )

    exact = (
        np.diff([rj.solve(model).relative_variance(guess(s)) for s in (1.2999, 1.3001)])[0] / 2e-4
    )
    assert_mean(over_keys(jax.grad(variance), 1.3), exact / 0.5)


def log_guess(n, slope):
    return slope * (n - 12)


def test_no_hit_is_an_error_and_not_a_variance_of_0(x64):
    with pytest.raises(rj.EstimationError, match="No weighted cycle hit"):
        rj.relative_variance(Cascade(1e-9, 5), Crude(), jax.random.key(0), 100)


class Lazy(Walk):
    """The queue in discrete time, where most periods pass with no move."""

    time = "discrete"

    def transitions(self, n):
        states, rates = super().transitions(n)
        return jnp.append(states, n), jnp.append(rates / 4, 1 - rates.sum() / 4)


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_simulated_estimates_have_the_gradient_by_a_models_rates(x64, discrete):
    def model(x):
        return Lazy(x, level=8) if discrete else MM1(x, 1.0, 8)

    def answers(x, key):
        crude, weighted = (
            rj.simulate(model(x), sampler, each, 20_000)
            for sampler, each in zip((Crude(), GUESS), jax.random.split(key), strict=True)
        )
        mean, cdf = rj.estimators.mean(crude, weighted), rj.estimators.cdf(crude, weighted, 200.0)
        return jnp.stack([mean.value, cdf.value])

    keys = jax.random.split(jax.random.key(0), KEYS)
    slopes = jax.lax.map(lambda key: jax.jacfwd(answers)(0.6, key), keys)
    below, above = (rj.solve(model(0.6 + step)) for step in (-1e-5, 1e-5))
    truth = np.array([above.mean() - below.mean(), above.cdf(200.0) - below.cdf(200.0)]) / 2e-5
    for found, slope in zip(slopes.T, truth, strict=True):
        assert_mean(found, slope)
        assert found.std() / KEYS**0.5 < 0.015 * abs(slope)


def test_a_general_models_parameters_are_refused(x64):
    def hits(strength):
        return rj.simulate(Shocks(strength), Crude(), jax.random.key(0), 10).length.sum()

    with pytest.raises(ValueError, match=r"use rj\.sensitivity"):
        jax.grad(hits)(1.0)
