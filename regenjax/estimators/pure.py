"""The public estimators: pure functions of two records of cycles."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics import valid
from regenjax.basics.backend import namespace, z_score
from regenjax.basics.batching import in_chunks
from regenjax.basics.device import on_accelerator
from regenjax.basics.programs import jit
from regenjax.basics.pytree import is_concrete, moving_tangents, split_leaves
from regenjax.estimators import binned, bootstrap, evaluate
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.interval import Estimate
from regenjax.estimators.reading import Method, check_method
from regenjax.estimators.sample import exact_sample
from regenjax.estimators.weights import require_a_probability

CPU_CYCLES = 2**14
"""Under `vmap`, about how many unbinned cycles a CPU reads together: a round number, for its cache."""
ACCELERATOR_CYCLES = 2**22
"""The same for a GPU or TPU. It is a round number, to bound the memory."""


def check_cycles(crude: Cycles, weighted: Cycles) -> None:
    """Refuse two records that cannot be combined."""
    valid.require_x64()
    for name, cycles in (("crude", crude), ("weighted", weighted)):
        if not isinstance(cycles, Cycles):
            raise ValueError(f"{name} must be rj.Cycles(length, hit, log_weight), not {cycles!r}.")
        if jnp.ndim(cycles.hit) != 1:
            raise ValueError(f"{name} holds a batch of records. Apply the estimator with jax.vmap.")
    if (crude.discrete, crude.holding) != (weighted.discrete, weighted.holding):
        raise ValueError("The crude and weighted cycles must agree in `discrete` and `holding`.")
    if is_concrete(weighted):
        require_a_probability(weighted)


class _Question(NamedTuple):
    """The static part of a call, which selects a program."""

    quantity: str
    method: Method


class _Given(NamedTuple):
    """The traced part of a call."""

    crude: Cycles
    weighted: Cycles
    at: Array
    """A list of times or probabilities."""
    z: Array
    """How many standard errors the intervals reach."""


@jit("question")
def _by_every_cycle(question: _Question, given: _Given) -> Estimate:
    crude, weighted, at, z = given
    return binned.by_every_cycle(crude, weighted, at, z, question.quantity, question.method)


@jit("question")
def _quickest(question: _Question, given: _Given) -> Estimate:
    """Return the estimates from bins where those save work, and otherwise from every cycle."""
    crude, weighted, at, z = given
    if question.quantity != "mean" and len(at) and binned.can_be_binned(crude, weighted):
        return binned.by_bins(crude, weighted, at, z, question.quantity, question.method)
    most = ACCELERATOR_CYCLES if on_accelerator() else CPU_CYCLES
    together = max(most // (len(crude.hit) + len(weighted.hit)), 1)
    return in_chunks(functools.partial(_by_every_cycle, question), together)(given)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(question: _Question, given: _Given) -> Estimate:
    return _quickest(question, given)


def _differentiable_jvp(
    question: _Question, primals: tuple[_Given], tangents: tuple[_Given]
) -> tuple[Estimate, Estimate]:
    """Take derivatives from every cycle, since a length has none through its bin."""
    (given,) = primals
    moving = moving_tangents(tangents)
    values, rebuild = split_leaves(given, list(moving))

    def estimate(values: list[Array]) -> Estimate:
        return _by_every_cycle(question, rebuild(values))

    return jax.jvp(estimate, (values,), (list(moving.values()),))


_differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)


@jit("quantity")
def _by_bootstrap(quantity: str, given: _Given, key: Array) -> Estimate:
    crude, weighted, at, z = given
    sample = exact_sample(crude, weighted, conditional=False)
    resamples = bootstrap.resample(sample, key, len(crude.hit) + len(weighted.hit))
    return jax.lax.map(lambda x: evaluate.of_resamples(sample, resamples, x, z, quantity), at)


def _by_law(question: _Question, given: _Given) -> Estimate:
    """Return the estimates: from NumPy if the job is small and not traced, and otherwise compiled."""
    if is_concrete(given):
        found = _by_every_cycle.in_numpy(1, question, given)
        if found is not None:
            return jax.device_put(found)
    return _differentiable(question, given)


def _estimate(
    quantity: str,
    crude: Cycles,
    weighted: Cycles,
    at: ArrayLike,
    method: str,
    level: float,
    key: Array | None,
) -> Estimate:
    """Check a public call's arguments, and return its estimate in the shape of `at`."""
    check_cycles(crude, weighted)
    check_method(method, "bootstrap", mean=quantity == "mean")
    at = valid.argument_of(quantity, at)
    level = valid.probability("level", level)
    given = _Given(crude, weighted, namespace(at).ravel(at), z_score(level))
    if method == "bootstrap":
        each = _by_bootstrap(quantity, given, valid.random_key(key))
    else:
        each = _by_law(_Question(quantity, Method(method)), given)
    evaluate.raise_if_failed(each.status)
    return jax.tree.map(lambda x: x.reshape(jnp.shape(at)), each)


def mean(
    crude: Cycles,
    weighted: Cycles,
    *,
    method: str = "renewal",
    level: float = 0.95,
    key: Array | None = None,
) -> Estimate:
    """Return an `Estimate` of E[T], the mean time until the target is hit.

    The arguments are those of `cdf`. Below, tau is a cycle's length and p its chance of a hit.
    `"classical"` is E[min(T, tau)] / p with the numerator from the crude cycles. `"split"` takes
    the part of the numerator that comes from hits from the weighted cycles, which is far better
    when hits are long (Nakayama and Tuffin, 2019, equations 8 and 19). `"renewal"` also takes the
    share of misses from them, as 1 - p. Any other method gives the mean of its law.

    >>> import regenjax as rj
    >>> crude = rj.Cycles(length=[1.0, 3.0], hit=[False, False])
    >>> weighted = rj.Cycles(length=[5.0, 7.0], hit=[True, False], log_weight=[-4.0, 0.0])
    >>> round(float(rj.estimators.mean(crude, weighted, method="classical").value), 2)
    218.39
    """
    return _estimate("mean", crude, weighted, 0.0, method, level, key)


def cdf(
    crude: Cycles,
    weighted: Cycles,
    t: ArrayLike,
    *,
    method: str = "renewal",
    level: float = 0.95,
    key: Array | None = None,
) -> Estimate:
    """Return an `Estimate` of P(T <= t), the chance that the target is hit by time t.

    Args:
        crude: cycles with no change of measure.
        weighted: independent cycles under importance sampling.
        t: times, of any shape. The estimate has the same shape.
        method: `"renewal"`, `"exponential"`, `"convolution"`, `"corrected"`, `"corrected_root"`,
            `"gamma"` or `"bootstrap"`.
        level: the interval's confidence.
        key: a random key, for the bootstrap only.
    """
    return _estimate("cdf", crude, weighted, t, method, level, key)


def sf(
    crude: Cycles,
    weighted: Cycles,
    t: ArrayLike,
    *,
    method: str = "renewal",
    level: float = 0.95,
    key: Array | None = None,
) -> Estimate:
    """Return an `Estimate` of P(T > t), to full relative precision however small it is.

    The arguments are those of `cdf`.
    """
    return _estimate("sf", crude, weighted, t, method, level, key)


def quantile(
    crude: Cycles,
    weighted: Cycles,
    q: ArrayLike,
    *,
    method: str = "renewal",
    level: float = 0.95,
    key: Array | None = None,
) -> Estimate:
    """Return an `Estimate` of the first t with P(T <= t) >= q, for probabilities q of any shape.

    The other arguments are those of `cdf`.
    """
    return _estimate("quantile", crude, weighted, q, method, level, key)


def cte(
    crude: Cycles,
    weighted: Cycles,
    q: ArrayLike,
    *,
    method: str = "renewal",
    level: float = 0.95,
    key: Array | None = None,
) -> Estimate:
    """Return an `Estimate` of the conditional tail expectation, E[T | T > quantile(q)].

    The arguments are those of `quantile`.
    """
    return _estimate("cte", crude, weighted, q, method, level, key)


def empirical(
    times: ArrayLike, quantity: str, at: ArrayLike = 0.0, *, level: float = 0.95
) -> Estimate:
    """Return the empirical `Estimate` of a quantity, from independent copies of the hitting time T.

    Args:
        times: the copies.
        quantity: `"mean"`, `"cdf"`, `"sf"`, `"quantile"` or `"cte"`.
        at: the times or probabilities at which to estimate it.
        level: the interval's confidence.
    """
    valid.require_x64()
    valid.choice("quantity", quantity, evaluate.PAIRS)
    times = valid.real("times", times)
    if jnp.ndim(times) != 1 or jnp.size(times) < 2:
        raise ValueError("times must be a list of at least two hitting times.")
    times = jnp.asarray(valid.positive("times", times, count=jnp.size(times)))
    at = valid.argument_of(quantity, at)
    level = valid.probability("level", level)
    each = jax.vmap(lambda x: evaluate.of_times(times, x, z_score(level), quantity))(jnp.ravel(at))
    return jax.tree.map(lambda x: x.reshape(jnp.shape(at)), each)
