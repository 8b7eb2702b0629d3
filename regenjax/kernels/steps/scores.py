"""Running a `Walk` so that sums along its paths have derivatives, in one pass where that can be done.

A replay costs about two simulations, whatever the number of parameters. With only a few, it is
cheaper for each lane to add up its path's derivatives, its scores, as it goes.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.basics.jax_internals import zero_from_primal
from regenjax.basics.pytree import moving_tangents, replaced, split_leaves, static
from regenjax.basics.types import PyTree
from regenjax.kernels.outcome import Ledger, Sums
from regenjax.kernels.steps.dispatch import Walk
from regenjax.kernels.steps.replay import Terms, path_slopes
from regenjax.kernels.steps.step_kernel import run_steps
from regenjax.kernels.steps.stepper import Stepper, Stride

FEW_PARAMETERS = 3
"""The most parameters whose scores the lanes carry. Beyond that the walk is replayed. A judgement."""


class Walked(NamedTuple):
    """The cycles of a walk, with the means to differentiate sums along them."""

    ledger: Ledger
    culprit: PyTree
    """A state in which a cycle was cut short, if one was."""
    slopes: tuple[Array, ...]
    """Zeros that have the derivatives of each term's sums, as from `path_slopes`."""


class _WithScores(NamedTuple):
    """What a lane adds up when it carries scores."""

    sums: Sums
    scores: tuple[Array, ...]
    """For each parameter in turn, the derivative of each term."""


def _scores_of(
    terms: Terms,
    places: tuple[int, ...],
    drawn: Stepper,
    other: Stepper,
    state: PyTree,
    first: Array,
    key: Array,
) -> tuple[Array, ...]:
    """Return the derivatives of one step's terms, by each number in `other`'s leaves at `places`."""
    values, rebuild = split_leaves(other, places)
    scores: list[Array] = []
    for place, value in enumerate(values):

        def by_leaf(leaf: Array, place: int = place) -> tuple[Array, ...]:
            moved = rebuild([*values[:place], leaf, *values[place + 1 :]])
            return terms.of_step(drawn, moved, state, first, key)

        for unit in jnp.eye(value.size, dtype=value.dtype).reshape(-1, *value.shape):
            _, slopes = jax.jvp(by_leaf, (value,), (unit,))
            scores += slopes
    return tuple(scores)


class _Scoring(Stepper):
    """A stepper that steps as `plain` does, and adds up the scores too. Only `run_steps` takes it."""

    plain: Stepper
    scores: Terms = static()

    def start(self) -> PyTree:
        return self.plain.start()

    def lead(self) -> Array | None:
        return self.plain.lead()

    def is_weighted(self) -> bool:
        return self.plain.is_weighted()

    def no_sums(self) -> _WithScores:
        return _WithScores(self.plain.no_sums(), (jnp.zeros(()),) * self.scores.size)

    def step(self, state: PyTree, first: Array, key: Array) -> Stride:
        stride = self.plain.step(state, first, key)
        scores = self.scores.of_step(self.plain, self.plain, state, first, key)
        return stride._replace(gained=_WithScores(stride.gained, scores))

    def log_weight_under(self, other: Stepper, state: PyTree, first: Array, key: Array) -> Array:
        return self.plain.log_weight_under(other, state, first, key)

    def held_fixed(self) -> Self:
        return lax.stop_gradient(self)


def run_with_slopes(terms: Terms, walk: Walk, other: Stepper) -> Walked:
    """Run the walk. The slopes are zeros that have the derivatives of its sums of `terms` by `other`."""
    return _run(terms, lax.stop_gradient(walk), jax.tree.map(jnp.asarray, other))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(terms: Terms, walk: Walk, other: Stepper) -> Walked:
    return Walked(*run_steps(walk), (jnp.zeros(walk.cycles),) * terms.size)


def _run_jvp(
    terms: Terms, primals: tuple[Walk, Stepper], tangents: tuple[Walk, Stepper]
) -> tuple[Walked, Walked]:
    walk, other = primals
    _, of_stepper = tangents
    moving = moving_tangents(of_stepper)
    walk = lax.stop_gradient(walk)
    count = sum(x.size for x in moving.values())
    if terms.own and 0 < count <= FEW_PARAMETERS:
        of_step = functools.partial(_scores_of, terms, tuple(moving))
        score_terms = Terms(of_step, count * terms.size, own=False)
        ledger, culprit, scores = _scored(score_terms, walk, other)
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


def _scored(scores: Terms, walk: Walk, other: Stepper) -> tuple[Ledger, PyTree, list[Array]]:
    """Run the walk, and return its ledger, its culprit and each cycle's scores.

    The scores have derivatives of their own, by a replay.
    """
    scoring = _Scoring(model=None, sampler=None, plain=walk.stepper, scores=scores)
    ledger, culprit = run_steps(replaced(walk, stepper=scoring))
    both: PyTree = ledger.sums
    curvature = path_slopes(scores, walk, other)
    differentiable = list(map(jnp.add, both.scores, curvature))
    return Ledger(ledger.links, both.sums), culprit, differentiable
