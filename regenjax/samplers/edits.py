"""Noticing that a user's model or sampler no longer does what it did.

Compiled programs, listings and solutions are kept by class and fields. A method may also read a
global, a class attribute or another function, any of which a notebook can change between calls.
So users' code is traced afresh on each call, and all that was kept is dropped if the trace differs.
"""

import functools
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from regenjax._pytree import Node, clear_value_caches, digest, is_concrete
from regenjax.models.general import RegenerativeModel
from regenjax.models.hrms_down import find_cuts
from regenjax.models.jump import JumpModel, as_state, moves_from
from regenjax.models.shapes import checked_start
from regenjax.samplers.base import log_proposal
from regenjax.samplers.twist import Twist

_TRACES: dict[int, str] = {}


def own_code(tree: Any) -> list[Any]:
    """The classes and functions in a model or sampler that are not the library's."""
    found = []
    for node in jax.tree.leaves(tree, lambda x: isinstance(x, Node)):
        if isinstance(node, Node):
            fields = jax.tree.leaves(node, functools.partial(operator.is_not, node))
            found += [type(node), *filter(callable, vars(node).values()), *own_code(fields)]
    return [x for x in found if not str(getattr(x, "__module__", "")).startswith("regenjax.")]


def notice_edits(model: Any, sampler: Any = None) -> None:
    """Drop every cache if the code of either has changed since it was last seen."""
    if own_code(model):
        _compare(model, _JUMP if isinstance(model, JumpModel) else (_general_step,))
    if isinstance(model, JumpModel) and own_code(sampler):
        _compare((model, sampler), (_proposal,))


def _start(model: JumpModel) -> jax.Array:
    return as_state(model.initial_state())


_JUMP: tuple[Callable[[Any], Any], ...] = (
    lambda model: (
        model.transitions(_start(model)),
        model.is_target(_start(model)),
        model.regeneration_state(),
        model.time == "discrete",
    ),
    lambda model: model.log_guess(_start(model)),
    lambda model: model.is_failure(_start(model)),
    lambda model: model.swapped().transitions(_start(model)),
)


def _general_step(model: RegenerativeModel) -> Any:
    state, twist = checked_start(model), Twist(model.untwisted())
    twist = jax.tree.map(lambda x: jnp.asarray(x) + 0, twist)
    inputs = model.draw(state, jax.random.key(0, impl="threefry2x32"), twist)
    return model.mean_lead(), model.step(state, inputs, twist), model.time == "discrete"


def _proposal(pair: tuple[JumpModel, Any]) -> jax.Array:
    state = _start(pair[0])
    return log_proposal(*pair, state, moves_from(pair[0], state)[0])


def _compare(tree: Any, uses: tuple[Callable[[Any], Any], ...]) -> None:
    shapes = [(np.shape(x), str(jnp.result_type(x))) for x in jax.tree.leaves(tree)]
    key = hash((str(jax.tree.structure(tree)), *shapes, *map(id, own_code(tree))))
    trace = " ".join(_trace(use, tree) for use in uses)
    if _TRACES.setdefault(key, trace) != trace:
        _TRACES[key] = trace
        jax.clear_caches()
        clear_value_caches()
        find_cuts.cache_clear()


def _trace(use: Callable[[Any], Any], tree: Any) -> str:
    """A hash of the operations and the constants. The new lambda gets past JAX's own cache."""
    try:
        closed = jax.make_jaxpr(lambda x: use(x))(tree)
    except Exception:  # an optional method that is missing, or a fault that its user will explain
        return "none"
    text = re.sub(r"0x[0-9a-f]+", "", str(closed))
    numbers = [x for x in (*closed.consts, *_literals(closed.jaxpr)) if _is_plain(x)]
    return digest((np.array(text), numbers))


def _literals(jaxpr: Any) -> Iterator[Any]:
    """They are printed with too few digits, if at all."""
    for atom in (*jaxpr.outvars, *(x for step in jaxpr.eqns for x in step.invars)):
        if isinstance(atom, Literal):
            yield atom.val
    for step in jaxpr.eqns:
        for inner in jaxprs_in_params(step.params):
            yield from _literals(inner)


def _is_plain(value: Any) -> bool:
    return is_concrete(value) and not jnp.issubdtype(jnp.result_type(value), jax.dtypes.extended)
