import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import CASES
from support import SIGMAS, assert_close, assert_mean, assert_near, z_of_mean

import regenjax as rj
from regenjax.models import HRMS, MM1, Cascade, Chain
from regenjax.samplers import BalancedFailureBiasing, Crude, FromGuess

KEYS = 20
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


def test_the_cascades_gradient(x64):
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
def test_forward_mode_and_second_derivatives_away_from_the_drawing_sampler(x64):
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
        return sampler._with(log_values=sampler.log_values + step * direction)

    def slope(values, key):
        return jax.grad(
            lambda x: rj.relative_variance(model, sampler._with(log_values=x), key, 4000)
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


def finite_difference(model, name, direction, question):
    def at(step):
        return question(
            rj.solve(dataclasses.replace(model, **{name: getattr(model, name) + step * direction}))
        )

    step = 1e-4 * np.min(getattr(model, name))
    return (at(step) - at(-step)) / (2 * step)


@pytest.mark.slow
def test_sensitivities_match_finite_differences_of_the_exact_law():
    model, times = HRMS([3, 4], 2, [0.01, 0.05], 1.0), np.array([2.0, 500.0])
    found = rj.sensitivity(model, times=times, quantiles=[0.5])
    questions = {
        "mean": lambda law: law.mean(),
        "cdf": lambda law: law.cdf(times),
        "quantile": lambda law: law.quantile([0.5]),
    }
    for quantity, question in questions.items():
        truth = np.stack(
            [finite_difference(model, "failure_rate", d, question) for d in np.eye(2)], axis=-1
        )
        assert_near(getattr(found, quantity)["failure_rate"], truth, 0.02)
        assert_near(
            getattr(found, quantity)["repair_rate"],
            finite_difference(model, "repair_rate", 1, question),
            0.05,
        )
    frame = found.to_frame()
    assert frame.shape[0] == 12
    row = frame[(frame.quantity == "mean") & (frame.parameter == "repair_rate")].iloc[0]
    elasticity = finite_difference(model, "repair_rate", 1.0, lambda law: np.log(law.mean()))
    assert abs(row.elasticity - elasticity) < SIGMAS * row.elasticity_stderr
    assert repr(found).splitlines()[2].startswith("failure_rate[1]")
    labels = rj.plot.sensitivity(found).get_yticklabels()
    assert labels[-1].get_text() == "failure_rate[1]"


@pytest.mark.slow
def test_sensitivities_of_a_discrete_chain_are_named_by_their_moves():
    matrix = np.array([[0.9, 0.1, 0], [0.3, 0.69, 0.01], [0, 0, 1]])
    found = rj.sensitivity(Chain.from_probabilities(matrix, "c", names="abc"), 50_000)

    def mean(entries):  # a row is normalised after the change
        rows = jnp.zeros((3, 3)).at[np.nonzero(matrix)].set(entries)
        return jnp.linalg.solve(
            np.eye(2) - (rows / rows.sum(1, keepdims=True))[:2, :2], np.ones(2)
        )[0]

    truth = np.asarray(jax.grad(mean)(matrix[np.nonzero(matrix)]))
    rates = found.mean["rates"]
    assert np.all(
        np.abs(rates.value - truth)[:5] < SIGMAS * rates.stderr[:5] + 1e-4 * np.abs(truth[:5])
    )
    assert "'b' to 'c'" in repr(found)
