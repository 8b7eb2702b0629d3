"""Each thing that the library assumes of JAX's unstable interfaces.

If a new JAX fails a test of what is understood, results are still right, but some are slower. Read
what the new parameter means, and then list it in `jax_internals.KNOWN`.
"""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import regenjax as rj
from regenjax.analysis import outline
from regenjax.basics import jax_internals as internals
from regenjax.basics.host import interpreter, rules as host_rules
from regenjax.basics.jax_internals import KNOWN, bind, follow, is_understood, scan_layout
from regenjax.basics.programs import Jitted
from regenjax.kernels.lanewise import rules as lane_rules
from regenjax.kernels.lanewise.graph import OPAQUE
from regenjax.kernels.lanewise.program import Lanewise, map_lanes
from regenjax.kernels.lanewise.stores import in_order
from regenjax.kernels.linear import linear_map
from regenjax.kernels.splitting import margin
from regenjax.models import changes

pytestmark = pytest.mark.usefixtures("x64")
X = np.array([0.5, -2.0, 3.0])
ROWS = np.stack([X, 2 * X[::-1]])


def one_of_each(x, i, key):
    """Code in which every primitive with a rule appears."""
    matrix, word, z = jnp.outer(x, x), i.astype(np.uint32), lax.complex(x, x)
    unary = """abs cbrt ceil cos digamma erf erf_inv erfc exp exp2 expm1 floor is_finite lgamma log
    log1p logistic neg round rsqrt sign sin sqrt square stop_gradient tan tanh optimization_barrier"""
    binary = "add atan2 div eq ge gt igamma igammac le lt max min mul ne nextafter pow rem sub"
    on_words = """bitwise_and bitwise_or bitwise_xor shift_left shift_right_arithmetic
    shift_right_logical"""
    folds = "cumsum cumprod cummax cummin cumlogsumexp"
    opaque = jax.custom_vjp(lambda x: x)
    opaque.defvjp(lambda x: (x, None), lambda _, seed: (seed,))
    return (
        [getattr(lax, name)(x) for name in unary.split()],
        [getattr(lax, name)(x, x) for name in binary.split()],
        [getattr(lax, name)(word, word) for name in on_words.split()],
        [getattr(lax, name)(x) for name in folds.split()],
        [f(matrix, axis=0) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)],
        [jnp.all(x > 0), jnp.any(x > 0), ~word, lax.clz(word), lax.population_count(word)],
        [z.real, z.imag, z.conj(), x**3, jnp.copy(x), lax.clamp(x, x, x), x.view(np.int64)],
        [matrix.T, matrix.ravel(), x[::-1], x[1:], x[0], x[i], x[i[None]], jnp.pad(x, 1)],
        [jnp.stack([x, x]), jnp.concatenate([x, x]), jnp.split(x, 3), jnp.unstack(matrix)],
        [jnp.tile(x, 2), jnp.sort(x), jnp.arange(3), jnp.empty(3), matrix @ x, special.logit(x)],
        [x.at[i].set(1.0), x.at[i].add(1.0), x.at[i].min(1.0), x.at[i].max(1.0)],
        [lax.dynamic_update_slice(x, x[:1], [i]), jax.scipy.linalg.solve_triangular(matrix, x)],
        [jax.grad(lambda x: jnp.sum(x * x))(x), jax.nn.relu(x), opaque(x)],
        [jax.custom_batching.sequential_vmap(jnp.sin)(x), lax.cond(i > 0, jnp.sin, jnp.cos, x)],
        [lax.while_loop(lambda n: n < 3, lambda n: n + 1, i), lax.scan(lambda a, b: (a, b), i, x)],
        [jax.random.bits(jax.random.fold_in(jax.random.split(key)[0], 1))],
        [jax.random.key_data(jax.random.wrap_key_data(jax.random.key_data(jax.random.key(i))))],
    )


def equations(eqns):
    for eqn in eqns:
        yield eqn
        yield from equations(internals.inner_equations(eqn))


@functools.cache
def corpus():
    code = jax.make_jaxpr(one_of_each)(X, np.int64(1), jax.random.key(0))
    return [eqn for eqn in equations(code.eqns) if eqn.primitive.name in KNOWN]


def with_parameters(eqn, **parameters):
    return eqn.replace(params=eqn.params | parameters)


def test_the_installed_jax_is_understood():
    strangers = {eqn.primitive.name: eqn.params for eqn in corpus() if not is_understood(eqn)}
    assert not strangers


def test_the_corpus_has_every_known_primitive():
    missing = set(KNOWN) - {eqn.primitive.name for eqn in corpus()}
    only_in_some_releases = {"closed_call", "empty", "empty2", "stack", "unstack"}
    assert missing <= only_in_some_releases


def test_every_rule_is_for_a_known_primitive():
    lanes = set(lane_rules.RULES) - {"apply", "result"}
    host = {*host_rules.RULES, *interpreter.CONTROL, *internals.CALLS}
    others = {*changes.MOVING, *changes.NEUTRAL, *outline.KEEP_NAN, *margin.MOVING}
    assert lanes | host | others <= set(KNOWN)


def test_no_equation_is_understood_with_a_parameter_more_or_less():
    for eqn in corpus():
        assert not is_understood(with_parameters(eqn, novelty=None)), eqn.primitive
        for lost in KNOWN[eqn.primitive.name].needed:
            rest = {name: value for name, value in eqn.params.items() if name != lost}
            assert not is_understood(eqn.replace(params=rest)), eqn.primitive


def with_another_field(record):
    return collections.namedtuple("Longer", [*record._fields, "novelty"])(*record, ())


@pytest.mark.parametrize(
    ("name", "parameter", "change"),
    [
        ("exp", "accuracy", lambda _: lax.Tolerance(rtol=0.1)),
        ("mul", "out_dtype", lambda _: np.dtype(np.float32)),
        ("random_bits", "num_streams", lambda _: 2),
        ("gather", "mode", lambda _: lax.GatherScatterMode.ONE_HOT),
        ("gather", "dimension_numbers", with_another_field),
        ("scatter-add", "dimension_numbers", with_another_field),
        ("round", "rounding_method", lambda _: "stochastic"),
        ("dot_general", "precision", lambda _: lax.DotAlgorithmPreset.BF16_BF16_F32),
        ("scan", "length", lambda length: length + 1),
    ],
)
def test_an_unknown_value_is_not_understood(name, parameter, change):
    eqn = next(eqn for eqn in corpus() if eqn.primitive.name == name)
    changed = with_parameters(eqn, **{parameter: change(eqn.params.get(parameter))})
    assert not is_understood(changed)


def test_a_scans_layout_is_the_one_that_its_parameters_state():
    def scanned(a, b, x):
        def turn(carry, row):
            return (carry[0] * a + row, carry[1] + b), carry[0] + row

        return lax.scan(turn, (a, x), x)

    def gradient(*arguments):
        return jax.grad(lambda *x: scanned(*x)[1].sum(), (0, 2))(*arguments)

    for function in (scanned, gradient):
        code = jax.make_jaxpr(function)(1.0, 2.0, X)
        scans = [eqn for eqn in code.eqns if eqn.primitive.name == "scan"]
        assert scans
        for eqn in scans:
            if "ft_in" in eqn.params:
                constants, carry, _ = eqn.params["ft_in"].unpack()
                stated = (len(constants), len(carry))
            else:
                stated = (eqn.params["num_consts"], eqn.params["num_carry"])
            assert scan_layout(eqn) == stated


def test_following_a_jaxpr_with_bind_runs_it():
    def function(x):
        return jnp.split(x * X, 3)[1], lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), 7.0

    code = jax.make_jaxpr(function)(X)
    found = follow(code, [X], lambda array, _: array, lambda eqn, operands: bind(eqn, *operands))
    for ours, theirs in zip(found, function(X), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def in_a_new_jax(name, function, alter=jnp.negative):
    """The function as a JAX might run it whose primitive `name` has a parameter that alters results."""

    def changed(eqn, operands):
        def apply(*operands, **parameters):
            results = [alter(x) for x in bind(eqn, *operands)]
            return results if primitive.multiple_results else results[0]

        def batch(operands, axes, /, **parameters):
            results = jax.vmap(apply, axes)(*operands)
            return results, jax.tree.map(lambda _: 0, results)

        types = [x.aval for x in eqn.outvars]
        primitive = internals.Primitive(name)
        primitive.multiple_results = eqn.primitive.multiple_results
        primitive.def_impl(apply)
        primitive.def_abstract_eval(
            lambda *_, **__: types if primitive.multiple_results else types[0]
        )
        lowering = internals.mlir.lower_fun(apply, multiple_results=primitive.multiple_results)
        internals.mlir.register_lowering(primitive, lowering)
        internals.batching.primitive_batchers[primitive] = batch
        parameters = eqn.params | {"novelty": True}
        parameters.pop("inline", None)  # a name that JAX keeps for itself when it lowers
        return jax.tree.leaves(primitive.bind(*operands, **parameters))

    def run(eqn, operands):
        return changed(eqn, operands) if eqn.primitive.name == name else bind(eqn, *operands)

    def altered(*arguments):
        code = jax.make_jaxpr(function)(*arguments)
        (result,) = follow(code, arguments, lambda array, _: array, run)
        return result

    return altered


WITH_RULES = {
    "exp": lax.exp,
    "rev": lambda x: lax.rev(x, [0]),
    "reshape": lambda x: lax.reshape(x, (3, 1)),
    "reduce_sum": lambda x: lax.reduce_sum(x, [0]),
    "cumsum": lax.cumsum,
    "dot_general": lambda x: lax.dot(x, X),
    "split": lambda x: lax.split(x, [1, 2])[1],
    "stop_gradient": lax.stop_gradient,
    "jit": jax.jit(lambda x: 2 * x),
    "cond": lambda x: lax.cond(x[0] > 1, lambda: x, lambda: x + 1),
    "scan": lambda x: lax.scan(lambda total, row: (total + row, None), x[0], x)[0],
}


def uses_vmap(function):
    program = Lanewise(lambda key, x: function(x), X)
    return any(node.op == OPAQUE for node in in_order(program._results))


@pytest.mark.parametrize("name", WITH_RULES)
def test_lanes_leave_a_new_parameter_to_vmap(name):
    function = WITH_RULES[name]
    altered = in_a_new_jax(name, function)
    assert not uses_vmap(function)
    assert uses_vmap(altered)

    @jax.jit
    def both_ways(rows):
        found = map_lanes(lambda key, x: altered(x), jax.random.key(0), rows)
        return found, -jax.vmap(function)(rows)

    np.testing.assert_allclose(*both_ways(ROWS), rtol=1e-14)


def test_lanes_leave_a_new_kind_of_draw_to_vmap():
    draw = in_a_new_jax("random_bits", jax.random.bits, jnp.zeros_like)
    in_lanes = jax.jit(functools.partial(map_lanes, lambda key, x: draw(key)))
    assert in_lanes(jax.random.key(0), ROWS).tolist() == [0, 0]


@pytest.mark.parametrize("name", WITH_RULES)
def test_the_host_leaves_a_new_parameter_to_xla(name):
    function = WITH_RULES[name]
    in_numpy = Jitted(lambda x: function(x)).in_numpy(1, X)
    altered = Jitted(lambda x: in_a_new_jax(name, function)(x))
    assert altered.in_numpy(1, X) is None
    np.testing.assert_allclose(altered.once(X), -in_numpy, rtol=1e-14)


def test_a_scatter_that_applies_a_function_is_not_taken_for_one_that_overwrites():
    unchanged = Jitted(lambda x: x.at[np.array([1])].apply(lambda entry: entry))
    np.testing.assert_array_equal(unchanged.once(X), X)


def test_a_new_parameter_leaves_the_changes_open():
    def following(state):
        return state[None] + np.eye(2, dtype=np.int32)

    state = np.zeros(2, np.int32)
    found = changes.changes_of(following, state)
    assert found.possible.tolist() == found.certain.tolist() == [[True, False], [False, True]]
    found = changes.changes_of(in_a_new_jax("add", following), state)
    assert found.possible.all()
    assert not found.certain.any()


def outlined_rates(rates_of):
    class Chain(rj.JumpModel):
        rate: float

        def initial_state(self):
            return jnp.zeros(1, int)

        def transitions(self, state):
            return jnp.stack([state + 1, state - 1]), rates_of(self.rate)

        def is_target(self, state):
            return state[0] > 3

    return outline.Outline(Chain(np.array(np.nan)), (0,)).transitions(np.zeros(1, np.int32))[1]


def test_a_new_parameter_leaves_no_outline():
    def rates(rate):
        return rate * np.array([1.0, 0.0])

    assert outlined_rates(rates).tolist() == [1, 0]
    with pytest.raises(outline.Undecided):
        outlined_rates(in_a_new_jax("mul", rates, lambda x: x + 1))


def test_a_function_that_a_scatter_applies_leaves_no_outline():
    def rates(rate):
        return jnp.full(2, rate).at[0].apply(lambda x: lax.select(x > 1, x, 0.0))

    with pytest.raises(outline.Undecided):
        outlined_rates(rates)


def test_a_new_parameter_leaves_a_condition_one_away():
    def distance(condition, x):
        return margin.with_distance(lambda x: (condition(x), None), (x,), (0.0,))[2]

    def above_ten(x):
        return lax.gt(x, 10.0)

    below_ten = in_a_new_jax("gt", above_ten, jnp.logical_not)
    assert distance(above_ten, 4.0) == 6
    assert distance(below_ten, 4.0) == 0
    assert distance(below_ten, 14.0) == 1


def test_a_primitive_of_our_own_can_be_batched_differentiated_and_run_in_numpy():
    matrix = np.arange(6.0).reshape(2, 3)

    def product(x):
        return linear_map(jnp.matmul, lambda a, y: y @ a, matrix, x, like=np.zeros(2))

    @jax.jit
    def derivatives(x):
        square = jax.hessian(lambda x: jnp.sum(product(x) ** 2) / 2)
        return jax.jacfwd(product)(x), jax.jacrev(product)(x), square(x)

    forward, backward, second = derivatives(X)
    np.testing.assert_array_equal(forward, matrix)
    np.testing.assert_array_equal(backward, matrix)
    np.testing.assert_array_equal(second, matrix.T @ matrix)
    np.testing.assert_array_equal(Jitted(product).in_numpy(1, X), matrix @ X)


def test_operations_run_at_once_in_the_eval_context():
    def traced(x):
        assert isinstance(jnp.ones(()) + 1, internals.Tracer)
        with internals.eval_context():
            assert not isinstance(jnp.ones(()) + 1, internals.Tracer)
        return x

    jax.make_jaxpr(traced)(X)


def test_a_second_cpu_client_runs_code_that_closes_over_an_array_of_the_first():
    devices = internals.new_cpu_devices(2)
    assert len(set(devices) - set(jax.devices())) == 2
    tied = jax.device_put(np.arange(1000.0), jax.devices()[0])
    with internals.embedding_constants():
        result = jax.jit(lambda x: x + tied)(jax.device_put(1.0, devices[1]))
    assert result.devices() == {devices[1]}
    assert result[-1] == 1000


def test_jax_can_be_given_a_store_for_compiled_programs():
    """`tests/cli/test_cache.py` shows that JAX then uses it."""
    assert internals.compilation_cache_setter() is not None
