"""The parts of splitting, and its kernel, against exact values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from support import SIGMAS, Walk, assert_close, assert_mean, lazy_chain, z_of_mean

import regenjax as rj
from regenjax.analysis.survey import Survey
from regenjax.basics.pytree import replaced
from regenjax.kernels.splitting import tails
from regenjax.kernels.splitting.margin import with_distance
from regenjax.kernels.splitting.resampling import resample
from regenjax.kernels.splitting.walkers import walker_for
from regenjax.runner import ensembles
from regenjax.samplers import Crude, Splitting

pytestmark = pytest.mark.usefixtures("x64")


def distance(condition, state, start):
    arguments = (np.asarray(state),), (np.asarray(start),)
    return float(with_distance(lambda x: (condition(x), None), *arguments)[2])


@pytest.mark.parametrize(
    ("condition", "state", "expected"),
    [
        (lambda x: x[0] + x[1] >= 10, [3, 4], 3),
        (lambda x: x[0] > 10, [3, 4], 8),
        (lambda x: ~(x[0] < 10), [3, 4], 7),
        (lambda x: x[0] == 10, [3, 4], 7),
        (lambda x: x[0] > 2.5, [1.0, 0.0], 1.5),
        (lambda x: x[0] >= 3, [5, 4], 0),
        (lambda x: (x[0] >= 10) & (x[1] >= 1000), [5, 750], 0.5 + 0.25),
        (lambda x: jnp.all(x >= 10), [5, 20], 0.5),
        (lambda x: (x[0] >= 10) | (x[1] >= 1000), [5, 750], (0.5**-8 + 0.25**-8) ** (-1 / 8)),
        (lambda x: x.max() >= 10, [5, 8], (0.5**-8 + 0.2**-8) ** (-1 / 8)),
        (lambda x: jnp.sum(x >= 10) >= 2, [1, 5, 8], 0.5 + 0.2),
        (lambda x: sum(jnp.where(y >= 10, 1, 0) for y in x) >= 2, [1, 5, 8], 0.5 + 0.2),
        (lambda x: jnp.where(x[0] > 0, x[1] >= 10, x[1] >= 20), [1, 4], 6),
        (lambda x: jnp.isnan(x[0]), [1.0, 0.0], 1),
    ],
)
def test_the_distance_is_read_from_the_code(condition, state, expected):
    assert_close(distance(condition, state, np.zeros_like(state)), expected, 1e-12)


def test_a_fault_trees_distance_falls_with_each_phase_of_a_cut():
    gates = {"T": ["or", "P", "Q"], "P": ["and", "a", "b"], "Q": ["2of3", "c", "d", "e"]}
    tree = rj.models.FaultTree("T", gates, {x: {"lambda": 1.0, "phases": 2} for x in "abcde"})
    path = [[0, 0, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 1, 1, 0], [0, 0, 2, 1, 0], [0, 0, 2, 2, 0]]
    found = [distance(tree.is_target, state, path[0]) for state in path]
    assert np.all(np.diff(found) < 0)
    assert found[-1] == 0


def test_resampling_keeps_the_total_weight_and_each_weight_in_expectation():
    rng, count = np.random.default_rng(0), 4000
    score = np.round(rng.normal(size=64), 1)
    weight = np.exp(-4 * score + 0.3 * rng.normal(size=64)) * (np.arange(64) % 9 > 0)
    columns = [np.tile(x[:, None], (1, count)) for x in (weight, score, np.arange(48.0))]
    uniforms = (np.arange(count) + 0.5) / count
    parent, share = jax.device_get(jax.jit(resample)(*columns, uniforms, np.zeros(count)))
    assert_close(share.sum(axis=0), weight.sum(), 1e-12)
    inherited = np.bincount(parent.ravel(), share.ravel(), 64) / count
    assert np.all(np.abs(inherited - weight) <= 2 * share.max(axis=0)[0] / count)
    light = weight < 1e-2 * weight.max()
    assert_close(inherited[light].sum(), weight[light].sum(), 0.01)
    assert np.mean(np.isin(parent, np.flatnonzero(light))) > 0.5


@pytest.mark.parametrize("least", [0.0, 1e-6])
def test_tail_children_and_ordinary_ones_make_up_the_uniform_law(least):
    bits = np.random.default_rng(0).integers(0, 2**64, (4, 1_000_000), np.uint64)
    child = tails.tail_children(jnp.asarray(bits[:3]), 3.0, least)
    weight = np.asarray(child.share * child.ratio)
    assert weight.max() <= 1 / 4
    ordinary = tails.no_push(3.0)
    for number in range(3):
        pushed, plain = (
            np.asarray(tails.altered(bits[3], np.full(len(weight), number), push)) / 2.0**64
            for push in (child.push, ordinary)
        )
        for chance in (0.3, 1e-2, 1e-7):
            for event in (lambda u, p=chance: u < p, lambda u, p=chance: u > 1 - p):
                assert_mean(weight * event(pushed) + (1 - weight) * event(plain), chance)


def test_pushed_moves_make_up_the_true_chances():
    rates, count = np.array([1.0, 1e-9, 0.0, 0.4, 1e-3]), 200_000
    shares, tail = (np.arange(count) + 0.5) / count, 2.0**-4

    def chances(draw):
        push = tails.Push(np.int32(draw), np.uint64(0), np.uint64(5), np.uint64(5))
        move, ratio = jax.vmap(lambda u: tails.pushed_move(jnp.asarray(rates), u, push))(shares)
        return np.bincount(move, ratio, 5) / count

    assert_close(tail * chances(0) + (1 - tail) * chances(1), rates / rates.sum(), 1e-4)
    assert chances(1)[1] == 0


class Shocks(rj.Simulator):
    strength: float
    time = "discrete"

    def initial_state(self):
        return 0.0

    def step(self, shock, key):
        return jax.random.normal(key), 1

    def is_target(self, shock):
        return shock > self.strength


def task_of(model, horizon, **changes):
    walker = walker_for(Survey.of(model).model)
    return replaced(ensembles.hosted_task(walker, Splitting(), horizon, 10_000), **changes)


@pytest.mark.parametrize("burst", [1, 3])
def test_one_rare_draw_is_covered(burst):
    found = ensembles.run_ensembles(task_of(Shocks(6.0), 6, burst=np.int64(burst)), (0,), 1000)
    assert_mean(found.gains, 6 * norm.sf(6.0))
    assert abs(z_of_mean(found.gains, 1.15 * 6 * norm.sf(6.0))) > SIGMAS
    assert_close(found.gains + found.ended, 1.0, 1e-9)


def test_an_ensemble_does_not_depend_on_the_device_that_runs_it():
    task = task_of(Shocks(4.0), 6)
    together = ensembles.Batch(task, (0,), [20]).finish(ensembles.UNBOUNDED, int)
    shared = [20] if len(ensembles.all_devices()) == 1 else [7, 13]
    apart = ensembles.Batch(task, (0,), shared).finish(ensembles.UNBOUNDED, int)
    assert_close(apart.weights, together.weights, 1e-12)
    assert len(np.unique(apart.gains)) == 20


@pytest.mark.parametrize("horizon", [1e-3, 5.0, np.inf])
def test_rare_moves_and_short_times_of_a_jump_model(horizon):
    model = rj.models.HRMS([4, 3], 1, [1e-3, 1e-4], [1.0, 0.1])
    exact = rj.solve(model)
    truth = exact.hit_probability() if horizon == np.inf else exact.cdf(horizon)
    found = ensembles.run_ensembles(task_of(model, horizon), (0,), 400)
    assert_mean(found.gains, truth)
    assert abs(z_of_mean(found.gains, 1.2 * truth)) > SIGMAS


@pytest.mark.slow
def test_self_loops_in_discrete_time():
    chain, matrix = lazy_chain()
    found = ensembles.run_ensembles(task_of(chain, 8.0), (0,), 400)
    for t in (3, 5, 8):
        hits = np.sum(found.weights * (found.times <= t), axis=1)
        assert_mean(hits, np.linalg.matrix_power(matrix, t)[0, 3])


@pytest.mark.slow
def test_ensembles_are_cycles_under_vmap_and_lower_for_a_gpu():
    model = Walk(0.3, level=12)

    def replicate(key):
        first, second = jax.random.split(key)
        crude = rj.simulate(model, Crude(), first, 2000)
        weighted = rj.simulate(model, Splitting(), second, 32)
        return rj.estimators.mean(crude, weighted).value, jnp.exp(
            weighted.log_weight
        ) * weighted.hit

    keys, run = jax.random.split(jax.random.key(0), 12), jax.jit(jax.vmap(replicate))
    means, weights = run(keys)
    assert_mean(weights, rj.solve(model).hit_probability())
    assert_mean(means, rj.solve(model).mean())
    lowered = run.trace(keys).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in lowered
    assert "callback" not in lowered


def test_what_splitting_refuses():
    def weight(up):
        return rj.simulate(Walk(up), Splitting(), jax.random.key(0), 8).log_weight.sum()

    with pytest.raises(ValueError, match="no weights to tune or differentiate"):
        jax.grad(weight)(0.3)
    with pytest.raises(ValueError, match="power of 2"):
        Splitting(100)
    with pytest.raises(ValueError, match="works on cycles, and Shocks has none"):
        rj.simulate(Shocks(3.0), Splitting(), jax.random.key(0), 8)
