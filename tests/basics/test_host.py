"""The NumPy interpreter against XLA, on the edges where the two libraries differ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.scipy import linalg, special

from regenjax.basics.host.interpreter import Interpreter, TooLong
from regenjax.basics.host.rules import RULES, NoRule

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(0)
FLOATS = np.array(
    [-np.inf, -1e30, -2.5, -1.5, -0.5, 0.0, 0.49, 0.5, 1.5, 3.0, 1e30, np.inf, np.nan]
)
WHOLE = np.array([-(2**31), -33, -7, -1, 0, 1, 2, 7, 31, 32, 2**31 - 1], np.int32)
BLOCK = RANDOM.normal(size=(4, 5, 3))
PLACES = np.array([-9, -1, 0, 2, 3, 4, 17])


def pairs(x):
    return jnp.meshgrid(x, x)


def on_floats(x):
    a, b = pairs(x)
    functions = "abs ceil floor rint sign exp expm1 log log1p sqrt square tanh isfinite negative"
    results = [getattr(jnp, name)(x) for name in functions.split()]
    results += [
        lax.round(x),
        lax.rsqrt(x),
        lax.logistic(x),
        lax.exp2(x),
        x**3,
        x**-2,
        jnp.exp(x - 715),
    ]
    results += [special.erf(x), special.erfc(x), special.erfinv(x), lax.clamp(-1.0, x, 1.0)]
    results += [a + b, a - b, a * b, a / b, jnp.maximum(a, b), jnp.minimum(a, b), lax.rem(a, b)]
    results += [a < b, a <= b, a > b, a >= b, a == b, a != b, jnp.abs(a) ** b]
    results += [x.astype(kind) for kind in (np.int32, np.int64, np.uint32, np.uint8, bool)]
    return results, lax.bitcast_convert_type(x[:-1], np.int64), jnp.argmax(x), jnp.sort(x[::-1])


def on_whole_numbers(x):
    results = []
    for a, b in (pairs(x), pairs(x.astype(np.uint32))):
        results += [a + b, a * b, lax.div(a, b), lax.rem(a, b), a & b, a | b, a ^ b, ~a]
        shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
        results += [shift(a, b) for shift in shifts]
        results += [lax.population_count(a), lax.reduce_sum(a, [0]), lax.cumsum(a, 1)]
    return results, lax.select_n(jnp.abs(x % 3), x, -x, 2 * x), jnp.gcd(x[1:], 12)


def on_positive_numbers(x):
    x = jnp.abs(x) + 0.1
    z = lax.complex(jnp.sin(x), jnp.cos(x))
    gammas = special.gammaln(x), special.digamma(x), special.gammainc(x, 2 * x)
    return gammas, special.gammaincc(x, 2 * x), (z * z / (1 + z.conj())).imag, z.real, abs(z)


def shapes(x):
    pads = [(2, -1, 1), (-2, 1, 0), (0, 0, 2)]
    moved = [x.T, x[::-1, 1:5:2], jnp.tile(x, (2, 1, 1)), lax.pad(x, 7.0, pads), jnp.copy(x)]
    moved += [lax.reshape(x, (6, 10), (2, 0, 1)), lax.slice(x, (0, 1, 0), (4, 5, 3), (2, 3, 1))]
    joined = [jnp.stack([x, x], 1), jnp.hstack([x, x]), jnp.split(x, [1, 3], 1), jnp.unstack(x)]
    folds = [f(x, axis=(0, 2)) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min)]
    folds += [jnp.all(x > -1, 1), jnp.any(x > 1, 1), jnp.argmin(x, 1), jnp.argsort(x, 1)]
    folds += [f(x, 1, True) for f in (lax.cumprod, lax.cummax, lax.cummin, lax.cumlogsumexp)]
    products = [
        jnp.einsum("abc,adc->cdb", x, x),
        jnp.einsum("abc,abd->dac", x, x),
        x[0, 0] @ x[1, 1],
    ]
    solved = linalg.solve_triangular(x[:3, :3, 0] + 4 * np.eye(3), x[0, :3], lower=True, trans=1)
    return moved, joined, folds, products, solved, lax.broadcasted_iota(int, (2, 3, 4), 1)


def indexing(x, places):
    results = []
    for mode in ("clip", "fill"):
        results += [x.at[places].get(mode=mode), x.at[:, places, places % 3].get(mode=mode)]
        at = x.at[1:3, places]
        results += [change(2.0 * x[1:3, :1], mode=mode) for change in (at.add, at.min, at.max)]
    results += [x.at[places[2:]].set(9.0, mode="drop"), x[:, 0, 0][places]]
    window = jax.vmap(lambda i: lax.dynamic_slice(x, (i, 1, i), (2, 3, 1)))(places)
    rows = jax.vmap(lambda row, i: (row[i], row.at[i].add(1.0)))(x, places[1:5])
    one = lax.dynamic_slice(x, places[np.array([0, 6, 3])], (2, 2, 2))
    return results, window, rows, one, lax.dynamic_update_slice(x, one, places[np.array([6, 0, 3])])


def loops(x):
    def halvings(value):
        return lax.while_loop(lambda c: c[0] > 0.01, lambda c: (c[0] / 2, c[1] + 1), (value, 0))

    def running(total, row):
        return total + row * x[0], total.sum()

    branches = [jnp.sin, jnp.cos, jnp.tanh]
    chosen = [lax.switch(jnp.argmax(x[0, k]) + k - 1, branches, x) for k in range(4)]
    scanned = lax.scan(running, x[1], x, reverse=True)
    return jax.vmap(halvings)(x[:, 0, 0]), halvings(x.max()), scanned, chosen


def gradients(x):
    return jax.grad(lambda x: jnp.sum(jax.nn.softmax(x)[PLACES[2:5], 1:] ** 2 * x[:3, :-1]))(x)


def random_numbers(key, seed):
    keys = jax.vmap(jax.random.fold_in)(jax.random.split(key, 3), jnp.arange(3) + 5)
    bits = [jax.random.bits(keys[1], (2, 3), f"uint{width}") for width in (8, 32, 64)]
    again = jax.random.wrap_key_data(jax.random.key_data(keys))
    seeded = [jax.random.key_data(jax.random.key(x)) for x in (seed, seed.astype(np.int32))]
    return bits, jax.vmap(jax.random.uniform)(again), jax.random.key_data(keys), seeded


CASES = {
    on_floats: [FLOATS],
    on_whole_numbers: [WHOLE],
    on_positive_numbers: [BLOCK],
    shapes: [BLOCK],
    indexing: [BLOCK, PLACES],
    loops: [BLOCK],
    gradients: [BLOCK],
    random_numbers: [jax.random.key(3), np.int64(-(2**40) - 9)],
}


@pytest.mark.parametrize("function", CASES, ids=lambda f: f.__name__)
def test_results_are_those_of_xla(function):
    arguments = CASES[function]
    found = Interpreter(jax.make_jaxpr(function)(*arguments)).run(arguments, 1.0)
    wanted = jax.tree.leaves(jax.jit(function)(*arguments))
    for number, (ours, theirs) in enumerate(zip(found, wanted, strict=True)):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), number
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, rtol=1e-11, err_msg=str(number))
        else:
            np.testing.assert_array_equal(ours, theirs, err_msg=str(number))


def primitives(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        for inner in jaxprs_in_params(eqn.params):
            yield from primitives(inner)


def test_the_cases_use_every_rule():
    traces = [jax.make_jaxpr(function)(*arguments) for function, arguments in CASES.items()]
    used = {name for trace in traces for name in primitives(trace.jaxpr)}
    assert not set(RULES) - used - {"empty", "empty2"}  # whose results are not defined


@pytest.mark.parametrize(
    "function",
    [
        jnp.arctan,
        lambda x: jax.debug.callback(print, x),
        lambda x: x.astype(jnp.bfloat16),
        lambda x: x.at[np.array([0, 1])].apply(jnp.sin),
        lambda x: jax.random.bits(jax.random.key(0, impl="rbg")),
    ],
)
def test_other_code_is_left_to_xla(function):
    with pytest.raises(NoRule):
        Interpreter(jax.make_jaxpr(function)(FLOATS))


def test_a_loop_that_would_never_end_is_given_up():
    code = jax.make_jaxpr(lambda x: lax.while_loop(lambda x: x > 0, lambda x: x + 1, x))(1.0)
    with pytest.raises(TooLong):
        Interpreter(code).run([1.0], 0.01)
