import jax
import numpy as np
import pytest
from support import SIGMAS, assert_close, assert_mean, assert_near

import regenjax as rj
from regenjax import distributions as laws
from regenjax.models import GG1, Ruin
from regenjax.samplers import Crude, Twist


def erlang_queue_mean(arrival_rate, service_rate, level):
    """The mean time of an E2/E3/1 queue, from its chain of phases."""
    states = [(n, a, s) for n in range(level) for a in range(2) for s in range(3 if n else 1)]
    number, generator = {x: i for i, x in enumerate(states)}, np.zeros((len(states),) * 2)
    for n, a, s in states:
        moves = [((n + a, 1 - a, s), arrival_rate)]
        moves += [((n - (s == 2), a, (s + 1) % 3), service_rate)] * (n > 0)
        for end, rate in moves:
            generator[number[n, a, s], number[n, a, s]] -= rate
            if end in number:
                generator[number[n, a, s], number[end]] += rate
    return np.linalg.solve(generator, -np.ones(len(states)))[number[1, 0, 0]]


def ruin_mean(premium_rate, barrier):
    """For claims of rate 1 and exponential size 1, from the equation c m'' + (c - 1) m' = -1."""
    net = premium_rate - 1
    return 1 + (premium_rate / net) ** 2 * np.expm1(barrier * net / premium_rate) - barrier / net


@pytest.mark.slow
def test_the_erlang_queue():
    assert_close(erlang_queue_mean(1.2, 3.0, 15), 65390850.29, 1e-6)
    result = rj.estimate(rj.load("example:gg1"), 100_000)
    assert_near(result.mean(), 65390850.29, precision=0.01)
    assert_near(result.cdf([654e3, 196e6]), [0.009951157167, 0.9500814221], precision=0.01)
    assert_mean(result.weighted.hit * np.exp(result.weighted.log_weight), 4.763114304e-08)
    assert "exponential twisting" in result.choice


def test_an_overloaded_queue_needs_no_twist():
    result = rj.estimate(GG1(laws.Erlang(2, 3.0), laws.Erlang(3, 3.0), 15), 100_000)
    assert isinstance(result.sampler, Crude)
    assert "load is 1 or more" in result.choice
    assert_near(result.mean(), erlang_queue_mean(3.0, 3.0, 15), precision=0.01)


@pytest.mark.slow
def test_the_time_to_ruin():
    assert_close(ruin_mean(1.5, 40.0), 5556850.642, 1e-9)
    result = rj.estimate(rj.load("example:ruin"), 100_000)
    assert_near(result.mean(), 5556850.642, precision=0.01)
    assert_close(result.sampler.parameters["tilt"], 1 / 3, 1e-12)


def test_an_insurer_at_a_loss_needs_no_twist():
    result = rj.estimate(Ruin(0.8, 1.0, laws.Exponential(1.0), 10.0), 100_000)
    assert isinstance(result.sampler, Crude)
    assert_near(result.mean(), ruin_mean(0.8, 10.0), precision=0.01)


@pytest.mark.parametrize("name", ["gg1", "ruin"])
def test_their_ratios_fit_their_sampling(name):
    rj.check_model(rj.load(f"example:{name}"))


def busy_cycles_that_hit(gap, work, level, count=400_000):
    """By departure times: an arrival hits if the customer `level - 1` ahead is still there."""
    departures, hits = np.zeros((count, level - 1)), 0
    clock = np.zeros(count)
    departures[:, -1] = work(count)
    while len(clock):
        clock = clock + gap(len(clock))
        hit = departures[:, 0] > clock
        hits, going = hits + hit.sum(), ~hit & (departures[:, -1] > clock)
        clock, departures = clock[going], departures[going]
        departures = np.column_stack([departures[:, 1:], departures[:, -1] + work(len(clock))])
    return hits / count, hits / count**2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("interarrival", "service", "gap", "work"),
    [
        (
            laws.Gamma(0.6, 0.4),
            laws.Uniform(0.2, 1.4),
            lambda rng, n: rng.gamma(0.6, 1 / 0.4, n),
            lambda rng, n: rng.uniform(0.2, 1.4, n),
        ),
        (
            laws.Deterministic(1.5),
            laws.Hyperexponential([0.7, 0.3], [2.0, 0.6]),
            lambda rng, n: np.full(n, 1.5),
            lambda rng, n: rng.exponential(np.where(rng.random(n) < 0.7, 1 / 2.0, 1 / 0.6)),
        ),
        (
            laws.Exponential(0.5),
            laws.Pareto(2.5, 0.6),
            lambda rng, n: rng.exponential(2.0, n),
            lambda rng, n: 0.6 * (1 + rng.pareto(2.5, n)),
        ),
    ],
    ids=["gamma-uniform", "deterministic-hyperexponential", "heavy tail"],
)
def test_other_laws_agree_with_direct_simulation(x64, interarrival, service, gap, work):
    rng, model = np.random.default_rng(0), GG1(interarrival, service, 4)
    p, variance = busy_cycles_that_hit(lambda n: gap(rng, n), lambda n: work(rng, n), 4)
    sampler = Crude() if isinstance(service, laws.Pareto) else Twist(model.default_twist())
    cycles = jax.device_get(rj.simulate(model, sampler, jax.random.key(0), 100_000))
    values = cycles.hit * np.exp(cycles.log_weight)
    error = np.sqrt(variance + values.var() / len(values))
    assert abs(values.mean() - p) < SIGMAS * error < 0.1 * p


def test_a_deterministic_queue_fills_on_time(x64):
    """At time 4 a departure and an arrival coincide, so the fourth customer comes at time 5."""
    model = GG1(laws.Deterministic(1.0), laws.Deterministic(2.0), 4)
    cycles = rj.simulate(model, Crude(), jax.random.key(0), 4)
    assert cycles.hit.tolist() == [True] * 4
    assert cycles.length.tolist() == [5.0] * 4


ONE = laws.Deterministic(1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GG1(ONE, ONE, 5), "cannot be reached"),
        (lambda: GG1(laws.Uniform(2, 3), laws.Uniform(0, 2), 5), "nobody ever waits"),
        (lambda: GG1(ONE, laws.Exponential(2.0), 1), "level must be at least 2"),
        (lambda: GG1(0.5, ONE, 5), "interarrival must be a law"),
        (lambda: Ruin(1.5, 1.0, ONE, 0.0), "barrier must be finite and positive"),
        (
            lambda: rj.estimate(GG1(laws.Pareto(3, 1), laws.Exponential(2.0), 5)),
            r"not apply to Pareto\(shape=\.\.\., .*Crude",
        ),
        (lambda: rj.estimate(Ruin(9, 1, laws.Weibull(2, 1), 9)), "light tail.*Gamma"),
        (
            lambda: rj.estimate(rj.load("example:gg1"), sampler=Twist(4.0)),
            "parameters are in range",
        ),
    ],
)
def test_what_cannot_be_done_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_gaps_too_rare_to_be_drawn_are_flagged():
    """Half of the mean gap comes from one gap in a million, so the estimate is half the truth."""
    gaps = rj.distributions.Hyperexponential([1 - 1e-6, 1e-6], [1.0, 1e-6])
    result = rj.estimate(rj.models.GG1(gaps, rj.distributions.Exponential(2.0), 15))
    assert "About 50% of the mean of Hyperexponential" in result.warnings[0]


@pytest.mark.slow
def test_a_long_crude_cycle_does_not_upset_the_cdf_at_short_times():
    """The grid's negative masses could draw the inversion to a false saddle, and the cdf to 1."""
    exponential = rj.distributions.Exponential
    model, times = rj.models.GG1(exponential(0.5), exponential(1.0), 60), np.geomspace(30, 3e4, 25)
    # The queue counts from its first arrival, which makes it a little quicker than the chain.
    truth = rj.solve(rj.models.MM1(0.5, 1.0, 60)).cdf(times)
    for seed in range(12):
        result = rj.estimate(model, seed=seed)
        assert np.all(result.cdf(times).value < 1e-13)
        assert_near(result.cdf(times[-5:]), truth[-5:], 0.035)


def test_the_bound_at_short_times_holds_where_few_cycles_hit():
    exponential, t = rj.distributions.Exponential, 60.0
    start = rj.models.Chain.from_rates(np.diag([0.99] * 40, 1) + np.diag([1.0] * 40, -1), [40], 1)
    model = rj.models.GG1(exponential(0.99), exponential(1.0), 40)
    highs = [rj.estimate(model, seed=seed).cdf(t, level=0.9999).high for seed in range(5)]
    assert min(highs) > rj.solve(start).cdf(t)
