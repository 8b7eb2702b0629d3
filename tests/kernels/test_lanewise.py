"""Code for one chain gives in lanes what it gives under `jax.vmap`."""

import functools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random as jr
from scipy import stats

from regenjax.kernels.lanewise import quick_math
from regenjax.kernels.lanewise.program import Lanewise

pytestmark = pytest.mark.usefixtures("x64")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
QUICKLY = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 12):
    QUICKLY["xla_cpu_use_fusion_emitters"] = False
LANES = 7
TABLE = np.arange(300.0)


def run(function, *arguments):
    """Compile without optimising, which takes a fraction of the time."""
    return jax.jit(function, compiler_options=QUICKLY)(*arguments)


def in_lanes(function, *arguments, lanes=LANES, smooth=False):
    """`function(key, *arguments)`, with the lanes first as `vmap` has them."""
    program = Lanewise(function, *(x[0] for x in arguments), smooth=smooth)
    step = np.uint64(0x9E3779B97F4A7C15)
    position, stride = jnp.arange(lanes, dtype=np.uint64) * step, jnp.full(lanes, step) * lanes
    results = program(position, stride, *(jnp.moveaxis(x, 0, -1) for x in arguments))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, x), y in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        error = 1e-5 if y.dtype == np.float32 else 1e-11
        np.testing.assert_allclose(x, y, error, error, err_msg=str(path), strict=True)


def inputs(n):
    """A vector and a square matrix of halves, which tie, and an index that may be out of range."""
    draw = np.random.default_rng(n).integers
    index = np.array([0, 1, n - 1, -1, n, -n - 2, n // 2])
    return draw(-6, 7, (LANES, n)) / 2, draw(-6, 7, (LANES, n, n)) / 2, index


def compare(function, n):
    found = run(lambda *x: in_lanes(lambda _, *x: function(*x), *x), *inputs(n))
    assert_same(found, run(jax.vmap(function), *inputs(n)))


def indexing(x, m, i):
    order = jnp.argsort(x)
    return [
        *(x[-1], x[i], x[::2], x[::-1][i], m[i], m[:, i], m[i, -i], m[1::2, ::-1], m[order, order]),
        *(jnp.take(x, i), jnp.take(m, order + i, axis=1), jnp.asarray(TABLE)[i * 20]),
        jnp.take_along_axis(m * 2, order[:, None], 1),
        lax.dynamic_slice(m + 1, (i, -i), (min(2, len(x)), 1)),
        *(x.at[i].set(9), x.at[i].add(2), x.at[i].max(1), x.at[i].set(9, mode="clip")),
        *(m.at[i, 0].add(x[0]).sum(0), m.at[i].set(x), x.at[order // 2].add(x)),
    ]


def rearranging(x, m, i):
    return [
        *(jnp.stack([x, -x], 1)[i], jnp.concatenate([x, x[:0], m[0]])[i], jnp.tile(x, 2)),
        *(jnp.split(m, [1], 1), jnp.repeat(x, 2)[i], jnp.roll(x, i), jnp.roll(m, 1, 0).sum(0)),
        *(jnp.flip(m).max(1), jnp.pad(x, 1), jnp.sort(x), m.T.ravel()[i], jnp.diag(m)),
        jnp.concatenate([m, x[None]])[jnp.argsort(x) + 1].sum(1),
        *(x[:0].sum(), m[:0] * 2, m[:, :0] @ m[:0], jnp.where(m > 0, m, x[:, None]).T),
    ]


def reducing(x, m, i):
    holes, whole = jnp.where(m == 1, jnp.nan, m), (m * 40).astype(np.int8)
    return [
        *(x.sum(), x.prod(), m.sum(), m.min(0), (m > -3).all(1), (m > 2).any(), holes.max(1)),
        *(x.argmax(), holes.argmax(0), holes.argmin(1), (m > 0).argmax(1), holes[0].argmax()),
        *(x.cumsum(), m.cumsum(0)[i], lax.cumsum(m, 1, reverse=True), whole.sum(1, dtype=np.int8)),
        *(m @ x, whole @ whole[0], (m > 2) @ (x > 0), m.astype(np.float32).mean(0)),
        *(m @ np.tri(len(x), 2), np.tri(3, len(x)) @ m, jnp.einsum("ab,ba->a", m, m)),
        *(whole.astype(np.uint8).min(0), (m[:, :, None] * x[None, None]).sum((0, 2))),
    ]


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, d: (3 * d,))


def control(x, m, i):
    def host(x):
        return jax.pure_callback(np.negative, jax.typeof(x), x, vmap_method="expand_dims")

    return [
        lax.scan(lambda c, r: (c / 2 + r[0] * i, (c, r, x)), 0.0, m, reverse=True),
        lax.scan(lambda c, _: ((c[1], c[0] + 1, c[2]), c[2]), (x, -x, i), length=3),
        lax.while_loop(lambda c: c[0] < i, lambda c: (c[0] + 1, c[1] + x), (0, x)),
        *(lax.fori_loop(0, 100, lambda k, c: c + x[k], 0.0), lax.cond(i > 0, jnp.sin, jnp.exp, x)),
        lax.switch(i, [lambda: x, lambda: m[0], lambda: jnp.ones(len(x))]),
        *(jax.vmap(lambda r, k: r[k])(m, jnp.argsort(x)), jax.nn.relu(x), doubled(x), host(x)),
        *(jax.checkpoint(jnp.tanh)(x), jax.grad(lambda x: jax.nn.logsumexp(x * x))(x)),
    ]


@pytest.mark.parametrize(
    ("function", "n"),
    [
        *(
            (indexing, 9),
            (rearranging, 3),
            (reducing, 9),
            (control, 3),
            (indexing, 3),
            (reducing, 3),
        ),
        *(slow(rearranging, 9), slow(rearranging, 1), slow(indexing, 5), slow(control, 11)),
        *(slow(indexing, 17), slow(reducing, 17), slow(reducing, 1)),
    ],
)
def test_operations_agree_with_vmap(function, n):
    compare(function, n)


def narrow_indices(x, m, i):
    long, small = TABLE + x[0], i.astype(np.int8)[None]
    taken, put = (
        lax.GatherDimensionNumbers((), (0,), (0,)),
        lax.ScatterDimensionNumbers((), (0,), (0,)),
    )
    return [
        lax.dynamic_slice(long, [small[0].astype(np.uint8)], [2]),
        lax.gather(long, small, taken, (1,), mode="fill"),
        lax.scatter_add(long, small, x[1], put),
    ]


def mutable(x, m, i):
    ref = jax.new_ref(x)
    ref[0] += 1
    return ref[...]


CORNERS = {
    "mutable_arrays": mutable,
    "apply": lambda x, m, i: x.at[i].apply(jnp.cos),
    "narrow_indices": narrow_indices,
    "numpy_bounds": lambda x, m, i: lax.slice(jnp.roll(x, i), np.array([1]), np.array([3]))[i],
    "whole_powers": lambda x, m, i: jnp.floor(jnp.abs(2 * m) ** jnp.abs(2 * m.T)),
}


@pytest.mark.parametrize("name", CORNERS)
def test_corners_agree_with_vmap(name):
    compare(CORNERS[name], 3)


def test_a_branch_that_a_shared_number_rules_out_is_not_run():
    calls = []

    def host(x):
        return jax.pure_callback(
            lambda x: calls.append(x) or x, jax.typeof(x), x, vmap_method="sequential"
        )

    def program(flag, x):
        return in_lanes(lambda _, x: lax.cond(flag, host, jnp.negative, x), x)

    np.testing.assert_array_equal(run(program, False, np.ones(LANES)), -1)
    assert not calls


def random_program(seed, x, m, i):
    pick = random.Random(seed)

    def axis(a):
        return pick.randrange(a.ndim)

    def like(a):
        return jnp.resize(pick.choice(pool), a.shape)

    moves = [
        lambda a: a + like(a),
        lambda a: jnp.where(like(a) > 0, a, -1.0),
        lambda a: jnp.concatenate([a, -a], axis(a)),
        lambda a: jnp.stack([a, a + 1], axis(a)),
        lambda a: jnp.roll(a, 1, axis(a)),
        lambda a: jnp.flip(a, axis(a)),
        lambda a: jnp.moveaxis(a, axis(a), 0) * 2,
        lambda a: a[len(a) // 3 :: pick.choice([1, 2])],
        lambda a: jnp.take(a, i, axis(a), mode="clip"),
        lambda a: a[jnp.stack([i, 0, -i])],
        lambda a: a.at[(i,) * a.ndim].add(1),
        lambda a: a.sum(axis(a)),
        lambda a: a.max(axis(a), keepdims=True) - a,
        lambda a: a.argmin(axis(a)) * 1.0,
        lambda a: a.cumsum(axis(a)),
        lambda a: jnp.tensordot(a, jnp.resize(x, len(a)), (0, 0)),
    ]
    pool = [x, m]
    for _ in range(7):
        pool.append(jnp.atleast_1d(pick.choice(moves)(pick.choice(pool[-2:]))))
    return pool[-2:]


@pytest.mark.parametrize("n", [2, slow(9)])
def test_random_programs_agree_with_vmap(n):
    compare(lambda *x: [random_program(100 * n + k, *x) for k in range(2 + n)], n)


def operations(function, n):
    closed = jax.make_jaxpr(lambda *x: in_lanes(lambda _, *x: function(*x), *x))(*inputs(n))
    return len(closed.eqns)


@pytest.mark.slow
def test_long_chains_need_no_deep_recursion():
    def chain(x, m, i):
        for _ in range(180):
            x = (m * x[None]).max(1)
        return x

    assert operations(chain, 9) > 180


def test_nested_loops_are_not_all_written_out():
    def nested(x, m, i):
        return lax.fori_loop(0, 60, lambda _, c: lax.fori_loop(0, 60, lambda _, c: -c, c), i)

    assert operations(nested, 2) < 100


def diffusion(steps, x, m, i):
    for _ in range(steps):
        m = jnp.roll(m, 1, 0) + m
    return m.sum(0)


def test_shifted_sums_do_not_double_at_every_step():
    assert operations(functools.partial(diffusion, 11), 9) < 8000


@pytest.mark.slow
def test_shifted_sums_agree_with_vmap():
    compare(functools.partial(diffusion, 6), 9)


def test_effects_happen_once_in_each_lane(capsys):
    seen = []

    def noisy(key, x, m, i):
        jax.debug.print("{}", key)
        for _ in range(2):
            jax.debug.callback(lambda i: seen.append(int(i)), i)
        return x

    run(lambda *x: in_lanes(noisy, *x), *inputs(2))
    jax.effects_barrier()
    assert sorted(seen) == sorted(2 * inputs(2)[2].tolist())
    assert capsys.readouterr().out.count("\n") == LANES


def test_a_key_gives_the_same_bits_however_it_is_reached():
    def pairs(key, i):
        a, b, c, d, e = jr.split(key, 5)
        zero, keys = i * 0, jr.split(d, 3)
        return [
            (jr.bits(a), jr.bits(a)),
            (jr.bits(b), lax.cond(zero == 0, jr.bits, lambda _: np.uint64(0), b)),
            (jr.bits(jr.fold_in(c, 0)), jr.bits(jr.fold_in(c, zero))),
            (jr.bits(keys[1]), jr.bits(keys[zero + 1])),
            (jr.bits(e), jr.bits(jr.wrap_key_data(jr.key_data(e)))),
        ]

    for first, second in run(lambda i: in_lanes(pairs, i), np.arange(LANES)):
        np.testing.assert_array_equal(first, second)
        assert len(set(first.tolist())) == LANES


def test_empty_draws():
    def draw(key):
        return jr.uniform(key, (0, 2)), jax.vmap(jr.normal)(jr.split(key, 0))

    assert [x.shape for x in run(lambda: in_lanes(draw))] == [(LANES, 0, 2), (LANES, 0)]


def test_keys_can_be_taken():
    def pair(key, i):
        keys = jr.split(key, LANES)
        return jr.key_data(jnp.take(keys, i)), jr.key_data(keys)[i]

    np.testing.assert_array_equal(*run(lambda i: in_lanes(pair, i), np.arange(LANES)))


def test_distinct_draws_are_uniform_and_independent():
    def draw(key, zero):
        a, b, c, d, e, f, g, h = jr.split(key, 8)
        parts = [
            *(jr.uniform(a, (2,)), jr.uniform(jr.split(b)[0]), jr.uniform(jr.split(b)[1])),
            *(jr.uniform(jr.fold_in(c, k)) for k in (1, 2)),
            jr.uniform(jr.fold_in(d, zero), (3,), np.float32),
            jax.vmap(lambda k: jr.uniform(k, (3,), np.float32))(jr.split(e)),
            lax.scan(lambda c, k: (c, jr.uniform(k)), 0, jr.split(f))[1],
            (jr.bits(g, (9,), np.uint8) + 0.5) / 2**8,
            (jr.bits(h, (5,), np.uint16) + 0.5) / 2**16,
        ]
        return jnp.concatenate([jnp.ravel(x).astype(float) for x in parts])

    n = 40_001
    u = np.asarray(run(lambda z: in_lanes(draw, z, lanes=n), np.zeros(n, int)))
    assert np.abs(u.mean(0) - 0.5).max() < 4.5 / np.sqrt(12 * n)
    both = np.hstack([u[1:], u[:-1]])
    assert np.abs(np.corrcoef(both.T) - np.eye(both.shape[1])).max() < 5 / np.sqrt(n)


@pytest.mark.slow
def test_samplers_keep_their_laws():
    odds = np.array([0.2, 0.0, 0.5, 0.3])
    listed = stats.rv_discrete(values=(range(4), odds))
    laws = [
        (jr.normal, stats.norm),
        (lambda k: jr.gamma(k, 0.7), stats.gamma(0.7)),
        (lambda k: jr.poisson(k, 3.0), stats.poisson(3)),
        (lambda k: jr.categorical(k, jnp.log(odds)), listed),
        (lambda k: jr.choice(k, 4, p=odds), listed),
        (lambda k: jr.permutation(k, 5)[2], stats.randint(0, 5)),
        (lambda k: jr.randint(k, (), 0, 5), stats.randint(0, 5)),
        (lambda k: jr.bernoulli(k, 0.3), stats.bernoulli(0.3)),
    ]

    def draw(key):
        return [f(k) for (f, _), k in zip(laws, jr.split(key, len(laws)), strict=True)]

    n = 40_001
    for x, (_, law) in zip(run(lambda: in_lanes(draw, lanes=n)), laws, strict=True):
        for point in law.ppf([0.1, 0.45, 0.69]):
            assert abs(np.mean(np.asarray(x) <= point) - law.cdf(point)) < 4.5 * 0.5 / np.sqrt(n)


def test_smooth_programs_draw_the_same():
    def draw(key):
        a, b, c = jr.split(key, 3)
        custom = jax.custom_jvp(lambda k, x: x * jr.uniform(k))
        custom.defjvps(None, lambda d, y, *_: d * y)
        number = jax.custom_jvp(lambda x: x)
        number.defjvps(None)
        return custom(a, 1.0), jr.uniform(jr.fold_in(b, number(np.uint32(3)))), jr.uniform(c)

    assert_same(*run(lambda: [in_lanes(draw, smooth=smooth) for smooth in (False, True)]))


def smooth_code(p, x, m, i):
    y = jnp.exp(p[0] * x / 4)
    return jnp.stack(
        [
            (jnp.log1p(y) * jnp.log(y + 1) + jnp.expm1(-y) + y ** p[1])[i],
            (m * y[None]).sum(1).max() + y.cumsum().at[i].add(p[1]) @ x,
            (jax.nn.relu(x * p[0]) * lax.stop_gradient(y)).sum() + p[i % 2],
            lax.scan(lambda c, v: (c * p[1] + v, None), 0.0, y)[0],
        ]
    )


def guarded_root(p, x, m, i):
    table = p[1] * TABLE
    return lax.cond(x[0] > 0, lambda: jnp.sqrt(x[0] * p[0]), lambda: doubled(table[i]))


@pytest.mark.parametrize(("function", "n"), [slow(smooth_code, 9), (guarded_root, 3)])
def test_derivatives_agree_with_vmap(function, n):
    def ours(p, *x):
        return in_lanes(lambda _, *x: function(p, *x), *x, smooth=True)

    def derivatives(f):
        ways = [jax.jacrev] if function is guarded_root else [jax.jacrev, jax.jacfwd]
        return run(lambda *x: [way(f)(*x) for way in ways], np.array([0.7, 1.3]), *inputs(n))

    expected = derivatives(jax.vmap(function, (None, 0, 0, 0)))
    assert np.isfinite(expected).all()
    assert_same(derivatives(ours), expected)


SPECIAL = np.array([0, 1e-300, 1e-17, 0.5, 1, 2, 3, 700, 709.7, 710, 1e17, 1.7e308, np.inf, np.nan])
SPECIAL = np.concatenate([SPECIAL, -SPECIAL])


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_quick_functions_are_good_to_a_few_units(name):
    draw = np.random.default_rng(0).uniform
    sizes = np.concatenate([10 ** draw(-300, 300, 9999), draw(0, 2, 9999), draw(0, 708, 9999)])
    x = np.concatenate([SPECIAL, sizes, -sizes, 1 + draw(-1e-9, 1e-9, 99)])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    np.testing.assert_allclose(jax.jit(getattr(quick_math, name))(x), expected, 9e-16, 2.3e-308)


def test_quick_power():
    power, draw = jax.jit(quick_math.power), np.random.default_rng(0).uniform
    x, y = (np.ravel(a) for a in np.meshgrid(SPECIAL, SPECIAL))
    x, y = np.append(x, 10 ** draw(-9, 9, 9999)), np.append(y, draw(-30, 30, 9999))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(power(x, y), x**y, 5e-13, 2.3e-308)
    x, y = (np.ravel(a) for a in np.meshgrid(np.arange(1, 61) / 4, np.arange(7.0)))
    np.testing.assert_array_equal(power(x, y), x**y)
    np.testing.assert_array_equal(power(x * x, y / 2), x**y)


def test_quick_conversion_rounds_as_numpy_does():
    x = np.random.default_rng(0).integers(-(2**63), 2**63, 6400) >> np.arange(6400) % 64
    x = np.append(x, [-(2**63), 2**63 - 1, 2**53 + 1])
    np.testing.assert_array_equal(jax.jit(quick_math.to_float)(x), x.astype(float))
