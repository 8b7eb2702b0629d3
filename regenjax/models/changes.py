"""Which coordinates of the state each move changes, as far as the code of `transitions` proves it.

Most large models add a constant matrix to the state, with one or two entries in each row. Knowing
that saves comparing every coordinate of every next state. Whatever is not proved is left open.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics.jax_internals import (
    Atom,
    JaxprEqn,
    Tracer,
    bind,
    called_code,
    dtype_of,
    eval_context,
    follow,
    is_understood,
    shape_of,
)

OPEN = -1
"""The origin of an entry about which nothing is proved."""
MOVING = {
    "broadcast_in_dim",
    "concatenate",
    "reshape",
    "slice",
    "split",
    "squeeze",
    "stack",
    "tile",
}
"""The primitives that only copy entries from place to place."""
NEUTRAL = {"add": 0, "sub": 0, "xor": 0, "mul": 1}
"""For each arithmetic primitive that is followed, the constant that changes nothing."""


class Changes(NamedTuple):
    """Two matrices of flags, with a row for each move and a column for each flattened coordinate."""

    possible: np.ndarray
    """False where the move is proved to leave the coordinate as it is."""
    certain: np.ndarray
    """True where the move is proved to change the coordinate."""


class _FromState(NamedTuple):
    """An array whose entries come from the state."""

    origins: np.ndarray
    """2k for an entry that equals coordinate k, 2k + 1 for one that differs from it, or `OPEN`."""


class _Constant(NamedTuple):
    """An array that is the same in every state."""

    compute: Callable[[], np.ndarray]
    """Gives the array. Few are needed, so each is worked out only when it is asked for."""


_Knowledge: TypeAlias = _FromState | _Constant | None
"""What is known of an array. None stands for nothing."""


def changes_of(following: Callable[[Array], Array], state: Array) -> Changes:
    """Return what each move changes, where `following(state)` gives a next state for each move."""
    # The new lambda gets past JAX's cache of traces.
    code = jax.make_jaxpr(lambda x: following(x))(jax.ShapeDtypeStruct(state.shape, np.int32))
    unchanged = 2 * np.arange(state.size, dtype=np.int32)
    arguments: list[_Knowledge] = [_FromState(unchanged.reshape(state.shape))]
    with eval_context():
        (found,) = follow(code, arguments, _constant, _apply)
    origins = _origins(found, code.jaxpr.outvars[0]).reshape(-1, state.size)
    return Changes(possible=origins != unchanged[None], certain=origins == unchanged[None] + 1)


def _origins(known: _Knowledge, atom: Atom) -> np.ndarray:
    if isinstance(known, _FromState):
        return known.origins
    return np.full(shape_of(atom), OPEN, np.int32)


def _constant(value: ArrayLike, atom: Atom) -> _Knowledge:
    dtype = dtype_of(atom)
    if isinstance(value, Tracer) or not isinstance(dtype, np.dtype):
        return None
    return _Constant(lambda: np.asarray(value, dtype))


def _compute(eqn: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [np.asarray(result) for result in bind(eqn, *operands)]


def _apply(eqn: JaxprEqn, inputs: list[_Knowledge]) -> Sequence[_Knowledge]:
    """Return what is known of each result of an equation."""
    name = eqn.primitive.name
    understood = is_understood(eqn)
    if name == "jit" and understood:
        return follow(called_code(eqn), inputs, _constant, _apply)
    nothing = [None for _ in eqn.outvars]
    if eqn.effects or name.startswith("random"):
        return nothing
    constants = [x for x in inputs if isinstance(x, _Constant)]
    if len(constants) == len(inputs):
        return _constant_results(eqn, constants)
    if not understood or not any(isinstance(x, _FromState) for x in inputs):
        return nothing
    if name in MOVING:
        moved = _compute(eqn, list(map(_origins, inputs, eqn.invars)))
        return [_FromState(origins) for origins in moved]
    if name == "convert_element_type" and eqn.params["new_dtype"] in (np.int32, np.int64):
        return inputs

    # What remains is arithmetic between one array from the state and constants.
    if len(constants) != len(inputs) - 1:
        return nothing
    (varying,) = (x for x in inputs if isinstance(x, _FromState))
    if name in ("scatter-add", "sub") and varying is not inputs[0]:
        return nothing
    if name == "scatter-add":
        zeros = np.zeros(shape_of(eqn.invars[0]), dtype_of(eqn.invars[0]))
        (added,) = _compute(eqn, [zeros, *(x.compute() for x in constants)])
        return [_altered(varying, "add", added)]
    if name in NEUTRAL:
        return [_altered(varying, name, constants[0].compute())]
    return nothing


def _constant_results(eqn: JaxprEqn, inputs: list[_Constant]) -> list[_Constant]:
    @functools.cache
    def results() -> list[np.ndarray]:
        return _compute(eqn, [x.compute() for x in inputs])

    def result(place: int) -> _Constant:
        return _Constant(lambda: results()[place])

    return [result(place) for place in range(len(eqn.outvars))]


def _altered(array: _FromState, name: str, constant: np.ndarray) -> _FromState:
    """Return the origins after arithmetic with a constant, of which only 32 bits reach a state."""
    old = array.origins
    unaffected = constant.astype(np.int32) == NEUTRAL[name]
    # A product leaves 0 as it is, and a second change may undo the first.
    surely_differs = (old % 2 == 0) & (name != "mul")
    affected = np.where(surely_differs, old + 1, OPEN)
    return _FromState(np.where(unaffected, old, affected).astype(np.int32))
