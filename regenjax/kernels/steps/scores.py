"""Running a `Walk` so that sums along its paths have derivatives, in one pass where that can be done.

A replay costs about two simulations, whatever the number of parameters. With only a few, it is
cheaper for each lane to add up its path's derivatives, its scores, as it goes.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.basics.jax_internals import zero_from_primal
from regenjax.basics.pytree import moving_tangents, replaced, split_leaves, static
from regenjax.kernels.outcome import Ledger, Sums
from regenjax.kernels.steps.dispatch import Walk
from regenjax.kernels.steps.replay import Terms, path_slopes
from regenjax.kernels.steps.step_kernel import run_steps
from regenjax.kernels.steps.stepper import Stepper, Stride

FEW_PARAMETERS = 3
"""The most numbers whose scores the lanes carry."""


class Walked(NamedTuple):
    """What `run_steps` gives, and what `path_slopes` does."""

    ledger: Ledger
    culprit: Any
    slopes: tuple[Array, ...]


class _WithScores(NamedTuple):
    sums: Sums
    scores: tuple[Array, ...]
    """For each parameter in turn, the derivative of each term."""


def _scores_of(
    terms: Terms, places: tuple[int, ...], drawn: Stepper, other: Stepper, *where: Any
) -> tuple[Array, ...]:
    """One step's, by every number in the leaves of `other` at these places."""
    values, rebuild = split_leaves(other, places)
    scores: list[Array] = []
    for place, value in enumerate(values):

        def by_leaf(leaf: Array, place: int = place) -> tuple[Array, ...]:
            moved = rebuild([*values[:place], leaf, *values[place + 1 :]])
            return terms.of_step(drawn, moved, *where)

        for unit in jnp.eye(value.size, dtype=value.dtype).reshape(-1, *value.shape):
            scores += jax.jvp(by_leaf, (value,), (unit,))[1]
    return tuple(scores)


class _Scoring(Stepper):
    """`plain`, adding up the scores too. It serves `run_steps` alone."""

    plain: Stepper
    scores: Terms = static()

    def start(self) -> Any:
        return self.plain.start()

    def lead(self) -> Array | None:
        return self.plain.lead()

    def is_weighted(self) -> bool:
        return self.plain.is_weighted()

    def no_sums(self) -> Any:
        return _WithScores(self.plain.no_sums(), (jnp.zeros(()),) * self.scores.size)

    def step(self, state: Any, first: Array, key: Array) -> Stride:
        stride = self.plain.step(state, first, key)
        scores = self.scores.of_step(self.plain, self.plain, state, first, key)
        return stride._replace(gained=_WithScores(stride.gained, scores))

    def log_weight_under(self, other: Any, state: Any, first: Array, key: Array) -> Array:
        return self.plain.log_weight_under(other, state, first, key)

    def held_fixed(self) -> Self:
        return lax.stop_gradient(self)


def run_with_slopes(terms: Terms, walk: Walk, other: Stepper) -> Walked:
    """Run the walk. The slopes are zeros that have the derivatives of its sums of `terms` by `other`."""
    return _run(terms, lax.stop_gradient(walk), jax.tree.map(jnp.asarray, other))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(terms: Terms, walk: Walk, other: Stepper) -> Walked:
    return Walked(*run_steps(walk), (jnp.zeros(walk.cycles),) * terms.size)


def _run_jvp(terms: Terms, primals: tuple[Walk, Stepper], tangents: Any) -> tuple[Walked, Walked]:
    (walk, other) = primals
    moving = moving_tangents(tangents[1])
    walk = lax.stop_gradient(walk)
    count = sum(x.size for x in moving.values())
    if terms.own and 0 < count <= FEW_PARAMETERS:
        of_step = functools.partial(_scores_of, terms, tuple(moving))
        ledger, culprit, scores = _scored(Terms(of_step, count * terms.size, False), walk, other)
        zeros = path_slopes(terms, walk, other)
        direction = jnp.concatenate([jnp.ravel(x) for x in moving.values()])
        slopes = tuple(
            sum(score * direction[k] for k, score in enumerate(scores[term :: terms.size]))
            for term in range(terms.size)
        )
    else:
        ledger, culprit = run_steps(walk)
        values, rebuild = split_leaves(other, tuple(moving))
        zeros, slopes = jax.jvp(
            lambda x: path_slopes(terms, walk, rebuild(x)), (values,), ([*moving.values()],)
        )
    fixed = zero_from_primal((ledger, culprit), symbolic_zeros=True)
    return Walked(ledger, culprit, zeros), Walked(*fixed, slopes)  # type: ignore[call-arg, arg-type]


_run.defjvp(_run_jvp, symbolic_zeros=True)


def _scored(scores: Terms, walk: Walk, other: Stepper) -> tuple[Ledger, Any, list[Array]]:
    """The scores have derivatives of their own, by a replay."""
    plain = walk.stepper
    scoring = _Scoring(None, None, plain, scores)
    (links, both), culprit = run_steps(replaced(walk, stepper=scoring))
    sums, values = both
    curvature = path_slopes(scores, walk, other)
    return Ledger(links, sums), culprit, list(map(jnp.add, values, curvature))
