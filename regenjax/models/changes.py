"""Which coordinates of the state each move changes, as far as the code of `transitions` proves it.

Most large models add a constant matrix to the state, with one or two entries in each row. Knowing
that saves comparing every coordinate of every next state. Whatever is not proved is left open.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from regenjax.basics.jax_internals import Literal, Tracer, eval_context

OPEN = -1
"""An entry's mark is 2k if it is coordinate k, 2k + 1 if it differs from that, and otherwise this."""
MOVING = {"broadcast_in_dim", "concatenate", "reshape", "slice", "split", "squeeze"}
MOVING |= {"stack", "tile"}
NEUTRAL = {"add": 0, "sub": 0, "xor": 0, "mul": 1}


class Changes(NamedTuple):
    """By move and flattened coordinate."""

    possible: np.ndarray
    certain: np.ndarray


class _Marks(NamedTuple):
    of_entries: np.ndarray


Constant = Callable[[], Any]
"""Gives a value that is known now. Few are needed, so each is worked out when asked for."""


def changes_of(following: Callable[[Any], Any], state: Any) -> Changes:
    """`following(state)` gives the next states."""
    closed = jax.make_jaxpr(lambda x: following(x))(jax.ShapeDtypeStruct(state.shape, np.int32))
    own = 2 * np.arange(state.size, dtype=np.int32)
    with eval_context():
        (found,) = _follow(closed, [_Marks(own.reshape(state.shape))])
    marks = _marks(found, closed.out_avals[0]).reshape(-1, state.size)
    return Changes(marks != own[None], marks == own[None] + 1)


def _marks(value: Any, aval: Any) -> np.ndarray:
    return value.of_entries if isinstance(value, _Marks) else np.full(aval.shape, OPEN, np.int32)


def _bind(eqn: Any, values: list[Any]) -> list[np.ndarray]:
    results = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
    return list(map(np.asarray, results if eqn.primitive.multiple_results else [results]))


def _follow(closed: Any, arguments: list[Any]) -> list[Any]:
    """For each result: `_Marks`, a `Constant`, or None if nothing is known."""
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def constant(value: Any, aval: Any) -> Constant | None:
        hidden = isinstance(value, Tracer) or not isinstance(aval.dtype, np.dtype)
        return None if hidden else lambda: np.asarray(value, aval.dtype)

    def find(atom: Any) -> Any:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for name, value in zip(jaxpr.constvars, closed.consts, strict=True):
        known[name] = constant(value, name.aval)
    for eqn in jaxpr.eqns:
        results = _through(eqn, list(map(find, eqn.invars))) or [None] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(find, jaxpr.outvars))


def _through(eqn: Any, inputs: list[Any]) -> list[Any] | None:
    op = eqn.primitive.name
    avals = [x.aval for x in eqn.invars]
    if op == "jit":
        return _follow(eqn.params["jaxpr"], inputs)
    if eqn.effects or op.startswith("random"):
        return None
    if all(map(callable, inputs)):
        results = functools.cache(lambda: _bind(eqn, [x() for x in inputs]))
        return [lambda at=at: results()[at] for at in range(len(eqn.outvars))]
    if not any(isinstance(x, _Marks) for x in inputs):
        return None
    if op in MOVING:
        return list(map(_Marks, _bind(eqn, list(map(_marks, inputs, avals)))))
    if op == "convert_element_type" and eqn.params["new_dtype"] in (np.int32, np.int64):
        return inputs
    if op == "scatter-add" and all(map(callable, inputs[1:])):
        blank = np.zeros(avals[0].shape, avals[0].dtype)
        return [_altered(inputs[0], "add", _bind(eqn, [blank, inputs[1](), inputs[2]()])[0])]
    if op in NEUTRAL:
        marks, other = inputs if op == "sub" or callable(inputs[1]) else inputs[::-1]
        return [_altered(marks, op, other())] if callable(other) else None
    return None


def _altered(marks: _Marks, op: str, constant: np.ndarray) -> _Marks:
    """States have 32 bits, so a constant counts by those alone."""
    old = marks.of_entries
    differs = (old % 2 == 0) & (op != "mul")
    kept = constant.astype(np.int32) == NEUTRAL[op]
    return _Marks(np.where(kept, old, np.where(differs, old + 1, OPEN)).astype(np.int32))
