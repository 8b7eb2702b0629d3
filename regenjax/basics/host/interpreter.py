"""A jaxpr as a list of NumPy calls, and what that costs."""

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from regenjax.basics.host import indexing, keys  # noqa: F401  (`indexing` registers its rules)
from regenjax.basics.host.rules import GIVE_LISTS, RULES, NoRule, Operation, shape_of
from regenjax.basics.jax_internals import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

CALL_SECONDS = 2e-6
ENTRY_SECONDS = 1e-9
"""What NumPy takes for one call, and for each entry of the largest array in it."""

INLINED: dict[str, Callable[[JaxprEqn], ClosedJaxpr | Jaxpr]] = {
    "jit": lambda eqn: eqn.params["jaxpr"],
    "closed_call": lambda eqn: eqn.params["call_jaxpr"],
    "custom_jvp_call": lambda eqn: eqn.params["call_jaxpr"],
    "custom_vjp_call": lambda eqn: eqn.params["call_jaxpr"],
    "custom_vmap_call": lambda eqn: eqn.params["call"],
}
"""For each primitive that only calls other code, that code."""
IDENTITIES = ("stop_gradient", "optimization_barrier", "regenjax_barrier")
"""Primitives, and jitted functions, that only steer the compiler."""


class TooLong(Exception):
    """The loops ran for longer than was allowed."""


class _Allowance(threading.local):
    seconds = 0.0
    """What is left for the loops of the call in hand."""


_allowance = _Allowance()


class Step(NamedTuple):
    """One call. Its operands and results are numbered places in a list of values."""

    operation: Operation
    operands: list[int]
    results: list[int]
    several: bool
    """Whether the operation gives a list."""
    seconds: float


class Interpreter:
    """A traced function, ready to run in NumPy.

    Calls within it are inlined, and work that no result needs is dropped.

    Raises:
        NoRule: if it needs XLA.
    """

    def __init__(self, code: ClosedJaxpr | Jaxpr) -> None:
        self._constants: list[np.ndarray | None] = []
        self._steps: list[Step] = []
        self._variables = getattr(code, "jaxpr", code).invars
        for variable in self._variables:
            numpy_type(variable)
        self._inputs = [self._place() for _ in self._variables]
        self._outputs = self._inline(code, self._inputs)
        self._plan = self._needed_steps()
        self.seconds = sum(step.seconds for step, _ in self._plan)
        """About how long a call takes if each `while` loop runs once. It goes by sizes alone."""

    def run(self, arguments: Iterable[object], seconds: float) -> list[np.ndarray]:
        """The results, unless `while` loops take over about so many `seconds`: that is `TooLong`."""
        _allowance.seconds = seconds
        with np.errstate(all="ignore"):
            return list(map(_flushed, self(*map(_as_numpy, arguments, self._variables))))

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        values: list = self._constants.copy()
        for place, argument in zip(self._inputs, arguments, strict=True):
            values[place] = argument
        for (operation, operands, results, several, _), spent in self._plan:
            found = operation(*[values[place] for place in operands])
            if several:
                for place, value in zip(results, found, strict=True):
                    values[place] = value
            else:
                values[results[0]] = found
            for place in spent:
                values[place] = None
        return [values[place] for place in self._outputs]

    def _place(self, constant: np.ndarray | None = None) -> int:
        self._constants.append(constant)
        return len(self._constants) - 1

    def _inline(self, code: ClosedJaxpr | Jaxpr, operands: list[int]) -> list[int]:
        jaxpr = getattr(code, "jaxpr", code)
        if jaxpr.effects:
            raise NoRule("an effect")
        places = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(code, "consts", ()), strict=True):
            places[variable] = self._place(_as_numpy(value, variable))

        def place_of(atom: Var | Literal) -> int:
            if isinstance(atom, Literal):
                return self._place(_as_numpy(atom.val, atom)[()])
            return places[atom]

        for eqn in jaxpr.eqns:
            results = self._add(eqn, list(map(place_of, eqn.invars)))
            places.update(zip(eqn.outvars, results, strict=True))
        return list(map(place_of, jaxpr.outvars))

    def _add(self, eqn: JaxprEqn, operands: list[int]) -> list[int]:
        name = eqn.primitive.name
        if name in IDENTITIES or (name == "jit" and eqn.params["name"] in IDENTITIES):
            return operands
        if name in INLINED:
            return self._inline(INLINED[name](eqn), operands)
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
        results = [self._place() for _ in eqn.outvars]
        several = name in CONTROL or name in GIVE_LISTS
        self._steps.append(Step(operation, operands, results, several, seconds))
        return results

    def _needed_steps(self) -> list[tuple[Step, list[int]]]:
        """Each with the values that it is the last to use, whose memory can then be freed."""
        needed = set(self._outputs)
        plan = []
        for step in reversed(self._steps):
            if needed.intersection(step.results):
                plan.append((step, list(set(step.operands) - needed)))
                needed.update(step.operands)
        return plan[::-1]


def numpy_type(variable: Var | Literal) -> np.dtype:
    """Its type in NumPy. Short floats and other kinds of key are left to XLA."""
    dtype = getattr(variable.aval, "dtype", None)
    if keys.is_default_key(dtype):
        return np.dtype(np.uint64)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc":
        raise NoRule(str(dtype))
    return dtype


def _as_numpy(value: Any, variable: Var | Literal) -> np.ndarray:
    if keys.is_default_key(variable.aval.dtype):  # type: ignore[attr-defined]
        return keys.packed(np.asarray(jax.random.key_data(value)))
    return np.asarray(value, numpy_type(variable))


def _flushed(result: np.ndarray) -> np.ndarray:
    """A copy, with 0 for subnormal numbers, as XLA gives."""
    if result.dtype.kind != "f":
        return np.array(result)
    return np.where(np.abs(result) < np.finfo(result.dtype).tiny, 0, result)


def _cond(eqn: JaxprEqn) -> tuple[Operation, float]:
    branches = list(map(Interpreter, eqn.params["branches"]))

    def cond(which: np.ndarray, *operands: np.ndarray) -> list[np.ndarray]:
        return branches[min(max(int(which), 0), len(branches) - 1)](*operands)

    return cond, max(branch.seconds for branch in branches)


def _while(eqn: JaxprEqn) -> tuple[Operation, float]:
    test = Interpreter(eqn.params["cond_jaxpr"])
    body = Interpreter(eqn.params["body_jaxpr"])
    seconds = test.seconds + body.seconds
    of_test = eqn.params["cond_nconsts"]
    fixed = of_test + eqn.params["body_nconsts"]

    def merged(going: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
        """Under `vmap` there is a test for each row, and a row that is done stays as it is."""
        return np.where(going.reshape(going.shape + (1,) * (new.ndim - going.ndim)), new, old)

    def loop(*operands: np.ndarray) -> list[np.ndarray]:
        carry = list(operands[fixed:])
        while (going := test(*operands[:of_test], *carry)[0]).any():
            _allowance.seconds -= seconds
            if _allowance.seconds < 0:
                raise TooLong
            moved = body(*operands[of_test:fixed], *carry)
            if going.ndim:
                moved = [merged(going, *pair) for pair in zip(moved, carry, strict=True)]
            carry = moved
        return carry

    return loop, seconds


def _same_rank(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
    if len(outer) != len(inner):
        raise NoRule("a scan that forwards its operands")
    return sum(len(shape_of(a)) == len(shape_of(b)) for a, b in zip(outer, inner, strict=True))


def _scan(eqn: JaxprEqn) -> tuple[Operation, float]:
    """Ranks tell which operands it runs over, since its parameters vary with JAX's version."""
    code = eqn.params["jaxpr"]
    length = eqn.params["length"]
    body = Interpreter(code)
    whole = _same_rank(eqn.invars, code.jaxpr.invars)
    carried = _same_rank(eqn.outvars, code.jaxpr.outvars)
    order = range(length)[:: -1 if eqn.params["reverse"] else 1]

    def scan(*operands: np.ndarray) -> list[np.ndarray]:
        fixed = operands[: whole - carried]
        carry = list(operands[whole - carried : whole])
        stacks = [np.empty(shape_of(x), numpy_type(x)) for x in eqn.outvars[carried:]]
        for turn in order:
            results = body(*fixed, *carry, *(x[turn] for x in operands[whole:]))
            carry = results[:carried]
            for stack, row in zip(stacks, results[carried:], strict=True):
                stack[turn] = row
        return carry + stacks

    return scan, length * body.seconds


CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
