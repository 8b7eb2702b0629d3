"""Fingerprints of users' code, which keep what was compiled for one version from serving another.

JAX keeps compiled programs by class and fields. A method may also read a global, a class attribute
or another function, any of which a notebook can change between calls. So users' code is traced
afresh on each call, and a hash of the trace becomes part of the object's pytree structure.
"""

import copy
import functools
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from regenjax.basics.jax_internals import Jaxpr, Literal, jaxprs_in_params
from regenjax.basics.pytree import FINGERPRINT, Node, digest, is_concrete, replaced


def has_own_code(tree: Any) -> bool:
    """Whether a model or sampler holds a class or a function that is not the library's."""
    for node in jax.tree.leaves(tree, lambda x: isinstance(x, Node)):
        if isinstance(node, Node):
            code = [type(node), *filter(callable, vars(node).values())]
            ours = all(str(getattr(x, "__module__", "")).startswith("regenjax.") for x in code)
            if not ours or has_own_code(
                jax.tree.leaves(node, functools.partial(operator.is_not, node))
            ):
                return True
    return False


def fingerprinted(node: Any, uses: Sequence[Callable[..., Any]], *others: Any) -> Any:
    """A copy that is marked with what each `use(node, *others)` does, if it has users' code."""
    if not has_own_code(node):
        return node
    return replaced(node, **{FINGERPRINT: " ".join(trace_of(x, node, *others) for x in uses)})


def unmarked(node: Any) -> Any:
    """The same with the structure that its user knows."""
    return copy.copy(node) if hasattr(node, FINGERPRINT) else node


def trace_of(use: Callable[..., Any], *arguments: Any) -> str:
    """A hash of the operations and the constants. The new lambda gets past JAX's own cache."""
    try:
        closed = jax.make_jaxpr(lambda *x: use(*x))(*arguments)
    except Exception:  # an optional method that is missing, or a fault that its user will explain
        return "none"
    text = re.sub(r"0x[0-9a-f]+", "", str(closed))
    numbers = [_as_plain(x) for x in (*closed.consts, *_constants(closed.jaxpr)) if is_concrete(x)]
    return digest((np.array(text), numbers))


def _constants(jaxpr: Jaxpr) -> Iterator[ArrayLike]:
    """Its literals, which are printed with too few digits, and the arrays of the functions that it calls."""
    for atom in (*jaxpr.outvars, *(x for step in jaxpr.eqns for x in step.invars)):
        if isinstance(atom, Literal):
            yield atom.val
    for step in jaxpr.eqns:
        for parameter in step.params.values():
            for part in parameter if isinstance(parameter, tuple) else (parameter,):
                yield from getattr(part, "consts", ())
        for inner in jaxprs_in_params(step.params):
            yield from _constants(inner)


def _as_plain(value: ArrayLike) -> ArrayLike:
    """A typed random key, as its numbers."""
    if not jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
        return value
    with jax.ensure_compile_time_eval():
        return jax.random.key_data(value)
