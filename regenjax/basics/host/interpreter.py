"""A jaxpr as a list of NumPy calls, and an estimate of how long they take."""

import math
import threading
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from regenjax.basics.host import indexing, keys  # noqa: F401  (`indexing` registers its rules)
from regenjax.basics.host.rules import GIVE_LISTS, RULES, NoRule, Operation
from regenjax.basics.jax_internals import (
    CALLS,
    Atom,
    ClosedJaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    called_code,
    dtype_of,
    follow,
    is_understood,
    scan_layout,
    shape_of,
)

CALL_SECONDS = 2e-6
"""The seconds that are allowed for one call of NumPy on small arrays. It is an order of magnitude."""
ENTRY_SECONDS = 1e-9
"""The further seconds for each entry of a call's largest array. It is an order of magnitude."""

OWN_PRIMITIVES: dict[Primitive, Callable[[JaxprEqn], ClosedJaxpr]] = {}
"""For each primitive that the library defines, a function that gives the code to run in its place."""
IDENTITIES = ("stop_gradient", "optimization_barrier", "regenjax_barrier")
"""The primitives, and the jitted function, that only steer JAX or the compiler."""


class TooLong(Exception):
    """The loops ran for longer than was allowed."""


class _Allowance(threading.local):
    seconds = 0.0
    """What is left for the loops of the call in hand."""


_allowance = _Allowance()


class Step(NamedTuple):
    """One call of NumPy. Its operands and results are numbered places in a list of values."""

    operation: Operation
    operands: list[int]
    results: list[int]
    gives_list: bool
    seconds: float
    last_used: tuple[int, ...] = ()
    """The places that no later step reads, whose memory can be freed."""


class Interpreter:
    """A traced function, ready to run in NumPy.

    Calls within it are inlined, and work that no result needs is dropped.

    Raises:
        NoRule: if it needs XLA.
    """

    def __init__(self, code: ClosedJaxpr) -> None:
        self._constants: list[np.ndarray | None] = []
        self._steps: list[Step] = []
        self._variables = code.jaxpr.invars
        for variable in self._variables:
            numpy_type(variable)
        self._inputs = [self._new_place() for _ in self._variables]
        self._outputs = self._inline(code, self._inputs)
        self._steps = _needed_steps(self._steps, self._outputs)
        self.seconds = sum(step.seconds for step in self._steps)
        """About how long a call takes if each `while` loop runs once. It goes by sizes alone."""

    def run(self, arguments: Iterable[ArrayLike], seconds: float) -> list[np.ndarray]:
        """Return the results, or raise `TooLong` if `while` loops take over about so many seconds."""
        _allowance.seconds = seconds
        with np.errstate(all="ignore"):
            results = self(*map(_as_numpy, arguments, self._variables))
            return [_flushed(result) for result in results]

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        values: list = self._constants.copy()
        for place, argument in zip(self._inputs, arguments, strict=True):
            values[place] = argument
        for step in self._steps:
            found = step.operation(*[values[place] for place in step.operands])
            if step.gives_list:
                for place, value in zip(step.results, found, strict=True):
                    values[place] = value
            else:
                values[step.results[0]] = found
            for place in step.last_used:
                values[place] = None
        return [values[place] for place in self._outputs]

    def _new_place(self, constant: np.ndarray | None = None) -> int:
        self._constants.append(constant)
        return len(self._constants) - 1

    def _add_constant(self, value: ArrayLike, atom: Atom) -> int:
        array = _as_numpy(value, atom)
        return self._new_place(array[()] if isinstance(atom, Literal) else array)

    def _inline(self, code: ClosedJaxpr, operands: list[int]) -> list[int]:
        """Add the steps of a function, and return the places of its results."""
        if code.jaxpr.effects:
            raise NoRule("an effect")
        return follow(code, operands, self._add_constant, self._add)

    def _add(self, eqn: JaxprEqn, operands: list[int]) -> list[int]:
        """Add the steps of an equation, and return the places of its results."""
        name = eqn.primitive.name
        if eqn.primitive in OWN_PRIMITIVES:
            return self._inline(OWN_PRIMITIVES[eqn.primitive](eqn), operands)
        if not is_understood(eqn):
            raise NoRule(name)
        if name in IDENTITIES or (name == "jit" and eqn.params["name"] in IDENTITIES):
            return operands
        if name in CALLS:
            return self._inline(called_code(eqn), operands)
        for variable in eqn.outvars:
            numpy_type(variable)
        if name in CONTROL:
            operation, seconds = CONTROL[name](eqn)
        elif name in RULES:
            entries = max(math.prod(shape_of(x)) for x in (*eqn.invars, *eqn.outvars))
            operation = RULES[name](eqn)
            seconds = CALL_SECONDS + entries * ENTRY_SECONDS
        else:
            raise NoRule(name)
        results = [self._new_place() for _ in eqn.outvars]
        gives_list = name in CONTROL or name in GIVE_LISTS
        self._steps.append(Step(operation, operands, results, gives_list, seconds))
        return results


def _needed_steps(steps: list[Step], outputs: list[int]) -> list[Step]:
    """Return the steps that lead to the outputs, each with the places that it is the last to use."""
    needed = set(outputs)
    kept = []
    for step in reversed(steps):
        if needed.intersection(step.results):
            kept.append(step._replace(last_used=tuple(set(step.operands) - needed)))
            needed.update(step.operands)
    return kept[::-1]


def numpy_type(atom: Atom) -> np.dtype:
    """Return its type in NumPy. Raises `NoRule` for bfloat16 and the like, and for unusual keys."""
    dtype = getattr(atom.aval, "dtype", None)
    if keys.is_default_key(dtype):
        return np.dtype(np.uint64)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc":
        raise NoRule(str(dtype))
    return dtype


def _as_numpy(value: ArrayLike, atom: Atom) -> np.ndarray:
    if keys.is_default_key(dtype_of(atom)):
        return keys.packed(np.asarray(jax.random.key_data(value)))
    return np.asarray(value, numpy_type(atom))


def _flushed(result: np.ndarray) -> np.ndarray:
    """Return a copy with 0 for subnormal numbers, as XLA gives."""
    if result.dtype.kind != "f":
        return np.array(result)
    return np.where(np.abs(result) < np.finfo(result.dtype).tiny, 0, result)


class _Control(NamedTuple):
    """A branch or a loop in NumPy, and about how long it takes."""

    operation: Operation
    seconds: float


def _cond(eqn: JaxprEqn) -> _Control:
    branches = [Interpreter(code) for code in eqn.params["branches"]]

    def cond(which: np.ndarray, *operands: np.ndarray) -> list[np.ndarray]:
        chosen = min(max(int(which), 0), len(branches) - 1)
        return branches[chosen](*operands)

    return _Control(cond, max(branch.seconds for branch in branches))


def _where_going(going: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Keep the rows that are done as they are. Under `vmap` a loop has a test for each row."""
    by_row = np.expand_dims(going, tuple(range(going.ndim, new.ndim)))
    return np.where(by_row, new, old)


def _while(eqn: JaxprEqn) -> _Control:
    test = Interpreter(eqn.params["cond_jaxpr"])
    body = Interpreter(eqn.params["body_jaxpr"])
    seconds = test.seconds + body.seconds
    body_from = eqn.params["cond_nconsts"]
    carry_from = body_from + eqn.params["body_nconsts"]

    def loop(*operands: np.ndarray) -> list[np.ndarray]:
        test_constants = operands[:body_from]
        body_constants = operands[body_from:carry_from]
        carry = list(operands[carry_from:])
        while True:
            (going,) = test(*test_constants, *carry)
            if not going.any():
                return carry
            _allowance.seconds -= seconds
            if _allowance.seconds < 0:
                raise TooLong
            moved = body(*body_constants, *carry)
            if going.ndim:
                moved = [_where_going(going, a, b) for a, b in zip(moved, carry, strict=True)]
            carry = moved

    return _Control(loop, seconds)


def _scan(eqn: JaxprEqn) -> _Control:
    layout = scan_layout(eqn)
    assert layout is not None  # since the equation is understood
    body = Interpreter(eqn.params["jaxpr"])
    length = eqn.params["length"]
    turns = range(length)[::-1] if eqn.params["reverse"] else range(length)
    rows_from = layout.constants + layout.carried

    def scan(*operands: np.ndarray) -> list[np.ndarray]:
        constants = operands[: layout.constants]
        carry = list(operands[layout.constants : rows_from])
        stacks = [np.empty(shape_of(x), numpy_type(x)) for x in eqn.outvars[layout.carried :]]
        for turn in turns:
            rows = [x[turn] for x in operands[rows_from:]]
            results = body(*constants, *carry, *rows)
            carry = results[: layout.carried]
            for stack, row in zip(stacks, results[layout.carried :], strict=True):
                stack[turn] = row
        return carry + stacks

    return _Control(scan, length * body.seconds)


CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
"""The rules for the primitives that hold code of their own."""
