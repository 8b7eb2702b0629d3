"""The pure estimators on cycles made in NumPy, against the papers' formulas written in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from support import assert_close, assert_near

import regenjax as rj
from regenjax import estimators
from regenjax.estimators.answers import Answers
from regenjax.estimators.grid import Grid
from regenjax.estimators.sample import Sample
from regenjax.estimators.tally import merge, tally

pytestmark = pytest.mark.usefixtures("x64")
N, P = 4000, 0.05
TIMES = np.array([0.7, 4.0, 40.0, 150.0])


def make_cycles(seed, p=P):
    """Misses and hits are both exponential of mean 2, so T is exponential of mean 2 / p."""
    rng = np.random.default_rng(seed)
    hit = rng.random(N) < 0.6
    noise = rng.choice([0.5, 1.5], N)
    log_weight = np.log(noise * np.where(hit, p / 0.6, (1 - p) / 0.4))
    crude = rj.Cycles(rng.exponential(2, N), rng.random(N) < p)
    return crude, rj.Cycles(rng.exponential(2, N), hit, log_weight)


CRUDE, WEIGHTED = make_cycles(0)
TAU, MISSED, V = CRUDE.length, ~CRUDE.hit, WEIGHTED.length
W = WEIGHTED.hit * np.exp(WEIGHTED.log_weight)
P_HAT = W.mean()


def convolved(t, rate, factor):
    return 1 - factor * np.mean(W * np.exp(-rate * np.maximum(t - V, 0))) / P_HAT


def printed_cdf(method, t):
    p, zeta, phi = P_HAT, TAU.mean(), np.mean(TAU * MISSED)
    if method == "exponential":
        return 1 - np.exp(-t * p / zeta)
    if method == "convolution":
        return convolved(t, p / phi, 1)
    if method == "gamma":
        mean = zeta / p
        variance = (np.mean(TAU**2) + 2 * phi * mean) / p - mean**2
        return scipy.stats.gamma(mean**2 / variance, scale=variance / mean).cdf(t)
    if method == "corrected_root":
        y = TAU[MISSED]
        rate = scipy.optimize.brentq(lambda x: np.exp(x * y).mean() - 1 / (1 - p), 0, 1, xtol=1e-15)
        return convolved(t, rate, p / ((1 - p) * rate * np.mean(y * np.exp(rate * y))))
    a, b, c = (np.mean(TAU**k * MISSED) / (1 - p) for k in (1, 2, 3))
    chi = [
        1 / a,
        (2 * a**2 - b) / (2 * a**3),
        (3 * b**2 - 6 * b * a**2 + 6 * a**4 - a * c) / (6 * a**5),
    ]
    delta = [
        (2 * a**2 - b) / (2 * a**2),
        (12 * a**4 - 12 * b * a**2 + 15 * b**2 - 8 * c * a) / (24 * a**4),
    ]
    return convolved(t, np.dot(chi, [p, p**2, p**3]), (1 - p) * np.exp(np.dot(delta, [p, p**2])))


@pytest.mark.parametrize(
    "method", ["exponential", "convolution", "corrected", "corrected_root", "gamma"]
)
def test_closed_forms_are_those_printed(method):
    truth = np.array([printed_cdf(method, t) for t in TIMES])
    assert_close(estimators.cdf(CRUDE, WEIGHTED, TIMES, method=method).value, truth, 1e-10)


@pytest.mark.parametrize("method", ["convolution", "gamma"])
def test_quantile_and_cte_follow_from_the_cdf(method):
    answers = Answers(Sample(tally(CRUDE), tally(WEIGHTED, misses=False)))
    quantile, cte = (answers.estimate(0.3, 2.0, name, method).value for name in ("quantile", "cte"))
    assert_close(printed_cdf(method, quantile), 0.3, 1e-9)
    area = scipy.integrate.quad(lambda t: 1 - printed_cdf(method, t), quantile, 2000, epsrel=1e-7)[
        0
    ]
    assert_close(cte, quantile + area / 0.7, 1e-6)


def test_means_and_their_variances_are_those_printed():
    classical, split = TAU.mean() / P_HAT, (np.mean(TAU * MISSED) + np.mean(V * W)) / P_HAT
    terms = {
        "classical": (classical, TAU.var(ddof=1), classical**2 * W.var(ddof=1)),
        "split": (split, np.var(TAU * MISSED, ddof=1), np.var((V - split) * W, ddof=1)),
    }
    for method, (mean, crude, weighted) in terms.items():
        estimate = estimators.mean(CRUDE, WEIGHTED, method=method)
        efficiency = estimators.efficiency(CRUDE, WEIGHTED, method=method)
        variance = (crude / 0.5 + weighted / 0.5) / P_HAT**2
        assert_close(estimate.value, mean, 1e-12)
        assert_close(efficiency.relative_error, np.sqrt(variance) / mean, 1e-9)
        assert_close(efficiency.work_normalised_variance, variance / mean**2, 1e-9)
        assert_close(efficiency.best_crude_fraction, 1 / (1 + np.sqrt(weighted / crude)), 1e-9)
        assert 1 < estimate.stderr / np.sqrt(variance / (2 * N)) < 1.01


@pytest.mark.slow
@pytest.mark.parametrize("p", [P, 1e-250])
def test_the_renewal_estimator_keeps_its_digits_in_both_tails(p):
    cycles, mean, q = make_cycles(1, p), 2 / p, np.array([0.01, 0.5, 0.999, 1 - 1e-13])
    assert_near(estimators.cdf(*cycles, TIMES), -np.expm1(-TIMES / mean), 0.06)
    far = estimators.sf(*cycles, mean * np.array([1, 10, 50, 200]))
    hazard = -np.log(far.value)
    assert np.all(np.abs(hazard - [1, 10, 50, 200]) < 4.5 * far.stderr / far.value)
    assert np.all(far.stderr / far.value < 0.04 * hazard)
    assert_near(estimators.quantile(*cycles, q), -mean * np.log1p(-q), 0.08)


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_replications():
    many = jax.tree.map(lambda *x: np.stack(x), *(make_cycles(seed) for seed in range(250)))
    for method in ("renewal", "convolution"):
        estimates = jax.vmap(lambda c, w, m=method: estimators.cdf(c, w, TIMES[::2], method=m))(
            *many
        )
        ratio = estimates.stderr.mean(axis=0) / estimates.value.std(axis=0, ddof=1)
        assert np.all(np.abs(ratio - 1) < 4.5 / np.sqrt(2 * 250))


@pytest.mark.slow
def test_the_bootstrap_has_the_renewal_law():
    renewal = estimators.cdf(CRUDE, WEIGHTED, TIMES).value
    resampled = estimators.cdf(CRUDE, WEIGHTED, TIMES, method="bootstrap", key=jax.random.key(0))
    assert np.all(
        np.abs(resampled.value - renewal) < 4.5 * np.sqrt(renewal * (1 - renewal) / (2 * N))
    )
    assert_close(resampled.value * 2 * N, np.round(resampled.value * 2 * N), 1e-12)
    with pytest.raises(rj.EstimationError, match='method="renewal"'):
        estimators.cdf(*make_cycles(0, 1e-9), TIMES, method="bootstrap", key=jax.random.key(0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantity", "at", "method"), [("cdf", 9.0, "gamma"), ("quantile", 0.4, "renewal")]
)
def test_gradients_match_finite_differences(quantity, at, method):
    @jax.jit
    @jax.value_and_grad
    def value(theta):
        crude = rj.Cycles(TAU ** theta[0], CRUDE.hit)
        weighted = rj.Cycles(V, WEIGHTED.hit, WEIGHTED.log_weight + theta[1] * V)
        return getattr(estimators, quantity)(crude, weighted, at, method=method).value

    theta = jnp.array([1.0, 0.0])
    differences = [(value(theta + h)[0] - value(theta - h)[0]) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert_close(value(theta)[1], differences, 1e-4)


def test_no_hit_is_an_error_or_under_jit_a_status():
    with pytest.raises(rj.EstimationError, match="No weighted cycle hit"):
        estimators.mean(CRUDE, rj.Cycles(V, np.zeros(N)))
    estimate = jax.jit(estimators.mean)(CRUDE, rj.Cycles(V, np.zeros(N)))
    assert estimate.status == 1
    assert np.isnan([estimate.value, estimate.stderr, estimate.low, estimate.high]).all()


def test_expected_lengths_are_refused_for_the_shape_of_the_law():
    cycles = rj.Cycles(TAU, CRUDE.hit, holding="expected")
    with pytest.raises(ValueError, match="needs sampled holding times"):
        estimators.cdf(cycles, cycles, 1.0)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (([1.0, -1.0], [0, 1]), "cycle 1 has -1"),
        (([1.0], [0, 1]), "one size"),
        (([1.0], [2]), "true or false"),
        (([1.0], [1], [np.nan]), "NaN"),
    ],
)
def test_bad_cycles_are_named(fields, message):
    with pytest.raises(ValueError, match=message):
        rj.Cycles(*fields)


@pytest.mark.slow
def test_the_empirical_estimator():
    times = np.arange(1.0, 101.0)
    assert estimators.empirical(times, "cdf", [0.5, 10.0]).value.tolist() == [0, 0.1]
    assert estimators.empirical(times, "cdf", 0.5).high > 0.03
    assert estimators.empirical(times, "quantile", [0.07, 0.9]).value.tolist() == [7, 90]
    assert_close(estimators.empirical(times, "cte", 0.9).value, 95.5, 1e-14)


def test_a_grid_keeps_moments_exactly_and_smooth_functions_nearly():
    lengths = np.append(V[:-2], [0.0, 90.0])  # the last is past the grid's end
    cycles = rj.Cycles(lengths, np.ones(N), WEIGHTED.log_weight)
    halves = [jax.tree.map(lambda x, i=i: x[i::2], cycles) for i in (0, 1)]
    merged = merge(*(tally(half, misses=False, grid=Grid(3, 12), top=64.0) for half in halves))
    weight, part = np.exp(cycles.log_weight - merged.log_scale), merged.hit
    for k in range(3):
        assert_close(part.mass @ part.points**k, weight @ lengths**k, 1e-11)
        assert_close(part.square @ part.points**k, weight**2 @ lengths**k, 1e-11)
    assert_close(part.mass @ np.exp(-part.points), weight @ np.exp(-lengths), 1e-6)
