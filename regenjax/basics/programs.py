"""`jit` for the library's own functions: it keeps a bounded amount, and can skip compiling.

JAX keeps every program that a function has ever had, and each fused loop in one takes a few of the
65,530 memory maps that Linux allows a process. So here each shape of argument has a function of its
own, and JAX frees what it compiled for one when that is dropped.
"""

import functools
import inspect
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

import jax
import numpy as np

from regenjax.basics.blas import one_thread
from regenjax.basics.host.interpreter import Interpreter, TooLong
from regenjax.basics.host.keys import is_default_key
from regenjax.basics.host.rules import NoRule
from regenjax.basics.jax_internals import Jaxpr, eval_context, jaxprs_in_params
from regenjax.basics.pytree import is_concrete

R = TypeVar("R")

MOST_OPERATIONS = 100_000
"""The most equations in all the programs that are kept.

With this bound, a process that runs the tests has up to 15,000 memory maps.
"""
LEAST_OPERATIONS = 200
"""A program counts as this many equations at least, so at most 500 programs are kept."""
ALWAYS_KEPT = 16
"""So many of the latest programs are kept whatever their size, so that a call never drops its own."""
STARTING_SECONDS = 0.02
"""A low estimate of the seconds that it takes to compile even the least program."""
OPERATION_SECONDS = 3e-4
"""A low estimate of the further seconds for each equation.

XLA takes about a millisecond. Both estimates are set low, since a program also serves later calls.
"""


def _operations(jaxpr: Jaxpr) -> int:
    """Count its equations, with those of the code that they hold."""
    inner = (x for eqn in jaxpr.eqns for x in jaxprs_in_params(eqn.params))
    return len(jaxpr.eqns) + sum(map(_operations, inner))


class _Program(Generic[R]):
    """One function, for arguments of one shape. Threads wait for each other to trace or compile it."""

    def __init__(self, function: Callable[..., R], static: dict[str, object]) -> None:
        def own(traced: dict) -> R:
            return function(**static, **traced)

        own.__name__ = function.__name__
        own.__qualname__ = function.__name__
        self.jitted = jax.jit(own)
        self.operations = 0
        """Its size in equations. It is 0 until the function is traced."""
        self._tracing = threading.RLock()
        self._compiling: threading.RLock | None = threading.RLock()
        """Held during the first call, and None after that."""

    def trace(self, traced: dict) -> None:
        with self._tracing:
            if not self.operations:
                trace = self.jitted.trace(traced)
                self.code = trace.jaxpr
                self.shapes = trace.out_info
                self.operations = 1 + _operations(self.code.jaxpr)

    def run_compiled(self, traced: dict) -> R:
        lock = self._compiling
        if lock is None:
            return self.jitted(traced)
        with lock:
            result = self.jitted(traced)
            self._compiling = None
        return result

    @functools.cached_property
    def _interpreter(self) -> Interpreter | None:
        gives_keys = any(is_default_key(x.dtype) for x in jax.tree.leaves(self.shapes))
        if gives_keys or not is_concrete(self.code.consts):
            return None
        try:
            return Interpreter(self.code)
        except NoRule:
            return None

    def run_in_numpy(self, traced: dict, calls: float) -> R | None:
        """Return the result; or None if NumPy cannot give it, or if so many such calls repay compiling."""
        allowed = (STARTING_SECONDS + OPERATION_SECONDS * self.operations) / calls
        if self._interpreter is None or self._interpreter.seconds > allowed:
            return None
        try:
            with one_thread():
                results = self._interpreter.run(jax.tree.leaves(traced), allowed)
        except TooLong:
            return None
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)


_kept: dict[Hashable, _Program] = {}
"""The most recently used is last."""
_lock = threading.Lock()


def _recall(key: Hashable, make: Callable[[], _Program]) -> _Program:
    with _lock:
        program = _kept.pop(key, None)
        if program is None:
            _drop_oldest()
            program = make()
        _kept[key] = program
        return program


def _drop_oldest() -> None:
    total = 0
    for age, key in enumerate(list(reversed(_kept))):
        total += max(_kept[key].operations, LEAST_OPERATIONS)
        if total > MOST_OPERATIONS and age >= ALWAYS_KEPT:
            del _kept[key]


def _kind(leaf: object) -> Hashable:
    """Return what `jit` tells arguments apart by."""
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return type(leaf).__name__


class Jitted(Generic[R]):
    """A function that is called as `jax.jit(function, static_argnames=static)` would be."""

    def __init__(self, function: Callable[..., R], static: Sequence[str] = ()) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._static = static
        self._signature = inspect.signature(function)

    def _program(self, args: tuple, kwargs: dict) -> tuple[_Program[R], dict]:
        """Return the program for these arguments, and those of them that it takes."""
        traced = dict(self._signature.bind(*args, **kwargs).arguments)
        static = {name: traced.pop(name) for name in self._static if name in traced}
        leaves, structure = jax.tree.flatten(traced)
        kinds = tuple(map(_kind, leaves))
        key = (self, jax.enable_x64.value, tuple(static.items()), structure, kinds)
        program = _recall(key, lambda: _Program(self._function, static))
        program.trace(traced)
        return program, traced

    def __call__(self, *args: object, **kwargs: object) -> R:
        program, traced = self._program(args, kwargs)
        return program.run_compiled(traced)

    def eval_shape(self, *args: object, **kwargs: object) -> R:
        """Return the shapes and types of the results. Nothing is compiled."""
        program, _ = self._program(args, kwargs)
        return program.shapes

    def lower(self, *args: object, **kwargs: object) -> jax.stages.Lowered:
        program, traced = self._program(args, kwargs)
        return program.jitted.lower(traced)

    def for_calls(self, calls: float) -> Callable[..., R]:
        """Return the function for a job of about so many calls. It gives NumPy arrays.

        It is run in NumPy unless the job repays compiling. That goes by sizes alone, and not by
        the clock or by what has been compiled already, so that a seed fixes a result's last digit.
        """

        def call(*args: object, **kwargs: object) -> R:
            with eval_context():
                program, traced = self._program(args, kwargs)
                found = program.run_in_numpy(traced, calls)
                if found is not None:
                    return found
                return jax.device_get(program.run_compiled(traced))

        return call

    def in_numpy(self, calls: float, *args: object, **kwargs: object) -> R | None:
        """Return the result of one of so many calls; or None if the caller should compile instead."""
        with eval_context():
            program, traced = self._program(args, kwargs)
            return program.run_in_numpy(traced, calls)

    @property
    def once(self) -> Callable[..., R]:
        """The function for a job of one call."""
        return self.for_calls(1)


def jit(*static: str) -> Callable[[Callable[..., R]], Jitted[R]]:
    """Decorate a function, naming the arguments that are static."""
    return lambda function: Jitted(function, static)
